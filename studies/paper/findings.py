"""The figures behind the verdict on each of the paper's findings."""

from typing import Any

import numpy as np
import pandas as pd
from common.scenarios import PAPER, WITH_DEFAULTS, Scenario
from scipy.stats import t

from paper.chains import FAILURES
from paper.tables import binomial_tests, by_parameter, pooled, usual

BOOTSTRAPS = ["case", "par", "np", "cnp"]


def coverages(rows: pd.DataFrame) -> pd.DataFrame:
    """90% coverages in percent, starred where they miss. Holm's correction is over one method's cells."""
    tests = binomial_tests(rows)
    cells = (100 * tests["coverage"]).map("{:.1f}".format) + np.where(tests["missed"], "*", "")
    lines = tests.assign(hits=tests["coverage"] * tests["used"]).groupby(["scenario", "method"], observed=True)
    mean = 100 * lines["hits"].sum() / lines["used"].sum()
    table = by_parameter(tests, cells).fillna("").assign(mean=mean, K=lines["K"].max())
    return table.reset_index()


def drifts(rows: pd.DataFrame) -> pd.DataFrame:
    """The bias of the fit, and how far each bootstrap's mean lies beyond the fit, in percent of the truth."""
    bias = by_parameter(rows, rows["relative_bias"])
    fit = bias.xs("observed", level="method", drop_level=False)
    beyond = bias.query("method in @BOOTSTRAPS").sub(fit.droplevel("method"), level="scenario")
    table = pd.concat([fit.reset_index().assign(method="fit"), beyond.reset_index()])
    return table.sort_values("scenario", kind="stable", ignore_index=True)


def advantage(rows: pd.DataFrame, method: str = "cnp") -> pd.DataFrame:
    """Its mean coverage less each other bootstrap's on the same data sets, in points, with a 95% interval.

    This is a weighted paired t interval, with the scenario as the unit and its number of data sets as the weight.
    """
    means = 100 * rows.pivot_table("coverage", "scenario", "method", observed=True)[BOOTSTRAPS].dropna()
    weights = rows[rows["method"] == method].groupby("scenario", observed=True)["K"].max()[means.index]
    gaps = means.drop(columns=method).rsub(means[method], axis=0)
    mean, freedom = weights @ gaps / weights.sum(), len(gaps) - 1 or np.nan
    margin = t.ppf(0.975, freedom) * np.sqrt(weights @ (gaps - mean) ** 2 / weights.sum() / freedom)
    table = pd.DataFrame({"difference": mean, "from": mean - margin, "to": mean + margin, "scenarios": len(gaps)})
    return table.rename_axis(f"{method} less").reset_index()


def extra_cost(facts: list[dict[str, Any]]) -> pd.DataFrame:
    """How much longer cnp takes than each other bootstrap, in percent, over the paper's scenarios."""
    seconds = pd.DataFrame([run["seconds"] for run in facts if run["run"] in {s.name for s in PAPER}])
    extra = 100 * (seconds[BOOTSTRAPS[:-1]].rdiv(seconds["cnp"], axis=0) - 1)
    return extra.agg(["min", "median", "max"]).T.rename_axis("cnp against").reset_index()


def posteriors(metrics: pd.DataFrame) -> pd.DataFrame:
    """Each Bayesian run's 90% coverage over its parameters, and how many of its data sets failed or gave a warning."""
    tests = binomial_tests(metrics[metrics["method"].str.startswith("bayes")])
    failures = tests.reindex(columns=list(FAILURES)).astype("Int64")
    runs = tests.assign(coverage=100 * tests["coverage"], **failures).groupby(["scenario", "method"], observed=True)
    counts = {"K": ("K", "max"), "failed": ("failed", "max"), "warned": ("doubtful", "max")}
    counts |= {heading: (column, "max") for column, heading in FAILURES.items()}
    table = runs.agg(**counts, mean=("coverage", "mean"), lowest=("coverage", "min"), missed=("missed", "sum"))
    table = table.reset_index()
    table.insert(2, "sampler", ["default" if name in WITH_DEFAULTS else "NUTS" for name in table["scenario"]])
    return table


def findings(metrics: pd.DataFrame, facts: list[dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """A table or two for each of the paper's findings, by title. Without its scenarios and methods, there are none."""
    rows = usual(metrics[metrics["group"] != "beyond"])
    if not {"linearised", "observed", *BOOTSTRAPS} <= set(rows["method"]):
        return {}
    resampled = rows[rows["method"].isin(BOOTSTRAPS)]
    wald = pooled(rows[rows["method"].isin(["linearised", "observed"])], lambda scenario: scenario.situation)

    def by_noise(scenario: Scenario) -> str | None:
        return None if scenario.group == "unbalanced" else f"{scenario.group}, σ = {scenario.sigma}"

    def by_model(scenario: Scenario) -> str | None:
        return None if scenario.group == "unbalanced" else f"{scenario.group} {scenario.model_name}"

    def by_balance(scenario: Scenario) -> str | None:
        return scenario.group if scenario.situation == "rich" else None

    return {
        "1. Wald intervals: coverage": coverages(wald),
        "1. Wald intervals: bias of the standard error": by_parameter(wald, wald["se_relative_bias"]).reset_index(),
        "2. The four bootstraps: coverage": coverages(pooled(resampled, lambda scenario: "all")),
        "2. The four bootstraps: differences in mean coverage": advantage(resampled),
        "3. Sparse Hill: coverage": coverages(pooled(resampled, by_model)),
        "4. Unbalanced designs: coverage": coverages(pooled(resampled, by_balance)),
        "4. Unbalanced designs: bias of the fit, and drift from it": drifts(pooled(rows, by_balance)),
        "5. Noise: coverage": coverages(pooled(resampled, by_noise)),
        "5. Noise: bias of the fit, and drift from it": drifts(pooled(rows, by_noise)),
        "6. Extra time of cnp": extra_cost(facts),
    }
