"""Plots that bear on a decision: a forecast, the effects of covariates, and each subject's influence."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppnlme import _diagnostics as diagnostics
from ppnlme._figures.style import (
    BLUE,
    GREY,
    INK,
    PALE,
    RED,
    SERIES,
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
from ppnlme._inference.influence import Influence
from ppnlme._results import Result
from ppnlme._simulation import Forecast

_SHOWN = 12  # subjects, unless they are named
_MOST_INFLUENTIAL = 25
_BANDS = {"typical": "confidence band", "new": "prediction band", "individual": "individual band"}
_USUAL_RANGE = (0.8, 1.25)  # of a ratio that regulators take for no difference


@styled
def forecast(
    result: Forecast,
    site: str | None = None,
    *,
    x: str | None = None,
    level: float = 0.95,
    subjects: Any = None,
    target: float | Sequence[float] | None = None,
    log: bool = False,
) -> Figure:
    """The median of a site and its band, with any observations, in a panel per subject.

    Args:
        result: The result of `ppnlme.forecast`.
        site: By default the prediction.
        x: A column: by default TIME, or else the program's that varies most.
        level: The central share that the band holds.
        subjects: Their labels; by default the first twelve.
        target: A value or a range to mark.
        log: Whether the vertical axis is logarithmic.

    Examples:
        >>> import pandas as pd, ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> new = ppnlme.forecast(fit, pd.DataFrame({"DOSE": 320, "TIME": [2, 12]}), of="new", progress=False)
        >>> ppnlme.plots.forecast(new, target=(5, 15)).axes[0].get_xlabel()
        'TIME'
    """
    data, table = diagnostics.forecast(result, site, x=x, level=level), result.table
    name, label, chosen = data.attrs["site"], data.attrs["x"], _subjects(result, subjects)
    owners, along = table.subject_index[data["row"].values], data["x"].values
    groups = [np.flatnonzero(owners == subject) for subject in chosen]
    apart = any(len(np.unique(along[rows])) > 1 for rows in groups)  # if not, all subjects share one panel
    groups = groups[: _SHOWN if subjects is None else None] if apart else [np.concatenate(groups)]
    some = f", the first {len(groups)} of {len(chosen)} subjects" * (apart and len(groups) < len(chosen))
    title, entries = f"Forecast of {short(name, 30)}{some}", dict[str, Any]()
    figure, grid = panels(len(groups), height=3.2 if len(groups) == 1 else 2.1, title=title, sharey=True)
    in_order = label == table.find("TIME") and table.find("AMT")  # dosing records are, and their time may restart
    for axes, rows, subject in zip(grid, groups, chosen, strict=False):
        own = data.isel(row=rows if in_order else rows[np.argsort(along[rows], kind="stable")])
        band = own[["lower", "median", "upper"]].to_dataarray().values.T
        entries["Median"], entries[f"{percent(level)} {_BANDS[data.attrs['of']]}"] = _band(
            axes, own["x"].values, band, apart
        )
        if own["observed"].notnull().any():
            entries["Observed"] = dots(axes, own["x"].values, own["observed"].values, INK, ms=4, alpha=0.9, zorder=4)
        for limit in () if target is None else np.ravel(target):
            entries["Target"] = axes.axhline(limit, color=RED, lw=0.9, ls="--")
        if apart and len(table.labels) > 1:
            axes.set_title(f"{short(table.subject_column, 10)} {short(table.labels[subject], 18)}")
        log_scale(axes, "y" if log else "")
    columns = grid[0].get_gridspec().ncols  # type: ignore[union-attr]
    for axes in grid[::columns]:
        axes.set_ylabel(short(name))
    for axes in grid[-columns:]:
        axes.set_xlabel(short(label))
    legend(figure, entries)
    return figure


def _subjects(result: Forecast, subjects: Any) -> list[int]:
    known = {str(label): index for index, label in enumerate(result.table.labels)}
    if subjects is None:
        return list(known.values())
    labels = list(subjects) if isinstance(subjects, Iterable) and not isinstance(subjects, str) else [subjects]
    if unknown := [label for label in map(str, labels) if label not in known] or ([""] if not labels else []):
        raise ValueError(f"The forecast has no subject {unknown[0]!r}. Its first are: {', '.join(list(known)[:10])}.")
    return [known[str(label)] for label in labels]


def _band(axes: Axes, x: np.ndarray, band: np.ndarray, joined: bool) -> tuple[Any, Any]:
    if not joined or x.dtype.kind == "U":
        if x.dtype.kind == "U":
            x, words = pd.factorize(x)
            axes.set_xticks(range(len(words)), [short(word, 14) for word in words])
        area: Any = axes.vlines(x, band[:, 0], band[:, 2], color=PALE, lw=5)
        return axes.plot(x, band[:, 1], "o", color=BLUE, ms=4)[0], area
    restarts = np.flatnonzero(np.diff(x) < 0) + 1
    x, band = np.insert(x, restarts, np.nan), np.insert(band, restarts, np.nan, axis=0)
    area = axes.fill_between(x, band[:, 0], band[:, 2], color=PALE, alpha=0.7, lw=0)
    return axes.plot(x, band[:, 1], color=BLUE)[0], area


@styled
def covariate_effects(result: Result, site: str, **options: Any) -> Figure:
    """A forest plot of `diagnostics.covariate_effects`. Ratios of 0.8 to 1.25 are shaded.

    Args:
        result: A result with draws of the parameters, or a fit.
        site: The deterministic site or random effect to compare.
        **options: The other arguments of `diagnostics.covariate_effects`.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.plots.covariate_effects(fit, "prediction", quantiles=[0]).axes[0].get_xlabel()
        'Ratio to the reference subject'
    """
    data = diagnostics.covariate_effects(result, site, **options)
    count, covariates = data.sizes["change"], data["covariate"].values
    title = f"Effects of covariates on {short(data.attrs['label'], 30)}"
    figure, (axes,) = panels(1, height=0.9 + 0.27 * count, title=title)
    places = np.arange(count) + 0.5 * np.cumsum(np.append(False, covariates[1:] != covariates[:-1]))
    shade = axes.axvspan(*_USUAL_RANGE, color=GREY, alpha=0.15, lw=0)
    axes.axvline(1, color=INK, lw=0.7, ls="--")
    axes.hlines(places, data["lower"], data["upper"], color=BLUE, lw=1.6)
    (points,) = axes.plot(data["ratio"], places, "o-", color=BLUE, ms=4.5, lw=0)
    labels = [
        f"{short(change, 24)} ({'reference' if change == f'{covariate} = {usual}' else f'against {short(usual, 12)}'})"
        for change, covariate, usual in zip(data["change"].values, covariates, data["reference"].values, strict=True)
    ]
    axes.set_yticks(places, labels)
    axes.set(ylim=(places[-1] + 0.7, -0.7), xlabel="Ratio to the reference subject")
    rows = data[["ratio", "lower", "upper"]].to_dataarray().values.T
    for place, row in zip(places, rows, strict=True):
        text = "{:.2f} ({:.2f} to {:.2f})".format(*row)
        axes.text(1.02, place, text, transform=axes.get_yaxis_transform(), va="center", fontsize=7.5)
    legend(figure, {f"Ratio and {percent(data.attrs['level'])} interval": points, "0.8 to 1.25": shade})
    return figure


@styled
def influence(result: Influence) -> Figure:
    """Cook's distance of the subjects that matter most, and how far each parameter moves without them.

    Args:
        result: The result of `ppnlme.influence`.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.plots.influence(ppnlme.influence(fit, progress=False)).axes[0].get_xlabel()
        "Cook's distance"
    """
    data = diagnostics.influence(result)
    count, data = data.sizes["subject"], data.isel(subject=slice(_MOST_INFLUENTIAL))
    some = f": the {_MOST_INFLUENTIAL} of {count} that matter most" * (count > _MOST_INFLUENTIAL)
    changes = data["change"].to_pandas()
    figure, (left, right) = panels(
        2, height=1.0 + 0.16 * len(changes), title=f"Influence of subjects{some}", sharey=True
    )
    places, entries = np.arange(len(changes)), {}
    left.barh(places, data["cook"], color=PALE)
    for place in places[changes.isna().all(axis=1)]:
        left.text(0, place, " no estimates without it", va="center", fontsize=7, color=RED)
    left.set_yticks(places, [short(label, 16) for label in changes.index])
    left.set(ylim=(len(changes) - 0.4, -0.6), xlabel="Cook's distance", ylabel="Subject left out")
    right.axvline(0, color=INK, lw=0.7, ls="--")
    largest = changes.abs().max()[lambda x: x > 0].nlargest(len(SERIES)).index
    for name in changes.columns.difference(largest):
        entries["Other parameters"] = right.plot(changes[name], places, ".", color=GREY, ms=3)[0]
    for name, colour, marker in zip(largest, SERIES, "osD^v<>", strict=False):
        entries[name] = right.plot(changes[name], places, marker, color=colour, ms=4)[0]
    right.set_xlabel("Change without the subject, in standard errors")
    if entries:
        legend(figure, entries)
    return figure
