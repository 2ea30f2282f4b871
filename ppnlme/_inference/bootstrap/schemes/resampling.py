"""Conditional draws by importance resampling, from the proposals that the fit has learnt.

It needs only values of the density, and far fewer than Markov chains do, so it seldom compiles anything.
A saved bootstrap draws its pools again, so for a given fit and seed the result must never change.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from ppnlme._inference.common import effective_sizes
from ppnlme._program import Program
from ppnlme._sampling import Frame
from ppnlme._simulation import Heights

# Of a round's draws, from the frame, from each component of its mixture, and from the effects' own distribution.
_SHARES = np.array([128, 32, 32, 32, 32])
_ROUND, _MOST_ROUNDS = int(_SHARES.sum()), 16
_WIDTHS = 0.6 * np.array([1.0, 1.3, 1.3, 1.3, 1.0])  # of logistic proposals: at 0.6 their SD is 1.09
_EFFECTIVE = 1.25  # draws, for each that is wanted
_STRIDE = 101  # a prime just above the draws wanted: they try different points, and each comes to all in the end
_AT_ONCE = 256  # subjects, which bounds the memory
_HARD_SUBJECTS = 0.02  # the share that may end with fewer, though not with under a quarter of that


@np.errstate(all="ignore")  # a frame that has broken down leaves no effective draws
def resampled(
    program: Program, values: dict[str, np.ndarray], frame: Frame, count: int, rng: np.random.Generator
) -> np.ndarray | None:
    """Coordinates of shape (count, subjects, effects), or None if the weights are too uneven."""
    (centres, scales), parts, hard = _proposals(frame), [], 0
    if not np.isfinite(np.linalg.slogdet(scales)[1]).all():
        return None
    heights, wanted = Heights(program, _ROUND // 8, 2 * _ROUND), _EFFECTIVE * count
    for subjects in np.split(np.arange(program.subjects), range(_AT_ONCE, program.subjects, _AT_ONCE)):
        drawing, picking = map(np.random.default_rng, rng.integers(2**63, size=2))
        points, weights, sizes = _weighted(partial(heights, values, None), subjects, centres, scales, wanted, drawing)
        hard += int(np.sum((effective := np.nan_to_num(effective_sizes(weights))) < wanted))
        if hard > _HARD_SUBJECTS * program.subjects or effective.min() < wanted / 4:
            return None
        parts.append(points[np.arange(len(subjects)), _picked(weights, sizes, count, picking)])
    return np.concatenate(parts, axis=1)


def _weighted(
    heights: Callable[[np.ndarray, np.ndarray], np.ndarray],
    subjects: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    wanted: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each subject: points, their weights, and how many it took to reach the effective draws that are `wanted`."""
    count, size = len(subjects), centres.shape[2]
    points, logs, sizes, going = np.zeros((count, 0, size)), np.zeros((count, 0)), 0 * subjects, np.ones(count, bool)
    while going.any() and logs.shape[1] < _MOST_ROUNDS * _ROUND:
        own, noise, order = subjects[going], rng.logistic(size=(count, _ROUND, size))[going], rng.permutation(_ROUND)
        new, proposed = _draw(centres[own], scales[own], noise)
        found = heights(own.repeat(_ROUND), new.reshape(-1, size)).reshape(-1, _ROUND)
        points = np.pad(points, [(0, 0), (0, _ROUND), (0, 0)])
        logs = np.pad(logs, [(0, 0), (0, _ROUND)], constant_values=-np.inf)
        points[going, -_ROUND:], logs[going, -_ROUND:] = new[:, order], (found - proposed)[:, order]
        weights, sizes = special.softmax(logs, axis=1), sizes + _ROUND * going
        going = ~(effective_sizes(weights) >= wanted)
    return points, weights, sizes


def _picked(weights: np.ndarray, sizes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Places over (count, subjects), by rejection: each draw goes through the points until it accepts one.

    Few points are taken twice, and a small change of the weights, as between two fits of one model, changes few draws.
    """
    chances, subjects = weights / weights.max(axis=1, keepdims=True), np.arange(len(sizes))
    places = np.arange(count)[:, None] + rng.integers(_ROUND, size=len(sizes))
    going = np.ones(places.shape, bool)
    while going.any():
        places = (places + going * _STRIDE) % sizes
        going &= rng.random(places.shape) >= chances[subjects, places]
    return places


def _proposals(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Centres over (subjects, proposals, effects), and scales with one more axis of effects."""
    mode, root, offset, spread = map(np.asarray, frame[:4])
    centre, scale = (np.moveaxis(np.asarray(x), -1, 1) for x in frame.mixture[:2])
    centres = [(mode + np.einsum("sij,sj->si", root, offset))[:, None], centre, np.zeros_like(centre[:, :1])]
    scales = [(root @ spread)[:, None], scale, np.broadcast_to(np.eye(mode.shape[1]), scale[:, :1].shape)]
    return np.hstack(centres), np.hstack(scales) * _WIDTHS[:, None, None]


def _draw(centres: np.ndarray, scales: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A round of points for each subject from logistic `noise`, and the whole mixture's log-density at each."""
    parts = [x @ scales[:, k].mT for k, x in enumerate(np.split(noise, np.cumsum(_SHARES)[:-1], axis=1))]
    points = np.hstack(parts) + centres.repeat(_SHARES, axis=1)
    distances = np.abs(np.linalg.inv(scales) @ (points.mT[:, None] - centres[..., None]))
    logs = -distances.sum(axis=2) - 2 * np.log(np.prod(1 + np.exp(-distances), axis=2))
    return points, special.logsumexp(logs + (np.log(_SHARES) - np.linalg.slogdet(scales)[1])[..., None], axis=1)
