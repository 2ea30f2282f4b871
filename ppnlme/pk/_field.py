"""A user's vector field and initial state, checked, and with every traced value made an argument."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppnlme._data import Events
from ppnlme._errors import ModelError
from ppnlme._lanes import Staged, with_reciprocals
from ppnlme.pk._doses import per_row

# A scalar per state. Under vmap an array of states would have them on its last axis, which is too short to vectorise.
State = list[Array]


class Arguments(NamedTuple):
    constant: list[Array]  # with the values that the vector field closes over
    varying: list[Array]  # with rows on the first axis


@dataclass(frozen=True)
class Field:
    """A function of time, state and one row's arguments. Two are equal if their traces are."""

    staged: Staged

    def __call__(self, t: Array, y: Array, arguments: Arguments) -> Array:
        return self.staged(0, t, y, arguments)


def initial_states(y0: Any, events: Events) -> list[Array]:
    """Return a scalar, or a value per row, for each state."""
    if (not isinstance(y0, Sequence) and jnp.ndim(y0) != 1) or len(y0) == 0:
        raise ModelError(
            "y0 must be a list or a 1-D array with the initial value of each state, such as [0.0, baseline]."
        )
    return [per_row(f"y0[{k}]", value, events) for k, value in enumerate(y0)]


def close(vector_field: Callable[..., Any], args: Any, states: int, rows: int) -> tuple[Field, Arguments]:
    """Return the vector field, which then closes over nothing traced, and its arguments."""
    leaves, structure = jax.tree.flatten(args)
    by_row = [k for k, leaf in enumerate(leaves) if isinstance(leaf, Array | np.ndarray) and leaf.shape[:1] == (rows,)]

    def trace(chosen: list[int]) -> tuple[Field, Arguments]:
        def slope(t: Array, y: Array, values: list[Array]) -> Array:
            replaced = dict(zip(chosen, values, strict=True))
            row = jax.tree.unflatten(structure, [replaced.get(k, leaf) for k, leaf in enumerate(leaves)])
            result = jnp.asarray(vector_field(t, y, row), float)
            if result.shape != (states,):
                raise ModelError(
                    f"The vector field returns shape {result.shape}, but y0 has {states} states. Return one derivative "
                    "for each. A value that varies by row must be passed in `args`, not closed over."
                )
            return result

        varying = [jnp.asarray(leaves[k]) for k in chosen]
        t, y, row = jnp.zeros(()), jnp.zeros(states), [leaf[0] for leaf in varying]
        traced = with_reciprocals(jax.make_jaxpr(slope)(t, y, row))
        constant = [jnp.asarray(value) for value in traced.consts]

        def field(t: Array, y: Array, arguments: Arguments) -> Array:
            return jax.core.eval_jaxpr(traced.jaxpr, arguments.constant, t, y, *arguments.varying)[0]

        return Field(Staged(field, [(t, y, Arguments(constant, row))])), Arguments(constant, varying)

    if not by_row:
        return trace([])
    # A vector of parameters may happen to be as long as a subject's table. Only one reading usually makes sense.
    readings, errors = [], []
    for chosen in (by_row, []):
        try:
            readings.append(trace(chosen))
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if len(readings) == 2 and rows > 1 and states == rows:
        raise ModelError(
            f"An array in `args` has {rows} entries, which could be one per row or one per state. For one per row, "
            "give it the shape (rows, 1); for one per state, pass a tuple or let the vector field close over it."
        )
    return readings[0]
