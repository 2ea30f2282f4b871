"""Three of the cases as programs for a whole population, each in another of NumPyro's styles."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from ppnlme.models.parts import oral_curve

import ppnlme
from reference.cases import CASES


def theophylline(ID: Any, DOSE: Array, TIME: Array, DV: Array | None = None) -> None:
    with numpyro.plate("effect", 3):
        typical = numpyro.sample("typical", dist.LogNormal(jnp.log(jnp.array([1.0, 20.0, 1.0])), 1.0))
        omega = numpyro.sample("omega", dist.HalfNormal(1.0))
        with numpyro.plate("subjects", len(np.unique(ID))):
            own = numpyro.sample("own", dist.LogNormal(jnp.log(typical), omega))
    curve = oral_curve(DOSE, TIME, *own[ID].T)
    numpyro.sample("y", dist.Normal(curve, numpyro.sample("sigma", dist.Exponential(1.0))), obs=DV)


def binary(ID: Any, TIME: Array, TRT: Array, DV: Array | None = None) -> None:
    intercept, slope, beta = (numpyro.sample(x, dist.Normal(0.0, 5.0)) for x in ("intercept", "slope", "beta_TRT"))
    own = numpyro.sample("sd", dist.HalfNormal(3.0)) * numpyro.sample("z", dist.Normal().expand([ID.max() + 1]))
    numpyro.sample("y", dist.Bernoulli(logits=intercept + own[ID] + (slope + beta * TRT) * TIME), obs=DV)


def growth(ID: Any, subjects: int, TIME: Array, DV: Array | None = None) -> None:
    mean = numpyro.sample("mean", dist.Normal(jnp.array([140.0, 0.0]), 20.0))
    sd = numpyro.sample("sd", dist.HalfNormal(10.0).expand([2]))
    root = sd[:, None] * numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
    own = numpyro.sample("own", dist.MultivariateNormal(mean, scale_tril=root), sample_shape=(subjects,))
    sigma = numpyro.sample("sigma", dist.Exponential(1.0))
    numpyro.sample("y", dist.Normal(own[ID, 0] + own[ID, 1] * TIME, sigma), obs=DV)


PROGRAMS: dict[str, Callable[..., None]] = {"theophylline": theophylline, "binary": binary, "growth": growth}


def fitted_whole(name: str) -> ppnlme.Fit:
    model = ppnlme.population(PROGRAMS[name], count="subjects" if name == "growth" else None)
    return ppnlme.fit(model, CASES[name].data(), progress=False)


def as_in_the_case(name: str, fit: ppnlme.Fit) -> pd.Series:
    """The estimates, under the names of the program for one subject."""
    p, found = fit.estimates, fit.summary()["estimate"].to_dict()
    if name == "theophylline":
        for effect, median, sd in zip(("ka", "V", "CL"), p["typical"].values, p["omega"].values, strict=True):
            found |= {effect: median, f"omega2_{effect}": sd**2}
    elif name == "binary":
        found["omega2"] = found["sd"] ** 2
    else:
        root = p["sd"].values[:, None] * p["factor"].values
        found |= {f"Omega[{i},{j}]": x for (i, j), x in np.ndenumerate(root @ root.T)}
    return pd.Series(found)[list(CASES[name].start)]
