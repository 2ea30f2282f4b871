"""Control variates: functions of a draw whose conditional mean is known to be zero.

With f the gradient of the log-density in the coordinates u, Stein's identity gives f_i and f_i·u_j + δ_ij. Regressing
the score on them removes all of its Monte Carlo error for a normal conditional distribution, and most of it otherwise.
They also span the difference between a centred and a non-centred parametrisation, so the result is as good as the
better of the two, whether a variance is large or almost zero.

With fewer observations than random effects, the conditional distribution is a thin ridge, and it bends. Then
f_i·h + ∂h/∂u_i are controls too, with h a hyperbola along the ridge.
"""

from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from ppnlme._lanes import identity, rows, solve, store, total

_ALL_PAIRS = 6  # with more effects than this, only those of one site are paired
_BEND = 6.0  # the square of the SDs over which a ridge is taken to turn; a parabola's far draws would have too much say
_RIDGE = 1e-12  # just clear of rounding: where a subject's data pin down a sum of effects, the controls nearly coincide


@dataclass(frozen=True)
class Controls:
    site_sizes: tuple[int, ...]  # how the effects divide into blocks that a covariance may mix
    bent: bool

    def __len__(self) -> int:
        return (1 + self.bent) * sum(self.site_sizes) + control_pairs(self.site_sizes).shape[1]

    def __call__(self, deviation: Array, force: Array, axis: Array | None = None) -> list[Array]:
        """At draws of shape (effects, lanes, subjects), as a `deviation` from a centre. `axis` is along the ridge."""
        i, j = control_pairs(self.site_sizes)
        found = [force, rows(force, i) * rows(deviation, j) + (i == j)[:, None, None]]
        if self.bent:
            assert axis is not None
            slope = store(axis / total(axis**2))[:, None]
            along = store(total(slope * deviation))
            height = store(jnp.sqrt(_BEND + along**2))
            found.append(force * height + slope * along / height)
        return found


@cache
def control_pairs(site_sizes: tuple[int, ...]) -> np.ndarray:
    """The i and j of the second order. A Cholesky factor moves u_i along u_j for j ≤ i only."""
    site = np.repeat(np.arange(len(site_sizes)), site_sizes)
    return np.array(np.nonzero(np.tril((site[:, None] == site) | (len(site) <= _ALL_PAIRS))))


def controlled_mean(weights: Array, sums: Array, products: Array) -> tuple[Array, Array]:
    """The mean score and a draw of its error. The last axes are (halves, subjects). `sums` are of the controls and then
    the score, and `products` of each control with each of those.

    A bias adds up over subjects where noise averages out, so two are removed. Each half is corrected with the other
    half's regression, not its own. And a jackknife over the halves undoes the division by the sum of the weights.
    """
    controls, means = len(products), store(sums / weights)
    covariances = store(products / weights - means[:controls, None] * means)
    gram = covariances[:, :controls] + identity(controls)[..., None] * (_RIDGE * covariances[:, :controls] + 1e-30)
    adjustment = solve(gram.reshape(controls, controls, -1), means[:controls, None, ::-1].reshape(controls, 1, -1))
    corrections = total(adjustment.reshape(controls, 1, *weights.shape) * covariances[:, controls:])
    first, second = store(means[controls:] - corrections[:, ::-1]).swapaxes(0, 1)
    error = (first - second) / 2
    return (first + second) / 2 + 2 * (weights[0] - weights[1]) / (weights[0] + weights[1]) * error, error
