"""Newton's method for the tops of many conditional distributions, or of slices through them, at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import diagonal, factor, identity, log, multiplied, product, rows, store, total, transform, transpose
from ppnlme._program import Target

_STENCIL = 0.5  # for differences of the force, in SDs: wide enough to pass over a kink
_WIDEST, _LONGEST_STEP = 1.5, 1.5  # in coordinates, where the random effects' own distribution has width 1
_ARRIVED = 0.5  # the squared length of a Newton step, in SDs, that needs no check
_FAR = 1000.0  # likewise, of a step that is always waited for: on a thin ridge, draws from there would all miss it
_FEW = 3  # steps, which every search gets
_NEGLIGIBLE = 7.0  # a slice whose top is this far below the highest is not worth another step


class Top(NamedTuple):
    """Searches side by side, each within the span of its `axes`. Nodes and subjects share the last axis."""

    point: Array  # the best so far
    value: Array
    axes: Array  # (effects, axes, searches): one SD each
    log_volume: Array  # of the axes, relative to the first ones
    step: Array
    promise: Array  # the squared length of that step, in SDs


def climb(target: Target, points: Array, axes: Array, subjects: int, limit: Array | int, left: float = 0.0) -> Top:
    """Newton's method from each of `points`. It leaves a last step that is short enough to take on trust.

    After a few steps it stops if no more than the share `left` of the searches are still on their way.
    """
    size, count, searches = axes.shape
    places = np.arange(1 + count)  # of the stencil: the trial point, and a step along each axis

    def improve(state: tuple[Top, Array]) -> tuple[Top, Array]:
        top = state[0]
        trial = store(top.point + top.step)
        stencil = trial[:, None] + _STENCIL * np.sign(places)[:, None] * rows(top.axes, np.maximum(places - 1, 0), 1)
        values, forces = target.value_and_force(store(stencil.reshape(size, -1, subjects)))
        value, forces = values.reshape(-1, searches)[0], forces.reshape(stencil.shape)
        slopes = store(product(transpose(top.axes), forces))
        curvature = (slopes[:, :1] - slopes[:, 1:]) / _STENCIL
        # Where the stencil leaves the region of finite density, halve it.
        usable = jnp.isfinite(total(total(curvature)))
        change = transpose(
            factor(jnp.where(usable, (curvature + transpose(curvature)) / 2, 4 * identity(count)), 0.1)[1]
        )
        change = store(change * jnp.minimum(1, _WIDEST * lax.rsqrt(total(product(top.axes, change) ** 2))))
        axes, slope = store(product(top.axes, change)), store(transform(transpose(change), slopes[:, 0]))
        step = store(product(axes, slope[:, None])[:, 0])
        step *= jnp.minimum(1, _LONGEST_STEP * lax.rsqrt(total(step**2)))
        growth = log(multiplied(diagonal(change)))
        moved = Top(trial, value, axes, top.log_volume + growth, step, total(slope**2) + jnp.maximum(growth**2 - 1, 0))
        stayed = top._replace(step=top.step / 3, promise=top.promise / 3)
        better = store((value >= top.value) & jnp.isfinite(value + moved.promise))
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, stayed), state[1] + 1

    def unfinished(state: tuple[Top, Array]) -> Array:
        value, promise = (x.reshape(-1, subjects) for x in (state[0].value, state[0].promise))
        matters = value + promise > value.max(axis=0) - _NEGLIGIBLE
        going, far = jnp.count_nonzero(matters & (promise > _ARRIVED)), jnp.any(matters & (promise > _FAR))
        return ((state[1] == 0) | far | (going > left * searches * (state[1] >= _FEW))) & (state[1] < limit)

    none = jnp.zeros(searches)
    first = Top(points, none - jnp.inf, axes, none, jnp.zeros_like(points), none)
    return lax.while_loop(unfinished, improve, (first, jnp.zeros((), int)))[0]
