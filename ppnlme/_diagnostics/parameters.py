"""Numbers about the population parameters: the path of a fit, intervals, and draws."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ppnlme._estimation import Fit, check_fit
from ppnlme._results import Comparable, Drawn, check_level, compare, distinct_labels

Names = str | Iterable[str] | None
_CHECKPOINTS = 200


def choose(
    names: Sequence[str],
    wanted: Names,
    fixed: Iterable[str] = (),
    kind: str = "parameter",
    aliases: Mapping[str, str] | None = None,
) -> list[str]:
    """The scalar names asked for, where ``Omega`` stands for all its entries; by default, all that are not fixed."""
    if wanted is None:
        return [name for name in names if name not in set(fixed)] or list(names)
    chosen = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        scalar = name if name in names else (aliases or {}).get(name)
        found = [other for other in names if other == scalar or other.startswith(f"{name}[")]
        if not found:
            raise ValueError(f"There is no {kind} {name!r}. There are: {', '.join(names)}.")
        chosen += found
    if not chosen:
        raise ValueError(f"{kind}s is empty. Choose from: {', '.join(names)}.")
    return list(dict.fromkeys(chosen))


def _choose(names: Sequence[str], wanted: Names, results: Sequence[Any]) -> list[str]:
    """`choose` among these results' scalars. By default, what is fixed in every fit behind them is left out."""
    fits = [fit for result in results if isinstance(fit := getattr(result, "fit", result), Fit)]
    fixed = set.intersection(*(set(fit.basis.settings["fixed"]) for fit in fits)) if fits else set()
    aliases = {alias: name for result in (*results, *fits) for alias, name in getattr(result, "aliases", {}).items()}
    return choose(names, wanted, fixed, aliases=aliases)


def trace(fit: Fit, *, parameters: Names = None) -> xr.Dataset:
    """The `value` of each parameter over `iteration`, the `log_likelihood`, and the final `estimate` and `se`.

    Args:
        fit: The result of `ppnlme.fit`.
        parameters: Names of parameters or scalars; ``"Omega"`` stands for all its entries. By default those that are
            not fixed.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.diagnostics.trace(fit)["value"].dims
        ('iteration', 'parameter')
    """
    scalars, names = check_fit(fit).basis.scalars, list(fit.basis.layout.names)
    variables = {
        "value": (("iteration", "parameter"), scalars.path.copy()),
        "log_likelihood": ("iteration", scalars.path_log_likelihood.copy()),
        "estimate": ("parameter", scalars.estimate.copy()),
        "se": ("parameter", fit.summary()["se"].to_numpy()),
    }
    dataset = xr.Dataset(variables, {"iteration": np.arange(len(scalars.path)), "parameter": names})
    return dataset.sel(parameter=_choose(names, parameters, [fit]))


def forest(*results: Comparable, parameters: Names = None, level: float = 0.95) -> xr.Dataset:
    """`ppnlme.compare` for the chosen parameters.

    Args:
        *results: Any results with intervals.
        parameters: Names of parameters or scalars; ``"Omega"`` stands for all its entries. By default those that are
            not fixed.
        level: The level of the intervals.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.diagnostics.forest(fit, parameters=["CL", "V"])["lower"].shape
        (1, 2)
    """
    table = compare(*results, level=level)
    return table.sel(parameter=_choose(table["parameter"].values.tolist(), parameters, results))


