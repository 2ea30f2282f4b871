"""The result of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from ppnlme._estimation import conditional
from ppnlme._estimation.basis import Basis
from ppnlme._execution import check_count
from ppnlme._results import Layout, Result, Stored, check_level, summary_table, wald_advice
from ppnlme._runtime import double_precision, random_stream


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """Maximum-likelihood estimates, made by `ppnlme.fit`. All values are on the program's own scale.

    Attributes:
        converged: Whether a separate check confirmed the maximum.
        warnings: Each reason for doubt.
        log_likelihood: The marginal log-likelihood, with all constants.
        log_likelihood_se: Its Monte Carlo error.
        boundary: The scalars on a boundary. They have no standard error.
        unidentified: The scalars that the data cannot determine. They have none either.
        singular: The covariance matrices whose estimate is singular. Their covariances are in `boundary`.
        failed_evaluations: The draws at which the density was NaN.
        divergences: The trajectories of NUTS whose energy ran away.
        description: The model as ppnlme understood it.
        source: The program's text.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> fit.converged, round(float(fit.estimates["CL"]), 1)
        (True, 2.7)
    """

    kind: ClassVar[str] = "fit"
    method: ClassVar[str] = "fit"

    converged: bool
    log_likelihood: float
    log_likelihood_se: float
    boundary: tuple[str, ...]  # the parameters whose maximum is on a boundary
    unidentified: tuple[str, ...]  # those that the data cannot tell apart
    warnings: tuple[str, ...]
    failed_evaluations: int  # draws at which the density was NaN, as when an ODE solve fails; they got no weight
    description: str  # the model as it was understood
    source: str
    basis: Basis  # for ppnlme's own methods; it may change between releases
    _stored: dict[str, xr.Dataset] = field(default_factory=dict)  # what is computed on first use
    singular: tuple[str, ...] = ()  # the matrices whose maximum is singular; their covariances are in `boundary`
    divergences: int = 0  # transitions of the NUTS kernel that diverged, over the whole fit

    @property
    def settings(self) -> dict[str, Any]:
        """The model's name, the seed, the kernel, the precision and the table options."""
        return {**self.basis.settings, "table": self.basis.table.options.as_dict()}

    @property
    def data(self) -> pd.DataFrame:
        """The table that was fitted."""
        return self.basis.table.frame

    @property
    def estimates(self) -> xr.Dataset:
        """A variable per parameter."""
        return self.basis.layout.to_dataset(self.basis.scalars.estimate)

    @property
    def monte_carlo_error(self) -> xr.Dataset:
        """The standard deviation of each estimate over seeds."""
        return self.basis.layout.to_dataset(self.basis.scalars.monte_carlo_error)

    @property
    def covariance(self) -> pd.DataFrame:
        """The inverse of the observed information, by scalar name."""
        return pd.DataFrame(
            self.basis.scalars.covariance(self.basis.maximum.covariance), *[list(self.basis.layout.names)] * 2
        )

    @property
    def trace(self) -> xr.Dataset:
        """The parameters over `iteration`, with the log-likelihood and the draws per subject as coordinates."""
        scalars = self.basis.scalars
        coordinates = {
            "iteration": np.arange(len(scalars.path)),
            "log_likelihood": ("iteration", scalars.path_log_likelihood.copy()),
            "draws": ("iteration", scalars.path_draws.copy()),
        }
        return self.basis.layout.to_dataset(scalars.path, ("iteration",), coordinates)

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the free parameters."""
        return -2 * self.log_likelihood + 2 * len(self.basis.maximum.point)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, whose n is the number of subjects."""
        return -2 * self.log_likelihood + float(np.log(len(self.basis.table.labels))) * len(self.basis.maximum.point)

    @property
    def individual(self) -> xr.Dataset:
        """Each random effect and individual parameter over `statistic` (mode, mean, median, sd) and `subject`.

        `<site>_shrinkage` is 1 − SD(modes) / SD(population), on the normal scale.
        """
        if "individual" not in self._stored:
            with double_precision():
                rng = random_stream(self.basis.settings["seed"], "individual")
                self._stored["individual"] = conditional.summarise(
                    self.basis.program, self.basis.anchor, rng, self.basis.markov_kernel
                )
        return self._stored["individual"].copy(deep=True)

    @double_precision()
    def conditional(self, draws: int = 100, *, seed: int = 0) -> xr.Dataset:
        """Draws of each subject's random effects given its data, over `draw` and `subject`.

        Args:
            draws: The number for each subject.
            seed: Decides all that is random.
        """
        check_count(draws, "draws")
        return conditional.as_dataset(
            self.basis.program, self.basis.anchor, self.basis.conditional(draws, random_stream(seed, "conditional"))
        )

    def update(self, **changes: Any) -> "Fit":
        """Fit again, with some arguments of `ppnlme.fit` changed.

        The fit starts from these estimates wherever a parameter has the same name and the same shape or labels, unless
        `init` names it. One that was on a boundary or undetermined starts where it started before. `fixed`, `dims` and
        `coords` carry over, without what belongs to a site that is gone.

        Args:
            **changes: Any arguments, `model` and `data` among them. A change replaces its argument whole, so
                ``fixed=None`` frees every parameter. A fit that was loaded without its program needs `model`.

        Examples:
            >>> import ppnlme
            >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
            >>> float(fit.update(fixed={"ka": 0.5}, progress=False).estimates["ka"])
            0.5
        """
        from ppnlme._estimation.fitting import update

        return update(self, changes)

    @property
    def _layout(self) -> Layout:
        return self.basis.layout

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals from the observed information, symmetric on the program's scale.

        A row per scalar has `estimate`, `se`, `rse` in percent, `lower` and `upper`. A fixed scalar's `se` is 0.

        Args:
            level: The level of the intervals.
        """
        return wald_table(self.basis.layout, self.basis.scalars.estimate, self.covariance.to_numpy(), level)

    def heading(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return f"Fit of {self.basis.settings['model']}: {verdict}\n{self.description}"

    def printed(self) -> pd.DataFrame:
        """An estimate on a boundary is kept just inside it, where the program can run, and printed as the bound."""
        scalars, table = self.basis.scalars, self.summary()
        outward = np.sign(scalars.jacobian @ (self.basis.maximum.point - self.basis.maximum.restart))
        bounds = np.where(outward > 0, scalars.bounds[1], scalars.bounds[0])
        on_bound = table.index.isin(self.boundary) & (outward != 0)
        shown = self.basis.layout.unflatten(np.where(on_bound, bounds, scalars.estimate))
        for entry in self.basis.layout.entries:
            if entry.form != "full" and len(entry.shape) == 2:  # only a variance has a bound of its own
                varies = np.diag(shown[entry.name]) != 0
                kept = (
                    np.outer(varies, varies) if entry.form == "symmetric" else varies | ~np.eye(len(varies), dtype=bool)
                )
                shown[entry.name] = np.where(kept, self.basis.values[entry.name], 0.0)
        return table.assign(estimate=self.basis.layout.flatten(shown))

    def notes(self) -> list[str]:
        counts = {"failed draws": self.failed_evaluations, "divergences": self.divergences}
        rejected = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        rejected = rejected and f"On the way to the estimates: {rejected}."
        fit = f"-2 log-likelihood {-2 * self.log_likelihood:.2f} (± {2 * self.log_likelihood_se:.2f})"
        return [
            f"{fit}, AIC {self.aic:.2f}, BIC {self.bic:.2f}. 95% Wald intervals.",
            *filter(None, [rejected]),
            *self.warnings,
            *self.advice(),
        ]

    def advice(self, level: float = 0.95) -> list[str]:
        return wald_advice(self.summary(level), self.basis.scalars.bounds, len(self.basis.table.labels))

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups, settings = self.stored_part()
        tables = {"summary": self.summary().to_xarray(), "trace": self.trace, "individual": self.individual}
        return {"estimates": self.estimates, **tables, **groups}, settings | {"seed": self.basis.settings["seed"]}

    def stored_part(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """The part of a file from which `restore` rebuilds the fit. Results that need their fit store it too."""
        groups, record = self.basis.to_file()
        public = {name: value for name, value in vars(self).items() if name not in ("basis", "_stored")}
        return groups, {"fit": {"results": public, **record}}

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        record = stored.settings["fit"]
        results = {
            name: tuple(x) if isinstance(x, list) else np.nan if x is None else x
            for name, x in record["results"].items()
        }
        known = {name: stored.groups[name] for name in ("individual",) if name in stored.groups}
        return cls(**results, basis=Basis.from_file(stored.groups, record, model), _stored=known)  # type: ignore[arg-type]


def wald_table(layout: Layout, estimate: np.ndarray, covariance: np.ndarray, level: float) -> pd.DataFrame:
    se = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    half = ndtri((1 + check_level(level)) / 2) * se
    return summary_table(layout.names, estimate, se, estimate - half, estimate + half)


def check_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected the result of ppnlme.fit, not {type(fit).__name__}.")
    return fit
