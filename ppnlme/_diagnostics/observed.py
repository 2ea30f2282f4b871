"""What was observed, one endpoint at a time, and what to plot it against."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ppnlme._data import Table
from ppnlme._errors import DataError, ModelError, brief
from ppnlme._estimation import Fit, check_fit
from ppnlme._files import DOSING_NAMES, names
from ppnlme._runtime import double_precision

PREDICTION = "population prediction"
_SELECTORS = ("DVID", "YTYPE", "CMT")  # the columns by which a long table tells its endpoints apart


@dataclass(frozen=True)
class Endpoint:
    """The observations of one site, or of one value of a selector column at that site. Arrays run over `rows`."""

    fit: Fit
    name: str
    site: str
    argument: str
    selector: str | None
    rows: np.ndarray  # positions in the table
    lower: np.ndarray  # the censoring limits, infinite where there are none
    upper: np.ndarray
    population: np.ndarray  # the mean for the typical subject

    @property
    def table(self) -> Table:
        return self.fit.basis.table.in_hours

    @property
    def subjects(self) -> np.ndarray:
        return self.table.subject_index[self.rows]

    @property
    def kind(self) -> Literal["continuous", "discrete", "event"]:
        structure = self.fit.basis.program.structure
        if structure.binding.sites[self.site].discrete:
            return "discrete"
        timed = structure.endpoints[self.site].kind == "outcome" and np.isinf(self.lower).all()
        return "event" if timed and np.bincount(self.subjects).max() == 1 else "continuous"

    @property
    def observed(self) -> np.ndarray:
        """A censored value stands at its limit, whatever code the table has for it."""
        return self.clip(self.fit.basis.program.columns.columns[self.argument][self.rows])

    def clip(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.lower, self.upper)

    def censoring(self, values: np.ndarray) -> np.ndarray:
        """−1 at or below the lower limit, 1 at or above the upper, and 0 between."""
        return (values >= self.upper).astype(int) - (values <= self.lower)

    @property
    def attributes(self) -> dict[str, str]:
        column = self.table.column(self.argument)
        sites = self.fit.basis.program.structure.binding.sites.values()
        alone = self.name == self.site and sum(self.argument in site.sources for site in sites) == 1
        return {"endpoint": self.name, "kind": self.kind, "label": column if alone else f"{column} ({self.name})"}

    def coordinates(self, x: str | None) -> tuple[dict[str, Any], dict[str, str]]:
        """The coordinates and attributes of a Dataset over `observation`, which is the position in `fit.data`."""
        label, values = self.axis(x)
        return {
            "observation": self.rows,
            "subject": ("observation", self.table.labels[self.subjects]),
            "x": ("observation", values),
            "censored": ("observation", self.censoring(self.observed)),
        }, self.attributes | {"x": label}

    @property
    def predictors(self) -> list[str]:
        """The columns that the program reads row by row, other than observations and doses."""
        binding = self.fit.basis.program.structure.binding
        found = [self.table.find(name) for name in binding.rows if name not in (*binding.observed, *binding.codes)]
        skipped = {None, self.selector, *(self.table.find(name) for name in DOSING_NAMES if binding.events)}
        return [name for name in dict.fromkeys(found) if name not in skipped and name is not None]

    def axis(self, x: str | None) -> tuple[str, np.ndarray]:
        """By default time, or else the program's column that varies most within subjects, or else the prediction."""
        x = self._default_axis() if x is None else x
        if not isinstance(x, str):
            raise DataError(f"x takes the name of a column, or 'prediction', not {brief(x)}.")
        if x == PREDICTION or (x == "prediction" and self.table.find(x) is None):
            self.require_mean(f"A plot against the {PREDICTION}")
            return PREDICTION, self.population
        column, needed = self.table.named_column(x, "x="), np.isin(np.arange(len(self.table.row_numbers)), self.rows)
        values = self.table.numbers(column, needed, ". Choose a column of numbers for x=.")
        self.table.refuse(np.isnan(values) & needed, column, ", but x= needs it at every observation.")
        return column, values[self.rows]

    def _default_axis(self) -> str:
        def variety(column: str) -> tuple[int, int]:
            values = pd.Series(self.table.values[column][self.rows])
            usable = values.dtype.kind in "iuf" and values.notna().all()
            return (int(values.groupby(self.subjects).nunique().sum()), values.nunique()) if usable else (0, 0)

        time = self.table.find("TIME")
        if time is not None and time != self.table.find(self.argument) and variety(time)[1] > 1:
            return time
        if varying := [column for column in self.predictors if variety(column)[1] > 1]:
            return max(varying, key=variety)
        return PREDICTION if np.isfinite(self.population).all() else self.table.column(self.argument)

    def strata(self, by: str | Iterable[str] | None) -> dict[str, np.ndarray]:
        """A mask of the observations for each combination of the columns' values, in their order."""
        columns = [self.table.named_column(name, "by=") for name in names("by", by)]
        if not columns:
            return {"all": np.ones(len(self.rows), bool)}
        frame = pd.DataFrame({column: self.table.values[column][self.rows] for column in columns})
        strata = {}
        for key, group in frame.groupby(columns, dropna=False):
            label = ", ".join(f"{column} = {show(value)}" for column, value in zip(columns, key, strict=True))
            strata[label] = frame.index.isin(group.index)
        return strata

    def require_mean(self, purpose: str) -> None:
        if not np.isfinite(self.population).all():
            family = self.fit.basis.program.structure.endpoints[self.site].distribution
            raise ModelError(
                f"{purpose} needs the mean of the site {self.site!r}, and its distribution, {family}, has no finite "
                "one at some rows. Use the visual predictive check, which needs none."
            )


