"""Forecasts of a linear mixed model against their closed forms, and of a bent one against quadrature."""

import functools
import types

import linear_models
import numpy as np
import pandas as pd
import pytest
import small_fits
import xarray as xr
from compiling import compilations
from scipy import stats

import ppnlme

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROWS = pd.DataFrame({"t": [-1.0, 0.0, 3.0], "y": [7.0, 11.0, np.nan]}, index=["a", "b", "c"])
X = np.column_stack([np.ones(3), ROWS["t"]])
Z = stats.norm.ppf(0.95)


def forecast(result, rows=ROWS, **options):
    return ppnlme.forecast(result, rows, workers=1, progress=False, **options)


@functools.cache
def boot():
    return ppnlme.bootstrap(linear_models.fitted("line"), "par", replicates=40, workers=1, progress=False)


@pytest.mark.parametrize("of", ["typical", "new"])
def test_numpy_and_compiled_code_give_the_same_forecast(of, monkeypatch):
    rows, fit = pd.concat([ROWS.assign(ID=1), ROWS[:2].assign(ID=2)], ignore_index=True), linear_models.fitted("line")
    with compilations() as compiled:
        small = forecast(fit, rows, of=of, draws=30)
    monkeypatch.setattr("ppnlme._simulation.blocks.suits_numpy", lambda *_: False)
    xr.testing.assert_allclose(small.draws, forecast(fit, rows, of=of, draws=30).draws, rtol=1e-12)
    assert not compiled


def curve(result):
    return result.effects["own"].values @ X.T


def conditional(mean, omega, sigma):
    """The mean and covariance of the random effects, given the two observations."""
    gain = omega @ X[:2].T @ np.linalg.inv(X[:2] @ omega @ X[:2].T + sigma**2 * np.eye(2))
    return mean + gain @ (ROWS["y"].to_numpy()[:2] - X[:2] @ mean), omega - gain @ X[:2] @ omega


def assert_band(table, centre, variance, count):
    """Within four Monte Carlo errors of a 5% quantile."""
    expected = centre[:, None] + np.sqrt(variance)[:, None] * [0, -Z, Z]
    misses = (table[["median", "lower", "upper"]].to_numpy() - expected) / np.sqrt(variance)[:, None]
    assert np.abs(misses).max() < 4 * 2.11 / np.sqrt(count)


def test_the_three_bands_are_those_of_the_closed_forms():
    fit = linear_models.fitted("line")
    mean, omega, sigma = (fit.basis.values[name] for name in ("mean", "Omega", "sigma"))

    typical = forecast(ppnlme.asymptotic(fit), draws=8000)
    band = typical.summary(xr.DataArray(curve(typical)[:, :, 0], dims=("draw", "copy", "point")), 0.9)
    assert_band(band, X @ mean, np.diag(X @ fit.covariance.to_numpy()[:2, :2] @ X.T), 8000)
    assert np.log(typical.parameters["sigma"]).std() == pytest.approx(fit.summary().loc["sigma", "rse"] / 100, rel=0.04)

    new = forecast(fit, of="new", draws=200, copies=100).summary("obs", 0.9)
    assert_band(new, X @ mean, np.diag(X @ omega @ X.T) + sigma**2, 20000)
    pd.testing.assert_frame_equal(new[["t", "y"]], ROWS)

    centre, spread = conditional(mean, omega, sigma)
    own = forecast(fit, of="individual", draws=8000).summary("obs", 0.9)
    assert_band(own, X @ centre, np.diag(X @ spread @ X.T) + sigma**2, 8000)


def test_each_draw_of_the_parameters_is_used_equally_and_conditions_its_own_effects():
    result = forecast(boot(), of="individual", draws=100, copies=50)
    used = result.parameters["sigma"].to_series().value_counts()
    assert set(used.index) == set(boot().draws["sigma"].values[0]) and set(used) == {2, 3}
    scores = []
    for draw, effects in enumerate(result.effects["own"].values[:, :, 0]):
        centre, spread = conditional(*(result.parameters[name].values[draw] for name in ("mean", "Omega", "sigma")))
        scores.append(np.linalg.solve(np.linalg.cholesky(spread), (effects - centre).T))
    assert min(stats.kstest(x, "norm").pvalue for x in np.hstack(scores)) > 0.001
    assert np.sum(np.mean(scores, axis=2) ** 2) * 50 < stats.chi2.isf(0.001, 200)  # each about its own centre


def test_the_interval_of_a_share_leaves_out_the_noise_of_few_copies():
    result = forecast(ppnlme.asymptotic(linear_models.fitted("line")), of="new", draws=4000, copies=10)
    mean, omega, sigma = (result.parameters[name].values for name in ("mean", "Omega", "sigma"))
    exact = stats.norm.sf(10, mean @ X[1], np.sqrt(X[1] @ omega @ X[1] + sigma**2))
    found = result.attainment("obs", above=10, level=0.9).loc["b"]
    assert found["share"] == pytest.approx(exact.mean(), abs=4 * found["mcse"])
    assert [found["lower"], found["upper"]] == pytest.approx(np.quantile(exact, [0.05, 0.95]), abs=0.04)
    raw = (result.draws["obs"] >= 10).mean("copy").isel(row=1).quantile([0.05, 0.95])
    assert np.ptp(raw.values) > 1.3 * (found["upper"] - found["lower"])
    assert result.attainment(result.draws["obs"] >= 10, level=0.9).loc["b"].equals(found)


