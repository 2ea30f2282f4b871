"""Importance sampling on a randomly shifted lattice.

The lattice is mapped to a logistic proposal. Its tails are heavier than a normal target's, so the weighted integrand
vanishes smoothly on the faces of the unit cube; on such periodic functions a lattice converges far faster than
independent draws (Sloan and Joe 1994, Lattice Methods for Multiple Integration).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import diagonal, in_one_loop, multiplied, product, solve, store, total, transform, transpose
from ppnlme._program import Target
from ppnlme._sampling.frame import Frame
from ppnlme._sampling.kernel import Chains, Draws, Kernel
from ppnlme._sampling.mixture import COMPONENTS

SCALE = 0.65  # of the logistic, whose SD is then 1.18
_WIDER, _WIDER_BLOCKS = 1.4, 4  # this many blocks can afford wider tails, which stand in for the mixture
# The components were fitted at the last parameters, and a ridge moves with them, so they are made this much wider.
_COMPONENT_WIDTH = 1.3
PROPOSALS = COMPONENTS + 2
MIXED = PROPOSALS  # blocks: one for each
_DESIGNED_BITS = range(4, 13)  # the lattice is good at each of these powers of two


class State(NamedTuple):
    shifts: Array  # (proposals, effects, halves, subjects): one for each lattice
    maps: Array  # (effects, 1 + effects, proposals, subjects): from (1, a proposal's own coordinates) to the effects
    inverses: Array  # of their linear parts
    ratios: Array  # of the frame's volume to each proposal's
    chains: Chains


@functools.cache
def generating_vector(dimension: int) -> np.ndarray:
    """Built one component at a time, for the least worst-case error over all sizes (Cools, Kuo and Nuyens 2006)."""
    if dimension <= 1:
        return np.ones(dimension, np.uint32)
    known, size = generating_vector(dimension - 1), 2 ** _DESIGNED_BITS[-1]
    index, candidates = np.arange(size), np.arange(1, size // 2, 2)
    kernel = 1 + min(1, 3 / dimension) * 2 * np.pi**2 * ((index / size) ** 2 - index / size + 1 / 6) / 2
    before = np.prod(kernel[np.outer(known, index) % size], axis=0)
    means = np.array([before * (index % (size >> bits) == 0) / 2**bits for bits in _DESIGNED_BITS])
    errors = np.transpose([means @ kernel[candidate * index & (size - 1)] for candidate in candidates]) - 1
    best = np.argmin(np.round(np.log(errors / errors.min(axis=1, keepdims=True)).sum(axis=0), 9))
    return np.append(known, candidates[best]).astype(np.uint32)


def logistic_density(x: Array) -> Array:
    return _from_tails(store(jnp.exp(-jnp.abs(x) / SCALE)))


def _from_tails(tails: Array) -> Array:
    return multiplied(tails / SCALE) / multiplied(1 + tails) ** 2


def init(key: Array, chains: Chains, target: Target, frame: Frame) -> State:
    size, subjects = frame.mode.shape
    # The proposals: the frame itself, its mixture, and the random effects' own distribution.
    own = jnp.concatenate([frame.centre[:, None], frame.scale], axis=1)[:, :, None]
    learnt = jnp.concatenate([frame.mixture.centre[:, None], _COMPONENT_WIDTH * frame.mixture.scale], axis=1)
    population = np.broadcast_to(np.eye(size, 1 + size, 1)[..., None, None], own.shape)
    maps = store(jnp.concatenate([own, learnt, population], axis=2))
    flat = maps[:, 1:].reshape(size, size, -1)
    inverses = solve(product(transpose(flat), flat), transpose(flat)).reshape(size, size, PROPOSALS, subjects)
    volume = multiplied(diagonal(frame.root) * diagonal(frame.spread))
    ratios = jnp.where(np.arange(PROPOSALS)[:, None] == 0, 1.0, volume / multiplied(diagonal(maps[:, 1:])))
    return State(hashed(key, (PROPOSALS, size, 2, subjects)), maps, inverses, ratios, chains)


def hashed(key: Array, shape: tuple[int, ...]) -> Array:
    """32 random bits for each entry, by SplitMix64 (Steele, Lea and Flood 2014), which compiles to one short loop."""
    high, low = jax.random.key_data(key).astype(jnp.uint64)
    bits = (high << 32 | low) + lax.iota(jnp.uint64, math.prod(shape)).reshape(shape) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> shift) * np.uint64(factor)
    return (bits >> 32).astype(jnp.uint32)


def _reversed_bits(number: Array) -> Array:
    """In this order of the points, the first 2^k of them always make a whole lattice."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        number = (number >> shift & mask) | (number & mask) << shift
    return number


def step(state: State, index: Array, blocks: Array, target: Target, frame: Frame) -> tuple[State, Draws]:
    """Each half of the lanes is one lattice in the frame or, from `MIXED` blocks on, a lattice for each proposal.

    The proposals are computed in single precision. That is twice as fast, and moves a weight by a millionth.
    """
    (size, subjects, lanes), mixed = state.chains.x.shape, blocks >= MIXED
    each = jnp.where(mixed, lax.div(blocks, np.uint32(PROPOSALS)), blocks)
    which, first = lax.div(index, each), lax.rem(index, each) * (lanes // 2)
    points = generating_vector(size)[:, None] * store(_reversed_bits(first + np.arange(lanes // 2, dtype=np.uint32)))
    cell = points[:, None, :, None] + state.shifts[which][:, :, None]  # modulo 2^32
    below, above = (x.astype(jnp.float32).reshape(size, lanes, subjects) + 0.5 for x in (cell, ~cell))
    width = jnp.where(blocks == _WIDER_BLOCKS, _WIDER * SCALE, SCALE).astype(jnp.float32)
    drawn = in_one_loop(lambda x, y: width * jnp.log(x / y), below, above)

    def of_frame() -> Draws:
        density = multiplied((below * above * (2.0**-64 / width)).astype(float))
        return Draws(drawn.astype(float), density, jnp.zeros((COMPONENTS, lanes, subjects)))

    def of_mixture() -> Draws:
        # From the coordinates of the proposal that draws to those of each, and that in double precision.
        relative = state.maps[:, :, which, None] - state.maps * (np.arange(1 + size) == 0)[:, None, None]
        maps = store(product(state.inverses, relative).astype(jnp.float32))[..., None, :]
        own = store(maps[:, 0] + transform(maps[:, 1:], drawn[:, None]))
        tails = in_one_loop(lambda x: jnp.exp(jnp.abs(x) * (-1 / SCALE)), own)
        densities = store(_from_tails(tails.astype(float)) * state.ratios[:, None])
        learnt = densities[1:-1]
        return Draws(own[:, 0].astype(float), total(densities) / PROPOSALS, learnt / (total(learnt) + 1e-300))

    return state, lax.cond(mixed, of_mixture, of_frame)


KERNEL = Kernel(init, step, lambda state: state.chains, warmup=0, weighs=True)