def show(value: Any) -> str:
    return "missing" if pd.isna(value) else f"{value:.12g}" if isinstance(value, float) else str(value)


def endpoints(fit: Fit) -> list[str]:
    """The names that `endpoint=` takes: each site that observes a column as it is.

    A site is split by the column DVID, YTYPE or CMT if the program reads it, into names such as ``"y, DVID = 2"``.

    Args:
        fit: The result of `ppnlme.fit`.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.diagnostics.endpoints(fit)
        ['y']
    """
    return list(_parts(check_fit(fit)))


@double_precision()
def _parts(fit: Fit) -> dict[str, tuple[str, str | None, np.ndarray]]:
    program, table, parts = fit.basis.program, fit.basis.table, {}
    read = {table.find(name) for name in program.structure.binding.rows} - {None}
    selector = next((table.find(name) for name in _SELECTORS if table.find(name) in read), None)
    for site, counted in program.counted.items():
        rows = np.flatnonzero(counted)
        values = np.zeros(len(rows)) if selector is None else table.values[selector][rows]
        for value in (found := pd.unique(values)):
            name = site if len(found) == 1 else f"{site}, {selector} = {show(value)}"
            parts[name] = site, selector, rows[pd.isna(values) if pd.isna(value) else values == value]
    return parts


@double_precision()
def find_endpoint(fit: Fit, name: str | None) -> Endpoint:
    """The endpoint of that name; by default the first."""
    parts, program = _parts(check_fit(fit)), fit.basis.program
    sites = program.structure.binding.sites
    if not parts or (name is not None and name in sites and not sites[name].direct):
        raise ModelError(
            f"The site {name or next(iter(sites))!r} does not observe a data column as it is, so there is nothing to "
            "compare its predictions with. Move a transform into the distribution (dist.LogNormal for a logarithm), "
            "or store the transformed values as a column."
        )
    name = next(iter(parts)) if name is None else name
    if name not in parts:
        raise ValueError(f"There is no endpoint {name!r}. There are: {', '.join(map(repr, parts))}.")
    site, selector, rows = parts[name]
    found = program.inspect(fit.basis.values, program.typical(fit.basis.values)[None], *AT_ONE_POINT)
    mean, lower, upper = (found[field][site][0, rows].astype(float) for field in AT_ONE_POINT)
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    if sites[site].discrete:
        lower, upper = np.floor(lower), np.ceil(upper)
    return Endpoint(fit, name, site, sites[site].sources[0], selector, rows, lower, upper, mean)


AT_ONE_POINT = ("mean", "lower", "upper")  # always asked for together, so that they are compiled once
