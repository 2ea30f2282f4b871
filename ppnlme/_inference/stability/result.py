"""The result of a stability check."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._estimation import Fit
from ppnlme._inference.common import mixture_doubts
from ppnlme._results import Result, Stored

_SAME_HEIGHT = 0.5  # in −2 log-likelihood, beyond its Monte Carlo error
_SAME_PLACE = 0.5  # in standard errors, unless the fit's precision is too low for that
_STAND_IN_ERROR = 0.1  # for an estimate without a standard error, as a share of its size


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Result):
    """Fits from scattered starts, made by `ppnlme.stability`.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.stability(fit, starts=2, spread=0.3, progress=False).runs["optimum"].tolist()
        ['same', 'same']
    """

    kind: ClassVar[str] = "stability"

    fit: Fit
    _settings: Mapping[str, Any]
    _outcomes: Mapping[str, np.ndarray]  # over runs: status, start, estimate, log_likelihood, log_likelihood_se

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._settings)

    @cached_property
    def _distances(self) -> np.ndarray:
        """From the fit, in its standard errors, by run and parameter. A boundary is the same wherever one stops."""
        table, values = self.fit.summary(), self._outcomes["estimate"]
        estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
        unit = np.where(se > 0, se, _STAND_IN_ERROR * np.abs(estimate) + 1e-12)
        return np.where(self.fit.basis.layout.mask(self.fit.boundary), 0.0, np.abs(values - estimate) / unit)

    @cached_property
    def _facts(self) -> pd.DataFrame:
        outcomes, fit = self._outcomes, self.fit
        change, distance = -2 * (outcomes["log_likelihood"] - fit.log_likelihood), self._distances.max(axis=1)
        tolerance = _SAME_HEIGHT + 8 * np.hypot(outcomes["log_likelihood_se"], fit.log_likelihood_se)
        near = distance <= max(_SAME_PLACE, 6 * fit.basis.settings["precision"])
        # A higher likelihood tells against the fit even if that run had not finished its climb.
        cases = [change < -tolerance, outcomes["status"] != "ok", change > tolerance, near]
        optimum = np.select(cases, ["better", "failed", "worse", "same"], "equivalent")
        recorded = {name: outcomes[name] for name in ("status", "algorithm")}
        return pd.DataFrame({"optimum": optimum, "change": change, "distance": distance, **recorded})

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each run: which `optimum` it reached, its `status`, its `algorithm` and its estimates.

        `change` is in −2 log-likelihood, and `distance` the largest difference from the fit, in standard errors.
        `optimum` is ``same`` if the change is within 0.5 plus Monte Carlo error and the distance within a half.
        Otherwise it is ``better``, ``worse``, ``equivalent`` (as likely, but elsewhere) or ``failed``.
        """
        names = [f"{name}_" if name in self._facts else name for name in self.fit.basis.layout.names]
        estimates = pd.DataFrame(self._outcomes["estimate"], columns=names)
        return pd.concat([self._facts, estimates], axis=1).rename_axis("run")

    @property
    def starts(self) -> pd.DataFrame:
        """Each run's starting values."""
        return pd.DataFrame(self._outcomes["start"], columns=list(self.fit.basis.layout.names), copy=True).rename_axis(
            "run"
        )

    @property
    def stable(self) -> bool:
        """No run found another optimum, and at least half found the fit's."""
        optimum = self._facts["optimum"]
        return bool(optimum.isin(["same", "failed"]).all() and (optimum == "same").mean() >= 0.5)

    @property
    def best(self) -> dict[str, float]:
        """The estimates of the best run if it beats the fit, and else the fit's: ready for `init=`."""
        better = self._facts["change"][self._facts["optimum"] == "better"]
        values = self._outcomes["estimate"][better.idxmin()] if len(better) else self.fit.basis.scalars.estimate
        return dict(zip(self.fit.basis.layout.names, values.tolist(), strict=True))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What speaks against the fit, in words."""
        facts, found = self._facts, []
        counts, total = Counter(facts["optimum"]), len(facts)
        if counts["better"]:
            found.append(
                f"The fit is not the maximum: {counts['better']} of {total} other starts lowered -2 log-likelihood, by "
                f"up to {-facts['change'].min():.3g}. Fit again, with the stability check's .best as init=."
            )
        if counts["equivalent"]:
            moved = self._distances[facts["optimum"] == "equivalent"].max(axis=0) > _SAME_PLACE
            found.append(
                f"{counts['equivalent']} of {total} other starts fit equally well with other values of "
                f"{', '.join(np.array(self.fit.basis.layout.names)[moved])}: the data cannot choose between them."
            )
        if counts["same"] < total / 2 and not found:
            found.append(
                f"Only {counts['same']} of {total} other starts reached the fit's optimum. None did better, but that "
                "is weak evidence. Try more starts, or a smaller spread."
            )
        return (*found, *mixture_doubts(self._outcomes["algorithm"], "runs"))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The fit's summary, with the `least` and `most` of each estimate over the runs that did not fail.

        Args:
            level: The level of the intervals.
        """
        table = self.fit.summary(level)
        values = pd.DataFrame(self._outcomes["estimate"][self._facts["optimum"] != "failed"], columns=table.index)
        return table.assign(least=values.min(), most=values.max())

    def printed(self) -> pd.DataFrame:
        return self.summary()[["estimate", "se", "least", "most"]]

    def heading(self) -> str:
        same = f"{np.sum(self._facts['optimum'] == 'same')} of {len(self._facts)}"
        return f"Stability of {self.fit.basis.settings['model']}: {same} scattered starts reached the fit's optimum"

    def notes(self) -> list[str]:
        facts, notes = self._facts, list(self.warnings)
        if len(worse := facts["change"][facts["optimum"] == "worse"]):
            notes.append(
                f"{len(worse)} ended at a worse optimum, with -2 log-likelihood at least {worse.min():.3g} higher, so "
                "starting values matter for this model."
            )
        if reasons := Counter(facts["status"][facts["optimum"] == "failed"]):
            notes.append(f"{reasons.total()} did not converge, as when {reasons.most_common(1)[0][0]}.")
        return notes

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        variables = {name: (("run", "parameter")[: x.ndim], x) for name, x in self._outcomes.items()}
        groups, of_fit = self.fit.stored_part()
        runs = xr.Dataset(variables, {"parameter": list(self.fit.basis.layout.names)})
        return {"runs": runs, **groups}, {"stability": self.settings, "seed": self._settings["seed"], **of_fit}

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        outcomes = {str(name): x.values for name, x in stored.groups["runs"].items()}
        return cls(Fit.restore(stored, model), stored.settings["stability"], outcomes)
