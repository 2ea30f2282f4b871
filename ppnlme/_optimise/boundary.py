"""Maxima on a boundary: a variance of zero, a correlation of one, a coefficient that separates the outcomes.

A boundary is infinitely far away, and toward it a coordinate's influence fades like exp(−rate × coordinate). So the
function flattens, a climb stops short of a maximum that lies there, and it can stall there although the maximum lies
inside. What is left of the way is finite, though, when counted in standard errors: influence / rate. The maximum is on
the boundary if a Newton step from close by would cross it (the Karush-Kuhn-Tucker condition).

That test is made a tenth of a standard error inside, and not on the boundary, where Monte Carlo error swamps the score.
"""

from typing import NamedTuple

import numpy as np

from ppnlme._optimise import metric
from ppnlme._optimise.climb import FADED, Optimum, climb, faded, is_lower
from ppnlme._optimise.objective import THOROUGH, Evaluation, Objective, effort_to
from ppnlme._optimise.stopping import Failure, Settings

# Distances from a boundary, in standard errors:
INSIDE = 1.0  # a climb can start here
_THRESHOLD = 0.1  # the test is made here
_ON = 1e-5  # this counts as on it
_ON_IN_NOISE = 0.01  # or this, where only noise keeps a coordinate from fading: the sampler is at its limit already
_NEAR = 0.35  # an estimate this close is tested
_CUTOFF = 1 / 3  # of the precision: a maximum closer than this is put on the boundary

_PLATEAU = 0.5  # influence × standard error is at least 1 for a regular coordinate, and tends to 0 on a plateau
_FADES = 1.25  # a change of influence by less than this factor may have other causes
_SWAMPED = 0.5  # the share of an influence that may be noise; it then inflates the influence by less than `_FADES`
_LEAST_NOISY_RATE = 1.0  # that of a variance's logarithm, or of a logit; an SD's is 2
_PLACINGS = 12
_SEARCHES = 11  # doublings, which reach from where a logarithm underflows
_LONGEST_LEAP = 8.0  # in powers of e of the influence
_CLOSE_ENOUGH = 0.5  # likewise
_RELEASES = 2  # of one coordinate; if the climb takes it back each time, it belongs there
_TIE, _CHANCE = 2.0, 3.0  # standard deviations of noise


class Solution(NamedTuple):
    optimum: Optimum
    held: np.ndarray  # per coordinate: it is on a boundary
    ties: np.ndarray  # per coordinate: it is within Monte Carlo error of being called otherwise


class Placed(NamedTuple):
    at: Evaluation
    rate: float  # at which the logarithm of the influence grows with the coordinate

    def distance(self, index: int) -> float:
        return float(self.at.influence[index] / abs(self.rate))


def solve(
    objective: Objective,
    start: Evaluation,
    settings: Settings,
    axes: np.ndarray | None = None,
    fixed: np.ndarray | None = None,
    stale: bool = False,
) -> Solution:
    """`climb`, then settle each coordinate that has ended near a boundary."""
    size = len(start.point)
    fixed = np.zeros(size, bool) if fixed is None else fixed
    optimum = climb(objective, start, settings, axes, fixed, stale)
    if optimum.failure is not Failure.START and np.sum(faded(optimum.last, objective.ends, optimum.axes) & ~fixed) > 1:
        optimum = _from_inside(objective, optimum, settings, fixed)

    held, ties, tested, releases = *np.zeros((3, size), bool), np.zeros(size, int)
    while optimum.last.finite and (index := _next_suspect(objective, optimum, fixed | tested)) is not None:
        tested[index], own = True, np.arange(size) == index
        placed = place(objective, optimum.last, index, _THRESHOLD)
        if placed is None:
            left_out = not optimum.axes[index].any() and not objective.ends[index]
            if left_out and not held.any() and is_regular(objective, optimum.last, index):
                optimum = climb(objective, optimum.last, settings, None, fixed)
            continue
        depth, noise = _depth(objective, placed, index, optimum, settings)
        cutoff, was_faded = _CUTOFF * settings.precision, faded(optimum.last, objective.ends, optimum.axes)[index]
        ties[index] = abs(depth - cutoff) < _TIE * noise
        deeper = depth > optimum.last.influence[index] / abs(placed.rate) + settings.precision + _TIE * noise
        if depth <= cutoff or (was_faded and releases[index] >= _RELEASES):
            if found := _on_boundary(objective, placed, index, optimum, settings, fixed | held | own):
                optimum, held = found, held | own
        elif (was_faded or deeper) and releases[index] < _RELEASES:
            inside = place(objective, placed.at, index, min(depth, INSIDE), rate=placed.rate) or placed
            again = objective.accept(objective.evaluate(inside.at.point, optimum.last.effort))
            found = climb(objective, again, settings, None, fixed)
            releases[index], tested[index] = releases[index] + 1, False
            if found.last.finite and not is_lower(found.last, optimum.last):
                optimum = found
                held, tested = np.zeros((2, size), bool)
        objective.accept(optimum.last)
    return Solution(optimum, held, ties)


