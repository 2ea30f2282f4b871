"""Subjects stacked into a few rectangular groups, and those cut into chunks of equal size."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from ppnlme._data import Table, stack_events
from ppnlme._program.binding import Binding, Subject

_LARGEST_CHUNK, _CHUNK_ROWS = (8, 32), 512  # subjects, by their rows; the draws of a chunk should stay in the cache
_CHUNK_OVERHEAD = 2  # the fixed cost of a chunk, in subjects
_VECTOR = 4  # subjects in a vector register; those left over take as long as a whole one
_FOR_DRAWS = 64, 6, 1  # the largest chunk, its overhead and the vector, as the first file format had them
_MOST_BUCKETS = 3  # each is compiled separately
_WORTHWHILE_SAVING = 0.35
_RARE_LENGTH, _LENGTH_BITS = 0.1, 3  # a share of the subjects; and lengths 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, ...
# Code is compiled for a number of slots. That is rounded up, so that a table with a few subjects fewer mostly has the
# same, and to sizes that studies tend to have, so that few slots are spare.
_ROUND_SIZES, _LARGE_STEP = (1, 4, 8, 12, 16, 20, 24, 32, 40, 50, 60, 80, 100, 120, 150), 50


@dataclass(frozen=True)
class Batch:
    """A *slot* is a place in a group. Spare slots, which fill up a group's last chunk, repeat a subject."""

    groups: tuple[Subject, ...]
    positions: tuple[np.ndarray, ...]  # per group, (slots, rows): the table's row, or -1 for padding
    members: np.ndarray  # per slot, the subject
    chunk_size: int

    @classmethod
    def of(cls, binding: Binding, table: Table, columns: Subject, lengths: np.ndarray, chunked: bool = True) -> Self:
        """Pad each subject to its entry of `lengths`, leaving out those with 0."""
        subjects = [np.flatnonzero(lengths == length) for length in np.unique(lengths[lengths > 0])]
        if chunked:
            subjects = [np.pad(group, (0, _room_for(len(group)) - len(group)), mode="edge") for group in subjects]
        most = int(np.clip(_CHUNK_ROWS // lengths.max(), *_LARGEST_CHUNK)) if chunked else 1
        size = _chunk_size([(len(group), lengths[group[0]]) for group in subjects], most)
        subjects = [np.pad(group, (0, -len(group) % size), mode="edge") for group in subjects]
        counts = np.bincount(table.subject_index)
        order, starts = np.argsort(table.subject_index, kind="stable"), np.cumsum(counts) - counts
        amounts = [name for name in binding.rows if table.find("AMT") and table.find(name) == table.find("AMT")]
        groups, positions = [], []
        for members in subjects:
            row, count = np.arange(lengths[members[0]]), counts[members, None]
            real, taken = row < count, order[starts[members, None] + np.minimum(row, count - 1)]
            stacked = {name: columns.columns[name][taken] for name in binding.rows}
            stacked |= {name: stacked[name] * real for name in amounts}  # padding repeats the last row, but no dose
            stacked |= {name: columns.columns[name][members] for name in binding.covariates}
            present = {name: mask[taken] & real for name, mask in columns.present.items()}
            events = stack_events([columns.events[i] for i in members], len(row)) if binding.events else None
            groups.append(Subject(stacked, present, events))
            positions.append(np.where(real, taken, -1))
        return cls(tuple(groups), tuple(positions), np.concatenate(subjects), size)

    @cached_property
    def slots(self) -> np.ndarray:
        """Per subject, its first slot."""
        return np.unique(self.members, return_index=True)[1]

    @cached_property
    def arrays(self) -> tuple[Subject, ...]:
        """`groups`, on the device."""
        return jax.device_put(self.groups)

    @cached_property
    def indices(self) -> tuple[Any, Any]:
        """`members` by group, and `positions`, on the device."""
        return jax.device_put((self.split(self.members), self.positions))

    @cached_property
    def for_draws(self) -> "Batch":
        """For random numbers that go by slot. It must never change: a saved bootstrap draws its pools again."""
        real = [np.unique(seats, return_index=True)[1] for seats in self.split(self.members)]
        size = _chunk_size([(len(x), rows.shape[1]) for x, rows in zip(real, self.positions, strict=True)], *_FOR_DRAWS)
        taken = [np.pad(x, (0, -len(x) % size), mode="edge") for x in real]
        groups, positions, members = (
            tuple(jax.tree.map(operator.itemgetter(x), part) for x, part in zip(taken, parts, strict=True))
            for parts in (self.groups, self.positions, self.split(self.members))
        )
        return Batch(groups, positions, np.concatenate(members), size)

    def example(self, group: int) -> Subject:
        return jax.tree.map(lambda leaf: leaf[0], self.groups[group])

    def weights(self, counts: np.ndarray | float = 1.0) -> np.ndarray:
        """Per slot, how many times its subject counts; spare slots count 0."""
        weights = np.zeros(len(self.members))
        weights[self.slots] = counts
        return weights

    def split(self, per_slot: Any, axis: int = 0) -> list[Any]:
        """Cut an array over slots into one for each group."""
        ends = np.cumsum([len(positions) for positions in self.positions])
        lead = (slice(None),) * axis
        return [per_slot[(*lead, slice(end - len(p), end))] for end, p in zip(ends, self.positions, strict=True)]

    def by_subject(self, per_group: Sequence[Any], axis: int = 0) -> np.ndarray:
        return np.take(np.concatenate(per_group, axis), self.slots, axis)

    def by_row(self, per_group: Sequence[Any], axis: int = 0) -> np.ndarray:
        """Arrays with a slot and a row axis, from `axis` on, as one array over the table's rows."""
        lead: Any = (slice(None),) * axis
        real = [np.asarray(x)[(*lead, p >= 0)] for x, p in zip(per_group, self.positions, strict=True)]
        first = np.unique(np.concatenate([p[p >= 0] for p in self.positions]), return_index=True)[1]
        return np.take(np.concatenate(real, axis), first, axis)


def bucket_lengths(counts: np.ndarray) -> np.ndarray:
    """Padded lengths: one for all subjects, unless another saves enough work to pay for its compilation."""
    lengths = np.full_like(counts, counts.max())
    for _ in range(_MOST_BUCKETS - 1):
        options = (np.where(counts <= cut, np.minimum(lengths, cut), lengths) for cut in np.unique(counts))
        best = min(options, key=np.sum)
        if best.sum() > (1 - _WORTHWHILE_SAVING) * lengths.sum():
            break
        lengths = best
    return lengths


def with_room(lengths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """One padded length that only a few subjects fill is rounded up, so that it stays if they lose a row."""
    step = 2 ** max(int(lengths[0] - 1).bit_length() - _LENGTH_BITS, 0)
    is_rare = np.ptp(lengths) == 0 and np.mean(counts == lengths) < _RARE_LENGTH
    return lengths + -lengths % step * is_rare


def _room_for(subjects: int) -> int:
    return next((slots for slots in _ROUND_SIZES if slots >= subjects), subjects + -subjects % _LARGE_STEP)


def _chunk_size(
    groups: Sequence[tuple[int, int]],
    most: int,
    overhead: int = _CHUNK_OVERHEAD,
    vector: int = _VECTOR,
) -> int:
    """For groups of (subjects, rows). A spare slot costs as many rows as its group has."""
    typical = sum(count * rows for count, rows in groups) // sum(count for count, _ in groups)

    def cost(size: int) -> int:
        lanes = size + -size % vector * (size > vector)
        return sum(-(-count // size) * (lanes * rows + overhead * typical) for count, rows in groups)

    return min(range(1, most + 1), key=cost)
