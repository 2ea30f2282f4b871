"""Run a program for many draws, a block at a time, straight into the arrays of the result."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppnlme._execution import Task, run_tasks, usable_memory
from ppnlme._lanes import Staged, folded, run, suits_numpy
from ppnlme._program import Of, Program, Subject, sites_of, usable, with_other_placeholders
from ppnlme._runtime import as_key, compiled, compiled_quickly, double_precision, key_bits, random_stream
from ppnlme._simulation.individual import Individuals

_BLOCK_CELLS = 2**15  # rows that are computed at once: their intermediate values should stay in a core's cache
_LARGEST_BLOCK = 512  # runs; a solver takes as many steps for each as the worst of them needs
_WORTH_OPTIMISING = 2**21  # rows in all runs together
_REPEATS = 4  # a forecast is often made again for another dose, which compiled code would serve too
_MEMORY_SHARE = 0.5  # the rest is for what the user does with the result


class Site(NamedTuple):
    kind: str  # "row", "subject" or "effect"
    shape: tuple[int, ...]  # its own axes


def sites(program: Program, of: Of) -> dict[str, Site]:
    """Those that can be forecast, in the program's order: each has one shape, per row or per subject."""
    found = [
        {name: Site(kind, x.shape[kind == "row" :]) for kind, own in group.items() for name, x in own.items()}
        for group in sites_of(program, of).shapes
    ]
    structure = program.structure
    names = (*structure.reported, *structure.endpoints, *structure.effects)
    return {name: found[0][name] for name in names if all(name in x and x[name] == found[0][name] for x in found)}


def _shape(program: Program, site: Site) -> tuple[int, ...]:
    return (len(program.table.subject_index) if site.kind == "row" else program.subjects, *site.shape)


def check_size(program: Program, wanted: Mapping[str, Site], draws: int, copies: int) -> None:
    per_run = sum(math.prod(_shape(program, site)) for site in wanted.values())
    size, limit = 8 * draws * copies * per_run, _MEMORY_SHARE * usable_memory()
    if size > limit:
        raise ValueError(
            f"The forecast would be too large: {draws:,} draws × {copies:,} copies × {per_run:,} values take "
            f"{size / 1e9:,.1f} GB of memory, and {limit / 1e9:.1f} GB is the most here. Ask for fewer draws, copies "
            "or rows, or keep only some sites with sites=."
        )


def _on_block(
    function: Staged, values: Any, coordinates: Any, groups: Sequence[Subject], samples: Sequence[Array], key: Array
) -> list[Any]:
    def of_group(index: int) -> Any:
        keys = jax.random.split(jax.random.fold_in(as_key(key), index), coordinates[index].shape[:2])
        subjects = jax.vmap(functools.partial(function, index), (None, 0, 0, 0, 0))
        arguments = values, coordinates[index], groups[index], jax.random.key_data(keys), jnp.asarray(samples[index])
        return jax.vmap(subjects, (0, 0, None, 0, None))(*arguments)

    return [of_group(index) for index in range(len(groups))]


def _case_by_case(
    calls: int, function: Staged, values: Any, coordinates: Any, groups: Sequence[Subject], samples: Any, key: Any
) -> list[Any]:
    """`_on_block` for a forecast that is too small to repay compilation."""

    def of_group(index: int) -> Any:
        runs, slots, _ = coordinates[index].shape
        slot, own = np.divmod(np.arange(slots * runs), runs)  # a solver does best with one subject's runs side by side
        keys = folded(folded(key, index)[0], own * slots + slot)  # which is what splitting the key gives
        of_runs, of_slots = jax.tree.map(lambda x: x[own], values), jax.tree.map(lambda x: x[slot], groups[index])
        arguments = of_runs, coordinates[index][own, slot], of_slots, keys, samples[index][slot]
        found = run(function, *arguments, shape=index, mapped=[True] * 5, calls=calls)
        return jax.tree.map(lambda x: x.reshape(slots, runs, *x.shape[1:]).swapaxes(0, 1), found)

    return [of_group(index) for index in range(len(groups))]


