"""`posterior`: full Bayes on the program that was fitted."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np

from ppnlme._errors import ConvergenceWarning, brief
from ppnlme._estimation import Fit, check_fit
from ppnlme._execution import check_count, check_places, check_workers
from ppnlme._inference.posterior.chain_checks import could_converge, thinning_needed
from ppnlme._inference.posterior.chains import Code, Numbers, Sampler
from ppnlme._inference.posterior.choice import choose_sampler, tolerated_noise
from ppnlme._inference.posterior.laplace import approximate, find_peak
from ppnlme._inference.posterior.marginal.estimator import Estimator, start_at
from ppnlme._inference.posterior.marginal.sampler import Sample, adapt, first_noise, sample_until
from ppnlme._inference.posterior.priors import Prior, build_prior
from ppnlme._inference.posterior.result import Posterior
from ppnlme._runtime import double_precision, random_stream

_MOST_CHAINS = 1024
_WARMUP, _TARGET_ACCEPTANCE = 500, 0.9
_ALGORITHM = 2  # raise this whenever a change gives the marginal sampler other tasks, which a checkpoint holds


@double_precision()
def posterior(
    fit: Fit,
    priors: Mapping[str, Any] | None = None,
    *,
    sampler: str = "auto",
    draws: int = 1000,
    chains: int = 4,
    warmup: int | None = None,
    thin: int | None = None,
    target_acceptance: float | None = None,
    log_likelihood: bool = False,
    seed: int = 0,
    progress: bool = True,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Posterior:
    """Give the parameters priors, and draw from their posterior, starting from the fit.

    Args:
        fit: The result of `ppnlme.fit`.
        priors: Maps parameter names, or scalar names such as ``"mean[1]"``, to NumPyro distributions. The others keep
            the priors of a program for a `population`, or else get wide defaults; the result prints them all.
        sampler: ``"marginal"`` integrates the random effects out, and ``"nuts"`` samples them with the parameters. Both
            have the same target. ``"auto"`` takes the one whose options are given, or else chooses by the model.
        draws: The number that each chain keeps.
        chains: The number of chains.
        warmup: For NUTS: the iterations that tune it, by default 500.
        thin: For NUTS: iterations for each kept draw. By default, chains that mix slowly run on, up to eight times as
            long, and are thinned to match.
        target_acceptance: For NUTS: one above the default of 0.9 takes smaller steps, and cures some divergences.
        log_likelihood: Whether to add each subject's marginal log-likelihood, for ``arviz.loo``.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.
        workers: The number of local cores; by default all. It changes no result.
        client: For the marginal sampler: a Dask client, whose cluster then does the work. It changes no result.
        checkpoint: For the marginal sampler: a folder, with which the same call carries on after an interruption.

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
    tuned = any(option is not None for option in (warmup, thin, target_acceptance))
    spread = client is not None or checkpoint is not None
    sampler, noise = choose_sampler(sampler, program, tuned, spread), tolerated_noise(sampler, program, spread)
    target_acceptance = _TARGET_ACCEPTANCE if target_acceptance is None else target_acceptance
    if not isinstance(target_acceptance, Real) or not 0 < float(target_acceptance) < 1:
        raise ValueError(f"target_acceptance must lie between 0 and 1, such as 0.95, not {brief(target_acceptance)}.")
    workers = check_workers(workers)
    check_places(client, checkpoint)
    random_stream(seed)
    settings = {
        "sampler": sampler,
        "draws": check_count(draws, "draws"),
        "chains": check_count(chains, "chains", _MOST_CHAINS),
        "warmup": _WARMUP if warmup is None else check_count(warmup, "warmup"),
        "target_acceptance": float(target_acceptance),
        "thin": 1 if thin is None else check_count(thin, "thin"),
        "seed": int(seed),
    }
    prior, where = build_prior(fit, priors), {"workers": workers, "client": client, "checkpoint": checkpoint}
    result = _marginally(fit, prior, settings | {"thin": 1}, where, noise, progress) if sampler == "marginal" else None
    if result is None:
        result = _by_nuts(fit, prior, settings | {"sampler": "nuts"}, thin is None, workers, progress)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result.with_log_likelihood(workers=workers, progress=progress) if log_likelihood else result


def _by_nuts(
    fit: Fit, prior: Prior, settings: dict[str, Any], thinning: bool, workers: int, progress: bool
) -> Posterior:
    program, batch, seed = fit.basis.program, fit.basis.program.batch, settings["seed"]
    rng, acceptance = random_stream(seed, "laplace"), np.float64(settings["target_acceptance"])
    laplace = approximate(fit, find_peak(fit, prior, rng), rng)
    sampler = Sampler(
        Code(program.density, prior.function, program.parameters.roots, batch.chunk_size, settings["warmup"]),
        Numbers(batch.arrays, batch.members, batch.weights(), prior.numbers, laplace, acceptance),
        [random_stream(seed, "bayes", chain) for chain in range(settings["chains"])],
    )
    while True:
        draws, thin = settings["draws"], settings["thin"]
        result = Posterior.of(fit, sampler.run(draws * thin, workers, progress), prior, settings)
        needed = thinning_needed(result.summary().iloc[program.parameters.owners], draws * settings["chains"], thin)
        if not thinning or needed == thin:
            return result
        settings = settings | {"thin": needed}


def _marginally(
    fit: Fit, prior: Prior, settings: dict[str, Any], where: dict[str, Any], noise: float, progress: bool
) -> Posterior | None:
    """None if the variance of the log-likelihood is over `noise`."""
    draws, chains, seed = settings["draws"], settings["chains"], settings["seed"]
    numbers = b"".join(np.asarray(x, float).tobytes() for x in jax.tree.leaves(prior.numbers))
    identity = {
        "method": "posterior",
        "algorithm": _ALGORITHM,
        "fit": fit.basis.identity(),
        "priors": prior.statements,
        "numbers of the priors": hashlib.sha256(numbers).hexdigest()[:20],
        "seed": seed,
    }
    rng = random_stream(seed, "laplace")
    peak = find_peak(fit, prior, rng)
    estimator = Estimator(fit.basis.program, start_at(fit, peak.point, rng), seed, where | {"identity": identity})
    if first_noise(estimator, prior, peak, rng) > noise:
        return None

    def result_of(sample: Sample) -> Posterior:
        records = sample.records(chains, draws, random_stream(seed, "resample"))
        return Posterior.of(fit, records, prior, settings, sample.doubts(), sample.rounds)

    def settled(sample: Sample) -> bool:
        return result_of(sample).converged if could_converge(draws, chains) else not sample.doubts()

    return result_of(sample_until(settled, adapt(estimator, prior, peak, rng), draws * chains, progress))
