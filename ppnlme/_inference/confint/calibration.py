"""From the replicates' roots to the values of the root that an interval accepts:

    mean − z × sd × widening  ≤  r  ≤  mean + z × sd × widening

A profile takes the mean for 0 and the SD for 1. Two moments need far fewer replicates than two quantiles would.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ppnlme._inference.profile import root_of

FEWEST_ROOTS = 10  # that are not at an end of the range; with fewer the root is taken for standard normal
_OFTEN = 0.2  # of the replicates; with more of them cramped, neither limit is shorter than the plain profile's
_IMPUTATIONS = 40
# Censored roots are imputed from a normal distribution within these ranges, lest few replicates let it run away.
_IMPUTED_MEANS, _IMPUTED_SDS = (-1.0, 1.0), (0.5, 1.5)
_SHORTENING = 1 / 3  # of the skewness's term, at the limit that it shortens; with all, that missed 9% at the 90% level
_LEAST_VARIANCE = 0.25
_MOST_LEVERAGE = 1.5  # times that of a plain mean; rare events give influences too lopsided to regress on


class Calibration(NamedTuple):
    """Of one root, or as arrays of several."""

    mean: np.ndarray
    sd: np.ndarray
    mean_error: np.ndarray  # Monte Carlo errors
    sd_error: np.ndarray
    correlation: np.ndarray  # of those two
    used: np.ndarray  # replicates; 0 if the root is taken for standard normal
    widening: np.ndarray
    skewness: np.ndarray  # 0 unless the sandwich is used
    cramped: np.ndarray  # the share of the replicates that are; see `Root`

    def accepted(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The root at the lower limit and at the upper one, and their Monte Carlo errors."""
        reach = np.multiply.outer([1, -1], root_of(level) * self.widening)
        of_sd = reach * self.sd_error
        variance = self.mean_error**2 + of_sd**2 + 2 * self.correlation * self.mean_error * of_sd
        # A sample that lacks the far values of a long tail has both a low estimate and a low sandwich. This is the term
        # for that in the Cornish-Fisher expansion of a sum that is divided by its own SD.
        skew = -self.widening * self.skewness * (2 * root_of(level) ** 2 + 1) / 6
        roots = self.mean + reach * self.sd + skew * np.where(skew * reach > 0, 1.0, _SHORTENING)
        # A boundary that is near the estimates shifts the replicates' roots, but may be far from the limits.
        short = (self.cramped > _OFTEN) & (roots * np.sign(reach) < np.abs(reach))
        return np.where(short, reach, roots), np.where(short, 0.0, np.sqrt(np.maximum(variance, 0.0)))


def calibrate(
    replicates: Mapping[str, np.ndarray], widening: np.ndarray, skewness: np.ndarray | float = 0.0
) -> Calibration:
    """From what `Calibrator` gives, over (replicates, scalars), and an `Allowance`."""
    columns = (replicates[name].T for name in ("side", "deviance", "at_end", "sum", "squares"))
    moments = np.array([_moments(*own) for own in zip(*columns, strict=True)]).T
    cramped = replicates["cramped"].sum(axis=0) / np.maximum(np.isfinite(replicates["deviance"]).sum(axis=0), 1)
    return Calibration._make([*moments, widening, skewness + 0 * widening, cramped])


def _moments(
    side: np.ndarray, deviance: np.ndarray, at_end: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> tuple[float, ...]:
    """The influences of independent subjects have a mean of 0, so their `total` and `total² − squares` have too. Those
    follow r and r² closely, and regressing on them removes much of the Monte Carlo error.

    A replicate whose estimate is at the end of its range says only that its root would have been at least as large.
    Taken as it is, it would shorten the limit on the other side, where no such end is in reach, so it counts as
    censored.
    """
    usable = np.isfinite(deviance + total + squares)
    side, deviance, at_end, total, squares = (x[usable] for x in (side, deviance, at_end, total, squares))
    if np.sum(~at_end) < FEWEST_ROOTS:
        return 0.0, 1.0, 0.0, 0.0, 0.0, 0
    root, design = side * np.sqrt(np.maximum(deviance, 0.0)), np.column_stack([total**0, total, total**2 - squares])
    if (
        np.linalg.matrix_rank(design) < design.shape[1]
        or len(root) * np.sum(np.linalg.pinv(design)[0] ** 2) > _MOST_LEVERAGE
    ):
        design = design[:, :1]
    projection, mean, sd = np.linalg.pinv(design), 0.0, 1.0
    for _ in range(_IMPUTATIONS if at_end.any() else 1):
        # The deviance stands for r²: its Monte Carlo error averages out, which that of a clipped one would not.
        imputed = _beyond(root, side, np.clip(mean, *_IMPUTED_MEANS), np.clip(sd, *_IMPUTED_SDS))
        powers = np.where(at_end, imputed, [root, deviance]).T
        mean, square = projection[0] @ powers
        sd = np.sqrt(max(square - mean**2, _LEAST_VARIANCE))
    residuals = (powers - design @ (projection @ powers)) * np.sqrt(len(root) / (len(root) - design.shape[1]))
    errors = projection[0, :, None] * residuals @ [[1, -mean / sd], [0, 0.5 / sd]] / np.mean(~at_end)
    mean_error, sd_error = np.linalg.norm(errors, axis=0)
    correlation = errors[:, 0] @ errors[:, 1] / max(mean_error * sd_error, np.finfo(float).tiny)
    # Few subjects make a root more variable than normal. Less variable ones come from chance, from climbs that stop
    # short, or from a boundary that is near the estimates and may not be near the truth.
    return mean, max(sd, 1.0), mean_error, sd_error, correlation, len(root)


def _beyond(root: np.ndarray, side: np.ndarray, mean: float, sd: float) -> list[np.ndarray]:
    """The mean of a normal variable, and of its square, given that it lies on that `side` of `root`."""
    depth = side * (root - mean) / sd
    shift = side * sd * np.exp(-(depth**2) / 2 - log_ndtr(-depth)) / np.sqrt(2 * np.pi)
    return [mean + shift, mean**2 + sd**2 + shift * (mean + root)]
