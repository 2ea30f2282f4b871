"""A few proposals per subject that together follow a curved or multimodal conditional distribution.

With two observations for three random effects, that distribution is a thin, bent ridge, which no single ellipse covers.
The components are fitted to the weighted draws by one EM step in each E step (Cappé et al. 2008, Adaptive importance
sampling in general mixture classes).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import factor, product, store, total, transform, transpose

_SEEDS = np.array([-1.1, 0.0, 1.1])  # in SDs along the longest axis
COMPONENTS = len(_SEEDS)


class Mixture(NamedTuple):
    centre: Array  # (effects, components, subjects)
    scale: Array  # (effects, effects, components, subjects), lower triangular
    seeded: Array  # per subject, 1 or 0


def first_mixture(chunks: int, size: int, subjects: int) -> Mixture:
    """Every component is the random effects' own distribution, so that the first draws look everywhere."""
    scale = np.broadcast_to(np.eye(size)[:, :, None, None], (chunks, size, size, COMPONENTS, subjects))
    return Mixture(np.zeros((chunks, size, COMPONENTS, subjects)), scale.copy(), np.zeros((chunks, subjects)))  # type: ignore[arg-type]


def longest_axis(scale: Array) -> Array:
    """Roughly that of the ellipse, one SD long, by the power method."""
    direction: Any = np.cos(np.arange(len(scale)))[:, None] * np.ones(scale.shape[1:])
    inner = store(product(transpose(scale), scale))
    squared = store(product(inner, inner))
    direction = store(transform(squared, store(transform(squared, transform(inner, direction)))))
    return store(transform(scale, direction) * lax.rsqrt(total(direction**2)))


def refit(mixture: Mixture, moments: Array, origin: Array, draws: Array, centre: Array, scale: Array) -> Mixture:
    """`moments` are those of (1, u − origin) under each component's share of the weights: (1 + effects)² × components ×
    subjects. A component that caught almost nothing starts again within the ellipse of `centre` and `scale`."""
    size = len(origin)
    mass = moments[0, 0]
    mean = store(moments[0, 1:] / mass)
    count = draws * mass
    share, shift = count / (count + size + size**2 / 2), mean + origin[:, None] - mixture.centre
    fitted = (1 - share) * product(mixture.scale, transpose(mixture.scale))
    fitted += share * (moments[1:, 1:] / mass - mean[:, None] * mean + (1 - share) * shift[:, None] * shift)

    whole, axis = product(scale, transpose(scale)), longest_axis(scale)
    alive = store((count > 1.5) & (mass > 0.01) & (mixture.seeded > 0))
    covariance = jnp.where(alive, fitted, (whole - 0.6 * axis[:, None] * axis)[:, :, None])
    return Mixture(
        jnp.where(alive, mixture.centre + share * shift, centre[:, None] + _SEEDS[:, None] * axis[:, None]),
        factor(covariance.reshape(size, size, -1), floor=1e-20)[0].reshape(covariance.shape),
        jnp.ones_like(mixture.seeded),
    )