def test_exposures_are_read_off_the_window():
    rows = pd.DataFrame({"ID": [*"xxxxyyy"], "t": [0.0, 1, 2, 4, 1, 3, 4]})
    result = forecast(boot(), rows, of="new", draws=5, copies=2)
    found, y = result.exposure("obs", 1, 4, time="t"), result.draws["obs"].values
    assert found["auc"].sel(subject="x").values == pytest.approx(y[..., 1:4] @ [0.5, 1.5, 1.0])
    assert (found["trough"].sel(subject="y") == y[..., 4:].min(axis=2)).all()
    assert (found["time_of_peak"].sel(subject="y") == np.array([1, 3, 4])[y[..., 4:].argmax(axis=2)]).all()
    assert result.summary(found["peak"]).index.tolist() == ["x", "y"]
    with pytest.raises(ppnlme.DataError, match="no row at start=2 for subject y"):
        result.exposure("obs", 2, 4, time="t")


def test_it_is_immutable_reproducible_and_saved(tmp_path):
    result = forecast(boot(), of="new", draws=700)
    assert result.draws["obs"].dims == ("draw", "copy", "row") and result.draws["t"].values.tolist() == [-1, 0, 3]
    with pytest.raises(ValueError, match="read-only"):
        result.draws["obs"].values[0] = 0
    assert result.draws.equals(ppnlme.forecast(boot(), ROWS, of="new", draws=700, workers=2, progress=False).draws)
    assert not result.draws.equals(forecast(boot(), of="new", draws=700, seed=1).draws)
    result.save(tmp_path / "forecast.nc")
    loaded = ppnlme.load(tmp_path / "forecast.nc")
    assert repr(loaded) == repr(result) and loaded.draws.identical(result.draws)
    pd.testing.assert_frame_equal(loaded.summary("own[1]"), result.summary("own[1]"))
    assert loaded.idata["predictions"]["obs"].shape == (1, 700, 1, 3)


@pytest.mark.slow
def test_a_saved_wald_result_forecasts_with_its_program(tmp_path):
    wald = ppnlme.asymptotic(linear_models.fitted("line"), "sandwich")
    wald.save(tmp_path / "wald.nc")
    assert forecast(ppnlme.load(tmp_path / "wald.nc", linear_models.line), draws=9).draws.equals(
        forecast(wald, draws=9).draws
    )
    with pytest.raises(ppnlme.ModelError, match="model=your_function"):
        forecast(ppnlme.load(tmp_path / "wald.nc"))


def test_what_cannot_be_forecast_is_refused_in_one_line():
    fit = linear_models.fitted("line")
    cases = [
        (ppnlme.ModelError, "no draws.*bootstrap", boot().derive(twice=lambda p: 2 * p["sigma"]), {}),
        (TypeError, "comes first", linear_models.line, {}),
        (TypeError, "comes first", types.SimpleNamespace(fit=fit), {}),
        (ValueError, "of must be.*a Fit", fit, {"of": fit}),
        (ValueError, "too large.*fewer draws", fit, {"draws": 10**6, "copies": 10**6}),
        (ValueError, "no site 'ob'", fit, {"sites": "ob"}),
        (ppnlme.DataError, "no column for 't'", fit, {"rows": ROWS[["y"]]}),
        (ppnlme.DataError, "has none in 'y'", fit, {"rows": ROWS[["t"]], "of": "individual"}),
    ]
    for kind, message, result, options in cases:
        with pytest.raises(kind, match=message) as caught:
            forecast(result, **options)
        assert "\n" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
def test_a_curved_conditional_distribution_follows_each_draw_of_the_parameters():
    data = ppnlme.simulate(small_fits.ridge, pd.DataFrame({"ID": np.repeat(np.arange(10), 2)}))
    wald = ppnlme.asymptotic(ppnlme.fit(small_fits.ridge, data, progress=False))
    result = forecast(wald, pd.DataFrame({"y": [3.0, 3.2]}), of="individual", draws=4000)
    # Given b, the mean of the two observations is normal, so b's distribution is a sum over a grid.
    grid, (shift, sigma) = np.linspace(-5, 5, 1001), (result.parameters[x].values[:, None] for x in ("shift", "sigma"))
    mean = shift + small_fits.BEND * grid**2 + 0.5 * grid
    density = stats.norm.pdf(grid) * stats.norm.pdf(3.1, mean, np.sqrt(1 + sigma**2 / 2))
    ranks = np.sum(density * (grid < result.effects["b"].values[:, 0]), axis=1) / density.sum(axis=1)
    assert stats.kstest(ranks, "uniform").statistic < 0.03