def retreat(objective: Objective, at: Evaluation, which: np.ndarray) -> np.ndarray:
    """The point with these coordinates moved inside, where a climb can start. Scales go first: they wake the rest."""
    for index in sorted(np.flatnonzero(which).tolist(), key=lambda index: objective.ends[index] == 2):
        if placed := place(objective, at, index, INSIDE):
            at = placed.at
    return at.point


def place(
    objective: Objective,
    at: Evaluation,
    index: int,
    distance: float,
    rate: float | None = None,
) -> Placed | None:
    """Move one coordinate to `distance` from its boundary, by the secant method on the logarithm of its influence.

    None if it has no boundary in reach, or no influence anywhere.
    """
    placed = Placed(at, rate) if rate else _first_rate(objective, at, index)
    for _ in range(_PLACINGS if placed else 0):
        assert placed
        here, wanted = placed.at.point[index], np.log(distance / placed.distance(index))
        if abs(wanted) < _CLOSE_ENOUGH:
            break
        target = here + np.clip(wanted, -_LONGEST_LEAP, _LONGEST_LEAP) / placed.rate
        if objective.ends[index] == 2 and target * placed.rate > 0:  # past the middle, toward the other bound
            middle = _moved(objective, at, index, 0.0)
            return Placed(middle, placed.rate) if middle.finite and middle.influence[index] > 0 else placed
        moved = _moved(objective, at, index, target)
        if not (moved.finite and moved.influence[index] > 0):
            break
        grown = np.log(moved.influence[index] / placed.at.influence[index])
        if grown * np.sign(wanted) < np.log(_FADES):  # it has all the influence that it can have, or rounding has it
            break
        if not _clear_influence(moved, index):  # no place for a test, but it has faded at least this fast
            return placed._replace(rate=max(placed.rate, grown / (target - here), key=abs))
        placed = Placed(moved, grown / (target - here))
    return placed


def _moved(objective: Objective, at: Evaluation, index: int, value: float) -> Evaluation:
    point = at.point.copy()
    point[index] = value
    return objective.evaluate(point, min(at.effort, THOROUGH))


def _clear_influence(at: Evaluation, index: int) -> float:
    """0 where Monte Carlo error swamps it, and NaN where the function is not finite.

    That error can grow toward a boundary, which would then seem to lie the other way.
    """
    own, noise = at.influence[index], np.sqrt(at.weights @ at.errors[:, index] ** 2)
    return own * (not noise > _SWAMPED * own) if at.finite else np.nan


def is_regular(objective: Objective, at: Evaluation, index: int) -> bool:
    """Whether the coordinate has influence on both sides, so that its own only vanishes at a maximum."""
    return _is_regular(at, index, *_neighbours(objective, at, index))


def _neighbours(objective: Objective, at: Evaluation, index: int) -> tuple[float, np.ndarray]:
    """A step, and the influence that far below and above."""
    here = at.point[index]
    step = 1.0 if objective.ends[index] else abs(here) / 4 or 1.0
    return step, np.array([_clear_influence(_moved(objective, at, index, here + x), index) for x in (-step, step)])


def _is_regular(at: Evaluation, index: int, step: float, beside: np.ndarray) -> bool:
    own = at.influence[index]
    return bool(np.min(beside) > own / _FADES and (np.min(beside) * step > FADED or np.max(beside) < own * _FADES))


def _first_rate(objective: Objective, at: Evaluation, index: int) -> Placed | None:
    """Find which way the influence fades, and how fast. Where it has underflowed, search for it first."""
    here, bounded, own = at.point[index], objective.ends[index] > 0, _clear_influence(at, index)
    step, beside = _neighbours(objective, at, index)
    if _is_regular(at, index, step, beside):
        return None
    rates = np.log(beside / own) / (step * np.array([-1, 1]))
    for side in np.argsort(-beside):  # the inner side first, where rounding and noise matter less
        if np.isfinite(rates[side]) and abs(rates[side] * step) > np.log(_FADES):
            return Placed(at, rates[side])
    if own * step > FADED or not (bounded or here):
        return None
    doublings = 2.0 ** np.arange(_SEARCHES + 1)
    sides = [-np.sign(here)] if objective.ends[index] == 2 else [1.0, -1.0]
    paths = np.array([here + side * (doublings - 1) for side in sides] if bounded else [here / doublings**2])
    for pairs in zip(paths.T, paths.T[1:], strict=False):
        for silent, value in zip(*pairs, strict=True):
            if woken := _wake(objective, at, index, silent, value):
                return Placed(woken, np.sign(value - here) / (1.0 if bounded else abs(woken.point[index])))
    return None


def _wake(objective: Objective, at: Evaluation, index: int, silent: float, value: float) -> Evaluation | None:
    """If the coordinate has influence at `value`, bisect toward where that begins."""
    least, found = max(_ON, _FADES * _clear_influence(at, index)), _moved(objective, at, index, value)
    if _clear_influence(found, index) <= least:
        return None
    for _ in range(_SEARCHES):
        if found.finite and (abs(value - silent) < _LONGEST_LEAP / 2 or found.influence[index] < _THRESHOLD):
            break
        middle = _moved(objective, at, index, (value + silent) / 2)
        if not _clear_influence(middle, index) <= least:
            found, value = middle, middle.point[index]
        else:
            silent = middle.point[index]
    return found if _clear_influence(found, index) > least else None


