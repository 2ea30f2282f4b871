"""Where the posterior lies, before any draw: its mode and curvature with the random effects integrated out.

A tight prior, or a variance estimated at zero, can put it far from the fit.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ppnlme._errors import ModelError
from ppnlme._estimation import EStep, Fit, Likelihood, conditional_draws, from_chunks
from ppnlme._inference.posterior.centring import Centring, fit_centring
from ppnlme._inference.posterior.priors import Prior
from ppnlme._lanes import Staged
from ppnlme._optimise import THOROUGH
from ppnlme._runtime import compiled_quickly, key_bits

_ITERATIONS = 25
_HALVINGS = 12
_DRAWS = 256  # of each subject's random effects, for the centring
_LONGEST_STEP = 2.0  # on a logarithmic scale
_LONGEST_DIFFERENCE = 0.5  # likewise
_WIDEST = 2.0  # a standard deviation on a logarithmic scale


class Peak(NamedTuple):
    mode: np.ndarray  # a position
    root: np.ndarray  # of the covariance
    there: EStep

    @property
    def point(self) -> np.ndarray:
        return self.there.point


class Laplace(NamedTuple):
    """The coordinates in which NUTS moves."""

    mode: np.ndarray  # a position
    root: np.ndarray  # of the covariance
    centring: Centring


def find_peak(fit: Fit, prior: Prior, rng: np.random.Generator) -> Peak:
    """Newton's method on the marginal posterior. All evaluations share their random numbers, to be smooth."""
    program = fit.basis.program
    likelihood, key = Likelihood(program, fit.basis.frames(), rng), key_bits(rng)
    per_unit = (
        program.parameters.ends > 0
    ) / fit.basis.maximum.reach()  # makes a move on a logarithm a number of large steps

    def height(position: np.ndarray) -> tuple[float, EStep]:
        point, density, *_ = _expand(prior.function, position, prior.numbers, 0 * position)
        found = likelihood.evaluate(np.asarray(point), THOROUGH, key)
        return float(density) + found.value if found.finite else np.nan, found

    position, (level, here) = prior.start, height(prior.start)
    if not np.isfinite(level):
        raise ModelError(
            "The posterior density is zero or undefined at the fit's estimates, or at the nearest values that the "
            "priors allow. Check the priors' numbers and supports, and that the fit converged."
        )
    # Differences along single coordinates would lose a direction in which two of them nearly cancel.
    axes, steps = _inverse_root(fit.basis.maximum.curvature, per_unit), np.ones(len(position))
    inverse = np.linalg.inv(axes)
    longest = _LONGEST_DIFFERENCE / np.maximum(np.max(np.abs(axes.T) * per_unit, axis=1), np.finfo(float).tiny)
    for remaining in reversed(range(_ITERATIONS)):
        likelihood.accept(here)
        information, steps = _information(likelihood, here, axes, np.minimum(steps, longest), key)
        jacobian, slope, bend = map(np.asarray, _expand(prior.function, position, prior.numbers, here.gradient)[2:])
        root = _inverse_root((inverse @ jacobian).T @ information @ (inverse @ jacobian) - bend, per_unit)
        better_steps = np.minimum(1 / np.sqrt(np.abs(np.diag(information)) + 1e-300), 4 * steps)
        if remaining == 0 or (np.sum((slope @ root) ** 2) < 0.5 and np.all(better_steps > steps / 3)):
            break
        move = root @ (slope @ root)
        move /= np.max(np.abs(move) * per_unit / _LONGEST_STEP, initial=1.0)
        for _ in range(_HALVINGS):
            if (trial := height(position + move))[0] > level:
                position, (level, here) = position + move, trial
                break
            move /= 2
        else:
            if np.all(better_steps > steps / 3):
                break
        steps = better_steps
    return Peak(position, root, here)


def approximate(fit: Fit, peak: Peak, rng: np.random.Generator) -> Laplace:
    program, here = fit.basis.program, peak.there
    frame = jax.tree.map(lambda x: from_chunks(program.batch, x), here.frames)
    anchor = fit.basis.anchor._replace(maximum=fit.basis.anchor.maximum._replace(point=here.point), frame=frame)
    draws = conditional_draws(program, anchor, _DRAWS, rng)
    return Laplace(peak.mode, peak.root, fit_centring(program, here.point, draws))


@functools.partial(compiled_quickly, static=1)
def _expand(prior: Staged, position: Array, numbers: Any, score: Array) -> tuple[Array, ...]:
    """The point, the log prior, the point's derivative; then two derivatives of log prior + score · point."""

    def slopes(position: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (point, density), pull_back = jax.vjp(lambda x: prior(0, x, numbers), position)
        (slope,) = pull_back((score, 1.0))
        return (point, slope), (point, density, slope)

    (jacobian, bend), (point, density, slope) = jax.jacfwd(slopes, has_aux=True)(position)
    return point, density, jacobian, slope, bend


def _information(
    likelihood: Likelihood, here: EStep, axes: np.ndarray, steps: np.ndarray, key: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Central differences of the score on the axes, and their steps, which shrink to keep the likelihood finite."""
    steps, rows = steps.copy(), np.zeros((len(steps), len(steps)))
    for index, axis in enumerate(axes.T):
        for _ in range(_HALVINGS):
            above, below = (
                likelihood.evaluate(here.point + side * steps[index] * axis, THOROUGH, key) for side in (1, -1)
            )
            if above.finite and below.finite:
                rows[index] = (below.gradient - above.gradient) @ axes / (2 * steps[index])
                break
            steps[index] /= 2
    return (rows + rows.T) / 2, steps


def _inverse_root(curvature: np.ndarray, per_unit: np.ndarray) -> np.ndarray:
    """A root of the inverse, with each eigenvalue made positive."""
    units = 1 / np.sqrt(np.abs(np.diag(curvature)) + (per_unit / _WIDEST) ** 2 + 1e-100)
    values, vectors = np.linalg.eigh(units[:, None] * curvature * units)
    floor = np.diag((per_unit * units / _WIDEST) ** 2)
    scaled = (vectors * np.maximum(np.abs(values), 1e-14)) @ vectors.T + floor
    return units[:, None] * np.linalg.inv(np.linalg.cholesky(scaled)).T
