"""Adaptive importance sampling of the parameters, with an unbiased estimate of the marginal likelihood in each weight.

Each round draws from a proposal fitted to all earlier ones. The draws are resampled from the later rounds, each sample
weighted against its own proposal, which was fixed before it was drawn. They stay in the order in which they were made,
so a heavy sample is a stretch in which a chain stands still, as under Metropolis-Hastings with the same proposals.
R-hat and effective sample sizes therefore mean what they always do. Resampling wastes fewer likelihoods than rejecting
does, and those of a round can all be computed at once.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import logsumexp

from ppnlme._errors import ModelError
from ppnlme._execution import Progress
from ppnlme._inference.common import Student, effective_size, flattened, pareto_k, resampled
from ppnlme._inference.posterior.laplace import Peak
from ppnlme._inference.posterior.marginal.estimator import POINTS, Estimator
from ppnlme._inference.posterior.marginal.proposal import Proposal
from ppnlme._inference.posterior.priors import Prior
from ppnlme._lanes import Staged
from ppnlme._runtime import compiled_quickly

_BATCH = 128  # a round is a whole number of these
_PER_COORDINATE = 48  # samples in an early round
_GROWTH = 0.2  # a later round adds this share to the samples
_LEARNING_ROUNDS, _FEWEST_KEPT = 2, 2  # rounds that never give draws, and the fewest that do
_WANTED_EFFICIENCY = 0.25  # of 4,000 draws, enough that chance alone seldom puts R-hat over 1.01
_MOST_PER_DRAW, _MOST_AT_LEAST = 6, 8000  # samples
_LARGEST_K = 0.7
_LARGEST_VARIANCE = 2.0  # of the log-likelihood
_TOLERATED_FAILURES = 0.05


class Sample(NamedTuple):
    """The weighted samples of the rounds that give draws, and a table of all rounds."""

    points: np.ndarray
    heights: np.ndarray  # the log posterior density of each position, as estimated, plus a constant
    log_weights: np.ndarray
    rounds: pd.DataFrame

    def records(self, chains: int, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Over (chain, draw), under the names that NUTS has for them."""
        chosen = resampled(self.log_weights, chains * draws, rng).reshape(chains, draws)
        absent = dict.fromkeys(("energy", "acceptance_rate", "step_size", "n_steps"), np.full(chosen.shape, np.nan))
        return {"point": self.points[chosen], "lp": self.heights[chosen], "diverging": chosen < 0, **absent}

    def doubts(self) -> list[str]:
        """What R-hat and the effective sample sizes may not show."""
        doubts, kept = [], self.rounds[self.rounds["kept"]]
        if (k := pareto_k(self.log_weights)) > _LARGEST_K:
            doubts.append(
                f"The importance weights have a heavy tail (Pareto k is {k:.2f}, over {_LARGEST_K}), so the draws may "
                "have missed part of the posterior. Raise draws=, give priors to what the data say little about, or "
                "try sampler='nuts'."
            )
        if (noise := kept["noise"].median()) ** 2 > _LARGEST_VARIANCE:
            doubts.append(
                f"The marginal log-likelihood is too noisy (its SD is {noise:.2g}), as when there are many random "
                "effects or they have several modes. Try sampler='nuts'."
            )
        if (failed := kept["failed"].sum()) > _TOLERATED_FAILURES * len(self.points):
            doubts.append(
                f"The likelihood could not be computed at {failed} of {len(self.points)} samples, which got no weight. "
                "Give the parameters constraints or priors that keep the program in its valid range."
            )
        return doubts


def sample_until(settled: Callable[[Sample], bool], samples: Iterator[Sample], draws: int, progress: bool) -> Sample:
    """The first of `samples` that is worth enough `draws` and is `settled`, or the last that can be afforded."""
    wanted, most = int(np.ceil(_WANTED_EFFICIENCY * draws)), max(_MOST_PER_DRAW * draws, _MOST_AT_LEAST)
    bar, done = Progress(wanted, 0, "bayes, effective samples", progress), 0
    try:
        bar.show(0, "compiling")
        for sample in samples:
            effective = effective_size(sample.log_weights)
            usable = len(sample.rounds) >= _LEARNING_ROUNDS + _FEWEST_KEPT
            bar.show(done := max(done, min(int(effective), wanted)), f"round {len(sample.rounds)}")
            if usable and (sample.rounds["samples"].sum() >= most or (effective >= wanted and settled(sample))):
                break
    finally:
        bar.close(done)
    return sample


