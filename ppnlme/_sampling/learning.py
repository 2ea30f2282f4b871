"""What the draws of one E step teach the next: where a frame lies, how wide it is, and its mixture or spine.

This is NumPy, on arrays over (chunks, subjects, ...). It takes a fraction of a millisecond, is needed only for a step
that is accepted, and would be an eighth of the compilation of a small model.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ppnlme._sampling.frame import HIGHER, KNOTS, Frame
from ppnlme._sampling.kernel import Chains
from ppnlme._sampling.mixture import COMPONENTS, SEEDS, Mixture


def packed(frame: Frame, *findings: Array) -> Array:
    """A chunk's frame, as it was located, and what was found in it. Each further result would be more to compile."""
    return jnp.concatenate([x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) for x in (*frame[:4], *findings)])


def packed_rows(frames: Frame) -> int:
    return sum(map(math.prod, _shapes(frames)))


def _shapes(frames: Frame) -> list[tuple[int, ...]]:
    """Of the frame, and then of the arguments of `_from_draws` and `_refitted`, or of `_from_outline` and the spine."""
    size = frames.mode.shape[1]
    located: list[tuple[int, ...]] = [(size,), (size, size)] * 2
    if frames.spine is not None:
        return [*located, (size, 2 * KNOTS), (2 * KNOTS,), (size, KNOTS)]
    return [*located, (1 + size, 1 + size), (1,), (1,), (1 + size, 1 + size, COMPONENTS)]


@dataclass(frozen=True)
class Lesson:
    """The samplers after an E step, worked out when they are first asked for."""

    before: Frame
    moved: Chains | None  # in the frames as they were located
    findings: Any = None  # `packed`, for each chunk
    only_follow: bool = False  # the frames move to the new modes, and keep the rest

    @property
    def frames(self) -> Frame:
        return self._learnt[0]

    @property
    def chains(self) -> Chains | None:
        return self._learnt[1]

    @cached_property
    @np.errstate(all="ignore")  # a frame that has broken down starts afresh
    def _learnt(self) -> tuple[Frame, Chains | None]:
        frames, chains, shapes = self.before, self.moved, _shapes(self.before)
        if self.findings is None or not frames.mode.size:
            return frames, chains
        rows, ends = np.asarray(self.findings), np.cumsum([0, *map(math.prod, shapes)]).tolist()
        places = zip(ends, ends[1:], shapes, strict=False)
        parts: list[Any] = [rows[:, first:stop].reshape(len(rows), *shape, -1) for first, stop, shape in places]
        frames = Frame._make([*parts[:4], frames.mixture, frames.spine])
        if self.only_follow:
            return frames, chains
        mode, root, offset, spread, *found = map(_subjects_first, parts)
        if frames.spine is not None:
            return _with(frames._replace(spine=parts[-1]), *_from_outline(mode, root, *found[:2])), None
        moments, draws, rise, by_component = found
        new_offset, new_spread = _from_draws(offset, spread, moments, draws, rise)
        if chains is None:
            origin, centre = (mode + _times(root, x) for x in (offset, new_offset))
            mixture = _refitted(frames.mixture, by_component, origin, draws, centre, root @ new_spread)
            frames = frames._replace(mixture=mixture)
        else:
            x = (offset - new_offset)[..., None] + spread @ np.swapaxes(np.asarray(chains.x), 1, 2)
            chains = chains._replace(x=(_inverse(new_spread.mT).mT @ x).swapaxes(1, 2))
        return _with(frames, new_offset, new_spread), chains


