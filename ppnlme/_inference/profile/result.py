"""Profiles of the likelihood, and the intervals that are read off them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from ppnlme._errors import ConvergenceWarning
from ppnlme._inference.common import Scales
from ppnlme._results import Result, Stored, check_level, summary_table


def root_of(level: float) -> float:
    """The root of the deviance at the limits of an interval."""
    return float(ndtri((1 + level) / 2))


USUAL_ROOT = root_of(0.95)


def limits_at(values: np.ndarray, deviances: np.ndarray, beyond: np.ndarray, bounds: np.ndarray, root: float) -> Any:
    """The lower and upper limits, of shape (2, scalars).

    `values` and `deviances` are over (scalars, sides, points): outward from the estimate, then NaN. `beyond`, over
    (scalars, sides), is the limit where the deviance stays too low, and `bounds` the range of each scalar.
    """
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    limits = np.array(beyond, float)
    for scalar, side in np.ndindex(limits.shape):
        known, scales = ~np.isnan(values[scalar, side]), Scales(*bounds[scalar])
        roots, sign = np.sqrt(np.maximum(deviances[scalar, side, known], 0.0)), 2 * side - 1
        if len(roots) and roots[-1] >= root:
            # The outermost crossing, so that the interval holds every value that the likelihood ratio accepts.
            positions, last = sign * scales.forward(values[scalar, side, known]), np.flatnonzero(roots < root)[-1]
            excess = PchipInterpolator(positions, roots - root)
            limits[scalar, side] = scales.inverse(sign * np.float64(brentq(excess, *positions[last : last + 2])))
    return limits.T


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Result):
    """Profile-likelihood intervals, made by `ppnlme.profile`, which has an example."""

    kind: ClassVar[str] = "profile"
    method: ClassVar[str] = "profile"

    warnings: tuple[str, ...]
    _settings: dict[str, Any]  # model, seed, max_level, and any aliases
    walks: xr.Dataset  # the arguments of `limits_at`

    @property
    def curves(self) -> pd.DataFrame:
        """A row per point: `parameter`, its `value`, and the `deviance`, twice the fall of the log-likelihood."""
        points = self.walks[["value", "deviance"]].to_dataframe().dropna().reset_index("parameter")
        parts = [part.drop_duplicates().sort_values("value") for _, part in points.groupby("parameter", sort=False)]
        return pd.concat(parts, ignore_index=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The values that a likelihood-ratio test accepts. `se` is that of a Wald interval as wide, at 95%.

        Where the likelihood never falls far enough, the limit is the parameter's bound, which may be infinite.

        Args:
            level: Any level up to `max_level`.
        """
        if check_level(level) > self._settings["max_level"]:
            raise ValueError(
                f"The profiles reach the level {self._settings['max_level']:g}. For {level:g}, run profile again with "
                f"max_level={level:g}."
            )
        table = self._table(level)
        if len(lost := table.index[table[["lower", "upper"]].isna().any(axis=1)]):
            message = f"The profile of {', '.join(lost)} broke off before its {100 * level:g}% limit, which is missing."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return table

    def _table(self, level: float) -> pd.DataFrame:
        walks = [self.walks[name].values for name in ("value", "deviance", "beyond", "bounds")]
        (lower, upper), (low, high) = (limits_at(*walks, root=root) for root in (root_of(level), USUAL_ROOT))  # type: ignore[misc, arg-type]
        names, se = self.walks["parameter"].values.tolist(), (high - low) / (2 * USUAL_ROOT)
        return summary_table(names, walks[0][:, 0, 0], se, lower, upper)

    def printed(self) -> pd.DataFrame:
        return self._table(0.95)

    @property
    def aliases(self) -> dict[str, str]:
        return dict(self._settings.get("aliases", {}))

    def heading(self) -> str:
        return f"95% profile-likelihood intervals of {self._settings['model']}"

    def notes(self) -> list[str]:
        return list(self.warnings)

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups = {"summary": self.printed().to_xarray(), "profiles": self.walks}
        return groups, {**self._settings, "warnings": self.warnings}

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        settings = dict(stored.settings)
        return cls(tuple(settings.pop("warnings")), settings, stored.groups["profiles"])
