"""`stability`: fit again from scattered starts, with other seeds."""

import functools
import os
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ppnlme._errors import ConvergenceWarning, ModelError, brief
from ppnlme._estimation import Fit, check_fit, estimate
from ppnlme._execution import Task, check_count
from ppnlme._inference.common import ALGORITHM, optima_differ, run_or_resume, stacked
from ppnlme._inference.stability.result import Stability
from ppnlme._program import Program
from ppnlme._runtime import double_precision, random_stream

_HALVINGS = 8


@double_precision()
def stability(
    fit: Fit,
    *,
    starts: int = 10,
    spread: float = 1.0,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Stability:
    """Fit again from scattered starting values, each with its own seed, and say whether all reach one optimum.

    Args:
        fit: The result of `ppnlme.fit`.
        starts: The number of fits. Their starts are normal around the estimates.
        spread: Scales the starts' standard deviation. At 1 it is a factor of e for a positive parameter, and for an
            unbounded one its own size or three standard errors, whichever is more.
        workers: The number of local cores; by default all. It changes no result.
        client: A Dask client, to run on its cluster in place of local cores.
        checkpoint: A folder that keeps finished work, so that the same call carries on after an interruption.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.stability(fit, starts=3, spread=0.3, progress=False).stable
        True
    """
    _ = check_fit(fit).basis.program, check_count(starts, "starts"), random_stream(seed)
    if isinstance(spread, bool) or not isinstance(spread, Real) or not 0 <= float(spread) <= 10:
        raise ValueError(f"spread must be a number from 0 (other seeds only) to 10, not {brief(spread)}.")
    settings = {"seed": int(seed), "spread": float(spread), "algorithm": ALGORITHM}
    outcomes = run_or_resume(
        _Restarts(fit, int(seed), float(spread)),
        starts,
        identity={"fit": fit.basis.identity(), "method": "stability", **settings},
        differ=functools.partial(optima_differ, fit),
        workers=workers,
        client=client,
        checkpoint=checkpoint,
        progress=progress,
        label="stability",
    )
    result = Stability(fit, settings, stacked(outcomes))
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def starting_at(program: Program, point: np.ndarray) -> Program:
    """The program with other starting values. It shares the original's compiled code."""
    values = program.parameters.values(point)
    blocks = tuple(replace(block, start=values[block.name]) for block in program.parameters.blocks)
    return replace(program, parameters=replace(program.parameters, blocks=blocks))


@dataclass(frozen=True)
class _Restarts:
    fit: Fit
    seed: int
    spread: float

    def prepare(self) -> Task:
        return self._run

    def _start(self, rng: np.random.Generator) -> np.ndarray:
        """A start at which the density is not finite, so that no fit could begin, is drawn closer."""
        program, maximum = self.fit.basis.program, self.fit.basis.maximum
        errors = np.sqrt(np.abs(np.nan_to_num(np.diag(maximum.covariance))))
        units = np.where(program.parameters.ends > 0, 1.0, np.maximum(np.abs(maximum.restart), 3 * errors))
        offset = self.spread * np.where(units > 0, units, 1.0) * rng.standard_normal(len(units))
        for halving in range(_HALVINGS):
            point = maximum.restart + offset / 2**halving
            if np.isfinite(program.probe.density(program.parameters.values(point), program.start)).all():
                break
        return point

    @double_precision()
    def _run(self, number: int) -> dict[str, Any]:
        program, settings, rng = (
            self.fit.basis.program,
            self.fit.basis.settings,
            random_stream(self.seed, "stability", number),
        )
        point = self._start(rng)
        start = program.parameters.scalars(point)
        outcome = {"start": start, "estimate": start * np.nan, "log_likelihood": np.nan, "log_likelihood_se": np.nan}
        try:
            found = estimate(starting_at(program, point), settings["kernel"], settings["precision"], rng)
        except ModelError:
            return outcome | {"status": "the gradient is not finite at the start"}
        except np.linalg.LinAlgError:
            return outcome | {"status": "the information became singular"}
        return outcome | {
            "estimate": program.parameters.scalars(found.anchor.maximum.point),
            "log_likelihood": found.log_likelihood,
            "log_likelihood_se": found.log_likelihood_se,
            "status": "; ".join(found.summit.failures) or "ok",
        }
