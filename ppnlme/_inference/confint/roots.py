"""The likelihood root of one data set, for the hypothesis that a scalar has the value that it has at some point:

r = sign(estimate − value) × √deviance,    deviance = 2 × (the maximum − the maximum with the scalar at that value)
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppnlme._estimation import EStep, Likelihood
from ppnlme._inference.profile import Scalar, Tethered
from ppnlme._optimise import USEFUL_ERROR, Settings, Solution, metric, solve

_WIDTH = 0.3  # of a tether, in standard errors
_FARTHEST_AIM = 3.0  # standard errors
_MISSED, _AIMS = 0.7, 4  # a climb that ends so many widths from the value is repeated, up to so many times in all
_LONGEST_GUESS = 1.0  # on a logarithm or a logit, over which the likelihood is no parabola
_MOST_SHORTFALL = 0.5  # of a climb's height; beyond it the metric is more likely wrong than the climb
_SLACK = 2.0  # of a height, for Monte Carlo error
_LARGE_FALL = 4.0  # from the peak; one such would sway a calibration, so it is checked
_AT_END = 0.03  # of its usual standard error; less is left to a scalar that a boundary holds still


class Hypothesis(NamedTuple):
    point: np.ndarray  # each scalar is tested at its value here
    inside: np.ndarray  # the same, or nearby where that is on a boundary: a climb can start here
    axes: np.ndarray  # a metric there, which moves every coordinate but the `pivots`
    pivots: np.ndarray  # per coordinate: the data cannot determine it, and it stays still
    reach: np.ndarray  # per coordinate: its standard error, but on a logarithm no farther than a parabola holds


class Root(NamedTuple):
    side: float = np.nan  # +1 if the estimate is above the value
    deviance: float = np.nan  # Monte Carlo error can make it negative
    at_end: bool = False  # the estimate is at the end of its range, which keeps the root from being any larger
    cramped: bool = False  # it is not, but a parameter that it rests on is on a boundary, as a singular matrix is

    @property
    def root(self) -> float:
        return float(self.side * np.sqrt(np.maximum(self.deviance, 0.0)))


@dataclass(frozen=True)
class Peak:
    """The maximum of one data set. Heights near it share their random numbers, so their differences are precise."""

    likelihood: Likelihood
    point: np.ndarray
    held: np.ndarray
    axes: np.ndarray
    settings: Settings
    effort: int
    key: np.ndarray
    height: float

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        point: np.ndarray,
        held: np.ndarray,
        axes: np.ndarray,
        settings: Settings,
        effort: int,
    ) -> "Peak":
        key, axes = likelihood.key(), metric.holding(axes, held)
        return cls(
            likelihood, point, held, axes, settings, effort, key, _top(likelihood.evaluate(point, effort, key), axes)
        )

    @np.errstate(all="ignore")  # a trial point may overflow, and is then refused
    def root(self, scalar: Scalar, hypothesis: Hypothesis, rng: np.random.Generator) -> Root:
        """NaN if the maximum under the hypothesis cannot be found."""
        likelihood, own = copy.copy(self.likelihood), scalar.coordinates(hypothesis.inside)
        likelihood.rng, gap = rng, scalar.position(self.point) - scalar.position(hypothesis.point)
        regular = np.array_equal(self.axes.any(axis=1), ~hypothesis.pivots)
        for start, axes in (self._guess(scalar, hypothesis, regular), (hypothesis.inside, None)):
            try:
                if scalar.is_coordinate(own):
                    height = self._held(
                        likelihood, np.where(own, hypothesis.point, start), axes, own | hypothesis.pivots
                    )
                else:
                    height = self._tethered(likelihood, start, axes, scalar, hypothesis, gap)
            except np.linalg.LinAlgError:
                height = np.nan
            if self._is_credible(height, hypothesis) and not np.isnan(gap):
                at_end = is_at_end(scalar, self.point, self.held, hypothesis)
                return Root(np.sign(gap), 2 * (self.height - height), at_end, self._touches(scalar, own) and not at_end)
            likelihood.frames = self.likelihood.frames
        return Root()

    def _touches(self, scalar: Scalar, own: np.ndarray) -> bool:
        blocks = scalar.parameters.blocks
        owners = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
        return bool(np.isin(owners[own], owners[self.held]).any())

    def _is_credible(self, height: float, hypothesis: Hypothesis) -> bool:
        """A maximum under the hypothesis is no higher than the peak, and no lower than the hypothesis's own point."""
        if not height < self.height + _SLACK:
            return False
        if height > self.height - _LARGE_FALL:
            return True
        return bool(height > self.likelihood.evaluate(hypothesis.point, self.effort, self.key).value - _SLACK)

    def _guess(self, scalar: Scalar, hypothesis: Hypothesis, regular: bool) -> tuple[np.ndarray, np.ndarray]:
        """Where a parabola has its maximum under the hypothesis, and a metric."""
        axes = self.axes if regular else hypothesis.axes
        start = np.where(self.axes.any(axis=1), self.point, hypothesis.inside)
        along = scalar.gradient(start) @ axes
        move = axes @ along * (scalar.position(hypothesis.point) - scalar.position(start)) / (along @ along)
        trusted = np.all(np.abs(move) * (self.likelihood.ends > 0) < _LONGEST_GUESS)
        return (start + move, axes) if trusted else (hypothesis.inside, hypothesis.axes)

    def _held(self, likelihood: Likelihood, start: np.ndarray, axes: np.ndarray | None, fixed: np.ndarray) -> float:
        solution = self._climb(likelihood, start, axes, fixed)
        if solution is None:
            return np.nan
        at = likelihood.evaluate(solution.optimum.point, self.effort, self.key)
        return _top(at, metric.holding(solution.optimum.axes, solution.held | fixed))

    def _tethered(
        self,
        likelihood: Likelihood,
        start: np.ndarray,
        axes: np.ndarray | None,
        scalar: Scalar,
        hypothesis: Hypothesis,
        gap: float,
    ) -> float:
        """The likelihood pulls a tethered scalar toward its estimate, so the tether's end lies beyond the value."""
        value, slopes = scalar.position(hypothesis.point), scalar.gradient(hypothesis.inside)
        error = min(np.linalg.norm(slopes @ hypothesis.axes), np.abs(slopes) @ hypothesis.reach)
        width = float(_WIDTH * error)
        end = value - _WIDTH * width * np.clip(gap / error, -_FARTHEST_AIM, _FARTHEST_AIM)
        axes = None if axes is None else metric.with_stiffness(axes, scalar.gradient(start) / width)
        for _ in range(_AIMS):
            tethered = Tethered.of(likelihood, scalar, end, width)
            solution = self._climb(tethered, start, axes, hypothesis.pivots)
            if solution is None:
                break
            point, free = solution.optimum.point, metric.holding(solution.optimum.axes, solution.held)
            at = tethered.evaluate(point, self.effort, self.key)
            miss = (scalar.position(point) - value + (scalar.gradient(point) @ free) @ (at.gradient @ free)) / width
            if abs(miss) < _MISSED:
                # Take the tether off, and follow the profile, whose slope was the tether's pull, to the value.
                return _top(at, free) + ((value - end) / width) ** 2 / 2 - miss**2 / 2
            end, start = end - miss * width, np.where(free.any(axis=1), point, hypothesis.inside)
            likelihood.frames, axes = tethered.frames, None if solution.held.any() else free
        return np.nan

    def _climb(
        self, likelihood: Likelihood, start: np.ndarray, axes: np.ndarray | None, fixed: np.ndarray
    ) -> Solution | None:
        settings = (
            self.settings if axes is not None else replace(self.settings, iterations=3 * self.settings.iterations)
        )
        solution = solve(
            likelihood, likelihood.start(start, settings.least_effort(USEFUL_ERROR)), settings, axes, fixed
        )
        return None if solution.optimum.failure else solution


def is_at_end(scalar: Scalar, point: np.ndarray, held: np.ndarray, hypothesis: Hypothesis) -> bool:
    """Whether the coordinates that are `held` on a boundary leave the scalar no room to move."""
    if not held.any():
        return False

    def error(at: np.ndarray, axes: np.ndarray) -> float:
        return float(np.linalg.norm(scalar.gradient(at) / scalar.scales.slope(np.asarray(scalar.value(at))) @ axes))

    return not error(point, metric.holding(hypothesis.axes, held)) > _AT_END * error(hypothesis.inside, hypothesis.axes)


def _top(at: EStep, axes: np.ndarray) -> float:
    """The height that one more Newton step would reach. A climb stops short by more than a deviance can ignore."""
    shortfall = (np.sum((at.gradient @ axes) ** 2) - np.sum((at.noise @ axes) ** 2)) / 2
    return at.value + float(np.clip(shortfall, -_MOST_SHORTFALL, _MOST_SHORTFALL))
