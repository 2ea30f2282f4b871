"""Plateaus, maxima at infinity, ridges and singular matrices, each named as what it is."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import param, sample
from numpyro.distributions.constraints import positive, positive_definite

import ppnlme

pytestmark = pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
SUBJECTS, ROWS = 40, 5
IDS = np.repeat(np.arange(SUBJECTS), ROWS)


def fit(model, data, **options):
    return ppnlme.fit(model, data, progress=False, **options)


def level():
    return sample("level", dist.Normal(param("a", 0.0), jnp.sqrt(param("omega2", 1.0, constraint=positive))))


def assert_same(found, expected, names):
    """In the estimates and in their standard errors."""
    one, other = found.summary().loc[names], expected.summary().loc[names]
    np.testing.assert_allclose((one["estimate"] - other["estimate"]) / other["se"], 0, atol=0.06)
    np.testing.assert_allclose(one["se"], other["se"], rtol=0.06)  # each has a Monte Carlo error of up to 1.5%


def decay(t, y=None):
    top = sample(
        "top", dist.LogNormal(jnp.log(param("A", 10.0, constraint=positive)), param("omega", 0.3, constraint=positive))
    )
    mean = top * jnp.exp(-param("k", 0.3, constraint=positive) * t)
    sample("obs", dist.Normal(mean, param("sigma", 0.3, constraint=positive)), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("first_time", [0.0, 2.0])
@pytest.mark.parametrize("factor", [25, 100, 3000, 0.01])
def test_a_plateau_is_left_for_the_maximum(first_time, factor):
    design = pd.DataFrame({"id": IDS, "t": np.tile([first_time, 3, 4, 6, 9], SUBJECTS)})
    data = ppnlme.simulate(decay, design)
    found = fit(decay, data, init={"k": 0.3 * factor})
    assert found.converged and not found.warnings
    assert_same(found, fit(decay, data), ["A", "omega", "k", "sigma"])


@pytest.mark.slow
def test_a_fit_whose_last_search_still_found_more_has_not_converged(monkeypatch):
    data = ppnlme.simulate(decay, pd.DataFrame({"id": IDS, "t": np.tile([2.0, 3, 4, 6, 9], SUBJECTS)}))
    monkeypatch.setattr("ppnlme._estimation.search._starts", lambda _, first, summit: [summit.restart])
    assert fit(decay, data).converged
    monkeypatch.setattr("ppnlme._estimation.search.is_higher", lambda *_: True)
    found = fit(decay, data)
    assert not found.converged and "still rising" in " ".join(found.warnings)


def test_theophylline_keeps_whichever_true_maximum_it_starts_near():
    data = ppnlme.datasets.theophylline()
    usual, flipped = (fit(ppnlme.models.oral, data, init=init) for init in (None, {"ka": 0.08, "V": 2.0}))
    assert usual.converged and usual.estimates["ka"] == pytest.approx(1.57, abs=0.1)
    assert flipped.converged and flipped.estimates["ka"] < 0.15
    assert abs(usual.log_likelihood - flipped.log_likelihood) > 2


def student(y=None):
    sample(
        "obs",
        dist.StudentT(param("df", 5.0, constraint=positive), level(), param("sigma", 1.0, constraint=positive)),
        obs=y,
    )


@pytest.mark.slow
def test_a_student_t_that_is_normal():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(SUBJECTS, 1)) + rng.uniform(-1, 1, size=(SUBJECTS, ROWS))
    found, within = fit(student, pd.DataFrame({"id": IDS, "y": y.ravel()})), y.var(axis=1, ddof=1).mean()
    assert found.converged and found.boundary == ("df",) and not found.unidentified
    expected = [y.mean(), y.mean(axis=1).var() - within / ROWS, np.sqrt(within)]
    np.testing.assert_allclose(found.summary()["estimate"][["a", "omega2", "sigma"]], expected, atol=0.004)
    assert repr(found).split("\ndf")[1].split()[0] == "inf"
    replicates = ppnlme.bootstrap(found, "case", replicates=10, progress=False).replicates
    assert (replicates["status"] == "ok").all() and (replicates["boundary"] == "df").all()


@pytest.mark.slow
def test_a_negative_binomial_that_is_poisson():
    def counts(y=None):
        sample("obs", dist.NegativeBinomial2(jnp.exp(level()), param("k", 2.0, constraint=positive)), obs=y)

    def poisson(y=None):
        sample("obs", dist.Poisson(jnp.exp(level())), obs=y)

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": IDS, "y": rng.binomial(30, np.repeat(rng.uniform(0.1, 0.6, SUBJECTS), ROWS))})
    found, limit = fit(counts, data), fit(poisson, data)
    assert found.converged and found.boundary == ("k",)
    assert found.log_likelihood == pytest.approx(limit.log_likelihood, abs=0.05)
    assert_same(found, limit, ["a", "omega2"])


def arms(arm, y=None):
    sample("obs", dist.Bernoulli(logits=level() + param("beta", 0.0) * arm), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(("silent_arm", "boundary"), [(1, ("beta",)), (0, ("a", "beta"))])
def test_an_arm_without_events(silent_arm, boundary):
    rng, arm = np.random.default_rng(2), IDS % 2
    y = rng.binomial(1, np.repeat(rng.uniform(0.05, 0.95, SUBJECTS), ROWS)) * (arm != silent_arm)
    data = pd.DataFrame({"id": IDS, "arm": arm, "y": y})
    found = fit(arms, data)
    assert found.converged and found.boundary == boundary and not found.unidentified
    # The silent arm has a likelihood of 1, so the rest is the fit of the other arm alone.
    assert_same(
        found, fit(arms, data.assign(y=np.where(arm == silent_arm, np.nan, y)), fixed={"beta": 0.0}), ["omega2"]
    )
    replicates = ppnlme.bootstrap(found, "case", replicates=10, progress=False).replicates
    assert (replicates["status"] == "ok").all() and (replicates["beta"].abs() > 5).all()


def summed(x, y=None):
    sample("obs", dist.Normal(level() + param("b", 0.0) * x, param("sigma", 1.0, constraint=positive)), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1e-6, 0.2, 1.0, 50.0])
def test_two_variances_with_one_observation_each_are_named_from_any_start(start):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": range(60), "x": 2020 + rng.normal(size=60), "y": rng.normal(2, 1.2, 60)})
    found = fit(summed, data, init={"omega2": start})
    assert found.converged and set(found.unidentified) == {"omega2", "sigma"} and not found.boundary
    slope, covariance = np.polyfit(data["x"] - 2020, data["y"], 1, cov=True)
    expected = [slope[0], np.sqrt(covariance[0, 0] * 58 / 60)]
    assert found.summary().loc["b", ["estimate", "se"]].tolist() == pytest.approx(expected, rel=0.02)
    summary = ppnlme.bootstrap(found, "case", replicates=20, progress=False).summary()
    assert summary["lower"].isna().tolist() == [name in found.unidentified for name in summary.index]


BASIS = np.linalg.qr(np.vander(np.linspace(-1, 1, ROWS), 3, increasing=True))[0]


def curves(first, second, third, y=None):
    own = sample("own", dist.MultivariateNormal(jnp.zeros(3), param("Omega", jnp.eye(3), constraint=positive_definite)))
    mean = own[0] * first + own[1] * second + own[2] * third
    sample("obs", dist.Normal(mean, param("sigma", 1.0, constraint=positive)), obs=y)


def curve_data(variances):
    """The subjects' coefficients have these variances along oblique axes, and the errors a variance of exactly 1."""
    rng = np.random.default_rng(4)
    axes, scores = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.linalg.qr(rng.normal(size=(SUBJECTS, ROWS)))[0]
    rest = np.linalg.svd(BASIS)[0][:, 3:]
    y = np.sqrt(SUBJECTS) * ((scores[:, :3] * np.sqrt(variances)) @ axes.T @ BASIS.T + scores[:, 3:] @ rest.T)
    columns = dict(zip(["first", "second", "third"], np.tile(BASIS, (SUBJECTS, 1)).T, strict=True))
    return pd.DataFrame({"id": IDS, **columns, "y": y.ravel()}), axes


