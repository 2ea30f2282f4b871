"""Coordinates in which the random effects depend as little as possible on the parameters.

The program's coordinates u are non-centred: standard normal, times a likelihood ℓ(u). Moving the parameters by δ mostly
turns log ℓ(u) into τ·log ℓ(A·u + c). Typical values make the shift c, variances and correlations the lower-triangular
A, and the residual error the tempering τ. With log ℓ(u) ≈ pull·u − uᵀ·information·u / 2, u is then normal with
precision P and mean P⁻¹b:

    P = I + τ·Aᵀ·information·A,    b = τ·Aᵀ·(pull − information·c).

The sampler moves x, where u = P⁻¹b + P^(−1/2)·x. That is centred where a subject's data are rich, non-centred where
they are poor or a variance is small, and passes from one to the other as the parameters move. It is an exact change of
variables: a poor approximation costs time, never accuracy.

A scalar parameter acts linearly on log A. A covariance matrix does not: it makes A = L₀⁻¹L, which is linear in its
Cholesky factor L. Following L keeps A right as a correlation changes sign or a variance goes to zero.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._estimation import from_chunks, to_chunks
from ppnlme._lanes import Staged, identity, product, transform, transpose
from ppnlme._program import Density, Parameters, Program, Subject
from ppnlme._runtime import compiled_quickly
from ppnlme._sampling import control_pairs

_STEP = 0.05  # for differences of the force, in conditional standard deviations
_OWN_SHIFT = 0.9  # how much of what its own shift could explain is left to each subject
_RIDGE = 1e-10


class Centring(NamedTuple):
    point: np.ndarray  # where δ is zero
    roots: np.ndarray  # `Parameters.roots` at that point
    information: np.ndarray  # (effects, effects, subjects)
    pull: np.ndarray  # (effects, subjects)
    growth: np.ndarray  # (effects, effects, coordinates): the slope of log A
    mixing: np.ndarray  # (effects, effects, roots): that of A, for the coordinates that `growth` leaves out
    drift: np.ndarray  # (coordinates, effects, subjects): that of information·c
    tempering: np.ndarray  # (coordinates, subjects): that of log τ
    spread: np.ndarray  # (effects, effects, subjects): a root of the covariance of x, which a ridge makes wide

    def effects(self, point: Array, roots: Array, z: Array) -> tuple[Array, Array]:
        """u for x = spread·z, of shape (effects, subjects), and the log-determinant of that map plus a constant."""
        if len(z) == 0:
            return z, jnp.zeros(())
        shift, unit = point - self.point, np.eye(len(z))
        logarithm, weight = self.growth @ shift, jnp.exp(shift @ self.tempering)
        half = jnp.exp(jnp.diag(logarithm) / 2)
        # Close to the matrix exponential, and exact on the diagonal.
        scaling = half[:, None] * (unit + (1 - unit) * logarithm) * half
        transposed = product(scaling, jnp.sum(self.mixing * (roots - self.roots), axis=2) + unit).T[..., None]
        information = product(transposed, transpose(product(transposed, jnp.asarray(self.information))))
        pull = transform(transposed, self.pull - jnp.tensordot(shift, self.drift, 1))
        return _draw(identity(len(z)) + weight * information, weight * pull, transform(jnp.asarray(self.spread), z))


def _draw(precision: Array, pull: Array, x: Array) -> tuple[Array, Array]:
    """L⁻ᵀ(L⁻¹·pull + x) and −log det L, where LLᵀ is the precision. The first effect is drawn given the others."""
    pivot, column = precision[0, 0], precision[1:, 0]
    first, volume = pull[0] / pivot + x[0] / jnp.sqrt(pivot), -jnp.sum(jnp.log(pivot)) / 2
    if len(x) == 1:
        return first[None], volume
    slope = column / pivot
    others, rest = _draw(precision[1:, 1:] - slope[:, None] * column, pull[1:] - slope * pull[0], x[1:])
    return jnp.concatenate([(first - jnp.sum(slope * others, axis=0))[None], others]), volume + rest


def fit_centring(program: Program, point: np.ndarray, draws: np.ndarray) -> Centring:
    """From draws of the random effects given the data and a point, of shape (draws, subjects, effects)."""
    (count, subjects, size), u = draws.shape, draws.swapaxes(0, 1)
    if size == 0:
        return Centring(point, *[np.zeros((0, subjects))] * (len(Centring._fields) - 1))
    value, force, score = _measure(program, point, u)
    deviation = _centred(u)

    # The mean curvature, not the inverse covariance: along a curved ridge it is large, which keeps that subject
    # centred, where any other move would leave the ridge.
    steps = _STEP * u.std(axis=1, keepdims=True) + 1e-8
    slopes = np.stack([(force - _measure(program, point, u + steps * unit)[1]) for unit in np.eye(size)], axis=-1)
    curvature = np.nan_to_num(slopes / steps[:, :, None], posinf=0.0, neginf=0.0).mean(axis=1)
    values, vectors = np.linalg.eigh((curvature + curvature.swapaxes(1, 2)) / 2)
    information = (vectors * np.maximum(values - 1, 0.0)[:, None]) @ vectors.swapaxes(1, 2)
    precision = np.eye(size) + information
    pull = force.mean(axis=1) + np.einsum("sij,sj->si", precision, u.mean(axis=1))

    growth, shifts, tempering = _explain(
        score, u, value + np.sum(u**2, axis=2) / 2, force + u, program.density.site_sizes
    )
    roots, growth, mixing = _follow_roots(program.parameters, point, growth)
    # Tempering narrows a normal distribution about its mean, but makes a ridge no shorter.
    quadratic = _centred(np.sum(force * deviation, axis=2) / 2)
    normality = np.clip(np.sum(value * quadratic, axis=1) / (np.sum(quadratic**2, axis=1) + _RIDGE), 0.0, 1.0)

    x = deviation @ np.linalg.cholesky(precision)
    values, vectors = np.linalg.eigh((x.swapaxes(1, 2) @ x + np.eye(size)) / count)
    spread = (vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)
    return Centring(
        point=point,
        roots=roots,
        information=np.moveaxis(information, 0, -1),
        pull=pull.T,
        growth=growth,
        mixing=mixing,
        drift=(information @ shifts).T,
        tempering=tempering[:, None] * normality,
        spread=np.moveaxis(spread, 0, -1),
    )


def _explain(
    score: np.ndarray, u: np.ndarray, height: np.ndarray, slope: np.ndarray, site_sizes: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes of log A, of each subject's c and of log τ, given log ℓ and its gradient over (subjects, draws).

    They are a regression: score = slope·(growth·u + shift) + tempering·height + constant. For a normal likelihood
    several answers fit, and a shift that is the same for all subjects is preferred.
    """
    size = u.shape[2]
    rows, columns = np.array(control_pairs(tuple(site_sizes)).T.tolist()).T
    design = _centred(np.concatenate([slope[..., rows] * u[..., columns], height[..., None], slope], axis=2))
    own, score = _centred(slope), _centred(score)
    pooled = [(x - _OWN_SHIFT * own @ _regress(own, x)).reshape(-1, x.shape[2]) for x in (design, score)]
    coefficients, growth = _regress(*pooled), np.zeros((size, size, score.shape[2]))
    growth[rows, columns] = coefficients[: len(rows)]
    return growth, coefficients[-size:] + _regress(own, score - design @ coefficients), coefficients[len(rows)]


