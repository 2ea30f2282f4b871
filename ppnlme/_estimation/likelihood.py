"""The marginal likelihood of one data set, as an objective to evaluate at one point after another."""

import copy
import functools
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ppnlme._estimation import contest
from ppnlme._estimation.expectation import LANES, MOST_CHUNKS, Subjects, expect, unpack
from ppnlme._optimise import THOROUGH, Evaluation, draws, effort_for
from ppnlme._program import Batch, Density, Program, Shared, Subject
from ppnlme._runtime import compiled_quickly, double_precision, key_bits
from ppnlme._sampling import MIXED, Chains, Controls, Frame, Lesson, first_frame

_DRAWS_PER_CONTROL = 6  # with fewer, fitting the control variates adds more noise than it removes
_LESSONS = 3  # E steps in which a new spine settles on its ridge, or a mixture catches up
_STEPS_OF_A_FIT = 200  # roughly; NumPy then takes half the time that compiling would
_SECONDS_PER_THREAD = 0.02  # of work in one step; with less, starting threads and joining their results eats the gain
_PARTS_PER_THREAD = 2  # so that a thread whose subjects have few rows takes more of them


@dataclass(frozen=True)
class EStep(Evaluation):
    """Its terms are the slots that count."""

    per_slot: np.ndarray  # `Subjects`, packed
    lesson: Lesson
    contested: float = np.nan  # see `Likelihood`

    @property
    def frames(self) -> Frame:
        return self.lesson.frames


@dataclass
class Tally:
    """Draws that went wrong, over all evaluations."""

    failures: float = 0.0
    divergences: float = 0.0


