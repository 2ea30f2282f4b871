"""An unbiased estimate of each subject's marginal likelihood, at any parameters that a posterior may reach.

The E step learns its proposals at one point. A posterior goes further: where subjects have fewer observations than
random effects, it often reaches residual errors so small that each conditional distribution is a hair-thin, bent ridge.
So here the proposal is built afresh at every point, and bends:

1. Newton's method finds the conditional mode, and the curvature there.
2. Parallel slices cut the longest axis, at the nodes of a randomly shifted rule. Newton's method finds the top of each.
3. A randomly shifted lattice, mapped to a distribution with long tails around that top, integrates the slice.

Where the conditional distributions are close to normal, the tops lie on a straight line, and the search for them is
left out.

A slice's proposal depends on the nodes and the parameters, never on its own draws. So however poorly Newton's method
does, the estimate is unbiased, and only its variance suffers. Subjects have independent shifts, so the product of their
estimates is unbiased too. The weak spot is a slice with two tops: the second counts only through rare, large weights.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import (
    log,
    log_determinant,
    multiplied,
    store,
    total,
)
from ppnlme._program import Density, Subject, Target
from ppnlme._runtime import compiled
from ppnlme._sampling import generating_vector, newton, slices

_NODES, _DRAWS = 8, 4  # slices in a block, and draws in a slice in each pass
_ALONG = 1.1  # the scale of the logistic that spaces the nodes, in SDs: a rule in one dimension can afford to be wide
_ACROSS = 0.7  # that within a slice
_STUDENT_SCALE = 0.9  # relative to that
_FEW_EFFECTS = 4  # with more, heavy tails within a slice waste too many draws
_LONG = 0.5  # an SD in coordinates, where the random effects' own distribution has 1
_THIN = 12.0  # a ridge whose squared length is so many times its width leaves its tangent, however little it bends
_MODE_STEPS, _SLICE_STEPS = 12, 10


class Start(NamedTuple):
    """The conditional distributions at one central point. Chunks come first and subjects last."""

    mode: Any
    root: Any  # upper triangular: a square root of the inverse curvature at the mode
    mean: Any
    axis: Any  # the longest of the covariance, one SD long


class Effort(NamedTuple):
    bent: bool  # otherwise, only thin ridges are followed
    passes: int  # through each slice
    blocks: int  # of slices

    @property
    def draws(self) -> int:
        return _NODES * _DRAWS * self.passes * self.blocks


class Integrals(NamedTuple):
    """Per subject."""

    log_likelihood: Any  # NaN if the density could be computed at no draw
    effective_draws: Any
    effects: Any  # one of the draws, picked by its weight, if that was asked for


@functools.partial(compiled, static=1)
def integrate(
    density: Density,
    groups: Sequence[Subject],
    start: Start,
    points: Array,
    uniforms: Array,
    effort: Effort,
    picking: Array,
) -> Integrals:
    """Over (points, chunks, ..., subjects). `uniforms` has the shape (points, chunks, effects + 1, subjects)."""
    chunks, _, subjects = start.mode.shape

    def at_point(arguments: tuple[Array, Array]) -> Integrals:
        targets = density.at(arguments[0], groups, subjects)
        return lax.map(
            lambda own: _of_chunk(targets(own[0]).turned(), own[1], own[2], effort, picking),
            (jnp.arange(chunks), start, arguments[1]),
        )

    return lax.map(at_point, (points, uniforms))


def _of_chunk(target: Target, start: Start, uniforms: Array, effort: Effort, picking: Array) -> Integrals:
    """Positions have the shape (effects, draws, subjects)."""
    size, subjects = start.mode.shape
    if size == 0:
        return Integrals(target.value(jnp.zeros((0, 1, subjects)))[0], jnp.full(subjects, jnp.inf), start.mode)
    line = _line(start, newton.climb(target, start.mode, start.root, subjects, _MODE_STEPS), effort.bent)
    # A slice of no dimensions needs one draw, so a single effect spends all its draws on nodes.
    lanes, blocks = (_NODES, effort.blocks) if size > 1 else (_NODES * _DRAWS, effort.blocks * effort.passes)

    def add_block(block: Array, sums: _Sums) -> _Sums:
        numbers = block + blocks * np.arange(lanes)[:, None]
        distance, density = slices.logistic((numbers + uniforms[0]) / (blocks * lanes))
        nodes, heights = store(line.centre[:, None] + line.along[:, None] * distance), -log(density)
        if size == 1:
            return sums.add(target.value(nodes) + heights, nodes, picking)
        axes = jnp.tile(line.across, _NODES)
        top = newton.climb(target, nodes.reshape(size, -1), axes, subjects, line.bent * _SLICE_STEPS)
        heights += top.log_volume.reshape(-1, subjects) + (size - 1) * np.log(_ACROSS)
        centre, scale, heights = (
            store(x.reshape(*x.shape[:-1], 1, _NODES, subjects))
            for x in (top.point + top.step, _ACROSS * top.axes, heights.ravel())
        )

        def add_pass(index: Array, sums: _Sums) -> _Sums:
            # The slices' lattices are the cosets of one larger lattice, so their errors tend to cancel.
            place = (numbers / (blocks * _NODES) + index) / effort.passes + np.arange(_DRAWS)[:, None, None]
            cells = generating_vector(size - 1)[:, None, None, None] / _DRAWS * place + uniforms[1:-1, None, None]
            drawn, density = lax.cond(
                effort.bent & (size <= _FEW_EFFECTS), _student, slices.logistic, cells - jnp.floor(cells)
            )
            positions = centre + sum(scale[:, k] * drawn[k] for k in range(size - 1))
            positions, own = store(positions.reshape(size, -1, subjects)), heights - log(multiplied(density))
            return sums.add(target.value(positions) + own.reshape(-1, subjects), positions, picking)

        return lax.fori_loop(0, effort.passes, add_pass, sums)

    none = jnp.zeros(subjects)
    sums = lax.fori_loop(0, blocks, add_block, _Sums(none - 1e300, none, none, none > 0, line.centre, uniforms[-1]))
    mean = jnp.where(sums.failed & (sums.total == 0), jnp.nan, sums.total / effort.draws)
    return Integrals(line.log_volume + sums.peak + jnp.log(mean), sums.total**2 / sums.squares, sums.pick)


class _Line(NamedTuple):
    """Where the nodes lie."""

    centre: Array
    along: Array  # the scale of their logistic distribution, as a vector
    across: Array  # the axes of a slice
    log_volume: Array  # of `along` and `across`
    bent: Array  # for the whole chunk: the tops of the slices have to be searched for


def _line(start: Start, mode: newton.Top, bent: bool) -> _Line:
    """Where the data leave a direction short, only the mode can follow it as the parameters move. Where they leave it
    long it hardly moves, but the mode may lie on either arm of a bent ridge, and says little of the other."""
    length, top = store(jnp.sqrt(total(start.axis**2))), store(mode.point + mode.step)
    normal, trust = store(start.axis / length), store(1 / (1 + (_LONG / length) ** 4))
    axes, sd = slices.turned(mode.axes, normal)
    width, tangent = store(_ALONG * jnp.maximum(jnp.abs(sd), length)), -axes[:, 0] / sd
    searching = bent | jnp.any(width**4 > _THIN**2 * total(axes[:, 1:] ** 2))
    shift = jnp.where(searching, start.mean - top, tangent * total(normal * (start.mean - top)))
    along = width * jnp.where(searching, trust * normal + (1 - trust) * tangent, tangent)
    log_volume = log_determinant(start.root) + mode.log_volume + jnp.log(width / jnp.abs(sd))
    return _Line(store(top + trust * shift), store(along), axes[:, 1:], log_volume, searching)


def _student(uniform: Array) -> tuple[Array, Array]:
    """Draws and densities of Student's t with 2 degrees of freedom, whose tails reach an arm along a slice."""
    uniform = jnp.clip(uniform, 1e-15, 1 - 1e-15)
    root = store(jnp.sqrt(uniform * (1 - uniform)))
    return _STUDENT_SCALE * (2 * uniform - 1) / root, 2 * root**3 / _STUDENT_SCALE


