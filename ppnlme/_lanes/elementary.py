"""Logarithms and powers of float64, from operations that vectorise: XLA calls libm for each element.

They are written in `lax`, which traces several times as fast as `jax.numpy`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

_ROOT_OF_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


def log(x: Array) -> Array:
    """To rounding error."""
    # x = 2^exponent · m with m in [√½, √2), and log m = 2 artanh((m − 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = lax.shift_right_arithmetic(lax.sub(bits, _ROOT_OF_HALF), np.int64(52))
    mantissa = lax.bitcast_convert_type(lax.sub(bits, lax.shift_left(exponent, np.int64(52))), np.float64)
    ratio = lax.div(lax.sub(mantissa, 1.0), lax.add(mantissa, 1.0))
    square, series = lax.mul(ratio, ratio), lax.full_like(x, 2 / 21)
    for order in range(19, 0, -2):
        series = lax.add(lax.mul(series, square), 2 / order)
    whole = lax.convert_element_type(lax.convert_element_type(exponent, np.int32), np.float64)
    regular, positive = lax.add(lax.mul(whole, math.log(2)), lax.mul(ratio, series)), lax.gt(x, 0.0)
    special = replaced(lax.eq(x, 0.0), -np.inf, lax.select(positive, x, lax.full_like(x, np.nan)))
    return lax.select(lax.bitwise_and(positive, lax.lt(x, np.inf)), regular, special)


def replaced(condition: Array, value: float, array: Array) -> Array:
    """`jax.numpy.where`, for a condition of the array's shape."""
    return lax.select(condition, lax.full_like(array, value), array)


def broadcast(array: Any, shape: tuple[int, ...]) -> Array:
    """`jax.numpy.broadcast_to`, which is slow to trace."""
    return lax.broadcast_in_dim(array, shape, range(len(shape) - np.ndim(array), len(shape)))


def _log1p(x: Array) -> Array:
    # Kahan's correction cancels the rounding of 1 + x, which XLA's algebra would otherwise simplify away.
    rounded = lax.optimization_barrier(lax.add(x, 1.0))
    corrected = lax.mul(log(rounded), lax.div(x, lax.sub(rounded, 1.0)))
    return lax.select(lax.bitwise_or(lax.eq(rounded, 1.0), lax.eq(x, np.inf)), x, corrected)


def _pow(x: Array, y: Array, logarithm: Array) -> Array:
    """C's `pow` from log |x|, but -0.0 counts as 0.0, and a negative number to any power that is not whole is NaN."""
    size = replaced(lax.bitwise_or(lax.eq(y, 0.0), lax.eq(x, 1.0)), 1.0, lax.exp(lax.mul(y, logarithm)))
    odd = lax.sub(y, lax.mul(lax.floor(lax.mul(y, 0.5)), 2.0))
    sign = replaced(lax.ne(y, lax.floor(y)), np.nan, lax.sub(1.0, lax.mul(odd, 2.0)))
    return lax.select(broadcast(lax.lt(x, 0.0), size.shape), lax.mul(sign, size), size)


@jax.custom_jvp
def power(x: Array, y: Array) -> Array:
    """`lax.pow`, whose derivatives reuse its logarithm and its value. JAX's own take two more and another power."""
    return lax.pow(x, y)


@functools.partial(power.defjvp, symbolic_zeros=True)
def _power_and_tangent(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    x, y = map(jnp.asarray, primals)
    logarithm = lax.log(lax.abs(x))
    value, terms = _pow(x, y, logarithm), []
    if not isinstance(tangents[0], SymbolicZero):
        at_zero = jnp.where(y == 1, 1.0, jnp.where(y > 1, 0.0, y * np.inf))
        terms.append(tangents[0] * jnp.where(y == 0, 0.0, jnp.where(x == 0, at_zero, y * value / x)))
    if not isinstance(tangents[1], SymbolicZero):
        terms.append(tangents[1] * (value * jnp.where(x > 0, logarithm, jnp.where(x == 0, 0.0, np.nan))))
    return value, functools.reduce(lax.add, terms)


VECTORISED: dict[str, Callable[..., Array]] = {
    "log": log,
    "log1p": _log1p,
    "pow": lambda x, y: _pow(x, y, log(lax.abs(x))),
}
