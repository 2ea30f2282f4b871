"""The steady state of an ODE under a series of doses: the state that one dosing interval leaves unchanged."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ppnlme.pk._doses import Doses
from ppnlme.pk._forward import by_sensitivities, value_and_jacobian
from ppnlme.pk._solvers import invert
from ppnlme.pk._stepping import Interval, Settings, Tolerances, advance, begin

_MOST_ITERATIONS = 25


def steady_state(
    initial: Array, dose: Doses, clock: Array, origin: Array, args: Any, tolerances: Tolerances, settings: Settings
) -> Array:
    """Return the state at `clock`, after all that the one series `dose` has due by then; NaN if there is none."""
    constant = dose.constant_rate != 0  # An infusion without end is a series of them, end to end.
    endless = dose._replace(
        start=jnp.where(constant, clock - 1.5 * dose.interval, dose.start - dose.interval),
        total=jnp.full_like(dose.total, jnp.inf),
        duration=jnp.where(constant, dose.interval, dose.duration),
        rate=jnp.where(constant, dose.constant_rate, dose.rate),
    )
    inputs = (jax.tree.map(lambda leaf: leaf[None], endless), clock, origin, args, tolerances)
    cycle, fixed = partial(_cycle, settings), stop_gradient(inputs)
    identity = jnp.eye(len(initial))

    def damping(count: Array) -> Array:
        # The first steps go as far as ten, then a thousand intervals would. What is left of the damping keeps the
        # matrix regular when a state does not move at all, and one that grows for ever from outgrowing its own changes.
        return jnp.maximum(0.1 * 0.01**count, jnp.finfo(initial.dtype).eps ** 0.5)

    def newton(loop: Any) -> Any:
        count, state, _, _ = loop
        after, jacobian = value_and_jacobian(lambda state: cycle(state, *fixed), [0])(identity, state)
        inverse = invert((1 + damping(count)) * identity - jacobian)
        change = inverse @ (after - state)
        size = jnp.max(jnp.abs(change) / (jnp.stack(tolerances.atol) + tolerances.rtol * jnp.abs(after)))
        # A step that changes the sign of an amount has overshot: take the plain interval instead.
        return count + 1, jnp.where((state + change) * after < 0, after, state + change), inverse, size

    def unsettled(loop: Any) -> Array:
        count, _, _, size = loop
        return (dose.total > 0) & (count < _MOST_ITERATIONS) & ((size > 100) | (count < 4)) & ~jnp.isnan(size)

    start = (jnp.zeros((), initial.dtype), stop_gradient(initial), identity, jnp.zeros((), initial.dtype))
    count, state, inverse, size = jax.lax.while_loop(unsettled, newton, start)
    # One more step, outside the loop, has the derivative that the implicit function theorem gives.
    after = by_sensitivities(cycle, state, *inputs)
    moved = after - state + damping(count - 1) * (initial - stop_gradient(initial))  # for states that never move
    solved = (size <= 100) & ~jnp.isnan(after).any()
    return jnp.where(solved, state + jnp.where(solved, inverse, 0.0) @ moved, jnp.nan)


def _cycle(
    settings: Settings, state: Array, dose: Doses, clock: Array, origin: Array, args: Any, tolerances: Tolerances
) -> Array:
    start = clock - dose.interval[0]
    interval = Interval(start, clock, origin, args, earlier=jnp.ones(1, bool), own=jnp.zeros(1, bool))
    progress = begin(list(state), dose, start + tolerances.time, settings)
    return jnp.stack(advance(progress, dose, interval, tolerances, settings).state)
