"""How near fits of simulated data come to the exact maximum, which a quadrature finds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common.provenance import STUDIES
from exact.dose_response import RULES, Subjects, point_at, values_at
from exact.polish import curvature_at
from replicates.data_sets import DESIGNS, data_set
from replicates.maxima import maximum

import ppnlme
from benchmarks.waiting import SEED

Figures = Iterator[tuple[str, dict[str, Any]]]
DATA_SETS = {"emax_rich": 10, "hill_rich": 10, "emax_sparse": 10, "hill_sparse": 4}
POOR_START = {"E0": 10, "Emax": 60, "ED50": 1000, "omega2_E0": 0.1, "Omega": 0.1 * np.eye(2), "sigma": 0.25}
SEEDS = 8
_DIFFERENCE = 1e-3  # long enough that a change of the adaptive grid does not show in the curvature


def exact_fit(table: pd.DataFrame, start: pd.Series) -> tuple[pd.Series, pd.Series, float]:
    """The estimates, their standard errors from the observed information, and −2 log-likelihood."""
    subjects = Subjects.of(table)
    found = maximum(subjects, start.to_dict(), None, STUDIES / "runs" / "replicates" / "maxima")[0]
    point, rule = point_at(found.values), RULES[found.rule + 1]

    def deviance(point: np.ndarray) -> tuple[float, np.ndarray]:
        return subjects.deviance(point, rule)

    (height, gradient), steps = deviance(point), 1e-6 * np.eye(len(point))
    covariance = 2 * np.linalg.inv(curvature_at(deviance, point, gradient, _DIFFERENCE))
    slopes = pd.DataFrame([values_at(point + step) for step in steps]).sub(values_at(point)) / 1e-6
    return pd.Series(found.values), np.sqrt((slopes * (covariance @ slopes.to_numpy())).sum()), float(height)


def _distance(errors: pd.Series | pd.DataFrame, se: pd.Series) -> float:
    """The root mean square, in standard errors."""
    return float(np.sqrt(np.mean(np.square((errors / se).to_numpy(float)))))


def against_exact(design: str, number: int, **options: Any) -> dict[str, Any]:
    table = data_set(design, SEED, number)
    fit = ppnlme.fit(DESIGNS[design].model, table, progress=False, **options)
    found = fit.summary()
    estimates, se, deviance = exact_fit(table, found["estimate"])
    return {
        "distance": _distance(found["estimate"] - estimates, se),
        "worst_se_error": float((found["se"] / se - 1).abs().max()),
        "deviance_error": abs(-2 * fit.log_likelihood - deviance),
        "converged": fit.converged,
        "boundary": bool(fit.boundary),
    }


def fits() -> Figures:
    """A maximum on a boundary has no standard errors to measure with, so only its height is compared."""
    for design, count in DATA_SETS.items():
        found = pd.DataFrame([against_exact(design, number) for number in range(count)])
        inside = found[~found["boundary"]]
        counts = {"data_sets": count, **found[["converged", "boundary"]].sum().to_dict()}
        worst = inside[["distance", "worst_se_error"]].max().to_dict() | {
            "deviance_error": found["deviance_error"].max()
        }
        poor = against_exact(design, int(inside.index[0]), init=POOR_START)["distance"]
        yield design, counts | worst | {"poor_start": poor}


def spread() -> Figures:
    """Of the estimates over seeds, beside the Monte Carlo error that the fits claim."""
    problems = {design: (DESIGNS[design].model, data_set(design, SEED, 0)) for design in ("hill_rich", "emax_sparse")}
    for name, problem in {"theophylline": (ppnlme.models.oral, ppnlme.datasets.theophylline()), **problems}.items():
        runs = [ppnlme.fit(*problem, seed=seed, progress=False) for seed in range(SEEDS)]
        se = runs[0].summary()["se"].dropna()
        found = pd.DataFrame([run.summary()["estimate"] for run in runs]).std()
        claimed = pd.DataFrame([run.basis.scalars.monte_carlo_error for run in runs], columns=found.index)
        yield name, {"spread": _distance(found[se.index], se), "monte_carlo_error": _distance(claimed[se.index], se)}
