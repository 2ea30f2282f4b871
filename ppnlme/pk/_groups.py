"""A vmap rule that solves a large batch in small groups.

A vectorised loop runs until its slowest member is done, and rows that are close for one subject are days apart for
another. In groups, a subject's draws wait only for each other, and their arrays stay in the processor's cache.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ppnlme._runtime import VECTOR

_GROUP = 32

Vectorise = Callable[[Callable[..., Any]], Callable[..., Any]]


class _Level(NamedTuple):
    """One vmap."""

    size: int
    batched: list[bool]  # per argument


def in_groups(build: Callable[[Vectorise], Callable[..., Any]]) -> Callable[..., Any]:
    """Return a function of arrays that, under any nesting of vmaps, runs one group of their members after another.

    `build(vectorise)` returns the function for a group, whose results are floats with the members on their first axis.
    It is given the vmap over the members, so that it can put that inside a vmap of its own.
    """
    return _with_rule(build(lambda function: function), build, ())


def _with_rule(function: Callable[..., Any], build: Callable[[Vectorise], Any], levels: tuple[_Level, ...]) -> Any:
    types = []

    @jax.custom_batching.custom_vmap
    def wrapped(*arguments: Array) -> Any:
        result = function(*arguments)
        types.append(jax.tree.map(jax.typeof, result))
        return result

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        deeper = (_Level(size, batched), *levels)

        def stand_in(*_: Array) -> Any:
            return jax.tree.map(lambda x: jnp.full((size, *x.shape), jnp.nan, x.dtype), types[-1])

        # Tracing a solve takes a second. If another vmap maps an argument, its rule will replace that trace anyway.
        replaced = any(getattr(argument, "batch_dim", None) is not None for argument in arguments)
        solve = stand_in if replaced else lambda *arguments: _by_group(build, deeper, arguments)
        result = _with_rule(solve, build, deeper)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _by_group(build: Callable[[Vectorise], Any], levels: tuple[_Level, ...], arguments: tuple[Array, ...]) -> Any:
    # Members are most alike along the vmap that varies the fewest arguments: draws share their subject's records.
    alike = min(range(len(levels)), key=lambda k: sum(levels[k].batched))
    shape = tuple(level.size for level in levels)
    members = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), alike, -1)
    unmixed = 2 * shape[alike] >= _GROUP
    members = members.reshape(-1, shape[alike] if unmixed else members.size)
    count = members.shape[1]
    width = math.ceil(count / math.ceil(count / _GROUP))
    width += -width % VECTOR * (width > VECTOR)  # what whole registers leave goes one member at a time
    groups = np.pad(members, [(0, 0), (0, -count % width)], mode="edge").reshape(-1, width)
    within = [not unmixed or k == alike for k in range(len(levels))]  # whether each level varies within a group
    own_levels = [[k for k, level in enumerate(levels) if level.batched[n]] for n in range(len(arguments))]
    axes = [0 if any(within[k] for k in own) else None for own in own_levels]

    def vectorise(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function, in_axes=axes, axis_size=width)

    def one_group(indices: tuple[Array, ...]) -> Any:
        places = [index if varies else index[0] for index, varies in zip(indices, within, strict=True)]
        pairs = zip(arguments, own_levels, strict=True)
        return build(vectorise)(*(argument[tuple(places[k] for k in own)] for argument, own in pairs))

    results = jax.lax.map(one_group, tuple(map(jnp.asarray, np.unravel_index(groups, shape))))
    first = np.unique(groups, return_index=True)[1].reshape(shape)
    return jax.tree.map(lambda leaf: leaf.reshape(groups.size, *leaf.shape[2:])[first], results)


def while_any(unfinished: Callable[[Any], Array], step: Callable[[Any], Any], start: Any) -> Any:
    """`lax.while_loop`, with one predicate for a whole batch.

    For a loop with a predicate per member, vmap would move the members to the first axis of everything it carries.
    """

    def masked(loop: tuple[Array, Any]) -> tuple[Array, Any]:
        active, before = loop
        after = jax.tree.map(lambda new, old: jnp.where(active, new, old), step(before), before)
        return unfinished(after), after

    return jax.lax.while_loop(lambda loop: _any_member(loop[0]), masked, (unfinished(start), start))[1]


@jax.custom_batching.custom_vmap
def _any_member(flag: Array) -> Array:
    return flag


@_any_member.def_vmap
def _any_member_rule(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_member(flags.any()), False
