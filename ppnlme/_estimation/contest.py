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
_MISSED, _CHANCE = 0.1, 2.5  # in log-likelihood, and standard deviations of it


def thinness(frames: Frame) -> float:
    """How many times the typical subject's conditional distribution is narrower than the population's, at the most."""
    return float(1 / np.median(np.abs(np.einsum("ciis->cis", frames.root)).min(axis=1)))


def is_due(now: float, last: float, holding: bool) -> bool:
    """Given the thinness now and at the last contest. Slices are `holding` the place if they won that."""
    return bool(abs(np.log(now / last)) > np.log(_CHANGE) and (now < _HOPELESS if holding else now > _THIN))


def slices_win(sliced: Sequence[Evaluation], mixed: Sequence[Evaluation], holding: bool) -> bool:
    """From evaluations of each kind at one point. Slices that are `holding` the place need only be as quiet."""
    if not all(at.finite for at in (*sliced, *mixed)):
        return all(at.finite for at in sliced)
    axes = metric.from_scores(sliced[-1], sliced[-1].influence > FADED)
    (own, own_error, own_noise), (other, other_error, other_noise) = (_summary(x, axes) for x in (sliced, mixed))
    misses = own < other - _MISSED - _CHANCE * np.hypot(own_error, other_error)
    return bool(not misses and own_noise * (1.0 if holding else _QUIETER) < other_noise)


def _summary(evaluations: Sequence[Evaluation], axes: np.ndarray) -> tuple[float, float, float]:
    """The mean value, its error, and the noise of a Newton step."""
    errors = [np.linalg.norm(at.weights * at.value_errors) for at in evaluations]
    noise = np.linalg.norm([metric.noise_level(at, axes) for at in evaluations])
    return float(np.mean([at.value for at in evaluations])), float(np.linalg.norm(errors) / len(errors)), float(noise)
