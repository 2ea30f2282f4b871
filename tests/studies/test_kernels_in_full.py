"""Each Markov kernel fits and bootstraps models with few and with many random effects, against their exact maxima."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import param, sample
from numpyro.distributions.constraints import positive
from scipy import optimize, special

import ppnlme

pytestmark = pytest.mark.slow

SUBJECTS = 10


@pytest.mark.parametrize("effects", [3, *(pytest.param(x, marks=pytest.mark.exhaustive) for x in (10, 40))])
@pytest.mark.parametrize("kernel", ["mh", "nuts"])
def test_a_kernel_fits_and_runs_all_four_bootstraps(kernel, effects, script):
    model = script("benchmarks.many_effects").Linear(effects)
    table = model.data(SUBJECTS)
    exact, deviance = model.maximum(table)
    fit = ppnlme.fit(model.program(), table, kernel=kernel, precision=0.06, progress=False)
    assert fit.converged and fit.settings["kernel"] == kernel
    assert ((fit.summary()["estimate"] - exact["estimate"]) / exact["se"]).abs().max() < 0.15
    assert -2 * fit.log_likelihood == pytest.approx(deviance, abs=0.1 + 8 * fit.log_likelihood_se)
    for method in ("case", "par", "np", "cnp"):
        boot = ppnlme.bootstrap(fit, method, replicates=1, precision=0.15, progress=False)
        own, found = model.maximum(boot.dataset(0))[0], boot.replicates.iloc[0]
        assert found["status"] == "ok"
        assert np.sqrt(np.mean(((found[own.index] - own["estimate"]) / exact["se"]) ** 2)) < 0.35


def walled(y=None):
    """The density is NaN beyond a wall, two standard deviations out."""
    u = sample("u", dist.Normal())
    mean = param("mu", 0.0) + u + 0 * jnp.sqrt(jnp.where(u < 2, 1.0, -1.0))
    sample("obs", dist.Normal(mean, 3.0), obs=y)


@pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
@pytest.mark.parametrize("kernel", ["mh", "nuts"])
def test_draws_that_go_wrong_are_counted_and_reported(kernel):
    data = pd.DataFrame({"id": range(SUBJECTS), "y": np.linspace(-3, 3, SUBJECTS)})
    fit = ppnlme.fit(walled, data, kernel=kernel, precision=0.2, progress=False)
    assert fit.failed_evaluations > 0 and f"{fit.failed_evaluations} failed draws" in repr(fit)
    assert (fit.divergences > 0) == (kernel == "nuts") == (f"{fit.divergences} divergences" in repr(fit))
    assert any(("NUTS diverged" if kernel == "nuts" else "was NaN") in text for text in fit.warnings)


VISITS = 36


def robust(visit, y=None):
    effects = sample("v", dist.Normal(param("mu", 0.0), 3.0).expand([VISITS]).to_event(1))
    sample("obs", dist.StudentT(1.0, effects[jnp.asarray(visit, int)], param("scale", 0.3, constraint=positive)), obs=y)


def test_auto_takes_a_markov_kernel_where_the_weights_degenerate():
    """Each effect has a sharp peak on a broad base, which no proposal for all of them at once can match."""
    design = pd.DataFrame({"id": np.repeat(range(SUBJECTS), VISITS), "visit": np.tile(range(VISITS), SUBJECTS)})
    data = ppnlme.simulate(robust, design)
    fit = ppnlme.fit(robust, data, fixed={"scale": 0.3}, precision=0.1, progress=False)
    exact = optimize.minimize_scalar(lambda mu: -np.log(special.voigt_profile(data["y"] - mu, 3.0, 0.3)).sum()).x
    assert fit.settings["kernel"] == "mh" and fit.converged
    assert fit.estimates["mu"] == pytest.approx(exact, abs=0.3 * fit.summary().loc["mu", "se"])
