"""Any system of ODEs under dosing records."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ppnlme._data import Events
from ppnlme._errors import ModelError, brief
from ppnlme.pk._doses import (
    ByCompartment,
    Doses,
    Modifiers,
    check_convention,
    check_events,
    check_modifiers,
    resolution,
    resolve,
)
from ppnlme.pk._field import Arguments, State, close, initial_states
from ppnlme.pk._forward import by_sensitivities
from ppnlme.pk._solvers import method_of
from ppnlme.pk._steady import steady_state
from ppnlme.pk._stepping import Interval, Progress, Settings, Tolerances, advance, any_nan, begin

# States. One kernel for a whole solve halves its time, but what that takes to compile grows with their square. The
# stiff method's kernels are long already.
_MOST_JOINED = 4
_NEGLIGIBLE = 1e-3  # Below this share of its size, a state's error is bounded absolutely instead of relatively.


def ode(
    vector_field: Callable[[Array, Array, Any], Any],
    events: Events,
    y0: Any,
    args: Any = None,
    *,
    lag: ByCompartment = None,
    bioavailability: ByCompartment = None,
    rate: ByCompartment = None,
    duration: ByCompartment = None,
    covariates_from: str = "end",
    stiff: bool = False,
    solver: Any = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    max_steps: int = 500,
) -> Array:
    """Return the states of a system of ODEs at each row, after that row's dose, with shape (rows, states).

    A solve that runs out of steps or stops being finite gives NaN from that row on, for that draw only. It never
    raises.

    Args:
        vector_field: ``vector_field(t, y, args)`` gives dy/dt without the doses. Compartment n is ``y[n - 1]``, and `t`
            is the table's time.
        events: The subject's dosing records.
        y0: The states at the first row and after each reset. They may depend on parameters, and an entry of a list may
            have a value per row.
        args: Any pytree. An array in it whose first axis has an entry per row reaches the vector field one row at a
            time, so pass constants as a tuple or a dict, or close over them.
        lag: As in `compartments`.
        bioavailability: As in `compartments`.
        rate: As in `compartments`.
        duration: As in `compartments`.
        covariates_from: As in `compartments`.
        stiff: Whether to use the Rosenbrock method Rodas4 in place of Tsit5, for rates that differ a thousandfold or
            more.
        solver: Another explicit Runge-Kutta solver of Diffrax, such as ``diffrax.Dopri8()``. Its implicit ones are
            refused, because their derivatives can raise an error instead of giving NaN.
        rtol: The relative tolerance of each step; in float32, at least 6e-6. Sensitivities are held to 100 times the
            tolerances.
        atol: The absolute tolerance. By default `rtol` / 1000, times a state's smallest dose, or for a state without
            doses the subject's smallest dose if that is below 1. A state that starts at 0 is set to 0 once it falls
            quickly below `atol`, so fast absorption alone does not need `stiff`.
        max_steps: The steps that a solve may take at a stretch. Each dose gives back half that number, and each row a
            twentieth.

    A steady state is found by Newton's method. SS 2 adds its difference from `y0`, so a baseline is not counted twice.
    If there is none, as with a state that only accumulates, the result is NaN.

    Gradients come from forward sensitivities, and only first derivatives are supported. Their cost grows with the
    number of values in `args`, `y0` and the dosing options that depend on parameters.

    Examples:
        >>> import pandas as pd
        >>> from ppnlme import pk
        >>> def saturable(t, y, args):
        ...     vmax, km = args
        ...     return -vmax * y / (km + y)
        >>> doses = pk.events(pd.DataFrame({"TIME": [0, 5], "AMT": [100, 0]}))
        >>> [round(float(amount), 1) for amount in pk.ode(saturable, doses, [0.0], (10.0, 20.0))[:, 0]]
        [100.0, 60.2]
    """
    events = check_events(events)
    check_convention(covariates_from)
    _check_options(rtol, atol, max_steps)
    initial = initial_states(y0, events)
    names = [f"y[{k}]" for k in range(len(initial))]
    modifiers = check_modifiers(events, names, lag=lag, bioavailability=bioavailability, rate=rate, duration=duration)
    field, arguments = close(vector_field, args, len(initial), events.rows)
    layout = events.layout
    modelled_times = bool(modifiers.lag) or layout.infusions
    method, joined = method_of(solver, stiff), solver is None and not stiff and len(initial) <= _MOST_JOINED
    settings = Settings(field, method, max_steps, layout.compartments, layout.infusions, modelled_times, joined)

    relative = jnp.asarray(max(rtol, 50 * float(jnp.finfo(events.amount.dtype).eps)), float)
    if atol is None:
        absolute = [_NEGLIGIBLE * rtol * size for size in _sizes(events, modifiers, len(initial))]
    else:
        absolute = [jnp.asarray(atol, float)] * len(initial)
    # A state that starts empty is filled from others. One that does not may grow back from next to nothing.
    drains = [jnp.all(value == 0) for value in initial]
    tolerances = Tolerances(relative, absolute, resolution(events), drains)

    # Sensitivities cost in proportion to the inputs. Of a modifier, only the dose rows count. Other values per row
    # would be too many, so then each interval is differentiated on its own, in its first state and its own arguments.
    at_doses = jax.tree.map(lambda value: value[_dose_rows(events)] if value.ndim else value, modifiers)
    by_row = bool(arguments.varying) or any(value.ndim for value in initial)
    # Each trace of a program meets the same solve. Equal settings cannot vouch for a user's solver or derivative rule.
    is_known = solver is None and not field.staged.has_foreign_rules
    static = settings, covariates_from, by_row
    solve = partial(_traced_once, *static) if is_known else jax.jit(partial(_states, *static))
    return solve(events, at_doses, initial, arguments, tolerances)


def _states(settings: Settings, covariates_from: str, by_row: bool, *inputs: Any) -> Array:
    solve = partial(_solve, settings, covariates_from, by_row)
    return jnp.stack(solve(*inputs) if by_row else by_sensitivities(solve, *inputs, joined=settings.joined), axis=1)


_traced_once = jax.jit(_states, static_argnums=(0, 1, 2))


def _sizes(events: Events, modifiers: Modifiers, states: int) -> State:
    """The order of each state's values: its smallest dose. The unit of one without doses is unknown, so at most 1."""
    doses = resolve(events, jax.lax.stop_gradient(modifiers), _dose_rows(events))

    def smallest(chosen: Any) -> Array:
        return jnp.min(jnp.where(chosen & (doses.amount > 0), doses.amount, jnp.inf))

    own = [smallest(doses.compartment == number) for number in range(1, states + 1)]
    return [jnp.where(size < jnp.inf, size, jnp.minimum(smallest(True), 1.0)) for size in own]


