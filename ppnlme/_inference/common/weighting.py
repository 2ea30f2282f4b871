"""Importance sampling over the parameters: a first proposal, and what to do with the weights."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

_DEGREES_OF_FREEDOM = 5
_SHORTEST_TAIL = 20  # weights, for a Pareto fit


class Student(NamedTuple):
    """A multivariate Student-t distribution."""

    centre: np.ndarray
    root: np.ndarray  # any square root of the scale matrix

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.standard_normal((count, len(self.centre))) @ self.root.T
        return self.centre + normal / np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size, freedom = len(self.centre), _DEGREES_OF_FREEDOM
        distance = np.sum(np.linalg.solve(self.root, (points - self.centre).T) ** 2, axis=0)
        constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * np.log(freedom * np.pi)
        return constant - np.linalg.slogdet(self.root)[1] - (freedom + size) / 2 * np.log1p(distance / freedom)

    def adapted(self, points: np.ndarray, log_weights: np.ndarray) -> "Student":
        """Fitted to the weighted points, as far as they can tell."""
        log_weights = flattened(log_weights, len(self.centre))
        weights, effective = softmax(log_weights), effective_size(log_weights)
        centre, trust = weights @ points, effective / (effective + len(self.centre))
        covariance = (weights * (points - centre).T) @ (points - centre)
        return Student(centre, np.linalg.cholesky(trust * covariance + (1 - trust) * self.root @ self.root.T))


def effective_size(log_weights: np.ndarray) -> float:
    return float(effective_sizes(softmax(log_weights)))


def effective_sizes(weights: np.ndarray) -> np.ndarray:
    """About how many independent draws weighted ones are worth, for weights that sum to 1 along the last axis."""
    return 1 / np.sum(weights**2, axis=-1)


def flattened(log_weights: np.ndarray, size: int) -> np.ndarray:
    """Weights too uneven to give a covariance matrix of this `size` are raised to a power below 1."""
    power = 1.0
    while effective_size(power * log_weights) < min(10 * size, len(log_weights) / 4) and power > 0.01:
        power *= 0.8
    return power * log_weights


def resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` indices in rising order. Systematic resampling adds less noise than independent draws."""
    return np.searchsorted(np.cumsum(softmax(log_weights))[:-1], (rng.random() + np.arange(count)) / count, "right")


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of a generalised Pareto distribution fitted to the largest weights.

    Above 0.7, a mean under the weights cannot be trusted, however large their effective size (Vehtari et al. 2024,
    Pareto smoothed importance sampling).
    """
    from scipy.stats import genpareto  # slow to import

    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    largest = np.sort(softmax(log_weights))[-count - 1 :]
    excess = largest[1:] - largest[0]
    if count < _SHORTEST_TAIL or not np.median(excess) > 0:
        return np.inf
    return float(genpareto.fit(excess / np.median(excess), 0.3, floc=0, scale=1)[0])
