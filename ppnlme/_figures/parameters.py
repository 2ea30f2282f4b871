"""Plots of the population parameters."""

import numpy as np
import xarray as xr

from ppnlme import _diagnostics as diagnostics
from ppnlme._diagnostics import Names
from ppnlme._estimation import Fit
from ppnlme._figures.style import (
    BLUE,
    GREY,
    INK,
    PALE,
    SERIES,
    Axes,
    Figure,
    legend,
    panels,
    percent,
    remark,
    short,
    styled,
)
from ppnlme._results import Comparable, Drawn


def _colours(methods: xr.DataArray) -> dict[str, str]:
    """The fit is black, so that a method keeps its colour in the plots that leave the fit out."""
    others = [method for method in methods.values.tolist() if method != "fit"]
    return {m: SERIES[others.index(m) % len(SERIES)] if m in others else INK for m in methods.values.tolist()}


@styled
def trace(fit: Fit, *, parameters: Names = None) -> Figure:
    """Each parameter over the iterations of the fit. It should settle well inside the band of one standard error.

    Args:
        fit: The result of `ppnlme.fit`.
        parameters: Names of parameters or scalars; ``"Omega"`` stands for all its entries. By default those that are
            not fixed.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> [axes.get_title() for axes in ppnlme.plots.trace(fit, parameters="CL").axes]
        ['CL', '−2 log-likelihood']
    """
    data = diagnostics.trace(fit, parameters=parameters)
    figure, grid = panels(data.sizes["parameter"] + 1, height=1.5, title="Path of the fit", sharex=True)
    for axes, name in zip(grid, data["parameter"].values, strict=False):
        own = data.sel(parameter=name)
        estimate, se = float(own["estimate"]), np.nan_to_num(float(own["se"]))
        band = axes.axhspan(estimate - se, estimate + se, color=PALE, alpha=0.5, lw=0)
        (path,) = axes.plot(data["iteration"], own["value"], color=BLUE)
        axes.set_title(short(name))
        axes.use_sticky_edges = False
    grid[-1].plot(data["iteration"], -2 * data["log_likelihood"], color=INK)
    grid[-1].set_title("−2 log-likelihood")
    grid[-1].xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    legend(figure, {"Value by iteration": path, "Estimate ± one standard error": band})
    return figure


@styled
def forest(*results: Comparable, parameters: Names = None, level: float = 0.95) -> Figure:
    """Every method's estimate and interval, a panel per parameter. An arrow marks a limit that is infinite or unknown.

    Args:
        *results: Any results with intervals.
        parameters: Names of parameters or scalars; ``"Omega"`` stands for all its entries. By default those that are
            not fixed.
        level: The level of the intervals.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> boot = ppnlme.bootstrap(fit, "par", replicates=50, progress=False)
        >>> len(ppnlme.plots.forest(fit, boot).axes)
        7
    """
    data = diagnostics.forest(*results, parameters=parameters, level=level)
    colours, title = _colours(data["method"]), f"Estimates and {percent(level)} intervals"
    figure, grid = panels(data.sizes["parameter"], height=0.5 + 0.2 * len(colours), title=title, sharey=True)
    for axes, name in zip(grid, data["parameter"].values, strict=True):
        rows = data.sel(parameter=name)[["lower", "estimate", "upper"]].to_dataarray().values.T
        finite = rows[np.isfinite(rows)] if np.isfinite(rows).any() else np.zeros(1)
        margin = 0.1 * (np.ptp(finite) or abs(finite[0]) or 1.0)
        left, right = finite.min() - margin, finite.max() + margin
        axes.axvline(rows[0, 1], color=GREY, lw=0.6, ls=":")
        for row, (values, colour) in enumerate(zip(rows, colours.values(), strict=True)):
            _interval(axes, row, values, (left + margin / 3, right - margin / 3), colour)
        axes.set(xlim=(left, right), ylim=(len(rows) - 0.4, -0.6), title=short(name))
        axes.tick_params(left=False)
        axes.spines["left"].set_visible(False)
    grid[0].set_yticks(range(len(colours)), [short(method, 18) for method in colours])
    return figure


