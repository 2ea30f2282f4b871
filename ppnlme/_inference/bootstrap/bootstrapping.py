"""`bootstrap`: the friendly function over the schemes and the refit loop."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ppnlme._errors import ConvergenceWarning, brief
from ppnlme._estimation import Fit, check_fit, check_precision
from ppnlme._execution import check_count
from ppnlme._files import names
from ppnlme._inference.bootstrap.replicates import Replicator
from ppnlme._inference.bootstrap.result import Bootstrap
from ppnlme._inference.bootstrap.schemes.requirements import require_applicable
from ppnlme._inference.common import ALGORITHM
from ppnlme._runtime import double_precision, random_stream

METHODS = ("case", "par", "np", "cnp")
_RELATIVE_PRECISION = 6  # by default, a Monte Carlo error of up to 0.18 SE, which widens an interval by 1.6%


@double_precision()
def bootstrap(
    fit: Fit,
    method: str = "cnp",
    *,
    replicates: int = 200,
    strata: str | Iterable[str] | None = None,
    within_subject: bool = False,
    standard_errors: bool = False,
    precision: float | None = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Bootstrap:
    """Make many data sets like the fitted one, and fit each, starting from the fit's estimates.

    Args:
        fit: The result of `ppnlme.fit`.
        method: How a data set is made. ``"case"`` resamples whole subjects. The others keep each subject's design and
            draw new random effects and residuals: ``"par"`` (parametric) from the fitted distributions, ``"np"``
            (non-parametric) from the subjects' conditional modes, and ``"cnp"`` (conditional non-parametric) from draws
            of their conditional distributions.
        replicates: The number of data sets. A 95% interval needs at least 199.
        strata: Columns within whose levels the case bootstrap draws.
        within_subject: For cnp, each subject draws from its own part of the pools. That describes these subjects
            measured again, and is too narrow for population parameters.
        standard_errors: Whether each replicate also computes its own, for studentized intervals.
        precision: A replicate's Monte Carlo error as a share of a standard error; by default six times the fit's.
        workers: The number of local cores; by default all. It changes no result.
        client: A Dask client, to run on its cluster in place of local cores.
        checkpoint: A folder that keeps finished work, so that the same call carries on after an interruption.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.

    The case bootstrap needs at least 4 subjects. So do np and cnp, unless every random effect belongs to an occasion
    and has at least 4 of those in all.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> boot = ppnlme.bootstrap(fit, "cnp", replicates=200, progress=False)
        >>> bool(boot.summary().loc["CL", "lower"] < 2.7 < boot.summary().loc["CL", "upper"])
        True
    """
    check_count(replicates, "replicates")
    job = replicator(check_fit(fit), method, strata, within_subject, standard_errors, precision, seed)
    result = Bootstrap.run(job, replicates, workers=workers, client=client, checkpoint=checkpoint, progress=progress)
    for doubt in result.warnings:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    return result


def replicator(
    fit: Fit,
    method: str,
    strata: str | Iterable[str] | None = None,
    within_subject: bool = False,
    standard_errors: bool = False,
    precision: float | None = None,
    seed: int = 0,
) -> Replicator:
    """Check a bootstrap's options, and return its job."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {brief(method)}.")
    columns = list(names("strata", strata))
    if columns and method != "case":
        raise ValueError(
            f"strata apply to the case bootstrap only; {method} keeps every subject's design and covariates."
        )
    if within_subject and method != "cnp":
        raise ValueError(f"within_subject applies to the cnp bootstrap only, not to {method}.")
    random_stream(seed)
    default = min(_RELATIVE_PRECISION * fit.basis.settings["precision"], 0.5)
    settings = {
        "method": method,
        "seed": int(seed),
        "strata": columns,
        "within_subject": bool(within_subject),
        "standard_errors": bool(standard_errors),
        "precision": default if precision is None else check_precision(precision),
        "algorithm": ALGORITHM,
    }
    require_applicable(fit.basis.program, method)
    job = Replicator(fit, settings)
    job.check()
    if method == "case" and np.bincount(fit.basis.table.strata(columns)).max() == 1:
        raise ValueError(
            f"Every subject is alone in its stratum (strata={columns}), so every case resample would be the original "
            "data. Stratify by columns with a few levels, or use another method."
        )
    return job
