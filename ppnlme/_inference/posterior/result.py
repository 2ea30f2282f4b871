"""The result of `posterior`."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ppnlme._errors import ModelError
from ppnlme._estimation import Fit, Likelihood
from ppnlme._execution import Task, check_count, run_tasks
from ppnlme._inference.posterior.chain_checks import diagnose, judge
from ppnlme._inference.posterior.chains import DEEPEST_TREE
from ppnlme._inference.posterior.priors import Prior
from ppnlme._lanes import Staged
from ppnlme._optimise import effort_for
from ppnlme._results import Drawn, Layout, Stored, percentile_table
from ppnlme._runtime import compiled_quickly, double_precision, random_stream

_AXES = ("chain", "draw")


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Drawn):
    """Draws of the parameters given the data, made by `ppnlme.posterior`.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> bayes = ppnlme.posterior(fit, progress=False)
        >>> dict(bayes.draws.sizes), bool(bayes.summary()["r_hat"].max() <= 1.01)
        ({'chain': 4, 'draw': 1000}, True)
    """

    kind: ClassVar[str] = "posterior"
    method: ClassVar[str] = "bayes"  # type: ignore[misc]

    fit: Fit
    converged: bool  # R-hat is at most 1.01, effective sample sizes at least 400, and divergences under 1%
    divergences: int  # after the warm-up, in transitions that were thinned out too
    warnings: tuple[str, ...]
    _priors: Mapping[str, str]
    _settings: Mapping[str, Any]
    _data: Mapping[str, xr.Dataset]  # posterior, sample_stats, diagnostics, points, and perhaps log_likelihood

    @classmethod
    def of(cls, fit: Fit, transitions: Mapping[str, np.ndarray], prior: Prior, settings: Mapping[str, Any]) -> Self:
        records = {name: x[:, settings["thin"] - 1 :: settings["thin"]] for name, x in transitions.items()}
        points, layout, parameters = records["point"], fit.basis.layout, fit.basis.program.parameters
        coordinates = {axis: np.arange(length) for axis, length in zip(_AXES, points.shape, strict=False)}
        values = layout.flatten(jax.device_get(_constrain(parameters.staged, points)))
        statistics = {name: x for name, x in records.items() if name != "point"}
        statistics["tree_depth"] = np.log2(records["n_steps"]).astype(int) + 1
        statistics["reached_max_treedepth"] = statistics["tree_depth"] >= DEEPEST_TREE
        diagnostics = diagnose(values, layout.names)
        converged, doubts = judge(diagnostics.iloc[parameters.owners], transitions)
        if not fit.converged:
            doubts.append(
                "The fit did not converge. The chains started from it, so they may have missed a higher mode."
            )
        if fit.unidentified:
            doubts.append(
                f"The data cannot determine {', '.join(fit.unidentified)}: the priors decide their posterior."
            )
        data = {
            "posterior": layout.to_dataset(values, _AXES, coordinates),
            "sample_stats": xr.Dataset({name: (_AXES, x) for name, x in statistics.items()}, coordinates),
            "diagnostics": diagnostics.to_xarray(),
            "points": xr.Dataset({"point": ((*_AXES, "coordinate"), points)}, coordinates),
        }
        return cls(
            fit,
            converged,
            int(transitions["diverging"].sum()),
            (*doubts, *prior.doubts),
            prior.statements,
            settings,
            data,
        )

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each parameter that is not fixed, in words."""
        return dict(self._priors)

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._settings)

    @property
    def draws(self) -> xr.Dataset:
        return self._data["posterior"].copy(deep=True)

    @property
    def sample_stats(self) -> xr.Dataset:
        """What NUTS reports of each draw, under ArviZ's names."""
        return self._data["sample_stats"].copy(deep=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Medians, SDs (`se`) and equal-tailed intervals; then `mean`, `r_hat`, `ess_bulk` and `ess_tail`.

        Args:
            level: The level of the intervals.
        """
        table = percentile_table(self._layout, self._data["posterior"], None, level)
        table.loc[self.fit.basis.scalars.fixed, ["se", "rse"]] *= 0  # not the rounding error of a mean
        return table.assign(**{str(name): x.values for name, x in self._data["diagnostics"].items()})

    @double_precision()
    def with_log_likelihood(self, samples: int = 320, *, workers: int | None = None, progress: bool = True) -> Self:
        """A new result with a `log_likelihood` group, with which ``arviz.loo`` leaves out one subject at a time.

        Args:
            samples: The least number of importance samples that integrate a subject's random effects out at each draw.
            workers: The number of local cores; by default all. It changes no result.
            progress: Whether to show how far the work is, on standard error.
        """
        points = self._data["points"]["point"]
        flat, effort = points.values.reshape(-1, points.shape[-1]), effort_for(check_count(samples, "samples"))
        job = _Marginals(self.fit, flat, effort, self._settings["seed"])
        outcomes = run_tasks(job, len(flat), identity={}, workers=workers, progress=progress, label="log-likelihood")
        values = np.array([outcome["values"] for outcome in outcomes]).reshape(*points.shape[:2], -1)
        labels = self.fit.basis.table.labels
        if len(failed := np.flatnonzero(~np.isfinite(values).all(axis=(0, 1)))):
            raise ModelError(
                f"The marginal likelihood of subject {labels[failed[0]]} could not be computed at every draw. "
                "Raise samples=, and keep individual parameters in their valid range."
            )
        group = xr.Dataset({"marginal": ((*_AXES, "subject"), values)}, {**points.coords, "subject": labels})
        return replace(self, _data={**self._data, "log_likelihood": group})

    @property
    def _layout(self) -> Layout:  # type: ignore[override]
        return self.fit.basis.layout

    def _centre(self) -> None:
        return None

    def _groups(self) -> dict[str, xr.Dataset]:
        return {name: group for name, group in self._data.items() if name not in ("diagnostics", "points")}

    def heading(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        counts = f"{self._settings['chains']} × {self._settings['draws']} draws"
        return (
            f"Posterior of {self.fit.basis.settings['model']}: {verdict}; {counts}; medians and 95% credible intervals"
        )

    def notes(self) -> list[str]:
        transitions = self._settings["chains"] * self._settings["draws"] * self._settings["thin"]
        return [
            f"Divergences: {self.divergences} in {transitions} transitions.",
            "Priors:",
            *(f"  {statement}" for statement in self._priors.values()),
            *self.warnings,
        ]

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups, of_fit = self.fit.stored_part()
        record = {
            "settings": self.settings,
            "converged": self.converged,
            "divergences": self.divergences,
            "warnings": self.warnings,
        }
        settings = {
            "bayes": record | {"groups": list(self._data)},
            "priors": self.priors,
            "seed": self._settings["seed"],
        }
        return {**self._data, **groups}, settings | of_fit

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        record = stored.settings["bayes"]
        data = {name: stored.groups[name] for name in record["groups"]}
        verdict = record["converged"], record["divergences"], tuple(record["warnings"])
        return cls(Fit.restore(stored, model), *verdict, stored.settings["priors"], record["settings"], data)


@functools.partial(compiled_quickly, static=1)
def _constrain(constrain: Staged, points: Array) -> dict[str, Array]:
    return jax.vmap(jax.vmap(functools.partial(constrain, 0)))(jnp.asarray(points))


@dataclass(frozen=True)
class _Marginals:
    """A job with a task for each draw: every subject's marginal log-likelihood there."""

    fit: Fit
    points: np.ndarray
    effort: int
    seed: int

    def prepare(self) -> Task:
        program = self.fit.basis.program
        frames = self.fit.basis.frames()

        @double_precision()
        def task(number: int) -> dict[str, np.ndarray]:
            likelihood = Likelihood(program, frames, random_stream(self.seed, "marginal", number))
            subjects = likelihood.by_subject(likelihood.evaluate(self.points[number], self.effort))
            return {"values": np.asarray(subjects.log_likelihood)}

        return task
