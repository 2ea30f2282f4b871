import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dosing_reference import concentrations, dose, random_table, stack, table
from numpy.testing import assert_allclose

from ppnlme import DataError, ModelError, pk

ALL = ("infusions", "series", "resets")


@pytest.mark.parametrize(
    ("depot", "peripheral", "kinds", "lagged", "varying"),
    [
        (False, 0, (), False, None),
        (True, 0, ("series", "resets"), False, "start"),
        (True, 1, ("series", "resets"), True, None),
        (False, 1, ALL, False, "end"),
        (True, 2, ALL, True, None),
        (True, 2, ALL, True, "start"),
    ],
)
def test_random_padded_records_match_matrix_exponentials(depot, peripheral, kinds, lagged, varying):
    rng, rows, size = np.random.default_rng(peripheral), 14, depot + 1 + peripheral
    frames = [random_table(rng, rng.integers(1, rows + 1), size, kinds) for _ in range(16)]

    def around(value):
        return value * rng.uniform(0.5, 2, rows if varying else None)

    numbers = range(1, size + 1)
    model = {
        "cl": around(2.0),
        "v": around(20.0),
        "ka": around(0.8) if depot else None,
        "q": [around(3.0), around(1.0)][:peripheral],
        "vp": [around(15.0), around(50.0)][:peripheral],
        "lag": {number: rng.choice([0, 0.25, 2, 4, 13], rows) for number in numbers} if lagged else {},
        "bioavailability": {1: rng.choice([0, 0.5, 1, 2], rows), size: 0.75},
        "rate": dict.fromkeys(numbers, 10.0),
        "duration": {number: rng.choice([0, 2, 9.0], rows) for number in numbers},
    }
    convention = varying or "end"
    result = jax.vmap(lambda events: pk.compartments(events, **model, covariates_from=convention))(stack(frames, rows))
    assert np.isfinite(result).all()
    for frame, found in zip(frames, result, strict=True):
        expected = concentrations(frame, **model, covariates_from=convention)
        assert_allclose(found[: len(frame)], expected, rtol=1e-9, atol=1e-11, err_msg=frame.to_string())


BUSY = table(
    dose(0, 100, SS=1, II=12, ADDL=2, RATE=3), 0, 1, dose(5, 50, CMT=2, RATE=-2), dose(5, 0), 6, 20, dose(21, 80), 40
)


@pytest.mark.slow
@pytest.mark.parametrize(("peripheral", "varying"), [(2, False), (1, True)])
def test_gradients_match_finite_differences_where_rates_coincide(peripheral, varying):
    events = jax.tree.map(lambda leaf: leaf[0], stack([BUSY], 11))
    scale = np.linspace(1, 1.5, 11) if varying else 1.0

    def model(x, peripheral):
        options = {"lag": {1: x[7]}, "bioavailability": {1: x[8]}, "duration": {2: x[9]}}
        exchange = {"q": [x[3], x[4]][:peripheral], "vp": [x[5], x[6]][:peripheral]}
        return {"cl": x[0] * scale, "v": x[1], "ka": x[2], **exchange, **options}

    gradient = jax.jit(jax.grad(lambda x: pk.compartments(events, **model(x, peripheral))[: len(BUSY)].sum()))
    # k21 = k31 makes that rate a mode, and ka equals it too. Without flows there is one compartment, and ka is cl / v.
    for flows, ka, connected in (([2, 4], 0.25, peripheral), ([0, 0], 0.1, 0)):
        x = np.array([2, 20, ka, *flows, 8, 16, 0.3, 0.8, 2.2])
        shifts = 1e-5 * np.eye(10)[x != 0]
        up, down = ([concentrations(BUSY, **model(y, connected)).sum() for y in ys] for ys in (x + shifts, x - shifts))
        found = np.asarray(gradient(x))
        assert np.isfinite(found).all()
        assert_allclose(found[x != 0], np.subtract(up, down) / 2e-5, rtol=1e-6, atol=1e-6)


def test_equal_rates_give_the_limit_in_both_modes():
    time = np.array([0, 0.5, 3, 40])
    events = pk.events(table(dose(0, 100), *time[1:]))

    def curve(ka):
        return pk.compartments(events, cl=2.0, v=10.0, ka=ka)

    limit = 10 * 0.2 * time * np.exp(-0.2 * time)
    for ka in (0.2, 0.2 + 1e-13):
        assert_allclose(curve(ka), limit, rtol=1e-11)
        for derivative in (jax.jacfwd, jax.jacrev):
            assert_allclose(derivative(curve)(ka), limit * (1 / 0.2 - time / 2), rtol=1e-10)


def test_modelled_rate_keeps_its_rate_and_evid_2_only_changes_covariates():
    events = pk.events(table(dose(0, 100, RATE=-1), 2, {"TIME": 7, "EVID": 2}, 9))
    cl = np.array([1.0, 1.0, 1.0, 3.0])
    found = pk.compartments(events, cl=cl, v=10.0, rate={1: 10.0}, bioavailability={1: 0.5})
    peak = 10 * (1 - np.exp(-0.5))  # 50 at a rate of 10 takes 5
    assert_allclose(found, [0, 10 * (1 - np.exp(-0.2)), peak * np.exp(-0.2), peak * np.exp(-0.2 - 0.6)])


