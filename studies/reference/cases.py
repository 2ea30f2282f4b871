"""A program and its data for each kind of outcome, with ppnlme's fit and the exact one."""

import functools
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from exact.dose_response import RULES, Subjects, point_at, values_at
from jax import Array
from ppnlme.models.parts import positive
from replicates.data_sets import DESIGNS, data_set
from replicates.maxima import maximum
from scipy.special import expit

import ppnlme
from ppnlme import datasets, models
from reference import likelihoods

SEED = 87


class Case(NamedTuple):
    model: Callable[..., None]
    data: Callable[[], pd.DataFrame]
    density: Callable[..., Array]
    effects: int
    start: Mapping[str, float]  # of the search for the exact maximum; the fit starts at the program's own values
    options: Mapping[str, Any] = {}


def growth(TIME: Array, DV: Array | None = None) -> None:
    """A straight line for each subject."""
    omega = numpyro.param("Omega", jnp.eye(2), constraint=dist.constraints.positive_definite)
    level, slope = numpyro.sample("own", dist.MultivariateNormal(numpyro.param("mean", jnp.array([100.0, 1.0])), omega))
    numpyro.sample("y", dist.Normal(level + slope * TIME, positive("sigma", 1.0)), obs=DV)


ORAL = {"ka": 1.5, "V": 30, "CL": 3, "omega2_ka": 0.4, "omega2_V": 0.02, "omega2_CL": 0.07, "sigma": 0.7}
BOLUSES = {"CL": 0.3, "V": 70, "omega2_CL": 0.05, "omega2_V": 0.03, "beta_WT": 1, "sigma": 0.1}
BINARY = {"intercept": -1.5, "slope": -0.4, "beta_TRT": -0.15, "omega2": 12}
COUNT = {"baseline": 4, "omega2_baseline": 0.8, "slope": -0.03, "omega2_slope": 0.004, "beta_TRT": 0.2}
GROWTH = {"mean[0]": 150, "mean[1]": 6.5, "Omega[0,0]": 60, "Omega[1,0]": 8, "Omega[1,1]": 2.7, "sigma": 0.65}


def _trial(subjects: int, times: Any) -> tuple[pd.DataFrame, np.ndarray, np.random.Generator]:
    """Two arms, and two standard normal effects for each row's subject. NumPy simulates, so ppnlme plays no part."""
    rng, subject = np.random.default_rng(SEED), np.repeat(np.arange(subjects), len(times))
    table = pd.DataFrame({"ID": subject, "TIME": np.tile(times, subjects), "TRT": subject % 2})
    return table, rng.normal(size=(2, subjects))[:, subject], rng


def _binary() -> pd.DataFrame:
    """A tenth of the visits are missed, and the large variance makes conditional distributions skewed."""
    (table, z, rng), p = _trial(200, [0.0, 1, 2, 3, 6, 9, 12]), BINARY
    logits = p["intercept"] + np.sqrt(p["omega2"]) * z[0] + (p["slope"] + p["beta_TRT"] * table["TRT"]) * table["TIME"]
    return table.assign(DV=rng.binomial(1, expit(logits)))[rng.random(len(table)) > 0.1]


def _count() -> pd.DataFrame:
    (table, z, rng), p = _trial(150, [0.0, 6, 12, 18, 24]), COUNT
    trend = (p["slope"] + np.sqrt(p["omega2_slope"]) * z[1]) * table["TIME"] + p["beta_TRT"] * table["TRT"]
    return table.assign(DV=rng.poisson(p["baseline"] * np.exp(np.sqrt(p["omega2_baseline"]) * z[0] + trend)))


def _growth() -> pd.DataFrame:
    (table, z, rng), (*mean, first, shared, second, sigma) = _trial(26, np.linspace(-1, 1, 9)), GROWTH.values()
    level, slope = np.c_[mean] + np.linalg.cholesky([[first, shared], [shared, second]]) @ z
    return table.assign(DV=rng.normal(level + slope * table["TIME"], sigma))


def _censored() -> pd.DataFrame:
    return ppnlme.censoring_limits(datasets.theophylline(), lower=2.0)


CASES = {
    "theophylline": Case(models.oral, datasets.theophylline, likelihoods.oral, 3, ORAL),
    "censored": Case(models.oral_censored, _censored, likelihoods.oral, 3, ORAL),
    "phenobarbital": Case(
        models.one_compartment, datasets.phenobarbital, likelihoods.boluses, 2, BOLUSES, {"covariates": "WT"}
    ),
    "binary": Case(models.binary, _binary, likelihoods.binary, 1, BINARY),
    "count": Case(models.count, _count, likelihoods.count, 2, COUNT),
    "growth": Case(growth, _growth, likelihoods.growth_deviance, 0, GROWTH),
}


@functools.cache
def fitted(name: str, **options: Any) -> ppnlme.Fit:
    """`name` is one of `CASES`, or one of the paper's `DESIGNS`."""
    if name in DESIGNS:
        return ppnlme.fit(DESIGNS[name].model, data_set(name, SEED, 0), progress=False, **options)
    case = CASES[name]
    return ppnlme.fit(case.model, case.data(), progress=False, **case.options, **options)


@functools.cache
def exact(name: str, seed: int = SEED, number: int = 0) -> likelihoods.Exact:
    if name in CASES:
        case = CASES[name]
        return likelihoods.maximum(case.density, case.effects, case.data(), case.start)
    truth, subjects = DESIGNS[name].params, Subjects.of(data_set(name, seed, number))
    start = {f"Omega[{i},{j}]": x for (i, j), x in np.ndenumerate(truth["Omega"])} | truth
    with tempfile.TemporaryDirectory() as folder:
        found, _ = maximum(subjects, start, None, Path(folder))
    top, rule = point_at(found.values), RULES[max(found.rule, 1)]
    deviance = functools.partial(subjects.deviance, rule=rule)
    return likelihoods.described(deviance, top, values_at, lambda: subjects.log_likelihoods(top, rule)[1].T)
