"""Pools of random effects and residuals, as normal scores, and new data drawn from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppnlme._errors import ModelError
from ppnlme._inference.bootstrap.schemes.sample import Sample
from ppnlme._program import Program


@dataclass(frozen=True)
class Pool:
    values: np.ndarray  # (entries, components), in order of subject; the components of an entry are drawn together
    sizes: np.ndarray  # per subject, its number of entries
    unspanned: np.ndarray | None = None  # (directions, components) in which the entries do not vary, drawn as normal

    @classmethod
    def of(cls, draws: np.ndarray, owners: np.ndarray, subjects: int) -> "Pool":
        """From (draws, units, components), where `owners` has each unit's subject."""
        ordered = draws[:, np.argsort(owners, kind="stable")].swapaxes(0, 1)
        return cls(ordered.reshape(-1, draws.shape[2]), len(draws) * np.bincount(owners, minlength=subjects))

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def draw(self, owners: np.ndarray, rng: np.random.Generator, within_subject: bool) -> np.ndarray:
        """An entry for each element of `owners`: any of the pool, or one of that subject's own."""
        index = rng.integers(len(self.values), size=owners.shape)
        if within_subject:
            sizes = self.sizes[owners]
            index = np.where(sizes > 0, self._firsts[owners] + rng.integers(np.maximum(sizes, 1)), index)
        if self.unspanned is None:
            return self.values[index]
        return self.values[index] + rng.standard_normal((*owners.shape, len(self.unspanned))) @ self.unspanned


@dataclass(frozen=True)
class Pooled:
    """Keeps each subject's design, covariates and missing rows, and sets y* = f(x, η*) + g(x, η*)·ε*."""

    values: Mapping[str, np.ndarray]
    effects: list[tuple[np.ndarray, Pool]]  # with the (occasions, components) that each fills in a subject's vector
    residuals: dict[str, Pool]  # by observed site
    within_subject: bool = False
    doubts: tuple[str, ...] = ()  # about the draws behind the pools

    def __call__(self, program: Program, rng: np.random.Generator) -> Sample:
        scores = np.zeros((program.subjects, program.dimension))
        for places, pool in self.effects:
            owners = np.repeat(np.arange(program.subjects)[:, None], len(places), axis=1)
            scores[:, places] = pool.draw(owners, rng, self.within_subject)
        residuals = {name: np.zeros(len(program.table.subject_index)) for name in program.residual_sites}
        for name, pool in self.residuals.items():
            residuals[name] = pool.draw(program.table.subject_index, rng, self.within_subject)[:, 0]
        groups, coordinates = program.generate(self.values, scores, residuals, rng)
        return Sample(groups=groups, coordinates=np.asarray(coordinates))


def require_scores(program: Program, method: str) -> None:
    structure = program.structure
    opaque = [(effect.name, effect.distribution) for effect in structure.effects.values() if not effect.has_scores]
    opaque += [(site.name, site.distribution) for site in structure.endpoints.values() if site.kind == "opaque"]
    if opaque:
        name, distribution = opaque[0]
        raise ModelError(
            f"The {method} bootstrap standardises the site {name!r} through its CDF, and {distribution} has "
            "no usable one. Use the case or par bootstrap, or another distribution."
        )


def collect(
    program: Program, values: Mapping[str, np.ndarray], coordinates: np.ndarray, rng: np.random.Generator
) -> Pooled:
    """The pools, not yet centred, at random effects of shape (draws, subjects, effects)."""
    found = replace(program, batch=program.batch.for_draws).inspect(values, coordinates, "scores", "residuals", rng=rng)
    draws, subjects, _ = coordinates.shape
    scores = np.concatenate(
        [coordinates[..., :0], *(x.reshape(draws, subjects, -1) for x in found["scores"].values())], axis=2
    )
    rest, effects, residuals = np.arange(program.dimension), [], {}
    for occasions in program.occasions:
        pool = Pool.of(
            scores[:, :, occasions.coordinates][:, occasions.observed], np.nonzero(occasions.observed)[0], subjects
        )
        effects.append((occasions.coordinates, pool))
        rest = np.setdiff1d(rest, occasions.coordinates)
    if len(rest):
        effects.append((rest[None], Pool.of(scores[:, :, rest], np.arange(subjects), subjects)))
    for name, x in found["residuals"].items():
        if (rows := np.flatnonzero(~np.isnan(x).any(axis=0))).size:
            residuals[name] = Pool.of(x[:, rows, None], program.table.subject_index[rows], subjects)
    return Pooled(values, effects, residuals)


def adjusted(pooled: Pooled, adjust: Callable[[Pool], Pool]) -> Pooled:
    effects = [(places, adjust(pool)) for places, pool in pooled.effects]
    return replace(pooled, effects=effects, residuals={name: adjust(pool) for name, pool in pooled.residuals.items()})


def centred(pool: Pool) -> Pool:
    """About the mean of the whole population. Each subject's own mean would remove the variance between subjects."""
    return replace(pool, values=pool.values - pool.values.mean(axis=0))
