"""The cases' densities, written again without ppnlme or NumPyro, and their exact maxima.

Each density is that of one subject's `rows`, given the parameters `p` by scalar name and standard normal effects `z`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from exact.deviance import Deviance, compiled
from exact.hermite import Quadrature, Rows
from exact.linear import linear_deviance
from exact.polish import curvature_at, polish
from jax import Array
from jax.scipy.stats import norm, poisson

Values = Mapping[str, Any]
_NODES = {1: 41, 2: 15, 3: 7}  # on each axis, by the number of effects
_SIGNED = ("intercept", "slope", "beta_", "mean[", "Omega[1,0]")  # other parameters are positive
_DIFFERENCE = 1e-3


class Exact(NamedTuple):
    estimate: pd.Series
    deviance: float  # −2 log-likelihood, with all constants
    se: pd.Series  # from the curvature
    sandwich: Callable[[], pd.Series]


def _own(p: Values, z: Array, *names: str) -> list[Array]:
    return [p[name] * jnp.exp(jnp.sqrt(p[f"omega2_{name}"]) * z[i]) for i, name in enumerate(names)]


def oral(p: Values, z: Array, rows: Rows) -> Array:
    (ka, v, cl), time = _own(p, z, "ka", "V", "CL"), rows["TIME"]
    curve = rows["DOSE"] * ka / (v * ka - cl) * (jnp.exp(-cl / v * time) - jnp.exp(-ka * time))
    terms = norm.logpdf(rows["DV"], curve, p["sigma"])
    if "LOWER" in rows:
        terms = jnp.where(rows["DV"] <= rows["LOWER"], norm.logcdf(rows["LOWER"], curve, p["sigma"]), terms)
    return terms.sum()


def boluses(p: Values, z: Array, rows: Rows) -> Array:
    """Each row adds up what is left of the doses in the rows before it."""
    (cl, v), size, seen = _own(p, z, "CL", "V"), rows["WT"][0] / 70, ~jnp.isnan(rows["DV"])
    rate, amounts = cl * size ** p["beta_WT"] / (v * size), jnp.nan_to_num(rows["AMT"])

    def row(left: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return (left := left * jnp.exp(-rate * step[0]) + step[1]), left

    gaps = jnp.nan_to_num(jnp.diff(rows["TIME"], prepend=rows["TIME"][0]))
    curve = jnp.where(seen, jax.lax.scan(row, jnp.zeros(()), (gaps, amounts))[1] / (v * size), 1.0)
    return jnp.sum(seen * norm.logpdf(jnp.nan_to_num(rows["DV"]), curve, p["sigma"] * curve))


def binary(p: Values, z: Array, rows: Rows) -> Array:
    time, treated, outcome = (jnp.nan_to_num(rows[name]) for name in ("TIME", "TRT", "DV"))
    logits = p["intercept"] + jnp.sqrt(p["omega2"]) * z[0] + (p["slope"] + p["beta_TRT"] * treated) * time
    return jnp.sum(~jnp.isnan(rows["DV"]) * jax.nn.log_sigmoid((2 * outcome - 1) * logits))


def count(p: Values, z: Array, rows: Rows) -> Array:
    slope = p["slope"] + jnp.sqrt(p["omega2_slope"]) * z[1]
    rate = _own(p, z, "baseline")[0] * jnp.exp(p["beta_TRT"] * rows["TRT"] + slope * rows["TIME"])
    return poisson.logpmf(rows["DV"], rate).sum()


def growth_deviance(p: Values, rows: Rows) -> Array:
    """Of all subjects, in closed form."""
    x = jnp.stack([jnp.ones_like(rows["TIME"]), rows["TIME"]], axis=-1)
    omega = jnp.array([[p["Omega[0,0]"], p["Omega[1,0]"]], [p["Omega[1,0]"], p["Omega[1,1]"]]])
    residuals = rows["DV"] - p["mean[0]"] - p["mean[1]"] * rows["TIME"]
    return linear_deviance(residuals, x @ jnp.linalg.cholesky(omega), p["sigma"])


def by_subject(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each column over (subjects, rows), with NaN after a subject's last row."""
    wide = table.assign(row=table.groupby("ID").cumcount()).pivot(index="ID", columns="row")
    return {name: wide[name].to_numpy(float) for name in table.columns.drop("ID")}


def maximum(density: Callable[..., Array], effects: int, table: pd.DataFrame, start: Mapping[str, float]) -> Exact:
    """With no `effects` to integrate, `density` is the deviance of all subjects."""

    def values(point: Any) -> dict[str, Any]:
        exp, pairs = (np if isinstance(point, np.ndarray) else jnp).exp, zip(start.items(), point, strict=True)
        return {name: x + move if name.startswith(_SIGNED) else x * exp(move) for (name, x), move in pairs}

    quadrature = Quadrature(lambda point, z, rows: density(values(point), z, rows), effects)
    closed = compiled(jax.value_and_grad(lambda point, rows: density(values(point), rows)))

    def deviance_of(rows: Rows) -> Deviance:
        return quadrature.deviance(rows, _NODES[effects]) if effects else lambda point: closed(point, rows)

    def scores() -> np.ndarray:
        subjects = ({name: x[[i]] for name, x in rows.items()} for i in range(table["ID"].nunique()))
        return np.array([deviance_of(subject)(top)[1] / 2 for subject in subjects])

    deviance = deviance_of(rows := by_subject(table))
    top = polish(deviance, np.zeros(len(start))).point
    return described(deviance, top, values, scores)


def described(
    deviance: Deviance, top: np.ndarray, values: Callable[[np.ndarray], Values], scores: Callable[[], np.ndarray]
) -> Exact:
    """`values` names the parameters at a point, and `scores` gives each subject's at the `top`."""
    estimate, (height, gradient) = pd.Series(values(top)), deviance(top)
    steps = 1e-6 * np.eye(len(top))
    slopes = np.array([(pd.Series(values(top + step)) - estimate) / 1e-6 for step in steps]).T
    bread = slopes @ np.linalg.inv(curvature_at(deviance, top, gradient, _DIFFERENCE) / 2)
    se = pd.Series(np.sqrt(np.diag(bread @ slopes.T)), estimate.index)
    return Exact(estimate, float(height), se, lambda: pd.Series(np.linalg.norm(bread @ scores().T, axis=1), se.index))
