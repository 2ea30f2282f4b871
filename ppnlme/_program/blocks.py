"""One population parameter: from its unconstrained coordinates to its value, with some of its entries held fixed."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints

from ppnlme._errors import ModelError
from ppnlme._results import Form

_COVARIANCES = (type(constraints.positive_definite), type(constraints.positive_semidefinite))
_SYMMETRIC = (*_COVARIANCES, type(constraints.corr_matrix))
_TRIANGULAR = (type(constraints.lower_cholesky), type(constraints.corr_cholesky))


@dataclass(frozen=True)
class Block:
    """One `numpyro.param`. This base class maps the whole of it with NumPyro's bijection for its constraint."""

    name: str
    constraint: Any
    start: np.ndarray
    fixed: np.ndarray  # bool, like `start`

    @property
    def held(self) -> np.ndarray:
        """The fixed values, and zeros elsewhere: compiled code must not depend on the start."""
        return np.where(self.fixed, self.start, 0.0)

    @property
    def size(self) -> int:
        return int(np.prod(biject_to(self.constraint).inverse_shape(self.start.shape)))

    @property
    def ends(self) -> np.ndarray:
        """For each coordinate, how many of its ends are boundaries: none, the one at minus infinity, or both."""
        inner = inner_constraint(self.constraint)
        if inner is constraints.ordered_vector or inner is constraints.positive_ordered_vector:
            return (
                (np.arange(self.size) % self.start.shape[-1] > 0) | (inner is not constraints.ordered_vector)
            ).astype(int)
        if inner is constraints.simplex or inner is constraints.corr_cholesky:
            return np.full(self.size, 2)
        return np.full(self.size, hasattr(inner, "lower_bound") + hasattr(inner, "upper_bound"))

    @property
    def free(self) -> np.ndarray:
        """The entries that have a coordinate. Where the rest determine some, as in a simplex, those are the last."""
        inner = inner_constraint(self.constraint)
        if inner is constraints.corr_cholesky:
            return np.tril(~self.fixed, -1)
        free = np.zeros(self.start.shape, bool)
        free[tuple(map(slice, biject_to(inner).inverse_shape(free.shape)))] = True
        return free & ~self.fixed

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of each entry taken alone."""
        inner, shape = inner_constraint(self.constraint), self.start.shape
        lower, upper = getattr(inner, "lower_bound", -np.inf), getattr(inner, "upper_bound", np.inf)
        if inner is constraints.corr_matrix or inner is constraints.corr_cholesky:
            lower, upper = -1.0, 1.0
        elif form_of(inner) != "full":
            lower = np.where(np.eye(shape[-1]), 0.0, -np.inf)
        elif inner is constraints.simplex or inner is constraints.positive_ordered_vector:
            lower, upper = 0.0, 1.0 if inner is constraints.simplex else np.inf
        return np.broadcast_to(lower, shape).astype(float), np.broadcast_to(upper, shape).astype(float)

    def constrain(self, coordinates: Array) -> Array:
        bijection = biject_to(self.constraint)
        return bijection(coordinates.reshape(bijection.inverse_shape(self.start.shape)))

    def constrain_beside(self, coordinates: Array, held: Array) -> Array:
        """For a block with nothing fixed: its value with the entries of `held` that are not NaN fixed after all."""
        return jnp.where(jnp.isnan(held), self.constrain(coordinates), held)

    def unconstrain(self, value: Array) -> Array:
        return biject_to(self.constraint).inv(value).ravel()

    def released(self) -> "Block":
        """The same parameter with nothing fixed, if it can be free."""
        if self.start.ndim > 2 and form_of(self.constraint) != "full":
            return self
        return make_block(self.name, self.constraint, self.start, np.zeros_like(self.fixed))

    def root(self, coordinates: Array) -> Array:
        """The Cholesky factor of a constrained matrix. A parameter that is such a factor is its own."""
        return self.constrain(coordinates)


class _Fixed(Block):
    size = 0

    @property
    def free(self) -> np.ndarray:
        return np.zeros(self.start.shape, bool)

    def constrain(self, coordinates: Array) -> Array:
        return jnp.asarray(self.start)

    def unconstrain(self, value: Array) -> Array:
        return jnp.zeros(0)


class _Elementwise(Block):
    @property
    def size(self) -> int:
        return int(np.sum(~self.fixed))

    def constrain(self, coordinates: Array) -> Array:
        return jnp.where(self.fixed, self.held, biject_to(self.constraint)(_scatter(coordinates, ~self.fixed)))

    def unconstrain(self, value: Array) -> Array:
        return biject_to(self.constraint).inv(value).ravel()[np.flatnonzero(~self.fixed)]


class _Triangle(Block):
    """A matrix with a coordinate for each free entry of its lower triangle: here a Cholesky factor."""

    @property
    def free(self) -> np.ndarray:
        return np.tril(~self.fixed)

    @property
    def size(self) -> int:
        return int(self.free.sum())

    @property
    def ends(self) -> np.ndarray:
        return np.eye(len(self.start), dtype=int)[self.free]

    def constrain(self, coordinates: Array) -> Array:
        entries = _scatter(coordinates, self.free)
        diagonal = np.eye(len(self.start), dtype=bool)
        return jnp.where(self.free, jnp.where(diagonal, jnp.exp(entries * diagonal), entries), self.held)

    def unconstrain(self, value: Array) -> Array:
        return jnp.where(np.eye(len(self.start), dtype=bool), jnp.log(value), value)[np.nonzero(self.free)]


class _Covariance(_Triangle):
    """Log variances and the artanh of partial correlations, so that any entry can be held while the rest move."""

    @property
    def free(self) -> np.ndarray:
        return np.tril(~self.fixed, 0 if isinstance(self.constraint, _COVARIANCES) else -1)

    @property
    def ends(self) -> np.ndarray:
        return 2 - np.eye(len(self.start), dtype=int)[self.free]

    def root(self, coordinates: Array) -> Array:
        return _root(_scatter(coordinates, self.free), self._held())

    def constrain(self, coordinates: Array) -> Array:
        return self.constrain_beside(coordinates, np.nan)

    def constrain_beside(self, coordinates: Array, held: Any) -> Array:
        held = jnp.where(self.free | self.free.T, held, self._held())
        factor = _root(_scatter(coordinates, self.free), held)
        return jnp.where(jnp.isnan(held), jnp.sum(factor[:, None] * factor, axis=-1), held)

    def _held(self) -> np.ndarray:
        return np.where(self.free | self.free.T, np.nan, self.start)

    def unconstrain(self, value: Array) -> Array:
        root = jnp.linalg.cholesky(value)
        rest = jnp.sqrt(jnp.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        entries = jnp.where(np.eye(len(value), dtype=bool), jnp.log(value), jnp.arctanh(root / rest))
        return entries[np.nonzero(self.free)]


def _root(entries: Array, held: Any) -> Array:
    """A covariance's Cholesky factor, from the coordinates in a lower triangle and the values that are not NaN."""
    size, free, known = len(entries), jnp.isnan(held), jnp.where(jnp.isnan(held), 1.0, held)
    sd = jnp.stack([jnp.where(free[i, i], jnp.exp(entries[i, i] / 2), jnp.sqrt(known[i, i])) for i in range(size)])
    rows, columns = np.arange(size), list[Array]()
    rest = jnp.ones(size)  # the length of what is left of each row of the correlation's Cholesky factor
    for j in range(size - 1):
        moves, stays = free[:, j] & (rows > j), ~free[:, j] & (rows > j)
        explained = sum(column * column[j] for column in columns)
        given = jnp.where(stays, known[:, j] / (sd * sd[j]) - explained, 0.0) / jnp.where(stays, rest[j], 1.0)
        columns.append(jnp.where(rows == j, rest, jnp.where(moves, rest * jnp.tanh(entries[:, j]), given)))
        rest = jnp.where(moves, rest / jnp.cosh(entries[:, j]), jnp.sqrt(jnp.where(stays, rest**2 - given**2, 1.0)))
    return sd[:, None] * jnp.stack([*columns, jnp.where(rows == size - 1, rest, 0.0)], axis=1)


