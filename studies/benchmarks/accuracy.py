"""How near fits come to the exact maximum, which a quadrature finds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from reference import cases
from reference.likelihoods import Exact
from replicates.data_sets import DESIGNS, data_set

import ppnlme
from benchmarks.waiting import SEED

Figures = Iterator[tuple[str, dict[str, Any]]]
DATA_SETS = {"emax_rich": 10, "hill_rich": 10, "emax_sparse": 10, "hill_sparse": 4}
POOR_START = {"E0": 10, "Emax": 60, "ED50": 1000, "omega2_E0": 0.1, "Omega": 0.1 * np.eye(2), "sigma": 0.25}
SEEDS = 8


def _distance(errors: pd.Series | pd.DataFrame, se: pd.Series) -> float:
    """The root mean square, in standard errors."""
    return float(np.sqrt(np.mean(np.square((errors / se).to_numpy(float)))))


def against_exact(fit: ppnlme.Fit, exact: Exact) -> dict[str, Any]:
    found, (estimates, deviance, se, _) = fit.summary(), exact
    return {
        "distance": _distance(found["estimate"] - estimates, se),
        "worst_se_error": float((found["se"] / se - 1).abs().max()),
        "deviance_error": abs(-2 * fit.log_likelihood - deviance),
        "converged": fit.converged,
        "boundary": bool(fit.boundary),
    }


def _simulated(design: str, number: int, **options: Any) -> dict[str, Any]:
    fit = ppnlme.fit(DESIGNS[design].model, data_set(design, SEED, number), progress=False, **options)
    return against_exact(fit, cases.exact(design, SEED, number))


def fits() -> Figures:
    """A maximum on a boundary has no standard errors to measure with, so only its height is compared."""
    for name in cases.CASES:
        yield name, against_exact(cases.fitted(name), cases.exact(name))
    for design, count in DATA_SETS.items():
        found = pd.DataFrame([_simulated(design, number) for number in range(count)])
        inside = found[~found["boundary"]]
        counts = {"data_sets": count, **found[["converged", "boundary"]].sum().to_dict()}
        worst = inside[["distance", "worst_se_error"]].max().to_dict() | {
            "deviance_error": found["deviance_error"].max()
        }
        poor = _simulated(design, int(inside.index[0]), init=POOR_START)["distance"]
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
