"""Programs for a whole population against exact maxima, their twins for one subject, and NumPyro's own MCMC.

    python studies/population.py

It writes studies/results/population.json.
"""

import inspect
import json
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
from common.provenance import STUDIES, commit
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from reference.cases import exact, fitted
from reference.populations import PROGRAMS, as_in_the_case, fitted_whole

import ppnlme

REPLICATES, ROUNDS = 50, 3


def distance(case: str, fit: ppnlme.Fit) -> dict[str, float]:
    known = exact(case)
    errors = (as_in_the_case(case, fit) - known.estimate) / known.se
    return {"worst, in SE": errors.abs().max(), "-2 log-likelihood": -2 * fit.log_likelihood - known.deviance}


def time_ratio(fit: ppnlme.Fit, twin: ppnlme.Fit, method: str) -> float:
    """Of CPU seconds for replicates, in turns. The first round compiles, and is left out."""
    seconds = np.zeros((ROUNDS + 1, 2))
    for seed, side in np.ndindex(seconds.shape):
        began = time.process_time()
        ppnlme.bootstrap((fit, twin)[side], method, replicates=REPLICATES, seed=seed, workers=1, progress=False)
        seconds[seed, side] = time.process_time() - began
    return float(seconds[1:, 0].sum() / seconds[1:, 1].sum())


def against_mcmc(fit: ppnlme.Fit, program: Callable[..., None]) -> dict[str, float]:
    """The largest difference of posterior means, in Monte Carlo errors and in posterior SDs, and of the SDs."""
    table, arguments = fit.basis.table, dict[str, Any]()
    for name in inspect.signature(program).parameters:
        if (column := table.find(name)) is None:
            arguments[name] = len(table.labels)
        else:
            arguments[name] = table.subject_index if column == table.subject_column else table.values[column]
    # From the priors' medians, since theophylline has a second, minor mode.
    kernel = NUTS(program, target_accept_prob=0.9, init_strategy=init_to_median(num_samples=200))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0), **arguments)
    theirs = fit.basis.layout.flatten(mcmc.get_samples(group_by_chain=True))
    ours = ppnlme.posterior(fit, chains=2, draws=1500, thin=1, workers=1, progress=False).summary()
    varies = ours["se"].to_numpy() > 1e-9
    ours, theirs = ours[varies], theirs[..., varies]
    sd, difference = theirs.std(axis=1)[0], np.abs(ours["mean"] - theirs.mean(axis=1)[0])
    error = np.sqrt(ours["se"] ** 2 / ours["ess_bulk"] + sd**2 / effective_sample_size(theirs))
    return {
        "mean, in Monte Carlo errors": (difference / error).max(),
        "mean, in SD": (difference / sd).max(),
        "SD, as a share": (ours["se"] / sd - 1).abs().max(),
    }


def main() -> None:
    numpyro.enable_x64()
    warnings.simplefilter("ignore", ppnlme.ConvergenceWarning)
    found: dict[str, Any] = {"commit": commit()}
    for case, program in PROGRAMS.items():
        fit = fitted_whole(case)
        found[case] = {
            "maximum": distance(case, fit),
            "time of a replicate": {method: time_ratio(fit, fitted(case), method) for method in ("case", "cnp")},
            "posterior": against_mcmc(fit, program),
        }
        print(case, found[case], flush=True)
    text = json.dumps(json.loads(json.dumps(found), parse_float=lambda x: round(float(x), 4)), indent=1)
    (STUDIES / "results" / "population.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