def first_noise(estimator: Estimator, prior: Prior, peak: Peak, rng: np.random.Generator) -> float:
    """Tune the estimator around the mode, and give the variance of its log-likelihood there."""
    near = peak.mode + rng.standard_normal((_BATCH, len(peak.mode))) @ peak.root.T
    return estimator.tune(_points(prior, near, peak.point)[0][:POINTS], rng)


def adapt(estimator: Estimator, prior: Prior, peak: Peak, rng: np.random.Generator) -> Iterator[Sample]:
    """The best sample so far, after each round."""
    size, student = len(peak.mode), Student(peak.mode, peak.root)
    proposals: list[Student | Proposal] = [student]
    positions, points = np.zeros((2, 0, size))
    heights, own, mixture = np.zeros((3, 0))
    rounds = list[dict[str, Any]]()
    while True:
        count = _BATCH * int(np.ceil(max(_PER_COORDINATE * size, _GROWTH * len(points), 2 * _BATCH) / _BATCH))
        drawn = proposals[-1].draw(count, rng)
        new, found = _points(prior, drawn, peak.point)
        found = np.where(np.isfinite(found), found + estimator.log_likelihood(new), found)
        rounds.append({"samples": count, "failed": int(np.isnan(found).sum()), "draws": estimator.effort.draws})

        # For fitting, each sample is weighted against the mixture of all proposals, which lets early rounds count.
        shares = np.log([each["samples"] for each in rounds])
        densities = np.array([proposal.log_density(drawn) for proposal in proposals])
        mixture = np.logaddexp(mixture, shares[-1] + proposals[-1].log_density(positions)) if len(own) else mixture
        mixture = np.append(mixture, logsumexp(densities + shares[:, None], axis=0))
        positions, points = np.concatenate([positions, drawn]), np.concatenate([points, new])
        heights, own = np.append(heights, np.where(np.isnan(found), -np.inf, found)), np.append(own, densities[-1])
        if np.isfinite(heights).sum() < 2 * size + POINTS:
            raise ModelError(
                "The posterior density is zero or undefined almost everywhere near its mode. Check that the fit "
                "converged, and the priors' numbers; or try sampler='nuts'."
            )
        typical = resampled(flattened(heights - mixture, size), POINTS, rng)
        rounds[-1] |= {
            "noise": np.sqrt(estimator.tune(points[typical], rng)),
            "effective_sample_size": effective_size((heights - own)[-count:]),
        }
        yield _later_rounds(Sample(points, heights, heights - own, pd.DataFrame(rounds)))
        proposals.append(fitted := Proposal.fitted(positions, heights - mixture, student))
        student = fitted.student


def _later_rounds(whole: Sample) -> Sample:
    """Without the rounds whose proposals were so poor that they lower the effective sample size."""
    ends, count = np.cumsum([0, *whole.rounds["samples"]]), len(whole.rounds)
    options = range(_LEARNING_ROUNDS, count - _FEWEST_KEPT + 1) or [count - 1]
    first = max(options, key=lambda first: effective_size(whole.log_weights[ends[first] :]))
    table = whole.rounds.assign(kept=np.arange(count) >= first).set_axis(pd.RangeIndex(1, count + 1, name="round"))
    kept = slice(ends[first], None)
    return Sample(whole.points[kept], whole.heights[kept], whole.log_weights[kept], table)


def _points(prior: Prior, positions: np.ndarray, spare: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The program's point at each position, or `spare` where there is none, and the log prior density."""
    parts = [_priors(prior.function, part, prior.numbers) for part in np.split(positions, len(positions) // _BATCH)]
    points, densities = (np.concatenate(x) for x in zip(*parts, strict=True))
    possible = np.isfinite(densities) & np.isfinite(points).all(axis=1)
    return np.where(possible[:, None], points, spare), np.where(possible, densities, -np.inf)


@functools.partial(compiled_quickly, static=1)
def _priors(prior: Staged, positions: Array, numbers: Any) -> tuple[Array, Array]:
    return jax.vmap(lambda position: prior(0, position, numbers))(positions)
