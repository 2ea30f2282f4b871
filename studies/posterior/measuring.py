"""What every part of the study needs: fits of many data sets of one shape, and a posterior's cost and verdict."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import pandas as pd

import ppnlme
from ppnlme._data import load_table
from ppnlme._estimation import fit_program
from ppnlme._runtime import double_precision

Row = dict[str, Any]
Work = Iterator[tuple[str, Callable[[], Row]]]  # each row's name, and how to make it


class _Compiling:
    """The CPU seconds that JAX has spent tracing and compiling."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._began = 0.0, 0, 0.0
        jax.monitoring.register_scalar_listener(self._begin)
        jax.monitoring.register_event_duration_secs_listener(self._end)

    def _begin(self, event: str, *_: Any, **__: Any) -> None:
        if "/core/compile/" in event:
            self._began, self._depth = self._began if self._depth else time.process_time(), self._depth + 1

    def _end(self, event: str, *_: Any, **__: Any) -> None:
        if "/core/compile/" in event:
            self._depth -= 1
            self.seconds += 0.0 if self._depth else time.process_time() - self._began


_COMPILING = _Compiling()


def sampled(fit: ppnlme.Fit, priors: Any = None, **options: Any) -> tuple[ppnlme.Posterior, Row]:
    """A posterior on one core, and its row. `seconds` are of CPU time, without compilation."""
    began, compiled = time.process_time(), _COMPILING.seconds
    result = ppnlme.posterior(fit, priors, **options, workers=1, progress=False)
    compiling, table = _COMPILING.seconds - compiled, result.summary()
    return result, {
        "sampler": result.settings["sampler"],
        "seconds": time.process_time() - began - compiling,
        "compiling": compiling,
        "r_hat": table["r_hat"].max(),
        "ess": table[["ess_bulk", "ess_tail"]].min(axis=None),
        "ess_bulk": table["ess_bulk"].min(),
        "samples": None if result.rounds is None else int(result.rounds["samples"].sum()),
        "warnings": " ".join(result.warnings),
    }


@dataclass
class Fitter:
    """Fits data sets that differ only in their observations, tracing the program once."""

    model: Callable[..., None]
    first: ppnlme.Fit | None = None

    @double_precision()
    def __call__(self, data: pd.DataFrame) -> ppnlme.Fit:
        if self.first is None:
            self.first = ppnlme.fit(self.model, data, progress=False)
            return self.first
        program = self.first.basis.program
        table = load_table(data, program.table.options)
        return fit_program(program.with_table(table), precision=self.first.basis.settings["precision"], seed=0)
