"""`posterior`: full Bayes on the program that was fitted."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ppnlme._errors import ConvergenceWarning, brief
from ppnlme._estimation import Fit, check_fit
from ppnlme._execution import check_count, usable_cores
from ppnlme._inference.posterior.chain_checks import thinning_needed
from ppnlme._inference.posterior.chains import Code, Numbers, Sampler
from ppnlme._inference.posterior.laplace import approximate
from ppnlme._inference.posterior.priors import build_prior
from ppnlme._inference.posterior.result import Posterior
from ppnlme._runtime import double_precision, random_stream

_MOST_CHAINS = 1024


@double_precision()
def posterior(
    fit: Fit,
    priors: Mapping[str, Any] | None = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
    thin: int | None = None,
    target_acceptance: float = 0.9,
    log_likelihood: bool = False,
    seed: int = 0,
    progress: bool = True,
    workers: int | None = None,
) -> Posterior:
    """Give the parameters priors, and sample them with the random effects by NumPyro's NUTS, starting from the fit.

    Args:
        fit: The result of `ppnlme.fit`.
        priors: Maps parameter names, or scalar names such as ``"mean[1]"``, to NumPyro distributions. The others keep
            the priors of a program for a `population`, or else get wide defaults; the result prints them all.
        draws: The number that each chain keeps.
        chains: The number of chains.
        warmup: Iterations that tune the sampler.
        thin: Iterations for each kept draw. By default, chains that mix slowly run on, up to eight times as long, and
            are thinned to match.
        target_acceptance: A higher one takes smaller steps, and cures some divergences.
        log_likelihood: Whether to add each subject's marginal log-likelihood, for ``arviz.loo``.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.
        workers: The number of local cores; by default all. It changes no result.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> bayes = ppnlme.posterior(fit, progress=False)
        >>> bayes.converged, bayes.priors["CL"]
        (True, 'CL ~ LogNormal(log(1), log(10))')
        >>> bool(bayes.summary().loc["CL", "lower"] < 2.7 < bayes.summary().loc["CL", "upper"])
        True
    """
    program = check_fit(fit).basis.program
    if not isinstance(target_acceptance, Real) or not 0 < float(target_acceptance) < 1:
        raise ValueError(f"target_acceptance must lie between 0 and 1, such as 0.95, not {brief(target_acceptance)}.")
    draws, chains = check_count(draws, "draws"), check_count(chains, "chains", _MOST_CHAINS)
    warmup, workers = (
        check_count(warmup, "warmup"),
        usable_cores() if workers is None else check_count(workers, "workers"),
    )
    spacing = 1 if thin is None else check_count(thin, "thin")
    streams = [random_stream(seed, "bayes", chain) for chain in range(chains)]
    prior, batch = build_prior(fit, priors), program.batch
    laplace = approximate(fit, prior, random_stream(seed, "laplace"))
    sampler = Sampler(
        Code(program.density, prior.function, program.parameters.roots, batch.chunk_size, warmup),
        Numbers(batch.arrays, batch.members, batch.weights(), prior.numbers, laplace, np.float64(target_acceptance)),
        streams,
    )
    settings = {"draws": draws, "chains": chains, "warmup": warmup, "target_acceptance": float(target_acceptance)}
    while True:
        records = sampler.run(draws * spacing, workers, progress)
        result = Posterior.of(fit, records, prior, settings | {"thin": spacing, "seed": int(seed)})
        needed = thinning_needed(result.summary().iloc[program.parameters.owners], draws * chains, spacing)
        if thin is not None or needed == spacing:
            break
        spacing = needed
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result.with_log_likelihood(workers=workers, progress=progress) if log_likelihood else result
