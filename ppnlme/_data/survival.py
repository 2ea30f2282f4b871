"""The follow-up that each subject would have had, which survival data lack for those with an event."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ppnlme._data.censoring import with_new_columns
from ppnlme._data.meanings import read_for
from ppnlme._data.subjects import load_table
from ppnlme._errors import DataError
from ppnlme._files import Data, TableOptions


def follow_up(
    data: Data,
    time: str = "TIME",
    event: str = "STATUS",
    *,
    strata: str | Iterable[str] | None = None,
    subject: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Add the columns EVENT_TIME and FOLLOW_UP, for observing EVENT_TIME under ``Censored(base, upper=FOLLOW_UP)``.

    A subject's last row holds its one outcome. EVENT_TIME is that row's time, and is missing on earlier rows. FOLLOW_UP
    is the censoring time of a censored subject. For the others it is drawn from the reverse Kaplan-Meier estimate
    beyond the event. The draw leaves the likelihood as it is; it decides where simulated times are censored.

    Args:
        data: A DataFrame or a path.
        time: The column of times.
        event: The column that is 1 for an event at that time, and 0 for censoring. At a tie the event comes first.
        strata: Columns within whose levels censoring is independent of the event time. What the estimate leaves beyond
            the last censoring goes to the stratum's longest time.
        subject: As in `fit`.
        seed: Decides all that is random.

    Examples:
        >>> study = pd.DataFrame({"ID": [1, 2, 3], "TIME": [5.0, 8.0, 12.0], "STATUS": [0, 1, 0]})
        >>> follow_up(study)
           ID  TIME  STATUS  EVENT_TIME  FOLLOW_UP
        0   1   5.0       0         5.0        5.0
        1   2   8.0       1         8.0       12.0
        2   3  12.0       0        12.0       12.0
    """
    table = load_table(data, TableOptions(subject=subject, repeated_ids="merge"))
    table = read_for(table, (time, event), events=False)
    if "TIME" in table.items:
        raise DataError(
            f"{table.source}: column {table.items['TIME']!r} holds clock times or dates, which do not say when a "
            "subject's follow-up began. Give the time since then as a number."
        )
    times, time_column, event_column = table.predictor(time), table.column(time), table.column(event)
    last = np.array([rows[-1] for rows in table.rows])
    is_last = np.isin(np.arange(len(times)), last)
    table.refuse(times < times[table.previous], time_column, ": time runs backwards. Sort the subject's rows by time.")
    table.refuse(is_last & (times < 0), time_column, ", but a survival time cannot be negative. Correct it.")
    cure = ". Use 1 for an event and 0 for censoring."
    status = table.numbers(event_column, np.ones(len(times), dtype=bool), cure)
    table.refuse(~np.isin(status, (0, 1)) & (is_last | ~np.isnan(status)), event_column, cure)
    problem = " before the subject's last row, but follow_up is for one event per subject. Drop the later rows."
    table.refuse(~is_last & (status == 1), event_column, problem)

    groups = table.strata(strata)
    uniforms = np.random.default_rng(seed).random(len(last))
    limits = np.empty(len(last))
    for group in range(groups.max() + 1):
        members = groups == group
        limits[members] = _censoring_times(times[last][members], status[last][members] == 1, uniforms[members])
    added = {"EVENT_TIME": np.where(is_last, times, np.nan), "FOLLOW_UP": limits[table.subject_index]}
    return with_new_columns(table, added, replaceable=[])


def _censoring_times(times: np.ndarray, had_event: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Invert G(c) / G(t-), where G is the Kaplan-Meier estimate with censoring as the event."""
    steps, censored = np.unique(times[~had_event], return_counts=True)
    # At a tie the event comes first, so that subject is no longer at risk of censoring.
    at_risk = censored + len(times) - np.searchsorted(np.sort(times), steps, side="right")
    survival = np.cumprod(1 - censored / at_risk)
    before_event = np.append(1.0, survival)[np.searchsorted(steps, times, side="left")]
    step = np.searchsorted(-survival, -before_event * uniforms, side="left")
    # What the estimate leaves beyond its last step goes to the longest time seen.
    drawn = np.append(steps, times.max())[step]
    # A time at its limit counts as censored, so an event stays just inside.
    return np.where(had_event, np.maximum(drawn, np.nextafter(times, np.inf)), times)