def _scatter(values: Array, where: np.ndarray) -> Array:
    if where.all():
        return values.reshape(where.shape)
    return jnp.append(values, 0.0)[np.where(where, np.cumsum(where).reshape(where.shape) - 1, len(values))]


def inner_constraint(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def make_block(name: str, constraint: Any, start: np.ndarray, fixed: np.ndarray) -> Block:
    if (fixed | ~np.tri(len(fixed), dtype=bool) if form_of(constraint) == "cholesky" else fixed).all():
        return _Fixed(name, constraint, start, fixed)
    if start.ndim == 2 and isinstance(constraint, _SYMMETRIC):
        return _Covariance(name, constraint, start, fixed)
    if start.ndim > 2 and form_of(constraint) != "full":
        raise ModelError(f"{name!r} is a stack of constrained matrices. Declare each as a parameter of its own.")
    if isinstance(constraint, type(constraints.lower_cholesky)):
        return _Triangle(name, constraint, start, fixed)
    if not fixed.any():
        return Block(name, constraint, start, fixed)
    if inner_constraint(constraint).event_dim == 0:
        return _Elementwise(name, constraint, start, fixed)
    raise ModelError(f"The entries of {name!r} constrain each other ({constraint}). Fix all of them or none.")


def form_of(constraint: Any) -> Form:
    inner = inner_constraint(constraint)
    return "symmetric" if isinstance(inner, _SYMMETRIC) else "cholesky" if isinstance(inner, _TRIANGULAR) else "full"
