"""Plots of the random effects."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ppnlme import _diagnostics as diagnostics
from ppnlme._diagnostics import DRAWS, Names, members
from ppnlme._estimation import Fit
from ppnlme._figures.style import BLUE, INK, PALE, RED, Figure, dots, legend, panels, remark, short, styled

_MOST_PAIRED = 5
_MOST_POINTS = 2000


@styled
def random_effects(fit: Fit, *, effects: Names = None, draws: int = DRAWS, seed: int = 0) -> Figure:
    """Conditional draws of each random effect against the standard normal; for up to five effects, also in pairs.

    Args:
        fit: The result of `ppnlme.fit`.
        effects: Names of random effects; by default all.
        draws: Conditional draws for each subject.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> len(ppnlme.plots.random_effects(fit).axes)
        6
    """
    data = diagnostics.random_effects(fit, effects=effects, draws=draws, seed=seed)
    labels, scores, entries = data["effect"].values, data["score"].values, dict[str, Any]()
    pairs = [(a, b) for b in range(len(labels)) for a in range(b)] if len(labels) <= _MOST_PAIRED else []
    columns = len(labels) if 3 <= len(labels) <= _MOST_PAIRED else None
    figure, grid = panels(
        len(labels) + len(pairs), columns, title="Random effects at conditional draws, as normal scores"
    )
    reach = max(3.2, 1.05 * np.nanmax(np.abs(scores)))
    line, shown = np.linspace(-reach, reach, 120), slice(max(_MOST_POINTS // data.sizes["subject"], 1))
    for index, (axes, label) in enumerate(zip(grid, labels, strict=False)):
        own, width = scores[..., index][np.isfinite(scores[..., index])], 0.5 if scores.shape[1] < 100 else 0.25
        counts, edges = np.histogram(own, np.arange(-np.ceil(reach), np.ceil(reach) + width, width))
        density, modes = counts / max(own.size, 1) / width, data["mode"].values[:, index]
        entries["Draws"] = axes.stairs(density, edges, fill=True, color=PALE)
        (entries["Standard normal"],) = axes.plot(line, np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi), color=INK, lw=1)
        (entries["Modes"],) = axes.plot(modes, np.full(len(modes), -0.025), "|", color=BLUE, ms=5, mew=0.7)
        axes.set(xlim=(-reach, reach), ylim=(-0.055, 1.25 * max(density.max(), 0.4)), yticks=[], xlabel=short(label))
        axes.spines["left"].set_visible(False)
        if np.isfinite(shrinkage := float(data["shrinkage"][index])):
            remark(axes, f"Modes shrink by {max(shrinkage, 0):.0%}")
    for axes, (a, b) in zip(grid[len(labels) :], pairs, strict=True):
        dots(axes, scores[shown, :, a], scores[shown, :, b])
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel=short(labels[a]), ylabel=short(labels[b], 22))
        both = scores[..., [a, b]].reshape(-1, 2)
        if len(both := both[np.isfinite(both).all(axis=1)]) > 2:
            remark(axes, f"r = {np.corrcoef(both.T)[0, 1]:.2f}".replace("-", "−"), INK)
    legend(figure, entries)
    return figure


@styled
def covariates(
    fit: Fit, *, columns: str | Iterable[str] | None = None, effects: Names = None, draws: int = DRAWS, seed: int = 0
) -> Figure:
    """Conditional draws of the random effects against covariates. A trend is a covariate effect that the model lacks.

    Args:
        fit: The result of `ppnlme.fit`.
        columns: The covariates; by default the columns with one value per subject.
        effects: Names of random effects; by default all.
        draws: Conditional draws for each subject.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> [axes.get_title() for axes in ppnlme.plots.covariates(fit, columns="WT").axes]
        ['ka_i', 'V_i', 'CL_i']
    """
    data = diagnostics.covariates(fit, columns=columns, effects=effects, draws=draws, seed=seed)
    across, entries = data.sizes["effect"], {}
    figure, grid = panels(
        data.sizes["covariate"] * across,
        across if 2 <= across <= 5 else None,
        height=1.75,
        title="Random effects against covariates",
        sharey=True,
    )
    shown = slice(max(_MOST_POINTS // data.sizes["subject"], 1))
    for index, axes in enumerate(grid):
        own = data.isel(covariate=index // across, effect=index % across)
        own = own.isel(subject=np.isfinite(own["value"].values) & np.isfinite(own["mode"].values))
        x, scores, words = own["value"].values, own["score"].values, own["level"].values
        axes.set(xlabel=short(own["covariate"].item()), title=short(own["effect"].item()))
        axes.axhline(0, color=INK, lw=0.7, ls="--")
        if not len(x):
            continue
        named, levels = words[0] != "", np.unique(x, return_index=True, return_inverse=True)
        if named:
            x, groups = levels[2], [np.flatnonzero(x == level) for level in levels[0]]
            crowded = sum(map(len, words[levels[1]])) > 60 / min(across, 5)
            slanted: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
            axes.set_xticks(range(len(groups)), [short(word, 14) for word in words[levels[1]]], **slanted)
            axes.set_xlim(-0.6, len(groups) - 0.4)
        else:
            groups = members(x, int(np.clip(len(x) // 8, 2, 6)))
        jitter = 0.4 * (np.arange(len(x)) * 0.618 % 1 - 0.5) if named else 0.0
        entries["Conditional draws"] = dots(axes, np.broadcast_to(x + jitter, scores.shape)[shown], scores[shown])
        means = [(np.median(x[group]), scores[:, group].mean()) for group in groups]
        entries["Mean"] = axes.plot(*np.transpose(means), color=RED, marker="o", ms=4, ls="" if named else "-")[0]
        if np.isfinite(own["correlation"]):
            remark(axes, f"r = {float(own['correlation']):.2f}".replace("-", "−"), INK)
    for axes in grid[:: grid[0].get_gridspec().ncols]:  # type: ignore[union-attr]
        axes.set_ylabel("Normal score")
    if entries:
        legend(figure, entries)
    return figure
