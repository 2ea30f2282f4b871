"""Keep the fast path only for a program where it gives what plain `vmap` gives.

The fast path rewrites traces, and so rests on parts of JAX that change between versions.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppnlme import _cache
from ppnlme._compiling import lasting
from ppnlme._lanes import Staged, digest_of, run
from ppnlme._program.binding import Subject
from ppnlme._program.building.probe import Probe
from ppnlme._program.density import Density, Shared
from ppnlme._runtime import random_stream

_NUDGES = (1e-3, 0.2)  # of the parameters and the effects, off special values such as 0
_STEP = 1e-5
_TOLERANCES = (1e-9, 1e-6)  # of values and of slopes
_ADAPTIVE_TOLERANCES = (1e-5, 1e-3)  # a solver takes other steps when it also computes derivatives


def checked(density: Density, probe: Probe, start: np.ndarray) -> Density:
    """`density`, or the same by plain `vmap`. `start` has coordinates at which each subject's density is finite.

    The probe's trace is not rewritten and is at hand, so its values and their differences cost nothing. Only if they
    disagree, as a kink or a parameter in awkward units can make them, is the plain gradient traced too.
    """
    plain, batch, parameters = replace(density, fast=False), probe.batch, probe.parameters
    if density.joint.calls_python:
        return plain
    members, rng = batch.members[: batch.chunk_size], random_stream(0, "comparison")
    first = jax.tree.map(lambda x: x[: batch.chunk_size], batch.groups[0])
    origin = parameters.point(parameters.starts)
    along, across = rng.standard_normal(origin.shape), rng.standard_normal((2, *start.shape))

    def mapped(point: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        return probe.density(parameters.values(point), coordinates)[members]

    for nudged in (True, False):
        point, draws = origin + nudged * _NUDGES[0] * along, start + nudged * _NUDGES[1] * across
        values = np.stack([mapped(point, draw) for draw in draws], axis=-1)
        if np.isfinite(values).any():
            break
    arguments = point, along, first, draws[:, members].T, across[1, members].T
    try:
        found = _first_chunk(density, *arguments)
    except Exception:  # whatever is wrong with the program itself is raised again by the plain path
        return plain
    up, down = (mapped(point + step * along, draws[0] + step * across[1]) for step in (_STEP, -_STEP))
    tolerances = _ADAPTIVE_TOLERANCES if density.joint.iterates else _TOLERANCES
    with np.errstate(invalid="ignore"):
        if _agree(found, (values, (up - down) / (2 * _STEP)), tolerances):
            return density
    expected = _first_chunk(plain, *arguments)
    return density if _agree(found, expected, tolerances) else plain


def _agree(found: Sequence[np.ndarray], expected: Sequence[np.ndarray], tolerances: Sequence[float]) -> bool:
    """Of values and slopes. A slope counts only where there is one to expect.

    One whose terms happen to cancel has the error of a typical slope, so that sets the scale.
    """
    known = np.isfinite(expected[0][:, 0]) & np.isfinite(expected[1])
    typical = max(np.median(np.abs(expected[1][known])), 1.0) if known.any() else 1.0
    pairs = (found[0], expected[0]), (found[1][known] / typical, expected[1][known] / typical)
    return all(np.allclose(*pair, limit, limit, equal_nan=True) for pair, limit in zip(pairs, tolerances, strict=True))


def _first_chunk(density: Density, point: np.ndarray, along: np.ndarray, *rest: Any) -> tuple[np.ndarray, np.ndarray]:
    """The value at each subject and draw, and at the first draw its slope in one direction of all the coordinates."""
    arguments = density.widened(point), *rest
    leaves, structure = jax.tree.flatten(arguments)
    # Tracing this takes longer than all other checks, so another process looks up what it came to.
    name = lasting(__name__, density.general, str(structure), digest_of(*leaves))
    if (found := _cache.recall(name)) is None:
        arguments = density.general.shared(arguments[0], calls=1), *rest
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        found = run(_staged(density.general, structure, types), *arguments)
        _cache.keep(name, found)
    value, slope, score = found
    with np.errstate(invalid="ignore"):
        return value, slope + density.narrowed(score) @ along


@functools.lru_cache(maxsize=16)
def _staged(density: Density, structure: Any, types: tuple[Any, ...]) -> Staged:
    def evaluate(shared: Shared, group: Subject, draws: Array, across: Array) -> tuple[Array, Array, Array]:
        target = density.given(shared, [group], draws.shape[1])(jnp.zeros((), int))
        value, force, score = target.value_force_and_score(draws)
        return value, jnp.sum(force[..., 0] * across, axis=0), score[..., 0].T @ target.chain_rule

    return Staged(evaluate, [jax.tree.unflatten(structure, types)])
