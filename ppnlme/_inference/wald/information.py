"""`asymptotic`: Wald intervals from the observed, the sandwich or the linearised information."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._errors import ConvergenceWarning, brief
from ppnlme._estimation import Fit, check_fit, conditional_modes, wald_table
from ppnlme._inference.wald.linearisation import linearised, undetermined_message
from ppnlme._program import require_normal
from ppnlme._results import Layout, Result, Stored, wald_advice
from ppnlme._runtime import double_precision

INFORMATIONS = ("observed", "linearised", "sandwich")


@dataclass(frozen=True, eq=False, repr=False)
class Asymptotic(Result):
    """Wald intervals, made by `ppnlme.asymptotic`, which has an example."""

    kind: ClassVar[str] = "asymptotic"

    method: str
    warnings: tuple[str, ...]
    _settings: dict[str, Any]
    _layout: Layout
    _estimate: np.ndarray
    _covariance: np.ndarray
    fit: Fit | None = None  # None if it was read from a file of format 1

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, by scalar name."""
        names = list(self._layout.names)
        return pd.DataFrame(self._covariance, names, names, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals that are symmetric on the program's scale, so a variance's may reach below 0.

        Args:
            level: The level of the intervals.
        """
        return wald_table(self._layout, self._estimate, self._covariance, level)

    def heading(self) -> str:
        return f"95% Wald intervals of {self._settings['model']}, from the {self.method} information"

    def notes(self) -> list[str]:
        return [*self.warnings, *self.advice()]

    def advice(self, level: float = 0.95) -> list[str]:
        if self.fit is None:
            return []
        bounds, subjects = self.fit.basis.scalars.bounds, len(self.fit.basis.table.labels)
        return wald_advice(self.summary(level), bounds, subjects, self.method == "linearised")

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        summary = self.summary().to_xarray().assign(covariance=(("parameter", "other_parameter"), self._covariance))
        record = {"method": self.method, "warnings": self.warnings, "layout": self._layout.as_json()}
        of_fit, about_fit = self.fit.stored_part() if self.fit else ({}, {})
        return {"summary": summary, **of_fit}, {**self._settings, "asymptotic": record, **about_fit}

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        settings, summary = dict(stored.settings), stored.groups["summary"]
        record = settings.pop("asymptotic")
        arrays = summary["estimate"].values, summary["covariance"].values
        fit, layout = (
            Fit.restore(stored, model) if settings.pop("fit", None) else None,
            Layout.from_json(record["layout"]),
        )
        return cls(record["method"], tuple(record["warnings"]), settings, layout, *arrays, fit)


def asymptotic(fit: Fit, method: str = "observed") -> Asymptotic:
    """Wald intervals from one of three kinds of information.

    Args:
        fit: The result of `ppnlme.fit`.
        method: ``"observed"`` is the curvature of the marginal log-likelihood, as in `Fit.summary`. ``"sandwich"`` uses
            the spread of the subjects' scores too, and with many subjects stays right when the model's distributions
            are wrong. ``"linearised"`` is the information of the model linearised about each subject's conditional
            mode, as in saemix.

    A parameter on a boundary, or one that the data cannot determine, has no standard error, and a warning names it.

    The linearised information is block-diagonal: parameters that move the typical subject's prediction form one block,
    and variances the other. It needs second derivatives, normal random effects under any transform, and errors that are
    normal, log-normal, logit-normal or jointly normal over a subject's rows. Other programs raise `ModelError`.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> round(float(ppnlme.asymptotic(fit, "sandwich").summary().loc["CL", "se"]), 1)
        0.2
    """
    result = wald(check_fit(fit), method)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


@double_precision()
def wald(fit: Fit, method: str) -> Asymptotic:
    """`asymptotic`, with its doubts in the result and none raised."""
    if method not in INFORMATIONS:
        raise ValueError(f"method must be one of {', '.join(map(repr, INFORMATIONS))}, not {brief(method)}.")
    maximum, scalars, doubts = fit.basis.maximum, fit.basis.scalars, list(fit.warnings)
    if method == "observed":
        covariance = scalars.covariance(maximum.covariance)
    elif method == "sandwich":
        influence = fit.basis.anchor.scores @ maximum.covariance
        covariance = scalars.covariance(influence.T @ influence)
        if len(influence) <= np.sum(~maximum.held):
            doubts.append(
                f"The scores of {len(influence)} subjects cannot give the covariance of {np.sum(~maximum.held)} "
                "parameters, so sandwich standard errors are too small. Use the observed information or a profile."
            )
    else:
        require_normal(fit.basis.program)
        covariance, undetermined = linearised(
            fit.basis.program, maximum.point, conditional_modes(fit.basis.program, fit.basis.anchor), maximum.held
        )
        covariance = np.where(scalars.unknown[:, None] | scalars.unknown, np.nan, covariance)
        if (undetermined & ~scalars.unknown).any():
            doubts.append(undetermined_message(np.array(fit.basis.layout.names)[undetermined].tolist()))
    settings, layout = dict(fit.basis.settings), fit.basis.layout
    return Asymptotic(method, tuple(doubts), settings, layout, scalars.estimate, covariance, fit)
