"""From near a maximum to the maximum: climb with precision, ask for a verdict, and go on if that refutes the point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppnlme._estimation import contest
from ppnlme._estimation.exploring import weights_degenerate
from ppnlme._estimation.likelihood import Likelihood
from ppnlme._estimation.precision import REPEATS, Repeats, repeat
from ppnlme._optimise import (
    THOROUGH,
    Asymptote,
    Candidate,
    Failure,
    Optimum,
    Ridge,
    Settings,
    Verdict,
    effort_to,
    examine,
    faded,
    is_regular,
    metric,
    pivots,
    retreat,
    solve,
    trust,
)

_ROUNDS = 5
_CLIMB_PRECISION, _FINEST_CLIMB = 2.0, 0.05  # times the precision, but no less: the last Newton step does the rest
_DIFFERENCE_NOISE = 0.1  # of the E steps that are differenced; common random numbers cancel most of it
_MOST_DIFFERENCE_EFFORT = 7  # unless the estimates needed more; a curvature that it cannot resolve is no parabola's
_TOLERANCE, _LEAST_TOLERANCE = 5.0, 0.2  # times the precision, but no less, for the last step and its noise
_CHANCE = 3.0  # standard deviations


class Summit(NamedTuple):
    point: np.ndarray
    axes: np.ndarray
    repeats: Repeats
    held: np.ndarray  # per coordinate: it is kept on a boundary
    infinite: np.ndarray  # it has no finite estimate: it is held, or runs off together with one that is
    silenced: np.ndarray  # it has lost its influence through one that is held
    restart: np.ndarray  # `point`, with all of those moved inside
    ridges: list[Ridge]
    ties: np.ndarray
    failures: list[Failure]


def refine(
    importance: Likelihood, sampler: Likelihood, measurer: Likelihood, rough: Optimum, settings: Settings
) -> Summit:
    """`sampler` finds the estimates, `measurer` their information, and `importance` the likelihood's values."""
    fine = replace(settings, precision=max(_CLIMB_PRECISION * settings.precision, _FINEST_CLIMB))
    point, axes, effort = rough.point, rough.axes, max(rough.last.effort, THOROUGH)
    (fixed, flat), asymptotes = np.zeros((2, len(point)), bool), list[Asymptote]()
    sampler.frames = importance.frames
    for rounds_left in reversed(range(_ROUNDS)):
        optimum, held, ties = solve(
            sampler, sampler.start(point, effort), fine, axes, fixed | flat, stale=axes is rough.axes
        )
        if found := repeat(sampler, optimum, settings):
            repeats = found
        else:  # the last move left the region where the likelihood is finite
            last = optimum.last if optimum.last.finite else rough.last
            optimum = Optimum(last.point, optimum.axes, np.inf, last, optimum.failure or Failure.EDGE)
            repeats = Repeats(sampler.accept(last), last.scores, last.noise, 0.0)  # type: ignore[arg-type]
        last, gradient, held = repeats.last, repeats.scores.sum(axis=0), held | fixed
        importance.frames = measurer.frames = sampler.frames
        units, silenced = trust.units(sampler.ends, last, optimum.axes), faded(last, sampler.ends, optimum.axes) & ~held
        silenced[silenced] = [not is_regular(importance, last, index) for index in np.flatnonzero(silenced).tolist()]
        at = last if optimum.failure else replace(last, point=_newton(last.point, gradient, optimum.axes, units))

        inside, effort = at, last.effort
        if (held | silenced).any():
            near = replace(at, point=_before(asymptotes, at.point, optimum.axes, sampler.ends))
            inside = importance.evaluate(retreat(importance, near, (held | silenced) & ~fixed), effort)
        least = min(effort_to(repeats.noise, effort, _DIFFERENCE_NOISE), effort) if measurer is sampler else THOROUGH
        efforts = (
            max(least, THOROUGH),
            effort if optimum.failure else min(settings.most_effort, max(effort, _MOST_DIFFERENCE_EFFORT)),
        )
        inside = inside if inside.finite else at
        verdict = examine(Candidate(importance, measurer, at, held, silenced, inside, optimum.axes, efforts, settings))
        if verdict.misleading:
            fine, flat = replace(fine, ridges=False), pivots(verdict.ridges, len(point))

        point = last.point if optimum.failure else _newton(last.point, gradient, verdict.axes, units)
        axes, left = verdict.axes, _length(point - at.point, verdict.axes)
        if not rounds_left:
            break
        if verdict.higher is not None:
            point, axes = verdict.higher, axes[:, :0]
        elif verdict.asymptote:
            asymptotes.append(verdict.asymptote)
            point, axes, fixed[verdict.asymptote.pivot] = verdict.asymptote.far, axes[:, :0], True
        elif left <= fine.precision or optimum.failure:
            break

    infinite = held.copy()
    for asymptote in asymptotes:
        infinite |= _runs_off(asymptote, verdict.axes)
    restart = np.where(inside.point == at.point, point, inside.point)
    failures = _failures(optimum, verdict, left, repeats.noise / np.sqrt(REPEATS), settings)
    return Summit(point, verdict.axes, repeats, held, infinite, silenced, restart, verdict.ridges, ties, failures)


def has_stalled(importance: Likelihood, summit: Summit, settings: Settings) -> bool:
    """Whether importance sampling refutes a Markov kernel's maximum. Chains that hardly move would not show it."""
    judge = importance.with_kernel("importance")
    at = judge.contest(judge.start(summit.point, contest.MOST_EFFORT))
    if not at.finite or weights_degenerate(judge, at.point):
        return False
    if (repeats := repeat(judge, Optimum(at.point, summit.axes, np.inf, at), settings)) is None:
        return False
    step = _length(summit.axes @ (repeats.scores.sum(axis=0) @ summit.axes), summit.axes)
    return step > _tolerance(settings) + _CHANCE * float(
        np.hypot(repeats.noise, summit.repeats.noise) / np.sqrt(REPEATS)
    )


def _tolerance(settings: Settings) -> float:
    return max(_TOLERANCE * settings.precision, _LEAST_TOLERANCE)


def _before(asymptotes: list[Asymptote], point: np.ndarray, axes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The point, back where the asymptotes begin. A logit stops at its middle, or it might reach its other bound."""
    near = point
    for asymptote in asymptotes:
        near = np.where(_runs_off(asymptote, axes), asymptote.near, near)
    return np.where((ends == 2) & (near * point < 0), 0.0, near)


def _runs_off(asymptote: Asymptote, axes: np.ndarray) -> np.ndarray:
    """The coordinates that are still moving far out along it."""
    errors = metric.standard_errors(axes)
    return np.abs(asymptote.far - asymptote.level) > errors


def _newton(point: np.ndarray, gradient: np.ndarray, axes: np.ndarray, units: np.ndarray) -> np.ndarray:
    return point + axes @ trust.trusted(gradient @ axes, axes, units)[0]


def _length(move: np.ndarray, axes: np.ndarray) -> float:
    return float(np.sqrt(np.sum(metric.on_axes(move, axes) ** 2) / max(axes.shape[1], 1)))


def _failures(optimum: Optimum, verdict: Verdict, left: float, noise: float, settings: Settings) -> list[Failure]:
    if optimum.failure:
        return list(dict.fromkeys([optimum.failure, *verdict.failures]))
    tolerance = _tolerance(settings)
    own = {
        Failure.CLIMBING: verdict.asymptote is not None,
        Failure.STEP: left > tolerance + _CHANCE * noise,
        Failure.NOISE: noise > tolerance,
    }
    return [*(failure for failure, holds in own.items() if holds), *verdict.failures]
