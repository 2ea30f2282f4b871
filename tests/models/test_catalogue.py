"""Every program of the catalogue recovers the parameters that it simulated from, which are not its starting values."""

import functools
import inspect

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from ppnlme.models.parts import oral_curve

import ppnlme
from ppnlme import models

pytestmark = pytest.mark.usefixtures("quick_compilation")

THEOPHYLLINE = ppnlme.datasets.theophylline()


def subjects(count, rows, **by_subject):
    """The same rows for each subject, and columns whose values subjects take in turn."""
    frames = [
        pd.DataFrame(rows).assign(ID=i, **{k: v[i % len(v)] for k, v in by_subject.items()}) for i in range(count)
    ]
    return pd.concat(frames, ignore_index=True)


def dosed(*periods):
    """For each (dose row, sampling times), the dose and then its samples."""
    rows = [row for dose, times in periods for row in ({"TIME": 0, **dose}, *({"TIME": time} for time in times))]
    return pd.DataFrame(rows).fillna(0)


def with_occasions(count):
    rows = dosed(*[({"AMT": 100}, [1, 6, 16])] * 3).assign(OCC=np.repeat([1, 2, 3], 4))
    return subjects(count, rows).query("OCC < 3 or ID % 2 == 0")


SINGLE_DOSE = subjects(40, {"DOSE": 300, "TIME": [0.25, 0.5, 1, 2, 4, 8, 12, 24]})
ORAL = {"ka": 1.5, "V": 30, "CL": 3, "omega2_ka": 0.2, "omega2_V": 0.05, "omega2_CL": 0.1}
DOSE_RESPONSE = subjects(100, {"DOSE": [0, 100, 300, 1000]})
EFFECT = {"E0": 8, "Emax": 40, "ED50": 300, "omega2_E0": 0.05, "Omega": [[0.3, 0.1], [0.1, 0.3]], "sigma": 0.07}
DISPOSITION = {"CL": 3, "V": 15, "omega2_CL": 0.1, "omega2_V": 0.05, "sigma": 0.1}
VISITS = subjects(150, {"TIME": [0, 1, 2, 3, 4, 5]}, TRT=[0, 1])
RESPONSES = pd.DataFrame({"TIME": [0, 24, 48, 96, 144], "AMT": 0, "DVID": 2})
TWO_ENDPOINTS = pd.concat([dosed(({"AMT": 100}, [1, 2, 6, 24, 48, 96, 144])).assign(DVID=1), RESPONSES])

# name: (design, true parameters, table options)
CASES = {
    "oral": (THEOPHYLLINE, ORAL | {"sigma": 0.4}, {}),
    "oral_proportional": (SINGLE_DOSE, ORAL | {"sigma": 0.1}, {}),
    "oral_combined": (SINGLE_DOSE, ORAL | {"sigma_add": 0.3, "sigma_prop": 0.1}, {}),
    "oral_student": (SINGLE_DOSE, ORAL | {"sigma": 0.4}, {}),
    "oral_censored": (SINGLE_DOSE.assign(LOWER=2.5), ORAL | {"sigma": 0.4}, {}),
    "emax": (DOSE_RESPONSE, EFFECT, {}),
    "hill": (DOSE_RESPONSE, EFFECT | {"gamma": 2}, {}),
    "one_compartment": (
        subjects(40, dosed(({"AMT": 100, "ADDL": 3, "II": 24}, [1, 23, 73, 120, 200])), WT=[10, 30, 70, 100]),
        {"CL": 1, "V": 40, "beta_WT": 0.6, "omega2_CL": 0.1, "omega2_V": 0.05, "sigma": 0.1},
        {"covariates": "WT"},
    ),
    "two_compartments": (
        subjects(30, dosed(({"AMT": 100, "RATE": 200}, [0.25, 0.5, 1, 2, 4, 8, 16, 32]))),
        DISPOSITION | {"Q": 15, "Vp": 40, "omega2_Q": 0.1, "omega2_Vp": 0.1},
        {},
    ),
    "three_compartments": (
        subjects(30, dosed(({"AMT": 100}, [0.05, 0.2, 0.5, 1, 2, 4, 8, 16, 32, 64]))),
        DISPOSITION | {"Q2": 30, "V2": 25, "Q3": 4, "V3": 80},
        {},
    ),
    "absorption": (
        subjects(
            30, dosed(({"AMT": 200, "CMT": 1}, [0.75, 1, 2, 4, 12]), ({"TIME": 24, "AMT": 100, "CMT": 2}, [25, 30]))
        ),
        ORAL | {"lag": 0.5, "F": 0.5, "sigma": 0.1},
        {},
    ),
    "occasions": (with_occasions(40), DISPOSITION | {"omega2_occasion": 0.04}, {"occasion": "OCC"}),
    "michaelis_menten": (
        subjects(20, dosed(({"AMT": 40_000}, [0.5, 1, 3, 12, 24, 36, 48, 60, 72]))),
        {"ka": 1.3, "V": 70, "Vmax": 1000, "Km": 250, "omega2_Km": 0.3, "sigma": 0.04}
        | dict.fromkeys(["omega2_ka", "omega2_V", "omega2_Vmax"], 0.1),
        {},
    ),
    "turnover": (
        subjects(20, TWO_ENDPOINTS.sort_values("TIME", kind="stable")),
        {"ka": 0.8, "V": 10, "CL": 0.15, "R0": 90, "kout": 0.06, "IC50": 1.5, "lag": 0.5, "omega2_ka": 0.2}
        | {"sigma_add": 0.1, "sigma_prop": 0.15, "sigma_response": 2}
        | dict.fromkeys(["omega2_V", "omega2_CL", "omega2_kout", "omega2_IC50"], 0.1),
        {},
    ),
    "binary": (VISITS, {"intercept": 1, "slope": -0.3, "beta_TRT": -0.4, "omega2": 2}, {}),
    "count": (
        VISITS,
        {"baseline": 6, "omega2_baseline": 0.3, "beta_TRT": -0.5, "slope": -0.1, "omega2_slope": 0.02},
        {},
    ),
    "ordinal": (VISITS, {"cutpoints": [-4, -2, -0.5, 2], "slope": -0.3, "beta_TRT": -0.4, "omega2": 2}, {}),
    "time_to_event": (
        subjects(150, {"FOLLOW_UP": [400.0] * 3}, TRT=[0, 1]),
        {"scale": 200, "omega2_scale": 0.3, "beta_TRT": 0.5, "shape": 1.5},
        {},
    ),
}


