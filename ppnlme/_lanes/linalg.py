"""Linear algebra on one small matrix per subject, with subjects last. Batched LAPACK is slow at this size."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_WRITTEN = 16  # a reduction that is written out fuses with what is around it, but its code grows with it


def total(array: Array) -> Array:
    """The sum over the first axis."""
    return _reduce(lax.add, jnp.sum, array)


def multiplied(array: Array) -> Array:
    return _reduce(lax.mul, jnp.prod, array)


def largest(array: Array) -> Array:
    return _reduce(lax.max, jnp.max, array)


def _reduce(combine: Callable[[Array, Array], Array], whole: Callable[..., Array], array: Array) -> Array:
    if not 0 < len(array) <= _LONGEST_WRITTEN:
        return whole(array, axis=0)
    return functools.reduce(combine, (lax.index_in_dim(array, k, keepdims=False) for k in range(len(array))))


def rows(array: Array, index: np.ndarray, axis: int = 0) -> Array:
    """`numpy.take`, for indices that are known to be in range."""
    others = (*range(axis), *range(axis + index.ndim, array.ndim + index.ndim - 1))
    numbers, sizes = lax.GatherDimensionNumbers(others, (axis,), (axis,)), list(array.shape)
    sizes[axis] = 1
    return lax.gather(array, index[..., None].astype(np.int32), numbers, sizes, mode="promise_in_bounds")


def diagonal(matrix: Array) -> Array:
    return matrix.reshape(len(matrix) ** 2, *matrix.shape[2:])[:: len(matrix) + 1]


def identity(size: int) -> np.ndarray:
    return np.eye(size)[:, :, None]


def product(left: Array, right: Array) -> Array:
    return sum((left[:, k, None] * right[k] for k in range(len(right))), jnp.zeros((len(left), *right.shape[1:])))


def transform(matrix: Array, vectors: Array) -> Array:
    """Multiply vectors of shape (size, subjects), or (size, subjects, draws)."""
    matrix = matrix.reshape(matrix.shape + (1,) * (vectors.ndim + 1 - matrix.ndim))
    return sum((matrix[:, k] * vectors[k] for k in range(len(vectors))), jnp.zeros_like(vectors))


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def log_determinant(triangular: Array) -> Array:
    return total(jnp.log(diagonal(triangular)))


def factor(matrix: Array, floor: float) -> tuple[Array, Array]:
    """The Cholesky factor and its inverse. Each pivot is made positive and at least `floor`, so both always exist."""
    size = len(matrix)
    index = np.arange(size)[:, None]

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, root, inverse = state
        pivot = jnp.sqrt(jnp.maximum(jnp.abs(rest[k, k]), floor))
        below = jnp.where(index > k, rest[:, k] / pivot, 0.0)
        row, here = inverse[k] / pivot, index == k
        return (
            rest - below[:, None] * below,
            jnp.where(here, jnp.where(here, pivot, below)[:, None], root),
            jnp.where(here[:, None], row, inverse - below[:, None] * row),
        )

    return lax.fori_loop(0, size, eliminate, (matrix, 0 * matrix, jnp.broadcast_to(identity(size), matrix.shape)))[1:]


def solve(matrix: Array, columns: Array, pivoting: bool = False) -> Array:
    """Solve for several right-hand sides by Gauss-Jordan elimination. A positive-definite matrix needs no pivoting."""
    size = len(matrix)
    index = np.arange(size).reshape(size, *(1,) * (matrix.ndim - 1))

    def eliminate(k: Array, system: Array) -> Array:
        row = system[k]
        if pivoting:
            largest = index == jnp.argmax(jnp.where(index[:, 0] >= k, jnp.abs(system[:, k]), -1.0), axis=0)
            row, system = jnp.sum(jnp.where(largest, system, 0.0), axis=0), jnp.where(largest, row, system)
        row = row / row[k]
        return jnp.where(index == k, row, system - system[:, k, None] * row)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, columns], axis=1))[:, size:]