def _interval(axes: Axes, row: float, values: np.ndarray, edges: tuple[float, float], colour: str) -> None:
    lower, estimate, upper = values
    axes.plot(estimate, row, "o", color=colour, ms=4.5, zorder=3)
    if np.isnan(lower) and np.isnan(upper):
        text = "no interval" if np.isfinite(estimate) else "not computed"
        side = 0 if estimate > np.mean(edges) else 1
        axes.text(edges[side], row, text, ha=("left", "right")[side], va="center", fontsize=6.5, color=GREY)
        return
    for limit, edge, arrow in ((lower, edges[0], "<"), (upper, edges[1], ">")):
        end, start = limit if np.isfinite(limit) else edge, estimate if np.isfinite(estimate) else np.mean(edges)
        # Draw between the limits, not from the estimate: a percentile interval need not hold it.
        start = np.clip(start, *np.where(np.isfinite([lower, upper]), [lower, upper], edges))
        axes.plot([start, end], [row, row], color=colour, lw=1.6, ls=":" if np.isnan(limit) else "-")
        axes.plot(end, row, "|" if np.isfinite(limit) else arrow, color=colour, ms=5)


@styled
def distributions(*results: Drawn, parameters: Names = None, level: float = 0.95) -> Figure:
    """Histograms of draws, with each estimate and interval below.

    Args:
        *results: Results made of draws. Several are overlaid, such as a posterior and a bootstrap.
        parameters: Names of parameters or scalars; ``"Omega"`` stands for all its entries. By default those that are
            not fixed.
        level: The level of the intervals.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> boot = ppnlme.bootstrap(fit, "par", replicates=50, progress=False)
        >>> len(ppnlme.plots.distributions(boot, parameters=["CL", "V"]).axes)
        2
    """
    data = diagnostics.distributions(*results, parameters=parameters, level=level)
    colours, entries = _colours(data["method"]), {}
    title = f"Distributions, with estimates and {percent(level)} intervals"
    figure, grid = panels(data.sizes["parameter"], height=1.5 + 0.08 * len(colours), title=title)
    for axes, name in zip(grid, data["parameter"].values, strict=True):
        edges, hidden = data["edges"].sel(parameter=name).values, []
        top = float(data["density"].sel(parameter=name).fillna(0).max()) or 1.0
        axes.update_datalim([(edges[0], 0), (edges[-1], 0)])  # also where there is no histogram
        for row, (method, colour) in enumerate(colours.items()):
            own = data.sel(parameter=name).isel({"method": row})
            if own["estimate"].isnull():
                continue
            axes.stairs(own["density"], edges, fill=True, color=colour, alpha=0.35 / len(colours), lw=0)
            entries[method] = axes.stairs(own["density"], edges, color=colour, lw=1.0)
            values = own[["lower", "estimate", "upper"]].to_dataarray().values
            _interval(axes, -0.09 * top * (row + 1), values, (edges[0], edges[-1]), colour)
            hidden += [f"{short(method, 12)}: {int(own[end])} {end}" for end in ("below", "above") if own[end]]
        if hidden:
            remark(axes, "\n".join(["Off the scale", *hidden]))
        axes.set(yticks=[], ylim=(-0.09 * top * (len(colours) + 1), 1.08 * top), title=short(name))
        axes.spines["left"].set_visible(False)
    legend(figure, entries)
    return figure


@styled
def limits(*results: Drawn, parameters: Names = None, level: float = 0.95) -> Figure:
    """Percentile limits against the number of replicates. While they still drift, run more.

    Args:
        *results: Bootstraps.
        parameters: Names of parameters or scalars; ``"Omega"`` stands for all its entries. By default those that are
            not fixed.
        level: The level of the intervals.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> boot = ppnlme.bootstrap(fit, "par", replicates=50, progress=False)
        >>> ppnlme.plots.limits(boot, parameters="CL").axes[0].get_title()
        'CL'
    """
    data = diagnostics.limits(*results, parameters=parameters, level=level)
    title, entries = f"{percent(level)} limits against the number of replicates", {}
    figure, grid = panels(data.sizes["parameter"], height=1.5, title=title, sharex=True)
    for axes, name in zip(grid, data["parameter"].values, strict=True):
        for row, (method, colour) in enumerate(_colours(data["method"]).items()):
            own = data.sel(parameter=name).isel({"method": row})
            entries[method], _ = axes.plot(data["replicates"], np.c_[own["lower"], own["upper"]], color=colour, lw=1.1)
        if data["lower"].sel(parameter=name).isnull().all() and data["upper"].sel(parameter=name).isnull().all():
            remark(axes, "no interval")
            axes.set_yticks([])
        axes.set_title(short(name))
    legend(figure, entries)
    return figure
