"""Adaptive steps of a solver from one time to another, stopping wherever a dose arrives or an infusion ends.

Under vmap a loop runs until its slowest member is done. One loop over steps and doses alike, with a budget, keeps that
wait short. Doses are taken one at a time, with a step of length zero between those that coincide, and that step
carries the derivative with respect to their lags and durations.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ppnlme.pk._doses import Doses, passed
from ppnlme.pk._field import Field, State
from ppnlme.pk._forward import error_ratio
from ppnlme.pk._groups import while_any
from ppnlme.pk._solvers import Method, Slopes

# A solve starts with `max_steps` to spare. Each row and each dose gives some back, up to that number again.
_STEPS_PER_ROW, _STEPS_PER_DOSE = 0.05, 0.5


@dataclass(frozen=True)
class Settings:
    """What is known of a solve before it runs."""

    field: Field
    method: Method
    max_steps: int
    dosed: tuple[int, ...]
    infusions: bool
    modelled_times: bool  # whether a dose may start or end at a time that has a derivative
    joined: bool  # whether the loop is compiled into one kernel


class Interval(NamedTuple):
    """A stretch of the events' clock over which the vector field stays the same."""

    start: Array
    end: Array
    origin: Array  # the user's time when the clock reads 0
    args: Any
    earlier: Array  # per series, whether it acts throughout
    own: Array  # and whether it only begins to at the end


class Tolerances(NamedTuple):
    rtol: Array
    atol: State
    time: Array
    drains: State  # whether a state holds drug, and so may be taken for empty below `atol`


class Progress(NamedTuple):
    """Where a solve stands. All are floats, so that they can pass through a derivative rule together."""

    state: State  # NaN once the solve has failed
    drained: State  # 1 for a compartment that has run empty
    step: Array  # the length to try next
    spare: Array  # the steps that are left
    arrived: Array  # per series, the doses that have arrived
    ended: Array  # and those that have been given in full


def any_nan(state: State) -> Array:
    return reduce(jnp.logical_or, map(jnp.isnan, state))


def begin(state: State, doses: Doses, given_until: Array, settings: Settings) -> Progress:
    """Start from `state`, which holds whatever each series gave up to its time in `given_until`."""
    elapsed = given_until - doses.start
    arrived, ended = passed(doses, elapsed), passed(doses, elapsed - doses.duration)
    step, spare = jnp.asarray(jnp.inf, float), jnp.asarray(settings.max_steps, float)
    return Progress(state, list(map(jnp.zeros_like, state)), step, spare, arrived, ended)


