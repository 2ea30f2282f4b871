"""Conditional draws by importance resampling, from the proposals that the fit has learnt.

It needs only values of the density, and a hundredth as many as Markov chains do, so it seldom compiles anything.
A saved bootstrap draws its pools again, so for a given fit and seed the result must never change.
"""

import numpy as np
from scipy import special

from ppnlme._program import Program
from ppnlme._sampling import Frame
from ppnlme._simulation import Heights

# Of a round's draws, from the frame, from each component of its mixture, and from the effects' own distribution.
_SHARES = np.array([128, 32, 32, 32, 32])
_ROUND, _MOST_ROUNDS = int(_SHARES.sum()), 16
_WIDTHS = 0.6 * np.array([1.0, 1.3, 1.3, 1.3, 1.0])  # of logistic proposals: at 0.6 their SD is 1.09
_EFFECTIVE = 1.25  # draws, for each that is wanted
_HARD_SUBJECTS = 0.02  # the share that may end with fewer, though not with under a quarter of that


def resampled(
    program: Program, values: dict[str, np.ndarray], frame: Frame, count: int, rng: np.random.Generator
) -> np.ndarray | None:
    """Coordinates of shape (count, subjects, effects), or None if the weights are too uneven."""
    centres, scales = _proposals(frame)
    heights, unfinished = Heights(program, _ROUND // 8, 2 * _ROUND), np.arange(program.subjects)
    rounds, effective = list[tuple[np.ndarray, np.ndarray]](), np.zeros(program.subjects)
    while len(unfinished) and len(rounds) < _MOST_ROUNDS:
        points, logs = (
            np.zeros((program.subjects, _ROUND, program.dimension)),
            np.full((program.subjects, _ROUND), -np.inf),
        )
        points[unfinished], proposed = _draw(centres[unfinished], scales[unfinished], rng)
        found = heights(values, None, unfinished.repeat(_ROUND), points[unfinished].reshape(-1, program.dimension))
        logs[unfinished] = found.reshape(-1, _ROUND) - proposed
        rounds.append((points, logs))
        weights = special.softmax(np.hstack([logs for _, logs in rounds]), axis=1)
        effective = np.nan_to_num(1 / np.sum(weights**2, axis=1))
        unfinished = np.flatnonzero(effective < _EFFECTIVE * count)
    if len(unfinished) > _HARD_SUBJECTS * program.subjects or effective.min() < _EFFECTIVE * count / 4:
        return None
    marks = rng.permuted((np.arange(count) + rng.random((program.subjects, 1))) / count, axis=1)  # evenly spaced
    chosen = [
        np.searchsorted(ends / ends[-1], own, "right") for ends, own in zip(weights.cumsum(axis=1), marks, strict=True)
    ]
    return np.hstack([points for points, _ in rounds])[np.arange(program.subjects), np.transpose(chosen)]


def _proposals(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Centres over (subjects, proposals, effects), and scales with one more axis of effects."""
    mode, root, offset, spread = map(np.asarray, frame[:4])
    centre, scale = (np.moveaxis(x, -1, 1) for x in frame.mixture[:2])
    centres = [(mode + np.einsum("sij,sj->si", root, offset))[:, None], centre, np.zeros_like(centre[:, :1])]
    scales = [(root @ spread)[:, None], scale, np.broadcast_to(np.eye(mode.shape[1]), scale[:, :1].shape)]
    return np.hstack(centres), np.hstack(scales) * _WIDTHS[:, None, None]


def _draw(centres: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A round of points for each subject, and the logarithm of the whole mixture's density at each."""
    subjects, _, size = centres.shape
    parts = [rng.logistic(size=(subjects, count, size)) @ scales[:, k].mT for k, count in enumerate(_SHARES)]
    points = np.hstack(parts) + centres.repeat(_SHARES, axis=1)
    distances = np.abs(np.linalg.inv(scales) @ (points.mT[:, None] - centres[..., None]))
    logs = -distances.sum(axis=2) - 2 * np.log(np.prod(1 + np.exp(-distances), axis=2))
    return points, special.logsumexp(logs + (np.log(_SHARES) - np.linalg.slogdet(scales)[1])[..., None], axis=1)
