"""Whether the data contradict the model's distributions, and how much wider the intervals must then be.

If the model is right, the subjects' scores vary as much as the information says. Heavy tails, or counts that vary too
much, make them vary more, and the estimates with them. The sandwich measures that, but so noisily that it costs
coverage when the model is right. So it is used only when the excess is more than the model's own data sets show.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ppnlme._estimation import Fit

FEWEST_SUBJECTS = 20  # to widen: with fewer, the sandwich is too small more often than the model is wrong
_KURTOSIS_VARIANCE = 6.0  # per subject, of the logarithm of the sandwich's ratio for the variance of a normal effect
# In standard deviations of the largest excess of any parameter:
SUSPECT = 2.0  # intervals are widened; to do so in vain costs little
_CERTAIN = 3.3  # the user is warned
_MATTERS = 1.2  # of the ratio; with very many subjects, a smaller one would be certain and harmless


class Scatter(NamedTuple):
    """For each of the model's scalars."""

    ratio: np.ndarray  # of the standard error that the subjects' scores give, to the model's
    excess: np.ndarray  # how unusual that is under the model, in standard deviations

    def suspect(self, subjects: int) -> bool:
        return subjects >= FEWEST_SUBJECTS and bool(np.any(self.excess > SUSPECT))

    @property
    def certain(self) -> np.ndarray:
        return (self.excess > _CERTAIN) & (self.ratio > _MATTERS)


class Allowance(NamedTuple):
    """For each scalar that is tested, what the data's own scatter does to the distribution of its root."""

    widening: np.ndarray  # the factor on its SD
    skewness: np.ndarray  # of the sum of the influences

    @classmethod
    def none(cls, scalars: int) -> "Allowance":
        return cls(np.ones(scalars), np.zeros(scalars))


@np.errstate(all="ignore")  # a fixed scalar has no influences
def scatter_of(
    fit: Fit, scheme: str, observed: Mapping[str, np.ndarray], replicates: Mapping[str, np.ndarray]
) -> Scatter:
    """From the influences of the fit's subjects, and those in the replicates."""
    squares, totals = replicates["own_squares"], replicates["own_sum"]
    if scheme == "case":
        ratio = np.where(fit.basis.scalars.unknown, np.nan, observed["own_squares"])
        return Scatter(np.sqrt(ratio), np.log(ratio) / np.sqrt(_KURTOSIS_VARIANCE / fit.basis.program.subjects))
    usable = np.isfinite(squares + totals).all(axis=1)
    logs, totals = np.log(squares[usable]), totals[usable] - totals[usable].mean(axis=0)
    # The data's influences sum to 0, since the estimates were fitted to them. Compare with such replicates.
    slope = np.sum(logs * totals, axis=0) / np.sum(totals**2, axis=0)
    centre = logs.mean(axis=0) - slope * replicates["own_sum"][usable].mean(axis=0)
    excess = (np.log(observed["own_squares"]) - centre) / np.std(logs - slope * totals, axis=0)
    return Scatter(np.sqrt(observed["own_squares"] / squares[usable].mean(axis=0)), excess)


def allowance_for(
    fit: Fit, scheme: str, observed: Mapping[str, np.ndarray], replicates: Mapping[str, np.ndarray]
) -> Allowance:
    """Resampled subjects need none: they show the excess already."""
    if scheme == "case" or not scatter_of(fit, scheme, observed, replicates).suspect(fit.basis.program.subjects):
        return Allowance.none(len(observed["squares"]))
    maximum, squares = fit.basis.maximum, observed["squares"]
    # Influences are scaled by the observed information, where there is one; else the replicates give the expected one.
    regular = not maximum.held.any() and np.isfinite(maximum.covariance).all()
    with np.errstate(all="ignore"):
        sandwich = np.sqrt(squares / (1.0 if regular else np.nanmean(replicates["squares"], axis=0)))
        # A sum of squares that rests on few subjects has few degrees of freedom (Satterthwaite's). At the usual levels,
        # Student's t then exceeds the normal quantile by about their inverse.
        widening = np.fmax(sandwich * (1 + observed["fourth_powers"] / (2 * squares**2)), 1.0)
        return Allowance(widening, np.nan_to_num(observed["cubes"] / squares**1.5))


def contradictions(fit: Fit, scatter: Scatter) -> list[str]:
    return _said(fit, scatter, scatter.certain, "The data contradict the model's distributions")


def suspicions(fit: Fit, scatter: Scatter) -> list[str]:
    """With few subjects nothing is widened, so the user must be told of less than a certain excess."""
    doubtful = (scatter.excess > SUSPECT) & (scatter.ratio > _MATTERS) & ~scatter.certain
    opening = "The data may contradict the model's distributions, but the subjects are too few to allow for it"
    return _said(fit, scatter, doubtful & (fit.basis.program.subjects < FEWEST_SUBJECTS), opening)


def _said(fit: Fit, scatter: Scatter, which: np.ndarray, opening: str) -> list[str]:
    found = zip(fit.basis.layout.names, scatter.ratio, which, strict=True)
    listed = ", ".join(f"{name} ({ratio:.1f} times)" for name, ratio, chosen in found if chosen)
    message = (
        f"{opening}: judged by how the subjects differ, the standard error is larger than the model says for {listed}. "
        "Look for outliers, heavy tails or a wrong error model, and compare with the case bootstrap."
    )
    return [message] if listed else []
