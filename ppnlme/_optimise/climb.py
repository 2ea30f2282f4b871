"""Stochastic approximation with a quasi-Newton step: a state, and a step from one state to the next.

    point ← point + gain × (the Newton step under the metric, within the trust region)

The climb knows nothing of bounds. A coordinate that runs toward one loses its influence on the way, and is then left
where it is; `boundary.solve` decides whether it belongs there.
"""

from typing import NamedTuple

import numpy as np

from ppnlme._optimise import metric, trust
from ppnlme._optimise.gain import Progress, advance
from ppnlme._optimise.objective import Evaluation, Objective, draws, steadied
from ppnlme._optimise.ridges import find_ridges, pivots
from ppnlme._optimise.stopping import Failure, Settings, has_arrived, next_effort

FADED = 0.01  # the influence of a logarithm or a logit that is about this many standard errors from its bound
_ONE_WAY = 0.99  # scores of one sign sum to at least their length
_TRIES = 12  # at one step; the last is a millionth as long as the first
_ALLOWED_FALL = 0.2  # beyond chance; a small overshoot teaches the metric more than a shorter step would
_PATIENCE = 3  # tries, after which the metric is measured; if it just was, the value here may be a lucky estimate,
_LUCK = 3.0  # and a step may fall this many times as far
_SURPRISES = 2  # in a row, after which the metric is made anew
_POOR_STEP = (-1.0, 0.75)  # a step that leaves a share of the slope outside this range is a surprise
_CLEAR = 2.0  # standard deviations of noise
_FAR = 2.0  # standard errors; beyond it the effort may fall, and draws do not count against the budget
_CREEP = 0.5  # a step this long, in units, is not the last, however few standard errors it spans
_NOTHING_GAINED, _IDLE_STEPS = 1e-5, 3
_WEAKNESS_MEMORY = 0.85  # an overshoot makes the curvature look larger than it is, so a weak direction is kept in mind
_TERMS_TO_FOLLOW = 3  # per coordinate, for the outer product to show how the curvature changes
_PROBES, _CONFIRMED = 3, 1.5  # a probe that lengthens its direction by less than this confirms the metric
_WEAK = 0.6  # a standard error on a logarithm; under it, probes made no replicate of the sparse Emax design better
_RUGGED_RADIUS = 0.6  # over a longer step the sampler loses a thin ridge
_MANY_TERMS = 4  # per coordinate
_OUTLYING = 0.5  # the square of the step that one term asks for, from which it may dominate
_CORRECTIONS = 2
_CORRECTION_EXTENT, _CORRECTION_RECOVERS = 0.5, 0.7  # of the step, at most; and of the fall, at least


class State(NamedTuple):
    here: Evaluation
    axes: np.ndarray
    free: np.ndarray  # per coordinate: the axes move it
    units: np.ndarray
    radius: float = 1.0  # of the trust region, in units
    progress: Progress = Progress()
    weakness: float = 0.0
    surprises: int = 0
    outer_fails: bool = False  # the last new metric was the outer product, so the next is measured
    just_measured: bool = False
    probes_left: int = _PROBES
    last_move: np.ndarray | None = None
    idle_steps: int = 0
    spent: int = 0  # draws per term, near the maximum


class Optimum(NamedTuple):
    point: np.ndarray
    axes: np.ndarray
    error: float  # the expected distance from the maximum
    last: Evaluation  # the one before the final move
    failure: Failure | None = None


def climb(
    objective: Objective,
    start: Evaluation,
    settings: Settings,
    axes: np.ndarray | None = None,
    fixed: np.ndarray | None = None,
    stale: bool = False,
) -> Optimum:
    """Climb from an evaluation, with the `fixed` coordinates held still.

    `axes` is a metric that is known already. One that is `stale` only sets the scale for making a new one.
    """
    fixed = np.zeros(len(start.point), bool) if fixed is None else fixed
    axes = np.zeros((len(fixed), 0)) if axes is None else axes
    if not start.finite:
        return Optimum(start.point, axes, np.inf, start, Failure.START)
    state = State(start, axes, axes.any(axis=1), trust.units(objective.ends, start, axes), surprises=_SURPRISES * stale)
    for _ in range(settings.iterations):
        if settings.report:
            settings.report(state.here)
        outcome = step(objective, _with_metric(objective, state, settings, fixed), settings)
        if isinstance(outcome, Optimum):
            return outcome
        state = outcome
    near = state.progress.distance < _CLEAR * state.progress.noise
    return Optimum(state.here.point, state.axes, np.inf, state.here, Failure.NOISE if near else Failure.CLIMBING)


