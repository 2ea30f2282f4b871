"""`compare_models`: fits of the same observations, by their information criteria."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppnlme._errors import ConvergenceWarning, DataError, brief
from ppnlme._estimation import Fit
from ppnlme._inference.common import check_same_scale, observations_of
from ppnlme._runtime import double_precision


@double_precision()
def compare_models(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """A row for each of several fits of the same observations. They need not be nested.

    `parameters` counts the free ones. `mcse` is the Monte Carlo error of `minus_2_log_likelihood`, and so of `aic` and
    `bic`. `delta_aic` and `delta_bic` are the distances from the lowest, each with its own Monte Carlo error: a
    difference within two of those may change sign with the seed, unless both fits get a smaller `precision`.

    Args:
        fits: Maps names to fits. Their tables may differ in covariates, names and order, but not in the subjects'
            observations. Nor may only one program transform those, or take them for counts. Loaded fits need their
            programs.

    Examples:
        >>> import ppnlme
        >>> data = ppnlme.datasets.theophylline()
        >>> free = ppnlme.fit(ppnlme.models.oral, data, progress=False)
        >>> slow = ppnlme.fit(ppnlme.models.oral, data, fixed={"ka": 0.5}, progress=False)
        >>> ppnlme.compare_models({"free": free, "slow": slow})["delta_aic"].idxmin()
        'free'
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError(
            f"compare_models takes a dict of fits by name, as in {{'base': fit, 'weight': other}}, not {brief(fits)}."
        )
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"compare_models takes results of ppnlme.fit, but {name!r} is {brief(fit)}.")
    _check_same_observations(fits)
    for name, fit in fits.items():
        if not fit.converged or fit.unidentified:
            problem = f"cannot determine {', '.join(fit.unidentified)}" if fit.converged else "did not converge"
            warnings.warn(f"The fit {name!r} {problem}, so its criteria cannot be trusted.", ConvergenceWarning, 3)
    members = list(fits.values())
    columns: dict[str, Any] = {
        "parameters": [len(fit.basis.maximum.point) for fit in members],
        "minus_2_log_likelihood": [-2 * fit.log_likelihood for fit in members],
        "mcse": np.array([2 * fit.log_likelihood_se for fit in members]),
        "aic": np.array([fit.aic for fit in members]),
        "bic": np.array([fit.bic for fit in members]),
    }
    best = {criterion: int(np.argmin(columns[criterion])) for criterion in ("aic", "bic")}
    columns |= {f"delta_{criterion}": columns[criterion] - columns[criterion][i] for criterion, i in best.items()}
    for criterion, i in best.items():
        others = np.array([fit is not members[i] for fit in members])
        columns[f"delta_{criterion}_mcse"] = others * np.hypot(columns["mcse"], columns["mcse"][i])
    return pd.DataFrame(columns, index=pd.Index(list(fits), name="model", tupleize_cols=False))


def _check_same_observations(fits: Mapping[Any, Fit]) -> None:
    """The tables may differ in all else: in covariates, dosing records, names, and the order of their rows."""
    (first, base), *others = fits.items()
    ours = _by_subject(base) if others else {}
    for name, fit in others:
        theirs = _by_subject(fit)
        if Counter(ours.values()) != Counter(theirs.values()):
            sizes = [f"{sum(map(len, each.values()))} observations of {len(each)} subjects" for each in (ours, theirs)]
            label = next(label for label in (*ours, *theirs) if ours.get(label) != theirs.get(label))
            raise DataError(
                f"The fits {first!r} and {name!r} have different observations: {sizes[0]}, and {sizes[1]}; they first "
                f"differ at subject {label}. Likelihoods can be compared only on the same observations. Fit all "
                "models to one table."
            )
        check_same_scale(base.basis.program, fit.basis.program)


def _by_subject(fit: Fit) -> dict[str, tuple[float, ...]]:
    """Each subject's observed values, in rising order."""
    table, values = fit.basis.table, np.array(list(observations_of(fit.basis.program).values()))
    own = (values.reshape(-1, len(table.subject_index))[:, rows] for rows in table.rows)
    return {str(label): tuple(np.sort(x[~np.isnan(x)]).tolist()) for label, x in zip(table.labels, own, strict=True)}
