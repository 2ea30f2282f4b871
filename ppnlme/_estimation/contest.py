"""Which way to draw where subjects have fewer observations than random effects: from a mixture, or in slices.

A mixture of ellipses finds every arm of a ridge, but cannot follow one that is very thin. Slices follow it at any
width, but can miss an arm beyond a sharp corner. Both are unbiased, so what is missed shows as a lower likelihood.
"""

from collections.abc import Sequence

import numpy as np

from ppnlme._optimise import FADED, Evaluation, metric
from ppnlme._sampling import Frame

MOST_EFFECTS = 5  # with more, a ridge is seldom a line, and the search for each slice's top is dear
_THIN = 2.0  # a mixture has no trouble with a ridge that is wider
_HOPELESS = 15.0  # and on one this thin it has ten times the noise of slices
_CHANGE = 1.5  # of the thinness; over this the mixture's noise on the paper's designs doubles or halves
_QUIETER = 1.5  # slices must be so much quieter to take over, since they carry more risk
_FOLDED = 0.25  # of the subjects; with fewer, the bias on the sparse Hill design is under 0.07 standard errors
_MISSED, _CHANCE = 0.1, 2.5  # in log-likelihood, and standard deviations of it


def thinness(frames: Frame) -> float:
    """How many times the typical subject's conditional distribution is narrower than the population's, at the most."""
    return float(1 / np.median(np.abs(np.einsum("ciis->cis", frames.root)).min(axis=1)))


def is_due(frames: Frame, last: float) -> bool:
    """`last` is the thinness at the last contest."""
    now = thinness(frames)
    changed = bool(abs(np.log(now / last)) > np.log(_CHANGE))
    if frames.spine is None:
        return changed and now > _THIN
    return now < _HOPELESS and (changed or _fold_back(frames))


def slices_win(sliced: Sequence[Evaluation], mixed: Sequence[Evaluation], frames: Frame, holding: bool) -> bool:
    """From evaluations of each kind at one point, and the slices' `frames`. If they are `holding` the place, they need
    only be as quiet."""
    if not all(at.finite for at in (*sliced, *mixed)):
        return all(at.finite for at in sliced)
    if thinness(frames) < _HOPELESS and _fold_back(frames):
        return False
    axes = metric.from_scores(sliced[-1], sliced[-1].influence > FADED)
    (own, own_error, own_noise), (other, other_error, other_noise) = (_summary(x, axes) for x in (sliced, mixed))
    misses = own < other - _MISSED - _CHANCE * np.hypot(own_error, other_error)
    return bool(not misses and own_noise * (1.0 if holding else _QUIETER) < other_noise)


def _fold_back(frames: Frame) -> bool:
    """Whether many spines turn by more than a right angle. A spine that loses such an arm does not find it again, and
    what that takes from the likelihood can hide in the noise of a contest."""
    chords = np.diff(np.asarray(frames.spine).transpose(0, 3, 2, 1), axis=2)
    return bool(np.mean((chords @ chords.mT).min(axis=(2, 3)) < 0) > _FOLDED)


def _summary(evaluations: Sequence[Evaluation], axes: np.ndarray) -> tuple[float, float, float]:
    """The mean value, its error, and the noise of a Newton step."""
    errors = [np.linalg.norm(at.weights * at.value_errors) for at in evaluations]
    noise = np.linalg.norm([metric.noise_level(at, axes) for at in evaluations])
    return float(np.mean([at.value for at in evaluations])), float(np.linalg.norm(errors) / len(errors)), float(noise)
