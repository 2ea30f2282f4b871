"""Posteriors against quadrature and closed forms, and the result as users meet it."""

import threading
import warnings

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro import param, sample
from numpyro.distributions.constraints import positive
from scipy import stats

import ppnlme
from ppnlme._execution import Progress
from ppnlme._inference.posterior.chain_checks import diagnose, judge, thinning_needed

pytestmark = [pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning"), pytest.mark.slow]

SUBJECTS, SIGMA, TIMES = 10, 0.2, np.array([1.0, 3.0, 8.0])
CURVE = 100 / (1 - 0.1) * (np.exp(-0.1 * TIMES) - np.exp(-TIMES))


def log_linear(events, DV=None):
    """The concentration is 0 at the dose row, and elsewhere its logarithm is linear in the random effect."""
    spread = jnp.sqrt(param("omega2", 0.1, constraint=positive))
    v = sample("v", dist.LogNormal(jnp.log(param("V", 10.0, constraint=positive)), spread))
    concentration = ppnlme.pk.compartments(events, cl=0.1 * v, v=v, ka=1.0)
    sample("y", dist.LogNormal(jnp.log(concentration), param("sigma", SIGMA, constraint=positive)), obs=DV)


def fit_log_linear(between):
    """A fit, and each subject's log volume as each observation gives it. The subjects' means have the SD `between`."""
    rng = np.random.default_rng(0)
    noise = SIGMA * rng.standard_normal((SUBJECTS, 3))
    logs = np.log(20) + between * stats.zscore(rng.standard_normal((SUBJECTS, 1))) + noise - noise.mean(1)[:, None]
    columns = {
        "ID": np.repeat([f"s{i}" for i in range(SUBJECTS)], 4),
        "TIME": np.tile([0, *TIMES], SUBJECTS),
        "AMT": np.tile([100, 0, 0, 0], SUBJECTS),
        "DV": np.insert(CURVE * np.exp(-logs), 0, 0.0, axis=1).ravel(),
    }
    return ppnlme.fit(log_linear, pd.DataFrame(columns), fixed={"sigma": SIGMA}, progress=False), logs


def assert_matches(result, name, cdf):
    """The exact distribution function at the draws' quantiles is within four Monte Carlo errors of their levels."""
    levels, row = np.array([0.025, 0.25, 0.5, 0.75, 0.975]), result.summary().loc[name]
    error = np.sqrt(levels * (1 - levels) / min(row["ess_bulk"], row["ess_tail"]))
    np.testing.assert_array_less(np.abs(cdf(np.quantile(result.draws[name], levels)) - levels), 4 * error)


def assert_matches_quadrature(result, logs, volume, sd):
    """`volume` and `sd` are SciPy's priors for V and for the root of omega2."""
    log_v, log_sd = np.linspace(1.5, 4.5, 1500)[:, None], np.linspace(-12, 2, 700)
    marginal = stats.norm(log_v, np.sqrt(np.exp(2 * log_sd) + SIGMA**2 / 3))
    prior = volume.pdf(np.exp(log_v)) * np.exp(log_v) * sd.pdf(np.exp(log_sd)) * np.exp(log_sd)
    mass = prior * np.exp(sum(marginal.logpdf(mean) for mean in logs.mean(axis=1)))
    for name, grid, margin in (("V", log_v[:, 0], mass.sum(1)), ("omega2", 2 * log_sd, mass.sum(0))):
        cdf = (np.cumsum(margin) - margin / 2) / margin.sum()
        assert_matches(result, name, lambda x, grid=grid, cdf=cdf: np.interp(np.log(x), grid, cdf))


each_sampler = pytest.mark.parametrize("sampler", ["nuts", "marginal"])
DEFAULTS = stats.lognorm(np.log(10), scale=10), stats.halfcauchy()


@pytest.fixture(scope="module")
def case():
    fit, logs = fit_log_linear(0.4)
    return ppnlme.posterior(fit, sampler="nuts", progress=False), logs


@pytest.fixture(scope="module")
def short(case):
    return ppnlme.posterior(case[0].fit, sampler="nuts", draws=100, chains=2, workers=2, progress=False)


@each_sampler
def test_the_default_posterior_matches_quadrature(case, sampler):
    result, logs = case[0] if sampler == "nuts" else ppnlme.posterior(case[0].fit, progress=False), case[1]
    assert result.settings["sampler"] == sampler
    assert result.priors == {"omega2": "sqrt(omega2) ~ HalfCauchy(1)", "V": "V ~ LogNormal(log(10), log(10))"}
    assert result.converged
    assert result.warnings == ()
    assert_matches_quadrature(result, logs, *DEFAULTS)
    summary = result.summary()
    assert summary.loc["V", "estimate"] == np.median(result.draws["V"])
    assert summary.loc["sigma", ["estimate", "se"]].tolist() == [SIGMA, 0]


@each_sampler
def test_a_variance_estimated_at_zero_is_not_pinned_and_new_data_compile_nothing(case, sampler, caplog):
    ppnlme.posterior(case[0].fit, sampler=sampler, draws=10, progress=False)
    fit, logs = fit_log_linear(0.05)
    assert fit.boundary == ("omega2",)
    with jax.log_compiles():
        result = ppnlme.posterior(fit, sampler=sampler, seed=1, progress=False)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert result.converged
    assert_matches_quadrature(result, logs, *DEFAULTS)


@each_sampler
def test_a_tight_prior_far_from_the_fit_moves_the_posterior(case, sampler):
    result = ppnlme.posterior(case[0].fit, {"V": dist.LogNormal(np.log(50), 0.02)}, sampler=sampler, progress=False)
    assert result.converged
    assert_matches_quadrature(result, case[1], stats.lognorm(0.02, scale=50), DEFAULTS[1])


@each_sampler
def test_counts_without_random_effects_have_the_conjugate_posterior(sampler):
    def counts(y=None):
        sample("count", dist.Poisson(param("rate", 1.0, constraint=positive)), obs=y)

    fit = ppnlme.fit(counts, pd.DataFrame({"id": [1, 1, 2, 3, 3], "y": [0, 2, 1, 0, 1]}), progress=False)
    result = ppnlme.posterior(fit, {"rate": dist.Gamma(2.0, 3.0)}, sampler=sampler, progress=False)
    with pytest.raises(ppnlme.ModelError, match="no random effects"):
        result.with_individuals()
    assert_matches(result, "rate", stats.gamma(2 + 4, scale=1 / (3 + 5)).cdf)


def test_draws_depend_on_the_seed_and_not_on_the_workers(short):
    again, other = (
        ppnlme.posterior(short.fit, sampler="nuts", draws=100, chains=2, workers=1, seed=s, progress=False)
        for s in (0, 1)
    )
    xr.testing.assert_identical(again.draws, short.draws)
    assert not np.isin(other.draws["V"], short.draws["V"]).any()
    assert not np.isin(short.draws["V"][0], short.draws["V"][1]).any()


def test_auto_turns_to_nuts_if_many_effects_make_the_likelihood_too_noisy(short, monkeypatch):
    monkeypatch.setattr("ppnlme._inference.posterior.choice._HOPELESS", 0.0)
    options = {"draws": 100, "chains": 2, "progress": False}
    assert ppnlme.posterior(short.fit, **options).settings["sampler"] == "marginal"
    monkeypatch.setattr("ppnlme._inference.posterior.choice.MANY_EFFECTS", 1)
    result = ppnlme.posterior(short.fit, **options)
    assert result.settings == short.settings
    xr.testing.assert_identical(result.draws, short.draws)


def test_slow_chains_run_on_and_are_thinned(case, monkeypatch):
    options = {"sampler": "nuts", "chains": 2, "progress": False}
    every = ppnlme.posterior(case[0].fit, draws=150, thin=1, **options)
    monkeypatch.setattr("ppnlme._inference.posterior.sampling.thinning_needed", lambda free, kept, thin: 3)
    thinned = ppnlme.posterior(case[0].fit, draws=50, **options)
    assert thinned.settings["thin"] == 3
    np.testing.assert_array_equal(thinned.draws["V"], every.draws["V"][:, 2::3])


@pytest.mark.parametrize(
    ("effective", "r_hat", "thin", "needed"),
    [
        (3000, 1.0, 1, 1),
        (250, 1.02, 1, 5),
        (1300, 1.02, 5, 6),
        (100, 1.05, 1, 8),
        (10, 1.5, 1, 1),
        (np.nan, np.nan, 1, 1),
    ],
)
def test_the_thinning(effective, r_hat, thin, needed):
    assert thinning_needed(pd.DataFrame({"ess_bulk": [effective], "r_hat": [r_hat]}), 4000, thin) == needed


def test_a_short_run_warns_and_reports_progress(case, capsys):
    with pytest.warns(ppnlme.ConvergenceWarning, match="effective sample size") as caught:
        result = ppnlme.posterior(case[0].fit, draws=50, chains=1, thin=1)
    assert tuple(str(warning.message) for warning in caught) == result.warnings
    assert caught[0].filename == __file__
    assert "NOT CONVERGED" in repr(result)
    assert "sqrt(omega2) ~ HalfCauchy(1)" in repr(result)
    assert "550/550" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("shift", "divergences", "converged", "doubt"),
    [(0.0, 0, True, ""), (0.5, 0, False, "R-hat"), (0.0, 5, True, "5 of 4000"), (0.0, 40, False, "40 of 4000")],
)
def test_the_verdict(shift, divergences, converged, doubt):
    values = np.random.default_rng(0).standard_normal((4, 1000, 1))
    values[0] += shift
    records = {"diverging": np.arange(4000).reshape(4, -1) < divergences, "n_steps": np.full((4, 1000), 7)}
    verdict, doubts = judge(diagnose(values, ["x"]), records)
    assert (verdict, bool(doubts)) == (converged, bool(doubt))
    assert doubt in "".join(doubts)


