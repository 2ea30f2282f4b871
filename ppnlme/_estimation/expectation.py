"""The E step: each subject's marginal score and likelihood, as expectations over its conditional distribution.

By Fisher's identity the marginal score is the conditional mean of the complete score. A kernel draws block after block,
and all that is kept of the draws is the weighted sums of the products of a few features.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._estimation.sliced import expect_in_slices
from ppnlme._lanes import log_determinant, store, total, transform
from ppnlme._program import Density, Shared, Subject, Target
from ppnlme._runtime import as_key, compiled, compiler_options
from ppnlme._sampling import (
    COMPONENTS,
    KERNELS,
    MIXED,
    Chains,
    Controls,
    Frame,
    Kernel,
    Pairs,
    controlled_mean,
    locate,
    longest_axis,
    packed,
    packed_rows,
)

LANES = 32  # draws per subject in a block
MOST_CHUNKS = 64  # in one call. Its results have room for that many, and fresh memory for more slows every thread.
_SMALL_PROGRAM = 400  # equations; up to here hoisting is 6% of the compilation, and gains nothing
_FEW_SUBJECTS = 16  # with fewer, code that compiles quickly runs about as fast as any


class Subjects(NamedTuple):
    """Per slot."""

    log_likelihood: Array  # NaN with a Markov kernel
    log_likelihood_error: Array  # one draw of its Monte Carlo error
    effective_draws: Array
    failures: Array  # draws at which the density or its gradient could not be computed
    divergences: Array  # of NUTS
    score: Array
    error: Array  # one draw of the Monte Carlo error of the score


_SCALARS = len(Subjects._fields) - 2


def _options(
    density: Density, kernel: str, controls: Controls, shared: Shared, groups: Any, frames: Frame, *_: Any
) -> dict[str, Any]:
    chunks, _size, subjects = frames.mode.shape
    return compiler_options(subjects, density.joint.size > _SMALL_PROGRAM, is_light=chunks * subjects < _FEW_SUBJECTS)


@functools.partial(compiled, static=3, options=_options)
def expect(
    density: Density,
    kernel: str,
    controls: Controls,
    shared: Shared,
    groups: Sequence[Subject],
    frames: Frame,
    chains: Chains | None,
    control: Array,
) -> tuple[Array, Array, Chains | None]:
    """One E step, chunk by chunk, at the point that gave `shared`. `control` holds the bits of a key, the number of
    blocks of draws, whether to find the modes exactly, and a range of at most `MOST_CHUNKS` chunks to do. The results
    begin with the first of those.

    The first result packs `Subjects` into one array, which `unpack` reads: each transfer to the host has a fixed cost.
    The others are for a `Lesson`.
    """
    chunks, size, chunk_size = frames.mode.shape
    targets, (blocks, exact, first, stop) = density.given(shared, groups, chunk_size), control[2:]

    def of_chunk(chunk: Any) -> tuple[Array, Array, Chains | None]:
        frame, own = jax.tree.map(lambda x: x[chunk], (frames, chains))
        target, key = targets(chunk.astype(int)), as_key(control[:2] + chunk)
        start = own or Chains(jnp.zeros((size, chunk_size, LANES)), jnp.ones(chunk_size), *jnp.zeros((2, chunk_size)))
        if frame.spine is not None:
            parts, findings = expect_in_slices(target, controls, frame, key, blocks * LANES, exact > 0)
            found = Subjects._make([*parts[:-2], jnp.zeros(chunk_size), *parts[-2:]])
        elif size:
            moves = KERNELS[kernel]
            found, findings, start = _expect_chunk(target, moves, controls, frame, start, key, blocks, exact > 0)
        else:
            found, findings = _without_effects(target, chunk_size), jnp.zeros((packed_rows(frames), chunk_size))
        return jnp.vstack([*found[:-2], *(target.chain_rule.T @ x for x in found[-2:])]), findings, own and start

    if chunks == 1:  # a loop would only be more to compile
        return jax.tree.map(lambda x: x[None], of_chunk(np.uint32(0)))

    def add_chunk(chunk: Array, done: Any) -> Any:
        return jax.tree.map(
            lambda whole, own: lax.dynamic_update_index_in_dim(whole, own, chunk - first, 0), done, of_chunk(chunk)
        )

    rows = _SCALARS + 2 * targets(first.astype(int)).chain_rule.shape[1], packed_rows(frames)
    empty = *(jnp.zeros((chunks, x, chunk_size)) for x in rows), chains
    return lax.fori_loop(first, stop, add_chunk, jax.tree.map(lambda x: x[:MOST_CHUNKS], empty))


def _without_effects(target: Target, subjects: int) -> Subjects:
    value, _, score = target.value_force_and_score(jnp.zeros((0, subjects, 1)))
    none, failures = jnp.zeros(subjects), jnp.isnan(value[:, 0]).astype(float)
    return Subjects(value[:, 0], none, jnp.full(subjects, jnp.inf), failures, none, score[..., 0], 0 * score[..., 0])


def _expect_chunk(
    target: Target,
    kernel: Kernel,
    controls: Controls,
    frame: Frame,
    chains: Chains,
    key: Array,
    blocks: Array,
    exact: Array,
) -> tuple[Subjects, Array, Chains]:
    # The features: 1, x, the controls, the score, the log-density's rise above the mode, and the root of the weight.
    size, subjects = frame.mode.shape
    x, control, both = slice(1, 1 + size), slice(1 + size, 1 + size + len(controls)), slice(1 + size, -2)
    needed = np.zeros((control.stop + len(target.chain_rule) + 2,) * 2, bool)
    needed[0] = needed[x, x] = needed[control, both] = needed[-1, -1] = True
    pairs, component_pairs = Pairs.of(needed), Pairs.of(needed[: x.stop, : x.stop])

    frame, peak = locate(target, frame, exact)
    centre, scale, evaluate = store(frame.centre), store(frame.scale), target.turned().value_force_and_score
    axis, one = longest_axis(scale), np.ones((1, LANES, subjects))

    def add_block(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (state, draws), sums, by_component, failures = kernel.step(carry[0], index, blocks, target, frame), *carry[1:]
        deviation = store(transform(scale[:, :, None], draws.x))
        value, force, score = evaluate(centre[:, None] + deviation)
        usable, rise = store(jnp.isfinite(value + total(force) + total(score))), value - peak
        # The root of the weight goes into each feature. The density at the mode keeps it in range.
        root = 1.0 if draws.proposal is None else jnp.sqrt(jnp.exp(jnp.minimum(rise, 200)) / draws.proposal)
        root = store(jnp.where(usable & (index >= kernel.warmup), root, 0.0))
        features = jnp.concatenate([one, draws.x, *controls(deviation, force, axis), score, rise[None], root[None]])
        features = store(jnp.where(root > 0, root * store(features), 0.0))

        def add_components() -> Array:
            shared = jnp.where(root > 0, root * jnp.sqrt(draws.shares), 0.0)  # type: ignore[arg-type]
            own = store(shared * store(jnp.concatenate([one, deviation]))[:, None])
            return by_component + component_pairs.sums(own)

        if draws.shares is not None:
            by_component = lax.cond(blocks >= MIXED, add_components, lambda: by_component)
        return state, sums + pairs.sums(features), by_component, failures + (~usable & ~jnp.isneginf(value))

    empty = pairs.zeros(2, subjects), component_pairs.zeros(COMPONENTS, 2, subjects), jnp.zeros((LANES, subjects))
    start = kernel.init(key, chains, target, frame), *empty
    state, sums, by_component, failures = lax.fori_loop(np.uint32(0), blocks + kernel.warmup, add_block, start)

    weights, chains = sums[0], kernel.finish(state)
    weight = weights[0] + weights[1]
    means = store((sums[:, 0] + sums[:, 1]) / weight)
    moments, effective = pairs.pick(means, slice(x.stop), slice(x.stop)), weight / pairs.pick(means, -1, -1)
    shared = component_pairs.pick((by_component[:, :, 0] + by_component[:, :, 1]) / weight, slice(None), slice(None))
    findings = packed(frame, moments, effective, pairs.pick(means, 0, -2), shared)
    if kernel.weighs:
        # From a wild start rounding can leave no draw any weight. The density at the mode still tells which way is up.
        log_mean = jnp.log(jnp.maximum(weight / (blocks * LANES), 1e-300))
        log_likelihood = peak + log_determinant(frame.root * frame.spread) + log_mean
    else:
        log_likelihood = jnp.nan * weight
    score, error = controlled_mean(weights, pairs.pick(sums, 0, both), pairs.pick(sums, control, both))
    halves, failures = (weights[0] - weights[1]) / weight, failures.sum(axis=0) + chains.failures
    return Subjects(log_likelihood, halves, effective, failures, chains.divergences, score, error), findings, chains


def unpack(per_slot: np.ndarray) -> Subjects:
    """From (slots, columns)."""
    middle = (per_slot.shape[1] + _SCALARS) // 2
    return Subjects(*per_slot.T[:_SCALARS], per_slot[:, _SCALARS:middle], per_slot[:, middle:])  # type: ignore[call-arg]
