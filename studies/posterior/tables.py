"""A table for each part, from its rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

from posterior.accuracy import RANKS
from posterior.measuring import Row

Rows = Mapping[str, Row]
_BINS = 10


def _frame(rows: Rows) -> pd.DataFrame:
    return pd.json_normalize(list(rows.values())).set_axis(list(rows))


def agreement(rows: Rows) -> pd.DataFrame:
    errors = {name: np.ravel(list(row["errors"].values())) for name, row in rows.items()}
    found = {name: (len(x), np.sqrt(np.mean(x**2)), np.abs(x).max()) for name, x in errors.items()}
    table = pd.DataFrame(found, ["points", "root mean square", "largest"]).T
    return table.join(_frame(rows).filter(like="ess_bulk"))


def calibration(rows: Rows) -> pd.DataFrame:
    """The ranks in each tenth of their range, and the p-value of a chi-squared test that they are uniform."""
    ranks = _frame(rows).drop(columns="commit")
    counts = ranks.apply(lambda x: np.bincount(x * _BINS // RANKS, minlength=_BINS)).T
    return counts.assign(p=stats.chisquare(counts, axis=1).pvalue)


def scenarios(rows: Rows) -> pd.DataFrame:
    table = _frame(rows)
    groups = table.assign(clean=table["warnings"] == "").groupby(lambda name: name.split()[0], sort=False)
    counts = {"data sets": ("clean", "size"), "no warning": ("clean", "sum"), "median seconds": ("seconds", "median")}
    return groups.agg(**counts, **{"most seconds": ("seconds", "max"), "least ess": ("ess", "min")})


def speed(rows: Rows) -> pd.DataFrame:
    """A rate is the least bulk effective sample size for each CPU second."""
    table, samplers = _frame(rows), ("nuts", "marginal")
    rates = {f"{name}.rate": table[f"{name}.ess_bulk"] / table[f"{name}.seconds"] for name in samplers}
    warned = {f"{name}.warned": table[f"{name}.warnings"] != "" for name in samplers}
    return table.filter(regex="auto|seconds").assign(**rates, **warned)


def catalogue(rows: Rows) -> pd.DataFrame:
    return _frame(rows)[["subjects", "parameters", "covered", "seconds", "r_hat", "ess", "warnings"]]
