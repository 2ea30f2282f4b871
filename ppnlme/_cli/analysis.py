"""A whole analysis, run into a folder from which it can resume.

fit.nc                  the fit, which a later run takes up instead of fitting again
<method>.nc             each method's result
checkpoints/<method>/   each finished replicate
summary.csv, report.html
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppnlme import _estimation as estimation
from ppnlme._cli.model_file import in_brief
from ppnlme._data import load_table
from ppnlme._errors import ConvergenceWarning, DataError, ModelError
from ppnlme._estimation import PRECISION, Fit
from ppnlme._files import Data, TableOptions
from ppnlme._inference.bootstrap import METHODS as BOOTSTRAPS
from ppnlme._inference.bootstrap import Bootstrap, bootstrap, replicator, require_applicable
from ppnlme._inference.confint import confint, confint_first
from ppnlme._inference.posterior import Posterior, posterior, suits_marginal
from ppnlme._program import Model, Program
from ppnlme._report import report
from ppnlme._results import compare, format_number, load, write_csv
from ppnlme._runtime import double_precision

METHODS = ("confint", *BOOTSTRAPS, "bayes")
_STEPS = {"confint": "Finding the calibrated likelihood intervals.", "bayes": "Sampling the posterior."}
_CHECKPOINTS, _LOCK = "checkpoints", ".ppnlme.lock"


@dataclass(frozen=True)
class Analysis:
    model: Model
    data: Data
    folder: Path
    methods: tuple[str, ...]
    replicates: int
    table_options: Mapping[str, Any] = field(default_factory=dict)
    init: Mapping[str, Any] | None = None
    fixed: Mapping[str, Any] | None = None
    kernel: str = "auto"
    precision: float = PRECISION
    strata: tuple[str, ...] = ()
    seed: int = 0
    workers: int | None = None
    client: Any = None
    progress: bool = True

    def run(self, say: Callable[[str], None], show: Callable[[Fit], None]) -> list[Any]:
        """The fit, then each method's result. `say` is told of each step, and `show` is given the fit at once."""
        program = self._checked_program()
        with self._claimed():
            resuming = self._file("fit").exists()
            say(f"Resuming from {self.folder}." if resuming else "Fitting. A model's first run also compiles it.")
            fit = self._earlier_fit(program) if resuming else self._fit()
            for method in self.methods:
                self._refuse_another_run(fit, method)
            for method in self.methods:
                self._restore_checkpoint(fit, method)
            if not resuming:
                fit.save(self._file("fit"))
            show(fit)
            results: list[Any] = [fit]
            for method in self.methods:
                say(_STEPS.get(method, f"Running the {method} bootstrap."))
                results.append(self._result(fit, method))
                results[-1].save(self._file(method))
            write_csv(summaries(results), self.folder / "summary.csv")
            say("Writing the report.")
            report(self.folder / "report.html", *results, seed=self.seed)
        return results

    def _file(self, method: str) -> Path:
        return self.folder / f"{method}.nc"

    def _fit(self) -> Fit:
        options = {name: getattr(self, name) for name in ("init", "fixed", "kernel", "precision", "seed", "progress")}
        return estimation.fit(self.model, self.data, **options, **self.table_options)

    def _result(self, fit: Fit, method: str) -> Any:
        if method == "confint":
            options = {name: getattr(self, name) for name in ("seed", "workers", "client", "progress")}
            return confint(fit, checkpoint=self.folder / _CHECKPOINTS / method, **options)
        return self._posterior(fit) if method == "bayes" else self._bootstrap(fit, method)

    def _bootstrap(self, fit: Fit, method: str, **changes: Any) -> Bootstrap:
        options = {name: getattr(self, name) for name in ("replicates", "seed", "workers", "client", "progress")}
        options |= {"strata": self.strata if method == "case" else None, **changes}
        return bootstrap(fit, method, checkpoint=self.folder / _CHECKPOINTS / method, **options)

    def _posterior(self, fit: Fit) -> Posterior:
        if self._file("bayes").exists():
            return _with_its_warnings(load(self._file("bayes"), self.model))
        options = {name: getattr(self, name) for name in ("seed", "progress", "workers")}
        if suits_marginal(fit.basis.program):  # NUTS takes neither
            options |= {"client": self.client, "checkpoint": self.folder / _CHECKPOINTS / "bayes"}
        return posterior(fit, **options)

    @double_precision()
    def _checked_program(self) -> Program:
        """Raise whatever can be known to be wrong before the fit."""
        table = load_table(self.data, TableOptions(**self.table_options))
        table.strata(self.strata)
        try:
            program = Program.build(self.model, table, self.init, self.fixed)
        except (DataError, ModelError):
            raise
        except (
            Exception
        ) as error:  # A wrong shape or type may only show inside NumPyro, after the program has returned.
            raise ModelError(f"The program fails on these data. {in_brief(error)}") from error
        for method in self.methods:
            if method in BOOTSTRAPS:
                require_applicable(program, method)
        return program

    @contextmanager
    def _claimed(self) -> Iterator[None]:
        """Hold the folder for this run alone."""
        from filelock import FileLock, Timeout

        if not (self._file("fit").exists() or (self.folder / _CHECKPOINTS).exists()):
            for name in ("summary.csv", "report.html", "forest.png"):
                if (self.folder / name).exists():
                    raise self._refusal(f"it has a {name} but no fit.nc")
        with ExitStack() as stack:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(self.folder / _LOCK, timeout=0))
            except Timeout:
                raise DataError(
                    f"{self.folder} is in use by another run. Wait for it, or give another --out."
                ) from None
            except OSError as error:
                raise DataError(f"Cannot write to {self.folder}: {error.strerror}. Give another --out.") from error
            yield

    def _earlier_fit(self, program: Program) -> Fit:
        earlier, parameters = load(self._file("fit")), program.parameters
        if not isinstance(earlier, Fit):
            raise self._refusal("its fit.nc is not a fit")
        settings = earlier.settings
        same = {
            "the table options differ": earlier.basis.table.options == program.table.options,
            "the data differ": earlier.basis.table.digest() == program.table.digest(),
            f"its model ({settings['model']}) has other parameters": earlier.basis.layout == parameters.layout,
            "the priors differ": settings.get("priors", {}) == program.prior_statements,
            "the fixed values differ": settings["fixed"] == parameters.fixed_values,
            "the starting values differ": np.array_equal(
                earlier.basis.scalars.start, parameters.layout.flatten(parameters.starts)
            ),
            f"its kernel is {settings['kernel']}": self.kernel == settings["kernel"]
            or (self.kernel, earlier.basis.first_kernel) == ("auto", "importance"),
        } | {f"its {name} is {settings[name]}": settings[name] == getattr(self, name) for name in ("seed", "precision")}
        if not all(same.values()):
            raise self._refusal(min(same, key=same.__getitem__))
        try:
            return _with_its_warnings(load(self._file("fit"), self.model))
        except ModelError:
            raise self._refusal(f"its model ({settings['model']}) computes something else") from None

    def _refuse_another_run(self, fit: Fit, method: str) -> None:
        if self._file(method).exists():
            earlier = load(self._file(method))
            if getattr(earlier, "method", None) != method or earlier.fit.basis.identity() != fit.basis.identity():
                raise self._refusal(f"its {method}.nc belongs to another fit")
            asked = {"seed": self.seed, "strata": list(self.strata) if method == "case" else []}
            for name, value in asked.items():
                if earlier.settings.get(name, value) != value:
                    raise self._refusal(f"its {method}.nc was made with {name} {earlier.settings[name]}")
        if method in BOOTSTRAPS and (self.folder / _CHECKPOINTS / method).exists():
            # Asking for the first replicate has the checkpoint compare the whole identity.
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                self._bootstrap(fit, method, replicates=1, progress=False)

    def _restore_checkpoint(self, fit: Fit, method: str) -> None:
        """An earlier algorithm's replicates cannot be made again, so if only their result is left, go on from it."""
        folder = self.folder / _CHECKPOINTS / method
        if method in BOOTSTRAPS and self._file(method).exists() and not folder.exists():
            earlier = load(self._file(method))
            earlier.rebuild_checkpoint(
                folder, replicator(fit, method, earlier.settings["strata"], seed=self.seed).settings
            )

    def _refusal(self, reason: str) -> DataError:
        return DataError(
            f"{self.folder} holds another run, and was left as it is: {reason}. "
            "Repeat that run's command, give another --out, or delete the folder."
        )


def summaries(results: list[Any]) -> pd.DataFrame:
    """Every result's `summary()`, over `method` and `parameter`."""
    return pd.concat({result.method: result.summary() for result in results}, names=["method"])


def _with_its_warnings(result: Any) -> Any:
    """A result that is taken up again is as doubtful as when it was made."""
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def comparison(results: Sequence[Any]) -> str:
    """Each parameter's estimate, standard error and 95% limits, with a line per method."""
    table = compare(*confint_first(results)).to_dataframe(dim_order=["parameter", "method"])
    text = table.to_string(float_format=format_number, index_names=False, na_rep="n/a")
    cure = "the rows of confint" if any(result.method == "confint" for result in results) else "--method confint"
    advice = "\n".join(dict.fromkeys(line for result in results for line in result.advice()))
    heading = "Standard errors and 95% intervals (fit: Wald, from the observed information)"
    return "\n\n".join(filter(None, [heading, text, advice.replace("ppnlme.confint(fit)", cure)]))