def distributions(*results: Drawn, parameters: Names = None, level: float = 0.95) -> xr.Dataset:
    """Each result's `density` over `bin`, with its `estimate`, `lower` and `upper`.

    A parameter's `edges` are the same for every method. They leave out far outliers, which `below` and `above` count.
    A parameter that a bootstrap cannot determine has no density.

    Args:
        *results: Results made of draws.
        parameters: Names of parameters or scalars; ``"Omega"`` stands for all its entries. By default those that are
            not fixed.
        level: The level of the intervals.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> boot = ppnlme.bootstrap(fit, "par", replicates=50, progress=False)
        >>> ppnlme.diagnostics.distributions(boot)["density"].dims
        ('method', 'parameter', 'bin')
    """
    tables = [_draws(result) for result in results]
    summary = forest(*results, parameters=parameters, level=level)
    names = summary["parameter"].values.tolist()
    bins = int(np.clip(1.3 * np.sqrt(min(len(next(iter(table.values()))) for table in tables)), 8, 40))
    edges, density = np.zeros((len(names), bins + 1)), np.full((len(results), len(names), bins), np.nan)
    below, above = np.zeros((2, len(results), len(names)), int)
    for column, name in enumerate(names):
        samples = {row: x[name] for row, x in enumerate(tables) if name in x and not np.isnan(x[name]).all()}
        finite = [sample[np.isfinite(sample)] for sample in samples.values() if np.isfinite(sample).any()]
        estimates = np.nan_to_num(summary["estimate"].sel(parameter=name).values, posinf=0.0, neginf=0.0)
        ends = np.array([_range(sample) for sample in finite]) if finite else estimates
        edges[column] = np.histogram_bin_edges([], bins, _widened(ends.min(), ends.max()))
        for row, sample in samples.items():
            density[row, column] = np.histogram(sample, edges[column])[0] / len(sample) / np.diff(edges[column])
            below[row, column] = np.sum(sample < edges[column, 0])
            above[row, column] = np.sum(sample > edges[column, -1])
    both = ("method", "parameter")
    return summary.assign(
        density=((*both, "bin"), density),
        edges=(("parameter", "edge"), edges),
        below=(both, below),
        above=(both, above),
    )


def _range(sample: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(sample, [0.025, 0.975])
    near = sample[(sample >= low - (high - low) / 2) & (sample <= high + (high - low) / 2)]
    return near.min(), near.max()


def _widened(low: float, high: float) -> tuple[float, float]:
    margin = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 0.5
    return low - margin, high + margin


def limits(*results: Drawn, parameters: Names = None, level: float = 0.95) -> xr.Dataset:
    """The percentile limits `lower` and `upper` that the first so many usable `replicates` would have given.

    They are NaN while there are too few for the level (39 are needed for 95%), and where there is no finite limit.

    Args:
        *results: Bootstraps.
        parameters: Names of parameters or scalars; ``"Omega"`` stands for all its entries. By default those that are
            not fixed.
        level: The level of the intervals.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> boot = ppnlme.bootstrap(fit, "par", replicates=50, progress=False)
        >>> int(ppnlme.diagnostics.limits(boot)["replicates"][0])
        39
    """
    tables, tail = [_draws(result) for result in results], (1 - check_level(level)) / 2
    if not tables:
        raise ValueError("limits needs at least one bootstrap, as in limits(boot).")
    names = _choose(list(dict.fromkeys(name for table in tables for name in table)), parameters, results)
    totals, least = [len(next(iter(table.values()))) for table in tables], int(np.ceil(1 / tail - 1 - 1e-9))
    if max(totals) <= least:
        raise ValueError(f"Limits at {100 * level:g}% need more than {least} replicates, and there are {max(totals)}.")
    counts = np.union1d(np.linspace(least, max(totals), _CHECKPOINTS).round().astype(int), totals)
    counts = counts[counts >= least]
    found = np.full((2, len(tables), len(counts), len(names)), np.nan)
    for row, (table, total) in enumerate(zip(tables, totals, strict=True)):
        values = np.column_stack([table.get(name, np.full(total, np.nan)) for name in names])
        for index, count in enumerate(counts[counts <= total]):
            with np.errstate(invalid="ignore"):
                found[:, row, index] = np.quantile(values[:count], [tail, 1 - tail], axis=0, method="weibull")
    found[np.isinf(found)] = np.nan
    dims, methods = ("method", "replicates", "parameter"), distinct_labels([result.method for result in results])
    coordinates = dict(zip(dims, (methods, counts, names), strict=True))
    return xr.Dataset({"lower": (dims, found[0]), "upper": (dims, found[1])}, coordinates, {"level": level})


def _draws(result: Drawn) -> dict[str, np.ndarray]:
    if not isinstance(result, Drawn):
        raise TypeError(f"Expected a result made of draws, such as a bootstrap, not {type(result).__name__}.")
    names, table = result.names, result.scalar_draws()
    if len(table) < 2:
        raise ValueError(f"The {result.method} result has {len(table)} usable draws, too few for a distribution.")
    return dict(zip(names, table.T, strict=True))
