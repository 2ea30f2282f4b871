"""`regimen`: a table of dosing records and sampling times, from a prescription."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ppnlme._errors import brief
from ppnlme._files import DOSING_NAMES

_SAME_TIME = 1e-9  # of the interval: 3 × 0.1 is not 0.3


def regimen(
    dose: ArrayLike,
    *,
    times: ArrayLike,
    every: ArrayLike | None = None,
    doses: int = 1,
    start: float = 0.0,
    loading: ArrayLike | None = None,
    duration: ArrayLike | None = None,
    compartment: int | None = None,
    steady_state: bool = False,
    **covariates: Any,
) -> pd.DataFrame:
    """Return dosing records with a row at each sampling time, for `forecast` and `simulate`.

    `dose`, `every`, `loading`, `duration` and the covariates may be lists of one length. Each entry is then a subject,
    numbered from 1 unless the keyword `ID` labels them.

    Args:
        dose: The amount.
        times: The sampling times. A sample at `start` follows the first dose. One at the time of a later dose comes
            before it, so it is a trough.
        every: The interval between doses.
        doses: How many are given.
        start: The time of the first.
        loading: An amount that takes the place of the first.
        duration: The length of each infusion. By default a dose is given at once.
        compartment: Where the doses go; by default 1.
        steady_state: Whether the dose has been given at that interval since long before `start`.
        **covariates: Further columns, such as ``WT=70``.

    Examples:
        >>> from ppnlme import pk
        >>> pk.regimen(100, every=12, doses=3, times=[1, 36], WT=70)
           ID  TIME    AMT  EVID    II  ADDL  WT
        0   1   0.0  100.0     1  12.0     2  70
        1   1   1.0    0.0     0   0.0     0  70
        2   1  36.0    0.0     0   0.0     0  70
    """
    samples, first = np.sort(_numbers("times", times, least=-np.inf)), _numbers("start", start, least=-np.inf)
    _check_options(doses, every, loading, compartment, steady_state, first, samples, covariates)
    given = {"dose": dose, "every": every, "loading": loading, "duration": duration}
    amounts = {name: _numbers(name, value) for name, value in given.items() if value is not None}
    if "every" in amounts and not amounts["every"].all():
        raise ValueError("every is the time between doses, so it must be above 0.")
    subjects = _subjects(amounts | covariates)
    tables = []
    for own in subjects.to_dict("records"):
        records = _records(own, first.item(), doses, samples)
        columns: dict[str, Any] = {"SS": (records.index == 0).astype(int)} if steady_state else {}
        if duration is not None:
            columns["RATE"] = records["AMT"] / (own["duration"] or np.inf)
        records = records.assign(**columns, **({} if compartment is None else {"CMT": compartment}))
        rows = pd.DataFrame({"TIME": samples}).reindex(columns=records.columns, fill_value=0).astype(records.dtypes)
        # Rows at one time act in their order, which a stable sort keeps.
        tables.append(pd.concat([records[:1], rows, records[1:]]).sort_values("TIME", kind="stable"))
    table = pd.concat(tables, ignore_index=True).drop(columns=["II", "ADDL"] * (every is None))
    about = subjects.loc[subjects.index.repeat(list(map(len, tables)))].reset_index(drop=True)
    return pd.concat([about[["ID"]], table, about[[name for name in covariates if name != "ID"]]], axis=1)


def _records(subject: dict[Any, Any], start: float, doses: int, samples: np.ndarray) -> pd.DataFrame:
    """One subject's doses as series. An additional dose precedes a sample at its time, so a new series begins there."""
    every = subject.get("every", np.inf)
    places = (samples - start) / every
    tied = np.abs(places - np.round(places)) < _SAME_TIME
    times = {1: start + every} if "loading" in subject else {}
    times |= dict(zip(np.round(places[tied]).astype(int).tolist(), samples[tied], strict=True)) | {0: start}
    firsts = np.array(sorted(number for number in times if 0 <= number < doses))
    amounts = np.where(firsts == 0, subject.get("loading", subject["dose"]), subject["dose"])
    columns = {"TIME": [times[number] for number in firsts], "AMT": amounts, "EVID": 1}
    return pd.DataFrame(columns | {"II": every, "ADDL": np.diff(firsts, append=doses) - 1})


def _numbers(name: str, given: Any, least: float = 0.0) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim > 1 or not values.size or not np.all(np.isfinite(values) & (values >= least)):
        sign = " that are not negative" * (least == 0)
        raise ValueError(f"{name} takes a number, or a list of finite numbers{sign}, not {brief(given)}.")
    return values


def _check_options(
    doses: Any,
    every: Any,
    loading: Any,
    compartment: Any,
    steady_state: bool,
    start: np.ndarray,
    times: np.ndarray,
    covariates: dict[str, Any],
) -> None:
    for name, count in (("doses", doses), ("compartment", 1 if compartment is None else compartment)):
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 1:
            raise ValueError(f"{name} must be a whole number, 1 or more, not {brief(count)}.")
    if start.size > 1:
        raise ValueError("start is the time of the first dose, one number for all subjects.")
    if every is None and (doses > 1 or steady_state):
        raise ValueError("Repeated doses need the time between them. Give it as every=.")
    if every is not None and doses == 1 and not steady_state:
        raise ValueError("every= has no effect on a single dose. Give the number of doses=, or steady_state=True.")
    if steady_state and loading is not None:
        raise ValueError("A steady state has forgotten its loading dose. Leave out loading= or steady_state=.")
    if steady_state and times[0] < start.item():
        raise ValueError("A steady state is known from its dose on. Give no times before start=.")
    for name in covariates:
        if name.upper() in ("TIME", *DOSING_NAMES):
            raise ValueError(
                f"regimen writes the column {name.upper()} itself. Use its arguments times, dose, every, doses, "
                "duration, compartment and steady_state, or change the table that it returns."
            )


def _subjects(values: dict[str, Any]) -> pd.DataFrame:
    """A row for each subject. A single value holds for all."""
    columns = {name: pd.Series(value if np.ndim(value) else [value]) for name, value in values.items()}
    count = max(map(len, columns.values()))
    if odd := [name for name, column in columns.items() if len(column) not in (1, count)]:
        raise ValueError(f"{odd[0]} has {len(columns[odd[0]])} entries, but another list has {count}: one per subject.")
    subjects = pd.DataFrame({name: x.repeat(count // len(x)).reset_index(drop=True) for name, x in columns.items()})
    if "ID" in subjects and subjects["ID"].duplicated().any():
        raise ValueError(f"ID must give each of the {count} subjects a label of its own.")
    return subjects if "ID" in subjects else subjects.assign(ID=np.arange(1, count + 1))
