"""The result of sampling importance resampling."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._errors import ConvergenceWarning
from ppnlme._estimation import Fit
from ppnlme._results import Drawn, Layout, Stored, exclusion_doubts, percentile_table


@dataclass(frozen=True, eq=False, repr=False)
class SIR(Drawn):
    """Draws from the normalised likelihood, made by `ppnlme.sir`, which has an example."""

    kind: ClassVar[str] = "sir"
    method: ClassVar[str] = "sir"  # type: ignore[misc]

    warnings: tuple[str, ...]
    _settings: dict[str, Any]  # model, seed, draws, samples, rounds
    _layout: Layout
    _estimate: np.ndarray
    _values: np.ndarray  # (draws, scalars)
    _rounds: xr.Dataset
    fit: Fit | None = None  # None if it was read from a file of format 1

    @property
    def draws(self) -> xr.Dataset:
        """They are resampled with replacement: judge them by `effective_sample_size`, not by ArviZ's diagnostics."""
        coordinates = {"chain": [0], "draw": np.arange(len(self._values))}
        return self._layout.to_dataset(self._values[None], ("chain", "draw"), coordinates)

    @property
    def rounds(self) -> pd.DataFrame:
        """The `samples` so far, how many of them `failed` to give a likelihood, and their `effective_sample_size`."""
        return self._rounds.to_dataframe().copy()

    @property
    def effective_sample_size(self) -> float:
        """(Σw)² / Σw² of the importance weights: about how many independent draws they are worth."""
        return float(self._rounds["effective_sample_size"][-1])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The fit's estimates, with the SD, the mean and the percentiles of the draws.

        Args:
            level: The level of the intervals.
        """
        table = percentile_table(self._layout, self.draws, self._estimate, level)
        for doubt in exclusion_doubts(table, f"{100 * level:g}% sir"):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return table

    def printed(self) -> pd.DataFrame:
        return percentile_table(self._layout, self.draws, self._estimate, 0.95)

    def _centre(self) -> np.ndarray:
        return self._estimate

    def heading(self) -> str:
        return (
            f"Sampling importance resampling of {self._settings['model']}: effective sample size "
            f"{self.effective_sample_size:.0f} of {int(self._rounds['samples'][-1])} samples; 95% percentile intervals"
        )

    def notes(self) -> list[str]:
        return [*self.warnings, *exclusion_doubts(self.printed(), "95% sir")]

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups = {"posterior": self.draws, "estimates": self._layout.to_dataset(self._estimate), "rounds": self._rounds}
        of_fit, about_fit = self.fit.stored_part() if self.fit else ({}, {})
        record = {"warnings": self.warnings, "layout": self._layout.as_json()}
        return groups | of_fit, self._settings | record | about_fit

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        settings, groups = dict(stored.settings), stored.groups
        doubts, layout = tuple(settings.pop("warnings")), Layout.from_json(settings.pop("layout"))
        estimate, values = layout.from_dataset(groups["estimates"]), layout.from_dataset(groups["posterior"])[0]
        fit = Fit.restore(stored, model) if settings.pop("fit", None) else None
        return cls(doubts, settings, layout, estimate, values, groups["rounds"], fit)
