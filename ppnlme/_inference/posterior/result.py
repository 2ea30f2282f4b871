"""The result of `posterior`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from ppnlme._estimation import Fit
from ppnlme._execution import check_count
from ppnlme._inference.posterior.chain_checks import diagnose, judge
from ppnlme._inference.posterior.chains import DEEPEST_TREE
from ppnlme._inference.posterior.priors import Prior
from ppnlme._inference.posterior.subjects import AtDraws
from ppnlme._lanes import Staged
from ppnlme._results import Drawn, Layout, Stored, percentile_table
from ppnlme._runtime import compiled_quickly, double_precision

_OWN_GROUPS = ("diagnostics", "points", "rounds")  # which ArviZ does not know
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
    converged: bool  # R-hat is at most 1.01, effective sample sizes at least 400, and the sampler's own checks pass
    divergences: int  # after the warm-up, in transitions that were thinned out too
    warnings: tuple[str, ...]
    _priors: Mapping[str, str]
    _settings: Mapping[str, Any]
    _data: Mapping[str, xr.Dataset]  # posterior, sample_stats, `_OWN_GROUPS`, and what the with_ methods add

    @classmethod
    def of(
        cls,
        fit: Fit,
        transitions: Mapping[str, np.ndarray],
        prior: Prior,
        settings: Mapping[str, Any],
        failures: Sequence[str] = (),
        rounds: pd.DataFrame | None = None,
    ) -> Self:
        """`failures` are the checks of its own that the marginal sampler failed, and `rounds` its table."""
        records = {name: x[:, settings["thin"] - 1 :: settings["thin"]] for name, x in transitions.items()}
        points, layout, parameters = records["point"], fit.basis.layout, fit.basis.program.parameters
        coordinates = {axis: np.arange(length) for axis, length in zip(_AXES, points.shape, strict=False)}
        values = layout.flatten(jax.device_get(_constrain(parameters.staged, points)))
        statistics = {name: x for name, x in records.items() if name != "point"}
        statistics["tree_depth"] = (np.floor(np.log2(records["n_steps"])) + 1).astype(records["n_steps"].dtype)
        statistics["reached_max_treedepth"] = statistics["tree_depth"] >= DEEPEST_TREE
        diagnostics = diagnose(values, layout.names)
        converged, doubts = judge(diagnostics.iloc[parameters.owners], transitions)
        converged, doubts = converged and not failures, [*failures, *doubts]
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
        if rounds is not None:
            data["rounds"] = rounds.to_xarray()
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
        """The options that it was made with. ``settings["sampler"]`` says which sampler ran."""
        return {"sampler": "nuts", **self._settings}

    @property
    def draws(self) -> xr.Dataset:
        """The parameters, over `chain` and `draw`."""
        names = self._layout.to_dataset(self.fit.basis.scalars.estimate).data_vars
        return self._data["posterior"][list(names)].copy(deep=True)

    @property
    def sample_stats(self) -> xr.Dataset:
        """What the sampler reports of each draw, under ArviZ's names. What only NUTS has is otherwise NaN."""
        return self._data["sample_stats"].copy(deep=True)

    @property
    def rounds(self) -> pd.DataFrame | None:
        """For each round of the marginal sampler: its `samples`, how many `failed`, their `effective_sample_size`, the
        `draws` of each subject behind a log-likelihood, its SD (`noise`), and whether it was `kept`. None for NUTS."""
        return self._data["rounds"].to_dataframe().copy() if "rounds" in self._data else None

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
        group = self._at_draws(workers, progress).log_likelihood(check_count(samples, "samples"))
        return replace(self, _data={**self._data, "log_likelihood": group})

    @double_precision()
    def with_individuals(self, *, workers: int | None = None, progress: bool = True) -> Self:
        """A new result whose ``idata.posterior`` also holds each subject's random effects at each draw, over `subject`.

        It gains the deterministic sites that have one value for a subject too, such as an individual clearance. All are
        drawn given the subject's data and that draw's parameters. `draws` and `summary` stay as they are.

        Args:
            workers: The number of local cores; by default all. It changes no result.
            progress: Whether to show how far the work is, on standard error.
        """
        draws = self.draws
        return replace(self, _data={**self._data, "posterior": self._at_draws(workers, progress).individuals(draws)})

    @double_precision()
    def with_predictive(self, *, workers: int | None = None, progress: bool = True) -> Self:
        """A new result whose `idata` also has the groups `observed_data` and `posterior_predictive`.

        At each draw, the same subjects are observed again, with the random effects that `with_individuals` gives them.
        Each observed site is a variable over the table's rows that it observes.

        Args:
            workers: The number of local cores; by default all. It changes no result.
            progress: Whether to show how far the work is, on standard error.
        """
        return replace(self, _data={**self._data, **self._at_draws(workers, progress).predictive()})

    def _at_draws(self, workers: int | None, progress: bool) -> AtDraws:
        scalars = self._layout.from_dataset(self._data["posterior"])
        return AtDraws(
            self.fit, self._data["points"]["point"].values, scalars, self._settings["seed"], workers, progress
        )

    @property
    def _layout(self) -> Layout:  # type: ignore[override]
        return self.fit.basis.layout

    def _centre(self) -> None:
        return None

    def _groups(self) -> dict[str, xr.Dataset]:
        return {name: group for name, group in self._data.items() if name not in _OWN_GROUPS}

    def heading(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        counts = f"{self._settings['chains']} × {self._settings['draws']} draws"
        return (
            f"Posterior of {self.fit.basis.settings['model']}: {verdict}; {counts}; medians and 95% credible intervals"
        )

    def notes(self) -> list[str]:
        transitions = self._settings["chains"] * self._settings["draws"] * self._settings["thin"]
        sampling = f"Divergences: {self.divergences} in {transitions} transitions."
        if (rounds := self.rounds) is not None:
            sampling = (
                f"The random effects were integrated out. The draws come from the last "
                f"{rounds['samples'][rounds['kept']].sum()} of {rounds['samples'].sum()} weighted samples."
            )
        return [
            sampling,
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
