"""The result of a bootstrap."""

import copy
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._errors import ConvergenceWarning, ModelError
from ppnlme._estimation import RESAMPLES, Fit
from ppnlme._execution import Checkpoint, Identity, perform
from ppnlme._inference.bootstrap.interval_kinds import Centre, limits
from ppnlme._inference.bootstrap.replicates import Replicator
from ppnlme._inference.bootstrap.schemes.requirements import resamples_fewer
from ppnlme._inference.common import (
    ALGORITHM,
    Again,
    Scales,
    Tasks,
    degenerate,
    mixture_doubts,
    replicates_differ,
    run_or_resume,
    stacked,
)
from ppnlme._results import (
    Drawn,
    Layout,
    Stored,
    check_level,
    exclusion_doubts,
    percentile_advice,
    summary_table,
    tail_doubts,
    without_intervals,
)
from ppnlme._runtime import double_precision

_TOLERATED_GAPS = 0.05
_TOLERATED_STRATA = 0.2  # per subject; the standard errors are then about a tenth too small
_SMALL_STRATUM = 5
_FEW_SUBJECTS = 10  # with fewer, resampling them makes the standard errors over 5% too small
_ABERRANT = 6.0  # robust standard deviations from the median
_NAMES = {"case": "Case", "par": "Parametric", "np": "Non-parametric", "cnp": "Conditional non-parametric"}


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Drawn):
    """Refits of resampled data, made by `ppnlme.bootstrap`.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> boot = ppnlme.bootstrap(fit, "case", replicates=20, progress=False)
        >>> boot.exclude([3]).draws.sizes["draw"], boot.dataset(3).shape == fit.data.shape
        (19, True)
    """

    kind: ClassVar[str] = "bootstrap"
    _independent: ClassVar[bool] = True

    _job: Replicator
    _outcomes: Mapping[str, np.ndarray]  # over replicates: what `Replicator` and `run_or_resume` give of each
    excluded: tuple[int, ...] = ()
    _pool_doubts: tuple[str, ...] = ()  # about what was resampled; only the program can tell them

    @classmethod
    def run(cls, job: Replicator, count: int, **options: Any) -> Self:
        """For `ppnlme.bootstrap`, which checks the options."""
        return cls(job, _outcomes(job, count, **options), _pool_doubts=tuple(_pool_doubts(job)))

    def rebuild_checkpoint(self, folder: Path, settings: Mapping[str, Any]) -> None:
        """An earlier algorithm's replicates cannot be made again. If these are such, and a run with `settings` could go
        on from them, write them into a new checkpoint as the runs that made them did."""
        algorithms, same = self._outcomes["algorithm"], self.settings | {"algorithm": ALGORITHM} == settings
        if not same or self._outcomes["adopted"].any() or algorithms.min() == ALGORITHM:
            return
        outcomes = {name: x for name, x in self._outcomes.items() if name not in ("algorithm", "adopted")}
        for algorithm in np.unique(algorithms).tolist():
            with Checkpoint(folder, _identity(self._job) | {"algorithm": algorithm}, lambda *_: []) as checkpoint:
                for number in np.flatnonzero(algorithms == algorithm).tolist():
                    checkpoint.add(number, perform(lambda n: {name: x[n] for name, x in outcomes.items()}, number))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt any interval from these replicates."""
        return tuple(self._doubts())

    @property
    def fit(self) -> Fit:
        return self._job.fit

    @property
    def method(self) -> str:  # type: ignore[override]
        return self._job.settings["method"]

    @property
    def settings(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self._job.settings))

    @property
    def _layout(self) -> Layout:  # type: ignore[override]
        return self.fit.basis.layout

    @cached_property
    def _used(self) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(self._outcomes["status"] == "ok"), self.excluded).astype(int)

    @cached_property
    def _on_boundary(self) -> np.ndarray:
        return degenerate.named(self.fit, self._outcomes["boundary"])[self._used]

    @cached_property
    def _values(self) -> np.ndarray:
        """The usable replicates, of shape (replicates, scalars); ±∞ where a maximum lies there."""
        return degenerate.with_infinities(self.fit, self._outcomes["estimate"][self._used], self._on_boundary)

    @property
    def draws(self) -> xr.Dataset:
        """The usable replicates. The `draw` coordinate is the replicate's number."""
        values = self._outcomes["estimate"][None, self._used]
        return self._layout.to_dataset(values, ("chain", "draw"), {"chain": [0], "draw": self._used.copy()})

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for every replicate: its `status`, `seed` and flags, then its estimates.

        One that fails is `retried` once with more effort. If it fails again, `status` has the reason and it is not
        used. `boundary` names the estimates on a boundary, and `aberrant` those over 6 robust SDs from the median, on
        their own scale and on the unconstrained one. Neither leaves a replicate out. `lost_levels` names the covariate
        levels that a case resample missed; it is used unless a parameter needs that level, which `strata` or cnp
        prevents. `algorithm` is the version of the estimator that made it.
        """
        outcomes, numbers = self._outcomes, np.arange(len(self._outcomes["status"]))
        flags = {name: outcomes[name] for name in ("seed", "algorithm", "retried", "boundary", "lost_levels")}
        status = np.where(np.isin(numbers, self.excluded), "excluded", outcomes["status"])
        facts = pd.DataFrame({"status": status, **flags, "aberrant": self._aberrant})
        names = [f"{name}_" if name in facts else name for name in self._layout.names]
        return pd.concat([facts, pd.DataFrame(outcomes["estimate"], columns=names)], axis=1).rename_axis("replicate")

    @cached_property
    def _aberrant(self) -> list[str]:
        """Far out on the program's scale and on the unconstrained one, so that mere skewness does not count."""
        values = self._outcomes["estimate"]
        far = np.zeros(values.shape, bool)
        if len(self._used) >= 20:
            far[self._used] = np.isfinite(self._values)
            for x in (values, Scales(*self.fit.basis.scalars.bounds).forward(values)):
                with np.errstate(all="ignore"):
                    low, centre, high = np.quantile(x[self._used], [0.16, 0.5, 0.84], axis=0)
                    far &= (high > low) & (np.abs(x - centre) > _ABERRANT * np.maximum(high - centre, centre - low))
        names = np.array(self._layout.names)
        return [", ".join(names[row]) if row.any() else "" for row in far]

    def dataset(self, replicate: int) -> pd.DataFrame:
        """The table that a replicate was fitted to, ready for `fit` with the same options.

        Args:
            replicate: Its number. A case resample numbers its subjects from 1.
        """
        (number,) = self._numbers([replicate])
        if self._lost_data[number]:
            raise ModelError(
                f"Replicate {number} came from a checkpoint, and its data from another fit, whose estimates "
                "differ slightly from this one's. Load that fit from its file, and ask a bootstrap of it for the table."
            )
        return self._job.dataset(number)

    def exclude(self, replicates: int | Iterable[int]) -> Self:
        """A new result without these replicates, which lists them in `excluded`.

        Args:
            replicates: Their numbers.
        """
        numbers = self._numbers(replicates if isinstance(replicates, Iterable) else [replicates])
        result = replace(self, excluded=tuple(sorted({*self.excluded, *numbers})))
        if "_with_errors" in vars(self):  # they took as long as the bootstrap itself
            vars(result)["_with_errors"] = self._with_errors
        return result

    def _numbers(self, replicates: Iterable[int]) -> list[int]:
        count, numbers = len(self._outcomes["status"]), [np.asarray(number)[()] for number in replicates]
        for number in numbers:
            if not isinstance(number, Integral) or not 0 <= int(number) < count:
                raise ValueError(f"A replicate's number is a whole number from 0 to {count - 1}, not {number}.")
        return [int(number) for number in numbers]

    @property
    def _lost_data(self) -> np.ndarray:
        """The replicates whose data cannot be made again. A case resample does not depend on the estimates."""
        return self._outcomes["adopted"] & (self.method != "case")

    def summary(self, level: float = 0.95, interval: str = "percentile") -> pd.DataFrame:
        """The fit's estimates, with the replicates' SD as `se`, their `mean`, the limits, and the number `used`.

        `lower_mcse` and `upper_mcse` say how far another seed would move each limit.

        Args:
            level: The level of the intervals.
            interval: ``"percentile"``, ``"normal"``, ``"basic"``, ``"bc"``, ``"bca"`` or ``"studentized"``. The last
                needs each replicate's own standard errors: unless the bootstrap kept them, it runs the replicates
                again.

        A `ConvergenceWarning` says when:

        - fewer than five replicates lie beyond a limit, or over 5% failed or were excluded;
        - there is little to resample: under 10 subjects, over one stratum for every five subjects, or a stratum of five
          or fewer;
        - an interval leaves out its own estimate, which is then strongly biased, or the method does not suit the data;
        - a few far replicates make the SD over twice that of a normal distribution with the same central 68%.
          Percentile limits bear that; `mean`, `se` and normal limits do not;
        - cnp's conditional draws have not mixed (R-hat over 1.3, between 32 chains, for over 2% of the subjects), or
          over 0.1% of their transitions diverged. A mode that no chain finds goes unseen;
        - some replicates' maximum is at infinity, the replicates come from several algorithms, or the fit is in doubt.

        A parameter that the fit cannot determine has no interval. An estimate on a boundary has no `rse`, and no bc or
        BCa interval. A boundary may lie at infinity, as for the effect of a treatment under which nobody has an event.
        `draws` then holds the large number at which the refit stopped, and a summary counts it as infinite. If both
        limits are, there is no interval; use a profile.
        """
        table, doubts = self._summarise(check_level(level), interval)
        for doubt in [*self.warnings, *doubts]:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
        return table

    def _summarise(self, level: float, interval: str) -> tuple[pd.DataFrame, list[str]]:
        fit, names, values, errors = self.fit, self._layout.names, self._values, None
        if interval == "studentized":
            refits, errors = (self._with_errors[name][self._used] for name in ("estimate", "se"))
            values = np.where(self._lost_data[self._used, None], refits, values)
        estimate = degenerate.with_infinities(fit, fit.basis.scalars.estimate, np.isin(names, fit.boundary))
        about = replace(Centre.of(fit, self._job.settings["strata"]), estimate=estimate)
        found, doubts = limits(values, errors, about, level, interval)
        with np.errstate(invalid="ignore"):
            mean, sd = (x.to_numpy() for x in (pd.DataFrame(self._values).mean(), pd.DataFrame(self._values).std()))
        se = np.where(fit.basis.scalars.fixed, 0.0, np.where(np.isinf(self._values).any(axis=0), np.inf, sd))
        columns = {"mean": mean, "lower_mcse": found.lower_error, "upper_mcse": found.upper_error, "used": found.used}
        table = summary_table(names, fit.basis.scalars.estimate, se, found.lower, found.upper, **columns)
        table = without_intervals(table, self._undetermined())
        table.loc[degenerate.on_own_bound(fit), "rse"] = np.nan
        doubts += exclusion_doubts(table.assign(estimate=estimate), f"{100 * level:g}% {interval}", self._twin())
        return table, [*doubts, *tail_doubts(self.scalar_draws(), names)]

    @cached_property
    def _with_errors(self) -> Mapping[str, np.ndarray]:
        """Outcomes with standard errors. A replicate whose data are lost is made anew, estimates and all."""
        if self._job.settings["standard_errors"]:
            return self._outcomes
        with double_precision():
            job = replace(self._job, settings={**self._job.settings, "standard_errors": True})
            return _outcomes(job, len(self._outcomes["status"]), progress=False)

    @property
    def _standard_errors(self) -> np.ndarray:
        return self._with_errors["se"]

    def _gaps(self) -> str | None:
        failed = [status for status in self._outcomes["status"].tolist() if status != "ok"]
        if not failed:
            return None
        reasons = "; ".join(f"{reason} ({count})" for reason, count in Counter(failed).most_common(3))
        return f"{len(failed)} of {len(self._outcomes['status'])} {self.method} replicates are missing: {reasons}."

    def _doubts(self) -> list[str]:
        doubts, count, fit = [], len(self._outcomes["status"]), self.fit
        if not fit.converged or fit.unidentified:
            problem = "did not converge" if not fit.converged else f"cannot determine {', '.join(fit.unidentified)}"
            doubts.append(f"The fit {problem}, so its bootstrap cannot be trusted.")
        if len(self._used) < (1 - _TOLERATED_GAPS) * count - 1e-9:
            excluded = f"{len(self.excluded)} of {count} replicates were excluded." if self.excluded else None
            missing = " ".join(filter(None, [self._gaps(), excluded]))
            doubts.append(f"{missing} Replicates seldom go missing at random, so the intervals may be too narrow.")
        if strata := self._job.settings["strata"]:
            # Resampling n values gives (n − 1) / n of their variance, so each stratum costs one subject's share.
            sizes = np.bincount(self.fit.basis.table.strata(strata))
            if len(sizes) > max(_TOLERATED_STRATA * sizes.sum(), 1):
                doubts.append(
                    f"{len(sizes)} strata for {sizes.sum()} subjects leave little to resample: the standard errors are "
                    f"about {1 - np.sqrt(1 - len(sizes) / sizes.sum()):.0%} too small. Use fewer strata."
                )
            elif sizes.min() <= _SMALL_STRATUM:
                doubts.append(
                    f"The smallest stratum has {sizes.min()} of the subjects, and resampling so few hardly varies. The "
                    "interval of a parameter that rests on them can be far too narrow; use cnp or par for it."
                )
        if (counts := np.isinf(self._values).sum(axis=0)).any():
            listed = ", ".join(f"{name} in {n}" for name, n in zip(self._layout.names, counts, strict=True) if n)
            doubts.append(
                f"The maximum is at infinity for {listed} of {len(self._used)} replicates. They are kept, and "
                "a summary counts them as infinite. In `draws`, and so in `derive`, they are large, arbitrary numbers."
            )
        mixture = mixture_doubts(self._outcomes["algorithm"], "replicates", any(self._outcomes["adopted"]))
        return [*doubts, *self._pool_doubts, *mixture]

    def _centre(self) -> np.ndarray:
        return self.fit.basis.scalars.estimate

    def _twin(self) -> np.ndarray:
        return degenerate.twin(self.fit, self._values, self._on_boundary)

    def _undetermined(self) -> np.ndarray:
        return self._layout.mask(self.fit.unidentified) & ~self.fit.basis.scalars.fixed

    def _ridges(self) -> np.ndarray:
        return degenerate.ridges(self.fit)

    def scalar_draws(self) -> np.ndarray:
        return np.where(self._undetermined(), np.nan, self._values)

    def printed(self) -> pd.DataFrame:
        return (
            self._summarise(0.95, "percentile")[0].drop(columns="used").assign(estimate=self.fit.printed()["estimate"])
        )

    def heading(self) -> str:
        counts = f"{len(self._used)} of {len(self._outcomes['status'])} replicates used"
        return (
            f"{_NAMES[self.method]} bootstrap of {self.fit.basis.settings['model']}: {counts}; 95% percentile intervals"
        )

    def notes(self) -> list[str]:
        doubts, gaps = self._doubts(), self._gaps()
        notes = [None if gaps and gaps in "".join(doubts) else gaps, *doubts, *self._summarise(0.95, "percentile")[1]]
        if self.excluded:
            notes.append(f"Left out by exclude: {', '.join(map(str, self.excluded))}.")
        for column, text in (("boundary", "On a boundary, and kept"), ("lost_levels", "No subject was drawn with")):
            counts = Counter(name for names in self._outcomes[column].tolist() if names for name in names.split(", "))
            if counts:
                advice = " Consider strata=." if column == "lost_levels" else ""
                notes.append(f"{text}: {', '.join(f'{name} ({n}×)' for name, n in counts.items())}.{advice}")
        if aberrant := [number for number, names in enumerate(self._aberrant) if names]:
            notes.append(f"Far from the others, and kept: replicates {aberrant[:20]}. See .replicates and .exclude().")
        return [*filter(None, notes), *self.advice()]

    def advice(self, level: float = 0.95) -> list[str]:
        return percentile_advice(len(self.fit.basis.table.labels))

    def _store(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        outcomes, settings = dict(self._outcomes), dict(self._job.settings)
        if "_with_errors" in vars(self) and not self._lost_data.any():
            outcomes["se"], settings["standard_errors"] = self._standard_errors, True
        replicates = xr.Dataset(
            {name: (("replicate", "parameter")[: x.ndim], x) for name, x in outcomes.items()},
            coords={"replicate": np.arange(len(outcomes["status"])), "parameter": list(self._layout.names)},
        )
        groups, of_fit = self.fit.stored_part()
        record = {"bootstrap": settings, "excluded": list(self.excluded), "seed": settings["seed"]}
        record["pool_doubts"] = self._pool_doubts
        return {"posterior": self.draws, "replicates": replicates, **groups}, record | of_fit

    @classmethod
    def restore(cls, stored: Stored, model: Callable[..., Any] | None) -> Self:
        outcomes = {str(name): x.values for name, x in stored.groups["replicates"].items()}
        job = Replicator(Fit.restore(stored, model), stored.settings["bootstrap"])
        return cls(job, outcomes, tuple(stored.settings["excluded"]), tuple(stored.settings["pool_doubts"]))


def _outcomes(job: Replicator, count: int, **options: Any) -> Mapping[str, np.ndarray]:
    if options.get("client") is not None:
        _ = job.scheme  # made once, here, and sent to the workers with the job

    def differ(tasks: Tasks, again: Again) -> str | None:
        """An earlier algorithm took cnp's pools from chains, so only those give its replicates' data again."""
        basis = replace(job.fit.basis, settings={**job.fit.basis.settings, RESAMPLES: False})
        earlier = replace(job, fit=replace(job.fit, basis=basis))
        return replicates_differ(job.fit, tasks, lambda numbers: again(numbers, earlier))

    options |= {"identity": _identity(job), "differ": differ, "label": job.settings["method"]}
    return stacked(run_or_resume(job, count, **options))


def _identity(job: Replicator) -> Identity:
    return {"fit": job.fit.basis.identity(), **job.settings}


def _pool_doubts(job: Replicator) -> Iterator[str]:
    program, method = job.fit.basis.program, job.settings["method"]
    if resamples_fewer(program, method, _FEW_SUBJECTS):
        yield (
            f"The subjects ({program.subjects}) are few to resample, so the {method} bootstrap's intervals are likely "
            "to be too narrow. Compare them with a profile."
        )
    if method == "cnp":
        yield from getattr(job.scheme, "doubts", ())
