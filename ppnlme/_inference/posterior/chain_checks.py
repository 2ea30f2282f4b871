"""Whether chains can be trusted: ArviZ's rank-normalised diagnostics, and what NUTS itself reports."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._inference.posterior.chains import DEEPEST_TREE
from ppnlme._results import to_idata

_LARGEST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 400
_TOLERATED_DIVERGENCES = 0.01
_NOTABLE_DIVERGENCES = 0.001
_WANTED_EFFICIENCY = 0.3  # of 4,000 draws, enough that chance alone seldom puts R-hat over 1.01
_MOST_THINNING = 8
_FEWEST_DRAWS = 8  # per chain, for any diagnostic


def diagnose(values: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    """`r_hat`, `ess_bulk` and `ess_tail` for values over (chain, draw, scalar). Missing where a scalar never moves."""
    import arviz

    table = pd.DataFrame(np.nan, pd.Index(list(names), name="parameter"), ["r_hat", "ess_bulk", "ess_tail"])
    moving = np.ptp(values, axis=(0, 1)) > 0
    if values.shape[1] < _FEWEST_DRAWS or not moving.any():
        return table
    if len(values) == 1:  # ArviZ gives no R-hat for one chain, so compare its halves
        values = values[0, values.shape[1] % 2 :].reshape(2, -1, len(names))
    data = to_idata({"posterior": xr.Dataset({"x": (("chain", "draw", "scalar"), values[..., moving])})})
    with np.errstate(all="ignore"):
        found = arviz.rhat(data), arviz.ess(data, method="bulk"), arviz.ess(data, method="tail", prob=(0.05, 0.95))
    table.loc[moving] = np.stack([column["x"].values for column in found], axis=1)
    return table


def thinning_needed(free: pd.DataFrame, kept: int, thin: int) -> int:
    """How many iterations each kept draw should stand for. That is `thin` when it will do, or when no more would."""
    effective = free["ess_bulk"].min()
    wanted = thin * _WANTED_EFFICIENCY * kept / effective
    if not wanted < 3 * _MOST_THINNING:
        return thin
    unmixed = effective >= _FEWEST_EFFECTIVE and free["r_hat"].max() > _LARGEST_R_HAT
    return min(max(int(np.ceil(wanted)), thin + int(unmixed)), _MOST_THINNING)


def could_converge(draws: int, chains: int) -> bool:
    """Whether there are enough draws for more precise ones to pass the checks."""
    return draws >= _FEWEST_DRAWS and draws * chains >= 1.5 * _FEWEST_EFFECTIVE


def judge(free: pd.DataFrame, records: Mapping[str, np.ndarray]) -> tuple[bool, list[str]]:
    """Whether the chains converged, and every reason for doubt.

    `free` diagnoses the scalars that should move. `records` are of every transition, kept or not.
    """
    doubts, effective = [], free[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    longer = "draws=" if np.isnan(records["n_steps"]).all() else "draws= and warmup="
    if unknown := ", ".join(free.index[free.isna().any(axis=1)]):
        doubts.append(f"There are too few distinct draws to check {unknown}. Raise {longer}.")
    if unmixed := ", ".join(free.index[free["r_hat"] > _LARGEST_R_HAT]):
        doubts.append(
            f"The chains disagree: R-hat is over {_LARGEST_R_HAT} for {unmixed} (up to {free['r_hat'].max():.3f}). "
            f"Raise {longer}; if it stays, the posterior may have several modes."
        )
    if few := ", ".join(free.index[effective < _FEWEST_EFFECTIVE]):
        doubts.append(
            f"The effective sample size is under {_FEWEST_EFFECTIVE} for {few} (down to {effective.min():.0f}), so "
            "their intervals are imprecise. Raise draws=."
        )
    diverging = records["diverging"]
    converged = not doubts and bool(diverging.mean() < _TOLERATED_DIVERGENCES)
    if diverging.mean() > _NOTABLE_DIVERGENCES:
        doubts.append(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so the chains may have missed part of the "
            "posterior. Raise target_acceptance= toward 1, or give priors to what the data say little about."
        )
    if (cut := np.mean(records["n_steps"] >= 2**DEEPEST_TREE - 1)) > 0.1:
        doubts.append(
            f"{cut:.0%} of the trajectories were cut off at {2**DEEPEST_TREE - 1} steps. That is slow, and often means "
            "that the data cannot tell some parameters apart: fix one, or give it a prior."
        )
    return converged, doubts
