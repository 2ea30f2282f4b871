"""A sparse refit whose variance has run to 0 because its correlation had the wrong sign."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import param, sample
from numpyro.distributions.constraints import positive_definite
from scipy import optimize, stats

import ppnlme
from ppnlme._estimation import Likelihood, Refitter
from ppnlme._optimise import THOROUGH, Optimum, Solution
from ppnlme._runtime import double_precision


def line(x, y=None):
    effects = sample(
        "line", dist.MultivariateNormal(jnp.zeros(2), param("Omega", jnp.eye(2), constraint=positive_definite))
    )
    sample("y", dist.Normal(effects[0] + effects[1] * x, 1.0), obs=y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
def test_it_climbs_again_with_the_correlation_reversed():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 200)

    def log_likelihood(entries, y):
        return stats.norm.logpdf(y, scale=np.sqrt(1 + entries[0] + 2 * entries[1] * x + entries[2] * x**2)).sum()

    y = rng.standard_normal(200) * np.sqrt(1 + 1 + 2 * 0.5 * x + x**2)
    basis = ppnlme.fit(line, pd.DataFrame({"ID": range(200), "x": x, "y": y}), progress=False).basis
    parameters = basis.program.parameters
    with double_precision(), np.errstate(all="ignore"):
        likelihood = Likelihood(basis.program, basis.frames(), rng)
        point = parameters.point({"Omega": np.array([[1e-10, -1e-5], [-1e-5, 1.5]])})
        stuck = Optimum(point, np.zeros((3, 0)), 0.0, likelihood.start(point, THOROUGH))
        freed = Refitter(basis.program, basis.anchor, 0.18)._untrapped(
            likelihood, Solution(stuck, point < -10, point > 99)
        )
        entries = parameters.scalars(freed.optimum.point)
    best = -optimize.minimize(lambda entries: -log_likelihood(entries, y), [1, 0.5, 1], method="Nelder-Mead").fun
    assert log_likelihood([0, 0, 1.5], y) < best - 2 and log_likelihood(entries, y) > best - 0.1