def advance(
    progress: Progress, doses: Doses, interval: Interval, tolerances: Tolerances, settings: Settings
) -> Progress:
    """Solve across the interval, and give the doses that fall due, at its end too."""
    end, live = interval.end, interval.earlier | interval.own
    infused = (doses.duration > 0) | (doses.rate != 0) if settings.infusions else jnp.zeros_like(live)

    def plus(state: State, values: Array) -> State:
        """Add each series' value to the entry of its compartment."""
        totals = {number: jnp.sum(jnp.where(doses.compartment == number, values, 0.0)) for number in settings.dosed}
        return [y + totals[number] if number in totals else y for number, y in enumerate(state, 1)]

    def due(progress: Progress) -> Array:
        """The time of each series' next arrival, and below those of each one's next end of an infusion."""
        times = [
            jnp.where(live & (progress.arrived < doses.total), doses.start + progress.arrived * doses.interval, jnp.inf)
        ]
        if settings.infusions:
            ending = doses.start + progress.ended * doses.interval + doses.duration
            times.append(jnp.where(live & infused & (progress.ended < progress.arrived), ending, jnp.inf))
        return jnp.stack(times)

    def unfinished(loop: tuple[Array, Array, Progress]) -> Array:
        _, at_end, progress = loop
        pending = jnp.any(due(progress) <= end + tolerances.time)
        return (~at_end | pending) & ~any_nan(progress.state)

    def one_step(loop: tuple[Array, Array, Progress]) -> tuple[Array, Array, Progress]:
        time, _, progress = loop
        times = due(progress)
        first = (jnp.arange(times.size) == jnp.argmin(times)).reshape(times.shape) & (times <= end + tolerances.time)
        stop = jnp.where(first.any(), jnp.sum(jnp.where(first, times, 0.0)), end)
        inflow = None
        if settings.infusions:
            flowing = interval.earlier | (interval.own & (time >= end - tolerances.time))
            running = jnp.where(flowing & infused, progress.arrived - progress.ended, 0.0)
            inflow = jnp.where(running > 0, running * doses.rate, 0.0)

        def field(t: Array, y: State) -> State:
            slopes = list(settings.field(interval.origin + t, jnp.stack(y), interval.args))
            return slopes if inflow is None else plus(slopes, inflow)

        time, reached, progress = _try_step(field, time, stop, progress, tolerances, settings)
        arriving, ending = first[0] & reached, first[-1] & reached
        progress = progress._replace(
            state=plus(progress.state, jnp.where(arriving, doses.amount * ~infused, 0.0)),
            drained=[jnp.maximum(flag, 0.0) for flag in plus(progress.drained, -1.0 * arriving)],
            spare=_refill(progress.spare, _STEPS_PER_DOSE * arriving.any(), settings),
            arrived=progress.arrived + arriving,
            ended=progress.ended + ending,
        )
        at_end = ~first.any() if settings.modelled_times else stop >= end - tolerances.time
        return time, reached & at_end, progress

    progress = progress._replace(
        # The sensitivities of a drained compartment need no solving either.
        state=[jnp.where(flag > 0, 0.0, y) for y, flag in zip(progress.state, progress.drained, strict=True)],
        spare=_refill(progress.spare, _STEPS_PER_ROW, settings),
    )
    return while_any(unfinished, one_step, (interval.start, interval.start >= end, progress))[2]


def _refill(spare: Array, share: Any, settings: Settings) -> Array:
    return jnp.minimum(spare + share * settings.max_steps, settings.max_steps)


def _try_step(
    field: Slopes, time: Array, stop: Array, progress: Progress, tolerances: Tolerances, settings: Settings
) -> tuple[Array, Array, Progress]:
    """Step towards `stop`, or stay if the error is too large. Return the time, and whether it is `stop`."""
    before, last = progress.state, time + 1.05 * progress.step >= stop
    target = jnp.where(last, stop, time + progress.step)
    after, error = settings.method.step(field, time, target, before)
    ratio = error_ratio(error, before, after, tolerances.rtol, tolerances.atol)
    usable = reduce(jnp.logical_and, map(jnp.isfinite, after))
    ratio = jax.lax.optimization_barrier(stop_gradient(jnp.where(usable & ~jnp.isnan(ratio), ratio, jnp.inf)))
    accepted = ratio <= 1

    length = stop_gradient(target - time)
    step = length * jnp.clip(0.9 * _inverse_root(ratio, settings.method.order), 0.1, 10.0)
    step = jnp.where(accepted & last & (step >= length - tolerances.time), jnp.maximum(step, progress.step), step)

    step = jax.lax.optimization_barrier(step)
    failed = (progress.spare < 1) | (~accepted & (time + step <= time))
    state, drained = [], []
    for y0, y1, empty, drains, atol in zip(
        before, after, progress.drained, tolerances.drains, tolerances.atol, strict=True
    ):
        # An emptied depot would keep an explicit solver at its limit of stability, about 3 / ka, to the last row.
        vanishing = drains & (abs(y1) < atol) & (abs(y1) < abs(y0) / 2)
        drained.append(jnp.where(accepted, vanishing | ((empty > 0) & (y1 == 0)), empty))
        state.append(jnp.where(failed, jnp.nan, jnp.where(accepted, jnp.where(vanishing, 0.0, y1), y0)))
    progress = progress._replace(state=state, drained=drained, step=step, spare=progress.spare - 1)
    return jnp.where(accepted, target, time), accepted & last, progress


def _inverse_root(ratio: Array, order: int) -> Array:
    """ratio^(-1/order), in single precision: that is ample for a step's length, and there XLA vectorises it."""
    return jnp.exp(-jnp.log(ratio.astype(jnp.float32)) / order).astype(ratio.dtype)
