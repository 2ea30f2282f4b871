"""Check, on the real table, that a program for a population is the sum of its subjects."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppnlme._data import Table
from ppnlme._distributions import Family
from ppnlme._lanes import Staged, run
from ppnlme._program.binding import Subject
from ppnlme._program.building.probe import Probe
from ppnlme._program.populations import refusals
from ppnlme._program.populations.crossing import check_scales
from ppnlme._program.populations.split import Split, WithoutPriors
from ppnlme._program.structure import Structure, Values

_TOLERANCE = 1e-9  # of a site's total, as a share of the sum of its terms' sizes: rounding, and no more
_ADAPTIVE_TOLERANCE = 1e-5  # a solver takes other steps for all subjects together than for one
_CALLS = 10  # of the whole program, in these checks


def check_split(
    probe: Probe, table: Table, columns: Subject, priors: Values, fitting: bool
) -> tuple[Structure, list[str]]:
    """The structure, without the deterministic sites that mix subjects; and the sites that had no finite term."""
    structure, split, count = probe.structure, probe.structure.binding.split, len(table.labels)
    if split is None:
        return structure, []
    staged = Staged(
        functools.partial(_whole, structure, split, table.subject_index),
        [(probe.parameters.starts, np.zeros((count, structure.dimension)), columns)],
    )

    def whole(values: Values, coordinates: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        return run(staged, values, coordinates, columns, calls=_CALLS)

    tolerance = _ADAPTIVE_TOLERANCE if staged.iterates else _TOLERANCE
    sites, points = [*structure.effects, *structure.endpoints], list(probe.random_points(count))
    compared, mixing = set[str](), set[str]()
    for values, coordinates in points:
        together, apart = whole(values, coordinates), probe(values, coordinates)
        for name in sites:
            ours = probe.batch.by_subject([_sums(result["terms"][name]) for result in apart]).sum(axis=0)
            theirs = _sums(together["terms"][name][None])[0]
            if name in structure.effects and ours[2] and theirs[2]:  # one term stands for all subjects there
                continue
            if ours[2] != theirs[2] or abs(ours[0] - theirs[0]) > tolerance * ours[1]:
                is_repeated = count > 1 and np.isclose(ours[0], count * theirs[0], rtol=tolerance, atol=0)
                if is_repeated:
                    raise refusals.counted_once(name)
                raise refusals.literal_count(split.parameters, count) or refusals.coupling(name)
            compared |= {name} if ours[1] or not ours[2] else set()
        mixing |= {name for name in structure.reported if _differs(probe, split, name, apart, together, tolerance)}
    if fitting and count > 1:
        check_scales(probe.parameters, priors, whole, *points[0])
    kept = replace(
        structure,
        reported=tuple(name for name in structure.reported if name not in mixing),
        per_row=structure.per_row - mixing,
        per_subject=structure.per_subject - mixing,
        mixing=tuple(name for name in structure.reported if name in mixing),
    )
    return kept, [name for name in sites if name not in compared]


def _whole(
    structure: Structure, split: Split, codes: np.ndarray, values: Values, coordinates: Array, columns: Subject
) -> dict[str, dict[str, Array]]:
    """`Structure.probe` for the program as it stands, with each subject's coordinates in its place.

    `laws` has the arguments of each observed site's distribution.
    """

    def place(name: str, family: Family) -> Array:
        own = jax.vmap(structure.effects[name].take)(coordinates)
        if own.size != np.prod(family.shape):
            raise refusals.coupling(name)
        return jnp.moveaxis(own, 0, split.growing[name].axis).reshape(family.shape)

    binding = structure.binding
    arguments = split.arguments(columns.columns, binding.covariates, codes)
    sites = binding.execute(WithoutPriors(split, {}), arguments, values, place)
    for name in sorted(sites.observations.keys() ^ structure.endpoints.keys()):
        raise refusals.not_always_there(name)
    terms = {name: effect.log_density + 0 * jnp.sum(effect.value) for name, effect in sites.effects.items()}
    laws = {
        name: jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, _numbers(site.distribution))])
        for name, site in sites.observations.items()
    }
    return {"terms": terms | structure.log_terms(sites, columns), "reported": sites.reported, "laws": laws}


def _numbers(distribution: Any) -> list[Any]:
    """A user's own distribution may hold other things too."""
    return [leaf for leaf in jax.tree.leaves(distribution) if isinstance(leaf, Array)]


def _sums(terms: np.ndarray) -> np.ndarray:
    """Along the first axis: the sum of the finite terms, that of their sizes, and the number of the other terms."""
    terms = terms.reshape(len(terms), -1)
    finite = np.where(np.isfinite(terms), terms, 0.0)
    return np.stack([finite.sum(axis=1), np.abs(finite).sum(axis=1), np.sum(finite != terms, axis=1)], axis=1)


def _differs(probe: Probe, split: Split, name: str, apart: list[Any], together: Any, tolerance: float) -> bool:
    """Whether a deterministic site has other values when the subjects are taken one by one."""
    structure, theirs = probe.structure, together["reported"].get(name)
    if name not in structure.per_row | structure.per_subject:
        return False
    gather = probe.batch.by_row if name in structure.per_row else probe.batch.by_subject
    ours = gather([result["reported"][name] for result in apart])
    if name in structure.per_subject and name in split.growing:
        ours = np.moveaxis(ours, 0, split.growing[name].axis)
    elif name in structure.per_subject and np.shape(theirs) == ours.shape[1:]:
        theirs = np.broadcast_to(theirs, ours.shape)
    if theirs is None or ours.size != theirs.size:
        return True
    return not np.allclose(ours.ravel(), theirs.ravel(), 100 * tolerance, tolerance, equal_nan=True)
