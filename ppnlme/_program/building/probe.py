"""Run a program on every subject at a few points."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppnlme._lanes import Staged, run
from ppnlme._program.batch import Batch
from ppnlme._program.binding import Subject
from ppnlme._program.parameters import Parameters
from ppnlme._program.structure import Structure, Values
from ppnlme._runtime import random_stream

_RANDOM_POINTS = 3
_CALLS = 80  # in a fit, most of them to look for outliers


class Probe:
    """`Structure.probe` on every subject of a batch."""

    def __init__(self, structure: Structure, parameters: Parameters, batch: Batch, once: bool = False) -> None:
        """With `once`, it is to be run at the `random_points` alone."""
        self.structure, self.parameters, self.batch = structure, parameters, batch
        self.calls = 1 if once else _CALLS
        point = np.zeros(structure.dimension)
        self.staged = Staged(
            structure.probe, [(parameters.starts, point, batch.example(i)) for i in range(len(batch.groups))]
        )

    def on(self, batch: Batch) -> "Probe":
        """The same probe for other data of the same shapes."""
        other = copy.copy(self)
        other.batch = batch
        return other

    def __call__(self, values: Values, coordinates: np.ndarray, groups: Sequence[Subject] | None = None) -> list[Any]:
        per_group = zip(self.batch.split(coordinates[self.batch.members]), groups or self.batch.groups, strict=True)
        return [
            run(self.staged, values, *own, shape=index, mapped=(False, True, True), calls=self.calls)
            for index, own in enumerate(per_group)
        ]

    def density(self, values: Values, coordinates: np.ndarray, groups: Sequence[Subject] | None = None) -> np.ndarray:
        """Per subject of the batch, the joint log-density."""
        results = zip(self(values, coordinates, groups), self.batch.positions, strict=True)
        with np.errstate(invalid="ignore"):
            totals = [
                sum((x.reshape(len(p), -1).sum(1) for x in r["terms"].values()), np.zeros(len(p))) for r, p in results
            ]
        return self.batch.by_subject(totals)

    def random_points(self, subjects: int) -> Iterator[tuple[Values, np.ndarray]]:
        """Points near the start but on no special value: a coefficient that starts at 0 would hide its covariate."""
        rng, start = random_stream(0, "probe"), self.parameters.point(self.parameters.starts)
        start = np.nan_to_num(start, posinf=0.0, neginf=0.0)  # a design's values may lie on a boundary
        for scale in np.geomspace(0.5, 0.005, _RANDOM_POINTS):
            values = self.parameters.values(start + scale * rng.standard_normal(len(start)))
            yield values, 0.5 * rng.standard_normal((subjects, self.structure.dimension))
