"""`confint` against exact intervals and closed-form likelihoods, and as a result."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from linear_models import DESIGN, fitted, log_likelihoods, one_way, responses
from scipy import optimize, stats
from small_fits import survey, survey_fit

import ppnlme
from ppnlme._inference.confint.replicates import Calibrator, origin_of
from ppnlme._runtime import double_precision

LIMITS = ["lower", "upper"]
DERIVED = {
    "sd": lambda p: np.sqrt(p["omega2"]),
    "precision": lambda p: 1 / p["omega2"],
    "share": lambda p: p["omega2"] / (p["omega2"] + p["sigma"] ** 2),
    "inflation": lambda p: 1 + p["omega2"] / p["sigma"] ** 2,
    "band": lambda p: p["mu"] + np.array([-1, 1]) * p["sigma"],
}


def confint(fit, *parameters, **options):
    return ppnlme.confint(fit, *parameters, **{"workers": 1, "progress": False, "replicates": 40} | options)


@functools.cache
def intervals(name):
    return confint(fitted(name), derived=DERIVED)


def accepted(result, name, level=0.95):
    own, z = result.calibration.loc[name], stats.norm.ppf((1 + level) / 2)
    high, low = own["mean"] + np.array([z, -z]) * own["sd"] * own["widening"]
    return (max(high, z), min(low, -z)) if own["cramped"] > 0.2 else (high, low)


def exact_root(name, scalars_of, start):
    """The root of the deviance from the closed form. `scalars_of` gives the scalars under the hypothesis."""
    found = optimize.minimize(
        lambda x: -log_likelihoods(name, scalars_of(x)).sum(), start, method="Nelder-Mead", options={"maxfev": 4000}
    )
    return np.sqrt(2 * (log_likelihoods(name, fitted(name).basis.scalars.estimate).sum() + found.fun))


@pytest.mark.slow
def test_six_groups_give_students_t_and_chi_squared_where_the_profile_does_not():
    rng = np.random.default_rng(11)
    y = 10 + 3 * rng.standard_normal((6, 1)) + rng.standard_normal((6, 4))
    fit = ppnlme.fit(one_way, pd.DataFrame({"ID": np.repeat(range(6), 4), "y": y.ravel()}), progress=False)
    table, means = confint(fit, ["mu", "sigma"], replicates=None).summary()[LIMITS], y.mean(axis=1)
    student = stats.t.interval(0.95, 5, means.mean(), stats.sem(means))
    chi_squared = np.sqrt(np.sum((y - means[:, None]) ** 2) / stats.chi2.ppf([0.975, 0.025], 18))
    np.testing.assert_allclose(table.loc["mu"], student, atol=0.1 * np.ptp(student) / 2)
    np.testing.assert_allclose(table.loc["sigma"], chi_squared, rtol=0.05)
    assert np.ptp(ppnlme.profile(fit, "mu", progress=False).summary().loc["mu", LIMITS]) < 0.88 * np.ptp(student)


def test_the_limits_are_within_their_monte_carlo_errors_of_the_exact_ones():
    y, table = responses("one_way"), intervals("one_way").summary(0.9)
    means, errors = y.mean(axis=1), table[["lower_mcse", "upper_mcse"]]
    exact = {
        "mu": stats.t.interval(0.9, len(y) - 1, means.mean(), stats.sem(means)),
        "sigma": np.sqrt(np.sum((y - means[:, None]) ** 2) / stats.chi2.ppf([0.95, 0.05], y.size - len(y))),
    }
    for name, limits in exact.items():
        assert np.all(np.abs(table.loc[name, LIMITS] - np.array(limits)).to_numpy() < 3 * errors.loc[name].to_numpy())
        assert errors.loc[name].max() < 0.1 * np.ptp(limits)


@pytest.mark.parametrize("name", ["one_way", "level"])
def test_a_derived_limit_is_where_the_exact_likelihood_has_the_calibrated_root(name):
    result = intervals(name)
    table = result.summary()
    ratios = {"share": table.loc["share", "upper"] / (1 - table.loc["share", "upper"])}
    for label, ratio in (ratios | {"inflation": table.loc["inflation", "upper"] - 1}).items():
        root = exact_root(name, lambda x, ratio=ratio: [ratio * x[1] ** 2, *x], [10.0, 1.0])
        assert -root == pytest.approx(accepted(result, label)[1], abs=0.06)
    low = table.loc["band[1]", "lower"]
    root = exact_root(name, lambda x: [x[0] ** 2, low - x[1], x[1]], [1.0, 1.0])
    assert root == pytest.approx(accepted(result, "band[1]")[0], abs=0.06)


@pytest.mark.parametrize("name", ["one_way", "level"])
def test_limits_do_not_depend_on_the_scale(name):
    table = intervals(name).summary()[LIMITS]
    np.testing.assert_allclose(table.loc["sd"] ** 2, table.loc["omega2"], rtol=1e-3)
    np.testing.assert_allclose(1 / table.loc["precision"].to_numpy()[::-1], table.loc["omega2"], rtol=1e-3)
    np.testing.assert_allclose(1 / (1 - table.loc["share"]), table.loc["inflation"], rtol=0.08)


def test_on_a_boundary_the_limits_exist_and_stay_in_range():
    result = intervals("level")
    table = result.summary()
    assert fitted("level").boundary == ("omega2",) and not result.warnings
    assert table.loc[["omega2", "sd", "share"], "lower"].tolist() == [0, 0, 0]
    assert table.loc["inflation", "lower"] == pytest.approx(1, abs=1e-3) and table.loc["precision", "upper"] == np.inf
    root = exact_root("level", lambda x: [table.loc["omega2", "upper"], *x], [10.0, 1.0])
    assert -root == pytest.approx(accepted(result, "omega2")[1], abs=0.06) and root > 1.96


@pytest.mark.slow
@pytest.mark.parametrize("name", ["line", "parallel"])
def test_covariances_and_correlations_also_of_a_singular_matrix(name):
    derived = {"rho": lambda p: p["Omega"][1, 0] / np.sqrt(p["Omega[0,0]"] * p["Omega[1,1]"])}
    result = confint(fitted(name), "Omega[1,0]", derived=derived)
    table = result.summary()

    def with_covariance(x, value):
        return [x[0], x[1], x[2] ** 2, value, (value / x[2]) ** 2 + x[3] ** 2, x[4]]

    def with_correlation(x, value):
        return [x[0], x[1], x[2] ** 2, value * abs(x[2] * x[3]), x[3] ** 2, x[4]]

    for label, scalars_of, sides in (("Omega[1,0]", with_covariance, (0, 1)), ("rho", with_correlation, (0,))):
        for side in sides:
            held = functools.partial(scalars_of, value=table.loc[label, LIMITS[side]])
            root = exact_root(name, held, [10.0, 2.0, 1.5, 0.8, 0.5])
            assert root == pytest.approx(abs(accepted(result, label)[side]), abs=0.08)
    assert table.loc["rho", "upper"] == 1 if name == "parallel" else table.loc["rho", "upper"] < 1


@pytest.mark.slow
def test_with_few_subjects_a_singular_matrix_is_calibrated_from_a_wider_one():
    fit = fitted("parallel")
    with double_precision():
        par, case = (fit.basis.program.parameters.values(origin_of(fit, x).point)["Omega"] for x in ("par", "case"))
    np.testing.assert_allclose(case, fit.estimates["Omega"])
    assert fit.singular and np.linalg.eigvalsh(par - case).min() > 0
    # A variance from 12 subjects has a relative standard error of about 0.4.
    assert np.all((np.diag(par) > 1.1 * np.diag(case)) & (np.diag(par) < 2 * np.diag(case)))


def by_factor(t, y=None):
    sd = numpyro.param("sd", np.ones(2), constraint=dist.constraints.positive)
    factor = numpyro.param("L", np.eye(2), constraint=dist.constraints.corr_cholesky)
    own = numpyro.sample(
        "own", dist.MultivariateNormal(numpyro.param("mean", np.ones(2)), scale_tril=sd[:, None] * factor)
    )
    sigma = numpyro.param("sigma", 1.0, constraint=dist.constraints.positive)
    numpyro.sample("obs", dist.Normal(own[0] + own[1] * t, sigma), obs=y)


@pytest.mark.slow
def test_the_diagonal_of_a_correlations_factor_reaches_one_where_the_correlation_may_be_zero():
    fit = ppnlme.fit(by_factor, DESIGN.assign(y=responses("line").ravel()), progress=False)
    table = ppnlme.profile(fit, ["L[1,0]", "L[1,1]"], progress=False).summary(0.99)[LIMITS]
    low, high = table.loc["L[1,0]"]
    assert -high < low < 0 and table.loc["L[1,1]"].tolist() == pytest.approx([np.sqrt(1 - high**2), 1], abs=0.01)
    assert confint(fit, "L[1,1]").summary(0.99).loc["L[1,1]", "upper"] == 1


def test_a_row_does_not_depend_on_the_others_nor_on_the_workers():
    alone = confint(fitted("one_way"), [], derived={"sd": DERIVED["sd"]}, workers=2).summary()
    pd.testing.assert_frame_equal(alone, intervals("one_way").summary().loc[["sd"]], rtol=1e-9)


def test_a_program_that_cannot_simulate_resamples_its_subjects():
    """The logarithms of its data are skewed, so the profile of their SD is too narrow, by what the kurtosis says."""
    result, data = confint(survey_fit(), replicates=200), survey()
    residuals = np.log(data["y"]) - np.log(data["y"]).groupby(data["age"] > 65).transform("mean")
    sandwich = np.sqrt((stats.kurtosis(residuals, fisher=False) - 1) / 2)
    assert result.settings["scheme"] == "case" and "resamples of the subjects" in str(result)
    assert result.calibration.loc["sd", "sd"] == pytest.approx(sandwich, rel=0.2) and sandwich > 1.2


@pytest.mark.slow
def test_data_that_contradict_the_model_are_said_to_and_get_wider_limits():
    y = np.random.default_rng(5).standard_normal((40, 4))
    y[:3] *= 6
    data = pd.DataFrame({"ID": np.repeat(range(40), 4), "y": (y + np.linspace(5, 15, 40)[:, None]).ravel()})
    with pytest.warns(ppnlme.ConvergenceWarning, match=r"contradict the model's distributions.* sigma \("):
        fit = ppnlme.fit(one_way, data, progress=False)
        result = confint(fit, "sigma")
    sandwich, observed = (ppnlme.asymptotic(fit, x).summary().loc["sigma", "se"] for x in ("sandwich", "observed"))
    assert 1 < result.calibration.loc["sigma", "widening"] / (sandwich / observed) < 1.5
    assert result.summary().loc["sigma", "se"] > sandwich > 2 * observed and "wider by" in str(result)


def test_it_resumes_and_refuses_the_checkpoint_of_another_function(tmp_path, monkeypatch):
    fit, computed, original = survey_fit(), [], Calibrator.__call__
    options = {"derived": {"sum": lambda p: p["mean"] + p["old"]}, "replicates": 20}
    unbroken = confint(fit, "sd", **options)

    def watched(self, number, wanted=None):
        computed.extend([number] * (wanted is None))
        if len(computed) == 8 and wanted is None:
            raise KeyboardInterrupt
        return original(self, number, wanted)

    monkeypatch.setattr(Calibrator, "__call__", watched)
    with pytest.raises(KeyboardInterrupt):
        confint(fit, "sd", checkpoint=tmp_path, **options)
    for _ in range(2):
        pd.testing.assert_frame_equal(confint(fit, "sd", checkpoint=tmp_path, **options).summary(), unbroken.summary())
    assert sorted(computed) == sorted([7, *range(20)])
    confint(fit, "sd", checkpoint=tmp_path, **options | {"replicates": 22})
    assert computed[21:] == [20, 21]
    with pytest.raises(ppnlme.DataError, match="another run"):
        confint(fit, "sd", checkpoint=tmp_path, derived={"sum": lambda p: p["mean"] - p["old"]})


@pytest.mark.slow
def test_a_cluster_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    options |= {"scheduler_kwargs": http}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        found = confint(fitted("one_way"), "mu", derived={"share": DERIVED["share"]}, client=client)
    pd.testing.assert_frame_equal(found.summary(), intervals("one_way").summary().loc[["mu", "share"]], rtol=1e-6)


def test_it_is_saved_compared_and_printed(tmp_path):
    result = intervals("level")
    result.save(tmp_path / "confint.nc")
    loaded = ppnlme.load(tmp_path / "confint.nc")
    assert str(loaded) == str(result) and "calibrated by 40 data sets simulated" in str(result)
    pd.testing.assert_frame_equal(loaded.summary(0.8), result.summary(0.8))
    with xr.open_datatree(tmp_path / "confint.nc") as tree:
        np.testing.assert_array_equal(tree["summary"]["upper"], result.summary()["upper"])
    table = ppnlme.compare(fitted("level"), loaded, level=0.9).sel({"method": "confint"})
    assert table["upper"].sel(parameter="sd") == result.summary(0.9).loc["sd", "upper"]
    assert result.summary(0.999)[LIMITS].notna().all(axis=None)
    with pytest.raises(ValueError, match=r"max_level=0\.9999"):
        result.summary(0.9999)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"parameters": "sigm"}, ppnlme.ModelError, "Did you mean 'sigma'"),
        ({"parameters": []}, ValueError, "parameters is empty"),
        ({"derived": lambda p: 1}, TypeError, "must map names to functions"),
        ({"derived": {"mu": lambda p: 1}}, ValueError, "name of a parameter"),
        ({"derived": {"x": lambda p: p["nu"]}}, KeyError, "no parameter 'nu'"),
        ({"derived": {"x": lambda p: np.log(-p["mu"])}}, ValueError, "must be a finite number"),
        ({"derived": {"x": lambda p: p["mu"] > 9}}, ValueError, "needs a smooth function"),
        ({"replicates": 5}, ValueError, "replicates must be a whole number from 20"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        confint(fitted("one_way"), **options)


def test_poor_intervals_point_to_confint_and_others_do_not():
    few = fitted("one_way")
    boot = ppnlme.bootstrap(few, "case", replicates=20, workers=1, progress=False)
    for result in (few, ppnlme.asymptotic(few), boot, boot.derive(sd=DERIVED["sd"])):
        assert sum("confint" in note for note in result.notes()) == 1
    assert "outside the possible range for omega2" in few.advice(0.999)[0]
    assert "confint" not in str(survey_fit())


@pytest.mark.slow
def test_it_is_a_method_of_a_coverage_study():
    design, method = fitted("one_way").data[["ID"]], ("confint", {"parameters": "mu", "replicates": 20})
    study = ppnlme.coverage_study(one_way, design, methods={"confint": method}, datasets=2, workers=1, progress=False)
    seed = int(study.fits["seed"][1])
    fit = ppnlme.fit(one_way, ppnlme.simulate(one_way, design, seed=seed), seed=seed, progress=False)
    limits = study.limits.sel({"method": "confint"}).sel(dataset=1, parameter="mu", level=0.9, interval="percentile")
    expected = confint(fit, "mu", replicates=20, seed=seed).summary(0.9).loc["mu", LIMITS]
    np.testing.assert_allclose([limits["lower"], limits["upper"]], expected, rtol=1e-6)
    assert not study.warnings


def events(arm, y=None):
    logits = numpyro.param("base", 0.0) + numpyro.param("effect", 0.0) * arm
    numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


@pytest.mark.slow
def test_an_arm_without_events_has_one_finite_limit_on_every_scale():
    data = pd.DataFrame({"ID": range(60), "arm": np.repeat([0, 1], 30), "y": 1 * (np.arange(60) < 14)})
    with pytest.warns(ppnlme.ConvergenceWarning, match="boundary"):
        fit = ppnlme.fit(events, data, progress=False)
    derived = {"odds_ratio": lambda p: np.exp(p["effect"]), "treated": lambda p: p["base"] + p["effect"]}
    result = confint(fit, "effect", derived=derived)
    table = result.summary()
    assert table["lower"].tolist() == [-np.inf, 0, -np.inf]
    assert np.log(table.loc["odds_ratio", "upper"]) == pytest.approx(table.loc["effect", "upper"], abs=0.01)
    # Without events among 30, the deviance at the log-odds x is 60 log(1 + exp(x)).
    root = np.sqrt(60 * np.log1p(np.exp(table.loc["treated", "upper"])))
    assert -root == pytest.approx(accepted(result, "treated")[1], abs=0.06)
