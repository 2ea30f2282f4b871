"""The result of `forecast`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._data import Table
from ppnlme._errors import brief
from ppnlme._files import Data
from ppnlme._program import Program
from ppnlme._results import Entry, Result, Stored, check_level, to_idata
from ppnlme._simulation import decisions
from ppnlme._simulation.blocks import Site
from ppnlme._simulation.datasets import DIMENSIONS, as_dataset, free_name, read_only

_PRINTED = 12  # rows
_WHOSE = {"typical": "the typical subject", "new": "new subjects", "individual": "each subject, given its observations"}


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """Draws of a program's sites on new rows, made by `ppnlme.forecast`.

    Examples:
        >>> import numpy as np, pandas as pd, ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> rows = pd.DataFrame({"DOSE": 320, "TIME": np.linspace(0, 24, 25)})
        >>> new = ppnlme.forecast(ppnlme.asymptotic(fit), rows, of="new", draws=200, copies=100, progress=False)
        >>> peak = new.exposure("prediction")["peak"]
        >>> round(float(new.summary(peak)["median"].item())), list(new.attainment(peak, below=10))
        (8, ['share', 'lower', 'upper', 'mcse'])
    """

    kind: ClassVar[str] = "forecast"

    table: Table  # for ppnlme's own plots; it may change between releases
    warnings: tuple[str, ...]
    _notes: tuple[str, ...]
    _settings: Mapping[str, Any]
    _frame: pd.DataFrame
    _groups: Mapping[str, xr.Dataset]  # predictions, effects, posterior

    @classmethod
    def of(
        cls,
        program: Program,
        sites: Mapping[str, Site],
        arrays: Mapping[str, np.ndarray],
        scalars: np.ndarray,
        data: Data,
        given: Sequence[str],
        settings: Mapping[str, Any],
        notes: Sequence[str],
        doubts: Sequence[str],
    ) -> Self:
        """`given` names the columns of the program's table that `data` has too."""
        table, binding, counts = program.table, program.structure.binding, next(iter(arrays.values())).shape[:2]
        effects = {name: site for name, site in sites.items() if site.kind == "effect"}
        others = {name: site for name, site in sites.items() if name not in effects}
        groups = {
            "predictions": as_dataset(program, others, arrays, (counts[0], counts[1]), given),
            "effects": as_dataset(program, effects, arrays, (counts[0], counts[1])),
            "posterior": program.parameters.layout.to_dataset(scalars, ("draw",), {"draw": np.arange(len(scalars))}),
        }
        observed = {
            free_name(name, DIMENSIONS): site.sources[0] if site.direct else None
            for name, site in binding.sites.items()
            if name in sites
        }
        predictors = [table.find(name) for name in binding.rows if name not in binding.observed]
        record = {"draws": counts[0], "copies": counts[1], "given": list(given), "observed": observed}
        record["predictors"] = [name for name in predictors if name]
        # Empty rows and comments have been left out.
        frame = data.iloc[table.row_numbers - 1].copy() if isinstance(data, pd.DataFrame) else table.frame[list(given)]
        if "TIME" in table.items:
            notes = [*notes, f"{table.items['TIME']} was read as hours, as in a fit."]
        return cls(table, tuple(dict.fromkeys(doubts)), tuple(notes), {**settings, **record}, frame, groups)

    @property
    def settings(self) -> dict[str, Any]:
        return {name: self._settings[name] for name in ("model", "of", "method", "draws", "copies", "seed")}

    @property
    def data(self) -> pd.DataFrame:
        """The rows of the forecast."""
        return self._frame.copy()

    @property
    def draws(self) -> xr.Dataset:
        """Each deterministic and observed site over `draw`, `copy` and `row` (or `subject`), and the table's columns.

        An observed site has its residual noise, and is NaN where the program masks it. A column that is named like a
        site or a dimension gains an underscore. The arrays are read-only.
        """
        return read_only(self._groups["predictions"])

    @property
    def effects(self) -> xr.Dataset:
        """The random effects behind `draws`, over `draw`, `copy` and `subject`."""
        return read_only(self._groups["effects"])

    @property
    def parameters(self) -> xr.Dataset:
        """The population parameters behind `draws`, over `draw`."""
        return read_only(self._groups["posterior"])

    @property
    def idata(self) -> Any:
        """For ArviZ, as one chain: `draws` in the group `predictions`, and `parameters` in `posterior`."""
        return to_idata({name: self._groups[name].expand_dims(chain=[0]) for name in ("posterior", "predictions")})

    @property
    def observed(self) -> dict[str, str | None]:
        """For each observed site, the argument that it observes as it is; None if the program transforms it."""
        return dict(self._settings["observed"])

    @property
    def predictors(self) -> list[str]:
        """The columns that the program reads row by row."""
        return list(self._settings["predictors"])

    def values(self, site: str | xr.DataArray | None = None) -> xr.DataArray:
        """The draws of one site, over `draw`, `copy` and its own dimensions.

        Args:
            site: A site, a random effect, or one entry such as ``"eta[0]"``. By default the prediction.
        """
        if isinstance(site, xr.DataArray):
            if not {"draw", "copy"} <= set(site.dims):
                raise ValueError(f"The values must keep the dimensions draw and copy, but have {site.dims}.")
            return site.transpose("draw", "copy", ...)
        known = {str(name): x for name, x in (*self.draws.items(), *self.effects.items())}
        for name, x in list(known.items()):
            if own := x.dims[3:]:
                entry = Entry(name, x.shape[3:], labels=tuple(tuple(x[dim].values.tolist()) for dim in own))
                del known[name]
                for index, scalar in zip(entry.indices, entry.names, strict=True):
                    known[scalar] = x.isel(dict(zip(own, index, strict=True)), drop=True).rename(scalar)
        if site is None:
            site = "prediction" if "prediction" in known else max(known, key=lambda name: "row" in known[name].dims)
        if not isinstance(site, str) or (site := free_name(site, DIMENSIONS)) not in known:
            raise ValueError(f"The forecast has no site {brief(site)}. It has: {', '.join(known)}.")
        return known[site]

    def summary(self, site: str | xr.DataArray | None = None, level: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """`data`, with the `median` of a site over all draws and copies, and the limits `lower` and `upper`.

        A site with one value per subject is repeated on its rows.

        Args:
            site: As in `values`; or any array over `draw` and `copy`, such as an exposure, for a table with a row for
                each entry of its other dimensions.
            level: The central share that the limits hold.
        """
        function = functools.partial(decisions.band, level=check_level(level))
        return self._tabulate(site, function, ("median", "lower", "upper"))

    def exposure(
        self, site: str | None = None, start: float | None = None, end: float | None = None, *, time: str = "TIME"
    ) -> xr.Dataset:
        """The `auc`, `peak`, `trough` and `time_of_peak` of a site, over `draw`, `copy` and `subject`.

        They are read off each subject's rows, so they are as fine as those are. The area is by trapezoids, and the
        trough is the lowest value.

        Args:
            site: By default the prediction.
            start: The first time; by default the subject's first.
            end: The last time; by default the subject's last.
            time: The column of times.
        """
        values, table = self.values(site), self.table.in_hours
        if values.dims != ("draw", "copy", "row") or values.sizes["row"] != len(table.subject_index):
            raise ValueError(f"An exposure needs a site with a value on each row, and {values.name!r} has not.")
        times = table.predictor(table.named_column(time, "time="))
        found = decisions.exposures(values.values, table, times, start, end)
        variables = {name: (("draw", "copy", "subject"), x) for name, x in zip(decisions.EXPOSURES, found, strict=True)}
        return xr.Dataset(variables, {name: self.draws[name].values for name in ("draw", "copy", "subject")})

    def attainment(
        self,
        site: str | xr.DataArray | None = None,
        *,
        above: float | None = None,
        below: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The `share` of subjects on target, its limits over the parameters' draws, and its Monte Carlo error `mcse`.

        With few copies, each draw's share has a binomial error that would widen the interval, so the limits are drawn
        toward the mean until that variance is taken out. They need 100 copies or more to be steady. With one copy there
        are none, and `share` is a probability.

        Args:
            site: As in `summary`. An array of booleans needs neither bound.
            above: The least value that is on target.
            below: The greatest.
            level: The central share of the parameters' draws that the limits hold.
        """
        if self.values(site).dtype == bool and above is None and below is None:
            above = 1
        least, most = -np.inf if above is None else float(above), np.inf if below is None else float(below)
        if (above is None and below is None) or not least <= most:
            raise ValueError("Give the target as above=, below= or both, as in above=15, below=30.")
        options = {"level": check_level(level), "known": self._settings["method"] == "fit"}
        function = functools.partial(decisions.share, least=least, most=most, **options)
        return self._tabulate(site, function, ("share", "lower", "upper", "mcse"))

    def _tabulate(
        self, site: str | xr.DataArray | None, function: Callable[[np.ndarray], np.ndarray], names: Sequence[str]
    ) -> pd.DataFrame:
        values = self.values(site)
        found, dims = decisions.in_parts(function, values.values.reshape(*values.shape[:2], -1)), values.dims[2:]
        if dims == ("row",):
            frame = self._frame.iloc[values["row"].values]
        elif not isinstance(site, xr.DataArray):
            frame, found = self._frame, found[:, self.table.subject_index]
        else:
            index = values.isel(draw=0, copy=0, drop=True).to_series().index if dims else [values.name]
            frame = pd.DataFrame(index=index)
        frame = frame.rename(columns={name: free_name(name, list(frame.columns)) for name in names})
        return frame.assign(**dict(zip(names, found, strict=True)))

    def heading(self) -> str:
        own = self.settings
        source = "at the estimates" if own["method"] == "fit" else f"with uncertain parameters ({own['method']})"
        return (
            f"Forecast of {own['model']} for {_WHOSE[own['of']]}, {source}: {own['draws']} draws × {own['copies']} "
            f"copies; median and 95% band of {self.values().name}"
        )

    def printed(self) -> pd.DataFrame:
        values = self.values()
        shown = values.isel(row=self._shown) if "row" in values.dims else values.isel(subject=slice(_PRINTED))
        return self.summary(shown)

    @property
    def _shown(self) -> np.ndarray:
        rows = np.flatnonzero(self.table.samples | ~self.table.samples.any())
        return rows[np.unique(np.linspace(0, len(rows) - 1, _PRINTED).round().astype(int))]

    def notes(self) -> list[str]:
        notes = [f"Sites: {', '.join(map(str, self._groups['predictions'].data_vars))}."]
        if "row" in self.values().dims and len(self._shown) < len(self._frame):
            notes[0] += f" {len(self._shown)} of {len(self._frame)} rows are shown; summary(site) has all."
        if self._settings["method"] == "fit":
            notes.append("The estimates are taken as known. A bootstrap or a posterior would carry their uncertainty.")
        return [*notes, *self._notes, *self.warnings]

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups = {name: x.expand_dims(chain=[0]) for name, x in self._groups.items()}
        index = self._frame.index.tolist()
        record = {"warnings": self.warnings, "notes": self._notes, "seed": self._settings["seed"]}
        record["index"] = index if all(isinstance(label, int | str) for label in index) else None
        return groups | {"rows": self.table.to_dataset()}, record | {"forecast": self._settings}

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        record, table = stored.settings, Table.from_dataset(stored.groups["rows"])
        groups = {name: x.isel(chain=0, drop=True) for name, x in stored.groups.items() if name != "rows"}
        frame = table.frame[record["forecast"]["given"]]
        frame = frame if record["index"] is None else frame.set_axis(record["index"])
        return cls(table, tuple(record["warnings"]), tuple(record["notes"]), record["forecast"], frame, groups)