@pytest.mark.slow
@pytest.mark.parametrize("variances", [(9, 4, 0.8), (9, 0.7, 0.6), (9, 4, 1.05)])
def test_a_singular_matrix_is_reported_as_that_for_any_seed(variances):
    """The maximum is that of probabilistic principal components (Tipping and Bishop 1999)."""
    (data, axes), variances = curve_data(variances), np.array(variances)
    sigma2 = np.mean([1, 1, *variances[variances < 1]])
    expected, singular = axes * np.maximum(variances - sigma2, 0) @ axes.T, bool(variances.min() < 1)
    for seed in range(3):
        found = fit(curves, data, seed=seed)
        assert found.converged and not found.unidentified
        np.testing.assert_allclose(found.estimates["Omega"], expected, atol=0.03)
        assert found.singular == ("Omega",) * singular
        assert found.boundary == ("Omega[1,0]", "Omega[2,0]", "Omega[2,1]") * singular
        assert any("Omega is singular" in text for text in found.warnings) == singular


@pytest.mark.slow
def test_a_variance_inside_a_matrix_can_be_fixed_at_zero(tmp_path):
    data, axes = curve_data(np.array([9, 6, 4]))
    whole = axes * [9, 6, 4] @ axes.T
    sigma2 = (2 + whole[1, 1]) / 3
    with warnings.catch_warnings(action="error", category=ppnlme.ConvergenceWarning):
        found = fit(curves, data, fixed={"Omega[1,1]": 0})
    omega = found.estimates["Omega"].to_numpy()
    assert not omega[1].any()
    np.testing.assert_allclose(omega[::2, ::2], whole[::2, ::2] - sigma2 * np.eye(2), atol=0.03)
    found.save(tmp_path / "fit.nc")
    draws = ppnlme.bootstrap(ppnlme.load(tmp_path / "fit.nc", curves), "cnp", replicates=5, progress=False).draws
    assert draws.sizes["draw"] == 5 and not draws["Omega"][..., 1, :].any()
    assert np.isfinite(ppnlme.simulate(curves, data, params=found.estimates)["y"]).all()
    with pytest.raises(ppnlme.ModelError, match=r"Omega\[1,1\] is 0, so its covariances"):
        fit(curves, data, fixed={"Omega[1,1]": 0, "Omega[1,0]": 0.1})


