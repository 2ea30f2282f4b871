"""Where each subject's conditional distribution lies. Every kernel moves in this frame.

The mode and the curvature there follow the parameters by Newton's method. What they miss of a skewed or curved
distribution is learnt from the draws, relative to them, so it carries over when the parameters move.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import diagonal, factor, identity, largest, product, rows, store, total, transform, transpose
from ppnlme._program import Target
from ppnlme._sampling.mixture import Mixture, first_mixture

KNOTS = 16  # points of a spine, and so slices in each half of a block
_FIRST_WIDTH = 0.1
_WIDEST = 2.0  # in coordinates, where the random effects' own distribution has width 1
_LONGEST_STEP = 1.5
_FAR_OUT = 3.0  # beyond this, steps may double: from a poor start a mode can be a million away
HIGHER = 1.0  # in log-density; more than a mode that is roughly found can be short by
_STALE = 2.5  # the growth of a conditional SD


class Frame(NamedTuple):
    """A draw is `mode + root @ (offset + spread @ x)`, with x roughly standard normal. Subjects come last."""

    mode: Array
    root: Array  # upper triangular: a square root of the inverse curvature
    offset: Array
    spread: Array  # lower triangular
    mixture: Mixture  # further proposals for importance sampling
    spine: Array | None = None  # points along a thin ridge. With them, importance sampling goes by `slices`.

    @property
    def centre(self) -> Array:
        return self.mode + transform(self.root, self.offset)

    @property
    def scale(self) -> Array:
        return product(self.root, self.spread)

    def around(self, points: np.ndarray) -> "Frame":
        """For new data on the same design, whose random effects lie near `points`."""
        return first_frame(points)._replace(root=self.root).sliced(self.spine is not None)

    def sliced(self, wanted: bool) -> "Frame":
        """In chunks: without a spine, or with a first one through the centres of the mixture's components."""
        if not wanted:
            return self._replace(spine=None)
        centres = np.asarray(self.mixture.centre)
        # Of three points along a ridge, the middle one is opposite the longest side.
        sides = np.linalg.norm(np.roll(centres, 1, axis=2) - np.roll(centres, -1, axis=2), axis=1, keepdims=True)
        order = sides.argmax(axis=2, keepdims=True) + np.minimum(np.arange(KNOTS) - 1, 1)[:, None]
        spine: Any = np.take_along_axis(centres, order % centres.shape[2], axis=2)
        return self._replace(spine=spine)

    def position(self, x: Array) -> Array:
        return store(store(self.centre)[..., None] + transform(store(self.scale), x))


def first_frame(coordinates: np.ndarray) -> Frame:
    """A frame around points of shape (chunks, effects, subjects), of which nothing else is known."""
    chunks, size, subjects = coordinates.shape
    unit = np.broadcast_to(np.eye(size)[:, :, None], (chunks, size, size, subjects))
    arrays: list[Any] = [coordinates, _FIRST_WIDTH * unit, np.zeros(coordinates.shape), unit.copy()]
    return Frame._make([*arrays, first_mixture(chunks, size, subjects), None])


def longest_axis(scale: Array) -> Array:
    """Roughly that of the ellipse, one SD long, by the power method."""
    direction: Any = np.cos(np.arange(len(scale)))[:, None] * np.ones(scale.shape[1:])
    inner = store(product(transpose(scale), scale))
    squared = store(product(inner, inner))
    direction = store(transform(squared, store(transform(squared, transform(inner, direction)))))
    return store(transform(scale, direction) * lax.rsqrt(total(direction**2)))


class _Search(NamedTuple):
    point: Array  # the best so far
    value: Array
    root: Array
    step: Array
    done: Array
    jumped: Array  # to another mode
    iteration: Array


def locate(target: Target, frame: Frame, exact: Array) -> tuple[Frame, Array]:
    """Move the frame to the conditional modes, roughly unless `exact`. Also returns the log-density near them.

    The curvature is a difference of forces half an SD either side of the point. That needs no second derivatives, and
    a kink, such as a lag time makes, does not throw it off. Where the draws have pulled the frame's centre to a higher
    place than its mode, the search goes on from there.
    """
    (size, subjects), centre = frame.mode.shape, store(frame.centre)
    tolerance, reach, limit = jnp.where(exact, 1e-5, 0.7), jnp.where(exact, 0.01, 0.5), jnp.where(exact, 300, 40)

    # The stencil: the trial point, a step either way along each axis, and the frame's centre.
    axes, signs = np.r_[0, :size, :size, 0], np.repeat([0.0, 1.0, -1.0, 0.0], [1, size, size, 1])[:, None]
    is_centre, evaluate = (np.arange(len(axes)) == len(axes) - 1)[:, None], target.turned().value_and_force

    def improve(search: _Search) -> _Search:
        trial = search.point + search.step
        around = trial[:, None] + reach * signs * rows(search.root, axes, axis=1)
        values, forces = evaluate(store(jnp.where(is_centre, centre[:, None], around)))
        value, force = values[0], forces[:, 0]
        curvature = store(product(transpose(search.root), forces[:, size + 1 : -1] - forces[:, 1 : size + 1]))
        curvature = (curvature + transpose(curvature)) / (4 * reach)
        # Where the stencil leaves the region of finite density, halve it.
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 4 * identity(size))
        root = store(product(search.root, transpose(factor(curvature, floor=0.05)[1])))
        root = store(root * jnp.minimum(1, _WIDEST * lax.rsqrt(total(root**2))))
        slope = store(transform(transpose(root), force))
        step = store(transform(root, slope))
        longest = jnp.maximum(_LONGEST_STEP, largest(jnp.abs(trial)) - _FAR_OUT)
        step *= jnp.minimum(1, longest / largest(jnp.abs(step)))
        growth = total(root**2) / total(search.root**2)
        better = (value >= search.value) & jnp.isfinite(value + total(force))
        arrived = store((total(slope**2) < tolerance**2) & (largest(jnp.maximum(growth, 1 / growth)) < 4))
        stuck = largest(search.step**2 - (0.05 * tolerance) ** 2 * total(transpose(search.root) ** 2)) < 0
        jump = (values[-1] > value + HIGHER) & arrived & ~search.jumped
        step = jnp.where(jump, centre - trial, step)
        moved = _Search(trial, value, root, step, arrived & ~jump, search.jumped | jump, search.iteration)
        stayed = search._replace(step=search.step / 4, done=stuck)
        following = jax.tree.map(lambda new, old: jnp.where(better, new, old), moved[:-1], stayed[:-1])
        kept = jax.tree.map(lambda old, new: jnp.where(search.done, old, new), search[:-1], following)
        return _Search._make([*kept, search.iteration + 1])

    search = _Search(
        frame.mode,
        jnp.full(subjects, -jnp.inf),
        frame.root,
        0 * frame.mode,
        jnp.zeros(subjects, bool),
        jnp.zeros(subjects, bool),
        jnp.zeros((), int),
    )
    search = lax.while_loop(lambda search: ~search.done.all() & (search.iteration < limit), improve, search)
    # What was learnt made up for the old curvature's faults. On a much wider one it would throw the draws far off.
    stale = search.jumped | (largest(diagonal(search.root) - _STALE * diagonal(frame.root)) > 0)
    offset, spread = jnp.where(stale, 0.0, frame.offset), jnp.where(stale, identity(size), frame.spread)
    mode = search.point + search.done * search.step
    return frame._replace(mode=mode, root=search.root, offset=offset, spread=spread), search.value