@functools.cache
def simulated(name):
    design, truth, options = CASES[name]
    return ppnlme.simulate(getattr(models, name), design, params=truth, seed=list(CASES).index(name), **options)


@functools.cache
def fitted(name, kernel="auto"):
    options = {"kernel": kernel, "precision": 0.2, "progress": False, **CASES[name][2]}
    return ppnlme.fit(getattr(models, name), simulated(name), **options)


def scalars(parameters):
    """By scalar name; of a matrix, the lower triangle."""
    return {
        f"{name}[{','.join(map(str, index))}]" if index else name: value
        for name, values in parameters.items()
        for index, value in np.ndenumerate(values)
        if index[:1] >= index[1:]
    }


MARKS = dict.fromkeys(["michaelis_menten", "turnover"], pytest.mark.optimised)


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in models.__all__])
def test_recovers_the_parameters_it_simulated_from(name):
    fit, truth = fitted(name), pd.Series(scalars(CASES[name][1]))
    summary, starts = fit.summary(), pd.Series(scalars({k: x.values for k, x in fit.trace.isel(iteration=0).items()}))
    assert fit.converged and not fit.warnings and set(summary.index) == set(truth.index)
    errors = (summary["estimate"] - truth) / summary["se"]
    for row in summary.itertuples():  # variances and log-normal medians are nearer to normal on the log scale
        if "omega2" in row.Index or (f"omega2_{row.Index}" in truth and truth[row.Index] > 0):
            errors[row.Index] = np.log(row.estimate / truth[row.Index]) * row.estimate / row.se
    assert errors.abs().max(skipna=False) < 4, errors
    assert ((summary["estimate"] - starts) / summary["se"]).abs().max() > 4, "the starts would pass this test too"


@pytest.mark.parametrize("name", models.__all__)
def test_the_docstring_names_every_column(name):
    model = getattr(models, name)
    columns = model.__doc__.partition("Columns:")[2]
    assert all({"events": "dosing records"}.get(x, x) in columns for x in inspect.signature(model).parameters)


@pytest.mark.parametrize("gap", [0.0, 1e-12, -1e-7, 1e-5, -0.4, 50.0])
def test_the_oral_curve_and_its_gradient_hold_when_ka_meets_k(gap):
    def convolution(ka, cl):
        nodes, weights = np.polynomial.legendre.leggauss(100)
        absorbed_at = 1.5 * (nodes + 1)
        return 1.5 * weights @ (10 * ka * jax.numpy.exp(-ka * absorbed_at - cl / 10 * (3 - absorbed_at)))

    with jax.enable_x64(True):
        found = jax.value_and_grad(lambda ka, cl: oral_curve(100.0, 3.0, ka, 10.0, cl), (0, 1))(0.5 + gap, 5.0)
        expected = jax.value_and_grad(convolution, (0, 1))(0.5 + gap, 5.0)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-5)


def test_an_occasion_out_of_range_stops_the_fit():
    table = simulated("occasions").replace({"OCC": {3: 4}})
    with pytest.raises(ppnlme.ModelError, match="subject 0"):
        ppnlme.fit(models.occasions, table, occasion="OCC", progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 50, 59])
