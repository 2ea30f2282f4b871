"""Metropolis-Hastings chains for subjects' random effects, run with NumPy on the values of the density alone.

Code with derivatives takes longer to compile for a new table than a forecast takes to compute.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ppnlme._lanes import run
from ppnlme._program import Program

_LARGEST_PIECE = 2048  # points at which the density is computed at once
_SHORTEST_STEP = 0.02  # as a share of the best for a normal distribution: a bent one is thin across its ridge
_JUMPS = 0.25  # the share of steps that span the whole way between two earlier draws, as from one mode to another


@dataclass(frozen=True)
class Heights:
    """The joint log-density of a subject's data and coordinates, with minus infinity where it has no value."""

    program: Program
    at_once: int  # about how many points of a subject are asked for together
    in_all: int

    def __call__(
        self, values: dict[str, np.ndarray], draws: np.ndarray | None, subjects: np.ndarray, coordinates: np.ndarray
    ) -> np.ndarray:
        """For each point, `draws` has its place along the first axis of `values`. Without, they have no such axis."""
        batch, found, first = self.program.batch, np.empty(len(subjects)), 0
        slots = batch.slots[subjects]
        for index, group in enumerate(batch.groups):
            count = len(batch.positions[index])
            own, size = np.flatnonzero((slots >= first) & (slots < first + count)), self.at_once * count
            size, calls = min(size, _LARGEST_PIECE), -(-self.in_all * count // min(size, _LARGEST_PIECE))
            for start in range(0, len(own), size):
                piece = np.resize(own[start : start + size], size)  # all of one shape, in case they are compiled
                own_values, mapped = (
                    values if draws is None else _rows(values, draws[piece]),
                    (draws is not None, True, True),
                )
                arguments = own_values, coordinates[piece], _rows(group, slots[piece] - first)
                found[piece] = run(self.program.density.joint, *arguments, shape=index, mapped=mapped, calls=calls)
            first += count
        return np.where(np.isfinite(found), found, -np.inf)


def _rows(arrays: object, index: np.ndarray) -> object:
    return jax.tree.map(lambda x: x.take(index, 0), arrays)


class Cloud(NamedTuple):
    """Each subject's draws, as coordinates `centre + root @ x`, where x has about the mean 0 and the covariance I."""

    centre: np.ndarray  # (subjects, effects)
    root: np.ndarray  # (subjects, effects, effects)
    x: np.ndarray  # (draws, subjects, effects)

    @classmethod
    def of(cls, coordinates: np.ndarray) -> "Cloud":
        centre = coordinates.mean(axis=0)
        variances, axes = np.linalg.eigh(np.einsum("dsi,dsj->sij", *[coordinates - centre] * 2) / len(coordinates))
        widths = np.sqrt(np.maximum(variances, 1e-14 * variances[:, -1:] + 1e-20))  # draws may coincide
        return cls(centre, axes * widths[:, None], np.einsum("sij,dsi->dsj", axes, coordinates - centre) / widths)


class Chains(NamedTuple):
    """Arrays over (chains, subjects). A chain is at the coordinates `centre + root @ x`."""

    x: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    draws: np.ndarray  # which of the parameters' values it has
    power: np.ndarray  # its target is the density to this power, times the standard normal one to the rest

    @property
    def coordinates(self) -> np.ndarray:
        return self.centre + np.einsum("...ij,...j->...i", self.root, self.x)


def advance(
    heights: Heights,
    values: dict[str, np.ndarray],
    chains: Chains,
    cloud: Cloud,
    steps: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Chains, np.ndarray]:
    """The chains after each one's number of `steps`, and their heights.

    Every other proposal is a normal draw that may keep a part of x. The rest add a multiple of the
    difference between two of the cloud's draws, as in differential evolution. Neither is tuned, so both are exact.
    """
    *shape, size = chains.x.shape
    order = np.argsort(-np.broadcast_to(steps, shape), None, "stable")  # so that those still running come first
    places, tails = np.unravel_index(order, shape), ((size,), (size,), (size, size), (), (), ())
    *flat, steps = (
        np.broadcast_to(a, (*shape, *tail))[places] for a, tail in zip((*chains, steps), tails, strict=True)
    )
    given, chains, subjects = chains, Chains(*flat), places[1]

    def levels(own: Chains) -> np.ndarray:
        at = own.coordinates
        height = heights(values, own.draws, subjects[: len(at)], at)
        return np.stack([own.power * height - (1 - own.power) * _square(at) / 2, height])

    level = levels(chains)
    for step in range(steps[0]):
        count = np.count_nonzero(steps > step)
        own, kind = Chains(*(x[:count] for x in chains)), rng.random((count, 1))
        if step % 2:
            ends = cloud.x[rng.integers(len(cloud.x), size=(2, count)), subjects[:count]]
            length = 2.4 / np.sqrt(2 * size) * _SHORTEST_STEP ** (((kind - _JUMPS) / (1 - _JUMPS)) ** 2)
            new, correction = own.x + np.where(kind < _JUMPS, 1.0, length) * (ends[0] - ends[1]), 0.0
        else:
            fresh = np.minimum(2 * kind, 1.0)
            new = np.sqrt(1 - fresh**2) * own.x + fresh * rng.standard_normal(own.x.shape)
            correction = (_square(new) - _square(own.x)) / 2
        found = levels(own._replace(x=new))
        with np.errstate(invalid="ignore"):
            taken = np.flatnonzero(-rng.standard_exponential(count) < found[0] - level[0, :count] + correction)
        chains.x[taken], level[:, taken] = new[taken], found[:, taken]
    back = np.argsort(order).reshape(shape)
    return given._replace(x=chains.x[back]), level[1, back]


def _square(x: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", x, x)
