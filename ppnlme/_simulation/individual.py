"""Each subject's random effects given its own observations, at many values of the population parameters.

At the estimates, a cloud of draws is led from the standard normal distribution to the conditional one in small stages
(sequential Monte Carlo), so that it finds all modes. For other parameters the cloud is shifted and stretched until it
fits their density. That is exact for a normal conditional distribution and close for others. Each forecast then takes
one of its draws, and Metropolis-Hastings steps at the new parameters make that independent and remove what is left.

The parameters' draws are not weighted by the new observations: a patient informs its own effects, not the population.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ppnlme._estimation import Paths
from ppnlme._program import Program, usable
from ppnlme._simulation.chains import Chains, Cloud, Heights, advance

# Draws in a cloud. More of them share a bent or divided distribution out better, and few subjects can afford more.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_PER_EFFECT, _DRAWS_IN_ALL = 128, 512, 32, 4096
_KEPT_SHARE = 0.6  # of the effective number of draws, in a stage
_MOST_STAGES = 200
_STAGE, _ROUND = 3, 8  # steps, for each effect and for one more. After a round most chains have forgotten their start.
_KEPT_ROUNDS = 4
# Chains that seldom cross between modes get more rounds, until this much correlation is left with their start.
_FORGOTTEN, _QUICK, _MOST_ROUNDS = 0.03, 2, 25
_BY_CHANCE = 0.15  # the correlation between rounds has a standard error of up to 0.05
_ALL_PAIRS = 12  # with more effects than this, a cloud is stretched only along its own axes
_FEWEST_FITTED = 32  # of its draws, so that a lesser mode is among them
_FITTINGS, _LARGEST_STRETCH, _LEAST_SHARE = 40, 30.0, 0.1
# The SD, over a moved cloud, of the change in its log-density. Where it stays large, the distribution has changed its
# shape, and chains take longer to follow than their correlation shows.
_FITS, _MISFITS, _MISFIT_ROUNDS = 0.3, 0.6, 6
_PROGRESS = 0.95  # a move must bring it below this share
_STILL_CLIMBING = 20.0  # a rise of the log-density in a last round, beyond one for each effect, that chance cannot give


@dataclass(frozen=True)
class Individuals:
    """Clouds that have settled at the estimates."""

    heights: Heights
    scalars: np.ndarray  # the estimates
    cloud: Cloud
    levels: np.ndarray  # the log-density at each of its draws
    rounds: np.ndarray  # per subject, how many its chains need
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, program: Program, scalars: np.ndarray, runs: int, rng: np.random.Generator) -> Self:
        count = min(_DRAWS_IN_ALL // program.subjects, _MOST_DRAWS)
        count, each = max(count, _FEWEST_DRAWS, _DRAWS_PER_EFFECT * program.dimension), _ROUND * (program.dimension + 1)
        heights = Heights(program, count, each * (3 * _KEPT_ROUNDS * count + 3 * runs))
        values = usable(program.parameters.layout, scalars[None])

        def settle(cloud: Cloud, rounds: np.ndarray) -> np.ndarray:
            """Over (rounds, chains, subjects): the coordinates, and last the log-density."""
            chains, path = _chains(cloud), []
            for _ in range(_KEPT_ROUNDS):
                chains, levels = advance(heights, values, chains, cloud, each * rounds, rng)
                path.append(np.dstack([chains.coordinates, levels]))
            return np.stack(path)

        path = settle(Cloud.of(_temper(heights, values, count, rng)), np.ones(program.subjects, int))
        if (slow := (rounds := _rounds_needed(path)) > 1).any():
            path[:, :, slow] = settle(Cloud.of(path[-1, ..., :-1]), slow * rounds)[:, :, slow]
            rounds = np.minimum(rounds * np.where(slow, _rounds_needed(path), 1), _MOST_ROUNDS)
        doubts = Paths(path[..., :-1]).doubts(program.table.labels)
        cloud, levels = Cloud.of(path[-1, ..., :-1]), path[-1, ..., -1]
        return cls(heights, scalars, _sharpened(cloud, levels), levels, rounds, tuple(doubts))

    def draw(self, scalars: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Coordinates of shape (runs, subjects, effects), for each row of `scalars`; NaN where a chain is lost."""
        program, cloud = self.heights.program, self.cloud
        distinct, which = np.unique(scalars, axis=0, return_inverse=True)
        which = which.ravel()
        values = usable(program.parameters.layout, distinct)
        differs = np.tile((distinct != self.scalars).any(axis=1, keepdims=True), program.subjects)
        # A cloud that mixes slowly, or does not fit, only shifts: it might shrink onto a mode or part of a ridge.
        centre, root, misfit = self._moved(values, differs & (self.rounds <= _QUICK), stretching=True)
        unfit = differs & ((self.rounds > _QUICK) | (misfit > _MISFITS * self.levels.std(axis=0).clip(max=1)))
        shifted = self._moved(values, unfit, stretching=False)
        centre[unfit], root[unfit] = shifted[0][unfit], shifted[1][unfit]
        x = cloud.x[rng.integers(len(cloud.x), size=(len(which), program.subjects)), np.arange(program.subjects)]
        chains = Chains(x, centre[which], root[which], which[:, None], np.ones(()))
        each, misfits = _ROUND * (x.shape[2] + 1), unfit[which]
        rounds = np.maximum(self.rounds, misfits * _MISFIT_ROUNDS)
        chains, before = advance(self.heights, values, chains, cloud, each * rounds, rng)
        chains, levels = advance(self.heights, values, chains, cloud, each * misfits, rng)
        arrived = np.isfinite(levels) & (levels < before + _STILL_CLIMBING + x.shape[2])
        return np.where(arrived[..., None], chains.coordinates, np.nan)

    def _moved(self, values: dict[str, np.ndarray], differs: np.ndarray, stretching: bool) -> tuple[np.ndarray, ...]:
        """For each draw of the parameters and each subject: the cloud's centre, its root, and the misfit that is left.

        The change of the log-density over some of the cloud's draws is fitted by a parabola. Adding that to the
        standard normal's gives the next centre and root. A move that does not lessen the misfit is halved.
        """
        cloud, size, terms = self.cloud, self.cloud.x.shape[2], _terms(self.cloud.x[0]).shape[1]
        x = cloud.x[: max(2 * terms, _FEWEST_FITTED)].swapaxes(0, 1)
        regression = np.linalg.pinv(_terms(x))
        centre, root = (np.repeat(a[None], len(differs), 0) for a in (cloud.centre, cloud.root))
        misfit = np.where(differs, np.inf, 0.0)
        parabola, share = np.zeros((*misfit.shape, terms)), np.ones(misfit.shape)
        for _ in range(_FITTINGS):
            draws, subjects = own = np.nonzero((misfit > _FITS) & (share > _LEAST_SHARE))
            if not len(draws):
                break
            mean, stretch = _normal(parabola[own] * share[own][:, None], size)
            new_centre = centre[own] + (root[own] @ mean[..., None])[..., 0]
            new_root = root[own] @ stretch if stretching else root[own]
            points = (new_centre[:, None] + x[subjects] @ new_root.mT).reshape(-1, size)
            found = self.heights(values, draws.repeat(x.shape[1]), subjects.repeat(x.shape[1]), points)
            with np.errstate(invalid="ignore", over="ignore"):
                change = found.reshape(-1, x.shape[1]) - self.levels[: x.shape[1], subjects].T
                better = (spread := change.std(axis=1)) < _PROGRESS * misfit[own]
            share[own], own = np.where(better, 1.0, share[own] / 2), (draws[better], subjects[better])
            centre[own], root[own], misfit[own] = new_centre[better], new_root[better], spread[better]
            parabola[own] = (regression[own[1]] @ change[better, :, None])[..., 0]
        return centre, root, misfit


