"""One, two and three compartments in closed form.

The state at a row is the decayed state of the row before, plus what the doses added in between. Both are computed for
all rows at once, which leaves only multiplications and additions for the scan. A series of doses (ADDL, SS) is summed
as a geometric series, so its length costs nothing.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ppnlme._data import Events
from ppnlme._errors import ModelError
from ppnlme.pk._doses import (
    ByCompartment,
    Doses,
    Modifiers,
    check_convention,
    check_events,
    check_modifiers,
    not_negative,
    passed,
    per_row,
    previous,
    resolution,
    resolve,
)
from ppnlme.pk._linear import Function, Matrix, State, System, decompose


def compartments(
    events: Events,
    *,
    cl: Any,
    v: Any,
    ka: Any = None,
    q: Any = (),
    vp: Any = (),
    lag: ByCompartment = None,
    bioavailability: ByCompartment = None,
    rate: ByCompartment = None,
    duration: ByCompartment = None,
    covariates_from: str = "end",
) -> Array:
    """Return the central concentration at each row, after that row's dose, in closed form.

    Every value is a scalar or has an entry per row, and scalars are faster. Values and gradients stay accurate when two
    rates are equal. The cost does not depend on ADDL. It grows with the rows plus the single doses, and with the rows
    times the number of ADDL or SS rows.

    Args:
        events: The subject's dosing records.
        cl: The clearance.
        v: The central volume.
        ka: The rate of first-order absorption. With it, compartment 1 is the depot and 2 the central one; without, 1 is
            central.
        q: A list of up to two intercompartmental clearances.
        vp: The volumes of those peripheral compartments, which are numbered after the central one.
        lag: Maps a compartment number to the delay of its doses.
        bioavailability: Maps it to the share of a dose that arrives.
        rate: Maps it to the rate of infusions with RATE -1.
        duration: Maps it to the length of infusions with RATE -2.
        covariates_from: An interval takes its values from the row at its ``"end"``, as in NONMEM, or at its
            ``"start"``, as in rxode2 and Monolix. A steady state, and the volume that gives the concentration, use
            their own row.

    A dose and all its repeats use the `lag`, `bioavailability`, `rate` and `duration` of their own row. A negative or
    NaN one, or a `rate` of 0, makes the result NaN. A dose into a compartment that the model lacks, or one that needs a
    `rate` or `duration` that is not given, raises `DataError`.

    Examples:
        >>> import pandas as pd
        >>> from ppnlme import pk
        >>> table = pd.DataFrame({"TIME": [0, 2, 30], "AMT": [100, 0, 0], "II": [12, 0, 0], "ADDL": [3, 0, 0]})
        >>> concentration = pk.compartments(pk.events(table), cl=2.0, v=20.0, ka=1.5, q=[4.0], vp=[40.0], lag={1: 0.5})
        >>> [round(float(c), 2) for c in concentration]
        [0.0, 3.37, 2.77]
    """
    events = check_events(events)
    check_convention(covariates_from)
    flows, volumes = _peripheral("q", q, events), _peripheral("vp", vp, events)
    if len(flows) != len(volumes) or len(flows) > 2:
        raise ModelError(
            f"q has {len(flows)} entries and vp has {len(volumes)}. Give both one for each peripheral compartment, "
            "at most two; use pk.ode for more."
        )
    names = ["depot"] * (ka is not None) + ["central"] + ["peripheral"] * len(flows)
    modifiers = check_modifiers(events, names, lag=lag, bioavailability=bioavailability, rate=rate, duration=duration)
    cl, v, ka = per_row("cl", cl, events), per_row("v", v, events), None if ka is None else per_row("ka", ka, events)
    return _concentration(events, modifiers, cl, v, ka, flows, volumes, covariates_from)


def _peripheral(name: str, values: Any, events: Events) -> list[Array]:
    if not isinstance(values, Sequence):
        if jnp.ndim(values) > 0:  # Its entries could be compartments or rows, and a guess would depend on the subject.
            raise ModelError(
                f"{name} must be a list with an entry per peripheral compartment, not an array. Write {name}=[values] "
                f"for one compartment that varies by row, or {name}=list(values) for a value per compartment."
            )
        values = [values]
    return [per_row(f"{name}[{k}]", value, events) for k, value in enumerate(values)]


@jax.jit(static_argnames="covariates_from")
def _concentration(
    events: Events,
    modifiers: Modifiers,
    cl: Array,
    v: Array,
    ka: Array | None,
    q: list[Array],
    vp: list[Array],
    covariates_from: str,
) -> Array:
    at_rows = decompose(cl, v, ka, q, vp)
    between = jax.tree.map(previous, at_rows) if at_rows.varies and covariates_from == "start" else at_rows
    carried = between.matrix(between.decay(events.step))

    if modifiers.lag or events.layout.infusions:
        added = _single_doses(events, between, resolve(events, modifiers, events.single_rows))
        series = events.series_rows
    else:  # Every dose that is not repeated is a bolus at its own row.
        doses = resolve(events, modifiers)
        amount = jnp.where(events.additional == 0, doses.amount, 0.0)
        added = between.bolus(doses.compartment, amount, events.layout.compartments)
        series = events.additional_rows
    if events.steady_rows.size:
        steady = resolve(events, modifiers, events.steady_rows)
        added = _add_at(added, steady.row, _history(events, at_rows.at(steady.row), steady))

    central = jnp.zeros(events.rows)
    if series.size:
        from_series = _all_series(events, at_rows, between, carried, resolve(events, modifiers, series))
        if at_rows.varies:
            added = jax.tree.map(jnp.add, added, from_series)
        else:
            central = at_rows.central(from_series)
    return (central + at_rows.central(_accumulate(events, carried, added))) / v


def _accumulate(events: Events, carried: Matrix, added: State) -> State:
    """Solve state[i] = carried[i](state[i - 1]) + added[i]."""
    if events.layout.resets:
        emptied = events.reset | (events.steady_state == 1)
        carried = jax.tree.map(lambda leaf: jnp.where(emptied, 0.0, leaf), carried)

    def advance(state: State, row: tuple[Matrix, State]) -> tuple[State, State]:
        state = jax.tree.map(jnp.add, row[0](state), row[1])
        return state, state

    rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (carried, added))
    _, states = jax.lax.scan(advance, jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), rows[1]), rows)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states)


def _give(events: Events, system: System, function: Function, compartment: Array, amount: Array) -> State:
    return system.matrix(function)(system.bolus(compartment, amount, events.layout.compartments))


def _add_at(total: State, rows: Array, states: State) -> State:
    return jax.tree.map(lambda whole, part: whole.at[..., rows].add(part), total, states)


def _single_doses(events: Events, system: System, doses: Doses) -> State:
    """What doses that are given once add to each row since the row before, at a cost linear in their number."""
    clock, last = events.clock, events.rows - 1
    added = system.bolus(events.compartment, jnp.zeros(events.rows), ())
    if not doses.row.size:
        return added

    def row_reaching(time: Array) -> Array:
        method = "compare_all" if events.rows <= 64 else "scan"
        found = jnp.searchsorted(clock + resolution(events), jax.lax.stop_gradient(time), method=method)
        return jnp.clip(found, doses.row, doses.until)

    def add(total: State, row: Array, wanted: Any, amount: Array, end: Array, length: Array | None) -> State:
        """Add an amount that was given over `length`, up to `end`, all within the interval before `row`."""
        wanted, row = wanted & (row < doses.until), jnp.minimum(row, last)
        there = system.at(row)
        left = there.decay(jnp.where(wanted, not_negative(clock[row] - end), 0.0))
        if length is not None:
            left *= there.mean_decay(jnp.where(wanted, length, 0.0))
        return _add_at(total, row, _give(events, there, left, doses.compartment, jnp.where(wanted, amount, 0.0)))

    first = row_reaching(doses.start)
    if not events.layout.infusions:
        return add(added, first, True, doses.amount, doses.start, None)

    # An infusion has a first interval, whole intervals in which it only raises the rate, and perhaps a last one.
    end = doses.start + doses.duration
    final = row_reaching(end)
    runs_on = final > first
    head = jnp.where(runs_on, not_negative(clock[jnp.minimum(first, last)] - doses.start), doses.duration)
    added = add(added, first, True, jnp.where(runs_on, doses.rate * head, doses.amount), doses.start + head, head)
    tail = end - clock[jnp.maximum(final - 1, 0)]
    added = add(added, final, runs_on, doses.rate * tail, end, tail)

    def while_running(value: Array) -> Array:
        changes = jnp.zeros(events.rows, value.dtype).at[first + 1].add(value, mode="drop")
        return jnp.cumsum(changes.at[final].add(-value, mode="drop"))

    whole = system.mean_decay(events.step)
    for number in sorted({route.compartment for route in events.layout.routes if route.rate}):
        running = (final > first + 1) & (doses.compartment == number)
        # Counting makes the rate exactly zero after the last infusion, where the sum leaves a rounding error.
        rate = jnp.where(while_running(running.astype(int)) > 0, while_running(jnp.where(running, doses.rate, 0)), 0)
        infused = system.matrix(whole)(system.bolus(jnp.asarray(number), rate * events.step, (number,)))
        added = jax.tree.map(jnp.add, added, infused)
    return added


def _history(events: Events, system: System, doses: Doses) -> State:
    """What is left at a steady-state row of the endless doses before its series."""
    since_last = events.clock[doses.row] - (doses.start - doses.interval + doses.duration)
    left = system.decay(jnp.where(doses.total > 0, not_negative(since_last), 0.0))
    if events.layout.infusions:
        left *= system.mean_decay(doses.duration)
    # 1 / (1 - exp(-K τ)) = K⁻¹ / (τ × the mean decay over τ)
    left = (left / system.mean_decay(doses.interval)).times(doses.amount / doses.interval) * system.plateau()
    if events.layout.constant_infusions:
        left += system.plateau().times(doses.constant_rate)
    return _give(events, system, left, doses.compartment, jnp.where(doses.total > 0, 1.0, 0.0))


def _all_series(events: Events, at_rows: System, between: System, carried: Matrix, series: Doses) -> State:
    """Sum over the series: their amounts at each row, or if parameters vary what they added since the row before."""
    index = jnp.arange(events.rows)

    def one(doses: Doses) -> State:
        live = (index >= doses.row) & (index < doses.until) & (doses.total > 0)
        if not at_rows.varies:
            return _series(events, at_rows, doses, events.clock, live)
        own = index == doses.row
        system = jax.tree.map(lambda at_row, before: jnp.where(own, at_row, before), at_rows, between)
        earlier = carried(_series(events, between, doses, previous(events.clock), live & ~own))
        return jax.tree.map(jnp.subtract, _series(events, system, doses, events.clock, live), earlier)

    if series.row.size == 1:
        return one(jax.tree.map(lambda leaf: leaf[0], series))
    # Recomputing each series in the backward pass keeps memory from growing as series × rows.
    each = jax.checkpoint(one, prevent_cse=False)
    nothing = between.bolus(events.compartment, jnp.zeros(events.rows), ())
    return jax.lax.scan(lambda total, doses: (jax.tree.map(jnp.add, total, each(doses)), None), nothing, series)[0]


def _series(events: Events, system: System, doses: Doses, clock: Array, live: Array) -> State:
    """The amounts from one series at the times `clock`, had `system` held since its start."""
    elapsed, interval, slack = clock - doses.start, jnp.reshape(doses.interval, 1), resolution(events)
    period = system.mean_decay(interval)

    def geometric(count: Array) -> Function:  # the sum of exp(-K m τ) for m below count
        return (system.mean_decay(count * interval) / period).times(count)

    def age_of_last(count: Array, since_first: Array) -> Array:
        return jnp.where(count > 0, not_negative(since_first - (count - 1) * interval), 0.0)

    finished = jnp.where(live, passed(doses, elapsed - doses.duration + slack), 0.0)
    left = (system.decay(age_of_last(finished, elapsed - doses.duration)) * geometric(finished)).times(doses.amount)
    if events.layout.infusions:
        started = jnp.where(live, passed(doses, elapsed + slack), 0.0)
        running, age = started - finished, age_of_last(started, elapsed)
        # Infusions longer than the interval overlap: at the start of the newest, the others had run for τ, 2τ, ...
        older = system.staggered(running, interval, geometric(running))
        infusing = system.mean_decay(age).times(running * age) + system.decay(age) * older
        left = left * system.mean_decay(jnp.reshape(doses.duration, 1)) + infusing.times(doses.rate)
    return _give(events, system, left, doses.compartment, jnp.where(live, 1.0, 0.0))
