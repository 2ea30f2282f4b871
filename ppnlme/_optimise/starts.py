"""Better places to start: from a start that is wildly off, and from a plateau."""

from collections.abc import Iterator

import numpy as np

from ppnlme._optimise.objective import Evaluation, Objective

_WILD = 200.0  # minus the value of a term, beyond which its gradient says little and its sampler may fail
_WORTHWHILE = 50.0  # per term; a smaller gain is left to the climb, which will not leap to another maximum
_DOUBLINGS, _HALVINGS = 12, 3
_FACTORS = (0.1, 10.0, 0.01, 100.0)
_SCATTERED, _SCATTER = 24, 2.5  # random starts, and their SD on a logarithm
_MOST_STARTS = 4
_OFF_THE_PLATEAU = 2.0  # a change of the value, at which the coordinates that make it are about two standard errors in
_LONGEST_LEAP, _BISECTIONS = 200.0, 24  # in powers of e; the edge is then known to 1e-5 of its distance


def _height(at: Evaluation) -> float:
    return at.value if np.isfinite(at.value) else -np.inf


def tamed(objective: Objective, at: Evaluation) -> Evaluation:
    """Make the one change of one coordinate that gains most, as long as that gains much.

    Only values are compared. Usually a residual SD, or a level, is put right in one step.
    """
    terms = at.weights.sum()
    for _ in range(2 * len(at.point)):
        # A value alone depends on the units, and on how many observations a term has. A scale's slope does not.
        steep = np.abs(at.gradient[objective.ends == 1]) > _WORTHWHILE * terms
        if not np.isfinite(at.value) or (at.finite and (at.value > -_WILD * terms or (steep.size and not steep.any()))):
            break
        best = max((_along(objective, at, index) for index in range(len(at.point))), key=_height)
        if _height(best) < at.value + _WORTHWHILE * terms:
            break
        at = best
    return at


def _along(objective: Objective, at: Evaluation, index: int) -> Evaluation:
    """Double the step while the value rises, then halve it about the best. The first step of a plain coordinate is the
    one at which a straight line would reach 0."""
    slope, best, unit = at.gradient[index], at, np.arange(len(at.point)) == index
    if objective.ends[index] or not (np.isfinite(slope) and slope):
        firsts = np.array([1.0, -1.0]) * (1.0 if objective.ends[index] else abs(at.point[index]) / 2 or 1.0)
    else:
        firsts = np.array([abs(at.value) / slope])
    for first in firsts:
        for step in first * 2.0 ** np.arange(_DOUBLINGS):
            trial = objective.evaluate(at.point + step * unit, 0)
            if not _height(trial) > best.value:
                break
            best = trial
        if best is not at:
            break
    for step in (best.point - at.point)[index] / 2.0 ** np.arange(1, _HALVINGS * (best is not at) + 1):
        best = max([best, *(objective.evaluate(best.point + side * unit, 0) for side in (step, -step))], key=_height)
    return best


def other_starts(
    objective: Objective, first: np.ndarray, found: np.ndarray, doubtful: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The most promising of many changes of scale, for a climb that went from `first` to `found` in vain."""
    base, ends = np.where(doubtful, first, found), objective.ends

    def scaled(point: np.ndarray, logarithms: np.ndarray) -> np.ndarray:
        return np.where(ends == 0, point * np.exp(logarithms), point + logarithms * (ends == 1))

    singles = [scaled(base, np.log(factor) * unit) for unit in np.eye(len(base))[doubtful] for factor in _FACTORS]
    scattered = [scaled(first, _SCATTER * rng.standard_normal(len(first))) for _ in range(_SCATTERED)]
    ranked = []
    for points in (singles, scattered):
        heights = np.array([_height(objective.evaluate(point, 0)) for point in points])
        ranked.append([points[index] for index in np.argsort(-heights) if np.isfinite(heights[index])])
    chosen = ranked[0][: _MOST_STARTS // 2]
    yield from chosen + ranked[1][: _MOST_STARTS - len(chosen)]


def edge_of_plateau(objective: Objective, found: np.ndarray, first: np.ndarray) -> np.ndarray | None:
    """On the line from `found` back to `first`, where the value begins to change. None if it never does.

    A step that lands on a plateau has often leapt over the hill. The leap may have been 1e60 times too long, so the
    bisection is on the logarithm of the distance from `first`.
    """
    key = objective.key()
    level = objective.evaluate(found, 0, key).value

    def point(logarithm: float) -> np.ndarray:
        return first + np.exp(logarithm) * (found - first)

    def is_level(logarithm: float) -> bool:
        return abs(objective.evaluate(point(logarithm), 0, key).value - level) < _OFF_THE_PLATEAU

    off, on = -_LONGEST_LEAP, 0.0
    if is_level(off):
        return None
    for _ in range(_BISECTIONS):
        middle = (off + on) / 2
        off, on = (off, middle) if is_level(middle) else (middle, on)
    return point(off)
