"""Each subject's random effects given its data: draws, modes and their summaries."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from numpyro.diagnostics import gelman_rubin

from ppnlme._estimation.anchor import Anchor
from ppnlme._estimation.expectation import LANES
from ppnlme._estimation.likelihood import Likelihood, first_chains, from_chunks
from ppnlme._program import Density, Program, Subject
from ppnlme._runtime import as_key, compiled, key_bits, random_stream
from ppnlme._sampling import KERNELS, Chains, Frame

_STEPS_BETWEEN_DRAWS = {"mh": 20, "nuts": 5}
_WARMUP_ROUNDS = 4
_SUMMARY_DRAWS = 512
# With 32 chains of 4 independent normal draws, R-hat exceeds this less than once in a million. Here 40% of the variance
# of the draws lies between the chains.
_LARGEST_R_HAT = 1.3
_TOLERATED_UNMIXED = 0.02  # share of the subjects
_TOLERATED_DIVERGENCES = 0.001  # share of the transitions
_MOST_NAMED = 5


@functools.partial(compiled, static=2)
def _advance(
    density: Density, kernel: str, point: Array, groups: Sequence[Subject], frames: Frame, chains: Chains, key: Array
) -> tuple[Chains, Array]:
    targets, moves = density.at(point, groups, frames.mode.shape[-1]), KERNELS[kernel]

    def of_chunk(arguments: tuple[Array, Frame, Chains]) -> tuple[Chains, Array]:
        chunk, frame, own = arguments
        target, steps = targets(chunk), jnp.array(_STEPS_BETWEEN_DRAWS[kernel])
        state = moves.init(jax.random.fold_in(as_key(key), chunk), own, target, frame)
        own = moves.finish(
            lax.fori_loop(0, steps, lambda i, state: moves.step(state, i, steps, target, frame)[0], state)
        )
        return own, frame.position(own.x).swapaxes(1, 2)

    return lax.map(of_chunk, (jnp.arange(len(frames.mode)), frames, chains))


class Paths(NamedTuple):
    """Parallel chains for each subject, after their warm-up and thinned to near independence."""

    positions: np.ndarray  # (rounds, chains, subjects, effects)
    divergences: int = 0  # of NUTS, after the warm-up
    transitions: int = 0

    def draws(self, count: int) -> np.ndarray:
        """Coordinates of shape (draws, subjects, effects)."""
        return np.concatenate(self.positions)[:count]

    def r_hat(self) -> np.ndarray:
        """Each subject's largest. It needs two rounds, and cannot see a mode that no chain has found."""
        with np.errstate(all="ignore"):
            found = gelman_rubin(self.positions.swapaxes(0, 1))
        return np.where(np.isnan(found), np.inf, found).max(axis=1, initial=1.0)

    def doubts(self, labels: np.ndarray) -> list[str]:
        """What speaks against taking these for draws from the conditional distributions of the subjects `labels`."""
        r_hat, found = self.r_hat(), []
        if (count := np.sum(r_hat > _LARGEST_R_HAT)) > _TOLERATED_UNMIXED * len(labels):
            worst = ", ".join(map(str, labels[np.argsort(-r_hat)[: min(count, _MOST_NAMED)]]))
            found.append(
                f"The conditional draws of {count} of {len(labels)} subjects have not mixed (R-hat is up to "
                f"{r_hat.max():.2g}; worst for {worst}), as when random effects have several modes or lie on a thin, "
                "curved ridge."
            )
        if self.divergences > _TOLERATED_DIVERGENCES * self.transitions:
            found.append(
                f"{self.divergences} of the {self.transitions} NUTS transitions behind the conditional draws diverged, "
                "so the draws may have missed part of some subjects' distributions."
            )
        return found


def conditional_draws(
    program: Program, anchor: Anchor, count: int, rng: np.random.Generator, kernel: str = "mh"
) -> np.ndarray:
    """Coordinates of shape (draws, subjects, effects)."""
    return run_chains(program, anchor, count, rng, kernel).draws(count)


def run_chains(program: Program, anchor: Anchor, count: int, rng: np.random.Generator, kernel: str) -> Paths:
    """Enough rounds for `count` draws of each subject."""
    if program.dimension == 0:
        return Paths(np.zeros((-(-count // LANES), LANES, program.subjects, 0)))
    program = replace(program, batch=program.batch.for_draws)
    frames, rounds, divergences = anchor.frames(program), [], 0
    chains, density = first_chains(frames, rng), program.density.general
    point = program.density.widened(anchor.maximum.point)
    for index in range(-_WARMUP_ROUNDS, -(-count // LANES)):
        moved, positions = _advance(density, kernel, point, program.batch.arrays, frames, chains, key_bits(rng))
        chains = moved if index < 0 else chains._replace(x=moved.x)  # tuning ends with the warm-up
        if index >= 0:
            rounds.append(from_chunks(program.batch, positions).transpose(2, 0, 1))
            divergences += int(from_chunks(program.batch, moved.divergences).sum())
    transitions = len(rounds) * _STEPS_BETWEEN_DRAWS[kernel] * LANES * program.subjects
    return Paths(np.stack(rounds), divergences, transitions)


def conditional_modes(program: Program, anchor: Anchor) -> np.ndarray:
    """The modes on the scale of normal scores, whatever the parametrisation, as coordinates (subjects, effects)."""
    likelihood = Likelihood(replace(program, density=program.score_density), anchor.frames(program), random_stream(0))
    return from_chunks(program.batch, likelihood.evaluate(anchor.maximum.point, 0, modes=True).frames.mode)


def as_dataset(program: Program, anchor: Anchor, coordinates: np.ndarray) -> xr.Dataset:
    """The random effects, and the deterministic sites that are not per row, over `draw` and `subject`."""
    sites = program.inspect(program.parameters.values(anchor.maximum.point), coordinates, "individual")["individual"]
    variables, labels = {}, {"draw": np.arange(len(coordinates)), "subject": program.table.labels}
    for name, x in sites.items():
        entry = program.entry(name, x.shape[2:])
        variables[_name(name)] = ("draw", "subject", *entry.dims), x
        labels |= {dim: x for (dim, x), own in zip(entry.coords.items(), entry.labels, strict=True) if own}
    return xr.Dataset(variables, labels)


def summarise(program: Program, anchor: Anchor, rng: np.random.Generator, kernel: str) -> xr.Dataset:
    """A variable per site over `statistic` and `subject`, and `<site>_shrinkage` for each random effect."""
    modes, draws = (
        conditional_modes(program, anchor)[None],
        conditional_draws(program, anchor, _SUMMARY_DRAWS, rng, kernel),
    )
    values = as_dataset(program, anchor, draws).astype(float)
    statistics = {
        "mode": as_dataset(program, anchor, modes).isel(draw=0, drop=True),
        "mean": values.mean("draw"),
        "median": values.median("draw"),
        "sd": values.std("draw", ddof=1),
    }
    summary = xr.concat(list(statistics.values()), xr.DataArray(list(statistics), dims="statistic", name="statistic"))
    for name, shrinkage in program.shrinkage(program.parameters.values(anchor.maximum.point), modes[0]).items():
        summary[f"{name}_shrinkage"] = program.entry(name, shrinkage.shape).dims, shrinkage
    return summary


def _name(site: str) -> str:
    return f"{site}_" if site in ("draw", "subject", "statistic") else site
