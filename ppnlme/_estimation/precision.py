"""Independent repeats of the E step at the estimates, whose spread gives the Monte Carlo errors."""

from typing import NamedTuple

import numpy as np

from ppnlme._estimation.likelihood import EStep, Likelihood, frames_at, from_chunks
from ppnlme._optimise import THOROUGH, Optimum, Settings, effort_for, effort_to, lengths

REPEATS = 4
_MANY_SUBJECTS = 1000
_LIKELIHOOD_ERROR = 3.0  # times the precision
_NEARLY = 1.1  # an error this close to its target is not worth twice the draws
_MOST_LEVELS = 3  # of effort at a time, since the error is only roughly known
_CHEAP_REPEATS, _NEGLIGIBLE = 12, 0.05  # to catch the rare large errors, unless the first few are all under this
_FEWEST_PER_CONTROL = 4  # draws; fewer than a fit dares to take, since here their error is measured
_SAFETY = 1.3  # a replicate's parameters move, so its frames fit less well than those measured here


class Repeats(NamedTuple):
    last: EStep
    scores: np.ndarray  # (subjects, coordinates): the mean over repeats
    errors: np.ndarray  # a root of the Monte Carlo covariance of their sum
    noise: float  # of one E step, in standard errors


def repeat(likelihood: Likelihood, optimum: Optimum, settings: Settings) -> Repeats | None:
    """As many draws as give the mean of the repeats the precision. None if the likelihood is not finite there."""
    effort, wanted = max(optimum.last.effort, THOROUGH), settings.precision * np.sqrt(REPEATS)
    while True:
        repeats = [likelihood.start(optimum.point, effort) for _ in range(REPEATS)]
        if not all(evaluation.finite for evaluation in repeats):
            return None
        scores = np.stack([evaluation.scores for evaluation in repeats])
        spread = (scores - scores.mean(axis=0)).reshape(-1, len(optimum.point)) / np.sqrt(REPEATS - 1)
        noise = float(np.linalg.norm(spread @ optimum.axes) / np.sqrt(max(optimum.axes.shape[1], 1)))
        if not noise > _NEARLY * wanted or effort >= settings.most_effort or optimum.failure:
            return Repeats(repeats[-1], scores.mean(axis=0), spread / np.sqrt(REPEATS), noise)
        most = min(effort + _MOST_LEVELS, settings.most_effort)
        effort = int(np.clip(effort_to(noise, effort, wanted), effort + 1, most))


def low_effort_errors(likelihood: Likelihood, precise: Repeats, axes: np.ndarray) -> np.ndarray:
    """How far cheap E steps are from the precise scores, after as little learning as a bootstrap replicate has."""
    batch, point, errors = likelihood.program.batch, precise.last.point, np.full(THOROUGH, np.inf)
    other = likelihood.with_kernel(likelihood.kernel)
    other.frames = frames_at(batch, from_chunks(batch, precise.last.frames.mode))
    other.start(point, 0)
    other.least_effort = effort_for(_FEWEST_PER_CONTROL * len(other.controls))
    for effort in range(other.least_effort, THOROUGH):
        squares = list[float]()
        while len(squares) < (_CHEAP_REPEATS if max(squares, default=0.0) > _NEGLIGIBLE**2 else REPEATS):
            miss = other.evaluate(point, effort).gradient - precise.scores.sum(axis=0)
            squares.append(lengths(miss @ axes, axes)[0] if axes.size else 0.0)
        errors[effort] = np.nan_to_num(np.sqrt(np.mean(squares)), nan=np.inf)
    return _SAFETY * np.maximum.accumulate(errors[::-1])[::-1]


def log_likelihood(likelihood: Likelihood, point: np.ndarray, effort: int, settings: Settings) -> tuple[float, float]:
    """The estimate and its Monte Carlo error, from independent repeats for each subject."""
    # Holding the error of a sum fixed would take time in proportion to the square of the number of subjects.
    wanted = _LIKELIHOOD_ERROR * settings.precision * np.sqrt(max(likelihood.weights.sum() / _MANY_SUBJECTS, 1))
    while True:
        logs = np.stack([likelihood.start(point, effort).values for _ in range(REPEATS)])
        ratios = np.exp(logs - logs.max(axis=0))
        mean = ratios.mean(axis=0)
        error = float(np.sqrt(np.sum(ratios.var(axis=0, ddof=1) / mean**2) / REPEATS))
        if not error > wanted or effort >= settings.most_effort:
            return float(np.sum(logs.max(axis=0) + np.log(mean))), error
        effort += 1
