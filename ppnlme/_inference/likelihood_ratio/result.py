"""The result of a likelihood-ratio test."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaincinv, chdtrc, chdtri

from ppnlme._inference.common import mixture_doubts
from ppnlme._results import Result, Stored, check_level

_TOLERATED_GAPS = 0.05
_ERRORS_SHOWN = 2


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest(Result):
    """A test of nested fits, made by `ppnlme.likelihood_ratio_test`.

    Examples:
        >>> import ppnlme
        >>> data = ppnlme.datasets.theophylline()
        >>> full = ppnlme.fit(ppnlme.models.oral, data, progress=False)
        >>> reduced = ppnlme.fit(ppnlme.models.oral, data, fixed={"ka": 0.5}, progress=False)
        >>> ppnlme.likelihood_ratio_test(reduced, full, replicates=0).p_chi_squared < 0.001
        True
    """

    kind: ClassVar[str] = "likelihood_ratio_test"

    _fits: Mapping[str, Mapping[str, Any]]  # the reduced and the full
    _settings: Mapping[str, Any]
    _statistics: np.ndarray
    _statuses: np.ndarray
    _algorithms: np.ndarray

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._settings)

    @property
    def statistic(self) -> float:
        """The fall in −2 log-likelihood from the reduced fit to the full one."""
        return 2 * (self._fits["full"]["log_likelihood"] - self._fits["reduced"]["log_likelihood"])

    @property
    def statistic_se(self) -> float:
        """Its Monte Carlo error."""
        return 2 * float(np.hypot(*(fit["log_likelihood_se"] for fit in self._fits.values())))

    @property
    def df(self) -> int:
        """The number of free parameters that the full model adds."""
        return self._fits["full"]["parameters"] - self._fits["reduced"]["parameters"]

    @property
    def p_chi_squared(self) -> float:
        """The p-value from the chi-squared distribution."""
        return float(chdtrc(self.df, max(self.statistic, 0.0)))

    @property
    def p_value(self) -> float:
        """(1 + the replicates that reach the statistic) / (1 + the usable replicates); NaN without any."""
        return (1 + self._reached) / (1 + len(self._null)) if len(self._null) else np.nan

    @property
    def replicates(self) -> pd.DataFrame:
        """Each replicate's `status` and `statistic`, and the version of the `algorithm` that made it."""
        columns = {"status": self._statuses, "statistic": self._statistics, "algorithm": self._algorithms}
        return pd.DataFrame(columns).rename_axis("replicate")

    @property
    def _null(self) -> np.ndarray:
        return np.maximum(self._statistics[self._statuses == "ok"], 0.0)

    @property
    def _reached(self) -> int:
        return int(np.sum(self._null >= self.statistic))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each null distribution: the `p_value`, and the `critical` value of a test of size 1 − `level`.

        `p_lower` and `p_upper` bound the p-value that endless replicates would give (Clopper-Pearson, at `level`).
        `mcse` is the Monte Carlo error of the `statistic`.

        Args:
            level: Decides `critical`, `p_lower` and `p_upper`.
        """
        level, reached, count = check_level(level), self._reached, len(self._null)
        rows = {"chi-squared": [chdtri(self.df, 1 - level), self.p_chi_squared, np.nan, np.nan]}
        if count:
            critical = (
                np.quantile(self._null, level, method="weibull") if level * (count + 1) <= count + 1e-9 else np.nan
            )
            lower = betaincinv(reached, count - reached + 1, (1 - level) / 2) if reached else 0.0
            upper = betaincinv(reached + 1, count - reached, (1 + level) / 2) if reached < count else 1.0
            rows["bootstrap"] = [critical, self.p_value, lower, upper]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["critical", "p_value", "p_lower", "p_upper"])
        table.insert(0, "statistic", self.statistic)
        table.insert(1, "df", self.df)
        return table.assign(mcse=self.statistic_se).rename_axis("null")

    def printed(self) -> pd.DataFrame:
        table = self.summary()
        return table[["statistic", "mcse", *table.columns.drop(["statistic", "mcse"])]]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the test."""
        found = []
        for role, fit in self._fits.items():
            if not fit["converged"]:
                found.append(f"The {role} fit did not converge, so the likelihood-ratio test cannot be trusted.")
            if fit["unidentified"]:
                names = ", ".join(fit["unidentified"])
                found.append(f"The {role} fit cannot determine {names}, so the test's degrees of freedom are doubtful.")
        if self.statistic < -0.2 - 4 * self.statistic_se:
            found.append(
                f"The full model fits worse than the reduced one, by {-self.statistic:.3g} in -2 log-likelihood. "
                "Either the models are not nested, or the full fit is not at its maximum: see ppnlme.stability."
            )
        if np.sum(self._statuses != "ok") > _TOLERATED_GAPS * len(self._statuses):
            found.append(f"{self._gaps()} Replicates seldom fail at random, so the bootstrap p-value may be biased.")
        return (*found, *mixture_doubts(self._algorithms, "replicates"))

    def _gaps(self) -> str:
        reasons = Counter(self._statuses[self._statuses != "ok"].tolist())
        listed = "; ".join(f"{reason} ({count})" for reason, count in reasons.most_common(3))
        return f"{reasons.total()} of {len(self._statuses)} replicates of the test are missing: {listed}."

    def heading(self) -> str:
        names = [f"{fit['model']} ({fit['parameters']} parameters)" for fit in self._fits.values()]
        return f"Likelihood-ratio test of {' against '.join(names)}"

    def notes(self) -> list[str]:
        notes = [
            f"{role.capitalize()}: -2 log-likelihood {-2 * fit['log_likelihood']:.2f} "
            f"(± {2 * fit['log_likelihood_se']:.2f}), AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f}."
            for role, fit in self._fits.items()
        ]
        notes.append(self._precision())
        if len(self._null):
            notes.append(f"{self._reached} of {len(self._null)} replicates from the reduced fit reached the statistic.")
        if 0 < np.sum(self._statuses != "ok") <= _TOLERATED_GAPS * len(self._statuses):
            notes.append(self._gaps())
        notes.append(
            "Chi-squared is for many subjects, and too cautious for a null on a boundary, such as a variance of 0."
        )
        return [*notes, *self.warnings]

    def _precision(self) -> str:
        reach = _ERRORS_SHOWN * self.statistic_se
        low, high = (chdtrc(self.df, max(self.statistic + change, 0.0)) for change in (reach, -reach))
        return (
            f"The statistic is {self.statistic:.2f} ± {self.statistic_se:.2g} (its Monte Carlo error, mcse). Within "
            f"{_ERRORS_SHOWN} such errors, the chi-squared p-value is {low:.2g} to {high:.2g}."
        )

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        replicates = xr.Dataset({"statistic": ("replicate", self._statistics), "status": ("replicate", self._statuses)})
        replicates["algorithm"] = "replicate", self._algorithms
        groups = {"summary": self.summary().to_xarray(), "replicates": replicates}
        return groups, {"fits": self._fits, "test": self.settings, "seed": self._settings["seed"]}

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        fits = {
            role: {name: np.nan if value is None else value for name, value in stored.settings["fits"][role].items()}
            for role in ("reduced", "full")
        }
        own = {name: x.values for name, x in stored.groups["replicates"].items()}
        return cls(fits, stored.settings["test"], own["statistic"], own["status"].astype(str), own["algorithm"])
