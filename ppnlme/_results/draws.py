"""What all results made of draws share."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._errors import ConvergenceWarning
from ppnlme._results.arviz import to_idata
from ppnlme._results.base import Result, check_level, summary_table
from ppnlme._results.dependence import arbitrary_values
from ppnlme._results.files import Stored
from ppnlme._results.intervals import exclusion_doubts, percentile, replicates_needed, tail_doubts
from ppnlme._results.layout import Entry, Layout

Function = Callable[[Mapping[str, np.ndarray]], Any]


class Drawn(Result):
    """A result made of draws of the parameters."""

    method: str
    _layout: Layout
    _independent: ClassVar[bool] = False  # the draws are, so the Monte Carlo error of a limit follows from their order

    @property
    @abstractmethod
    def draws(self) -> xr.Dataset:
        """A variable per parameter, over `chain` and `draw`."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the scalars."""
        return tuple(self._layout.names)

    @abstractmethod
    def _centre(self) -> np.ndarray | None:
        """The scalars that `summary` gives as `estimate`, or None where that is the median of the draws."""

    def _twin(self) -> np.ndarray | None:
        """Scalars that differ from `_centre` only in where a climb stopped short of a boundary, if that is known."""
        return None

    def _undetermined(self) -> np.ndarray:
        """For each scalar, whether its draws are arbitrary, so that it has no interval."""
        return np.zeros(len(self._layout.names), bool)

    def _ridges(self) -> np.ndarray:
        """The directions in which those are arbitrary, of shape (directions, scalars), if they are known."""
        return np.zeros((0, len(self._layout.names)))

    def scalar_draws(self) -> np.ndarray:
        """What a plot may show, of shape (draws, scalars): NaN where the draws are arbitrary, and perhaps infinite."""
        table = self._layout.from_dataset(self.draws).reshape(-1, len(self._layout.names))
        return np.where(self._undetermined(), np.nan, table)

    def _doubts(self) -> list[str]:
        """Reasons to doubt any interval from these draws, which `derive` passes on."""
        return list(getattr(self, "warnings", ()))

    def _groups(self) -> dict[str, xr.Dataset]:
        """The groups of `idata`."""
        return {"posterior": self.draws}

    @property
    def idata(self) -> Any:
        """The draws as the installed ArviZ takes them, in the `posterior` group."""
        return to_idata(self._groups())

    def derive(self, **functions: Function) -> "Derived":
        """A result for functions of the parameters, with percentile intervals and the warnings of this one.

        A bootstrap gives no interval for a function of parameters that the fit cannot determine, unless the data
        determine that function, such as the product of two confounded factors.

        Args:
            **functions: By name. Each gets one draw, as a mapping from parameter names and scalar names to NumPy
                values.

        Examples:
            >>> import numpy as np, ppnlme
            >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
            >>> boot = ppnlme.bootstrap(fit, "par", progress=False)
            >>> half_life = boot.derive(half_life=lambda p: np.log(2) * p["V"] / p["CL"])
            >>> round(half_life.summary().loc["half_life", "estimate"])
            8
        """
        if not functions:
            raise ValueError(
                "Name each function to derive, as in derive(half_life=lambda p: 0.693 * p['V'] / p['CL'])."
            )

        def evaluate(scalars: np.ndarray) -> dict[str, np.ndarray]:
            values = named_values(self._layout, scalars)
            return {name: np.asarray(function(values), float) for name, function in functions.items()}

        draws, centre = self.draws, self._centre()
        table = self._layout.from_dataset(draws)
        rows = [evaluate(row) for row in table.reshape(-1, table.shape[-1])]
        if not rows:
            raise ValueError("The result has no usable draws.")
        layout = Layout(tuple(Entry(name, value.shape) for name, value in rows[0].items()))
        values = np.array([layout.flatten(row) for row in rows]).reshape(*table.shape[:-1], -1)
        for name, count in zip(layout.names, np.sum(~np.isfinite(values), axis=(0, 1)), strict=True):
            if count:
                raise ValueError(f"{name} is not finite in {count} of {len(rows)} draws, so it has no interval.")
        dataset = layout.to_dataset(values, ("chain", "draw"), {dim: draws[dim].values for dim in ("chain", "draw")})

        def flat(scalars: np.ndarray) -> np.ndarray:
            return layout.flatten(evaluate(scalars))

        estimate, twin = (None if scalars is None else flat(scalars) for scalars in (centre, self._twin()))
        arbitrary = np.zeros(len(layout.names), bool)
        if centre is not None and self._undetermined().any():
            arbitrary = arbitrary_values(flat, centre, self._undetermined(), self._ridges())
        undetermined = tuple(np.array(layout.names)[arbitrary].tolist())
        independent = self._replicates if isinstance(self, Derived) else self._independent
        judgements = tuple(self._doubts()), independent, undetermined, twin, tuple(self.advice())
        return Derived(self.method, layout, dataset, estimate, *judgements)


def named_values(layout: Layout, scalars: np.ndarray) -> Mapping[str, np.ndarray]:
    """What a user's function of the parameters is given: their values, by parameter name and by scalar name."""
    values = _Parameters(dict(zip(layout.names, scalars, strict=True)) | layout.unflatten(scalars))
    values.aliases = layout.aliases
    return values