def _check_options(rtol: float, atol: float | None, max_steps: int) -> None:
    for name, value in {"rtol": rtol, "atol": 1 if atol is None else atol, "max_steps": max_steps}.items():
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise ModelError(f"{name} must be a positive number, not {brief(value)}.")


def _dose_rows(events: Events) -> Array:
    return events.dose_rows if events.dose_rows.size else jnp.full(1, -1)


def _doses(events: Events, at_doses: Modifiers) -> Doses:
    rows = _dose_rows(events)

    def by_row(value: Array) -> Array:
        if not value.ndim:
            return value
        return jnp.zeros(events.rows).at[jnp.where(rows < 0, events.rows, rows)].set(value, mode="drop")

    return resolve(events, jax.tree.map(by_row, at_doses), rows)


def _solve(
    settings: Settings,
    covariates_from: str,
    by_row: bool,
    events: Events,
    at_doses: Modifiers,
    initial: list[Array],
    arguments: Arguments,
    tolerances: Tolerances,
) -> State:
    doses = _doses(events, at_doses)
    origin = events.time - events.clock

    def args_at(row: Array) -> Arguments:
        return Arguments(arguments.constant, [leaf[row] for leaf in arguments.varying])

    def initial_at(row: Any) -> State:
        return [value[row] if value.ndim else value for value in initial]

    def departure(slot: Array) -> Array:
        """How far a steady state lies from the initial state; so SS 2 does not add a baseline twice."""
        row = jnp.maximum(slot, 0)
        dose = jax.tree.map(lambda leaf: leaf[jnp.argmax(doses.row == row)], doses)
        dose = dose._replace(total=jnp.where(slot < 0, 0.0, dose.total))
        rest = jnp.stack(initial_at(row))
        state = steady_state(rest, dose, events.clock[row], origin[row], args_at(row), tolerances, settings)
        return jnp.where(slot < 0, 0.0, state - rest)

    departures = None
    if events.steady_rows.size:
        found = jax.lax.map(departure, events.steady_rows)
        departures = jnp.zeros((events.rows, len(initial))).at[events.steady_rows].add(found)

    def across(
        progress: Progress, events: Events, at_doses: Modifiers, interval: Interval, tolerances: Tolerances
    ) -> Progress:
        return advance(progress, _doses(events, at_doses), interval, tolerances, settings)

    def next_row(progress: Progress, row: Array) -> tuple[Progress, State]:
        before, steady = jnp.maximum(row - 1, 0), events.steady_state[row]
        start, end = events.clock[before], events.clock[row]
        if events.layout.resets:
            emptied = events.reset[row] | (steady == 1)
            start = jnp.where(emptied, end, start)
            fresh = begin(initial_at(row), doses, given_until, settings)
            progress = jax.tree.map(partial(jnp.where, emptied), fresh, progress)
        real = doses.total > 0
        earlier, own = real & (doses.row < row) & (row < doses.until), real & (doses.row == row)
        interval = Interval(start, end, origin[row], args_at(row if covariates_from == "end" else before), earlier, own)
        if by_row:
            progress = Progress._make([progress[0], *jax.lax.stop_gradient(progress[1:])])
            progress = by_sensitivities(
                across, progress, events, at_doses, interval, tolerances, joined=settings.joined
            )
        else:
            progress = advance(progress, doses, interval, tolerances, settings)
        if departures is not None:
            progress = progress._replace(
                state=[y + departures[row, k] for k, y in enumerate(progress.state)],
                drained=[flag * (steady == 0) for flag in progress.drained],
            )
        failed = any_nan(progress.state)
        state = [jnp.where(failed, jnp.nan, y) for y in progress.state]
        return progress._replace(state=state), state

    # A steady state already holds what its series has given by the time of its row.
    given_until = jnp.where(events.steady_state[doses.row] > 0, events.clock[doses.row] + tolerances.time, -jnp.inf)
    return jax.lax.scan(next_row, begin(initial_at(0), doses, given_until, settings), jnp.arange(events.rows))[1]