class Likelihood:
    """Data, a kernel and a stream of random numbers, with the samplers' state as it was last accepted."""

    def __init__(
        self,
        program: Program,
        frames: Frame,
        rng: np.random.Generator,
        kernel: str = "importance",
        groups: Sequence[Subject] | None = None,
        weights: np.ndarray | None = None,
        workers: int = 1,
        often: bool = True,
    ) -> None:
        """`groups` are other data in the program's slots, and `weights` say how much each of those slots counts.

        It is `often` evaluated, together with others of the program, unless it serves one fit.
        """
        self.program, self.frames, self.rng, self.kernel = program, frames, rng, kernel
        self.groups = program.batch.arrays if groups is None else groups
        self.ends, self.slots = (
            program.parameters.ends,
            program.batch.slots if weights is None else weights.nonzero()[0],
        )
        self.weights = np.ones(len(self.slots)) if weights is None else weights[self.slots]
        self.controls = Controls(program.density.site_sizes, bent=is_sparse(program))
        self.least_effort = effort_for(_DRAWS_PER_CONTROL * len(self.controls))
        self.always_mixes = False  # even an effort below `THOROUGH` then draws from the mixture
        self.learns_cheaply = True  # from such an effort too; otherwise the frames then only follow the modes
        self.chains: Chains | None = None
        self.may_slice = self.controls.bent and program.dimension <= contest.MOST_EFFECTS
        self.contested = contest.thinness(frames) if self.may_slice else np.nan  # at the last contest; NaN for none
        self.tally, self.workers, self._often = Tally(), workers, often
        self._last_shared: tuple[bytes | None, Any] = None, None
        self._pace = 0.0  # the seconds of the last step for each draw, on one core

    def with_kernel(self, kernel: str) -> "Likelihood":
        other = copy.copy(self)
        other.kernel, other.chains = kernel, None
        return other

    def forget(self) -> None:
        """Start afresh, and hold no contest until one is called: the mixture is the surer way to find every arm."""
        self.frames, self.contested = frames_at(self.program.batch, self.program.start), np.nan

    def key(self) -> np.ndarray:
        return key_bits(self.rng)

    def evaluate(self, point: np.ndarray, effort: int, key: np.ndarray | None = None, modes: bool = False) -> EStep:
        """One E step. Evaluations that share a `key` share their random numbers, so their differences are smooth."""
        if self.kernel != "importance" and self.chains is None:
            self.chains = first_chains(self.frames, self.rng)
        if self.frames.spine is not None and (self.kernel != "importance" or modes):
            self.frames = self.frames.sliced(False)
        effort = max(effort, self.least_effort, THOROUGH * (self.frames.spine is not None))
        count = max(draws(effort), self.always_mixes * MIXED * LANES)
        per_slot, findings, chains = self._expect(point, count, self.key() if key is None else key, modes)
        learns = self.learns_cheaply or count >= MIXED * LANES or chains is not None
        lesson = Lesson(self.frames, chains, findings, only_follow=not learns)
        own: Any = unpack(per_slot[self.slots])
        self.tally.failures += own.failures.sum()
        self.tally.divergences += own.divergences.sum()
        variance = float(self.weights**2 @ np.maximum(1 / own.effective_draws - 1 / count, 0.0))
        terms = self.weights, own.log_likelihood, own.log_likelihood_error, own.score, own.error
        return EStep(point, effort, *terms, variance, per_slot, lesson, self.contested)

    def compile(self, point: np.ndarray) -> None:
        """An E step over no chunks, or over the only one with no draws."""
        chains = None if self.kernel == "importance" else first_chains(self.frames, self.rng)
        frames = self.frames if chains is None else self.frames.sliced(False)
        arrays = self._shared(point), self.groups, frames, chains, np.zeros(6, np.uint32)
        expect(self.program.density.general, self.kernel, self.controls, *arrays)

    def _shared(self, point: np.ndarray) -> Shared:
        """What depends on the parameters alone. It is compiled only if that repays: a fit does without."""
        if self._last_shared[0] != (bits := point.tobytes()):
            general, wide = self.program.density.general, self.program.density.widened(point)
            shared = _share(general, wide) if self._often else general.shared(wide, _STEPS_OF_A_FIT)
            self._last_shared = bits, shared
        return self._last_shared[1]

    def _expect(self, point: np.ndarray, count: int, key: np.ndarray, modes: bool) -> tuple[np.ndarray, Any, Any]:
        """A long step is shared between threads. No chunk depends on another, so the result is the same to the bit."""
        density, chunks, began = self.program.density, len(self.frames.mode), time.perf_counter()
        threads = max(min(self.workers, chunks, int(self._pace * count / _SECONDS_PER_THREAD)), 1)
        turns = max(math.ceil(chunks / (MOST_CHUNKS * threads)), _PARTS_PER_THREAD if threads > 1 else 1)
        parts = min(turns * threads, chunks)
        shared, arrays = self._shared(point), (self.groups, self.frames, self.chains)

        def of_chunks(first: int, stop: int) -> Any:
            control = np.array([*key, count // LANES, modes, first, stop], np.uint32)
            return expect(density.general, self.kernel, self.controls, shared, *arrays, control)

        def part(first: int, stop: int) -> Any:
            with double_precision():
                return jax.tree.map(lambda x: np.asarray(x)[: stop - first], of_chunks(first, stop))

        if parts > 1:
            arrays, ends = jax.device_put(arrays), [chunks * number // parts for number in range(parts + 1)]
            with ThreadPoolExecutor(threads) as pool:
                done = list((pool.map if threads > 1 else map)(part, ends[:-1], ends[1:]))
            packed, findings, chains = jax.tree.map(lambda *x: np.concatenate(x), *done)
        else:
            packed, findings, chains = of_chunks(0, chunks)
        per_slot = np.asarray(packed).swapaxes(1, 2).reshape(-1, packed.shape[1])
        self._pace = (time.perf_counter() - began) * threads / count
        wide: Any = unpack(per_slot)
        if wide.score.shape[1] > len(point):  # it has scores for what is fixed too
            per_slot = np.column_stack([*wide[:-2], *map(density.narrowed, wide[-2:])])
        return per_slot, findings, chains

    def accept(self, evaluation: EStep) -> EStep:
        """Carry on from what this evaluation learnt about the conditional distributions.

        Where those have become much thinner or wider, the result may be a better evaluation at the same point.
        """
        self.frames, self.chains = evaluation.frames, None if self.kernel == "importance" else evaluation.lesson.chains
        self.contested = evaluation.contested
        watched = self.kernel == "importance" and self.contested > 0 and evaluation.finite
        return self.contest(evaluation) if watched and contest.is_due(self.frames, self.contested) else evaluation

    def contest(self, evaluation: EStep) -> EStep:
        """Try the other way of drawing at the point of an accepted evaluation, and carry on with the better."""
        holding, point = self.frames.spine is not None, evaluation.point
        effort, self.contested = int(np.clip(evaluation.effort, THOROUGH, contest.MOST_EFFORT)), np.nan
        own = [self.start(point, effort) for _ in range(2)]
        self.frames = self.frames.sliced(not holding)
        other = [self.start(point, x) for x in [THOROUGH] * (_LESSONS - 1) + [effort] * 2][-2:]
        sliced, mixed = (own, other) if holding else (other, own)
        if contest.slices_win(sliced, mixed, sliced[-1].frames, holding) != holding:
            evaluation = other[-1] if evaluation.effort <= effort else self.evaluate(point, evaluation.effort)
        self.frames, self.contested = evaluation.frames, contest.thinness(evaluation.frames)
        return replace(evaluation, contested=self.contested)

    def start(self, point: np.ndarray, effort: int) -> EStep:
        """Evaluate, and carry on from there unless that failed."""
        evaluation = self.evaluate(point, effort)
        return self.accept(evaluation) if evaluation.finite else evaluation

    def by_subject(self, evaluation: EStep) -> Subjects:
        return unpack(evaluation.per_slot[self.program.batch.slots])


@functools.partial(compiled_quickly, static=1)
def _share(density: Density, point: np.ndarray) -> Shared:
    return density.shared(point)


def is_sparse(program: Program) -> bool:
    """Whether subjects have fewer observations than random effects, on average."""
    observations = sum(np.count_nonzero(mask) for mask in program.columns.present.values())
    return program.dimension > 1 and bool(observations < program.subjects * program.dimension)


def reseated(batch: Batch, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For subjects that count `counts` times each: the subject in each slot, and the slot's weight.

    The slots of those that do not count go to those that count most. Two slots have independent draws, where one of
    twice the weight would have twice the Monte Carlo variance.
    """
    members = batch.members.copy()
    for seats in batch.split(members):
        own = np.unique(seats)
        own = own[counts[own] > 0]
        if len(own):
            further = np.arange(1, len(seats) - len(own) + 1)[:, None]
            gains = counts[own] ** 2 / (further * (further + 1))  # in variance, of one more slot
            seats[:] = np.concatenate([own, own[np.argsort(-gains, None, "stable")[: len(further)] % len(own)]])
    return members, counts[members] / np.bincount(members)[members]


def first_chains(frames: Frame, rng: np.random.Generator) -> Chains:
    chunks, _, subjects = frames.mode.shape
    x: Any = 0.5 * rng.standard_normal((*frames.mode.shape, LANES))
    return Chains._make([x, np.ones((chunks, subjects)), *np.zeros((2, chunks, subjects))])


def to_chunks(batch: Batch, per_slot: Any) -> np.ndarray:
    """From (slots, ...) to (chunks, ..., subjects of a chunk)."""
    array = np.asarray(per_slot)
    array = array.reshape(len(array) // batch.chunk_size, batch.chunk_size, *array.shape[1:])
    return np.ascontiguousarray(array.transpose(0, *range(2, array.ndim), 1))


def from_chunks(batch: Batch, chunked: Any) -> np.ndarray:
    """From (chunks, ..., subjects of a chunk) to (subjects, ...)."""
    array = np.moveaxis(np.asarray(chunked), -1, 1)
    return array.reshape(len(batch.members), *array.shape[2:])[batch.slots]


def frames_at(batch: Batch, coordinates: np.ndarray) -> Frame:
    """New frames around each subject's coordinates."""
    return first_frame(to_chunks(batch, coordinates[batch.members]))
