"""The function itself, away from a supposed maximum: move one coordinate, and maximise over the rest at each stop.

Maximising follows a ridge however it bends, which a straight line or a Hessian would not.
"""

import enum
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppnlme._optimise.climb import climb
from ppnlme._optimise.objective import THOROUGH, Evaluation, Objective
from ppnlme._optimise.stopping import Settings

LEVEL = 0.05  # a difference of the log-likelihood that no inference would notice
_FALLEN = 0.5  # as far as a parabola falls in one standard error
_STOPS, _MOST_STOPS = 6, 24  # each twice as far from the last
_FAR_ENOUGH = 3  # level stops, after which the arithmetic may give way before the function does
_ITERATIONS = 30
_MOST_EFFORT = 6  # a difference that 5,120 draws a term cannot resolve is left in doubt
_CHANCE = 2.5  # standard deviations


class Course(enum.Enum):
    RISES = enum.auto()
    FALLS = enum.auto()
    STAYS = enum.auto()  # level, as far as it can be followed


class Walk(NamedTuple):
    course: Course
    level: list[np.ndarray]  # the first stops, as long as they are level with the start
    end: np.ndarray


def height_above(
    objective: Objective, points: Sequence[np.ndarray], near: Sequence[Evaluation], settings: Settings
) -> tuple[float, float]:
    """The value at the first point less that at the second, and its Monte Carlo error, with enough draws to tell its
    sign. The sampler for each carries on from an evaluation `near` it."""
    pair, effort = list(near), THOROUGH
    while True:
        key = objective.key()
        for index, point in enumerate(points):
            objective.accept(pair[index])
            pair[index] = objective.evaluate(point, effort, key)
            if not pair[index].finite:
                return (-np.inf, np.inf)[index], 0.0
        one, other = pair
        gap, error = one.value - other.value, np.linalg.norm(one.weights * (one.value_errors - other.value_errors))
        if not error > max(LEVEL, abs(gap) / (2 * _CHANCE)) or effort >= min(settings.most_effort, _MOST_EFFORT):
            return gap, float(error)
        effort += 1


def is_higher(gap: float, error: float) -> bool:
    return gap > LEVEL + _CHANCE * error


def walk(
    objective: Objective,
    start: Evaluation,
    first_step: np.ndarray,
    axes: np.ndarray,
    settings: Settings,
    steps: float = 0.0,
) -> Walk:
    """The coordinates that `axes` move follow; `first_step` moves the one that leads, and guesses the others.

    A walk that stays level goes on until it has covered `steps` times the first.
    """
    fixed, step, point, level = ~axes.any(axis=1), first_step, start.point, list[np.ndarray]()
    settings = replace(settings, iterations=_ITERATIONS, report=None)
    course, stops = Course.STAYS, int(np.clip(np.ceil(np.log2(steps + 1)), _STOPS, _MOST_STOPS))
    for stop in range(stops):
        ahead = objective.evaluate(point + step, THOROUGH)
        if stop == 0 and _plainly_falls(start, ahead, axes):
            course = Course.FALLS
            break
        # Where the ridge bends sharply, its tangent is a worse guess than to leave the others where they are.
        guesses = ahead, objective.evaluate(point + fixed * step, THOROUGH)
        guess = max((at for at in guesses if at.finite), key=lambda at: at.value, default=None)
        found = guess and climb(objective, objective.accept(guess), settings, axes if stop == 0 else None, fixed)
        gap, error = -np.inf, 0.0
        if found:
            gap, error = height_above(objective, (found.point, start.point), (found.last, start), settings)
        if found and is_higher(gap, error):
            course, point = Course.RISES, found.point
            break
        if not found or not gap > -_FALLEN - _CHANCE * error:
            lost = not found or found.failure or not np.isfinite(gap)
            course = Course.STAYS if lost and len(level) == stop >= _FAR_ENOUGH else Course.FALLS
            break
        shortfall = axes.shape[1] * min(found.error, settings.precision) ** 2 / 2  # of the climb to this stop
        if len(level) == stop and gap > -LEVEL - shortfall - _CHANCE * error:
            level.append(found.point)
        step, point = 2 * (found.point - point), found.point
        objective.accept(found.last)
    else:
        course = Course.STAYS if len(level) == stops else Course.FALLS
    objective.accept(start)
    return Walk(course, level, point)


def _plainly_falls(start: Evaluation, there: Evaluation, axes: np.ndarray) -> bool:
    """By the value and by the slope alike, even if the other coordinates win back twice what their curvature promises.

    So it is at most maxima, where this one evaluation takes the place of four or five.
    """
    fall = np.minimum(start.value - there.value, there.gradient @ (start.point - there.point) / 2)
    doubt = np.sum((there.gradient @ axes) ** 2) + _CHANCE * np.sqrt(start.value_variance + there.value_variance)
    return there.finite and bool(fall > _FALLEN + doubt)