def test_a_frame_learnt_at_a_poor_start_is_not_kept(seed):
    """On these data the first search for some subject's mode ends on a cliff of the proportional error."""
    design, truth, options = CASES["occasions"]
    data = ppnlme.simulate(models.occasions, design, params=truth, seed=seed, **options)
    fit = ppnlme.fit(models.occasions, data, precision=0.2, progress=False, **options)
    assert fit.converged and not fit.warnings and fit.trace.sizes["iteration"] < 20


@pytest.mark.slow
def test_occasion_effects_are_recognised():
    assert "kappa[3] ~ Normal per OCC" in fitted("occasions").description


@pytest.mark.slow
@pytest.mark.parametrize("method", ["np", "cnp"])
def test_student_t_residuals_are_resampled_without_shrinking_sigma(method):
    fit = fitted("oral_student")
    mean = ppnlme.bootstrap(fit, method, replicates=100, progress=False).draws["sigma"].mean()
    estimate, se = fit.summary().loc["sigma", ["estimate", "se"]]
    assert abs(mean - estimate) < 0.5 * se


@pytest.mark.slow
def test_a_replicate_is_censored_again_at_the_limit():
    original = simulated("oral_censored")["DV"]
    again = ppnlme.bootstrap(fitted("oral_censored"), "cnp", replicates=2, progress=False).dataset(1)["DV"]
    assert again.min() == 2.5 and ((again == 2.5) != (original == 2.5)).any()
    assert (again == 2.5).mean() == pytest.approx((original == 2.5).mean(), abs=0.07)


@pytest.mark.slow
def test_a_replicate_keeps_every_dose_row():
    original = simulated("two_compartments")
    again = ppnlme.bootstrap(fitted("two_compartments"), "cnp", replicates=2, progress=False).dataset(1)
    doses = original["AMT"] > 0
    pd.testing.assert_frame_equal(again[doses], original[doses])
    pd.testing.assert_frame_equal(again.drop(columns="DV"), original.drop(columns="DV"))
    assert (again["DV"] != original["DV"])[~doses].all()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["mh", pytest.param("nuts", marks=[pytest.mark.optimised, pytest.mark.exhaustive])])
def test_log_normal_error_with_no_drug_at_the_dose_row_fits_with_each_kernel(kernel):
    fit, expected = fitted("two_compartments", kernel), fitted("two_compartments").summary()
    assert fit.converged and fit.failed_evaluations == 0
    assert ((fit.summary()["estimate"] - expected["estimate"]) / expected["se"]).abs().max(skipna=False) < 1


def check_forecasts(name):
    """On the fit's own table: against `predict`, `simulate` and the fit's own conditional draws."""
    fit, data = fitted(name), simulated(name)
    options = {"workers": 1, "progress": False}
    typical = ppnlme.forecast(fit, data, draws=1, **options)
    assert_allclose(typical.summary("prediction")["median"], ppnlme.predict(fit)["prediction"], rtol=1e-6, atol=1e-9)

    new = ppnlme.forecast(ppnlme.asymptotic(fit), data, of="new", draws=200, **options)
    for site, argument in new.observed.items():
        drawn, seen = new.draws[site].values[:, 0], data[argument].to_numpy(float)
        known = np.isfinite(drawn[0] + seen)
        ranks = np.mean((drawn < seen) / 2 + (drawn <= seen) / 2, axis=0)[known]
        assert ranks.mean() == pytest.approx(0.5, abs=0.06) and np.mean(np.abs(ranks - 0.5) > 0.49) < 0.07

    own = ppnlme.forecast(fit, data, of="individual", draws=128, **options)
    for site, draws in own.effects.items():
        mean, sd = (fit.individual[site].sel(statistic=statistic) for statistic in ("mean", "sd"))
        assert float((((draws.mean(("draw", "copy")) - mean) / sd) ** 2).mean()) < 3 * (1 / 128 + 1 / 512)
        assert float((draws.std(("draw", "copy")) / sd).median()) == pytest.approx(1, abs=0.1)
    assert not (*typical.warnings, *new.warnings, *own.warnings)


@pytest.mark.slow
def test_forecasts_of_censored_events_agree_with_the_fit():
    check_forecasts("time_to_event")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameter"),
    [("oral_censored", "CL"), ("count", "beta_TRT"), ("ordinal", "slope"), ("time_to_event", "shape")],
)
def test_confint_works_for_every_kind_of_outcome(name, parameter):
    """With this many subjects the root is nearly standard normal, so the interval is nearly Wald's."""
    fit = fitted(name)
    result = ppnlme.confint(fit, parameter, replicates=20, max_level=0.95, progress=False)
    ours, wald = (
        table.loc[parameter, ["lower", "upper"]].to_numpy(float) for table in (result.summary(), fit.summary())
    )
    assert result.settings["scheme"] == "par" and result.calibration.loc[parameter, "used"] == 20
    assert_allclose(ours, wald, atol=0.2 * np.ptp(wald))
