"""On the data of the paper's authors: the spread of 400 replicates against that of theirs, and other tools' errors."""

import functools
import json

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from ppnlme.models.parts import lognormal, positive

import ppnlme

pytestmark = pytest.mark.slow
RUNS = {"pd1": ["case", "par", "np", "cnp"], "hill_rich_87": ["case", "cnp"], "emax_rich_87": ["case", "par", "np"]}


def by_gender(dose, gender, response=None):
    half = lognormal("EC50", 10.0, 0.1) * jnp.exp(numpyro.param("beta_gender", 0.0) * gender)
    curve = lognormal("E0", 20.0, 0.1) + lognormal("Emax", 100.0, 0.1) * dose / (dose + half)
    numpyro.sample("y", dist.Normal(curve, positive("sigma", 5.0)), obs=response)


@functools.cache
def fitted(case, public):
    if case == "pd1":
        return ppnlme.fit(by_gender, public("data/real/pd1.csv"), covariates="gender", progress=False)
    model = getattr(ppnlme.models, case.split("_")[0])
    return ppnlme.fit(model, public(f"data/dose_response/{case}.csv"), columns={"DV": "y"}, progress=False)


@pytest.mark.parametrize(("case", "method"), [(case, method) for case, methods in RUNS.items() for method in methods])
def test_the_spread_is_the_published_one(case, method, public, record_property):
    published = json.loads(public("reference/published_bootstraps.json").read_text())[f"{case}/{method}"]["sd"]
    fit = fitted(case, public)
    table = ppnlme.bootstrap(fit, method, replicates=400, progress=False).summary()
    ratios = {name: round(float(table.se[name] / sd), 3) for name, sd in published.items()}
    record_property("ratios", ratios)
    assert table.used.min() >= 380
    assert all(0.65 <= ratio <= 1.4 for ratio in ratios.values()), ratios
    if case == "pd1":
        assert abs(table["mean"] - table.estimate)["beta_gender"] < 0.3 * fit.summary().se["beta_gender"]


def test_the_two_linearisations_differ_as_saemix_and_pfim_do(public):
    fit = fitted("hill_rich_87", public)
    about_modes = ppnlme.asymptotic(fit, "linearised").summary()
    about_zero = ppnlme.evaluate_design(ppnlme.models.hill, fit.data, params=fit, columns={"DV": "y"})
    np.testing.assert_allclose(about_modes.loc[["gamma", "ED50"], "se"], [0.109, 41], rtol=0.1)
    np.testing.assert_allclose(about_zero.loc[["gamma", "ED50"], "se"], [0.375, 68], rtol=0.1)
