"""The case bootstrap: whole subjects, with replacement, within strata."""

from dataclasses import dataclass

import numpy as np

from ppnlme._inference.bootstrap.schemes.sample import Sample
from ppnlme._program import Program

_MOST_LEVELS = 6  # a covariate with more values than this is taken to be continuous
_STEP = 1e-4


@dataclass(frozen=True)
class Case:
    strata: np.ndarray  # per subject

    def subjects(self, rng: np.random.Generator) -> np.ndarray:
        """Each subject's place is taken by one of its own stratum, so every stratum keeps its size."""
        sizes = np.bincount(self.strata)
        firsts = np.cumsum(sizes) - sizes
        return np.argsort(self.strata, kind="stable")[firsts[self.strata] + rng.integers(sizes[self.strata])]

    def __call__(self, program: Program, rng: np.random.Generator) -> Sample:
        return Sample(subjects=self.subjects(rng))


def covariate_levels(program: Program, marginal_scores: np.ndarray) -> dict[str, np.ndarray]:
    """For each level of a categorical input that a resample could miss, the subjects that have it on some row.

    A program may make levels of its own, as with `AGE > 65`. They show as parameters that only some subjects inform.
    """
    table, binding, levels = program.table, program.structure.binding, {}
    for name in (
        *binding.covariates,
        *(name for name in binding.rows if name not in (*binding.observed, *binding.codes)),
    ):
        values, column = table.predictor(name), table.column(name)
        firsts = np.unique(values, return_index=True)[1]
        for row in firsts if len(firsts) <= _MOST_LEVELS or table.is_category(name) else ():
            levels[f"{column} = {table.values[column][row]}"] = (
                np.bincount(table.subject_index, values == values[row]) > 0
            )
    levels = {name: subjects for name, subjects in levels.items() if not subjects.all()}
    if marginal_scores.all():  # every subject informs every parameter
        return levels
    scores = _complete_scores(program)
    for owner, informs in zip(program.parameters.owners, scores.T != 0, strict=True):
        name = program.parameters.layout.names[owner]
        for label, subjects in ((f"data on {name}", informs), (f"data free of {name}", ~informs)):
            new = subjects.any() and not any(np.array_equal(subjects, known) for known in levels.values())
            if new and not subjects.all() and loses_a_parameter(scores, np.flatnonzero(~subjects), tolerance=1e-5):
                levels[label] = subjects
    return levels


def _complete_scores(program: Program) -> np.ndarray:
    """The slope of each subject's density in each coordinate, at a point of no special kind."""
    parameters, probe = program.parameters, program.probe
    values, coordinates = list(probe.random_points(program.subjects))[-1]
    point = parameters.point(values)
    up, down = (
        np.transpose([probe.density(parameters.values(point + step, often=True), coordinates) for step in steps])
        for steps in (_STEP * np.eye(len(point)), -_STEP * np.eye(len(point)))
    )
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(up - down), up - down, 0.0) / (2 * _STEP)


def loses_a_parameter(scores: np.ndarray, drawn: np.ndarray, tolerance: float = 1e-7) -> bool:
    """Whether the drawn subjects have nothing to say about some parameter, or about two of them apart."""
    scaled = scores / (np.linalg.norm(scores, axis=0) + 1e-300)

    def rank(rows: np.ndarray) -> int:
        return int(np.linalg.matrix_rank(rows, tol=tolerance))

    silent = np.any(scaled.any(axis=0) & ~scaled[drawn].any(axis=0))
    return bool(silent or rank(scaled[drawn]) < min(rank(scaled), len(np.unique(scaled[drawn], axis=0))))