def _next_suspect(objective: Objective, optimum: Optimum, settled: np.ndarray) -> int | None:
    """A coordinate that may be near a boundary. Scales go first, since a scale of zero silences others."""
    at, errors, ends = optimum.last, metric.standard_errors(optimum.axes), objective.ends
    near = np.where(
        ends > 0, at.influence < np.where(_NEAR * errors > 1, INSIDE, _NEAR), at.influence * errors < _PLATEAU
    )
    running = (ends == 0) & (np.abs(at.gradient) > at.influence) & (np.abs(at.gradient * at.point) < _NEAR)
    suspects = np.flatnonzero(~settled & (faded(at, ends, optimum.axes) | ((near | running) & (errors > 0))))
    return int(min(suspects, key=lambda index: (ends[index] == 2, at.influence[index]))) if len(suspects) else None


def _depth(
    objective: Objective, placed: Placed, index: int, optimum: Optimum, settings: Settings
) -> tuple[float, float]:
    """How far inside the boundary a Newton step would end, in standard errors, and the Monte Carlo error of that."""
    others = metric.holding(optimum.axes, np.arange(len(optimum.point)) == index)
    effort, wanted = optimum.last.effort, settings.precision
    while True:
        at = objective.evaluate(placed.at.point, effort)
        if not at.finite:
            return 0.0, 0.0
        axis = metric.released(others, at, index)
        step = np.sign(placed.rate) * (at.gradient @ axis)
        # Where one term dominates, the outer product makes the step far too short, and only its sign can be believed.
        crosses = step < 0 and metric.is_dominated(at, metric.from_scores(at, others.any(axis=1) | (axis != 0)))
        depth = step if crosses else step + 1 / abs(placed.rate * axis[index])
        noise = max(np.linalg.norm(at.noise @ axis), settings.error(effort) / 2)
        if noise <= max(wanted, abs(depth) / 3) or effort >= min(settings.most_effort, optimum.last.effort + 2):
            return float(depth), float(noise)
        effort = max(effort + 1, min(effort_to(noise, effort, wanted), optimum.last.effort + 2))


def _on_boundary(
    objective: Objective, placed: Placed, index: int, optimum: Optimum, settings: Settings, fixed: np.ndarray
) -> Optimum | None:
    """The maximum with one more coordinate on its boundary, if that is no lower."""
    point = optimum.point.copy()
    # Noise makes a rate seem small, and a leap that is far too long ends where rounding ruins the sampler.
    least = _LEAST_NOISY_RATE * (objective.ends[index] > 0 and placed.at.errors[:, index].any())
    rate = np.copysign(max(abs(placed.rate), least), placed.rate)
    has_faded = faded(optimum.last, objective.ends, optimum.axes)[index]
    in_noise = not (has_faded or _clear_influence(optimum.last, index))
    point[index] = placed.at.point[index] + np.log((_ON_IN_NOISE if in_noise else _ON) / placed.distance(index)) / rate
    if has_faded or in_noise:  # the others have nothing to make up for
        if (point[index] - optimum.point[index]) * placed.rate > 0 or not objective.evaluate(point, 0).finite:
            return optimum
        return optimum._replace(point=point)
    at = objective.evaluate(point, optimum.last.effort)
    if not _clear_influence(at, index) <= placed.at.influence[index] / _FADES:
        return None
    found = climb(objective, objective.accept(at), settings, optimum.axes, fixed)
    return None if (found.failure and not optimum.failure) or _has_lost(found, optimum, settings) else found


def _has_lost(found: Optimum, before: Optimum, settings: Settings) -> bool:
    """Whether one climb has ended lower than another, by more than their noise and precision explain."""
    heights = [x.last.value + x.last.gradient @ (x.point - x.last.point) / 2 for x in (found, before)]
    noise = np.hypot(*(np.linalg.norm(x.last.weights * x.last.value_errors) for x in (found, before)))
    return bool(heights[0] < heights[1] - _CHANCE * noise - len(found.point) * settings.precision**2 / 2)


def _from_inside(objective: Objective, optimum: Optimum, settings: Settings, fixed: np.ndarray) -> Optimum:
    """Climb again from inside, since faded coordinates can trap each other.

    A variance runs to zero if its correlation has the wrong sign, and then nothing moves the correlation.
    """
    which, at = faded(optimum.last, objective.ends, optimum.axes) & ~fixed, optimum.last
    logits = which & (objective.ends == 2)
    if not logits.any():
        return optimum
    centred = objective.evaluate(np.where(logits, 0.0, optimum.point), min(at.effort, THOROUGH))
    if centred.finite:
        start = objective.evaluate(retreat(objective, centred, which & ~logits), centred.effort)
        found = climb(objective, objective.accept(start), settings, None, fixed) if start.finite else optimum
        if not found.failure and not found.last.value < at.value:
            return found
    objective.accept(at)
    return optimum
