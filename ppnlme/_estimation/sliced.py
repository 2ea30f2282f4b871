"""The E step of subjects whose conditional distributions are thin ridges."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import rows, store, total, transpose
from ppnlme._program import Target
from ppnlme._sampling import Controls, Frame, Pairs, controlled_mean, locate, packed, slices

_DRAWS = 4 * slices.KNOTS * slices.PAIRS  # in a block of slices
_SIGNS = np.array([1.0, -1.0])[:, None, None]


def expect_in_slices(
    target: Target, controls: Controls, before: Frame, key: Array, draws: Array, exact: Array
) -> tuple[tuple[Array, ...], Array]:
    """For a chunk: the log-likelihood and its error, the effective and failed draws, and the score and its error.
    Then the findings for a `Lesson`.

    The score of a draw grows without limit as the ridge gets thin, but that part is odd. So two opposite draws are
    joined into one before anything else is done with them.
    """
    (size, subjects), lanes = before.mode.shape, 2 * slices.KNOTS
    controls, blocks = replace(controls, bent=False), lax.div(draws, np.uint32(_DRAWS))
    # The features: 1, the controls, those of Stein within a slice, the score, and the weight's root.
    i, j = np.tril_indices(size - 1)
    stop = 1 + len(controls) + len(i)
    control, both = slice(1, stop), slice(1, -1)
    needed = np.zeros((stop + len(target.chain_rule) + 1,) * 2, bool)
    needed[0] = needed[control, both] = needed[-1, -1] = True
    pairs = Pairs.of(needed)

    frame, peak = locate(target, before, exact)
    line, target = slices.slicing(key, before, frame), target.turned()

    def add_block(block: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        own = slices.cut(target, line, block, blocks)

        def add_pair(pair: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, log_weights = slices.draw(line, own, pair)
            step = store(total(transpose(own.axes) * x[:, None]))
            positions = store(own.tops[:, None] + _SIGNS * step[:, None]).reshape(size, -1, subjects)
            value, force, score = target.value_force_and_score(positions)
            usable = store(jnp.isfinite(value + total(force) + total(score)))
            weights = jnp.exp(jnp.minimum(_by_sign(value) - peak + log_weights, 200))
            weights = store(jnp.where(_by_sign(usable), weights, 0.0))
            within = store(total(own.axes[:, :, None] * _by_sign(force)[:, None]))
            stein: Any = rows(within, i) * _SIGNS * rows(x, j)[:, None] + (i == j)[:, None, None, None]
            parts = [*map(_by_sign, controls(positions - line.centre[:, None], force)), stein, _by_sign(score)]
            weight = store(weights[0] + weights[1])
            root = store(jnp.sqrt(weight))
            shares = store(weights / root)
            joined = [store(total(jnp.where(weights > 0, shares * x, 0.0).swapaxes(0, 1))) for x in parts]
            features = store(jnp.concatenate([root[None], *joined, weight[None]]))
            return carry[0] + pairs.sums(features), carry[1] + (~usable & ~jnp.isneginf(value))

        return *lax.fori_loop(0, slices.PAIRS, add_pair, carry[:2]), (own.tops, own.outline, own.spine)

    unknown = jnp.zeros((size, lanes, subjects)), jnp.zeros((lanes, subjects)), line.spine
    start = pairs.zeros(2, subjects), jnp.zeros((2 * lanes, subjects)), unknown
    sums, failures, last = lax.fori_loop(np.uint32(0), blocks, add_block, start)

    weights, weight = sums[0], sums[0, 0] + sums[0, 1]
    effective = 2 * weight**2 / total(pairs.pick(sums, -1, -1))
    log_likelihood = peak + jnp.log(jnp.maximum(weight / (blocks * _DRAWS), 1e-300))
    score, error = controlled_mean(weights, pairs.pick(sums, 0, both), pairs.pick(sums, control, both))
    found = log_likelihood, (weights[0] - weights[1]) / weight, effective, failures.sum(axis=0), score, error
    return found, packed(frame, *last)


def _by_sign(array: Array) -> Array:
    return array.reshape(*array.shape[:-2], 2, -1, array.shape[-1])
