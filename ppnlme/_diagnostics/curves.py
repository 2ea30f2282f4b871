"""Each subject's observations and predicted curves."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._data import Table
from ppnlme._diagnostics.fitted import modes, predicted_endpoint, predictions
from ppnlme._diagnostics.observed import PREDICTION, Endpoint
from ppnlme._errors import DataWarning
from ppnlme._estimation import Fit
from ppnlme._files import DOSING_NAMES
from ppnlme._program import Program
from ppnlme._runtime import double_precision

_SHOWN = 12
_NEW_ROWS = 120  # about so many for each subject
_MOST_ROWS = 2000


@double_precision()
def individuals(
    fit: Fit, *, subjects: Any = None, endpoint: str | None = None, x: str | None = None, smooth: bool = True
) -> xr.Dataset:
    """`predictions` for some subjects, with their curves over `point`: `curve_population` and `curve_individual`.

    Args:
        fit: The result of `ppnlme.fit`.
        subjects: Their labels. By default twelve are taken, evenly from the best fitted to the worst.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.
        smooth: Whether to run the program between the rows too. The rows are joined by straight lines instead if
            another column that it reads varies within a subject, or if the added rows change a prediction. The
            attribute `curves` says which.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> found = ppnlme.diagnostics.individuals(fit, subjects=[1, 2], smooth=False)
        >>> found.sizes["observation"], found.attrs["curves"]
        (20, 'joined')
    """
    found, points = predicted_endpoint(fit, endpoint), predictions(fit, endpoint=endpoint, x=x)
    chosen = _spread(found, points) if subjects is None else _named(found, subjects)
    points = points.isel(observation=np.isin(found.subjects, chosen))
    curves = _smooth(found, points, np.sort(chosen)) if smooth else None
    attributes = {"curves": "joined" if curves is None else "smooth", "subjects": len(np.unique(found.subjects))}
    if curves is None:
        curves = points[["population", "individual"]].to_dataframe()
    if not (points.attrs["x"] == found.table.find("TIME") and _time_restarts(found)):
        curves = curves.sort_values("x", kind="stable")
    variables = {
        f"curve_{n}": ("point", np.array(curves[n].tolist())) for n in ("subject", "x", "population", "individual")
    }
    return points.assign(variables).assign_coords(panel=found.table.labels[chosen]).assign_attrs(attributes)


def _time_restarts(endpoint: Endpoint) -> bool:
    """With dosing records, rows are in time order except where an occasion begins; then each has its own curve."""
    return endpoint.fit.basis.program.structure.binding.events or endpoint.table.options.occasion is not None


def _spread(endpoint: Endpoint, points: xr.Dataset) -> np.ndarray:
    """The misfit is the root mean square error at the modes, relative to the subject's mean prediction."""
    frame = pd.DataFrame({"error": (points["observed"] - points["individual"]) ** 2, "size": abs(points["individual"])})
    frame.loc[points["censored"].values * (points["individual"] - points["observed"]).values > 0, "error"] = 0.0
    means = frame.groupby(endpoint.subjects).mean()
    order = (np.sqrt(means["error"]) / means["size"]).sort_values().index.to_numpy()
    return np.sort(order) if len(order) <= _SHOWN else order[np.linspace(0, len(order) - 1, _SHOWN).round().astype(int)]


def _named(endpoint: Endpoint, subjects: Any) -> np.ndarray:
    known = {str(endpoint.table.labels[index]): index for index in np.unique(endpoint.subjects)}
    labels = list(subjects) if isinstance(subjects, Iterable) and not isinstance(subjects, str) else [subjects]
    texts = [str(int(label) if isinstance(label, float) and label.is_integer() else label) for label in labels]
    if unknown := [text for text in texts if text not in known] or ([""] if not texts else []):
        listed = ", ".join(list(known)[:10]) + ", …" * (len(known) > 10)
        raise ValueError(f"No subject {unknown[0]!r} has observations of {endpoint.name!r}. These have: {listed}.")
    return np.array([known[text] for text in dict.fromkeys(texts)])


