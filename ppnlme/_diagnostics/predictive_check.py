"""The visual predictive check: statistics of the data, against their spread over simulated data sets."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ppnlme._diagnostics.bins import Bins, bin_edges, bin_index
from ppnlme._diagnostics.observed import Endpoint, find_endpoint
from ppnlme._diagnostics.simulation import band, observed_and_simulated
from ppnlme._errors import ModelError, brief
from ppnlme._estimation import Fit
from ppnlme._results import check_level

_MOST_LEVELS = 6
_MOST_STRATA = 24
_SURVIVAL_TIMES = 200


class Statistic(NamedTuple):
    panel: str
    of_bin: Callable[[np.ndarray], np.ndarray]  # from the positions of a bin's observations to a value per data set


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
) -> xr.Dataset:
    """Each `observed` statistic, with the `lower`, `median` and `upper` of its simulated band, and `outside`.

    The dimensions are `stratum`, `statistic` and `bin`; strata with fewer bins end in NaN. The statistics are:

    - for a continuous outcome, `percentiles`, with censored values at their limit, and the share beyond each limit;
    - for up to six levels, or those listed in `categories`, the share of each;
    - for counts, the mean, the highest of `percentiles`, and the share of zeros;
    - for a time to event, the Kaplan-Meier estimate.

    Args:
        fit: The result of `ppnlme.fit`.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.
        by: Columns to stratify by.
        bins: A number of bins, or their edges. By default up to twelve of about equal size, cut at gaps in `x`.
        percentiles: Those of a continuous outcome.
        prediction_corrected: Whether to multiply each value, real or simulated, by its bin's median population
            prediction over its own. If any prediction is negative, their difference is added instead.
        level: The central share of the simulations that a band holds.
        simulations: The number of simulated data sets.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> check = ppnlme.diagnostics.vpc(fit, simulations=500)
        >>> check["statistic"].values.tolist(), check.sizes["bin"]
        (['5%', '50%', '95%'], 10)
    """
    found, level, percentiles = find_endpoint(fit, endpoint), check_level(level), _check_percentiles(percentiles)
    strata, event = found.strata(by), found.kind == "event"
    if len(strata) > _MOST_STRATA:
        raise ValueError(f"by={by!r} makes {len(strata)} strata; the most is {_MOST_STRATA}. Add a column of groups.")
    if prediction_corrected and found.kind != "continuous":
        raise ModelError(f"Prediction correction is for continuous outcomes, which {found.name!r} is not. Use by=.")
    if prediction_corrected:
        found.require_mean("Prediction correction")
    if event and (x is not None or bins is not None):
        raise ValueError("A time to event is checked by its Kaplan-Meier curve, which takes neither x= nor bins=.")
    label, along = (found.attributes["label"], found.observed) if event else found.axis(x)
    edges = {name: bin_edges(along[mask], bins) for name, mask in strata.items()}
    values = observed_and_simulated(found, simulations, seed)
    censoring, correction = found.censoring(values), "none"

    if event:
        panels = {"event-free": "Share event-free"}
        parts = [_survival(values[:, mask], censoring[:, mask] == 0, level) for mask in strata.values()]
    else:
        index = np.zeros(len(along), int)
        for name, mask in strata.items():
            index[mask] = bin_index(along[mask], edges[name])
        if (index < 0).all():
            raise ValueError(f"No value of {label} lies within the edges in bins.")
        if prediction_corrected:
            correction = "proportional" if (found.population >= 0).all() else "additive"
            groups = [mask & (index == number) for mask in strata.values() for number in np.unique(index[mask])]
            values = _corrected(values, found.population, groups, correction)
        statistics = _statistics(found, values, censoring, percentiles)
        panels = {name: statistic.panel for name, statistic in statistics.items()}
        parts = [
            _binned(statistics.values(), np.where(mask, index, -1), edges[name], along, level)
            for name, mask in strata.items()
        ]

    check = xr.concat(parts, "stratum", join="outer", fill_value={"count": 0, "outside": False})
    points = {
        "point_x": ("observation", along),
        "point_value": ("observation", values[0]),
        "point_censored": ("observation", censoring[0]),
        "point_stratum": ("observation", np.select(list(strata.values()), list(strata), "")),
    }
    coordinates = {"stratum": list(strata), "statistic": list(panels), "observation": found.rows}
    attributes = {"x": label, "level": level, "simulations": len(values) - 1, "correction": correction}
    check = check.assign(points).assign_coords(coordinates).assign_coords(panel=("statistic", list(panels.values())))
    return check.assign_attrs(found.attributes | attributes)


def _check_percentiles(percentiles: Sequence[float]) -> list[float]:
    try:
        checked = np.unique(np.array(percentiles, float))
    except (TypeError, ValueError):
        checked = np.zeros(0)
    if not (checked.size and checked[0] > 0 and 1 <= checked[-1] < 100):
        raise ValueError(f"percentiles must lie between 0 and 100, as in (5, 50, 95), not {brief(percentiles)}.")
    return checked.tolist()


def _corrected(values: np.ndarray, typical: np.ndarray, groups: Sequence[np.ndarray], correction: str) -> np.ndarray:
    """y × (the bin's median prediction) / prediction. Rows predicted at 0 stay as they are, in every data set alike."""
    target = typical.copy()
    for group in groups:
        target[group] = np.median(typical[group])
    if correction == "additive":
        return values + target - typical
    return values * np.divide(target, typical, out=np.ones(len(typical)), where=typical > 0)


def _statistics(
    endpoint: Endpoint, values: np.ndarray, censoring: np.ndarray, percentiles: Sequence[float]
) -> dict[str, Statistic]:
    def mean(panel: str, of: np.ndarray) -> Statistic:
        return Statistic(panel, lambda rows: of[:, rows].mean(axis=1))

    def percentile(rank: float) -> Statistic:
        return Statistic(label, lambda rows: np.percentile(values[:, rows], rank, axis=1))

    label = endpoint.attributes["label"]
    if endpoint.kind == "continuous":
        statistics = {f"{rank:g}%": percentile(rank) for rank in percentiles}
        for side, name in ((-1, "below the limit"), (1, "above the limit")):
            if (censoring == side).any():
                statistics[name] = mean(f"Share {name}", censoring == side)
        return statistics
    levels, table = np.unique(values).astype(int), endpoint.table
    words = table.levels.get(table.column(endpoint.argument), ())
    if len(levels) <= max(_MOST_LEVELS, len(words)):
        shown = {code: str(words[code]) if 0 <= code < len(words) else str(code) for code in levels}
        codes = levels[1:] if len(levels) == 2 else levels
        return {shown[code]: mean(f"Share with {label} = {shown[code]}", values == code) for code in codes}
    zeros = {"zeros": mean("Share of zeros", values == 0)} if 0 in levels else {}
    top = {f"{percentiles[-1]:g}%": percentile(percentiles[-1])}
    return {"mean": mean(label, values), **top, **zeros}


def _binned(
    statistics: Iterable[Statistic], index: np.ndarray, edges: np.ndarray, along: np.ndarray, level: float
) -> xr.Dataset:
    numbers, statistics = np.unique(index[index >= 0]), list(statistics)
    groups = [np.flatnonzero(index == number) for number in numbers]
    if not groups:
        raise ValueError("A stratum has no observation within the edges in bins. Widen them.")
    found = np.array([[statistic.of_bin(group) for group in groups] for statistic in statistics])
    centres, counts = [np.median(along[group]) for group in groups], [len(group) for group in groups]
    return _compared(np.moveaxis(found, -1, 0), level, centres, edges[numbers], edges[numbers + 1], counts)


def _survival(times: np.ndarray, events: np.ndarray, level: float) -> xr.Dataset:
    """`count` is the number at risk."""
    steps = np.unique(times[0, events[0]])
    grid = np.union1d(np.linspace(0, times[0].max(), _SURVIVAL_TIMES), steps[:: len(steps) // _SURVIVAL_TIMES + 1])
    curves = np.array([kaplan_meier(*data_set, grid) for data_set in zip(times, events, strict=True)])
    at_risk = np.sum(times[0][:, None] >= grid, axis=0)
    return _compared(curves[:, None], level, grid, grid, np.append(grid[1:], grid[-1]), at_risk)


def kaplan_meier(times: np.ndarray, events: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The share without an event at each time of the grid. At a tie, events come before censoring.

    >>> kaplan_meier(np.array([1, 2, 3, 4]), np.array([True, False, True, False]), np.array([0, 1, 3])).tolist()
    [1.0, 0.75, 0.375]
    """
    order = np.lexsort((~events, times))
    survival = np.cumprod(1 - events[order] / np.arange(len(times), 0, -1))
    return np.append(1.0, survival)[np.searchsorted(times[order], grid, side="right")]


def _compared(statistics: np.ndarray, level: float, *of_bins: Sequence[float] | np.ndarray) -> xr.Dataset:
    observed, (lower, median, upper) = statistics[0], band(statistics, level)
    rounding = 1e-12 * np.abs(observed)
    outside = (observed < lower - rounding) | (observed > upper + rounding)
    found = {"observed": observed, "lower": lower, "median": median, "upper": upper, "outside": outside}
    variables = {name: (("statistic", "bin"), values) for name, values in found.items()}
    places = {name: ("bin", values) for name, values in zip(("x", "left", "right", "count"), of_bins, strict=True)}
    return xr.Dataset({**variables, **places}, {"bin": np.arange(observed.shape[1])})
