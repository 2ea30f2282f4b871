"""cnp's conditional draws by importance resampling, against quadratures, and when chains take over."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from compiling import compilations
from scipy import stats
from small_fits import BEND, SHIFT, SIGMA, ridge, trial_fit
from small_programs import build

from ppnlme._estimation import RESAMPLES, run_chains
from ppnlme._inference.bootstrap.schemes.conditional import conditional
from ppnlme._inference.bootstrap.schemes.resampling import resampled
from ppnlme._runtime import double_precision
from ppnlme._sampling import first_frame


@pytest.fixture(autouse=True)
def _double_precision():
    with double_precision():
        yield


def on_a_ridge(y, width=1.0, sigma=SIGMA):
    """Draws from a frame that knows nothing of the ridge."""
    program = build(ridge, pd.DataFrame({"ID": range(len(y)), "y": y}), covariates=())
    frame = first_frame(np.zeros((len(y), 2, 1)))
    frame = frame._replace(
        mode=frame.mode[..., 0],
        root=10 * width * frame.root[..., 0],
        offset=frame.offset[..., 0],
        spread=frame.spread[..., 0],
        mixture=frame.mixture._make(x[..., 0] for x in frame.mixture),
    )
    values = program.parameters.starts | {"sigma": np.array(sigma)}
    return resampled(program, values, frame, 100, np.random.default_rng(0))


def test_the_draws_follow_a_bent_ridge_with_both_its_arms():
    draws = on_a_ridge(np.full(300, 1.5)).reshape(-1, 2)
    b = np.linspace(-6, 6, 2401)
    left = 1.5 - SHIFT - BEND * b**2 - 0.5 * b
    weights = stats.norm.pdf(b) * stats.norm.pdf(left, scale=np.hypot(1, SIGMA))
    exact = [np.average(x, weights=weights) for x in (b, b**2, b > 0.0025, left / (1 + SIGMA**2))]
    found = np.column_stack([draws[:, 1], draws[:, 1] ** 2, draws[:, 1] > 0, draws[:, 0]])
    errors = found.reshape(100, 300, 4).mean(axis=0).std(axis=0) / np.sqrt(300)
    assert np.all(np.abs(found.mean(axis=0) - exact) < 4 * errors)
    assert np.all(errors < 1.4 * found.std(axis=0) / np.sqrt(len(draws)))  # nearly as good as independent draws


def test_a_seed_gives_the_draws_that_it_always_gave():
    """Saved bootstraps rest on this."""
    np.testing.assert_allclose(
        on_a_ridge([0.5, 1.5])[[0, 99], [0, 1]], [[-0.523637, 0.44668], [-0.196868, 0.995244]], atol=1e-6
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("options", [{"sigma": 1e-3}, {"width": 0.0}, {"width": np.nan}])
def test_it_gives_up_on_a_ridge_that_is_too_thin_or_a_frame_that_is_broken(options):
    assert on_a_ridge([0.5, 1.5], **options) is None


def test_a_new_fit_compiles_nothing_for_its_pools_and_one_that_was_saved_before_keeps_to_chains():
    fit = trial_fit()
    with compilations() as compiled:
        conditional(fit, np.random.default_rng(0), False)
    assert not compiled
    earlier = {name: x for name, x in fit.basis.settings.items() if name != RESAMPLES}
    pools = conditional(replace(fit, basis=replace(fit.basis, settings=earlier)), np.random.default_rng(0), False)
    draws = run_chains(fit.basis.program, fit.basis.anchor, 100, np.random.default_rng(0), "mh").draws(100)
    np.testing.assert_allclose(pools.effects[0][1].values[:, 0], (draws - draws.mean()).T.ravel(), atol=1e-12)
