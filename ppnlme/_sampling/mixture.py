"""A few proposals per subject that together follow a curved or multimodal conditional distribution.

With two observations for three random effects, that distribution is a thin, bent ridge, which no single ellipse covers.
The components are fitted to the weighted draws by one EM step in each E step (Cappé et al. 2008, Adaptive importance
sampling in general mixture classes).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

SEEDS = np.array([-1.1, 0.0, 1.1])  # in SDs along the longest axis
COMPONENTS = len(SEEDS)


class Mixture(NamedTuple):
    centre: Array  # (effects, components, subjects)
    scale: Array  # (effects, effects, components, subjects), lower triangular
    seeded: Array  # per subject, 1 or 0


def first_mixture(chunks: int, size: int, subjects: int) -> Mixture:
    """Every component is the random effects' own distribution, so that the first draws look everywhere."""
    scale = np.broadcast_to(np.eye(size)[:, :, None, None], (chunks, size, size, COMPONENTS, subjects))
    return Mixture(np.zeros((chunks, size, COMPONENTS, subjects)), scale.copy(), np.zeros((chunks, subjects)))  # type: ignore[arg-type]
