"""Plots of observations against predictions, and of residuals."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ppnlme import _diagnostics as diagnostics
from ppnlme._diagnostics import DRAWS, PERCENTILES, members
from ppnlme._errors import ModelError
from ppnlme._estimation import Fit
from ppnlme._figures.style import BLUE, GREY, INK, RED, Axes, Figure, dots, legend, log_scale, panels, short, styled

_MOST_POINTS = 6000


def points(axes: Axes, x: Any, y: Any, censored: Any, color: str = BLUE, **look: Any) -> dict[str, Any]:
    """Dots, and for censored values a triangle that points beyond the limit. Returns the legend's entries."""
    x, y, censored = np.asarray(x), np.asarray(y), np.asarray(censored)
    entries = {"Observed": dots(axes, x[censored == 0], y[censored == 0], color, **look)}
    for side, marker, label in ((-1, "v", "Below the limit"), (1, "^", "Above the limit")):
        if (own := censored == side).any():
            entries[label] = dots(axes, x[own], y[own], RED, **(look | {"marker": marker, "ms": 4.5}))
    return entries


@styled
def predictions(fit: Fit, *, endpoint: str | None = None, log: bool = False) -> Figure:
    """Observed against predicted, for the typical subject and for each one. The trend should follow the diagonal.

    Args:
        fit: The result of `ppnlme.fit`.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        log: Whether to use a logarithmic scale, which leaves out values that are not positive.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> [axes.get_xlabel() for axes in ppnlme.plots.predictions(fit).axes]
        ['Population prediction', 'Individual prediction']
    """
    data = diagnostics.predictions(fit, endpoint=endpoint)
    label, observed, discrete = data.attrs["label"], data["observed"].values, data.attrs["kind"] == "discrete"
    kinds = ("population", "individual") if fit.basis.program.dimension else ("population",)
    title, entries = f"Observed against predicted: {label}", dict[str, Any]()
    figure, grid = panels(len(kinds), height=3.2, title=title, sharex=True, sharey=True)
    for axes, kind in zip(grid, kinds, strict=True):
        predicted = data[kind].values
        entries |= points(axes, predicted, observed, data["censored"])
        # The mean of censored values is biased, and the median of a discrete outcome is too coarse.
        name, centre = ("Mean", np.mean) if discrete else ("Median", np.median)
        trend = [(centre(predicted[group]), centre(observed[group])) for group in members(predicted)]
        (entries[f"{name} in bins"],) = axes.plot(*np.transpose(trend), color=RED)
        axes.set_xlabel(f"{kind.capitalize()} prediction")
    everything = data[["observed", *kinds]].to_dataarray().values
    everything = everything[np.isfinite(everything) & ((everything > 0) | (not log))]
    for axes in grid:
        ends = [everything.min(), everything.max()] if everything.size else []
        (entries["Equality"],) = axes.plot(ends, ends, color=INK, lw=0.8, ls="--")
        log_scale(axes, "xy" if log else "")
    grid[0].set_ylabel(short(label, 40))
    legend(figure, entries)
    return figure


@styled
def individuals(
    fit: Fit,
    *,
    subjects: Any = None,
    endpoint: str | None = None,
    x: str | None = None,
    smooth: bool = True,
    log: bool = False,
) -> Figure:
    """A panel per subject, with its observations and both predictions.

    Args:
        fit: The result of `ppnlme.fit`.
        subjects: Their labels. By default twelve, from best fitted to worst.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.
        smooth: Whether to run the program between the rows too, where `diagnostics.individuals` can.
        log: Whether to use a logarithmic scale, which leaves out values that are not positive.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> [axes.get_title() for axes in ppnlme.plots.individuals(fit, subjects=[3, 7], smooth=False).axes]
        ['ID 3', 'ID 7']
    """
    data = diagnostics.individuals(fit, subjects=subjects, endpoint=endpoint, x=x, smooth=smooth)
    count, total, entries = data.sizes["panel"], data.attrs["subjects"], {}
    some = f", {count} of {total} subjects from best fitted to worst" if subjects is None and count < total else ""
    figure, grid = panels(count, height=1.65, title=f"Individual fits: {short(data.attrs['label'], 30)}{some}")
    for axes, subject in zip(grid, data["panel"].values, strict=True):
        own = data.isel(observation=data["subject"].values == subject, point=data["curve_subject"].values == subject)
        lone: dict[str, Any] = {"marker": "_", "ms": 9} if np.ptp(own["curve_x"].values) == 0 else {}
        (entries["Population"],) = axes.plot(*_curve(own, "population"), color=GREY, ls="--", lw=1.0, **lone)
        if fit.basis.program.dimension:
            (entries["Individual"],) = axes.plot(*_curve(own, "individual"), color=BLUE, **lone)
        entries |= points(axes, own["x"], own["observed"], own["censored"], INK, ms=3.5, alpha=0.9)
        axes.set_title(f"{short(fit.basis.table.subject_column, 10)} {short(subject, 18)}")
        log_scale(axes, "y" if log else "")
    columns = grid[0].get_gridspec().ncols  # type: ignore[union-attr]
    for axes in grid[::columns]:
        axes.set_ylabel(short(data.attrs["label"], 22))
    for axes in grid[-columns:]:
        axes.set_xlabel(short(data.attrs["x"]))
    legend(figure, entries)
    return figure