def test_a_variance_of_zero_prints_as_zero():
    y = np.random.default_rng(0).normal(size=(SUBJECTS, ROWS))
    found = fit(student, pd.DataFrame({"id": IDS, "y": (y - 0.5 * y.mean(axis=1, keepdims=True)).ravel()}))
    assert "omega2" in found.boundary
    assert repr(found).split("\nomega2")[-1].split()[:3] == ["0", "NaN", "NaN"]


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "number"), [("emax-rich-0.3", 0), ("emax-rich-0.3", 17), ("emax-rich-0.5", 7)])
def test_the_correlation_of_a_variance_that_may_be_zero_is_no_ridge(scenario, number):
    """The variance of ED50 is small at the maximum, and hardly less likely at 0, where any correlation fits as well."""
    from posterior.designs import scenario_fit

    with warnings.catch_warnings(action="ignore"):
        fit = scenario_fit(scenario, number)
    assert fit.converged and not fit.unidentified
    assert np.all(fit.summary().loc[["Emax", "ED50"], "rse"].between(10, 30))


@pytest.mark.slow
def test_a_proportional_error_that_runs_off_as_the_prediction_vanishes_has_not_converged():
    from stress.problems import problem

    found = problem(6, 40).fit()
    assert found.converged == (found.estimates["sigma"] < 10)
    assert found.converged or "run off onto a plateau" in " ".join(found.warnings)