@pytest.mark.both_lines
def test_a_loaded_posterior_gives_each_subjects_likelihood_for_loo(case, short, tmp_path):
    short.save(tmp_path / "bayes.nc")
    bare = ppnlme.load(tmp_path / "bayes.nc")
    assert repr(bare) == repr(short)
    assert (bare.priors, bare.settings, bare.warnings) == (short.priors, short.settings, short.warnings)
    xr.testing.assert_identical(bare.sample_stats, short.sample_stats)
    np.testing.assert_array_equal(bare.sample_stats["reached_max_treedepth"], bare.sample_stats["n_steps"] >= 512)
    with pytest.raises(ppnlme.ModelError, match="model=your_function"):
        bare.with_log_likelihood(progress=False)

    ppnlme.load(tmp_path / "bayes.nc", log_linear).with_log_likelihood(progress=False).save(tmp_path / "bayes.nc")
    idata, logs = ppnlme.load(tmp_path / "bayes.nc").idata, case[1]
    found = idata.log_likelihood["marginal"]
    assert found["subject"].values.tolist() == [f"s{i}" for i in range(SUBJECTS)]
    exact = [
        stats.multivariate_normal(np.full(3, np.log(v)), omega2 + SIGMA**2 * np.eye(3)).logpdf(logs)
        for v, omega2 in zip(short.draws["V"].values.ravel(), short.draws["omega2"].values.ravel(), strict=True)
    ]
    errors = found.values.reshape(-1, SUBJECTS) - (exact - np.sum(np.log(CURVE) - logs, axis=1))
    assert np.sqrt(np.mean(errors**2)) < 0.02
    with warnings.catch_warnings(action="ignore"):  # Pareto's k is doubtful with so few draws
        assert az.loo(idata, pointwise=True).pareto_k.shape == (SUBJECTS,)
        assert len(az.compare({"one": idata, "other": idata})) == 2
    assert np.all(az.bfmi(idata.sample_stats["energy"].values) > 0.3)


