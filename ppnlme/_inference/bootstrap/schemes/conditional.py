"""The conditional non-parametric bootstrap: draws from each subject's conditional distribution, and their residuals.

Draws do not shrink as modes do, so the pools need centring and no other correction.
"""

from dataclasses import replace

import numpy as np

from ppnlme._estimation import RESAMPLES, Fit, run_chains
from ppnlme._inference.bootstrap.schemes.pools import Pooled, adjusted, centred, collect
from ppnlme._inference.bootstrap.schemes.resampling import resampled

DRAWS = 100  # per subject
_ADVICE = "The cnp bootstrap resamples those draws, so check it against the case or the par bootstrap."


def conditional(fit: Fit, rng: np.random.Generator, within_subject: bool) -> Pooled:
    basis, draws, doubts = fit.basis, None, tuple[str, ...]()
    if basis.settings.get(RESAMPLES) and basis.program.dimension:
        draws = resampled(basis.program, basis.values, basis.anchor.frame, DRAWS, rng)
    if draws is None:
        paths = run_chains(basis.program, basis.anchor, DRAWS, rng, basis.markov_kernel)
        draws, doubts = paths.draws(DRAWS), tuple(f"{doubt} {_ADVICE}" for doubt in paths.doubts(basis.table.labels))
    pools = collect(basis.program, basis.values, draws, rng)
    return replace(adjusted(pools, centred), within_subject=within_subject, doubts=doubts)