def _curve(data: xr.Dataset, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """With a break wherever time starts again."""
    x, y = data["curve_x"].values.astype(float), data[f"curve_{kind}"].values.astype(float)
    breaks = np.flatnonzero(np.diff(x) < 0) + 1
    return np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan)


@styled
def residuals(
    fit: Fit,
    *,
    endpoint: str | None = None,
    x: str | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    cwres: bool = False,
) -> Figure:
    """Standardised residuals at conditional draws, against `x`, against the prediction, and against normal quantiles.

    Args:
        fit: The result of `ppnlme.fit`.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.
        draws: Conditional draws for each subject.
        seed: Decides all that is random.
        cwres: Whether to show the conditional weighted residuals instead. The prediction is then the typical subject's.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> [axes.get_xlabel() for axes in ppnlme.plots.residuals(fit).axes]
        ['TIME', 'Individual prediction', 'Normal quantile']
    """
    data = diagnostics.residuals(fit, endpoint=endpoint, x=x, draws=draws, seed=seed)
    if cwres:
        if "reason" in data["cwres"].attrs:
            raise ModelError(f"There are no CWRES. {data['cwres'].attrs['reason']} Use the other residuals, or NPDE.")
        typical = diagnostics.predictions(fit, endpoint=endpoint)["population"]
        data = data[["cwres"]].assign(residual=data["cwres"], prediction=typical).expand_dims("draw")
    scores, shown = data["residual"].values, slice(int(np.clip(_MOST_POINTS // data.sizes["observation"], 1, 5)))
    against = [(data.attrs["x"], np.broadcast_to(data["x"], scores.shape))]
    if np.isfinite(data["prediction"]).all():
        against.append((f"{'Population' if cwres else 'Individual'} prediction", data["prediction"].values))
    name = "Conditional weighted residuals" if cwres else "Residuals at conditional draws"
    title, entries = f"{name}: {data.attrs['label']}", {}
    figure, grid = panels(len(against) + 1, height=2.4, title=title, sharey=True)
    for axes, (label, along) in zip(grid, against, strict=False):
        dots(axes, along[shown], scores[shown])
        for rank in PERCENTILES:
            entries["Expected"] = axes.axhline(ndtri(rank / 100), color=INK, lw=0.7, ls="--")
        groups = members(along.ravel(), int(np.clip(data.sizes["observation"] // 15, 1, 10)))
        centres = [np.median(along.ravel()[group]) for group in groups]
        found = [np.percentile(scores.ravel()[group], PERCENTILES) for group in groups]
        entries["5th, 50th and 95th percentiles"] = axes.plot(centres, found, color=RED, marker=".", ms=3)[0]
        axes.set_xlabel(short(label))
    normal = ndtri((np.arange(scores.shape[1]) + 0.5) / scores.shape[1])
    dots(grid[-1], normal, np.sort(scores, axis=1).mean(axis=0))
    grid[-1].axline((0, 0), slope=1, color=INK, lw=0.7, ls="--")
    grid[-1].set_xlabel("Normal quantile")
    grid[0].set_ylabel("CWRES" if cwres else "Standardised residual")
    legend(figure, entries)
    return figure
