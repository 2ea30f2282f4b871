"""Catch an index past the end of a parameter or a random effect. JAX would silently read the last entry instead."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ppnlme._data import Table
from ppnlme._errors import ModelError
from ppnlme._lanes import Staged, apply, run
from ppnlme._program.building.probe import Probe


def check_indices(probe: Probe, table: Table, start: np.ndarray) -> None:
    """Run the program with NaN for every such read. One that the program masks out then does no harm."""
    staged, batch, values = probe.staged, probe.batch, probe.parameters.starts
    inputs = len(jax.tree.leaves(values)) + 1
    if not any(_lookups(closed.jaxpr, inputs) for closed in staged.jaxprs):
        return
    found = []
    for index, own in enumerate(zip(batch.split(start[batch.members]), batch.groups, strict=True)):
        check = Staged(functools.partial(_is_spoilt, staged, index), [(values, start[0], batch.example(index))])
        found.append(run(check, values, *own, mapped=(False, True, True)))
    spoilt = batch.by_subject(found)
    if spoilt.any():
        raise ModelError(
            f"For subject {table.labels[np.argmax(spoilt)]}, the program reads past the end of a parameter, a random "
            "effect or an array made from them. Indices start at 0: a pair has the entries [0] and [1]. If the index "
            "comes from a column, such as the occasion, give the array an entry for each of its values."
        )


def _lookups(jaxpr: Any, inputs: int) -> set[int]:
    """The equations that index an array which is made from no data per row. The first `inputs` are no data."""
    per_row, found = {variable for variable in jaxpr.invars[inputs:] if variable.aval.ndim}, set()
    for number, equation in enumerate(jaxpr.eqns):
        from_rows = [not isinstance(x, core.Literal) and x in per_row for x in equation.invars]
        if any(from_rows):
            per_row.update(equation.outvars)
        name, mode = equation.primitive.name, equation.params.get("mode")
        unchecked = name == "dynamic_slice" or (name == "gather" and mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS)
        if unchecked and not from_rows[0] and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
            found.add(number)
    return found


def _is_spoilt(staged: Staged, group: int, values: Any, point: Array, subject: Any) -> Array:
    """Whether a term of the density or a reported quantity turns NaN."""
    outputs = _evaluate(staged.jaxprs[group], jax.tree.leaves((values, point)), jax.tree.leaves(subject))
    plain = jax.tree.leaves(staged(group, values, point, subject))
    return jnp.array([jnp.any(jnp.isnan(x) & ~jnp.isnan(y)) for x, y in zip(outputs, plain, strict=True)]).any()


def _evaluate(closed: Any, inputs: list[Array], data: list[Array]) -> list[Array]:
    jaxpr, lookups = closed.jaxpr, _lookups(closed.jaxpr, len(inputs))
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs, *data], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for number, equation in enumerate(jaxpr.eqns):
        operands = list(map(read, equation.invars))
        results = [_look_up(equation, *operands)] if number in lookups else apply(equation, *operands)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _look_up(equation: Any, array: Array, *indices: Array) -> Array:
    sizes = equation.params["slice_sizes"]
    if equation.primitive.name == "gather":
        return lax.gather(array, indices[0], equation.params["dimension_numbers"], sizes, mode="fill")
    inside = [(i >= 0) & (i + size <= n) for i, size, n in zip(indices, sizes, array.shape, strict=True)]
    return jnp.where(jnp.all(jnp.array(inside)), apply(equation, array, *indices)[0], jnp.nan)
