"""Other modes of a subject's conditional distribution, as flip-flop kinetics or an outlier give it.

Draws around one mode find another only by luck. Until they do, the likelihood and its score are wrong, and their Monte
Carlo errors do not show it. So Newton's method starts again from scattered points.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ppnlme._estimation import contest
from ppnlme._estimation.expectation import unpack
from ppnlme._estimation.likelihood import EStep, Likelihood, frames_at, to_chunks
from ppnlme._optimise import THOROUGH
from ppnlme._sampling import Frame, Lesson

_SCATTER = (0.0, 1.0, 2.0)  # of the starts, in turn, in SDs of the random effects; the first is tried once
_FRUITLESS, _MOST_SEARCHES = 3, 24  # where one subject has another mode many do, and a start finds it by chance
_BETTER = 1.5  # in a subject's log-likelihood; more than a cheap estimate is ever off by chance
_NEGLIGIBLE = -4.5  # likewise; a mixture keeps no component under 1%
_WEIGHTY = 0.15  # likewise: what a mode must add to matter, and more than a thorough estimate is off by
_THOROUGHLY = THOROUGH + 2
_COVERED = 4.0  # SDs from the centre of a proposal


class Found(NamedTuple):
    better: bool  # some subject's frame sat on a minor mode, and has been moved
    new: np.ndarray  # over (chunks, subjects): its proposals had left out a mode


def find_modes(likelihood: Likelihood, at: EStep) -> Found:
    """Carry on from `at`, with each frame on the best mode that is found, and its mixture on the others."""
    program, fruitless = likelihood.program, 0
    found = Found(False, np.zeros(at.frames.mode.shape[::2], bool))
    if program.dimension == 0 or not at.finite:
        return found
    best, frames = _heights(likelihood, at), at.frames
    for search in range(_MOST_SEARCHES):
        scatter = _SCATTER[search and 1 + search % 2]
        likelihood.frames = frames_at(program.batch, scatter * likelihood.rng.standard_normal(program.start.shape))
        trial = likelihood.evaluate(at.point, 0)
        gain, other = _heights(likelihood, trial) - best, replace(trial.lesson, only_follow=True).frames
        better, new = gain > _BETTER, (gain > _NEGLIGIBLE) & ~_is_covered(other.mode, frames)
        learnt = Lesson(*_picked(better, (trial.lesson.before, None, trial.lesson.findings))).frames
        frames, other = _put(better, learnt, frames), _put(better, _picked(better, frames), other)
        frames = _with_component(frames, other, new & (gain < -_NEGLIGIBLE))
        best = np.where(better, best + gain, best)
        found = Found(found.better or better.any(), found.new | new)
        fruitless = 0 if np.any(better | new) else fruitless + 1
        if fruitless == _FRUITLESS:
            break
    likelihood.frames = frames
    return found


def missed_a_mode(likelihood: Likelihood, point: np.ndarray) -> bool:
    """Whether a search finds one that the draws had left out, and that matters. The likelihood carries on with it."""
    at = likelihood.start(point, THOROUGH)
    if at.frames.spine is not None:
        return _slices_missed(likelihood, at)
    if not (new := find_modes(likelihood, at).new).any():
        return False
    after = likelihood.start(point, _THOROUGHLY)
    likelihood.accept(at)
    gains = _heights(likelihood, after) - _heights(likelihood, likelihood.evaluate(point, _THOROUGHLY))
    likelihood.accept(after if after.finite else at)
    return bool(np.any(gains[new] > _WEIGHTY))


def _slices_missed(likelihood: Likelihood, at: EStep) -> bool:
    """Slices can lose the far arm of a hairpin on the way. If the mixture still finds one, it takes over for good."""
    if not (at.finite and contest.mixture_can_follow(at.frames)):
        return False
    sliced = _heights(likelihood, likelihood.evaluate(at.point, _THOROUGHLY))
    likelihood.frames, likelihood.contested = at.frames.sliced(False), np.nan
    mixed = [_heights(likelihood, likelihood.start(at.point, effort)) for effort in (THOROUGH, *[_THOROUGHLY] * 2)]
    if np.any(np.minimum(*mixed[-2:]) - sliced > _WEIGHTY):  # twice, since one lucky draw can add as much
        likelihood.may_slice = False
        return True
    likelihood.accept(at)
    return False


def _heights(likelihood: Likelihood, at: EStep) -> np.ndarray:
    return to_chunks(likelihood.program.batch, unpack(at.per_slot).log_likelihood)


def _picked(chosen: np.ndarray, arrays: Any) -> Any:
    """Each subject that is `chosen`, over (chunks, subjects), as a chunk of its own.

    They are few, and NumPy's work on all subjects would leave the other cores of a large fit idle.
    """
    return jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 1)[chosen][..., None], arrays)


def _put(chosen: np.ndarray, picked: Any, arrays: Any) -> Any:
    """A copy of `arrays`, with `picked` in the places that are `chosen`."""

    def put(part: np.ndarray, whole: Any) -> np.ndarray:
        np.moveaxis(whole := np.array(whole), -1, 1)[chosen] = part[..., 0]
        return whole

    return jax.tree.map(put, picked, arrays)


def _distances(points: Any, centres: Any, scales: Any) -> np.ndarray:
    """In SDs, over (chunks, components, subjects). An ellipse that is lost to rounding covers nothing."""
    gaps, scales = np.moveaxis(points[:, :, None] - centres, 1, -1), np.moveaxis(scales, (1, 2), (-2, -1))
    usable = np.abs(np.linalg.det(scales)) > 0
    steps = np.linalg.solve(np.where(usable[..., None, None], scales, np.eye(gaps.shape[-1])), gaps[..., None])
    return np.where(usable, np.linalg.norm(steps[..., 0], axis=-1), np.inf)


def _is_covered(points: Any, frames: Any) -> np.ndarray:
    """By the ellipse at the mode, as most are, or else by a proposal."""
    covered = _distances(points, frames.mode[:, :, None], frames.root[:, :, :, None])[:, 0] < _COVERED
    points, frames = _picked(~covered, (points, frames))
    centre = frames.mode + np.einsum("cijs,cjs->cis", frames.root, frames.offset)
    scale = np.einsum("cijs,cjks->ciks", frames.root, frames.spread)
    centres = np.concatenate([centre[:, :, None], frames.mixture.centre], axis=2)
    scales = np.concatenate([scale[:, :, :, None], frames.mixture.scale], axis=3)
    covered[~covered] = _distances(points, centres, scales).min(axis=(1, 2)) < _COVERED
    return covered


def _with_component(frames: Any, other: Any, chosen: np.ndarray) -> Frame:
    """The component that is nearest to the frame's own mode adds the least, so it goes to the `other` frame's."""
    mixture, (chunks, subjects) = frames.mixture, chosen.nonzero()
    nearest = _distances(*_picked(chosen, (frames.mode, mixture.centre, mixture.scale))).argmin(axis=1)[:, 0]
    upper = np.linalg.qr(np.nan_to_num(other.root[chunks, :, :, subjects].mT), mode="r")
    centre, scale = np.array(mixture.centre), np.array(mixture.scale)
    centre[chunks, :, nearest, subjects] = other.mode[chunks, :, subjects]
    scale[chunks, :, :, nearest, subjects] = (upper * np.sign(np.diagonal(upper, 0, -2, -1))[..., None]).mT
    return frames._replace(mixture=mixture._replace(centre=centre, scale=scale))
