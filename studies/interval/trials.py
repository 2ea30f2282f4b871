"""What is done with one data set: the test at the true values, or a whole run of `confint`.

An interval covers if its test accepts the true value, so no limit need be found. Nor need every replicate be fitted:
a parameter gets the first replicates that `confint` would give it, in stages, until its root is clearly inside or
outside the range that is accepted at 90%.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from interval.candidates import REPLICATE, UNFITTED, candidates
from interval.problems import Problem
from ppnlme._estimation import Fit
from ppnlme._execution import Task
from ppnlme._inference.common import stacked
from ppnlme._inference.confint import calibrated, calibrated_limits
from ppnlme._inference.confint.calibration import Calibration, calibrate
from ppnlme._inference.confint.contradiction import FEWEST_SUBJECTS, SUSPECT, Allowance, allowance_for, scatter_of
from ppnlme._inference.confint.replicates import Calibrator, replicates_for
from ppnlme._runtime import double_precision

LEVELS = (0.9, 0.95)
_ACCEPTED = 1.0  # a smaller root is accepted without replicates: only a mean beyond ±0.64 could reject it
_FIRST_STAGE = 12  # replicates; each later stage doubles them
_SETTLED = 1.25  # times the error with which a stage predicts the whole calibration
_CLEAR_EXCESS = 0.4  # from the threshold; the first few replicates give it with an error of about 0.25
_LEAST_ERROR = 0.5  # of one replicate, since few replicates may understate their own


@dataclass(frozen=True)
class Trials:
    """The job. Each value of an outcome is over the parameters, or the same for all."""

    problem: Problem
    seed: int
    first: int
    kind: str  # "test", "whole" for a whole run, or "candidates"

    def prepare(self) -> Task:
        return self._data_set

    @double_precision()
    def _data_set(self, number: int) -> dict[str, Any]:
        fit = self.problem.fit(self.seed, self.first + number)
        roots = self.problem.roots(fit)
        if self.kind == "candidates":
            found = candidates(fit, self.problem.scalars)
        else:
            found = self._whole(fit) if self.kind == "whole" else self._test(fit, roots)
        return {"converged": int(fit.converged), "boundary": int(bool(fit.boundary)), "root": roots, **found}

    def _test(self, fit: Fit, roots: np.ndarray) -> dict[str, Any]:
        calibrator = Calibrator(fit, self.problem.scalars, "par", fit.settings["seed"])
        count, allowance, warned = replicates_for(fit.basis.program), Allowance.none(len(roots)), np.nan
        if self.problem.subjects >= FEWEST_SUBJECTS:
            allowance, warned = _contradiction(calibrator, count)
        found = allowance._asdict() | {"warned": warned}
        first = calibrator(0)  # for the calibration that is pooled over the data sets
        found |= {f"par_{name}": first[name].astype(float) for name in REPLICATE}
        if self.problem.pooled:
            return found
        calibration = _until_settled(calibrator, [first], roots, allowance, count)
        return found | {
            "mean": calibration.mean,
            "sd": calibration.sd,
            "cramped": calibration.cramped,
            "used": calibration.used,
        }

    def _whole(self, fit: Fit) -> dict[str, Any]:
        started = time.process_time()
        result = calibrated(fit, max_level=LEVELS[-1], seed=fit.settings["seed"], workers=1, progress=False)
        found: dict[str, Any] = {"seconds": time.process_time() - started, "truth": self.problem.truth}
        table, curves = result.summary(LEVELS[0]), result.curves
        plain = curves.assign(root_mean=0 * curves["root_mean"], root_skewness=0 * curves["root_mean"]).assign(
            root_sd=curves["root_sd"] ** 0, root_widening=curves["root_sd"] ** 0
        )
        found |= {name: table[name].to_numpy() for name in ("lower", "upper", "lower_mcse", "upper_mcse")}
        found |= dict(zip(("profile_lower", "profile_upper"), calibrated_limits(plain, LEVELS[0]), strict=True))
        return found | {name: column.to_numpy() for name, column in result.calibration.items()}


def _contradiction(calibrator: Calibrator, count: int) -> tuple[Allowance, int]:
    """And whether it warns. The replicates need no fit, and the first few mostly tell whether the data are suspect."""
    drawn, none = list[dict[str, Any]](), np.zeros(len(calibrator.scalars), bool)
    for stage in (min(UNFITTED, count), count):
        drawn += [calibrator(number, none) for number in range(len(drawn), stage)]
        parts = calibrator.fit, "par", calibrator.observed(), stacked(drawn)
        if abs(np.nanmax(scatter_of(*parts).excess) - SUSPECT) > _CLEAR_EXCESS:
            break
    return allowance_for(*parts), int(scatter_of(*parts).certain.any())


def _until_settled(
    calibrator: Calibrator, drawn: list[dict[str, Any]], roots: np.ndarray, allowance: Allowance, count: int
) -> Calibration:
    undecided, stage = np.abs(roots) > _ACCEPTED, _FIRST_STAGE
    while True:
        drawn += [calibrator(number, undecided) for number in range(len(drawn), stage) if undecided.any()]
        calibration = calibrate(stacked(drawn), *allowance)
        edges, errors = calibration.accepted(LEVELS[0])
        doubt = _SETTLED * np.maximum(errors, _LEAST_ERROR / np.sqrt(stage)) * np.sqrt(1 - stage / count)
        undecided &= np.any(np.abs(roots - edges) < doubt, axis=0) | (calibration.used == 0)
        if stage == count or not undecided.any():
            return calibration
        stage = min(2 * stage, count)