def _follow_roots(parameters: Parameters, point: np.ndarray, growth: np.ndarray) -> tuple[np.ndarray, ...]:
    """The Cholesky factors at the point, and `growth` divided into what stays and the slopes in those factors."""
    jacobian, roots = map(np.asarray, _linearise(parameters.roots, point))
    growth, mixing, first = growth.copy(), np.zeros((*growth.shape[:2], len(roots))), 0
    for block, span in parameters.matrices:
        entries = slice(first, first := first + block.start.size)
        slopes = growth[..., span] @ np.linalg.pinv(jacobian[entries, span])
        # Scaling a covariance's factor widens each effect as much. A precision's narrows it, and not linearly.
        if np.trace(slopes @ roots[entries]) > -0.5:
            mixing[..., entries], growth[..., span] = slopes, 0.0
    return roots, growth, mixing


@functools.partial(compiled_quickly, static=1)
def _linearise(function: Staged, point: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: function(0, x))(point), function(0, point)


def _regress(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    gram = design.swapaxes(-1, -2) @ design
    return np.linalg.solve(gram + _RIDGE * (1 + gram) * np.eye(gram.shape[-1]), design.swapaxes(-1, -2) @ response)


def _centred(array: np.ndarray) -> np.ndarray:
    return array - array.mean(axis=1, keepdims=True)


def _measure(program: Program, point: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    """The log-density and its gradients in u and in the point, each over (subjects, draws, ...)."""
    batch = program.batch
    found = _derivatives(program.density, point, batch.arrays, to_chunks(batch, u[batch.members]))
    return [np.nan_to_num(from_chunks(batch, x), posinf=0.0, neginf=0.0) for x in found]


@functools.partial(compiled_quickly, static=1)
def _derivatives(density: Density, point: Array, groups: Sequence[Subject], positions: Array) -> tuple[Array, ...]:
    targets = density.at(point, groups, positions.shape[-1])

    def of_chunk(arguments: tuple[Array, Array]) -> tuple[Array, ...]:
        target = targets(arguments[0])
        value, force, score = target.value_force_and_score(jnp.moveaxis(arguments[1], 0, -1))
        return value.T, jnp.moveaxis(force, -1, 0), jnp.einsum("hsd,hk->dks", score, target.chain_rule)

    return lax.map(of_chunk, (jnp.arange(len(positions)), positions))
