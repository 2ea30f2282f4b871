"""Which way to draw where subjects have fewer observations than random effects: from a mixture, or in slices.

A mixture of ellipses finds every arm of a ridge, but cannot follow one that is very thin. Slices follow it at any
width, but can miss an arm beyond a sharp corner. Both are unbiased, so what is missed shows as a lower likelihood.
"""

from collections.abc import Sequence

import numpy as np

from ppnlme._optimise import FADED, THOROUGH, Evaluation, metric, noise_at
from ppnlme._sampling import Frame

MOST_EFFECTS = 5  # with more, a ridge is seldom a line, and the search for each slice's top is dear
MOST_EFFORT = THOROUGH + 2  # about what a sparse replicate ends with
_THIN = 2.0  # a mixture has no trouble with a ridge that is wider
_HOPELESS = 15.0  # and on one this thin it has ten times the noise of slices
_CHANGE = 1.3  # of the thinness; over this the mixture's noise on the paper's designs nearly doubles
_QUIETER = 1.5  # slices must be so much quieter to take over where ridges fold back, for the risk of that
_DRIFT = 2.0  # on a gentle bend they may be so much noisier: unlike the mixture, they stay quiet where replicates drift
_BIAS = 0.25  # of a Newton step, in standard errors, for each unit of log-likelihood that is missed (on sparse Hill)
_FOLDED = 0.25  # of the subjects; with fewer, slices missed nothing that could be measured


def thinness(frames: Frame) -> float:
    """How many times the typical subject's conditional distribution is narrower than the population's, at the most."""
    return float(1 / np.median(np.abs(np.einsum("ciis->cis", frames.root)).min(axis=1)))


def mixture_can_follow(frames: Frame) -> bool:
    return thinness(frames) < _HOPELESS


def is_due(frames: Frame, last: float) -> bool:
    """`last` is the thinness at the last contest."""
    now = thinness(frames)
    if frames.spine is None:
        return now > max(_CHANGE * last, _THIN)
    return mixture_can_follow(frames) and not last / _CHANGE < now < last * _CHANGE and _fold_back(frames)


def slices_win(sliced: Sequence[Evaluation], mixed: Sequence[Evaluation], frames: Frame, holding: bool) -> bool:
    """From evaluations of each kind at one point, and the slices' `frames`. They may be `holding` the place already."""
    if not all(at.finite for at in (*sliced, *mixed)):
        return all(at.finite for at in sliced)
    axes = metric.from_scores(sliced[-1], sliced[-1].influence > FADED)
    own, other = (np.sqrt(np.mean([_noise(at, axes) ** 2 for at in kind])) for kind in (sliced, mixed))
    missed = np.mean([at.value for at in mixed]) - np.mean([at.value for at in sliced])
    caution = 1.0 if holding else _QUIETER
    bias = _BIAS * np.maximum(missed, 0.0)
    return bool(np.hypot(caution * own, bias) < other if _fold_back(frames) else np.hypot(own, bias) < _DRIFT * other)


def _noise(at: Evaluation, axes: np.ndarray) -> float:
    return noise_at(metric.noise_level(at, axes), at.effort, MOST_EFFORT)


def _fold_back(frames: Frame) -> bool:
    """Whether many spines turn by more than a right angle. One that loses such an arm does not find it again."""
    chords = np.diff(np.asarray(frames.spine).transpose(0, 3, 2, 1), axis=2)
    return bool(np.mean((chords @ chords.mT).min(axis=(2, 3)) < 0) > _FOLDED)
