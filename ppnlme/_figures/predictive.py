"""Plots that compare the data with data simulated from the fit."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ppnlme import _diagnostics as diagnostics
from ppnlme._diagnostics import Bins
from ppnlme._estimation import Fit
from ppnlme._figures.observations import points
from ppnlme._figures.style import (
    BLUE,
    GREY,
    INK,
    RED,
    Axes,
    Figure,
    dots,
    legend,
    log_scale,
    panels,
    percent,
    short,
    styled,
)


def _comparison(axes: Axes, x: np.ndarray, observed: np.ndarray, band: np.ndarray, central: bool) -> list[Any]:
    """One statistic over the bins: its band, its simulated median, its observed line, and rings where it is outside."""
    lower, median, upper = band
    if len(x) == 1:
        area: Any = axes.vlines(x, lower, upper, color=BLUE, alpha=0.4 if central else 0.2, lw=24)
    else:
        area = axes.fill_between(x, lower, upper, color=BLUE, alpha=0.33 if central else 0.14, lw=0)
    (simulated,) = axes.plot(x, median, color=BLUE, lw=0.8)
    (line,) = axes.plot(x, observed, color=INK, ls="-" if central else "--", lw=1.2, marker="o", ms=2.5)
    outside = (observed < lower - 1e-12 * abs(observed)) | (observed > upper + 1e-12 * abs(observed))
    (rings,) = axes.plot(x[outside], observed[outside], "o", mfc="none", mec=RED, ms=7, mew=1.2, zorder=4)
    return [line, (area, simulated), rings]


@styled
def npde(
    fit: Fit,
    *,
    endpoint: str | None = None,
    x: str | None = None,
    bins: Bins = None,
    level: float = 0.95,
    simulations: int = 1000,
    seed: int = 0,
) -> Figure:
    """Normalised prediction distribution errors against `x` and against normal quantiles, with bands and p-values.

    Args:
        fit: The result of `ppnlme.fit`.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.
        bins: A number of bins, or their edges. By default up to twelve of about equal size, cut at gaps in `x`.
        level: The central share of the simulations that a band holds.
        simulations: The number of simulated data sets.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> [axes.get_xlabel() for axes in ppnlme.plots.npde(fit, simulations=500).axes]
        ['TIME', 'Normal quantile']
    """
    data = diagnostics.npde(fit, endpoint=endpoint, x=x, bins=bins, level=level, simulations=simulations, seed=seed)
    title = f"Normalised prediction distribution errors: {data.attrs['label']}"
    figure, (scatter, quantiles) = panels(2, height=2.9, title=title, sharey=True, width_ratios=[3, 2])
    dots(scatter, data["x"].values, data["npde"].values, GREY)
    for rank in (5, 95, 50):
        own = data.sel(percentile=rank)
        handles = _comparison(
            scatter, own["bin_x"].values, own["bin_observed"].values, own["bin_band"].values, rank == 50
        )
    normal, (lower, _, upper) = data["normal_quantile"].values, data["sorted_band"].values
    quantiles.fill_between(normal, lower, upper, color=BLUE, alpha=0.25, lw=0, rasterized=len(normal) > 600)
    quantiles.axline((0, 0), slope=1, color=BLUE, lw=0.8)
    dots(quantiles, normal, data["sorted_npde"].values, INK, alpha=0.8, ms=2.5)
    tests = ", ".join(f"{test} {p:.2g}" for test, p in data["p_value"].to_series().items())
    scatter.set(xlabel=short(data.attrs["x"], 40), ylabel="NPDE")
    scatter.set_title(f"p-values: {tests}", loc="left", fontsize=8)
    quantiles.set_xlabel("Normal quantile")
    labels = "5th, 50th and 95th percentiles", f"Simulated, with {percent(level)} band", "Outside the band"
    legend(figure, dict(zip(labels, handles, strict=True)))
    return figure


@styled
def vpc(
    fit: Fit,
    *,
    endpoint: str | None = None,
    x: str | None = None,
    by: str | Iterable[str] | None = None,
    bins: Bins = None,
    percentiles: Sequence[float] = (5, 50, 95),
    prediction_corrected: bool = False,
    level: float = 0.95,
    simulations: int = 1000,
    seed: int = 0,
    log: bool = False,
) -> Figure:
    """The visual predictive check: observed statistics, which should stay within the bands simulated from the fit.

    Censored, discrete and time-to-event outcomes get their own panels. Ticks along the top mark the bins' edges.

    Args:
        fit: The result of `ppnlme.fit`.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.
        by: Columns to stratify by.
        bins: A number of bins, or their edges. By default up to twelve of about equal size, cut at gaps in `x`.
        percentiles: Those of a continuous outcome.
        prediction_corrected: Whether to take out the differences in dose and covariates within a bin.
        level: The central share of the simulations that a band holds.
        simulations: The number of simulated data sets.
        seed: Decides all that is random.
        log: Whether to use a logarithmic scale, which leaves out values that are not positive.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.plots.vpc(fit, prediction_corrected=True, simulations=500).axes[0].get_ylabel()
        'DV, prediction-corrected'
    """
    options: dict[str, Any] = {"endpoint": endpoint, "x": x, "by": by, "bins": bins, "percentiles": percentiles}
    data = diagnostics.vpc(
        fit, **options, prediction_corrected=prediction_corrected, level=level, simulations=simulations, seed=seed
    )
    kinds, strata = list(dict.fromkeys(data["panel"].values.tolist())), data["stratum"].values.tolist()
    across = len(strata) if 1 < len(strata) <= 4 else None
    count, label, entries = len(kinds) * len(strata), data.attrs["label"], {}
    title = f"{'Prediction-corrected v' if prediction_corrected else 'V'}isual predictive check: {label}"
    figure, grid = panels(count, across, height=3.3 if count == 1 else 2.8 if count == 2 else 2.2, title=title)
    for index, axes in enumerate(grid):
        kind, stratum = kinds[index // len(strata)], strata[index % len(strata)]
        own = data.sel(stratum=stratum).isel(statistic=data["panel"].values == kind)
        own = own.isel(bin=np.isfinite(own["x"].values), observation=own["point_stratum"].values == stratum)
        if data.attrs["kind"] == "event":
            entries = _survival(axes, own.isel(statistic=0))
        else:
            found = _statistics(axes, own, kind == label)
            entries = entries or found  # the first panel has every kind of mark
        if index % len(strata):
            axes.sharey(grid[index - 1])
        name = f"{short(kind, 20)}, prediction-corrected" if prediction_corrected and kind == label else short(kind, 36)
        axes.set(xlabel=short(data.attrs["x"]), ylabel=name, title="" if stratum == "all" else short(stratum, 32))
    for axes in grid[: len(strata)] if log and kinds[0] == label else ():
        log_scale(axes)
    legend(figure, entries)
    return figure


def _statistics(axes: Axes, data: xr.Dataset, of_values: bool) -> dict[str, Any]:
    names, entries = data["statistic"].values.tolist(), {}
    if of_values and data.attrs["kind"] == "continuous":
        inside = (data["point_x"] >= data["left"].min()) & (data["point_x"] <= data["right"].max())
        shown = data.isel(observation=inside.values)
        entries = points(axes, shown["point_x"], shown["point_value"], shown["point_censored"], GREY)
        entries["Observation"] = entries.pop("Observed")
    central = names[(len(names) - 1) // 2]
    for name in sorted(names, key=lambda name: name == central):
        own = data.sel(statistic=name)
        band = own[["lower", "median", "upper"]].to_dataarray().values
        handles = _comparison(axes, own["x"].values, own["observed"].values, band, name == central)
    observed = f"Observed {', '.join(names)}" if of_values else "Observed"
    labels = observed, f"Simulated, with {percent(data.attrs['level'])} band", "Outside the band"
    edges = np.union1d(data["left"], data["right"])
    axes.plot(edges, np.ones(len(edges)), "|", color=GREY, ms=8, mew=0.7, transform=axes.get_xaxis_transform())
    return dict(zip(labels, handles, strict=True)) | entries


def _survival(axes: Axes, data: xr.Dataset) -> dict[str, Any]:
    area = axes.fill_between(data["x"], data["lower"], data["upper"], step="post", color=BLUE, alpha=0.25, lw=0)
    (simulated,) = axes.step(data["x"], data["median"], where="post", color=BLUE, lw=0.8)
    (observed,) = axes.step(data["x"], data["observed"], where="post", color=INK)
    times = data["point_x"].values[data["point_censored"].values == 1]
    heights = data["observed"].values[np.searchsorted(data["x"].values, times, side="right") - 1]
    (censored,) = axes.plot(times, heights, "|", color=INK, ms=5, mew=0.7)
    axes.set_ylim(-0.02, 1.02)
    band = f"Simulated, with {percent(data.attrs['level'])} band"
    return {"Kaplan-Meier": observed, "Censored": censored, band: (area, simulated)}