def _smooth(endpoint: Endpoint, points: xr.Dataset, chosen: np.ndarray) -> pd.DataFrame | None:
    """Run the program on a table with more rows. None where that is not well defined, or changes its predictions."""
    fit, table, column = endpoint.fit, endpoint.table, points.attrs["x"]
    dosed = fit.basis.program.structure.binding.events
    if column == PREDICTION or table.is_category(column) or table.is_covariate(column):
        return None
    if column != table.find("TIME") if dosed else column not in endpoint.predictors:
        return None
    doses = {table.find(name) for name in DOSING_NAMES} if table.find("AMT") else set()
    for other in set(endpoint.predictors) - {column} - doses:
        if np.any(table.values[other] != table.values[other][table.previous]):
            return None  # its value between the rows is unknown
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            denser, original, added = _with_more_rows(endpoint, column, chosen)
            program = Program.build(fit.basis.program.structure.binding.model, denser, fit.basis.values, fitting=False)
        if program.structure.effects != fit.basis.program.structure.effects:
            return None
        at = np.stack([fit.basis.program.typical(fit.basis.values), modes(fit)])[:, chosen]
        population, individual = program.inspect(fit.basis.values, at, "mean")["mean"][endpoint.site]
    except (ValueError, TypeError, IndexError):  # the program is written for its own rows alone
        return None
    kept = ~added & np.isin(original, endpoint.rows)
    expected = points["individual"].sel(observation=original[kept]).values
    if not np.allclose(individual[kept], expected, rtol=1e-3, atol=1e-5 * np.abs(expected).max()):
        return None
    curves = {"subject": denser.labels[denser.subject_index], "x": denser.values[column]}
    return pd.DataFrame(curves | {"population": population, "individual": individual})[kept | added]


def _with_more_rows(endpoint: Endpoint, column: str, chosen: np.ndarray) -> tuple[Table, np.ndarray, np.ndarray]:
    """The chosen subjects' table; for each row, the position that it copies, and whether it is new.

    A new row copies the row after it, as the row that ends an interval rules it. It gives no dose and observes nothing.
    """
    table, along = endpoint.table, endpoint.table.predictor(column)
    pieces = []
    for subject in chosen:
        rows = table.rows[subject]
        rows = rows[rows <= endpoint.rows[endpoint.subjects == subject].max()]
        ordered = rows if _time_restarts(endpoint) else rows[np.argsort(along[rows], kind="stable")]
        gaps = np.maximum(np.diff(along[ordered], prepend=along[ordered[0]]), 0.0)
        counts = dict(zip(ordered, np.ceil(_NEW_ROWS * gaps / (gaps.sum() or 1.0)).astype(int), strict=True))
        for row, gap in zip(ordered[np.argsort(ordered)], gaps[np.argsort(ordered)], strict=True):
            # From just after one row to just before the next, so that a bolus is a vertical line.
            back = gap * np.linspace(1 - 1e-6, 1e-6, counts[row] + 4 if gap else 0)
            pieces.append(np.array([np.full(len(back) + 1, row), along[row] - np.append(back, 0.0), [*back, 0.0]]))
    original, x, added = np.concatenate(pieces, axis=1)
    original, added = original.astype(int), added > 0
    if np.bincount(table.subject_index[original]).max() > _MOST_ROWS:
        raise ValueError("So many rows draw a curve by themselves.")
    values = {name: np.array(column_values[original]) for name, column_values in table.values.items()} | {column: x}
    for name in DOSING_NAMES:
        if (found := table.find(name)) not in (None, column) and name != "CMT" and values[found].dtype != object:
            values[found] = np.where(added, 0, values[found])
    if endpoint.selector is not None:
        values[endpoint.selector][added] = table.values[endpoint.selector][endpoint.rows[0]]
    for name in endpoint.fit.basis.program.structure.binding.observed:
        if (found := table.find(name)) is not None:
            blank = values[found].astype(object if values[found].dtype == object else float)
            values[found] = np.where(added, np.nan, blank)
    index = np.searchsorted(chosen, table.subject_index[original])
    parts = values, table.row_numbers[original], index, table.labels[chosen], table.reading
    return Table(table.source, table.options, table.subject_column, *parts), original, added
