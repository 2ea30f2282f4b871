"""A staged function on all subjects."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppnlme._lanes import Staged, folded, run, suits_numpy
from ppnlme._program.batch import Batch
from ppnlme._program.binding import Subject
from ppnlme._program.structure import Values
from ppnlme._runtime import as_key, compiled

_DATA_SETS = 100  # that are likely to be generated
_LARGEST_COMPILED = 500  # equations; beyond, compiling takes seconds, and NumPy adds little to a replicate's E steps
_CELLS = 2**14  # rows, of several draws, that NumPy takes at once: enough that a call's own cost is a small share


def inspect_all(inspector: Staged, values: Values, coordinates: Any, keys: Any, groups: Sequence[Subject]) -> list[Any]:
    """For each group, the results over (draws, slots)."""

    def of_group(index: int) -> Any:
        draws, slots, _ = keys[index].shape
        cells = max((x.size for x in jax.tree.leaves(groups[index])), default=slots)
        calls = -(-draws // max(_CELLS // cells, 1))
        if not suits_numpy(inspector, index, -(-draws // calls) * slots, calls):
            calls = draws  # so that one compilation serves any number of draws

        def of_draws(own: np.ndarray) -> Any:
            draw, slot = own.repeat(slots), np.tile(np.arange(slots), len(own))
            subjects = jax.tree.map(lambda x: x[slot], groups[index])
            arguments = coordinates[index][draw, slot], subjects, keys[index][draw, slot]
            return run(inspector, values, *arguments, shape=index, mapped=(False, True, True, True), calls=calls)

        found = map(of_draws, np.array_split(np.arange(draws), calls))
        return jax.tree.map(lambda *parts: np.concatenate(parts).reshape(draws, slots, *parts[0].shape[1:]), *found)

    return [of_group(index) for index in range(len(groups))]


def generate_all(
    generator: Staged,
    values: Values,
    scores: np.ndarray,
    residuals: Mapping[str, np.ndarray],
    key: np.ndarray,
    batch: Batch,
    once: bool,
) -> tuple[list[dict[str, Array]], Array]:
    """For each group its new columns, and for all slots their coordinates.

    Code of its own repays only a small generator that is called more than `once`. A solver is compiled already.
    """
    if not (once or generator.solves or generator.size > _LARGEST_COMPILED):
        return _generate(generator, values, scores, residuals, key, batch.arrays, *batch.indices)

    def of_group(index: int, members: np.ndarray) -> Any:
        own = {name: x[batch.positions[index]] for name, x in residuals.items()}
        arguments = values, scores[members], batch.groups[index], folded(key, members), own
        return run(generator, *arguments, shape=index, mapped=(False, *[True] * 4), calls=_DATA_SETS)

    results = [of_group(*pair) for pair in enumerate(batch.split(batch.members))]
    return [columns for columns, _ in results], jax.device_put(np.concatenate([x for _, x in results]))


@functools.partial(compiled, static=1)
def _generate(
    generator: Staged,
    values: Values,
    scores: Array,
    residuals: Mapping[str, Array],
    key: Array,
    groups: Sequence[Subject],
    members: Sequence[Array],
    positions: Sequence[Array],
) -> tuple[list[dict[str, Array]], Array]:
    def of_subject(index: int, member: Array, rows: Array, subject: Subject) -> Any:
        own_key = jax.random.key_data(jax.random.fold_in(as_key(key), member))
        return generator(index, values, scores[member], subject, own_key, {n: x[rows] for n, x in residuals.items()})

    results = [jax.vmap(functools.partial(of_subject, i))(members[i], positions[i], g) for i, g in enumerate(groups)]
    return [columns for columns, _ in results], jnp.concatenate([coordinates for _, coordinates in results])
