"""The result of `influence`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._estimation import Fit
from ppnlme._results import Layout, Result, Stored

_PRINTED = 12  # subjects
_MOST_NAMED = 10
_RANK_TOLERANCE = 1e-10  # of the estimates' correlations, which are singular where scalars sum to 1


@dataclass(frozen=True, eq=False, repr=False)
class Influence(Result):
    """The estimates without each subject, made by `ppnlme.influence`, which has an example."""

    kind: ClassVar[str] = "influence"

    _settings: Mapping[str, Any]
    _layout: Layout
    _doubts: tuple[str, ...]  # about the fit
    _data: xr.Dataset  # `estimate`, `change`, `cook` and `status`, over `subject` and `parameter`

    @classmethod
    def of(
        cls, fit: Fit, estimates: np.ndarray, statuses: np.ndarray, settings: Mapping[str, Any], doubts: Sequence[str]
    ) -> Self:
        """From the scalars without each subject."""
        basis, covariance = fit.basis, fit.covariance.to_numpy()
        se = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        known = se > 0
        changes = (estimates - basis.scalars.estimate) / np.where(se == 0, np.inf, se) + 0.0
        correlation = covariance[np.ix_(known, known)] / np.outer(se[known], se[known])
        values, vectors = np.linalg.eigh(correlation)
        kept = values > _RANK_TOLERANCE
        whitened = changes[:, known] @ vectors[:, kept] / np.sqrt(values[kept])
        cook = np.mean(whitened**2, axis=1) if kept.any() else np.full(len(changes), np.nan)
        both = ("subject", "parameter")
        data = xr.Dataset(
            {
                "estimate": (both, estimates),
                "change": (both, changes),
                "cook": ("subject", cook),
                "status": ("subject", statuses),
            },
            {"subject": basis.table.labels, "parameter": list(basis.layout.names)},
        )
        return cls({"model": basis.settings["model"], **settings}, basis.layout, tuple(doubts), data)

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._settings)

    @property
    def estimates(self) -> xr.Dataset:
        """A variable per parameter, over the `subject` that was left out."""
        subjects = {"subject": self._data["subject"].values.copy()}
        return self._layout.to_dataset(self._data["estimate"].values, ("subject",), subjects)

    @property
    def status(self) -> pd.Series:
        """For each subject, ``"ok"`` or why there are no estimates without it."""
        return self._data["status"].to_series().copy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per subject: each scalar's estimate without it less that with it, in standard errors, and `cook`.

        Cook's distance is Δ' V⁻¹ Δ / p, for the p changes Δ and the estimates' covariance V. A scalar that has no
        standard error is NaN, and does not count in it.

        Args:
            level: Not used.
        """
        table = self._data["change"].to_pandas().rename_axis(columns=None).rename(columns={"cook": "cook_"})
        return table.assign(cook=self._data["cook"].values.copy())

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the result."""
        failed = self.status[self.status != "ok"]
        if failed.empty:
            return self._doubts
        listed = "; ".join(f"{label} ({why})" for label, why in failed.head(_MOST_NAMED).items())
        more = f"; and {len(failed) - _MOST_NAMED} more" * (len(failed) > _MOST_NAMED)
        return (
            *self._doubts,
            f"There are no estimates without these subjects, so they may matter most: {listed}{more}.",
        )

    def heading(self) -> str:
        count = self._data.sizes["subject"]
        some = f", for the {_PRINTED} of {count} that matter most" * (count > _PRINTED)
        return f"Influence on {self._settings['model']}: the change without a subject, in standard errors{some}"

    def printed(self) -> pd.DataFrame:
        table = self.summary().sort_values("cook", ascending=False, na_position="first").head(_PRINTED)
        return table[["cook", *table.columns[:-1]]].map("{:z.2f}".format, na_action="ignore")

    def notes(self) -> list[str]:
        return ["cook is Cook's distance: the mean square of the changes, once they are decorrelated.", *self.warnings]

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        record = {"influence": self.settings, "layout": self._layout.as_json(), "doubts": self._doubts}
        return {"influence": self._data, "estimates": self.estimates}, record | {"seed": self._settings["seed"]}

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        record = stored.settings
        layout = Layout.from_json(record["layout"])
        return cls(record["influence"], layout, tuple(record["doubts"]), stored.groups["influence"])
