"""Dosing records, censoring and outcomes that are not normal, on public data and against outside results."""

import numpy as np
import numpyro
import pandas as pd
import pytest
from benchmarks.real_cases import CASES
from numpy.testing import assert_allclose

import ppnlme

pytestmark = pytest.mark.slow

NMTEST = "data/real/nmtest.csv"
# Steady states with a lag longer than the interval, where NONMEM's first values come from solving backwards.
LONG_LAGS = [409, 410, 411, 415, 509, 510, 610, 709, 809, 825, 909, 1009]


def real_case(name, public):
    model, load, options = CASES[name]
    return ppnlme.fit(model, load(public(f"data/real/{name}.csv").parent), precision=0.1, progress=False, **options)


def dosing(*columns):
    return {option: {2: x} for option, x in zip(("lag", "bioavailability", "rate", "duration"), columns, strict=True)}


def nmtest(events, lagt, bioav, rat2, dur2):
    concentration = ppnlme.pk.compartments(events, cl=1.1, v=20.0, ka=1.5, **dosing(lagt, bioav, rat2, dur2))
    numpyro.deterministic("prediction", 1000 * concentration)


def nmtest_by_ode(events, lagt, bioav, rat2, dur2):
    def slopes(t, y, _):
        return [-1.5 * y[0], 1.5 * y[0] - 1.1 / 20 * y[1]]

    options = dosing(lagt, bioav, rat2, dur2)
    numpyro.deterministic("prediction", 1000 / 20 * ppnlme.pk.ode(slopes, events, [0.0, 0.0], **options)[:, 1])


def test_predictions_match_nonmem(public):
    table = pd.read_csv(public(NMTEST))
    found = ppnlme.predict(nmtest, public(NMTEST))["prediction"]
    compared = (table["evid"] == 0) & (~table["id"].isin(LONG_LAGS) | (table["time"] > 45))
    assert table["id"][compared].nunique() == 54
    assert_allclose(found[compared], table["cp"][compared], rtol=1e-3, atol=0.05)


def test_the_ode_agrees_with_the_closed_form_on_nonmems_records(public):
    by_ode, closed = (ppnlme.predict(model, public(NMTEST))["prediction"] for model in (nmtest_by_ode, nmtest))
    assert_allclose(by_ode, closed, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    "name",
    ["mavoglurant", "knee", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in ("warfarin", "oral_1cptmm"))],
)
def test_the_catalogue_converges_on_public_data(name, public):
    fit = real_case(name, public)
    assert fit.converged and not fit.warnings
    if name == "oral_1cptmm":  # the file holds each subject's true parameters
        truth = np.exp(np.log(fit.data.groupby("ID")[["KA", "V", "VM", "KM"]].first()).mean())
        found = fit.summary().loc[["ka", "V", "Vmax", "Km"]]
        assert np.all(np.abs(found["estimate"].to_numpy() - truth.to_numpy()) < 2 * found["se"].to_numpy())


def test_survival_without_a_frailty_matches_a_direct_weibull_regression(public):
    from scipy.optimize import minimize

    last = pd.read_csv(public("data/real/lung.csv")).groupby("id").last()

    def deviance(x):
        log_scaled = np.exp(x[2]) * (np.log(last["time"]) - x[0] - x[1] * last["sex"])
        return -2 * np.sum(last["status"] * (x[2] + log_scaled - np.log(last["time"])) - np.exp(log_scaled))

    fit = real_case("lung", public)
    assert fit.converged and -2 * fit.log_likelihood < minimize(deviance, [6, 0, 0]).fun + 0.3
