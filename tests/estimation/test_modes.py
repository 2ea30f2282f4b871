"""Subjects whose conditional distributions have two narrow modes, far apart and of equal weight."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import param, sample
from numpyro.distributions.constraints import positive
from scipy import optimize, stats

import ppnlme

NOISE, OTHERS = 0.01, 2


def squares(y=None):
    """Either root of the square will do. The other effects are pinned down too, which makes a lucky draw rare."""
    b = sample("b", dist.Normal(0.0, param("omega", 1.0, constraint=positive)))
    others = sample("others", dist.Normal().expand([OTHERS]).to_event(1))
    sample("y", dist.Normal(np.eye(1 + OTHERS)[0] * b**2 + others @ np.eye(OTHERS, 1 + OTHERS, 1), NOISE), obs=y)


@pytest.mark.slow
def test_the_likelihood_counts_both_modes_of_each_subject():
    rng, grid = np.random.default_rng(0), np.linspace(-4, 4, 16001)
    y = np.column_stack([rng.uniform(0.5, 2.0, 12) ** 2, rng.standard_normal((12, OTHERS))])

    def log_likelihood(omega):
        joint = stats.norm.pdf(grid, scale=omega) * stats.norm.pdf(y[:, :1], grid**2, NOISE)
        return np.log(np.trapezoid(joint, grid)).sum() + stats.norm.logpdf(y[:, 1:], scale=np.hypot(1, NOISE)).sum()

    omega = optimize.minimize_scalar(lambda x: -log_likelihood(x), bounds=(0.5, 3)).x
    fit = ppnlme.fit(squares, pd.DataFrame({"ID": np.repeat(range(12), 1 + OTHERS), "y": y.ravel()}), progress=False)
    assert fit.converged and fit.estimates["omega"] == pytest.approx(omega, abs=0.03)
    assert fit.log_likelihood == pytest.approx(log_likelihood(omega), abs=0.35)  # a missed mode takes log 2