def faded(at: Evaluation, ends: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Per coordinate: it has next to no influence. If it still has a small standard error, one term decides it."""
    errors = metric.standard_errors(axes)
    if errors.all() and (at.influence > FADED * (ends > 0)).all():  # the usual case, answered quickly
        return np.zeros(len(errors), bool)
    determined = (errors > 0) & (errors < np.where(ends > 0, 1.0, 1.0 + np.abs(at.point)))
    # A plain coordinate has no scale to judge by, unless an earlier climb has left it out and all terms pull outward.
    running = (errors == 0) & bool(axes.size) & (at.gradient * np.sign(at.point) > _ONE_WAY * at.influence)
    scale = np.where(ends > 0, 1.0, np.abs(at.point) * running)
    return (at.influence * np.where(scale > 0, scale, 1.0) <= FADED * (scale > 0)) & ~determined


def step(objective: Objective, state: State, settings: Settings) -> State | Optimum:
    here, axes, bounded = state.here, state.axes, objective.ends > 0
    if not state.free.any():
        return Optimum(here.point, axes, 0.0, here)
    weakness = max(float(np.max(metric.standard_errors(axes) * bounded)), _WEAKNESS_MEMORY * min(state.weakness, 1.0))
    yardstick = settings.yardstick(here.point) if settings.yardstick else None
    progress = advance(state.progress, here, axes, weakness, settings.error(here.effort) / 2, yardstick)
    newton = progress.gain * here.gradient @ axes
    radius = min(state.radius, _RUGGED_RADIUS) if settings.rugged else state.radius
    move, limited = trust.trusted(newton, axes, radius * state.units)

    if state.idle_steps >= _IDLE_STEPS:
        return Optimum(here.point, axes, settings.precision, here)
    if has_arrived(progress, settings, state.spent) and not _creeps(here, axes, state.units):
        if yardstick is not None and settings.rugged and state.probes_left and (settings.erratic or weakness > _WEAK):
            return _probe(objective, state, yardstick, settings.erratic)
        if _needs_measuring(state, settings):
            return state._replace(surprises=_SURPRISES, outer_fails=True)
        failure = None if settings.is_precise(progress.error) else Failure.NOISE
        return Optimum(here.point + axes @ move, axes, progress.error, here, failure)

    far = progress.distance > _FAR
    effort, straight = next_effort(progress, settings, state.spent, may_fall=far), True
    for tries in range(_TRIES):
        there, extent = objective.evaluate(here.point + axes @ move, effort), trust.extent(axes @ move, state.units)
        if there.finite and not is_lower(there, here, _LUCK if tries >= _PATIENCE else 1.0):
            break
        if there.finite and (corrected := _corrected(objective, state, there, extent)):
            there, straight = corrected, False
            break
        radius, newton = trust.after_failure(extent), newton / 2
        if tries + 1 == _PATIENCE and not (state.just_measured or settings.rugged):
            return state._replace(radius=min(state.radius, 1.0), surprises=_SURPRISES, outer_fails=True)
        move, limited = trust.trusted(newton, axes, radius * state.units)
    else:
        return Optimum(here.point, axes, np.inf, here, Failure.STUCK if there.finite else Failure.EDGE)

    if settings.rugged:
        there = steadied(there, here, axes)
    before, after = (x.gradient @ axes @ move for x in (here, there))
    left = after / before if straight and before > 0 else 0.0
    clear = abs(after) > _CLEAR * np.linalg.norm(there.noise @ axes @ move) + settings.error(effort) * _norm(move)
    poor = clear and (left < _POOR_STEP[0] or (left > _POOR_STEP[1] and not limited and progress.gain > _POOR_STEP[1]))
    surprises = _SURPRISES if not straight else state.surprises + 1 if poor or tries else 0
    idle = 0 < before < _NOTHING_GAINED and left < _POOR_STEP[1] and progress.distance > _CLEAR * progress.noise
    follow = len(here.weights) >= _TERMS_TO_FOLLOW * axes.shape[1]
    return state._replace(
        here=objective.accept(there),
        axes=metric.updated(axes, here, there, move, follow) if straight else axes,
        units=trust.units(objective.ends, there, axes, state.units),
        radius=radius if tries else trust.after_success(radius, extent, limited, left),
        progress=progress,
        weakness=weakness,
        surprises=surprises,
        just_measured=False,
        last_move=there.point - here.point,
        idle_steps=state.idle_steps + 1 if idle else 0,
        spent=state.spent + (0 if far else draws(there.effort)),
    )


def _needs_measuring(state: State, settings: Settings) -> bool:
    """An outlier makes the metric far too stiff, and every step look short. With few terms, only a fit checks that."""
    here, free = state.here, state.free
    if state.just_measured or settings.rugged or not (settings.ridges or len(here.weights) >= _MANY_TERMS * free.sum()):
        return False
    stiff = np.max(np.sum((here.rows @ state.axes) ** 2, axis=1)) > _OUTLYING
    return bool(stiff) and metric.is_dominated(here, metric.from_scores(here, free))


def _probe(objective: Objective, state: State, yardstick: np.ndarray, erratic: bool) -> State:
    """Try the metric where an error would matter most. The first time, also try it where `erratic` noise is largest,
    and where the climb still drifts: all its last steps point along a direction in which the metric is too stiff."""
    here, axes = state.here, state.axes
    if state.probes_left == _PROBES:
        if erratic:
            noisiest = np.linalg.svd(here.noise @ axes, False)[2][0]
            axes = metric.probed(objective, here, axes, state.units, axes @ noisiest)
        drift = here.gradient @ axes + (0.0 if state.last_move is None else metric.on_axes(state.last_move, axes))
        axes = metric.probed(objective, here, axes, state.units, axes @ drift / _norm(drift)) if drift.any() else axes
    _, before, directions = np.linalg.svd(yardstick @ axes, False)
    axes = metric.probed(objective, here, axes, state.units, axes @ directions[0])
    confirmed = np.linalg.norm(yardstick @ axes, 2) < _CONFIRMED * before[0]
    return state._replace(axes=axes, probes_left=0 if confirmed else state.probes_left - 1)


def is_lower(there: Evaluation, here: Evaluation, margin: float = 1.0) -> bool:
    """Beyond doubt. A sampler that gives no values never says so."""
    doubt = _ALLOWED_FALL + _CLEAR * np.sqrt(here.value_variance + there.value_variance)
    return bool(there.value < here.value - margin * doubt)


def _norm(vector: np.ndarray) -> float:
    return float(np.sqrt(vector @ vector))


def _creeps(here: Evaluation, axes: np.ndarray, units: np.ndarray) -> bool:
    moves = np.abs(axes @ (here.gradient @ axes)) / units
    if moves.max() < _CREEP:
        return False
    return bool(
        np.any((moves > _CREEP) & (moves > _CLEAR * np.linalg.norm(here.noise @ axes @ axes.T, axis=0) / units))
    )


def _with_metric(objective: Objective, state: State, settings: Settings, fixed: np.ndarray) -> State:
    """Axes for the coordinates that can move now. The outer product is free, and a measurement is always right."""
    here = state.here
    free = ~(fixed | faded(here, objective.ends, state.axes))
    if settings.ridges:
        free &= ~pivots(find_ridges(objective, here, free, state.units, ~state.free), len(free))
    if not np.any(free & ~state.free) and state.surprises < _SURPRISES:
        if np.array_equal(free, state.free):
            return state
        return state._replace(axes=metric.holding(state.axes, ~free), free=free, progress=Progress())
    axes = metric.from_scores(here, free)
    outer = metric.is_shared(here, axes) and not (state.outer_fails and state.surprises >= _SURPRISES)
    if not (outer or settings.rugged):
        axes = metric.measured(objective, here, metric.best_guess(here, state.axes, free, state.units), state.units)
    elif metric.is_singular(here, axes) and not np.any(free & ~state.free):
        axes = metric.holding(state.axes, ~free)
    return state._replace(
        axes=axes, free=free, progress=Progress(), surprises=0, outer_fails=outer, just_measured=not outer
    )


def _corrected(objective: Objective, state: State, there: Evaluation, extent: float) -> Evaluation | None:
    """A straight step leaves a narrow, curved valley. If that explains its fall, slide back down the steepest way."""
    for _ in range(_CORRECTIONS):
        steepest = state.free * state.units**2 * there.gradient
        length = _norm(metric.on_axes(steepest, state.axes))
        slope = there.gradient @ steepest / length
        move = steepest / length * slope
        small = trust.extent(move, state.units) < _CORRECTION_EXTENT * extent
        if not (small and slope**2 / 2 > _CORRECTION_RECOVERS * (state.here.value - there.value)):
            return None
        before, there = there, objective.evaluate(there.point + move, there.effort)
        if not (there.finite and there.value > before.value):
            return None
        if there.value > state.here.value:
            return there
    return None
