"""The marginal likelihood at many points, as tasks for threads or a cluster, and the tuning of its noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ppnlme._estimation import Fit, Likelihood, from_chunks, to_chunks
from ppnlme._execution import Outcome, Parcel, Task, run_tasks
from ppnlme._inference.posterior.marginal.integral import Effort, Integrals, Start, integrate
from ppnlme._optimise import THOROUGH
from ppnlme._program import Program
from ppnlme._runtime import double_precision, random_stream

POINTS = 16  # in a task
_CHEAP = Effort(False, 1, 1), Effort(False, 2, 1), Effort(True, 2, 1), Effort(True, 4, 1)
EFFORTS = (*_CHEAP, *(Effort(True, 8, blocks) for blocks in (1, 2, 4, 8)))  # only the last three double the cost
# With many effects, the search for a slice's top costs more than hundreds of draws, and one axis matters little.
MANY_EFFECTS = 7
_WITH_MANY = (*(Effort(False, 2**k, 1) for k in range(5)), Effort(True, 16, 2), Effort(True, 16, 4))
_LEARNING_STEPS = 4
# Variances of the log-likelihood. One of v divides the effective sample size by exp(v).
_QUIET, _NOISY = 0.2, 0.8
# Slices along a straight line meet a bent arm so rarely that a few repeats show little of the variance that it adds.
_QUIET_IF_STRAIGHT = 0.05
_SEARCHES, _CANDIDATES = 3, 8  # for better axes
_TURN = 0.5  # of a candidate, in radians


def start_at(fit: Fit, point: np.ndarray, rng: np.random.Generator) -> Start:
    """From E steps, whose draws also look for other modes."""
    likelihood = Likelihood(fit.basis.program, fit.basis.frames().sliced(False), rng)
    likelihood.contested = np.nan  # the mixture is the surer way to find every arm of a ridge
    for _ in range(_LEARNING_STEPS):
        likelihood.start(point, THOROUGH + 1)
    frames = likelihood.frames
    mean = frames.mode + np.einsum("cijs,cjs->cis", frames.root, frames.offset)
    if not frames.mode.size:
        return Start(frames.mode, frames.root, mean, mean)
    axes, lengths, _ = np.linalg.svd(np.einsum("cijs,cjks->csik", frames.root, frames.spread))
    return Start(frames.mode, frames.root, mean, (axes[..., 0] * lengths[..., :1]).swapaxes(1, 2))


def estimate(
    program: Program, start: Start, points: np.ndarray, effort: Effort, rng: np.random.Generator, picking: bool = False
) -> Integrals:
    """At up to `POINTS` points, over (points, subjects, ...)."""
    (chunks, size, subjects), batch = start.mode.shape, program.batch
    padded, uniforms = np.resize(points, (POINTS, points.shape[1])), rng.random((POINTS, chunks, size + 1, subjects))
    found = integrate(program.density, batch.arrays, start, padded, uniforms, effort, picking)
    return Integrals._make(
        np.moveaxis(from_chunks(batch, np.moveaxis(x, 0, 1)), 1, 0)[: len(points)] for x in jax.device_get(found)
    )


@dataclass(frozen=True)
class _Job:
    """Some tasks of a run, by their numbers: each has a start and its points."""

    program: Any  # a `Parcel` of it on the way to a cluster
    work: Mapping[int, tuple[Start, np.ndarray]]
    effort: Effort
    by_subject: bool
    seed: int
    compiled: bool
    skipped: int  # what to add to a number that `run_tasks` gives

    @double_precision()
    def prepare(self) -> Task:
        if not self.compiled:  # once, and not on every thread
            estimate(self.program, *next(iter(self.work.values())), Effort(False, 0, 0), random_stream(0))
        return self._task

    @double_precision()
    def _task(self, number: int) -> dict[str, Any]:
        if (number := number + self.skipped) not in self.work:  # a checkpoint lost it, and it has been made again
            return {}
        (start, points), rng = self.work[number], random_stream(self.seed, "marginal likelihood", number)
        values = estimate(self.program, start, points, self.effort, rng).log_likelihood
        return {"points": points, "values": values if self.by_subject else values.sum(axis=1)}


class Estimator:
    """Every estimate is unbiased, whatever the tuning, so those from before and after it can be pooled."""

    def __init__(self, program: Program, start: Start, seed: int, where: Mapping[str, Any]) -> None:
        """`where` has the `workers`, `client`, `checkpoint` and `identity` of `run_tasks`."""
        self._program, self._start, self._seed, self._where = program, start, seed, where
        self._sent = program if where["client"] is None else Parcel(program)
        self._tasks, self._searches = 0, 0 if 1 < program.dimension < MANY_EFFECTS else _SEARCHES
        self._efforts = EFFORTS if program.dimension < MANY_EFFECTS else _WITH_MANY
        self._level, self._compiled = 0, False

    @property
    def effort(self) -> Effort:
        return self._efforts[self._level]

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """At a whole multiple of `POINTS` points."""
        parts = np.split(points, len(points) // POINTS)
        return np.concatenate(self._run([(self._start, part) for part in parts], by_subject=False))

    def tune(self, points: np.ndarray, rng: np.random.Generator) -> float:
        """Measure the variance of the log-likelihood at `POINTS` typical points, and act if that is too high."""
        first, second = self._run([(self._start, points)] * 2, by_subject=True)
        with np.errstate(invalid="ignore"):
            variances = np.nan_to_num((first - second) ** 2 / 2, nan=0.0, posinf=1e6).sum(axis=1)
        # One wild estimate at the edge of the posterior is no reason to work harder everywhere.
        variance = float(np.sort(variances)[:-2].mean())
        may_bend = not self.effort.bent and 1 < self._program.dimension < MANY_EFFECTS
        if variance > (_QUIET_IF_STRAIGHT if may_bend else _QUIET) and self._level < len(_CHEAP):
            self._level += 1
            return self.tune(points, rng)
        if variance > _QUIET and self._searches < _SEARCHES:
            self._turn_axes(points, rng)
        elif variance > _NOISY:
            self._level = min(self._level + 1, len(self._efforts) - 1)
        return variance

    def _turn_axes(self, points: np.ndarray, rng: np.random.Generator) -> None:
        """Slices that run along an arm of a bent ridge miss it. Try other axes, and keep each subject's best.

        Estimates with the same mean have the higher logarithm, on average, the less noisy they are.
        """
        batch, self._searches = self._program.batch, self._searches + 1
        axis = from_chunks(batch, self._start.axis)
        length = np.linalg.norm(axis, axis=1, keepdims=True)
        turned = axis / length + _TURN * rng.standard_normal((_CANDIDATES, *axis.shape)) / np.sqrt(axis.shape[1] - 1)
        axes = np.array([axis, *(length * turned / np.linalg.norm(turned, axis=2, keepdims=True))])

        def along(axis: np.ndarray) -> Start:
            return self._start._replace(axis=to_chunks(batch, axis[batch.members]))

        logs = np.nan_to_num(self._run([(along(x), points) for x in axes], by_subject=True), nan=-1e6, neginf=-1e6)
        gains = logs - np.median(logs, axis=0)
        best = np.argmax(gains.mean(axis=1) - gains.std(axis=1) / 2, axis=0)
        self._start = along(axes[best, np.arange(len(axis))])

    def _run(self, work: Sequence[tuple[Start, np.ndarray]], by_subject: bool) -> list[Any]:
        """Tasks are numbered through the whole run, so that one checkpoint holds all its rounds."""
        first, self._tasks = self._tasks, self._tasks + len(work)
        numbered = dict(enumerate(work, first))

        def outcomes(checkpoint: Any) -> list[Outcome]:
            skipped = first if checkpoint is None else 0
            job = _Job(self._sent, numbered, self.effort, by_subject, self._seed, self._compiled, skipped)
            options = {**self._where, "checkpoint": checkpoint, "progress": False}
            return run_tasks(job, self._tasks - skipped, **options)[-len(work) :]

        found, self._compiled = outcomes(self._where["checkpoint"]), True
        # On another processor, rounding may have led the run that left the checkpoint to other points.
        if not all(_same(outcome.get("points"), points) for outcome, (_, points) in zip(found, work, strict=True)):
            found = outcomes(None)
        return [outcome["values"] for outcome in found]


def _same(kept: Any, points: np.ndarray) -> bool:
    return kept is not None and np.allclose(kept, points, rtol=1e-9, atol=1e-9)
