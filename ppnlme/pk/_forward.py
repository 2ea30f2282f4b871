"""Derivatives of an adaptive solve by forward sensitivities, for use in either mode."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ppnlme._lanes import store
from ppnlme._runtime import as_one_kernel
from ppnlme.pk._field import State
from ppnlme.pk._groups import Vectorise, in_groups

_DIRECTIONS = "ppnlme sensitivities"
_SENSITIVITY_TOLERANCE = 100  # times that of the state, so that it seldom changes the steps


def value_and_jacobian(
    function: Callable[..., Any], moving: Sequence[int], vectorise: Vectorise = lambda function: function
) -> Callable[..., tuple[Any, Any]]:
    """Differentiate a solve in every entry of its `moving` arguments at once. They are on the Jacobian's last axis."""

    def along(direction: Array, *arguments: Array) -> tuple[Any, Any]:
        def of_moving(*values: Array) -> Any:
            replaced = dict(zip(moving, values, strict=True))
            return function(*(replaced.get(k, argument) for k, argument in enumerate(arguments)))

        values = [arguments[k] for k in moving]
        point, unravel = ravel_pytree(values)
        size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(point), 1.0))  # puts sensitivities in the units of the state
        value, slope = jax.jvp(of_moving, values, unravel(size * direction))
        return value, jax.tree.map(lambda leaf: leaf / jnp.sum(size * direction), slope)

    def differentiate(directions: Array, *arguments: Array) -> tuple[Any, Any]:
        # The vmap over directions is the outer one, so that loops have a group's members on their last axis.
        def of_group(direction: Array) -> tuple[Any, Any]:
            return vectorise(partial(along, direction))(*arguments)

        return jax.vmap(of_group, out_axes=(None, -1), axis_name=_DIRECTIONS)(directions)

    return differentiate


def by_sensitivities(function: Callable[..., Any], *arguments: Any, joined: bool = False) -> Any:
    """Return `function(*arguments)`, to be differentiated through its Jacobian.

    The Jacobian has a column per input number that has a tangent, however many parameters those inputs came from.
    `function` must not close over traced values. An output that is NaN has a zero derivative, so that rows which the
    caller ignores cannot spoil the others. If `joined`, all that a group does is compiled into one kernel.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    def by_group(build: Callable[[Vectorise], Callable[..., Any]]) -> Callable[..., Any]:
        return in_groups(lambda vectorise: as_one_kernel(build(vectorise)) if joined else build(vectorise))

    def with_tangent(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        moving = [k for k in moving if jnp.issubdtype(primals[k].dtype, jnp.floating)]
        direction, _ = ravel_pytree([tangents[k] for k in moving])

        def differentiate(vectorise: Vectorise) -> Callable[..., tuple[Any, Any]]:
            return partial(value_and_jacobian(flat, moving, vectorise), np.eye(len(direction), dtype=direction.dtype))

        def apply(value: Array, jacobian: Array) -> Array:
            return jnp.sum(jnp.where(jnp.isnan(value)[..., None], 0.0, jacobian) * direction, axis=-1)

        value, jacobian = by_group(differentiate)(*primals)
        return value, jax.tree.map(apply, value, jacobian)

    wrapped = jax.custom_jvp(lambda *leaves: by_group(lambda vectorise: vectorise(flat))(*leaves))
    wrapped.defjvp(with_tangent, symbolic_zeros=True)
    return wrapped(*leaves)


def _ratio(error: State, before: State, after: State, rtol: Array, atol: State) -> Array:
    states = zip(error, before, after, atol, strict=True)
    return reduce(jnp.maximum, [abs(e) / (floor + rtol * jnp.maximum(abs(y0), abs(y1))) for e, y0, y1, floor in states])


@jax.custom_jvp
def error_ratio(error: State, before: State, after: State, rtol: Array, atol: State) -> Array:
    """A step's largest error as a multiple of the tolerance. Within `value_and_jacobian`, of the sensitivities too.

    A state that rests at its baseline has no error at any step length, while its sensitivities may be exploding.
    """
    return _ratio(error, before, after, rtol, atol)


@error_ratio.defjvp
def _error_ratio_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (error, before, after, rtol, atol), slopes = jax.lax.stop_gradient((primals, tangents))
    sizes = [abs(value) + abs(slope) for value, slope in zip(before, slopes[1], strict=True)]
    of_slopes = _ratio(slopes[0], sizes, slopes[2], rtol, atol) / _SENSITIVITY_TOLERANCE
    # A derivative that does not exist, as of x**γ at 0, shows in the result; shorter steps would not mend it.
    # Unless they are stored first, XLA computes them across the directions, where it cannot vectorise.
    worst = jax.lax.pmax(store(jnp.where(jnp.isnan(of_slopes), 0.0, of_slopes)), _DIRECTIONS)
    ratio = jnp.maximum(_ratio(error, before, after, rtol, atol), worst)
    return ratio, jnp.zeros_like(ratio)
