"""`confint`: the friendly function over the replicates, which say how far to go, and the walks, which go there."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ppnlme._errors import ConvergenceWarning
from ppnlme._estimation import Fit, check_fit
from ppnlme._execution import Outcome, Task, check_count, run_tasks
from ppnlme._inference.common import ALGORITHM, doubts_about, stacked
from ppnlme._inference.confint.calibration import FEWEST_ROOTS, Calibration, calibrate
from ppnlme._inference.confint.contradiction import allowance_for, contradictions, scatter_of, suspicions
from ppnlme._inference.confint.quantities import Derivations, Quantity, Request, tested
from ppnlme._inference.confint.replicates import Calibrator, Replicates, replicates_for, scheme_for
from ppnlme._inference.confint.result import ConfidenceIntervals
from ppnlme._inference.profile import as_walks, height_effort, one_side, root_of, walk_doubts
from ppnlme._results import check_level
from ppnlme._runtime import double_precision, random_stream

_TOLERATED_GAPS = 0.1
_FEW_SUBJECTS = 10  # to resample; with fewer, that hardly shows how a root varies
_TOLERATED_NOISE = 0.2  # of a limit's root, as a share of the interval
_DEEPEST = 24.0  # root that a walk goes to, which its stops can just reach; gross outliers ask for 13 at 95%


def confint(
    fit: Fit,
    parameters: str | Iterable[str] | None = None,
    *,
    derived: Derivations | None = None,
    replicates: int | None = None,
    max_level: float = 0.999,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> ConfidenceIntervals:
    """The interval to report, whatever the design: the profile likelihood's, calibrated by a bootstrap.

    If the data contradict the model's distributions it says so, and with enough subjects widens the intervals.

    Args:
        fit: The result of `ppnlme.fit`.
        parameters: Parameter names or scalar names, such as ``"Omega[1,0]"``; by default all. ``[]`` leaves only the
            derived quantities. A row does not depend on which others you ask for.
        derived: Maps further names to smooth functions of the parameters. Each gets a mapping of NumPy values, as in
            `Bootstrap.derive`, and may return an array.
        replicates: Data sets for the calibration. By default 6,000 over the squared number of estimated parameters, but
            from 80 to 600. Four times as many about halve the limits' Monte Carlo errors.
        max_level: The highest level that the result can give.
        workers: The number of local cores; by default all. It changes no result.
        client: A Dask client, to run on its cluster in place of local cores.
        checkpoint: A folder that keeps finished work, so that the same call carries on after an interruption. It allows
            other `replicates` and `max_level`, but not other `parameters` or functions.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.

    Special cases, in which r is the signed root of the likelihood ratio:

    - The SD of the replicates' r is taken as 1 if it is less.
    - If the estimate is on a boundary, so is the limit on that side, and the replicates are simulated from about a
      standard error inside. The r of a replicate on a boundary counts as censored.
    - With under 20 subjects, they are simulated with each covariance matrix a standard error wider in every direction.
    - A replicate is `cramped` if the row is not on a boundary, but its matrix is singular or a parameter that it is
      derived from is on one. If over a fifth are, neither limit is shorter than the plain profile's.
    - If the likelihood never falls far enough, the limit is the end of the range, which may be infinite. If the profile
      cannot be followed to it, it is NaN, with a warning.
    - If under 10 replicates are usable, or subjects are resampled and the estimate is on its boundary, the limits are
      the plain profile's, with a note. If over a tenth of the replicates fail, there is a warning.

    Examples:
        >>> import numpy as np, ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> half_life = {"half_life": lambda p: np.log(2) * p["V"] / p["CL"]}
        >>> intervals = ppnlme.confint(fit, "CL", derived=half_life, progress=False)
        >>> intervals.summary().loc["CL", ["lower", "upper"]].round(1).tolist()
        [2.3, 3.3]
    """
    options = {"workers": workers, "client": client, "checkpoint": checkpoint, "progress": progress}
    result = calibrated(check_fit(fit), parameters, derived, replicates, max_level, seed, **options)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


@double_precision()
def calibrated(
    fit: Fit,
    parameters: str | Iterable[str] | None = None,
    derived: Derivations | None = None,
    replicates: int | None = None,
    max_level: float = 0.999,
    seed: int = 0,
    **options: Any,
) -> ConfidenceIntervals:
    """`confint`, with its doubts in the result and none raised. The `options` are those of `run_tasks`."""
    request, program = Request.of(fit.basis.layout, parameters, derived), fit.basis.program
    count = replicates_for(program) if replicates is None else check_replicates(replicates)
    max_level, quantities = max(check_level(max_level), 0.95), request.quantities(fit)
    random_stream(seed)
    scalars, scheme = tested(quantities), scheme_for(program)
    identity = {"method": "confint", "fit": fit.basis.identity(), "seed": int(seed), "algorithm": ALGORITHM}
    identity |= request.identity(fit)

    job = Replicates(fit, request, scheme, int(seed))
    drawn = stacked(run_tasks(job, count, identity=identity, label="calibration", **options))
    calibrator = Calibrator(fit, scalars, scheme, seed)
    observed = calibrator.observed()
    calibration = calibrate(drawn, *allowance_for(fit, scheme, observed, drawn))

    # Other replicates or another level call for other walks, which get a folder of their own within the checkpoint.
    if options.get("checkpoint") is not None:
        options["checkpoint"] = Path(options["checkpoint"], f"profiles-{count}-{max_level}")
    depths = np.clip(np.abs(calibration.accepted(max_level)[0]), root_of(0.95), _DEEPEST)
    effort, error = height_effort(fit, seed)
    walks = _Walks(fit, request, depths, effort, int(seed))
    sides = run_tasks(walks, 2 * len(scalars), identity=identity, label="profiles", **options)

    rows = [[scalar.index for scalar in scalars].index(quantity.scalar.index) for quantity in quantities]
    names = [quantities[rows.index(row)].name for row in range(len(scalars))]
    scatter = scatter_of(fit, scheme, observed, drawn)
    doubts = [
        *doubts_about(fit, "intervals"),
        *walk_doubts(fit, sides, names, error),
        *_replicate_doubts(calibrator, drawn, names),
        *_noise_doubts(calibration, names),
        *contradictions(fit, scatter),
    ]
    curves = _curves(fit, quantities, rows, sides, calibration).assign(height_error=error)
    settings = {"model": fit.basis.settings["model"], "seed": int(seed), "max_level": max_level}
    settings |= {"scheme": scheme, "replicates": count}
    return ConfidenceIntervals(tuple(doubts), settings, curves, fit, tuple(suspicions(fit, scatter)))


def check_replicates(replicates: int) -> int:
    return check_count(replicates, "replicates", least=2 * FEWEST_ROOTS)


@dataclass(frozen=True)
class _Walks:
    """Two tasks for each scalar that is tested: downward, then upward."""

    fit: Fit
    request: Request
    depths: np.ndarray  # (sides, scalars)
    effort: int
    seed: int

    @double_precision()
    def prepare(self) -> Task:
        scalars = tested(self.request.quantities(self.fit))

        @double_precision()
        def walk(number: int) -> Outcome:
            row, upward = divmod(number, 2)
            rng = random_stream(self.seed, "profile", scalars[row].index, upward)
            return one_side(self.fit, scalars[row], upward, self.depths[upward, row], self.effort, rng)

        return walk


def _curves(
    fit: Fit, quantities: Sequence[Quantity], rows: Sequence[int], sides: Sequence[Outcome], calibration: Calibration
) -> xr.Dataset:
    """From the scalars that were tested to the quantities, of which each has the scalar at its place in `rows`."""
    outcomes = [
        x for quantity, row in zip(quantities, rows, strict=True) for x in quantity.mapped(sides[2 * row :][:2])
    ]
    names, signs = [quantity.name for quantity in quantities], np.array([2 * q.rising - 1 for q in quantities])
    walks = as_walks(outcomes, names, np.array([quantity.bounds for quantity in quantities]))
    own = Calibration._make(x[rows] for x in calibration)
    own = own._replace(mean=signs * own.mean, correlation=signs * own.correlation, skewness=signs * own.skewness)
    printed = fit.printed()["estimate"].to_numpy()  # with the bound itself for an estimate that is kept just inside it
    shown = np.array([quantity.at(printed) for quantity in quantities])
    more = {f"root_{name}": x for name, x in own._asdict().items()}
    more["shown"] = np.where(np.isnan(shown), walks["value"].values[:, 0, 0], shown)
    return walks.assign({name: ("parameter", x) for name, x in more.items()})


def _noise_doubts(calibration: Calibration, names: Sequence[str]) -> list[str]:
    roots, errors = calibration.accepted(0.95)
    noisy = errors.max(axis=0) > _TOLERATED_NOISE * np.ptp(roots, axis=0)
    listed = ", ".join(name for name, chosen in zip(names, noisy, strict=True) if chosen)
    return [f"The calibration of {listed} has a large Monte Carlo error. Ask for more replicates."] if listed else []


def _replicate_doubts(calibrator: Calibrator, drawn: Mapping[str, np.ndarray], names: Sequence[str]) -> list[str]:
    doubts, fit, count = [], calibrator.fit, len(drawn["deviance"])
    if fit.unidentified:
        doubts.append(f"The fit cannot determine {', '.join(fit.unidentified)}, so its intervals cannot be trusted.")
    missing = np.isnan(drawn["deviance"]).sum(axis=0) * calibrator.wanted
    if listed := ", ".join(
        f"{name} ({n})" for name, n in zip(names, missing, strict=True) if n > _TOLERATED_GAPS * count
    ):
        doubts.append(
            f"Many of the {count} replicates could not be fitted for {listed}. Replicates seldom go missing at random, "
            "so these limits may be too narrow."
        )
    if calibrator.scheme == "case" and fit.basis.program.subjects < _FEW_SUBJECTS:
        doubts.append(
            f"The program cannot simulate data, and the subjects ({fit.basis.program.subjects}) are few to resample, "
            "so the limits are poorly calibrated."
        )
    return doubts
