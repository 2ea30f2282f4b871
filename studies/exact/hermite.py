"""The likelihood of a model with a few random effects, by adaptive Gauss-Hermite quadrature.

A subject with an outlier can have two modes: one that ignores it, and one that explains it. Oral absorption has two as
well. So a rule is laid on each of the best two modes, which usually coincide, and the integrand is shared between them
in proportion to their Laplace approximations.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from exact.deviance import Deviance, compiled

Rows = Mapping[str, Any]  # columns, each (subjects, rows); or one subject's

_SCOUTS = (-2.0, -1.0, 0.0, 1.0, 2.0)  # modes are sought from 0, and from the best other point of this grid
_SCOUT_SPACINGS = (0.8, 3.0)  # with each of these steps, in SDs: Newton's method from 0 can leap past a mode close by
_SAME_MODE = 1e-2  # a distance in SDs
_STEP_LENGTHS = (16.0, 4.0, 1.0, 0.4, 0.1, 1e-2, 1e-3, 1e-5, 0.0)  # as shares of Newton's step; the best is taken
_MOST_STEPS = 100
_SETTLED = 1e-10  # a gain in log-density
_NEGLIGIBLE = -40.0  # a node's log weight, against the largest


@functools.cache
def hermite_rule(nodes: int, effects: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and log weights of a product rule for the mean over standard normal effects."""
    line, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=effects)))
    log_weights = np.log(weights / weights.sum())[index].sum(axis=1)
    kept = log_weights > log_weights.max() + _NEGLIGIBLE
    return line[index[kept]], log_weights[kept]


class Quadrature:
    """`log_density(point, z, rows)` is that of one subject's observations, given its standard normal effects z."""

    def __init__(self, log_density: Callable[[Array, Array, Rows], Array], effects: int) -> None:
        self.log_density, self.effects = log_density, effects
        self._modes = compiled(jax.vmap(self._two_modes, (None, 0)))
        self._deviance = compiled(jax.value_and_grad(self._total))

    def deviance(self, rows: Rows, nodes: int) -> Deviance:
        rule = hermite_rule(nodes, self.effects)
        return lambda point: self._deviance(point, rows, self._modes(point, rows), rule)

    def _height(self, z: Array, point: Array, rows: Rows) -> Array:
        height = self.log_density(point, z, rows) - z @ z / 2
        return jnp.where(jnp.isnan(height), -jnp.inf, height)

    def _two_modes(self, point: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """For each mode: its place, a root of the covariance there, and its height."""
        height = functools.partial(self._height, point=point, rows=rows)
        scouts = jnp.array([z for z in itertools.product(_SCOUTS, repeat=self.effects) if any(z)])
        best = [step * scouts[jnp.argmax(jax.vmap(height)(step * scouts))] for step in _SCOUT_SPACINGS]
        modes, roots, tops = jax.vmap(functools.partial(_mode, height))(jnp.stack([jnp.zeros(self.effects), *best]))
        first = jnp.argmax(tops)
        apart = jnp.linalg.norm(modes - modes[first], axis=1) > _SAME_MODE
        kept = jnp.stack([first, jnp.where(apart.any(), jnp.argmax(jnp.where(apart, tops, -jnp.inf)), first)])
        return modes[kept], roots[kept], tops[kept]

    def _total(self, point: Array, rows: Rows, modes: Any, rule: tuple[Array, Array]) -> Array:
        def subject(rows: Rows, centres: Array, roots: Array, tops: Array) -> Array:
            z = (centres[:, None] + rule[0] @ roots.mT).reshape(-1, self.effects)
            distances = jnp.square((z - centres[:, None]) @ jnp.linalg.inv(roots).mT).sum(axis=-1)
            laplace = logsumexp(tops[:, None] - distances / 2, axis=0)
            masses = tops + jnp.linalg.slogdet(roots)[1]
            log_weights = (masses[:, None] + rule[1]).ravel() - laplace
            # A node at which the density overflows counts for nothing, but would make the gradient NaN.
            heights = jax.vmap(self._height, (0, None, None))
            usable = heights(z, jax.lax.stop_gradient(point), rows) > tops.max() - 1e3
            safe = jnp.where(usable[:, None], z, centres[jnp.argmax(tops)])
            return logsumexp(jnp.where(usable, heights(safe, point, rows) + log_weights, -jnp.inf))

        return -2 * jax.vmap(subject)(rows, *modes).sum()


def _mode(height: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """Newton's method with a line search. Where the curvature is not that of a maximum, it is made so."""
    identity = jnp.eye(len(start))

    def step(state: tuple[Array, Array, Array, Array, int]) -> tuple[Array, Array, Array, Array, int]:
        z, _, top, _, count = state
        curvature = -jax.hessian(height)(z)
        factor = jnp.linalg.cholesky(curvature)
        shifted = jnp.linalg.cholesky(curvature + (1 + jnp.abs(curvature).sum()) * identity)
        factor = jnp.where(jnp.isfinite(factor).all(), factor, shifted)
        root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T
        root = jnp.where(jnp.isfinite(root).all(), root, identity)
        trials = z + jnp.array(_STEP_LENGTHS)[:, None] * jnp.nan_to_num(root @ root.T @ jax.grad(height)(z))
        heights = jax.vmap(height)(trials)
        return trials[jnp.argmax(heights)], root, heights.max(), heights.max() - top, count + 1

    first = (start, identity, jnp.array(-jnp.inf), jnp.array(jnp.inf), 0)
    z, root, top, _, _ = jax.lax.while_loop(lambda state: (state[3] > _SETTLED) & (state[4] < _MOST_STEPS), step, first)
    return z, root, top
