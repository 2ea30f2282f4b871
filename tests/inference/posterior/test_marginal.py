"""The marginal sampler: its likelihood and its posterior against quadrature, its checks, checkpoints and clusters."""

import functools
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro import param, sample
from numpyro.distributions.constraints import positive
from scipy import stats
from scipy.special import logsumexp
from small_fits import BEND, ridge

import ppnlme
from ppnlme._inference.common import Student, effective_size, pareto_k
from ppnlme._inference.posterior.choice import choose_sampler
from ppnlme._inference.posterior.marginal import estimator, sampler
from ppnlme._inference.posterior.marginal.proposal import Proposal
from ppnlme._runtime import double_precision

pytestmark = pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")

_RNG = np.random.default_rng(5)
_A, _B = _RNG.standard_normal((2, 24))
Y = 0.2 + _A + BEND * _B**2 + 0.5 * _B + 0.4 * _RNG.standard_normal(24)
PRIORS = {"shift": dist.Normal(0.0, 2.0), "sigma": dist.LogNormal(np.log(0.1), 2.0)}


@functools.cache
def ridge_fit():
    """One observation for two effects. The data cannot tell sigma from 0, where each subject's ridge has no width."""
    return ppnlme.fit(ridge, pd.DataFrame({"ID": np.arange(len(Y)), "y": Y}), progress=False)


@functools.cache
def ridge_posterior():
    return ppnlme.posterior(ridge_fit(), PRIORS, progress=False)


def exact_log_likelihoods(shift, sigma):
    """Over (..., subjects). The effect a adds to the error, which leaves an integral over b."""
    b, shift, sd = np.linspace(-6, 6, 121), np.asarray(shift)[..., None, None], np.hypot(1, sigma)[..., None, None]
    terms = -(((Y[:, None] - shift - BEND * b**2 - 0.5 * b) / sd) ** 2 + b**2) / 2 - np.log(2 * np.pi * sd)
    return logsumexp(terms, axis=-1) + np.log(b[1] - b[0])


@pytest.mark.parametrize(("sigma", "level"), [(2.0, 1), (0.5, 2), (0.5, 4), (1e-4, 0), (1e-4, 3)])
@double_precision()
def test_the_likelihood_is_unbiased_however_thin_the_ridge(sigma, level):
    fit, rng = ridge_fit(), np.random.default_rng(0)
    program = fit.basis.program
    start = estimator.start_at(fit, program.parameters.point({"shift": 0.2, "sigma": 0.4}), rng)
    start = start._replace(axis=np.broadcast_to([[0.0], [1.0]], start.axis.shape))  # each slice then has one mode
    effort = estimator.EFFORTS[level]
    points = np.tile(program.parameters.point({"shift": -0.1, "sigma": sigma}), (estimator.POINTS, 1))
    logs = np.concatenate([estimator.estimate(program, start, points, effort, rng).log_likelihood for _ in range(20)])
    ratios = np.exp(logs - exact_log_likelihoods(-0.1, np.array(sigma)))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(ratios.size) < 0.01


def test_a_posterior_that_reaches_a_residual_error_of_zero_matches_quadrature():
    result = ridge_posterior()
    assert (result.settings["sampler"], result.converged, result.warnings) == ("marginal", True, ())
    shift, log_sigma = np.linspace(-1.5, 2, 71), np.linspace(-12, 2, 141)
    logs = exact_log_likelihoods(shift[:, None], np.exp(log_sigma)).sum(axis=-1)
    mass = np.exp(logs - logs.max()) * stats.norm(0, 2).pdf(shift)[:, None] * stats.norm(np.log(0.1), 2).pdf(log_sigma)
    levels = np.array([0.05, 0.5, 0.95])
    for name, grid, margin in (("shift", shift, mass.sum(1)), ("sigma", np.exp(log_sigma), mass.sum(0))):
        found = np.interp(
            np.quantile(result.draws[name], levels), grid, (np.cumsum(margin) - margin / 2) / margin.sum()
        )
        effective = result.summary().loc[name, ["ess_bulk", "ess_tail"]].min()
        # The effective size does not see the likelihood's rare large errors: over fits, the SD is up to 1.5 times this.
        np.testing.assert_array_less(np.abs(found - levels), 5 * np.sqrt(levels * (1 - levels) / effective))
    assert np.quantile(result.draws["sigma"], 0.05) < 0.01