def _from_draws(
    offset: np.ndarray, spread: np.ndarray, moments: np.ndarray, draws: np.ndarray, rise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Blend in the `moments` of (1, x), from `draws` effective draws whose mean log-density is `rise` above the mode's.

    If they are clearly higher, the mode is a minor one. The centre then goes all the way, and `locate` will follow it.
    """
    size, mean = offset.shape[-1], moments[..., 0, 1:]
    share = draws / (draws + size * max(size, 2))  # a covariance has about size² entries to get wrong
    blended = _blended(np.eye(size), moments[..., 1:, 1:] - _outer(mean), mean, share)
    offset = offset + np.where(rise > HIGHER, 1.0, share) * _times(spread, mean)
    return _if_usable(offset, spread @ _factor(blended, floor=0.2))


def _from_outline(
    mode: np.ndarray, root: np.ndarray, tops: np.ndarray, outline: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moments of a ridge's *outline*: the tops of its slices, weighted by the root of their mass.

    For a normal ridge that only doubles the variance. But a minor arm counts for more, also when the slices have
    straddled its peak. Otherwise the next ones would not reach it, and it would be lost for good. The covariance at the
    mode is added, to be on the wide side.
    """
    weights = np.exp(outline - outline.max(axis=-1, keepdims=True))[..., None, :]
    weights /= weights.sum(axis=-1, keepdims=True)
    points = _inverse(root) @ np.where(weights > 0, tops - mode[..., None], 0.0)
    mean = np.vecdot(points, weights)
    off = np.sqrt(weights) * (points - mean[..., None])
    return _if_usable(mean, _factor(off @ off.mT / 2 + np.eye(mode.shape[-1]), floor=1.0))


def _refitted(
    mixture: Mixture, moments: np.ndarray, origin: np.ndarray, draws: np.ndarray, centre: np.ndarray, scale: np.ndarray
) -> Mixture:
    """One EM step. `moments` are those of (1, u − origin) under each component's share of the weights.

    A component that caught almost nothing starts again within the ellipse of `centre` and `scale`.
    """
    size, axis = origin.shape[-1], _longest_axis(scale)
    centres = centre + SEEDS[:, None, None, None] * axis
    covariances = np.broadcast_to(scale @ scale.mT - 0.6 * _outer(axis), (COMPONENTS, *scale.shape))
    moments = np.moveaxis(moments, -1, 0)
    mass = moments[..., 0, :1]
    count = draws * mass
    if (alive := (count > 1.5) & (mass > 0.01) & (np.asarray(mixture.seeded)[..., None] > 0)).any():
        old_centres, old_scales = (np.moveaxis(_subjects_first(x), -1, 0) for x in mixture[:2])
        mean, share = moments[..., 0, 1:] / mass, count / (count + size + size**2 / 2)
        shift, seen = mean + origin - old_centres, moments[..., 1:, 1:] / mass[..., None] - _outer(mean)
        centres = np.where(alive, old_centres + share * shift, centres)
        covariances = np.where(alive[..., None], _blended(old_scales @ old_scales.mT, seen, shift, share), covariances)
    scales = _factor(covariances, floor=1e-20)
    return Mixture._make([centres.transpose(1, 3, 0, 2), scales.transpose(1, 3, 4, 0, 2), np.ones(centre.shape[:2])])


def _longest_axis(scale: np.ndarray) -> np.ndarray:
    """As `frame.longest_axis`."""
    direction = np.linalg.matrix_power(scale.mT @ scale, 5) @ np.cos(np.arange(scale.shape[-1]))
    return _times(scale, direction) / np.linalg.norm(direction, axis=-1, keepdims=True)


def _blended(old: np.ndarray, new: np.ndarray, shift: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The covariance of a mixture of two distributions whose means are `shift` apart."""
    share = share[..., None]
    return (1 - share) * old + share * (new + (1 - share) * _outer(shift))


def _if_usable(offset: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    usable = np.isfinite(spread).all(axis=(-2, -1))[..., None]
    return np.where(usable, offset, 0.0), np.where(usable[..., None], spread, np.eye(offset.shape[-1]))


def _factor(matrix: np.ndarray, floor: float) -> np.ndarray:
    """The Cholesky factor, with each squared pivot made positive and at least `floor`."""
    root = np.zeros(matrix.shape)
    for k in range(matrix.shape[-1]):
        column = matrix[..., k:, k] - _times(root[..., k:, :k], root[..., k, :k])
        root[..., k, k] = np.sqrt(np.maximum(np.abs(column[..., 0]), floor))
        root[..., k + 1 :, k] = column[..., 1:] / root[..., k, k, None]
    return root


def _inverse(upper: np.ndarray) -> np.ndarray:
    """Of triangular matrices; NaN where there is none."""
    regular = np.diagonal(upper, 0, -2, -1).all(axis=-1) & np.isfinite(upper).all(axis=(-2, -1))
    return np.linalg.inv(np.where(regular[..., None, None], np.triu(upper), np.nan))


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrix, vector)


def _outer(vector: np.ndarray) -> np.ndarray:
    return vector[..., :, None] * vector[..., None, :]


def _subjects_first(array: Any) -> np.ndarray:
    return np.asarray(array).transpose(0, -1, *range(1, array.ndim - 1))


def _with(frames: Frame, offset: Any, spread: Any) -> Frame:
    return frames._replace(offset=offset.mT, spread=spread.transpose(0, 2, 3, 1))
