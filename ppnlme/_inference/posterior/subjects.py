"""What follows for each subject at each draw of the parameters, whichever sampler made the draws."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ppnlme._errors import ConvergenceWarning, ModelError
from ppnlme._estimation import Fit
from ppnlme._execution import Task, run_tasks
from ppnlme._inference.posterior.marginal.estimator import EFFORTS, POINTS, estimate, start_at
from ppnlme._inference.posterior.marginal.integral import Effort, Integrals, Start
from ppnlme._program import Of, Program
from ppnlme._runtime import double_precision, random_stream
from ppnlme._simulation import DIMENSIONS, Runs, Site, check_size, free_name, sites

_AXES = ("chain", "draw")
_BLOCK = Effort(True, 4, 1)
# Picking one of n effective draws has a bias of order 1/n.
_WANTED_EFFECTIVE, _FEWEST_EFFECTIVE = 20, 5
_MOST_SUBJECTS = 0.95  # the others may fall short of what is wanted


@dataclass(frozen=True)
class AtDraws:
    fit: Fit
    points: np.ndarray  # (chains, draws, coordinates)
    scalars: np.ndarray  # (chains, draws, scalars)
    seed: int
    workers: int | None
    progress: bool

    def log_likelihood(self, samples: int) -> xr.Dataset:
        flat, labels = self.points.reshape(-1, self.points.shape[-1]), self.fit.basis.table.labels
        moved = np.append(True, np.diff(flat, axis=0).any(axis=1))
        values = self._integrate(flat[moved], samples, picking=False).log_likelihood
        variables = {"marginal": ((*_AXES, "subject"), self._by_chain(values[np.cumsum(moved) - 1]))}
        return xr.Dataset(variables, {**self._coordinates, "subject": labels})

    def individuals(self, parameters: xr.Dataset) -> xr.Dataset:
        """The draws of the `parameters`, with the random effects and the deterministic sites that are not per row."""
        program = self.fit.basis.program
        found = sites(program, "replicate").items()
        wanted = {name: x for name, x in found if x.kind != "row" and name not in program.structure.endpoints}
        if not wanted:
            raise ModelError("The program has no random effects, so its subjects have no values of their own.")
        dataset = parameters.assign_coords(subject=program.table.labels)
        for name, values in self._sites(wanted).items():
            entry = program.entry(name, wanted[name].shape)
            dataset = dataset.assign_coords(entry.coords)
            dataset[free_name(name, {*dataset.variables, *DIMENSIONS})] = (*_AXES, "subject", *entry.dims), values
        return dataset

    def predictive(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups `observed_data` and `posterior_predictive`."""
        program = self.fit.basis.program
        wanted = {name: x for name, x in sites(program, "replicate").items() if name in program.structure.endpoints}
        if not wanted:
            program.require_generator("with_predictive")
            raise ModelError("with_predictive needs a site that observes a column, with one value for each row.")
        estimates = self.fit.basis.scalars.estimate[None]
        observed = self._run("observed", wanted, estimates, program.start[None], progress=False)
        data, replicates = xr.Dataset(), xr.Dataset(coords=self._coordinates)
        for name, values in self._sites(wanted).items():
            own, kind, entry = observed[name][0], wanted[name].kind, program.entry(name, wanted[name].shape)
            kept = np.flatnonzero(np.isfinite(own).reshape(len(own), -1).all(axis=1))
            axis = kind if len(wanted) == 1 else f"{name}_{kind}"  # each site has rows of its own
            labels = {axis: kept if kind == "row" else program.table.labels[kept], **entry.coords}
            whole = np.array_equal(values[:, :, kept], np.round(values[:, :, kept])) and not (own[kept] % 1).any()
            dtype, label = int if whole else float, free_name(name, DIMENSIONS)  # ArviZ plots counts as counts
            data[label] = xr.DataArray(own[kept].astype(dtype), labels, (axis, *entry.dims))
            replicates[label] = xr.DataArray(values[:, :, kept].astype(dtype), labels, (*_AXES, axis, *entry.dims))
        return {"observed_data": data, "posterior_predictive": replicates}

    @property
    def _coordinates(self) -> dict[str, np.ndarray]:
        return {axis: np.arange(length) for axis, length in zip(_AXES, self.points.shape, strict=False)}

    def _by_chain(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self.points.shape[:2], *values.shape[1:])

    def _sites(self, wanted: Mapping[str, Site]) -> dict[str, np.ndarray]:
        """Over (chains, draws, ...). The seed fixes the random effects, so every call sees the same ones."""
        points, scalars = (x.reshape(-1, x.shape[-1]) for x in (self.points, self.scalars))
        check_size(self.fit.basis.program, wanted, len(points), 1)
        effects = self._integrate(points, 1, picking=True).effects
        found = self._run("replicate", wanted, scalars, effects, self.progress)
        return {name: self._by_chain(x) for name, x in found.items()}

    def _run(
        self, of: Of, names: Collection[str], scalars: np.ndarray, effects: np.ndarray, progress: bool
    ) -> dict[str, np.ndarray]:
        runs = Runs(self.fit.basis.program, of, scalars, 1, self.seed, coordinates=effects)
        return {name: x[:, 0] for name, x in runs.compute(names, self.workers, progress).items()}

    def _integrate(self, points: np.ndarray, samples: int, picking: bool) -> Integrals:
        """With at least so many `samples`, and more if a trial leaves too few effective draws."""
        program, rng = self.fit.basis.program, random_stream(self.seed, "subjects")
        start, trial = start_at(self.fit, np.median(points, axis=0), rng), points[rng.choice(len(points), POINTS)]
        effort = _BLOCK._replace(blocks=-(-samples // _BLOCK.draws))
        while effort.draws < EFFORTS[-1].draws:
            effective = np.median(estimate(program, start, trial, effort, rng).effective_draws, axis=0)
            if np.mean(effective >= _WANTED_EFFECTIVE) >= _MOST_SUBJECTS:
                break
            effort = effort._replace(blocks=2 * effort.blocks)
        job, label = (
            _Job(program, start, points, effort, picking, self.seed),
            "individuals" if picking else "log-likelihood",
        )
        count = -(-len(points) // POINTS)
        outcomes = run_tasks(job, count, identity={}, workers=self.workers, progress=self.progress, label=label)
        found: Any = Integrals._make(np.concatenate([x[name] for x in outcomes]) for name in Integrals._fields)
        labels = program.table.labels
        if len(failed := np.flatnonzero(~np.isfinite(found.log_likelihood).all(axis=0))):
            raise ModelError(
                f"The marginal likelihood of subject {labels[failed[0]]} could not be computed at every draw. "
                f"{'Keep' if picking else 'Raise samples=, and keep'} individual parameters in their valid range."
            )
        if len(poor := labels[np.median(found.effective_draws, axis=0) < _FEWEST_EFFECTIVE]):
            warnings.warn(
                f"The random effects of {len(poor)} of {len(labels)} subjects, such as {poor[0]}, are too far from "
                f"normal for importance sampling, which has under {_FEWEST_EFFECTIVE} effective draws of them. What "
                "is given for those subjects is unreliable.",
                ConvergenceWarning,
                stacklevel=6 if picking else 5,
            )
        return found


@dataclass(frozen=True)
class _Job:
    program: Program
    start: Start
    points: np.ndarray
    effort: Effort
    picking: bool
    seed: int

    def prepare(self) -> Task:
        return self._task

    @double_precision()
    def _task(self, number: int) -> dict[str, Any]:
        points, rng = self.points[number * POINTS :][:POINTS], random_stream(self.seed, "subjects", number)
        return estimate(self.program, self.start, points, self.effort, rng, self.picking)._asdict()
