"""Assay limits on every row, which `Censored` needs in order to censor simulated values again."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ppnlme._data.subjects import load_table
from ppnlme._data.table import Table
from ppnlme._errors import DataError, DataWarning, brief
from ppnlme._files import Data, TableOptions, cells, match

Limit = float | str | Mapping[Any, float] | None

_BELOW_WORDS = ("BLQ", "BQL", "BLOQ", "LLOQ", "<LLOQ", "<LOQ")
_ABOVE_WORDS = ("ALQ", "AQL", "ALOQ", "ULOQ", ">ULOQ")


@dataclass(frozen=True)
class _Side:
    sign: int  # as in Monolix's CENS, so that sign * (value - limit) > 0 for a measured value
    limit: str
    far_end: str


_SIDES = (_Side(1, "LOWER", "FLOOR"), _Side(-1, "UPPER", "CEILING"))


def censoring_limits(
    data: Data,
    observed: str = "DV",
    *,
    lower: Limit = None,
    upper: Limit = None,
    flag: str | None = None,
    by: str | None = None,
    subject: str | None = None,
    columns: Mapping[str, str | None] | None = None,
) -> pd.DataFrame:
    """Add the columns LOWER and UPPER, as needed, for ``Censored(base, lower=LOWER, upper=UPPER)``.

    A row is censored if it is flagged, or if its value is text such as ``BLQ``, ``<0.5`` or ``>100``. Its value becomes
    its limit. Monolix's LIMIT, the far end of the censoring interval, gives the columns FLOOR and CEILING.

    Args:
        data: A DataFrame or a path.
        observed: The column of measured values.
        lower: The assay's lower limit: a number, a column, or a dict from the levels of `by` to numbers. By default the
            limit that the censored rows hold, which must be the same throughout each level of `by`.
        upper: Its upper limit, in the same forms.
        flag: The column that is 1 below the limit and -1 above it; by default CENS or BLQ.
        by: The column that tells assays apart, such as DVID. Every assay needs a limit.
        subject: As in `fit`.
        columns: As in `fit`.

    LIMIT must be on all censored rows of a side, or on none. Where the table marks censored rows, an unmarked value
    beyond the limit is an error, and one exactly at the limit stays measured: its row's limit moves by one
    floating-point step. Censored rows with MDV 1 stay unused, with a warning.

    Examples:
        >>> study = pd.DataFrame({"ID": 1, "TIME": [1, 8, 24], "DV": [4.1, 1.2, 0.5], "CENS": [0, 0, 1]})
        >>> censoring_limits(study)
           ID  TIME   DV  CENS  LOWER
        0   1     1  4.1     0    0.5
        1   1     8  1.2     0    0.5
        2   1    24  0.5     1    0.5
    """
    table = load_table(data, TableOptions(subject=subject, columns=columns, repeated_ids="merge"))
    column = table.column(observed)
    flag = table.named_column(flag, "flag=") if flag else table.find("CENS") or table.find("BLQ")
    values, signs, written = _censored_rows(table, column, flag)
    used = table.observable & (~np.isnan(values) | (signs != 0))
    groups = np.zeros(len(values), dtype=object) if by is None else table.values[table.named_column(by, "by=")]
    table.refuse(used & pd.isna(groups), by and table.find(by), ", but by= needs it on every observation. Fill it in.")
    is_monolix = flag is not None and flag in (table.find("CENS"), match("CENS", table.values, table.source))

    added = {}
    for side, given in zip(_SIDES, (lower, upper), strict=True):
        censored = used & (signs == side.sign)
        if given is None and not censored.any():
            continue
        option = side.limit.lower()
        if given is None:
            own = np.where(np.isnan(written) & is_monolix, values, written)
            cure = f" on a censored row, which does not give its limit. Pass the assay's limit as {option}=."
            table.refuse(censored & np.isnan(own), column, cure)
            limits = _spread(table, column, np.where(censored, own, np.nan), used, groups, f"give it in {option}=")
        else:
            limits = _given_limits(table, given, option, used, groups)
            inside = np.where(np.isnan(written), side.sign * (values - limits) > 0, written != limits)
            table.refuse(censored & inside, column, f" on a censored row, which contradicts {option}=. Correct one.")
        if flag is not None or censored.any():
            measured = used & (signs == 0)
            problem = f", beyond the {option} limit, yet not marked as censored. Mark it, or give its own limit."
            table.refuse(measured & (side.sign * (values - limits) < 0), column, problem)
            # Censored counts a value at its limit as censored, and this one was measured.
            limits = np.where(measured & (values == limits), np.nextafter(limits, -side.sign * np.inf), limits)
        values = np.where(used & (censored | (side.sign * (values - limits) < 0)), limits, values)
        added[side.limit] = limits
        added |= _far_end(table, side, limits, censored, used, groups)

    if not added:
        raise DataError(
            f"{table.source} has no censored row. Name the column that marks them in flag=, or give lower=."
        )
    if "LOWER" in added and "UPPER" in added:
        table.refuse(used & (added["LOWER"] >= added["UPPER"]), column, ", and its lower limit is not below its upper.")
    sources = [table.find(given) for given in (lower, upper) if isinstance(given, str)]
    frame = with_new_columns(table, added, replaceable=sources)
    frame[column] = values
    return frame


def with_new_columns(table: Table, added: Mapping[str, np.ndarray], replaceable: list[str | None]) -> pd.DataFrame:
    """The table's frame with more columns, none of which may hide one of the user's."""
    frame = table.frame
    for name, values in added.items():
        existing = match(name, table.values, table.source)
        if existing is not None and existing not in replaceable:
            raise DataError(
                f"{table.source} already has a column {existing!r}, which would be lost. Rename or drop it."
            )
        frame[existing or name] = values
    return frame


def _censored_rows(table: Table, column: str, flag: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per row: the number observed, the side on which it is censored (or 0), and a limit written as in <0.5."""
    codes, distinct = pd.factorize(table.values[column])
    signs, written = np.array([*map(_read_mark, distinct), (0, np.nan)])[codes].T
    cure = ". Write a censored value as BLQ or as in <0.5, and empty the cell of a missing one."
    values = table.numbers(column, table.observable & (signs == 0), cure)
    if flag is not None:
        cure = ". Use 1 (below the limit), -1 (above it) or 0."
        flags = np.nan_to_num(table.numbers(flag, table.observable, cure))
        table.refuse(table.observable & ~np.isin(flags, (-1, 0, 1)), flag, cure)
        table.refuse(table.observable & (flags * signs < 0), flag, f", which contradicts {column!r}. Correct one.")
        signs = np.where(signs != 0, signs, flags)
    if (excluded := table.find("MDV")) is not None:
        skipped = (signs != 0) & (table.predictor("MDV") != 0)
        if table.find("EVID") is not None:
            skipped &= table.predictor("EVID") == 0
        if skipped.any():
            problem = " on a censored row, so the row is not used. Set it to 0 to count the row as censored."
            warnings.warn(table.describe(skipped, excluded, problem), DataWarning, stacklevel=3)
    return values, signs, written