@pytest.mark.parametrize(("variance", "bent"), [(0.01, False), (0.1, True)])
def test_slices_stay_straight_only_where_that_is_all_but_exact(monkeypatch, variance, bent):
    """On a rich Hill design, straight slices with a variance of 0.1 gave weights with a Pareto k of 0.9."""
    tuned = estimator.Estimator(ridge_fit().basis.program, None, 0, {"client": None})
    repeats = np.zeros((estimator.POINTS, 1)), np.full((estimator.POINTS, 1), np.sqrt(2 * variance))
    monkeypatch.setattr(tuned, "_run", lambda *_, **__: repeats)
    assert tuned.tune(np.zeros((estimator.POINTS, 2)), np.random.default_rng(0)) == pytest.approx(variance)
    assert tuned.effort == (estimator.EFFORTS[2] if bent else estimator.EFFORTS[0])


def test_all_that_nuts_gives_is_there(tmp_path):
    result = ridge_posterior()
    statistics = result.sample_stats
    assert all(
        statistics[x].isnull().all() for x in ("energy", "acceptance_rate", "step_size", "n_steps", "tree_depth")
    )
    assert not (statistics["diverging"].any() or statistics["reached_max_treedepth"].any() or result.divergences)
    assert np.isfinite(statistics["lp"]).all()
    result.save(tmp_path / "bayes.nc")
    loaded = ppnlme.load(tmp_path / "bayes.nc")
    assert (repr(loaded), loaded.settings) == (repr(result), result.settings)
    pd.testing.assert_frame_equal(loaded.rounds, result.rounds)


@pytest.mark.slow
def test_each_subjects_effects_lie_on_its_ridge_in_the_right_proportions():
    draws = ridge_posterior().with_individuals(progress=False).idata.posterior
    a, b, shift, sigma = (draws[name].values.reshape(4000, -1) for name in ("a", "b", "shift", "sigma"))
    assert np.std((Y - a - BEND * b**2 - 0.5 * b) / sigma) == pytest.approx(1, abs=0.03)
    grid, places = np.linspace(-6, 6, 601), []
    for draw in range(0, 4000, 40):
        residuals = Y[:, None] - shift[draw] - BEND * grid**2 - 0.5 * grid
        mass = np.exp(-(residuals**2 / (1 + sigma[draw] ** 2) + grid**2) / 2)
        places += list(np.sum(mass * (grid < b[draw, :, None]), axis=1) / mass.sum(axis=1))
    assert stats.kstest(places, "uniform").pvalue > 0.001


def test_a_proposal_that_misses_a_tail_gives_a_warning(monkeypatch):
    """It never adapts, and is too narrow for the long tail of sigma."""
    monkeypatch.setattr(sampler, "_MOST_PER_DRAW", 0)
    monkeypatch.setattr(sampler, "_MOST_AT_LEAST", 3000)
    narrow = Student(np.array([0.2, -0.5]), np.diag([0.3, 0.15]))
    stubborn = SimpleNamespace(draw=narrow.draw, log_density=narrow.log_density, student=narrow)
    monkeypatch.setattr(Proposal, "fitted", lambda *_: stubborn)
    with pytest.warns(ppnlme.ConvergenceWarning, match="Pareto k"):
        assert not ppnlme.posterior(ridge_fit(), PRIORS, progress=False).converged


