"""The marginal likelihood of one data set, as an objective to evaluate at one point after another."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppnlme._estimation.expectation import LANES, Subjects, control_count, expect, unpack
from ppnlme._optimise import Evaluation, draws, effort_for
from ppnlme._program import Batch, Program, Subject
from ppnlme._runtime import key_bits
from ppnlme._sampling import Chains, Frame, first_frame

_DRAWS_PER_CONTROL = 6  # with fewer, fitting the control variates adds more noise than it removes


@dataclass(frozen=True)
class EStep(Evaluation):
    """Its terms are the slots that count."""

    per_slot: np.ndarray  # `Subjects`, packed
    frames: Frame
    chains: Chains | None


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
    ) -> None:
        """`groups` are other data in the program's slots, and `weights` say how much each of those slots counts."""
        self.program, self.frames, self.rng, self.kernel = program, frames, rng, kernel
        self.groups = program.batch.arrays if groups is None else groups
        self.ends, self.slots = (
            program.parameters.ends,
            program.batch.slots if weights is None else weights.nonzero()[0],
        )
        self.weights = np.ones(len(self.slots)) if weights is None else weights[self.slots]
        self.least_effort = effort_for(_DRAWS_PER_CONTROL * control_count(program.density.site_sizes))
        self.chains: Chains | None = None
        self.tally = Tally()

    def with_kernel(self, kernel: str) -> "Likelihood":
        other = copy.copy(self)
        other.kernel, other.chains = kernel, None
        return other

    def key(self) -> np.ndarray:
        return key_bits(self.rng)

    def evaluate(self, point: np.ndarray, effort: int, key: np.ndarray | None = None, modes: bool = False) -> EStep:
        """One E step. Evaluations that share a `key` share their random numbers, so their differences are smooth."""
        if self.kernel != "importance" and self.chains is None:
            self.chains = first_chains(self.frames, self.rng)
        effort, density = max(effort, self.least_effort), self.program.density
        control = np.array([*(self.key() if key is None else key), draws(effort) // (2 * LANES), modes], np.uint32)
        arguments = density.widened(point), self.groups, self.frames, self.chains, control
        packed, frames, chains = expect(density.general, self.kernel, *arguments)
        wide: Any = unpack(np.asarray(packed))
        per_slot = np.column_stack(
            wide._replace(score=density.narrowed(wide.score), error=density.narrowed(wide.error))
        )
        own: Any = unpack(per_slot[self.slots])
        self.tally.failures += own.failures.sum()
        self.tally.divergences += own.divergences.sum()
        variance = float(self.weights**2 @ np.maximum(1 / own.effective_draws - 1 / draws(effort), 0.0))
        terms = self.weights, own.log_likelihood, own.log_likelihood_error, own.score, own.error
        return EStep(point, effort, *terms, variance, per_slot, frames, chains)

    def accept(self, evaluation: EStep) -> EStep:
        """Carry on from what this evaluation learnt about the conditional distributions."""
        self.frames, self.chains = evaluation.frames, None if self.kernel == "importance" else evaluation.chains
        return evaluation

    def start(self, point: np.ndarray, effort: int) -> EStep:
        """Evaluate, and carry on from there unless that failed."""
        evaluation = self.evaluate(point, effort)
        return self.accept(evaluation) if evaluation.finite else evaluation

    def by_subject(self, evaluation: EStep) -> Subjects:
        return unpack(evaluation.per_slot[self.program.batch.slots])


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
    return np.moveaxis(array.reshape(len(array) // batch.chunk_size, batch.chunk_size, *array.shape[1:]), 1, -1)


def from_chunks(batch: Batch, chunked: Any) -> np.ndarray:
    """From (chunks, ..., subjects of a chunk) to (subjects, ...)."""
    array = np.moveaxis(np.asarray(chunked), -1, 1)
    return array.reshape(len(batch.members), *array.shape[2:])[batch.slots]


def frames_at(batch: Batch, coordinates: np.ndarray) -> Frame:
    """New frames around each subject's coordinates."""
    return first_frame(to_chunks(batch, coordinates[batch.members]))