_run, _run_quickly = compiled(_on_block, static=1), compiled_quickly(_on_block, static=1)


@dataclass(frozen=True)
class Runs:
    """A run is one copy of every subject, at one draw of the parameters."""

    program: Program
    of: Of
    scalars: np.ndarray  # (draws, scalars)
    copies: int
    seed: int
    individuals: Individuals | None = None
    coordinates: np.ndarray | None = None  # (draws, subjects, effects), if each draw comes with its own

    def compute(self, names: Collection[str], workers: int | None, progress: bool) -> dict[str, np.ndarray]:
        """Each site over (draws, copies, rows or subjects, ...)."""
        wanted = {name: site for name, site in sites(self.program, self.of).items() if name in names}
        total = len(self.scalars) * self.copies
        arrays = {name: np.empty((total, *_shape(self.program, site))) for name, site in wanted.items()}
        job = _Blocks(self, wanted, arrays, total)
        run_tasks(job, -(-total // job.size), identity={}, workers=workers, progress=progress, label="forecast")
        return {name: x.reshape(len(self.scalars), self.copies, *x.shape[1:]) for name, x in arrays.items()}


class _Blocks:
    def __init__(self, runs: Runs, wanted: Mapping[str, Site], arrays: Mapping[str, np.ndarray], total: int) -> None:
        self.runs, self.wanted, self.arrays, self.total = runs, wanted, arrays, total
        program = runs.program
        # A power of two, so that other numbers of draws compile nothing.
        fitting = _BLOCK_CELLS // sum(positions.size for positions in program.batch.positions)
        self.size = min(2 ** max(fitting.bit_length() - 1, 0), _LARGEST_BLOCK)
        self.run = _run if total * _BLOCK_CELLS // max(fitting, 1) > _WORTH_OPTIMISING else _run_quickly
        self.function, self.others = sites_of(program, runs.of), with_other_placeholders(program)
        calls, cases = (
            _REPEATS * -(-total // self.size),
            [min(self.size, total) * len(x) for x in program.batch.positions],
        )
        if all(suits_numpy(self.function, group, count, calls) for group, count in enumerate(cases)):
            self.size, self.run = min(self.size, total), functools.partial(_case_by_case, calls)
        self.samples = [(rows >= 0) & program.table.samples[rows] for rows in program.batch.positions]

    def prepare(self) -> Task:
        self._fill(0)  # compile on this thread, once
        return lambda number: self._fill(number) if number else {}

    @double_precision()
    def _fill(self, number: int) -> dict[str, Any]:
        runs, batch, rng = self.runs, self.runs.program.batch, random_stream(self.runs.seed, "forecast", number)
        first, count = number * self.size, min(self.size, self.total - number * self.size)
        draws = np.minimum(first + np.arange(self.size), self.total - 1) // runs.copies
        scalars = runs.scalars[draws]
        coordinates = np.zeros((self.size, len(batch.members), runs.program.dimension))
        if runs.individuals:
            coordinates[:count] = runs.individuals.draw(scalars[:count], rng)[:, batch.members]
        elif runs.coordinates is not None:
            coordinates = runs.coordinates[draws][:, batch.members]
        values, key = usable(runs.program.parameters.layout, scalars), key_bits(rng)

        def on(groups: Sequence[Subject]) -> dict[str, np.ndarray]:
            found = self.run(self.function, values, batch.split(coordinates, axis=1), groups, self.samples, key)
            return {
                name: (batch.by_row if kind == "row" else batch.by_subject)([x[kind][name] for x in found], axis=1)
                for name, (kind, _) in self.wanted.items()
            }

        found = on(batch.groups)
        if self.others:  # what is computed from a missing observation is unknown
            for name, other in on(self.others).items():
                same = (found[name] == other) | np.isnan(found[name]) | np.isnan(other)
                found[name] = np.where(same.all(axis=0) & ~np.isnan(other), found[name], np.nan)
        for name, array in self.arrays.items():
            array[first : first + count] = found[name][:count]
        return {}
