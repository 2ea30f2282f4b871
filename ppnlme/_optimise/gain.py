"""The gain: the share of a noisy Newton step to take.

A Kalman filter weighs the Monte Carlo error of the new gradient against the error of the current point. The gain is 1
far from the maximum, and falls like 1/k once only noise is left, as stochastic approximation requires. All distances
are root mean squares over the coordinates, in standard errors.
"""

from typing import NamedTuple

import numpy as np

from ppnlme._optimise.metric import standard_errors
from ppnlme._optimise.objective import Evaluation, noise_at

_NOISE_MEMORY = 0.55  # the noise is itself estimated, and more often too low than too high; it may fall this fast
# A Newton step misses by a share of its length, since the curvature is inexact: at least this much,
_LEAST_MISS = 0.15
_MISS_PER_WEAKNESS = 0.5  # more where a standard error on a logarithm is large, and the function less like a parabola,
_MOST_EXPECTED_MISS, _MOST_MISS = 0.55, 0.65  # and as much as the last step was seen to miss, up to these.
_LEAST_SIGNAL = 0.3  # of a step's length², however large its noise seems


class Progress(NamedTuple):
    distance: float = np.inf  # the length of a whole Newton step
    noise: float = 0.0  # its Monte Carlo error
    gain: float = 1.0  # the share of it to take
    error: float = np.inf  # the expected distance from the maximum after that
    effort: int = 0


def lengths(steps: np.ndarray, axes: np.ndarray, yardstick: np.ndarray | None = None) -> tuple[float, float]:
    """The squared length of a step on the axes, or the sum over several: by coordinate, and taken together.

    By coordinate, a weak direction that they all share counts in full; taken together, a strong one does. The rows of
    `yardstick` are further quantities that must be precise, each divided by its standard error.
    """
    errors = standard_errors(axes)
    moves = steps @ (axes[errors > 0].T / errors[errors > 0])
    by_coordinate = np.vdot(moves, moves) / moves.shape[-1]
    if yardstick is not None:
        by_coordinate = max(by_coordinate, np.sum((steps @ (yardstick @ axes).T) ** 2) / len(yardstick))
    return float(by_coordinate), float(np.vdot(steps, steps) / axes.shape[1])


def advance(
    last: Progress,
    here: Evaluation,
    axes: np.ndarray,
    weakness: float,
    least_noise: float = 0.0,
    yardstick: np.ndarray | None = None,
) -> Progress:
    """One step of the filter. `weakness` is the largest standard error on a logarithm or a logit."""
    distance = max(lengths(here.gradient @ axes, axes, yardstick))
    remembered = _NOISE_MEMORY * noise_at(last.noise, last.effort, here.effort)
    noise = max(lengths(here.noise @ axes, axes, yardstick)[0], least_noise**2, remembered**2)
    before = max(last.error**2 if np.isfinite(last.error) else 1.0, distance - noise)
    gain = before / (before + noise) if noise > 0 else 1.0

    left = max(distance - noise - (last.gain * last.noise) ** 2, 0.0)  # what the last step missed, its own noise apart
    seen = min(np.sqrt(left) / last.distance, _MOST_MISS) if last.distance > 0 else 0.0
    miss = max(min(_LEAST_MISS + _MISS_PER_WEAKNESS * weakness, _MOST_EXPECTED_MISS), seen)
    error = (1 - gain) * before + (miss / (1 - miss) * gain) ** 2 * max(distance - noise, _LEAST_SIGNAL * distance)
    return Progress(float(np.sqrt(distance)), float(np.sqrt(noise)), gain, float(np.sqrt(error)), here.effort)
