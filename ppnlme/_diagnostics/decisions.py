"""What the plots of a forecast and of the subjects' influence draw."""

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._errors import brief
from ppnlme._inference.influence import Influence
from ppnlme._simulation import Forecast


def forecast(result: Forecast, site: str | None = None, *, x: str | None = None, level: float = 0.95) -> xr.Dataset:
    """A forecast's `median`, `lower` and `upper` of a site, and what was `observed`, over `row`.

    Rows at which the site has no value are left out, and so are doses for an observed site. A site of a subject keeps
    its first row.

    Args:
        result: The result of `ppnlme.forecast`.
        site: By default the prediction.
        x: The column to plot against: by default TIME, or else the program's that varies most.
        level: The central share that the band holds.

    Examples:
        >>> import pandas as pd, ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> new = ppnlme.forecast(fit, pd.DataFrame({"DOSE": 320, "TIME": [2, 12]}), of="new", progress=False)
        >>> ppnlme.diagnostics.forecast(new)["x"].values.tolist()
        [2.0, 12.0]
    """
    if not isinstance(result, Forecast):
        raise TypeError(f"Expected the result of ppnlme.forecast(result, rows), not {brief(result)}.")
    values, table = result.values(site), result.table.in_hours
    name, per_row, positions = str(values.name), "row" in values.dims, np.arange(len(table.subject_index))
    band = result.summary(name, level)
    label, along = _axis(result, x, per_row)
    variables = {column: ("row", band[column].to_numpy()) for column in ("median", "lower", "upper")}
    variables["observed"] = "row", _observed(result, name) if per_row else np.full(len(along), np.nan)
    coordinates = {"row": positions, "subject": ("row", table.labels[table.subject_index]), "x": ("row", along)}
    kept = table.samples | (name not in result.observed) if per_row else table.previous == positions
    found = xr.Dataset(variables, coordinates, {"site": name, "x": label, "of": result.settings["of"], "level": level})
    return found.isel(row=kept & band["median"].notna().to_numpy())


def _axis(result: Forecast, x: str | None, per_row: bool) -> tuple[str, np.ndarray]:
    table = result.table.in_hours
    if x is None:
        frame = table.frame.select_dtypes("number")
        within, distinct = frame.groupby(table.subject_index).nunique().sum(), frame.nunique()
        read = [name for name in (table.find("TIME"), *result.predictors) if distinct.get(name, 0) > 1]
        read = [name for name in read if per_row or within[name] == len(table.labels)]
        if not read:
            return table.subject_column, table.labels.astype(str)[table.subject_index]
        x = read[0] if read[0] == table.find("TIME") else max(read, key=lambda name: (within[name], distinct[name]))
    column = table.named_column(str(x), "x=")
    values = table.values[column]
    return column, values.astype(str) if values.dtype == object else values.astype(float)


def _observed(result: Forecast, site: str) -> np.ndarray:
    """The observations that belong beside a site: its own, or beside the prediction those of the only column."""
    table, own = result.table, result.observed
    arguments = {own[site]} if site in own else set(own.values()) if site == "prediction" else set()
    column = table.find(str(*arguments)) if len(arguments) == 1 and None not in arguments else None
    values = pd.to_numeric(table.values[column], errors="coerce") if column and column not in table.levels else np.nan
    return np.where(table.observable, values, np.nan)


def influence(result: Influence) -> xr.Dataset:
    """Each `change` in standard errors, over `subject` and `parameter`, and `cook`. Those that matter most come first.

    Args:
        result: The result of `ppnlme.influence`.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.diagnostics.influence(ppnlme.influence(fit, progress=False))["change"].shape
        (12, 7)
    """
    if not isinstance(result, Influence):
        raise TypeError(f"Expected the result of ppnlme.influence(fit), not {brief(result)}.")
    table = result.summary().sort_values("cook", ascending=False, na_position="first")
    changes = table.drop(columns="cook")
    variables = {
        "change": (("subject", "parameter"), changes.to_numpy()),
        "cook": ("subject", table["cook"].to_numpy()),
    }
    return xr.Dataset(variables, {"subject": table.index.to_numpy(), "parameter": list(changes.columns)})
