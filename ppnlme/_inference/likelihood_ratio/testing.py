"""`likelihood_ratio_test`: compare nested fits, with the null distribution simulated from the smaller."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ppnlme._errors import ConvergenceWarning, DataError, ModelError, brief
from ppnlme._estimation import Fit, Likelihood, Refitter, check_fit, estimate, frames_at
from ppnlme._execution import MAX_TASKS, Task
from ppnlme._inference.common import ALGORITHM, check_same_scale, observations_of, run_or_resume, statistics_differ
from ppnlme._inference.likelihood_ratio.result import LikelihoodRatioTest
from ppnlme._optimise import THOROUGH
from ppnlme._program import Program, Subject
from ppnlme._runtime import double_precision, random_stream

_RELATIVE_PRECISION = 2  # a refit that misses by d standard errors loses d² per parameter in −2 log-likelihood
_LIKELIHOOD_ERROR = 0.1
_MORE_EFFORT = 6
_SHORTFALL = 1.0  # how far below zero Monte Carlo error alone may put a replicate's statistic


@double_precision()
def likelihood_ratio_test(
    reduced: Fit,
    full: Fit,
    *,
    replicates: int = 200,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> LikelihoodRatioTest:
    """Test a model against a larger one that holds it as a special case.

    The fits must have the same subjects and observations, and `full` more free parameters; both are checked. That the
    models are nested is yours to ensure.

    Args:
        reduced: The fit of the smaller model.
        full: The fit of the larger one.
        replicates: Data sets that are simulated from `reduced`, and to which both models are fitted. Failed ones are
            left out and counted. That p-value suits few subjects and a null on a boundary, such as a variance of 0; the
            chi-squared one does not. 0 gives only the latter.
        workers: The number of local cores; by default all. It changes no result.
        client: A Dask client, to run on its cluster in place of local cores.
        checkpoint: A folder that keeps finished work, so that the same call carries on after an interruption.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.

    Examples:
        >>> import ppnlme
        >>> data = ppnlme.datasets.theophylline()
        >>> full = ppnlme.fit(ppnlme.models.oral, data, progress=False)
        >>> reduced = ppnlme.fit(ppnlme.models.oral, data, fixed={"ka": 0.5}, progress=False)
        >>> test = ppnlme.likelihood_ratio_test(reduced, full, replicates=9, progress=False)
        >>> test.df, test.p_value
        (1, 0.1)
    """
    _check_same_data(check_fit(reduced), check_fit(full))
    random_stream(seed)
    if isinstance(replicates, bool) or not isinstance(replicates, Integral) or not 0 <= replicates <= MAX_TASKS:
        raise ValueError(f"replicates must be a whole number from 0 to {MAX_TASKS:,}, not {brief(replicates)}.")
    fits = {"reduced": _describe(reduced), "full": _describe(full)}
    if fits["full"]["parameters"] <= fits["reduced"]["parameters"]:
        raise ModelError(
            f"The reduced fit has {fits['reduced']['parameters']} free parameters and the full one "
            f"{fits['full']['parameters']}, but the full one must have more. Pass the smaller model first; compare "
            "models that are not nested by AIC or BIC."
        )
    settings, outcomes = {"seed": int(seed), "algorithm": ALGORITHM}, []
    if replicates:
        reduced.basis.program.require_generator("The bootstrap p-value (replicates=0 does without it)")
        outcomes = run_or_resume(
            _Null(reduced, full, int(seed)),
            replicates,
            identity={
                "method": "likelihood ratio",
                "fit": reduced.basis.identity(),
                "full": full.basis.identity(),
                **settings,
            },
            differ=statistics_differ,
            workers=workers,
            client=client,
            checkpoint=checkpoint,
            progress=progress,
            label="likelihood ratio",
        )
    statistics, statuses = ([outcome[name] for outcome in outcomes] for name in ("statistic", "status"))
    algorithms = np.array([outcome["algorithm"] for outcome in outcomes], int)
    result = LikelihoodRatioTest(fits, settings, np.array(statistics, float), np.array(statuses, str), algorithms)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def _describe(fit: Fit) -> dict[str, Any]:
    found = {name: getattr(fit, name) for name in ("log_likelihood", "log_likelihood_se", "aic", "bic", "converged")}
    doubts = {"boundary": list(fit.boundary), "unidentified": list(fit.unidentified)}
    return {"model": fit.basis.settings["model"], "parameters": len(fit.basis.maximum.point), **found, **doubts}


def _check_same_data(reduced: Fit, full: Fit) -> None:
    """The tables may differ in their options, and in the columns that only one of them has."""
    first, second = reduced.basis.table, full.basis.table
    cure = "Likelihoods can be compared only on the same observations. Fit both models to one table."
    if not np.array_equal(first.subject_index, second.subject_index):
        sizes = " and ".join(f"{len(t.labels)} subjects in {len(t.subject_index)} rows" for t in (first, second))
        raise DataError(f"The two fits have different subjects, or rows in another order: {sizes}. {cure}")
    for column in (name for name in first.values if name in second.values):
        one, other = pd.Series(first.values[column]), pd.Series(second.values[column])
        if (differs := (one != other) & ~(one.isna() & other.isna())).any():
            raise DataError(
                f"The fits' data differ in the column {column!r} at {first.where(differs.argmax())}. {cure}"
            )
    ours, theirs = observations_of(reduced.basis.program), observations_of(full.basis.program)
    if set(ours) != set(theirs):
        raise DataError(f"The reduced fit observes {list(ours)} and the full one {list(theirs)}. {cure}")
    for column in ours:
        if not np.array_equal(ours[column], theirs[column], equal_nan=True):
            raise DataError(f"The two fits observe different rows or codes of the column {column!r}. {cure}")
    check_same_scale(reduced.basis.program, full.basis.program)


def _holding(program: Program, columns: Mapping[str, np.ndarray]) -> Program:
    """The program with new observed values in its batch, which is all that the estimator reads."""

    def filled(group: Subject, rows: np.ndarray) -> Subject:
        new = {
            name: np.asarray(np.where(present, columns[column][rows], group.columns[name]), group.columns[name].dtype)
            for name, present in group.present.items()
            if (column := program.table.find(name) or "") in columns
        }
        return group._replace(columns=group.columns | new)

    batch = program.batch
    return replace(program, batch=replace(batch, groups=tuple(map(filled, batch.groups, batch.positions))))


def _maximum(fit: Fit, program: Program, rng: np.random.Generator) -> tuple[float, str | None]:
    """The log-likelihood of a refit, and why it failed."""
    likelihood = Likelihood(program, frames_at(program.batch, program.start), rng)
    likelihood.start(
        fit.basis.maximum.restart, THOROUGH
    )  # find the new data's conditional distributions before the first step
    likelihood = likelihood.with_kernel(fit.basis.settings["kernel"])
    optimum = Refitter(program, fit.basis.anchor, min(_RELATIVE_PRECISION * fit.basis.settings["precision"], 0.2))(
        likelihood
    )[0].optimum
    likelihood = likelihood.with_kernel("importance")
    for effort in range(THOROUGH + 1, THOROUGH + 1 + _MORE_EFFORT):
        found = likelihood.start(optimum.point, effort)
        if not found.value_variance > _LIKELIHOOD_ERROR**2:
            break
    return found.value, optimum.failure


@dataclass(frozen=True)
class _Null:
    reduced: Fit
    full: Fit
    seed: int

    @double_precision()
    def prepare(self) -> Task:
        program = self.reduced.basis.program
        program.simulate(self.reduced.basis.values, np.random.default_rng(0))  # compile it once
        return self._replicate

    @double_precision()
    def _replicate(self, number: int) -> dict[str, Any]:
        rng, source = random_stream(self.seed, "likelihood ratio", number), self.reduced.basis.program
        simulated = source.observed(source.simulate(self.reduced.basis.values, rng)[0])
        columns = {column: values for name, values in simulated.items() if (column := source.table.find(name))}
        if not all(np.isfinite(values).all() for values in columns.values()):
            return {"statistic": np.nan, "status": "a simulated value is not finite"}
        larger, settings = _holding(self.full.basis.program, columns), self.full.basis.settings
        try:
            with np.errstate(all="ignore"):
                low, low_failure = _maximum(self.reduced, _holding(source, columns), rng)
                high, high_failure = _maximum(self.full, larger, rng)
                if not low_failure and (high_failure or not 2 * (high - low) > -_SHORTFALL):
                    # The full fit's estimates can lie far from these data's, so begin again from the user's start.
                    found = estimate(larger, settings["kernel"], settings["precision"], rng)
                    high, high_failure = found.log_likelihood, "; ".join(found.summit.failures)
        except (np.linalg.LinAlgError, ModelError):
            return {"statistic": np.nan, "status": "the information became singular, or the gradient not finite"}
        statistic = 2 * (high - low)
        short = None if statistic > -_SHORTFALL else "the full model fitted worse than the reduced one"
        return {"statistic": statistic, "status": low_failure or high_failure or short or "ok"}
