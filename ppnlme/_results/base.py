"""The base of every result: its table, how it prints, and how it is saved."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from html import escape
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ppnlme._errors import brief
from ppnlme._printable import printable
from ppnlme._results.files import Stored, write_result

KINDS: dict[str, type["Result"]] = {}
_NEGLIGIBLE = 1e-3  # of its standard error; an estimate on a bound of 0 is kept just inside it


class Result(ABC):
    """An immutable result. A subclass is a ``@dataclass(frozen=True, eq=False, repr=False)`` with its own `kind`."""

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row per scalar parameter, with its estimate, standard error and interval."""

    @abstractmethod
    def heading(self) -> str:
        """The text above the table."""

    @property
    def aliases(self) -> dict[str, str]:
        """The scalar name behind each other spelling, such as ``mean[CL]`` for ``mean[1]``."""
        layout = getattr(self, "_layout", None)
        return {} if layout is None else dict(layout.aliases)

    def printed(self) -> pd.DataFrame:
        """The table to print. Printing raises no warnings; what they would say belongs in the notes."""
        return self.summary()

    def notes(self) -> list[str]:
        """The lines under the table."""
        return []

    def advice(self, level: float = 0.95) -> list[str]:
        """The note that points to `confint`, if intervals of this kind are known to be poor for data of this size."""
        return []

    @abstractmethod
    def _store(self) -> tuple[Mapping[str, xr.Dataset], Mapping[str, Any]]:
        """The groups and the JSON settings that `restore` needs."""

    @classmethod
    @abstractmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        """The result that was stored."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `ppnlme.load`, xarray and ArviZ open.

        The file of a fit, and of most results made from one, holds the fitted table and the program's text. Share it as
        you would the data.

        Args:
            path: The file. It is replaced in one step, so a failure leaves an older one intact.
        """
        write_result(path, self.kind, *self._store())

    def __repr__(self) -> str:
        table = self.printed().to_string(float_format=format_number, index_names=False)
        return "\n\n".join(filter(None, [self.heading(), table, "\n".join(self.notes())]))

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        table = self.printed().to_html(float_format=format_number, index_names=False, border=0, escape=True)
        # The classes stop Jupyter from typesetting whatever lies between two dollar signs in users' names.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f'<p style="white-space: pre-wrap"><strong>{escape(self.heading())}</strong></p>{table}'
            f'<p style="white-space: pre-wrap">{"<br>".join(map(escape, self.notes()))}</p></div>'
        )


def format_number(value: float) -> str:
    """Four significant digits, with no exponent for the thousands that volumes and doses run to."""
    return f"{value:.0f}" if 999.95 <= abs(value) < 1e7 else f"{value:#.4g}" if value else "0"


def check_level(level: float) -> float:
    """The level of an interval as a float, or a ValueError.

    >>> check_level(0.9)
    0.9
    """
    if not isinstance(level, Real) or not 0.0 < float(level) < 1.0:
        raise ValueError(
            f"level must be a number between 0 and 1, such as 0.95 for a 95% interval, not {brief(level)}."
        )
    return float(level)


def summary_table(
    names: Sequence[str], estimate: ArrayLike, se: ArrayLike, lower: ArrayLike, upper: ArrayLike, **extra_columns: Any
) -> pd.DataFrame:
    """The table that every `summary` returns. `rse` is in percent, and missing where the estimate is about zero.

    >>> summary_table(["CL"], [-2.0], [0.5], [-3.0], [-1.0]).loc["CL"].to_dict()
    {'estimate': -2.0, 'se': 0.5, 'rse': 25.0, 'lower': -3.0, 'upper': -1.0}
    """
    estimate, se, lower, upper = (np.array(column, dtype=float) for column in (estimate, se, lower, upper))
    with np.errstate(all="ignore"):
        rse = np.where(np.abs(estimate) <= _NEGLIGIBLE * se, np.nan, 100 * se / np.abs(estimate))
    columns = {"estimate": estimate, "se": se, "rse": rse, "lower": lower, "upper": upper, **extra_columns}
    return pd.DataFrame(columns, index=pd.Index(list(names), name="parameter"))