def test_a_checkpoint_resumes_to_the_same_draws_and_refuses_another_prior(tmp_path, monkeypatch):
    def run(priors=PRIORS, **options):
        return ppnlme.posterior(ridge_fit(), priors, draws=100, progress=False, **options).draws

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == limit:
            raise KeyboardInterrupt
        return estimate(*arguments)

    estimate, calls, limit = estimator.estimate, [], 0
    monkeypatch.setattr(estimator, "estimate", counted)
    unbroken, whole = run(workers=2), len(calls)
    calls, limit = [], whole - 20
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, workers=1)
    calls, limit = [], 0
    xr.testing.assert_identical(run(checkpoint=tmp_path, workers=1), unbroken)
    assert 20 <= len(calls) <= 23

    log = min(tmp_path.glob("*.log"))
    log.write_bytes(log.read_bytes().replace(b"values", b"valves", 1))
    for _ in range(2):
        xr.testing.assert_identical(run(checkpoint=tmp_path), unbroken)
    assert not np.isin(run(seed=1)["shift"], unbroken["shift"]).any()
    with pytest.raises(ppnlme.DataError, match="priors"):
        run(PRIORS | {"shift": dist.Normal(0.0, 2.0000001)}, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_cluster_gives_the_same_draws():
    distributed = pytest.importorskip("distributed")
    options = {"draws": 100, "progress": False}
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        there = ppnlme.posterior(ridge_fit(), PRIORS, client=client, **options)
    xr.testing.assert_identical(there.draws, ppnlme.posterior(ridge_fit(), PRIORS, **options).draws)


@pytest.mark.slow
def test_each_observed_site_is_replicated_on_its_own_rows_and_scale():
    def two_endpoints(size=None, count=None):
        sample("log size", dist.Normal(param("mean", 0.0)), obs=jnp.log(size))
        sample("events", dist.Poisson(param("rate", 1.0, constraint=positive)), obs=count)

    data = pd.DataFrame(
        {"ID": [2, 1, 2, 1, 3], "size": [2.0, np.nan, 3.0, 5.0, 4.0], "count": [1, 4, np.nan, np.nan, 0]}
    )
    result = ppnlme.posterior(ppnlme.fit(two_endpoints, data, progress=False), progress=False)
    idata = result.with_predictive(progress=False).idata
    sizes, events = idata.observed_data["log size"], idata.observed_data["events"]
    assert (sizes["log size_row"].values.tolist(), events["events_row"].values.tolist()) == ([0, 2, 3, 4], [0, 1, 4])
    np.testing.assert_allclose(sizes, np.log([2, 3, 5, 4]))
    assert events.values.tolist() == [1, 4, 0] and idata.posterior_predictive["events"].dtype.kind == "i"
    errors = idata.posterior_predictive["log size"] - result.draws["mean"]
    assert stats.kstest(errors.values.ravel(), "norm").pvalue > 0.001


def funnel(points):
    """Normalised: a bent funnel, and a third coordinate that all but repeats the second."""
    scale, bent, twin = points.T
    return (
        stats.gumbel_l.logpdf(scale)
        + stats.norm.logpdf(bent, np.exp(np.minimum(scale, 5)), np.exp(np.clip(scale, -30, 30) / 3))
        + stats.norm.logpdf(twin, 2000 * bent, 1.0)
    )


def test_the_proposal_draws_what_its_density_says_and_follows_a_bent_funnel():
    rng = np.random.default_rng(0)
    scale = stats.gumbel_l.rvs(size=3000, random_state=rng)
    bent = rng.normal(np.exp(scale), np.exp(scale / 3))
    points = np.stack([scale, bent, rng.normal(2000 * bent)], axis=1)
    first = Student(points.mean(axis=0), np.linalg.cholesky(np.cov(points.T)))
    proposal, efficiencies = Proposal.fitted(points, np.zeros(len(points)), first), []
    for each in (first, proposal):
        drawn = each.draw(20_000, rng)
        log_weights = funnel(drawn) - each.log_density(drawn)
        assert np.exp(log_weights).mean() == pytest.approx(1, abs=4 * np.exp(log_weights).std() / np.sqrt(len(drawn)))
        efficiencies.append(effective_size(log_weights) / len(drawn))
    assert efficiencies[1] > max(0.6, 1.5 * efficiencies[0])


@pytest.mark.parametrize("shape", [-0.5, 0.3, 1.0])
def test_pareto_k_finds_the_shape_of_a_tail(shape):
    weights = stats.genpareto.rvs(shape, size=40_000, random_state=np.random.default_rng(0))
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.2)


@pytest.mark.parametrize(
    ("parameters", "effects", "tuned", "spread", "chosen"),
    [
        (8, 3, False, False, "marginal"),
        (8, 3, True, False, "nuts"),
        (25, 3, False, False, "nuts"),
        (5, 25, False, False, "marginal"),
        (25, 3, False, True, "marginal"),
    ],
)
def test_what_auto_takes(parameters, effects, tuned, spread, chosen):
    program = SimpleNamespace(parameters=SimpleNamespace(size=parameters), dimension=effects)
    assert choose_sampler("auto", program, tuned, spread) == chosen
