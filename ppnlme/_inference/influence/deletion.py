"""`influence`: fit again without each subject in turn."""

import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppnlme._errors import ConvergenceWarning, DataError
from ppnlme._estimation import Fit, Likelihood, Refitter, check_fit
from ppnlme._execution import Task, run_tasks
from ppnlme._inference.bootstrap import loses_a_parameter
from ppnlme._inference.common import ALGORITHM, doubts_about
from ppnlme._inference.influence.result import Influence
from ppnlme._runtime import double_precision, random_stream

_PRECISION = 0.02  # of a refit, in standard errors; a subject among 100 typically moves an estimate by 0.1
# A Newton step shorter than this, in standard errors, is off by less than a refit's own Monte Carlo error. Most
# subjects of a large study need no more.
_SHORT_STEP = 0.15
_FEWEST_SUBJECTS = 3


@double_precision()
def influence(
    fit: Fit,
    *,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Influence:
    """How far each estimate moves when one subject is left out, and each subject's Cook's distance.

    Each subject gets a refit, unless one Newton step moves the estimates by under 0.15 standard errors, which then
    stands for it. A subject without whom a parameter has no data, or the refit fails, has NaN and is named in a
    warning.

    Args:
        fit: The result of `ppnlme.fit`.
        workers: The number of local cores; by default all. It changes no result.
        client: A Dask client, to run on its cluster in place of local cores.
        checkpoint: A folder that keeps finished work, so that the same call carries on after an interruption.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> moves = ppnlme.influence(fit, progress=False).summary()
        >>> int(moves["ka"].idxmin())  # the subject that absorbs fastest
        9
    """
    basis = check_fit(fit).basis
    random_stream(seed)
    if basis.program.subjects < _FEWEST_SUBJECTS:
        raise DataError(
            f"Leaving out one subject needs at least {_FEWEST_SUBJECTS}, and the fit has {basis.program.subjects}."
        )
    settings = {"seed": int(seed), "algorithm": ALGORITHM}
    outcomes = run_tasks(
        _Deletions(fit, int(seed)),
        basis.program.subjects,
        identity={"method": "influence", "fit": basis.identity(), **settings},
        workers=workers,
        client=client,
        checkpoint=checkpoint,
        progress=progress,
        label="influence",
    )
    estimates, statuses = (np.array([outcome[name] for outcome in outcomes]) for name in ("estimate", "status"))
    doubts = doubts_about(fit, "measures of influence")
    result = Influence.of(fit, estimates, statuses, settings, doubts)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


@dataclass(frozen=True)
class _Deletions:
    fit: Fit
    seed: int

    @double_precision()
    def prepare(self) -> Task:
        self._likelihood(0).evaluate(self.fit.basis.maximum.restart, 0)  # compile it once
        return self._without

    @cached_property
    def _refit(self) -> Refitter:
        basis = self.fit.basis
        precision = min(basis.settings["precision"], _PRECISION)
        return Refitter(basis.program, basis.anchor, precision, bool(self.fit.unidentified))

    def _likelihood(self, subject: int) -> Likelihood:
        basis, rng = self.fit.basis, random_stream(self.seed, "influence", subject)
        weights = basis.program.batch.weights(np.arange(basis.program.subjects) != subject)
        return Likelihood(basis.program, basis.frames(), rng, basis.settings["kernel"], weights=weights)

    @double_precision()
    def _without(self, subject: int) -> dict[str, Any]:
        program, maximum, scores = self.fit.basis.program, self.fit.basis.maximum, self.fit.basis.anchor.scores
        unknown = np.full(len(program.parameters.layout.names), np.nan)
        if loses_a_parameter(scores, np.delete(np.arange(program.subjects), subject)):
            return {"estimate": unknown, "status": "no other subject has data on some parameter"}
        score = scores[subject] - scores.mean(axis=0)
        step = -maximum.covariance @ score
        if not maximum.held.any() and -step @ score < _SHORT_STEP**2:
            return {"estimate": program.parameters.scalars(maximum.point + step, often=True), "status": "ok"}
        try:
            optimum = self._refit(self._likelihood(subject), program.batch.members)[0].optimum
        except np.linalg.LinAlgError:
            return {"estimate": unknown, "status": "the information became singular"}
        if optimum.failure:
            return {"estimate": unknown, "status": str(optimum.failure)}
        return {"estimate": program.parameters.scalars(optimum.point, often=True), "status": "ok"}