@pytest.mark.parametrize(
    ("row", "after"),
    [
        ({"TIME": 1, "EVID": 3}, 0),
        (dose(1, 10, EVID=4), np.exp(-2.7)),
        (dose(1, 10, SS=1, II=50), np.exp(-2.7) / (1 - np.exp(-5))),
    ],
)
def test_reset_cancels_infusions_repeats_and_lagged_doses(row, after):
    events = pk.events(table(dose(0, 100, RATE=1), dose(0, 100, ADDL=5, II=4), dose(0.5, 100), row, 30))
    found = pk.compartments(events, cl=1.0, v=10.0, lag={1: np.array([0, 0, 2, 2, 2.0])})
    assert_allclose(found[-1], after)


def test_a_dose_that_arrives_at_an_observation_comes_first_despite_rounding():
    events = pk.events(table(dose(0.1, 10), 0.3, dose(1, 10, ADDL=7, II=0.1), 1.9))
    assert_allclose(pk.compartments(events, cl=0.0, v=1.0, lag={1: 0.2}), [0, 10, 10, 90])


def test_long_series_and_long_washout_keep_their_relative_precision():
    events = pk.events(table(dose(0, 100, ADDL=9999, II=1, RATE=200), 10_000, 11_000))
    trough = 200 * (1 - np.exp(-0.05)) * np.exp(-0.05) / (1 - np.exp(-0.1))
    assert_allclose(pk.compartments(events, cl=1.0, v=10.0), [0, trough, trough * np.exp(-100)], rtol=1e-9)


def test_single_precision():
    model = {"cl": 2.0, "v": 20.0, "ka": 0.1, "q": [3.0], "vp": [30.0], "lag": {1: 0.5}, "duration": {2: 2.0}}
    with jax.enable_x64(False):
        found = pk.compartments(pk.events(BUSY.assign(TIME=BUSY.TIME + 1.7e9)), **model)
    assert found.dtype == jnp.float32
    assert_allclose(found, concentrations(BUSY, **model), rtol=2e-5)


@pytest.mark.parametrize(
    "wrong", [{"lag": {1: -1.0}}, {"lag": {1: np.nan}}, {"bioavailability": {1: -0.1}}, {"rate": {1: 0.0}}]
)
def test_impossible_dosing_gives_nan(wrong):
    possible = {"lag": {1: 0.0}, "bioavailability": {1: 1.0}, "rate": {1: 5.0}}
    for additional in (0, 2):
        events = pk.events(table(dose(0, 100, RATE=-1, II=3, ADDL=additional), 5))
        assert np.isnan(pk.compartments(events, cl=1.0, v=10.0, **possible | wrong)[1])


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"CMT": 3}, "compartment 3, which does not"), ({"RATE": -2}, "duration="), ({"RATE": -1}, "rate=")],
)
def test_doses_that_the_model_cannot_take_name_subject_and_row(columns, message):
    good, bad = table(dose(0, 100), 1), table(0, dose(1, 100, **columns))
    model = jax.jit(jax.vmap(lambda events: pk.compartments(events, cl=1.0, v=10.0, ka=1.0)))
    for frames, place in (([good, bad], r"row 4 \(subject 2\)"), ([bad, good], r"row 2 \(subject 1\)")):
        with pytest.raises(DataError, match=f"{place}.*{message}"):
            model(stack(frames, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": [1.0]}, "q has 1 entries and vp has 0"),
        ({"q": np.ones(2), "vp": np.ones(2)}, "must be a list"),
        ({"ka": np.ones(3)}, "each of the 2 rows"),
        ({"lag": 1.0}, "maps a compartment"),
        ({"lag": {0: 1.0}}, "compartment 0"),
        ({"covariates_from": "next"}, "covariates_from"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ModelError, match=message):
        pk.compartments(pk.events(table(dose(0, 100), 1)), cl=1.0, v=10.0, **options)


def test_events_takes_exactly_one_subject():
    frame = table(dose(0, 100), 1)
    assert pk.events(frame.drop(columns="ID")).time.tolist() == [0, 1]
    with pytest.raises(DataError, match="has 2"):
        pk.events(frame.assign(ID=[1, 2]))


def test_nonmem_predictions(public):
    path = public("data/real/nmtest.csv")
    frames = [frame for _, frame in pd.read_csv(path).rename(columns=str.upper).groupby("ID")]
    rows = max(map(len, frames))
    names = {"lag": "LAGT", "bioavailability": "BIOAV", "rate": "RAT2", "duration": "DUR2"}
    options = {
        option: {2: np.stack([np.pad(frame[name], (0, rows - len(frame)), "edge") for frame in frames])}
        for option, name in names.items()
    }
    predict = jax.vmap(lambda events, options: 1000 * pk.compartments(events, cl=1.1, v=20.0, ka=1.5, **options))
    artefacts = {409, 410, 411, 415, 509, 510, 610, 709, 809, 825, 909, 1009}
    for frame, found in zip(frames, np.asarray(predict(stack(frames, rows), options)), strict=True):
        subject = frame.ID.iloc[0]
        compared = ((frame.EVID == 0) & ((frame.TIME > 45) | (subject not in artefacts))).to_numpy()
        assert_allclose(found[: len(frame)][compared], frame.CP[compared], rtol=1e-3, atol=0.05, err_msg=str(subject))
        assert (found >= 0).all()