class _Parameters(dict[str, Any]):
    aliases: Mapping[str, str]

    def __missing__(self, name: str) -> Any:
        if name in self.aliases:
            return self[self.aliases[name]]
        raise KeyError(f"There is no parameter {name!r}. There are: {', '.join(self)}.")


def percentile_table(layout: Layout, draws: xr.Dataset, centre: np.ndarray | None, level: float) -> pd.DataFrame:
    """The summary of draws, with equal-tailed limits at ranks (n + 1)α."""
    table, tail = layout.from_dataset(draws).reshape(-1, len(layout.names)), (1 - check_level(level)) / 2
    lower, upper = np.quantile(table, [tail, 1 - tail], axis=0, method="weibull")
    estimate = np.median(table, axis=0) if centre is None else centre
    return summary_table(layout.names, estimate, pd.DataFrame(table).std(), lower, upper, mean=table.mean(axis=0))


def without_intervals(table: pd.DataFrame, undetermined: np.ndarray) -> pd.DataFrame:
    """Where the likelihood is flat, replicates stay near their start, which would pass for precision."""
    table.loc[undetermined, table.columns.difference(["estimate", "used"])] = np.nan
    return table


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Drawn):
    """Functions of the parameters over the draws of another result; its `derive` has an example."""

    kind: ClassVar[str] = "derived"

    method: str
    _layout: Layout
    _draws: xr.Dataset
    _estimate: np.ndarray | None
    _inherited: tuple[str, ...] = ()  # the doubts about the draws
    _replicates: bool = False  # the draws are independent
    _arbitrary: tuple[str, ...] = ()  # the scalars that move with parameters that the fit cannot determine
    _twin_estimate: np.ndarray | None = None
    _advice: tuple[str, ...] = ()

    @property
    def draws(self) -> xr.Dataset:
        """A variable per function, over `chain` and `draw`."""
        return self._draws.copy(deep=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals. From a bootstrap, also each limit's Monte Carlo error and the replicates `used`.

        Args:
            level: The level of the intervals.
        """
        table, doubts = self._summarise(level)
        for doubt in doubts:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return table

    def _summarise(self, level: float) -> tuple[pd.DataFrame, list[str]]:
        table, doubts = percentile_table(self._layout, self._draws, self._estimate, level), self._doubts()
        if self._replicates:
            values = self._layout.from_dataset(self._draws).reshape(-1, len(table))
            found = percentile(values, level)
            errors = {"lower_mcse": found.lower_error, "upper_mcse": found.upper_error}
            table = table.assign(lower=found.lower, upper=found.upper, **errors, used=found.used)
            if found.too_few.any():
                doubts.append(
                    f"{found.used[0]} replicates are too few for the {100 * level:g}% limits, which rest on the most "
                    f"extreme ones. See lower_mcse and upper_mcse, or use {replicates_needed(level)} or more."
                )
            doubts += tail_doubts(self.scalar_draws(), self._layout.names)
        if self._arbitrary:
            doubts.append(f"There is no interval for {', '.join(self._arbitrary)}, which the fit cannot determine.")
        table = without_intervals(table, self._undetermined())
        return table, doubts + exclusion_doubts(table, f"{100 * level:g}% percentile", self._twin_estimate)

    def _twin(self) -> np.ndarray | None:
        return self._twin_estimate

    def _undetermined(self) -> np.ndarray:
        return self._layout.mask(self._arbitrary)

    def _doubts(self) -> list[str]:
        return list(self._inherited)

    def printed(self) -> pd.DataFrame:
        return self._summarise(0.95)[0]

    def notes(self) -> list[str]:
        return [*self._summarise(0.95)[1], *self._advice]

    def advice(self, level: float = 0.95) -> list[str]:
        return list(self._advice)

    def _centre(self) -> np.ndarray | None:
        return self._estimate

    def heading(self) -> str:
        return f"Derived from {self.method}, with 95% percentile intervals"

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        centre = {} if self._estimate is None else {"estimates": self._layout.to_dataset(self._estimate)}
        settings = {"method": self.method, "layout": self._layout.as_json()}
        return {"posterior": self._draws, **centre}, settings | {
            "doubts": self._doubts(),
            "replicates": self._replicates,
            "advice": self._advice,
            "undetermined": self._arbitrary,
            "twin": None if self._twin_estimate is None else self._twin_estimate.tolist(),
        }

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        layout = Layout.from_json(stored.settings["layout"])
        centre = layout.from_dataset(stored.groups["estimates"]) if "estimates" in stored.groups else None
        doubts, replicates = tuple(stored.settings["doubts"]), stored.settings["replicates"]
        twin = None if stored.settings["twin"] is None else np.array(stored.settings["twin"], float)
        judgements = (
            doubts,
            replicates,
            tuple(stored.settings["undetermined"]),
            twin,
            tuple(stored.settings.get("advice", ())),
        )
        return cls(stored.settings["method"], layout, stored.groups["posterior"], centre, *judgements)
