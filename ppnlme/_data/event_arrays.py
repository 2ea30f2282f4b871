"""Dosing records as arrays that a traced program can read."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from ppnlme._data.meanings import read_for
from ppnlme._data.records import Records
from ppnlme._data.subjects import load_table
from ppnlme._errors import DataError, DataWarning
from ppnlme._files import Data, TableOptions, read_table, subject_candidates


@dataclass(frozen=True)
class Route:
    """One kind of dose that occurs in a table."""

    compartment: int
    rate: int  # 0 for a bolus, 1 for a rate in the data, else the RATE code -1 or -2
    where: str = field(compare=False)  # its first row, for messages; no reason to compile again


@dataclass(frozen=True)
class Layout:
    """What holds for all subjects of a table, so that what no subject needs is never compiled."""

    routes: tuple[Route, ...]
    resets: bool  # by EVID, occasion or SS 1
    constant_infusions: bool  # SS with a rate and no amount
    unrouted: str | None = None  # as in `Records`

    @property
    def infusions(self) -> bool:
        return any(route.rate != 0 for route in self.routes)

    @property
    def compartments(self) -> tuple[int, ...]:
        return tuple(sorted({route.compartment for route in self.routes}))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    """One subject's dosing records: the `events` argument of a program. `time` is the time of each row.

    Examples:
        >>> import pandas as pd
        >>> from ppnlme import pk
        >>> pk.events(pd.DataFrame({"TIME": [0, 1, 4], "AMT": [100, 0, 0]})).time.tolist()
        [0.0, 1.0, 4.0]
    """

    # An entry per row, as in `Records`.
    time: Any
    amount: Any
    dose: Any
    reset: Any
    compartment: Any
    rate: Any
    interval: Any
    additional: Any
    steady_state: Any
    step: Any  # the time since the row before; 0 at the first row and at a reset
    clock: Any  # a time that starts at 0 and never restarts
    until: Any  # the next row that cancels what this row started, or the number of rows
    # The positions of the rows with each kind of dose, filled up with -1.
    dose_rows: Any
    single_rows: Any  # neither ADDL nor SS
    series_rows: Any  # ADDL or SS
    additional_rows: Any
    steady_rows: Any
    layout: Layout = field(metadata={"static": True})
    duration: Any = None  # an entry per row, if any dose has its duration in the table

    @property
    def rows(self) -> int:
        return self.time.shape[-1]


def stack_events(records: Sequence[Records], rows: int) -> Events:
    """Return the subjects' events along a leading axis, each padded to `rows` rows at which nothing happens."""
    subjects = [_columns(subject, rows) for subject in records]
    columns = {name: np.stack([subject[name] for subject in subjects]) for name in subjects[0]}
    dose, steady, repeated = columns["dose"], columns["steady_state"] > 0, columns["additional"] > 0
    if not columns["duration"].any():
        del columns["duration"]
    layout = Layout(
        routes=_routes(records),
        resets=bool(np.any(columns["until"] < rows)),
        constant_infusions=bool(np.any(steady & (columns["amount"] == 0) & (columns["rate"] != 0))),
        unrouted=records[0].unrouted,
    )
    return Events(
        **columns,
        dose_rows=_positions(dose),
        single_rows=_positions(dose & ~steady & ~repeated),
        series_rows=_positions(steady | repeated),
        additional_rows=_positions(repeated),
        steady_rows=_positions(steady),
        layout=layout,
    )


def events(frame: Data, **options: Any) -> Events:
    """Return one subject's `Events` from a table in NONMEM's layout, to call a program or `pk` by hand.

    Args:
        frame: A DataFrame or a path. It needs no subject column.
        **options: The table options of `fit`.

    Examples:
        >>> import pandas as pd
        >>> from ppnlme import pk
        >>> doses = pk.events(pd.DataFrame({"TIME": [0, 10], "AMT": [100, 0]}))
        >>> [round(float(c), 3) for c in pk.compartments(doses, cl=1.0, v=10.0)]
        [10.0, 3.679]
    """
    settings = TableOptions(**options)
    if not isinstance(frame, pd.DataFrame):
        frame = read_table(frame, subject=settings.subject)
    if not subject_candidates([str(name).strip().lstrip("#@") for name in frame.columns], settings, "the table"):
        frame = frame.assign(subject=1)
    table = read_for(load_table(frame, settings), (), events=True)
    for note in table.notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    subject, *others = table.records()
    if others:
        raise DataError(f"pk.events takes one subject, but the table has {len(others) + 1}. Select one subject's rows.")
    return jax.tree.map(lambda leaf: leaf[0], stack_events([subject], len(subject.time)))


def _columns(records: Records, rows: int) -> dict[str, np.ndarray]:
    padding = (0, rows - len(records.time))
    time = np.pad(np.asarray(records.time, float), padding, mode="edge")
    dose, reset = np.pad(records.dose, padding), np.pad(records.reset, padding)

    def of_doses(column: np.ndarray, dtype: type) -> np.ndarray:
        return np.where(dose, np.pad(column, padding), 0).astype(dtype)

    step = np.where(reset, 0.0, np.diff(time, prepend=time[0]))
    # Differences from each period's start, since a running sum of the steps would gather rounding errors.
    starts = np.union1d([0], np.flatnonzero(reset))
    period = np.searchsorted(starts, np.arange(rows), side="right") - 1
    within = time - time[starts][period]
    clock = within + np.concatenate([[0.0], np.cumsum(within[starts[1:] - 1])])[period]
    steady_state = of_doses(records.steady_state, np.int32)
    cancelling = np.append(np.flatnonzero(reset | (steady_state == 1)), rows)
    return {
        "time": time,
        "amount": of_doses(records.amount, float),
        "dose": dose,
        "reset": reset,
        "compartment": of_doses(records.compartment, np.int32),
        "rate": of_doses(records.rate, float),
        "duration": of_doses(records.duration, float),
        "interval": of_doses(records.interval, float),
        "additional": of_doses(records.additional, np.int32),
        "steady_state": steady_state,
        "step": step,
        "clock": clock,
        "until": cancelling[np.searchsorted(cancelling, np.arange(rows), side="right")].astype(np.int32),
    }


def _positions(chosen: np.ndarray) -> np.ndarray:
    counts = chosen.sum(axis=1, keepdims=True)
    order = np.argsort(~chosen, axis=1, kind="stable")[:, : counts.max()]
    return np.where(np.arange(order.shape[1]) < counts, order, -1).astype(np.int32)


def _routes(records: Sequence[Records]) -> tuple[Route, ...]:
    first: dict[tuple[int, int], str] = {}
    for subject in records:
        for row in np.flatnonzero(subject.dose):
            kind = int(subject.compartment[row]), 1 if subject.rate[row] > 0 else int(subject.rate[row])
            if kind not in first:
                first[kind] = subject.where(int(row))
    return tuple(Route(*kind, where) for kind, where in sorted(first.items()))
