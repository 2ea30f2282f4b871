"""The result of `confint`: profiles, their calibration, and the intervals that are read off both."""

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._errors import ConvergenceWarning
from ppnlme._estimation import Fit
from ppnlme._inference.confint.calibration import Calibration
from ppnlme._inference.profile import limits_at, root_of
from ppnlme._results import Result, Stored, check_level, summary_table

_SCHEMES = {"par": "data sets simulated from the fit", "case": "resamples of the subjects"}
_SMALLEST_ROOT = 1e-9
_WALKS = ("value", "deviance", "beyond", "bounds")
CURVES = (*_WALKS, *(f"root_{name}" for name in Calibration._fields))  # all that limits depend on


def confint_first(results: Iterable[Any]) -> list[Any]:
    """The order in which results are shown: if there is one of `confint`, it leads, beside the cnp bootstrap."""
    results = list(results)
    ranks = {"confint": 0, "cnp": 1} if any(result.method == "confint" for result in results) else {}
    return sorted(results, key=lambda result: ranks.get(result.method, len(ranks)))


def calibration_in(curves: Mapping[Any, Any]) -> Calibration:
    known = {"root_skewness": 0.0, **curves}  # a saved result may be without it
    return Calibration._make(np.asarray(known[f"root_{name}"]) for name in Calibration._fields)


def calibrated_limits(curves: Mapping[Any, Any], level: float) -> np.ndarray:
    """The lower and upper limits, of shape (2, quantities), from the arrays named in `CURVES`."""
    return _values_at(curves, calibration_in(curves).accepted(level)[0])


def _values_at(curves: Mapping[Any, Any], roots: np.ndarray) -> np.ndarray:
    """Where each quantity has these roots, of shape (2, quantities). A positive one lies below the estimate."""
    walks, found = [np.asarray(curves[name]) for name in _WALKS], np.full(roots.shape, np.nan)
    for (end, row), root in np.ndenumerate(roots):
        if np.isfinite(root):
            values, deviances, beyond, bounds = (x[row, None] for x in walks)
            found[end, row] = limits_at(values, deviances, beyond, bounds, max(abs(root), _SMALLEST_ROOT))[
                int(root < 0), 0
            ]
    return found


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceIntervals(Result):
    """Calibrated profile-likelihood intervals, made by `ppnlme.confint`, which has an example."""

    kind: ClassVar[str] = "confint"
    method: ClassVar[str] = "confint"

    warnings: tuple[str, ...]
    _settings: dict[str, Any]  # model, seed, max_level, scheme, replicates
    _curves: xr.Dataset  # over `parameter`: those of `CURVES`, the `shown` estimate, and the `height_error`
    fit: Fit
    _suspicions: tuple[str, ...] = ()  # notes on what is too uncertain for a warning

    @property
    def settings(self) -> dict[str, Any]:
        """The model's name, the seed, `max_level`, the `scheme` of the replicates (par or case) and their number."""
        return copy.deepcopy(self._settings)

    @property
    def curves(self) -> xr.Dataset:
        """The profiles, as `value` and `deviance` over `parameter`, `side` and `point`, and their calibration."""
        return self._curves.copy(deep=True)

    @property
    def calibration(self) -> pd.DataFrame:
        """How the limits were made: the `mean` and `sd` of each likelihood root in the replicates, the `widening` of
        that SD by the sandwich and the `skewness` that goes with it (a plain profile would have 0, 1, 1 and 0), the
        share of the replicates that were `cramped` by a boundary, and the number `used`."""
        found = calibration_in(self._curves)
        columns = {"mean": found.mean, "sd": found.sd, "widening": found.widening, "skewness": found.skewness}
        columns |= {"cramped": found.cramped, "used": found.used.astype(int)}
        return pd.DataFrame(columns, pd.Index(self._names, name="parameter"), copy=True)

    @property
    def _names(self) -> list[str]:
        return self._curves["parameter"].values.tolist()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals, with `lower_mcse` and `upper_mcse`: how far another seed would move each limit.

        `se` is that of a Wald interval as wide, at 95%.

        Args:
            level: Any level up to `max_level`.
        """
        if check_level(level) > self._settings["max_level"]:
            raise ValueError(
                f"The intervals reach the level {self._settings['max_level']:g}. For {level:g}, run confint again with "
                f"max_level={level:g}."
            )
        table = self._table(level)
        for doubt in _missing(table, level):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return table

    def _table(self, level: float) -> pd.DataFrame:
        curves = self._curves
        roots, errors = calibration_in(curves).accepted(level)
        # A deviance is twice the difference of two heights, and a root's error is the deviance's over twice the root.
        errors = np.hypot(errors, np.sqrt(2) * curves["height_error"].values / np.maximum(np.abs(roots), 1.0))
        limits, inward = _values_at(curves, roots), _values_at(curves, roots - [[1], [-1]] * errors)
        with np.errstate(invalid="ignore"):
            moves = np.where(limits == inward, 0.0, np.abs(limits - inward))
        se = np.diff(calibrated_limits(curves, 0.95), axis=0)[0] / (2 * root_of(0.95))
        estimate = curves["value"].values[:, 0, 0]
        return summary_table(self._names, estimate, se, *limits, lower_mcse=moves[0], upper_mcse=moves[1])

    def printed(self) -> pd.DataFrame:
        table, shown = self._table(0.95), self._curves["shown"].values
        inside = np.isclose(shown, table["estimate"], rtol=1e-3, atol=0.0)
        return table.assign(estimate=shown, rse=table["rse"].where(inside))

    def heading(self) -> str:
        return f"95% calibrated likelihood intervals of {self._settings['model']}"

    def notes(self) -> list[str]:
        found, settings = self.calibration, self._settings
        notes = []
        if found["used"].any():
            notes.append(
                f"The limits are those of the profile likelihood, calibrated by {settings['replicates']} "
                f"{_SCHEMES[settings['scheme']]}."
            )
        if len(widened := found["widening"][found["widening"].round(2) > 1]):
            listed = ", ".join(f"{name} ({factor:.2f})" for name, factor in widened.items())
            notes.append(f"The subjects differ more than the model expects, so these are wider by a factor: {listed}.")
        moves = np.isfinite(self._curves["value"].values[:, :, 1]).any(axis=1)
        if len(plain := found.index[(found["used"] == 0) & moves]):
            notes.append(f"Replicates cannot calibrate {', '.join(plain)}, whose limits are the plain profile's.")
        return [*notes, *self._suspicions, *self.warnings, *_missing(self._table(0.95), 0.95)]

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        of_fit, about_fit = self.fit.stored_part()
        groups = {"summary": self._table(0.95).to_xarray(), "profiles": self._curves, **of_fit}
        return groups, {
            "confint": self._settings,
            "seed": self._settings["seed"],
            "warnings": self.warnings,
            "suspicions": self._suspicions,
            **about_fit,
        }

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        doubts, settings = tuple(stored.settings["warnings"]), stored.settings["confint"]
        return cls(
            doubts,
            settings,
            stored.groups["profiles"],
            Fit.restore(stored, model),
            tuple(stored.settings.get("suspicions", ())),
        )


def _missing(table: pd.DataFrame, level: float) -> list[str]:
    lost = table.index[table[["lower", "upper"]].isna().any(axis=1)]
    message = f"The profile of {', '.join(lost)} broke off before its {100 * level:g}% limit, which is missing."
    return [message] if len(lost) else []
