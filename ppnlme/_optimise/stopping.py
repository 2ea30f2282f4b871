"""When a climb has arrived, how many draws it needs until then, and why it may fail."""

import enum
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppnlme._optimise.gain import Progress
from ppnlme._optimise.objective import THOROUGH, Evaluation, effort_for, effort_to

USEFUL_ERROR = 0.8  # enough for a step of about one standard error
_EVALUATIONS_IN_BUDGET = 4  # at the highest effort
_NOISE_SHARE = 0.8  # of the tolerance, which leaves the rest to the inexact curvature
_NOISE_PER_ERROR = 0.6  # far from the maximum, more precision than this would be wasted
_ROUGH_STEP = 2.5  # a step that will not be the last can bear this much more bias
# Beyond its budget a climb settles for less, but never for an error over the larger of these:
_MOST_TIMES_PRECISION, _ALWAYS_TOLERATED = 3.0, 0.15


class Failure(enum.StrEnum):
    """Why a point is not known to be a maximum. The first five end a climb, and the rest come from the verdict."""

    START = "the likelihood is not finite at the start"
    EDGE = "the likelihood is not finite just beyond the estimates"
    STUCK = "no step along the gradient raises the likelihood"
    CLIMBING = "the likelihood was still rising at the last iteration"
    NOISE = "the Monte Carlo error is still well above the precision"
    STEP = "a Newton step under the measured curvature is still long"
    HIGHER = "the likelihood is higher a few standard errors away"
    SADDLE = "the likelihood does not curve downward in every direction, so this is no maximum"
    UNRESOLVED = "the curvature is lost in Monte Carlo error"
    ADRIFT = "an outlier may have pulled it onto a plateau, where the likelihood is hard to compute (correct that row)"
    STALLED = (
        "the Markov chains have stalled, as they do where random effects lie on a thin ridge, and importance sampling "
        'puts the maximum elsewhere (use kernel="auto")'
    )
    RUNAWAY = "a parameter has run off onto a plateau, further from its start than any choice of units explains"
    JUMP = (
        "the gradient does not match the slope of the likelihood, as happens when the density jumps as a function of a "
        "random effect or a parameter (make the jump a steep sigmoid)"
    )


@dataclass(frozen=True)
class Settings:
    precision: float  # the distance from the maximum to aim for, in standard errors
    iterations: int = 300
    # Draws per term × precision², after which a climb that only noise holds up settles for less.
    budget: float = 400.0
    # Of an evaluation at each of the lowest efforts, with its bias and rare large errors; a typical one is half that.
    errors: tuple[float, ...] = ()
    most_draws: float = 8e4  # per term, in one evaluation
    ridges: bool = False  # look for coordinates that the terms cannot tell apart, and hold one of them
    rugged: bool = False  # noisy, and far from a parabola: take short steps, and probe weak directions before stopping
    yardstick: Callable[[np.ndarray], np.ndarray] | None = None  # at a point; see `gain.lengths`
    report: Callable[[Evaluation], None] | None = None  # is shown each accepted evaluation

    @property
    def most_effort(self) -> int:
        return effort_for(min(self.budget / _EVALUATIONS_IN_BUDGET / self.precision**2, self.most_draws))

    @property
    def erratic(self) -> bool:
        """Whether even the dearest of the cheap evaluations is too far off to be of use."""
        return bool(USEFUL_ERROR < self.error(THOROUGH - 1) < np.inf)

    def error(self, effort: int) -> float:
        return self.errors[effort] if effort < len(self.errors) else 0.0

    def least_effort(self, wanted: float) -> int:
        return next(effort for effort in itertools.count() if self.error(effort) <= wanted)

    def is_unbiased(self, effort: int, spent: float = 0.0) -> bool:
        """Whether a climb may end with an evaluation of this effort."""
        return self.error(effort) <= _NOISE_SHARE * self.tolerance(spent)

    def tolerance(self, spent: float) -> float:
        """The precision, which gives way slowly where it would take very many draws."""
        return self.precision * max(1.0, _EVALUATIONS_IN_BUDGET * spent * self.precision**2 / self.budget) ** 0.5

    def is_precise(self, error: float) -> bool:
        return error <= max(_MOST_TIMES_PRECISION * self.precision, _ALWAYS_TOLERATED)


def has_arrived(progress: Progress, settings: Settings, spent: float) -> bool:
    tolerance, unbiased = settings.tolerance(spent), settings.is_unbiased(progress.effort, spent)
    # The precision gives way to noise alone, and not to a step that is clearly still long.
    settled = progress.error <= settings.precision or progress.distance <= max(tolerance, 2 * progress.noise)
    return unbiased and settled and progress.error <= tolerance


def next_effort(progress: Progress, settings: Settings, spent: float, may_fall: bool) -> int:
    """The effort at which the noise stays a fixed share of the error. It changes one level at a time."""
    tolerance, effort = settings.tolerance(spent), progress.effort
    wanted = max(_NOISE_SHARE * tolerance, _NOISE_PER_ERROR * progress.error)
    enough = min(max(effort_to(progress.noise, effort, wanted), effort - may_fall), effort + 1, settings.most_effort)
    bias = (
        wanted if progress.error < 2 * tolerance else min(_ROUGH_STEP * wanted, max(USEFUL_ERROR, wanted / _ROUGH_STEP))
    )
    return max(enough, settings.least_effort(bias))
