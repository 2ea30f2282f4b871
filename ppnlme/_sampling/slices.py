"""Parallel slices through a ridge that is too thin for any mixture of ellipses.

With fewer observations than random effects, a small residual error leaves a conditional distribution that is thin as a
hair, and bent. But each slice across it is all but normal. So a randomly shifted rule places slices along the ridge,
Newton's method finds the top of each, and pairs of opposite draws integrate it. A slice's proposal never depends on its
own draws, so a poor top adds noise and no bias.

The tops are kept as the frame's *spine*. It starts the next searches, and turns the slices so that they cut every arm
of the ridge: one that lay within a slice would be missed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import identity, log, log_determinant, multiplied, store, total, transform, transpose
from ppnlme._program import Target
from ppnlme._sampling.frame import KNOTS, Frame, longest_axis
from ppnlme._sampling.importance import hashed
from ppnlme._sampling.newton import climb

PAIRS = 5  # of draws in a slice
# Scales of the logistic distributions of the slices and of the draws within one, in SDs. Wider ones were noisier.
_ALONG, _ACROSS = 0.8, 0.7
_SHORT = 0.3  # an SD in coordinates; a shorter ridge moves with its mode when the parameters do
_STEPS = 12  # of Newton's method; from a spine it takes two to five
_STRAGGLERS = 0.02  # of the slices; to wait for these takes a sixth of an E step, and gains little precision
_FAINT = 8.0  # in log-density; a slice this far below the highest may have left the ridge, and is no knot
_FOUND = 1.0  # the squared length, in SDs, of the Newton step that a knot may have left
_APART = 1e-9  # knots that are closer are one and the same


class Slicing(NamedTuple):
    """Where the slices lie. Each is a level of `normal · u`."""

    normal: Array
    centre: Array
    width: Array  # the scale of the levels
    across: Array  # (effects, effects − 1, subjects): a slice's axes at the mode
    log_volume: Array  # of those and the width
    spine: Array  # (effects, knots, subjects), in the order of their levels
    shifts: Array  # (effects, lanes, subjects): uniform, and the same within each half of the lanes


class Slices(NamedTuple):
    """One block of them, in two independent halves of the lanes."""

    tops: Array  # (effects, lanes, subjects)
    axes: Array  # (effects, effects − 1, lanes, subjects)
    log_weights: Array
    numbers: Array  # (lanes, 1): their places among all blocks
    spine: Array
    outline: Array  # (lanes, subjects): the logarithm of each top's weight in the ridge's outline


def slicing(key: Array, before: Frame, frame: Frame) -> Slicing:
    """`frame` is at the present modes. What was learnt of the ridge is read off the frame `before` it moved."""
    (size, subjects), scale, spine = frame.mode.shape, store(before.scale), before.spine
    assert spine is not None
    longest, known = longest_axis(scale), jnp.any(spine != spine[:, :1], axis=(0, 1))
    normal = store(jnp.where(known, _bisector(spine), longest))
    normal = store(normal * lax.rsqrt(total(normal**2)))
    axes, sd = turned(frame.root, normal)
    trust = 1 / (1 + _SHORT**4 / total(longest**2) ** 2)
    width = _ALONG * jnp.maximum((1 - trust) * jnp.abs(sd), jnp.sqrt(total(transform(transpose(scale), normal) ** 2)))
    straight = frame.mode[:, None] - (axes[:, 0] / sd)[:, None] * np.arange(KNOTS)[:, None]
    shifts = (hashed(key, (size, 2, subjects)).astype(float) + 0.5) * 2.0**-32
    return Slicing(
        normal,
        store(frame.mode + trust * (before.centre - frame.mode)),
        store(width),
        axes[:, 1:],
        log_determinant(frame.root) + jnp.log(width / jnp.abs(sd)) + (size - 1) * np.log(_ACROSS),
        store(jnp.where(known, spine, straight)),
        jnp.repeat(shifts, KNOTS, axis=1),
    )


def cut(target: Target, line: Slicing, block: Array, blocks: Array) -> Slices:
    """The slices of one block, which lie evenly between those of the others."""
    size, lanes, subjects = line.shifts.shape
    numbers = block + blocks * np.tile(np.arange(KNOTS, dtype=np.uint32), 2)[:, None]
    distances, density = logistic((numbers + line.shifts[0]) / (blocks * KNOTS))
    starts = store(_on_spine(line, store(total(line.normal * line.centre) + line.width * distances)))
    top = climb(target, starts.reshape(size, -1), jnp.tile(line.across, lanes), subjects, _STEPS, _STRAGGLERS)
    tops, axes, value, log_volume, promise = (
        store(x.reshape(*x.shape[:-1], lanes, subjects))
        for x in (top.point + top.step, top.axes, top.value, top.log_volume, top.promise)
    )
    outline, heights = (value + log_volume) / 2 - log(density), (value + log_volume)[:KNOTS]
    # A slice that is no knot repeats the last one that is.
    is_knot = (heights > heights.max(axis=0) - _FAINT) & (promise[:KNOTS] < _FOUND)
    knots = jnp.maximum(lax.cummax(is_knot * np.arange(KNOTS)[:, None]), jnp.argmax(is_knot, axis=0))
    spine = jnp.take_along_axis(tops[:, :KNOTS], knots[None], axis=1)
    return Slices(tops, _ACROSS * axes, line.log_volume + log_volume - log(density), numbers, spine, outline)


def draw(line: Slicing, slices: Slices, pair: Array) -> tuple[Array, Array]:
    """One of a pair, on each slice's axes, and the logarithm of its weight without the density.

    The points of a Kronecker sequence run on from one slice into the next, so the errors of neighbours tend to cancel.
    """
    cells = _kronecker(len(line.normal) - 1)[:, None, None] * (slices.numbers * PAIRS + pair) + line.shifts[1:]
    x, density = logistic(cells - jnp.floor(cells))
    return x, store(slices.log_weights - log(multiplied(density)))


def turned(axes: Array, normal: Array) -> tuple[Array, Array]:
    """Other axes of the same ellipse, by a reflection: all but the first are at right angles to `normal`.

    Also the SD along `normal`, with the sign that is opposite to the first axis's.
    """
    first = store(transform(transpose(axes), normal))
    sd = store(jnp.where(first[0] < 0, -1.0, 1.0) * jnp.sqrt(total(first**2)))
    mirror = store(first / sd + identity(len(first))[0])
    return store(axes - 2 * transform(axes, mirror)[:, None] * mirror / total(mirror**2)), sd


def logistic(uniform: Array) -> tuple[Array, Array]:
    """Standard logistic draws, and their densities."""
    uniform = store(jnp.clip(uniform, 1e-15, 1 - 1e-15))
    return store(log(uniform / (1 - uniform))), uniform * (1 - uniform)


def _kronecker(size: int) -> np.ndarray:
    """Its steps: powers of the root of x^(size + 1) = x + 1, which in one dimension is the golden ratio."""
    return np.roots([1, *[0] * (size - 1), -1, -1]).real.max() ** -np.arange(1.0, size + 1)


def _bisector(spine: Array) -> Array:
    """Halfway between the two directions of the spine that differ most."""
    chords = spine[:, 1:] - spine[:, :-1]
    lengths = store(jnp.sqrt(total(chords**2)))
    directions = store(chords / jnp.maximum(lengths, _APART))

    def farthest(direction: Array) -> Array:
        index = jnp.argmin(jnp.where(lengths > _APART, total(directions * direction[:, None]), jnp.inf), axis=0)
        return jnp.take_along_axis(directions, index[None, None], axis=1)[:, 0]

    one = farthest(spine[:, -1] - spine[:, 0])
    return one + farthest(one)


def _on_spine(line: Slicing, levels: Array) -> Array:
    """The points of the spine at these levels. Beyond its ends it goes straight on."""
    normal, chords = line.normal[:, None], line.spine[:, 1:] - line.spine[:, :-1]
    starts, rises = total(line.spine * normal)[:-1, None], store(total(chords * normal))[:, None]
    passed = jnp.cumsum(rises > _APART, axis=0)
    ends = jnp.where(passed == 1, -jnp.inf, 0.0), jnp.where(passed == passed[-1], jnp.inf, 1.0)
    shares = store(jnp.where(rises > _APART, jnp.clip((levels - starts) / rises, *ends), 0.0))
    points = store(line.spine[:, :1] + sum(chords[:, k, None] * shares[k] for k in range(KNOTS - 1)))
    return points + normal * (levels - total(points * normal))