@pytest.mark.both_lines
def test_individuals_and_replicates_follow_their_exact_distributions_and_suit_arviz(case, short, tmp_path):
    result = short.with_individuals(progress=False).with_predictive(progress=False).with_log_likelihood(progress=False)
    result.save(tmp_path / "bayes.nc")
    loaded = ppnlme.load(tmp_path / "bayes.nc")
    xr.testing.assert_identical(loaded.draws, short.draws)
    idata, logs = loaded.idata, case[1]
    volumes = idata.posterior["v"]
    assert volumes.dims == ("chain", "draw", "subject")
    assert volumes["subject"].values.tolist() == [f"s{i}" for i in range(SUBJECTS)]
    median, omega2 = (short.draws[name].values[..., None] for name in ("V", "omega2"))
    precision = 1 / omega2 + 3 / SIGMA**2
    scores = (np.log(volumes.values) - (np.log(median) / omega2 + logs.sum(1) / SIGMA**2) / precision) * precision**0.5
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.001

    observed, replicates = idata.observed_data["y"], idata.posterior_predictive["y"]
    assert observed["row"].values.tolist() == [row for row in range(4 * SUBJECTS) if row % 4]  # not the doses
    np.testing.assert_allclose(observed, (CURVE * np.exp(-logs)).ravel())
    errors = np.log(replicates.values.reshape(2, 100, SUBJECTS, 3) * volumes.values[..., None] / CURVE) / SIGMA
    assert stats.kstest(errors.ravel(), "norm").pvalue > 0.001

    with warnings.catch_warnings(action="ignore"):  # Pareto's k is doubtful with so few draws
        assert az.loo(idata, pointwise=True).pareto_k.shape == (SUBJECTS,)
        az.plot_forest(idata, var_names=["v"])
        (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(idata)
    plt.close("all")


def test_compare_and_derive(case):
    result = case[0]
    table = ppnlme.compare(result.fit, result).sel({"method": "bayes", "parameter": "V"})
    assert float(table["upper"]) == result.summary().loc["V", "upper"]
    doubled = result.derive(twice=lambda p: 2 * p["V"]).summary().loc["twice", "estimate"]
    assert doubled == pytest.approx(2 * float(table["estimate"]))


def test_an_interruption_stops_every_chain(case, monkeypatch):
    def interrupt(self, done, note=""):
        if done:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ppnlme.posterior(case[0].fit, sampler="nuts", draws=1_000_000, progress=False)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("ppnlme-chain")]


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"chains": 1.5},
        {"warmup": -1},
        {"workers": 0},
        {"seed": -1},
        {"target_acceptance": 1},
        {"thin": 0},
        {"sampler": "gibbs"},
        {"checkpoint": 3},
        {"client": "address"},
        {"checkpoint": "folder", "thin": 2},
    ],
)
def test_a_bad_option_is_named(case, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ppnlme.posterior(case[0].fit, **options)