def _read_mark(cell: object) -> tuple[int, float]:
    text = "".join(str(cell).upper().split())
    if bound := re.fullmatch(r"([<>≤≥])=?(.+)", text):
        # A comma followed by three digits may separate thousands, so that form is left to be refused as text.
        limit = cells.to_number(
            bound[2] if re.fullmatch(r"[1-9]\d{0,2},\d{3}", bound[2]) else bound[2].replace(",", ".")
        )
        if np.isfinite(limit):
            return (1 if bound[1] in "<≤" else -1), limit
    return (text in _BELOW_WORDS) - (text in _ABOVE_WORDS), np.nan


def _given_limits(table: Table, given: Limit, option: str, used: np.ndarray, groups: np.ndarray) -> np.ndarray:
    if isinstance(given, str):
        column = table.named_column(given, f"{option}=")
        limits = table.numbers(column, used, ". A limit must be a number.")
        return _spread(table, column, np.where(used, limits, np.nan), used, groups, "fill it in")
    listed = list(given.values()) if isinstance(given, Mapping) else [given]
    if not all(isinstance(limit, Real) and np.isfinite(float(limit)) for limit in listed):
        raise DataError(f"{option}= must be a finite number, a column's name or a dict of numbers, not {brief(given)}.")
    codes = cells.as_codes(groups, tuple(given))[0] if isinstance(given, Mapping) else np.zeros(len(used))
    if (unlisted := used & np.isnan(codes)).any():
        raise DataError(
            f"{table.where(int(unlisted.argmax()))} has no limit in {option}=. "
            "A dict needs by= to name a column, and a limit for each of that column's levels."
        )
    return np.array(listed, dtype=np.float64)[np.nan_to_num(codes).astype(np.int64)]


def _spread(
    table: Table, column: str, known: np.ndarray, used: np.ndarray, groups: np.ndarray, cure: str
) -> np.ndarray:
    """Complete a limit that is `known` on some rows from the one value that it has in the row's group."""
    grouped = pd.Series(known).groupby(pd.factorize(groups)[0])
    least, most = grouped.transform("min").to_numpy(), grouped.transform("max").to_numpy()
    problem = (
        f", and the row's limit is unknown: its group has none, or several. Name the assay's column in by=, or {cure}."
    )
    table.refuse(used & np.isnan(known) & (least != most), column, problem)
    limits = np.where(np.isnan(known), least, known)
    return np.where(np.isnan(limits), limits[used.argmax()], limits)  # rows that are no observations need any number


def _far_end(
    table: Table, side: _Side, limits: np.ndarray, censored: np.ndarray, used: np.ndarray, groups: np.ndarray
) -> dict[str, np.ndarray]:
    column = table.find("LIMIT")
    if column is None:
        return {}
    ends = table.numbers(column, used, ". The end of a censoring interval must be a number.")
    if np.isnan(ends[censored]).all():
        return {}
    table.refuse(censored & np.isnan(ends), column, ", though other censored rows have it. Give it on all or on none.")
    ends = _spread(table, column, np.where(censored, ends, np.nan), used, groups, "use one value for the assay")
    problem = ", which leaves no interval beyond the limit. If it is not Monolix's LIMIT, pass columns={'LIMIT': None}."
    table.refuse(used & (side.sign * (limits - ends) <= 0), column, problem)
    return {side.far_end: ends}
