"""A subject's random effects at other parameters than the estimates, against exact conditional distributions."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from compiling import compilations
from numpyro import param, sample
from scipy import stats
from small_programs import build

from ppnlme._runtime import double_precision
from ppnlme._simulation.individual import Individuals

RUNS = 2000
LIMIT = 1.95 / np.sqrt(RUNS)  # of Kolmogorov's distance, exceeded once in a thousand


@double_precision()
def draws(model, table, spread, seed=0):
    """The parameters, each moved at random by about `spread`, and the first subject's coordinates at each."""
    program, rng = build(model, table), np.random.default_rng(seed)
    start = program.parameters.layout.flatten(program.parameters.starts)
    scalars = start * np.exp(spread * rng.standard_normal((RUNS, len(start))))
    individuals = Individuals.of(program, start, RUNS, rng)
    return scalars.T[..., None], individuals.draw(scalars, rng)[:, 0], individuals.doubts


def distance(grid, log_density, found):
    density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    below = np.clip((found[:, None] - grid) / (grid[1] - grid[0]) + 0.5, 0, 1)
    return stats.kstest(np.sum(density * below, axis=1) / density.sum(axis=1), "uniform").statistic


@pytest.mark.parametrize(("size", "noise"), [(3, 1e-4), (10, 0.2)], ids=["pinned down", "many effects"])
def test_a_normal_distribution_is_followed_over_thousands_of_its_own_widths(size, noise):
    mixing = np.random.default_rng(1).normal(size=(size, size))

    def model(y=None):
        effects = sample("effects", dist.Normal(jnp.full(size, param("mean", 1.0)), param("sd", 0.5)))
        sample("y", dist.Normal(mixing @ effects, param("noise", noise)), obs=y)

    y = mixing @ np.linspace(-1, 2, size)
    (mean, sd, sigma), found, doubts = draws(model, pd.DataFrame({"ID": 1, "y": y}), 0.3)
    precision = np.eye(size) + (sd / sigma)[..., None] ** 2 * (mixing.T @ mixing)
    centre = np.linalg.solve(precision, (sd / sigma**2 * (y - mean * mixing.sum(axis=1)) @ mixing)[..., None])
    scores = (np.linalg.cholesky(precision).mT @ (found[..., None] - centre))[..., 0]
    assert stats.kstest(np.sum(scores**2, axis=1), "chi2", [size]).statistic < LIMIT
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(RUNS) and not doubts


def test_two_modes_of_unequal_width_get_their_shares_and_nothing_is_compiled():
    def model(y=None):
        u = sample("u", dist.Normal())
        x = u + param("shift", 0.3)
        sample("y", dist.Normal(jnp.where(x > 0, x, -3 * x), param("noise", 0.1)), obs=y)

    with compilations() as names:
        (shift, sigma), found, doubts = draws(model, pd.DataFrame({"ID": 1, "y": [1.5]}), 0.3)
    grid = np.linspace(-4, 4, 4001)
    height = stats.norm.logpdf(grid) + stats.norm.logpdf(1.5, np.maximum(grid + shift, -3 * (grid + shift)), sigma)
    assert distance(grid, height, found[:, 0]) < LIMIT
    assert not doubts and not names


def test_a_thin_bent_ridge_is_followed():
    def model(y=None):
        a, b = sample("a", dist.Normal()), sample("b", dist.Normal())
        sample("y", dist.Normal(a + param("bend", 0.7) * b**2 + 0.5 * b, param("noise", 0.1)), obs=y)

    (bend, sigma), found, _ = draws(model, pd.DataFrame({"ID": 1, "y": [2.0]}), 0.2)
    grid, (a, b) = np.linspace(-5, 5, 2001), found.T[..., None]
    height = stats.norm.logpdf(grid) + stats.norm.logpdf(2, bend * grid**2 + 0.5 * grid, np.sqrt(1 + sigma**2))
    assert distance(grid, height, found[:, 1]) < LIMIT
    across = (a - (2 - bend * b**2 - 0.5 * b) / (1 + sigma**2)) * np.sqrt(1 + sigma**-2)
    assert stats.kstest(across[:, 0], "norm").statistic < LIMIT