def _pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size) if size <= _ALL_PAIRS else np.diag_indices(size)


def _terms(x: np.ndarray) -> np.ndarray:
    """Of a parabola, along the last axis."""
    i, j = _pairs(x.shape[-1])
    return np.concatenate([np.ones((*x.shape[:-1], 1)), x, x[..., i] * x[..., j]], axis=-1)


def _normal(parabola: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a root of the covariance, of the standard normal density times the exponential of each parabola."""
    half = np.tile(np.eye(size) / 2, (len(parabola), 1, 1))
    i, j = _pairs(size)
    half[:, i, j] -= parabola[:, 1 + size :]
    precisions, axes = np.linalg.eigh(half + half.mT)
    root = (axes / np.maximum(precisions, _LARGEST_STRETCH**-2)[:, None] ** 0.5) @ axes.mT
    return (root @ root @ parabola[:, 1 : 1 + size, None])[..., 0], root


def _sharpened(cloud: Cloud, levels: np.ndarray) -> Cloud:
    """Where the log-density is nearly a parabola, that tells the centre and the root far better than the draws do."""
    x = cloud.x.swapaxes(0, 1)
    terms, excess = _terms(x), (levels.T + np.sum(x**2, axis=2) / 2)[..., None]
    parabola = np.linalg.pinv(terms) @ excess
    is_normal = np.std(excess - terms @ parabola, axis=1) < _FITS
    mean, root = _normal(is_normal * parabola[..., 0], x.shape[2])
    centre, own = cloud.centre + (cloud.root @ mean[..., None])[..., 0], np.linalg.solve(root, (x - mean[:, None]).mT)
    return Cloud(centre, cloud.root @ root, own.transpose(2, 0, 1))


def _chains(cloud: Cloud, power: np.ndarray | float = 1.0) -> Chains:
    return Chains(cloud.x, cloud.centre, cloud.root, np.zeros((), int), np.asarray(power))


def _temper(heights: Heights, values: dict[str, np.ndarray], count: int, rng: np.random.Generator) -> np.ndarray:
    """Coordinates of shape (count, subjects, effects) from about the conditional distributions."""
    start = heights.program.start
    coordinates, subjects, power = rng.standard_normal((count, *start.shape)), np.arange(len(start)), 0 * start[:, 0]
    coordinates[0], owners = start, np.tile(subjects, count)  # so at least one has a density
    levels = heights(values, 0 * owners, owners, coordinates.reshape(len(owners), -1)).reshape(count, -1)
    for _ in range(_MOST_STAGES):
        if not (going := power < 1).any():
            break
        rise, weights = _next_stage(levels + np.sum(coordinates**2, axis=2) / 2, 1 - power)
        power = np.where(rise < 1 - power, power + rise, 1.0)
        # Systematic resampling, for all subjects in one search.
        marks = (np.arange(count)[:, None] + rng.uniform(1e-6, 1 - 1e-6, len(start))) / count + subjects
        chosen = np.searchsorted((np.cumsum(weights / weights.sum(axis=0), axis=0) + subjects).T.ravel(), marks)
        cloud = Cloud.of(coordinates[rng.permuted(chosen - count * subjects, axis=0), subjects])
        steps = going * _STAGE * (start.shape[1] + 1)
        chains, levels = advance(heights, values, _chains(cloud, power), cloud, steps, rng)
        coordinates = chains.coordinates
    return coordinates


def _next_stage(ratios: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For log-ratios over (draws, subjects): the largest rise in power that keeps enough draws, and the weights."""
    finite = np.isfinite(ratios)
    ratios, low, high = np.where(finite, ratios - ratios.max(axis=0), 0.0), np.full(len(left), -700.0), 1 + 0 * left
    for _ in range(14):  # halvings, of the logarithm
        weights = finite * np.exp(np.exp(middle := (low + high) / 2) * ratios)
        enough = weights.sum(axis=0) ** 2 >= _KEPT_SHARE * finite.sum(axis=0) * np.sum(weights**2, axis=0)
        low, high = np.where(enough, middle, low), np.where(enough, high, middle)
    rise = np.minimum(np.exp(low), left)
    return rise, finite * np.exp(rise * ratios)


def _rounds_needed(path: np.ndarray) -> np.ndarray:
    """Per subject, from the correlation between successive rounds of a path over (rounds, chains, subjects, ...)."""
    with np.errstate(invalid="ignore"):
        centred = path - path.mean(axis=(0, 1))
        correlations = np.mean(centred[1:] * centred[:-1], axis=(0, 1)) / np.mean(centred**2, axis=(0, 1))
    slowest = np.clip(np.nan_to_num(correlations).max(axis=1), _BY_CHANCE, 0.99)
    needed = np.minimum(np.ceil(np.log(_FORGOTTEN) / np.log(slowest)), _MOST_ROUNDS)
    return np.where(slowest > _BY_CHANCE, needed, 1).astype(int)