class _Sums(NamedTuple):
    """Of the weights so far, relative to the largest."""

    peak: Array
    total: Array
    squares: Array
    failed: Array  # the density was NaN at some draw, which counts as impossible
    pick: Array
    uniform: Array  # what is left of the random number that picks

    def add(self, log_weights: Array, positions: Array, picking: Array) -> "_Sums":
        failed = self.failed | jnp.isnan(log_weights.sum(axis=0))
        log_weights = store(jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))
        peak = jnp.maximum(self.peak, log_weights.max(axis=0))
        weights, decay = store(jnp.exp(log_weights - peak)), jnp.exp(self.peak - peak)
        earlier, added = decay * self.total, weights.sum(axis=0)

        def pick() -> tuple[Array, Array]:
            level = self.uniform * (earlier + added)
            ends = jnp.cumsum(weights, axis=0)
            lane = jnp.argmax(ends > level, axis=0)[None]
            end, weight = (jnp.take_along_axis(x, lane, 0)[0] for x in (ends, weights))
            new = jnp.take_along_axis(positions, lane[None], 1)[:, 0]
            rest = jnp.where(level < added, (end - level) / weight, (level - added) / earlier)
            return jnp.where(level < added, new, self.pick), jnp.where(jnp.isfinite(rest), rest, self.uniform)

        picked = lax.cond(picking, pick, lambda: (self.pick, self.uniform))
        return _Sums(peak, earlier + added, decay**2 * self.squares + jnp.sum(weights**2, axis=0), failed, *picked)
