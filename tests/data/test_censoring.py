import numpy as np
import pandas as pd
import pytest

from ppnlme import DataError, DataWarning
from ppnlme._data import censoring_limits, follow_up


def study(**columns):
    return pd.DataFrame({"ID": 1} | columns)


def test_monolix_columns():
    frame = censoring_limits(
        study(AMT=[5, 0, 0, 0], DV=[".", 9, 3, 0.5], CENS=[".", -1, 0, 1], LIMIT=[".", 20, ".", 0])
    )
    assert frame[["FLOOR", "LOWER", "UPPER", "CEILING"]].to_numpy().tolist() == [[0, 0.5, 9, 20]] * 4
    np.testing.assert_array_equal(frame["DV"], [np.nan, 9, 3, 0.5])


@pytest.mark.parametrize(
    ("columns", "lower"),
    [
        ({"DV": [3, None, 0], "BLQ": [0, 1, 1]}, 0.5),
        ({"DV": [3, "BLQ", "< 0.5"]}, 0.5),
        ({"DV": [3, "<0,5", "<0.5"]}, None),
        ({"DV": [3, 0.5, 0.1]}, 0.5),
        ({"DV": [3, 0.25, 0.25], "BLQ": [False, True, True], "LLOQ": [None, 0.5, 0.5]}, "lloq"),
    ],
)
def test_censored_values_move_to_the_limit(columns, lower):
    frame = censoring_limits(study(**columns), lower=lower)
    assert frame["DV"].tolist() == [3, 0.5, 0.5] and frame["LOWER"].tolist() == [0.5] * 3


def test_a_value_measured_at_the_limit_stays_measured():
    frame = censoring_limits(study(DV=[0.5, 0.5], CENS=[0, 1]))
    assert (frame["DV"] <= frame["LOWER"]).tolist() == [False, True]
    np.testing.assert_allclose(frame["LOWER"], 0.5, rtol=1e-15)


def test_a_limit_per_assay():
    rows = study(DV=[3, 0.5, 30, 10], CENS=[0, 1, 0, 1], DVID=["pk", "pk", "pd", "pd"])
    for lower in (None, {"pd": 10, "pk": 0.5}):
        assert censoring_limits(rows, by="dvid", lower=lower)["LOWER"].tolist() == [0.5, 0.5, 10, 10]
    with pytest.raises(DataError, match=r"row 1 .* by="):
        censoring_limits(rows)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"DV": [3, 0], "BLQ": [0, 1]}, {}, "row 2 .* lower="),
        ({"DV": [3, 2], "BLQ": [0, 1]}, {"lower": 1}, "row 2 .* contradicts lower="),
        ({"DV": [0.1, 0.5], "CENS": [0, 1]}, {}, "row 1 .* not marked as censored"),
        ({"DV": [3, 0.5], "CENS": [0, 2]}, {}, "row 2 .* 'CENS' is 2"),
        ({"DV": [3, "lost"]}, {"lower": 1}, "row 2 .* 'lost'"),
        ({"DV": [3, 0.5], "CENS": [0, 1], "LIMIT": 0.5}, {}, "no interval"),
        ({"DV": [3, 0.5], "Lower": 7}, {"lower": 1}, "already has a column 'Lower'"),
        ({"DV": [3, 2]}, {}, "no censored row"),
        ({"DV": [3, 2]}, {"lower": np.nan}, "finite number"),
        ({"DV": [3, 2]}, {"lower": 2.5, "upper": 1}, "not below its upper"),
    ],
)
def test_doubtful_censoring_is_refused(columns, options, message):
    with pytest.raises(DataError, match=message):
        censoring_limits(study(**columns), **options)


def test_censored_rows_excluded_by_mdv_are_reported():
    with pytest.warns(DataWarning, match="row 2 .* not used"):
        censoring_limits(study(DV=[3, 0], BLQ=[0, 1], MDV=[0, 1]), lower=0.5)


def test_follow_up_has_the_reverse_kaplan_meier_distribution():
    # Censoring hazards are 1/5 at time 2 (the event there comes first) and 1/3 at time 4, so G is 4/5 and then 8/15.
    copies, times = 3000, np.array([1, 2, 2, 3, 4, 5, 6])
    rows = pd.DataFrame({"TIME": np.tile(times, copies), "STATUS": np.tile([1, 1, 0, 1, 0, 1, 1], copies)})
    frame = follow_up(rows.rename_axis("ID"))
    assert ((frame["EVENT_TIME"] >= frame["FOLLOW_UP"]) == (frame["STATUS"] == 0)).all()
    drawn = frame["FOLLOW_UP"].round(9).to_numpy().reshape(copies, 7)
    shares = (drawn[:, [0, 1, 3, 5], None] == [2, 4, 6]).mean(axis=0)
    expected = np.array([[1 / 5, 4 / 15, 8 / 15], [1 / 5, 4 / 15, 8 / 15], [0, 1 / 3, 2 / 3], [0, 0, 1]])
    assert (np.abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / copies)).all()
    assert frame.equals(follow_up(rows.rename_axis("ID"))) and not frame.equals(
        follow_up(rows.rename_axis("ID"), seed=1)
    )


def test_follow_up_within_strata():
    rows = pd.DataFrame(
        {"ID": [1, 1, 2, 3, 4], "TIME": [0, 1, 5, 1, 9], "STATUS": [0, 1, 0, 1, 0], "ARM": list("aaabb")}
    )
    frame = follow_up(rows, strata="arm")
    assert frame["FOLLOW_UP"].tolist() == [5, 5, 5, 9, 9]
    np.testing.assert_array_equal(frame["EVENT_TIME"], [np.nan, 1, 5, 1, 9])


@pytest.mark.parametrize(("status", "message"), [([0, 2], "Use 1 for an event"), ([1, 1], "one event per subject")])
def test_doubtful_survival_data_are_refused(status, message):
    with pytest.raises(DataError, match=message):
        follow_up(study(TIME=[1, 2], STATUS=status))


def test_follow_up_on_lung_cancer_data(public):
    outcomes = follow_up(public("data/real/lung.csv")).dropna(subset="EVENT_TIME")
    assert len(outcomes) == 225 and (outcomes["time"] > 0).all()
    assert ((outcomes["EVENT_TIME"] >= outcomes["FOLLOW_UP"]) == (outcomes["cens"] == 1)).all()
