"""The result of a coverage study."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._inference.bootstrap import bootstrapping
from ppnlme._inference.common import mixture_doubts
from ppnlme._results import Result, Stored
from ppnlme._study.scoring import check_scoring, limits_of, score

_TOLERATED_GAPS = 0.05
_SUMMARY = ["coverage", "coverage_mcse", "used", "width", "empirical_se", "relative_bias", "se_relative_bias"]


@dataclass(frozen=True, eq=False, repr=False)
class CoverageStudy(Result):
    """How often each method's intervals held the truth, made by `ppnlme.coverage_study`, which has an example."""

    kind: ClassVar[str] = "coverage_study"

    _settings: Mapping[str, Any]
    _fits: xr.Dataset
    _kept: tuple[xr.Dataset, ...]  # for each of the settings' methods

    @property
    def settings(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self._settings))

    @property
    def metrics(self) -> xr.Dataset:
        """Over `method` × `parameter`, and for what concerns intervals also × `interval` × `level`.

        A method that is no bootstrap has the same values under every `interval`. Fixed parameters are left out.

        - `used`: the data sets that gave an interval.
        - `coverage`, `coverage_mcse`: the share p of those that held the truth, and √(p(1 − p) / `used`).
        - `coverage_of_all`: the same share of all data sets, with a missing interval counted as a miss.
        - `too_low`, `too_high`: the shares that lay wholly below and wholly above the truth.
        - `width`: the mean width, which is infinite if one limit is.
        - `empirical_se`: √(Σ(estimate − truth)² / (K − 1)) over K data sets, so it includes bias. A posterior's
          estimate is its median.
        - `relative_bias`: of the estimate, or of a bootstrap's mean, in percent of the truth.
        - `se_relative_bias`: of the method's mean standard error, in percent of `empirical_se`.
        - `failed`: the data sets on which the method gave nothing. That includes those whose fit did not converge,
          ``attrs["failed_fits"]``.
        - `doubtful`: those on which it would have warned. Their intervals count.
        - `failed_replicates`: the bootstrap replicates lost, in all.
        """
        return self._metrics.copy(deep=True)

    @property
    def limits(self) -> xr.Dataset:
        """Each data set's `lower` and `upper` limits, `estimate`, `se`, and `mean` (of a bootstrap's replicates)."""
        return self._limits.copy(deep=True)

    @property
    def fits(self) -> xr.Dataset:
        """Each data set's `status`, `estimate`, `se`, `jackknife`, `seconds` and `algorithm`, and the `truth`.

        `simulate` and `fit` with a data set's `seed` make it again.
        """
        return self._fits.copy(deep=True)

    def kept(self, method: str) -> xr.Dataset:
        """A method's `status`, `doubts` and `seconds` on each data set, with its replicates, draws or profiles.

        Args:
            method: Its name or label.
        """
        if method not in self._labels:
            raise ValueError(f"The study has no method {method!r}. It has: {', '.join(self._labels)}.")
        return self._kept[self._labels.index(method)].copy(deep=True)

    def rescore(
        self, levels: float | Iterable[float] | None = None, intervals: str | Iterable[str] | None = None
    ) -> Self:
        """The same study at other levels or with other bootstrap intervals. Nothing is fitted again.

        Args:
            levels: By default the study's.
            intervals: By default the study's.
        """
        settings = self._settings
        levels, intervals = check_scoring(
            settings["levels"] if levels is None else levels,
            settings["intervals"] if intervals is None else intervals,
            settings["methods"],
        )
        return replace(self, _settings={**settings, "levels": levels, "intervals": intervals})

    def summary(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A row per method and parameter.

        Args:
            level: Any level.
            interval: The kind of bootstrap interval; by default the first that the study was given.
        """
        interval = interval or self._settings["intervals"][0]
        known = level in self._settings["levels"] and interval in self._settings["intervals"]
        metrics = (self if known else self.rescore(level, interval)).metrics
        chosen = metrics.sel(level=level, interval=interval, drop=True)
        return chosen[["truth", *_SUMMARY]].to_dataframe(["method", "parameter"])

    @property
    def _labels(self) -> list[str]:
        return [method["label"] for method in self._settings["methods"]]

    @cached_property
    def _limits(self) -> xr.Dataset:
        levels, kinds, parts = self._settings["levels"], self._settings["intervals"], []
        axes = ("dataset", "parameter", "interval", "level")
        for method, kept in zip(self._settings["methods"], self._kept, strict=True):
            lower, upper = limits_of(method["name"], kept, self._fits, levels, kinds)
            # A bootstrap's standard error is that of the fit's estimate; its mean shows the bias.
            estimate = (self._fits if method["name"] in bootstrapping.METHODS else kept)["estimate"]
            points = {"estimate": estimate.where(kept["status"] == "ok"), "mean": kept["estimate"], "se": kept["se"]}
            parts.append(xr.Dataset({"lower": (axes, lower), "upper": (axes, upper), **points}))
        return xr.concat(parts, "method").assign_coords(method=self._labels, interval=kinds, level=levels)

    @cached_property
    def _metrics(self) -> xr.Dataset:
        counts = {
            "failed": [np.sum(kept["status"].values != "ok") for kept in self._kept],
            "doubtful": [np.sum(kept["doubts"].values != "") if "doubts" in kept else 0 for kept in self._kept],
            "failed_replicates": [_failed_replicates(kept) for kept in self._kept],
        }
        metrics = score(self._limits, self._fits["truth"]).transpose("method", "parameter", "interval", "level")
        metrics = metrics.assign({name: ("method", x) for name, x in counts.items()})
        metrics = metrics.assign(self._fits[["truth", "truth_se"]].data_vars)
        failed_fits = int(np.sum(self._fits["status"].values != "ok"))
        return metrics.assign_attrs(datasets=self._fits.sizes["dataset"], failed_fits=failed_fits)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What `coverage_study` warned of."""
        gaps, mixture = self._gaps(), mixture_doubts(self._fits["algorithm"].values, "data sets")
        counted = "`coverage` leaves those out, and `coverage_of_all` counts them as misses."
        return (" ".join([*gaps, counted]), *mixture) if gaps else tuple(mixture)

    def _gaps(self, tolerated: float = _TOLERATED_GAPS) -> list[str]:
        """What is missing from more than that share of the data sets, and why."""
        total, fitted, gaps = self._fits.sizes["dataset"], self._fits["status"].values == "ok", []
        parts = [("The fit", self._fits["status"].values)]
        parts += [(label, kept["status"].values[fitted]) for label, kept in zip(self._labels, self._kept, strict=True)]
        for label, statuses in parts:
            reasons = Counter(status.rstrip(".") for status in statuses.tolist() if status != "ok")
            if reasons.total() > tolerated * total:
                listed = "; ".join(f"{reason} ({count})" for reason, count in reasons.most_common(2))
                gaps.append(f"{label} failed on {reasons.total()} of {total} data sets: {listed}.")
        for method, metrics in zip(self._settings["methods"], self._each_method(), strict=True):
            missing = (total - metrics["failed"] - metrics["used"].min(["interval", "level"])).to_series()
            asked = missing.index.isin(method.get("scalars", missing.index))
            if len(missing := missing[asked & (missing > tolerated * total)]):
                listed = ", ".join(f"{name} in {count}" for name, count in missing.items())
                gaps.append(f"{method['label']} gave no interval for {listed} of {total} data sets.")
        return gaps

    def _each_method(self) -> list[xr.Dataset]:
        return [self._metrics.isel({"method": index}) for index in range(len(self._kept))]

    def printed(self) -> pd.DataFrame:
        return self.summary(self._settings["levels"][0])

    def heading(self) -> str:
        settings = self._settings
        source = f", simulated from {settings['generator']}" if settings["generator"] else ""
        return (
            f"Coverage of {100 * settings['levels'][0]:g}% intervals ({settings['intervals'][0]} for a bootstrap) of "
            f"{settings['model']}: {self._fits.sizes['dataset']} data sets{source}. Biases are in percent."
        )

    def notes(self) -> list[str]:
        notes = [*self._gaps(tolerated=0.0), *mixture_doubts(self._fits["algorithm"].values, "data sets")]
        for label, metrics in zip(self._labels, self._each_method(), strict=True):
            if count := int(metrics["failed_replicates"]):
                notes.append(f"{label} lost {count} replicates in all.")
            if count := int(metrics["doubtful"]):
                notes.append(f"{label} would have warned on {count} data sets, which count all the same; see .kept().")
        return notes

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        kept = {f"method_{index}": dataset for index, dataset in enumerate(self._kept)}
        return {"metrics": self._metrics, "fits": self._fits, **kept}, dict(self._settings)

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        kept = tuple(stored.groups[f"method_{index}"] for index in range(len(stored.settings["methods"])))
        return cls(stored.settings, stored.groups["fits"], kept)


def _failed_replicates(kept: xr.Dataset) -> int:
    if "replicates" not in kept:
        return 0
    return int((kept["replicates"].isnull().any("parameter") & (kept["status"] == "ok")).sum())
