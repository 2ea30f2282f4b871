"""One side of one parameter's profile: step outward, maximising over the rest, until the likelihood has fallen.

Steps are taken on the scalar's own unconstrained scale, and sized so that the root of the deviance rises evenly.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from ppnlme._estimation import EStep, Fit, Likelihood
from ppnlme._inference.common import Scales, coordinate_sizes, likelihood_of
from ppnlme._optimise import Failure, Settings, Solution, metric, solve
from ppnlme._program import Parameters
from ppnlme._runtime import key_bits

# "crossed": the likelihood fell far enough. "open": it never does, up to a boundary or infinity. "end": nor does it
# up to the last stop, where the range of a function of the parameters ends. "lost": unknown.
Ending = Literal["crossed", "open", "end", "lost"]

MOST_POINTS = 40
_RISE = 0.7  # of the root of the deviance, per step
_LEAP = 0.2  # a fall of that root, beyond its Monte Carlo error: the walk has come upon a higher maximum of the rest
_GROWTH = 3.0  # of a step over the one before; also the longest step on a logarithmic scale
_LOG_REACH, _LINEAR_REACH = 12.0, 1e4  # a factor of 160,000; or so many first steps
_FAR_OUT = 3.0  # on a logarithm: a factor of 20. A walk that breaks off there has rejected nothing up to the bound.
_MOST_FAILURES = 4
_STIFFNESS = 0.4  # the width of the tether, in steps
_STRANDS = 8  # of the tether, so that it does not look like one subject who outweighs the rest
_STARTS, _SLACK = 24, 3.0  # points that are tried for a start; and the widths by which it may miss the tether
_FIRST_NOISE = 0.2
_ROUNDING = 1e-14  # of a scalar's largest slope; a variance is a sum of squares in which a correlation cancels
_STILL = 0.02  # of a step: a function that a tether moves less than this is at the end of its range


@dataclass(frozen=True)
class Scalar:
    """One scalar name as a function of the coordinates, on its own unconstrained scale."""

    derived: ClassVar[bool] = False  # then one coordinate need not determine it, and its range is only a guess

    parameters: Parameters
    index: int

    @cached_property
    def bounds(self) -> np.ndarray:
        entry, place = self.parameters.layout.find(self.parameters.layout.names[self.index])
        positive = entry.form == "cholesky" and place is not None and place[-1] == place[-2]
        return np.maximum(self.parameters.bounds[:, self.index], 0.0 if positive else -np.inf)

    @cached_property
    def scales(self) -> Scales:
        return Scales(*self.bounds)

    def among(self, mask: np.ndarray) -> bool:
        """Whether it is, or depends on, one of the scalar names of the mask."""
        return bool(mask[self.index])

    def value(self, point: np.ndarray) -> float:
        return float(self.parameters.scalars(point, often=True)[self.index])

    def position(self, point: np.ndarray) -> float:
        return float(self.scales.forward(np.asarray(self.value(point))))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        slopes = self.parameters.jacobian(point, often=True)[self.index]
        return slopes * self.scales.slope(np.asarray(self.value(point)))

    def coordinates(self, near: np.ndarray) -> np.ndarray:
        """Those that it depends on, found off the estimates, where a derivative may happen to vanish."""
        slopes = np.abs(self.parameters.jacobian(near + 1e-3 * np.cos(np.arange(len(near))), often=True)[self.index])
        return slopes > _ROUNDING * slopes.max(initial=0.0)

    def is_coordinate(self, own: np.ndarray) -> bool:
        """Whether holding its `own` coordinates is the same as holding it. An entry that another determines, as the
        diagonal of a correlation's Cholesky factor is, need not rise with that one's coordinate."""
        return not self.derived and self.parameters.owners[own].tolist() == [self.index]


class Tethered(Likelihood):
    """The likelihood times a normal density of one scalar.

    A covariance is a curved function of several coordinates, so no linear subspace holds it still. But at a maximum of
    this product the score is parallel to the scalar's gradient, so it is a point of the profile, near the tether's end.
    """

    scalar: Scalar
    end: float
    width: float

    @classmethod
    def of(cls, likelihood: Likelihood, scalar: Scalar, end: float, width: float) -> "Tethered":
        tethered = cls.__new__(cls)
        vars(tethered).update(vars(likelihood), scalar=scalar, end=end, width=width)
        return tethered

    def evaluate(self, point: np.ndarray, *options: Any, **named: Any) -> EStep:
        """The tether counts as further subjects, who share its value and its pull, and scatter as its curvature."""
        found, none = super().evaluate(point, *options, **named), np.zeros(_STRANDS)
        stretch, slope = (self.scalar.position(point) - self.end) / self.width, self.scalar.gradient(point) / self.width
        pulls = np.outer(np.resize([1, -1], _STRANDS) / np.sqrt(_STRANDS) - stretch / _STRANDS, slope)
        more = {"weights": none + 1, "values": none - stretch**2 / 2 / _STRANDS, "value_errors": none}
        more |= {"scores": pulls, "errors": 0 * pulls}
        joined: Any = {name: np.concatenate([getattr(found, name), x]) for name, x in more.items()}
        return replace(found, **joined)


class Stop(NamedTuple):
    """A point of the profile."""

    point: np.ndarray
    held: np.ndarray
    position: float
    deviance: float
    axes: np.ndarray | None
    likelihood: Likelihood  # with the samplers as they are here

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.deviance, 0.0)))


def walk(
    fit: Fit, scalar: Scalar, side: int, depth: float, effort: int, rng: np.random.Generator
) -> tuple[list[Stop], Ending]:
    """From the estimates toward `side` (±1), until the root of the deviance passes `depth`."""
    key, likelihood = key_bits(rng), likelihood_of(fit, rng)
    peak = likelihood.evaluate(fit.basis.maximum.point, effort, key).value

    def measured(stop: Stop) -> Stop:
        height = stop.likelihood.evaluate(stop.point, effort, key).value
        return stop._replace(position=scalar.position(stop.point), deviance=2 * (peak - height))

    stops, ending = _outward(fit, scalar, side, depth, likelihood, measured)
    has_leapt = any(inner.root - outer.root > _LEAP for inner, outer in pairwise(stops))
    if has_leapt or any(np.any(stop.held & (likelihood.ends == 2)) for stop in stops):
        _retrace(fit, scalar, stops, measured)
    return stops, ending


def _outward(
    fit: Fit, scalar: Scalar, side: int, depth: float, likelihood: Likelihood, measured: Callable[[Stop], Stop]
) -> tuple[list[Stop], Ending]:
    maximum, own = fit.basis.maximum, scalar.coordinates(fit.basis.maximum.restart)
    alone = scalar.is_coordinate(own)
    axes = None if maximum.held.any() else maximum.axes()
    far = maximum.held | (maximum.restart != maximum.point)  # with those that run off beside a held one
    stops = [Stop(maximum.point, far, scalar.position(maximum.point), 0.0, axes, likelihood)]
    heading, step = _first_step(fit, scalar, own, side)
    if step <= 0:
        return stops, "open"
    logarithmic = bool(np.isfinite(scalar.bounds).any())
    unit = maximum.reach()[own].max()
    reach, longest = (step + _LOG_REACH * unit, _GROWTH * unit) if logarithmic else (_LINEAR_REACH * step, np.inf)
    inside, slope, failures, flat, steep = maximum.restart, 0.0, 0, False, list[Stop]()

    for _ in range(MOST_POINTS - 1):
        last = stops[-1]
        # A climb cannot start on a boundary, so a coordinate that was held there goes back inside.
        start = np.where(last.held & ~(own & alone), inside, last.point) + side * step * heading
        if alone:
            stop = _hold(fit, last, start, own)
        else:
            width = _STIFFNESS * (min(step, longest) if len(stops) == 1 and _is_on_bound(fit, scalar) else step)
            stop = _tether(fit, last, start, scalar, last.position + side * (step + slope * width**2), width)
        if stop is not None:
            stop = measured(stop)
            still = side * (stop.position - last.position) < _STILL * step and abs(stop.root - last.root) < _RISE
            if scalar.derived and still and side * (scalar.position(maximum.restart) - last.position) <= _STILL * step:
                return stops, "end"
        if stop is None or not np.isfinite(stop.deviance) or not side * (stop.position - last.position) > 0:
            # The others may be running off to where the program overflows, so the next try leaves them as they are.
            failures, step, heading = failures + 1, step / 3, heading * own
            if failures > _MOST_FAILURES:
                break
            continue
        moved, rise = abs(stop.position - last.position), stop.root - last.root
        if rise > 2 * _RISE:  # too far to interpolate, or a climb that ended on a lesser maximum
            step *= max(_RISE / rise, 0.2)
            steep.append(stop)
            continue
        stops.append(stop)
        if stop.root >= depth:
            return stops, "crossed"
        if abs(stop.position - stops[0].position) >= reach:
            return stops, "open"
        loose = ~(stop.held | last.held) | (own & alone)
        heading = loose * (stop.point - last.point) / (stop.position - last.position)
        inside, slope = np.where(stop.held, inside, stop.point), max(stop.deviance - last.deviance, 0.0) / (2 * moved)
        flat = len(stops) > 4 and abs(rise) < 0.02 and moved >= min(longest / 2, 100 * reach / _LINEAR_REACH)
        step = min(moved * _RISE / max(rise, _RISE / _GROWTH), longest)
    # Where the profile jumps, shorter steps only close in on the jump. The stops beyond it still bracket the limit.
    for stop in sorted(steep, key=lambda stop: side * stop.position):
        if side * (stop.position - stops[-1].position) > 0 and len(stops) < MOST_POINTS:
            stops.append(stop)
            if stop.root >= depth:
                return stops, "crossed"
    # Far out on a plateau, or next to a bound, the arithmetic gives way before the likelihood does.
    far_out = logarithmic and abs(stops[-1].position - stops[0].position) > _FAR_OUT * unit
    return stops, "open" if flat or far_out else "lost"


def _retrace(fit: Fit, scalar: Scalar, stops: list[Stop], measured: Callable[[Stop], Stop]) -> None:
    """Walk back, and replace each stop at which that finds more.

    Near a singular matrix the rest often has two maxima, or a level ridge. A walk stays on the one that it came by long
    after the other has become the higher, which would make its limit too short.
    """
    own, inside = scalar.coordinates(fit.basis.maximum.restart), fit.basis.maximum.restart
    for index in reversed(range(1, len(stops) - 1)):
        inner, here, outer = stops[index - 1 : index + 2]
        start, gap = np.where(outer.held, inside, outer.point), outer.position - here.position
        slope = (outer.deviance - inner.deviance) / (outer.position - inner.position)
        if scalar.is_coordinate(own):
            found = _hold(fit, outer, np.where(own, here.point, start), own)
        else:
            width = _STIFFNESS * min(abs(gap), abs(here.position - inner.position))
            gradient = scalar.gradient(start)
            start = start - gap * gradient / (gradient @ gradient)  # or the tether would throw the climb off its ridge
            found = _tether(fit, outer, start, scalar, here.position + slope / 2 * width**2, width)
        if found is not None:
            found = measured(found)
            between = (found.position - inner.position) * (outer.position - found.position) > 0
            if between and found.deviance + slope * (here.position - found.position) < here.deviance:
                stops[index] = found


def _first_step(fit: Fit, scalar: Scalar, own: np.ndarray, side: int) -> tuple[np.ndarray, float]:
    """How the coordinates follow the scalar, and how far to go; not at all where it is on its boundary already."""
    maximum, gradient = fit.basis.maximum, scalar.gradient(fit.basis.maximum.restart)
    alone = gradient / (gradient @ gradient)
    if maximum.held[own].all() if scalar.is_coordinate(own) else _is_on_bound(fit, scalar):
        inward = scalar.position(maximum.restart) - scalar.position(maximum.point)
        return alone * scalar.is_coordinate(own), abs(inward) if side * inward > 0 else 0.0
    errors = coordinate_sizes(fit) if scalar.derived else 1 / np.sqrt(np.diag(maximum.curvature))
    plain = np.maximum(np.abs(maximum.restart), errors)
    large = float(np.abs(gradient) @ np.where(scalar.parameters.ends > 0, maximum.reach(), plain))
    covariance = np.nan_to_num(maximum.covariance)
    variance = gradient @ covariance @ gradient
    if scalar.among(fit.basis.scalars.unknown) or not variance > 0:
        return alone, 0.1 * large
    step = _RISE * np.sqrt(variance)
    return covariance @ gradient / variance, min(step, large) if scalar.parameters.ends[own].any() else step


def _is_on_bound(fit: Fit, scalar: Scalar) -> bool:
    """For a scalar of several coordinates, such as a correlation of 1."""
    inward = scalar.position(fit.basis.maximum.restart) - scalar.position(fit.basis.maximum.point)
    return bool(np.isfinite(scalar.bounds).any() and abs(inward) > _GROWTH)


def _hold(fit: Fit, last: Stop, start: np.ndarray, own: np.ndarray) -> Stop | None:
    likelihood = copy.copy(last.likelihood)
    solution = _climb(fit, likelihood, start, last.axes, own)
    if solution is None:
        return None
    optimum, held = solution.optimum, solution.held
    return Stop(optimum.point, held, np.nan, np.nan, None if held.any() else optimum.axes, likelihood)


def _tether(fit: Fit, last: Stop, start: np.ndarray, scalar: Scalar, end: float, width: float) -> Stop | None:
    tethered, axes = Tethered.of(last.likelihood, scalar, end, width), fit.basis.maximum.axes()
    known = axes.size and not last.held.any()
    start = _within_tether(tethered, start, last.point)
    solution = _climb(
        fit, tethered, start, metric.with_stiffness(axes, scalar.gradient(start) / width) if known else None, None
    )
    if solution is None:
        return None
    likelihood = copy.copy(last.likelihood)
    likelihood.frames = tethered.frames
    return Stop(solution.optimum.point, solution.held, np.nan, np.nan, None, likelihood)


def _within_tether(tethered: Tethered, start: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The start, moved toward the `last` stop until the tether is not far off. From there a climb can run anywhere."""
    starts, misses = np.linspace(start, last, _STARTS), list[float]()
    for point in starts:
        misses.append(abs(tethered.scalar.position(point) - tethered.end) / tethered.width)
        if misses[-1] <= _SLACK:
            return point
    return starts[np.argmax(misses <= np.fmin.reduce(misses) + _SLACK)]


def _climb(
    fit: Fit, likelihood: Likelihood, start: np.ndarray, axes: np.ndarray | None, fixed: np.ndarray | None
) -> Solution | None:
    settings, frames = (
        Settings(min(2 * fit.basis.settings["precision"], 0.15), iterations=60, ridges=bool(fit.unidentified)),
        likelihood.frames,
    )
    effort = fit.basis.anchor.noise.effort_for(_FIRST_NOISE)
    for attempt, guess in ((settings, axes), (replace(settings, iterations=200), None)):
        likelihood.frames = frames
        try:
            with np.errstate(all="ignore"):
                solution = solve(likelihood, likelihood.start(start, effort), attempt, guess, fixed)
        except np.linalg.LinAlgError:
            continue
        if solution.optimum.failure is None:
            return solution
        if solution.optimum.failure is Failure.EDGE and attempt is not settings:
            return solution  # the best that the program can compute, as when a Hill coefficient overflows a power
    return None
