"""The E step: each subject's marginal score and likelihood, as expectations over its conditional distribution.

By Fisher's identity the marginal score is the conditional mean of the complete score. Stein's identity gives functions
whose conditional mean is known to be zero: with f the gradient of the log-density in the coordinates u, they are f_i
and f_i·u_j + δ_ij. Regressing the score on them removes all of its Monte Carlo error for a normal conditional
distribution, and most of it otherwise. They also span the difference between a centred and a non-centred
parametrisation, so the result is as good as the better of the two, whether a variance is large or almost zero.

With fewer observations than random effects, the conditional distribution is a thin ridge, and it bends. Then
f_i·h + ∂h/∂u_i are controls too, with h a hyperbola along the ridge.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import identity, log_determinant, rows, solve, store, total, transform
from ppnlme._program import Density, Subject, Target
from ppnlme._runtime import as_key, compiled
from ppnlme._sampling import COMPONENTS, KERNELS, MIXED, Chains, Frame, Kernel, learn, locate, longest_axis, refit

LANES = 32  # draws per subject in a block
_BEND = 6.0  # the square of the SDs over which a ridge is taken to turn; a parabola's far draws would have too much say
_ALL_PAIRS = 6  # with more effects than this, only those of one site are paired
_RIDGE = 1e-12  # just clear of rounding: where a subject's data pin down a sum of effects, the controls nearly coincide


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


def control_count(site_sizes: Sequence[int]) -> int:
    return sum(i + 2 - first for i, first in enumerate(control_pairs(site_sizes)))


def control_pairs(site_sizes: Sequence[int]) -> list[int]:
    """For each i, the first j of the second-order controls. A Cholesky factor moves u_i along u_j for j ≤ i only."""
    firsts = [sum(site_sizes[:site]) for site, size in enumerate(site_sizes) for _ in range(size)]
    return [0] * len(firsts) if len(firsts) <= _ALL_PAIRS else firsts


@functools.partial(compiled, static=3)
def expect(
    density: Density,
    kernel: str,
    bent: bool,
    point: Array,
    groups: Sequence[Subject],
    frames: Frame,
    chains: Chains | None,
    control: Array,
) -> tuple[Array, Frame, Chains | None]:
    """One E step, chunk by chunk. `control` holds the bits of a key, the number of blocks of draws, whether to find the
    modes exactly, and the range of chunks to do.

    The first result packs `Subjects` into one array, which `unpack` reads: each transfer to the host has a fixed cost.
    """
    chunks, size, chunk_size = frames.mode.shape
    targets, (blocks, exact, first, stop) = density.at(point, groups, chunk_size), control[2:]

    def of_chunk(chunk: Array) -> tuple[Array, Frame, Chains | None]:
        frame, own = jax.tree.map(lambda x: x[chunk], (frames, chains))
        target, key = targets(chunk.astype(int)), as_key(control[:2] + chunk)
        start = own or Chains(jnp.zeros((size, chunk_size, LANES)), jnp.ones(chunk_size), *jnp.zeros((2, chunk_size)))
        if size:
            pairs = control_pairs(density.site_sizes)
            found, frame, start = _expect_chunk(
                target, KERNELS[kernel], pairs, bent, frame, start, key, blocks, exact > 0
            )
        else:
            found = _without_effects(target, chunk_size)
        return jnp.vstack([*found[:-2], *(target.chain_rule.T @ x for x in found[-2:])]), frame, own and start

    def add_chunk(chunk: Array, done: Any) -> Any:
        return jax.tree.map(
            lambda whole, own: lax.dynamic_update_index_in_dim(whole, own, chunk, 0), done, of_chunk(chunk)
        )

    packed = jnp.zeros((chunks, _SCALARS + 2 * targets(first.astype(int)).chain_rule.shape[1], chunk_size))
    return lax.fori_loop(first, stop, add_chunk, (packed, frames, chains))


def _without_effects(target: Target, subjects: int) -> Subjects:
    value, _, score = target.value_force_and_score(jnp.zeros((0, subjects, 1)))
    none, failures = jnp.zeros(subjects), jnp.isnan(value[:, 0]).astype(float)
    return Subjects(value[:, 0], none, jnp.full(subjects, jnp.inf), failures, none, score[..., 0], 0 * score[..., 0])


class _Plan(NamedTuple):
    """Which weighted sums over the draws are needed. Each is of the product of two *features*, which are 1, x, the
    controls, the score, the weight itself, and a mark of failure. Each feature is the product of two *factors*, which
    are 1, the weight's root, x, the deviation from the frame's centre, the force and the score."""

    factors: np.ndarray  # (2, features)
    constants: np.ndarray  # per feature, what is added to that product
    features: np.ndarray  # (2, sums)
    places: np.ndarray  # (features, features): the number of each pair's sum

    @classmethod
    def of(cls, pairs: list[int], bends: int, scores: int) -> "_Plan":
        size = len(pairs)
        x, deviation, force, rest = np.split(2 + np.arange(3 * size + bends + scores), [size, 2 * size, 3 * size])
        second = [(force[i], deviation[j], i == j) for i, first in enumerate(pairs) for j in range(first, i + 1)]
        before, after = ([(k, 0, 0) for k in np.concatenate(parts)] for parts in ([[0], x, force], [rest, [1, 0]]))
        *factors, constants = np.array([*before, *second, *after]).T
        count, first = len(constants), 1 + size
        needed = np.eye(count, dtype=bool) * (np.arange(count) >= count - 2)
        needed[0, :-2] = needed[:first, :first] = needed[first : first + size + len(second) + bends, first:-2] = True
        return cls(np.array(factors), constants.astype(float), *_listed(np.triu(needed)))


def _listed(needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the entries that are needed, and at each entry and its mirror image, its place in that list."""
    indices, places = np.array(np.nonzero(needed)), np.zeros(needed.shape, int)
    places[*indices] = places.swapaxes(0, 1)[*indices] = np.arange(indices.shape[1])
    return indices, places


def _expect_chunk(
    target: Target,
    kernel: Kernel,
    pairs: list[int],
    bent: bool,
    frame: Frame,
    chains: Chains,
    key: Array,
    blocks: Array,
    exact: Array,
) -> tuple[Subjects, Frame, Chains]:
    (size, subjects), plan = frame.mode.shape, _Plan.of(pairs, bent * len(pairs), len(target.chain_rule))
    frame, peak = locate(target, frame, exact)
    centre, scale, evaluate = store(frame.centre), store(frame.scale), target.turned().value_force_and_score
    placed, first = np.r_[0, 2 + size : 2 + 2 * size], 1 + size  # the factors of (1, deviation)
    shared_pairs, shared_places = _listed(np.triu(np.ones((first, first), bool))[..., None] * np.ones(COMPONENTS, bool))
    shared_pairs = np.array([COMPONENTS * shared_pairs[0] + shared_pairs[2], placed[shared_pairs[1]]])

    axis = longest_axis(scale)[:, None]
    axis = store(axis / total(axis**2))

    def bends(deviation: Array, force: Array) -> Iterator[Array]:
        if bent:
            along = store(total(axis * deviation))
            height = store(jnp.sqrt(_BEND + along**2))
            yield force * height + axis * along / height

    def add_block(index: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        (state, draws), sums, by_component = kernel.step(carry[0], index, blocks, target, frame), *carry[1:]
        deviation = store(transform(scale[:, :, None], draws.x))
        value, force, score = evaluate(centre[:, None] + deviation)
        # The square root of the weight goes into each feature. The density at the mode keeps it in range.
        root = jnp.ones_like(value)
        if draws.proposal is not None:
            root = jnp.exp(jnp.minimum(value - peak, 200) / 2) * lax.rsqrt(draws.proposal)
        root = jnp.where(index >= kernel.warmup, root, 0.0)
        root = store(jnp.where(jnp.isfinite(value + total(force) + total(score)), root, -1.0 * ~jnp.isneginf(value)))
        parts = np.ones((1, *root.shape)), root[None], draws.x, deviation, force, *bends(deviation, force), score
        factors = store(jnp.concatenate(parts))
        features = rows(factors, plan.factors[0]) * rows(factors, plan.factors[1]) + plan.constants[:, None, None]
        failure = (np.arange(len(features)) == len(features) - 1)[:, None, None]
        features = store(jnp.where(failure, root < 0, jnp.where(root > 0, root * features, 0.0)))

        def add_components() -> Array:
            shared = rows(factors, placed)[:, None] * jnp.where(root > 0, root**2 * draws.shares, 0.0)
            return by_component + _products(store(shared.reshape(-1, *root.shape)), factors, shared_pairs)

        sums += _products(features, features, plan.features)
        if draws.shares is not None:
            return state, sums, lax.cond(blocks >= MIXED, add_components, lambda: by_component)
        return state, sums, by_component

    empty = (jnp.zeros((x.shape[1], 2, subjects)) for x in (plan.features, shared_pairs))
    start = kernel.init(key, chains, target, frame), *empty
    state, sums, by_component = lax.fori_loop(np.uint32(0), blocks + kernel.warmup, add_block, start)

    pooled = sums[:, 0] + sums[:, 1]
    weight = pooled[0]
    effective = weight**2 / pooled[-2]
    moments = store(rows(pooled, plan.places[:first, 1:first]) / weight)
    learnt = learn(frame, moments[0], moments[1:] - moments[0][:, None] * moments[0], effective)
    log_likelihood, chains = jnp.nan * weight, kernel.finish(state)
    if kernel.weighs:
        moments = store(rows(by_component[:, 0] + by_component[:, 1], shared_places) / weight)
        mixture = refit(frame.mixture, moments, centre, effective, store(learnt.centre), store(learnt.scale))
        learnt = learnt._replace(mixture=mixture)
        log_volume = log_determinant(frame.root * frame.spread)
        # From a wild start rounding can leave no draw any weight. The density at the mode still tells which way is up.
        log_likelihood = peak + log_volume + jnp.log(jnp.maximum(weight / (blocks * LANES), 1e-300))
    else:
        chains = chains._replace(x=learnt.adopt(chains.x, frame))
    controls = slice(first, len(plan.places) - 2 - len(target.chain_rule))
    score, error = _controlled_mean(sums, plan.places[:-2, :-2], controls)
    halves, failures = (sums[0, 0] - sums[0, 1]) / weight, pooled[-1] + chains.failures
    return Subjects(log_likelihood, halves, effective, failures, chains.divergences, score, error), learnt, chains


def _products(left: Array, right: Array, pairs: np.ndarray) -> Array:
    """For each of the `pairs` of rows, their product summed over each half of the lanes: (pairs, halves, subjects).

    Written out like this it is one loop, with subjects in the vector registers, and five times as fast as a `dot`.
    """
    halves = (jnp.unstack(x.reshape(len(x), 2, LANES // 2, -1), axis=2) for x in (left, right))
    return functools.reduce(lax.add, (rows(x, pairs[0]) * rows(y, pairs[1]) for x, y in zip(*halves, strict=True)))


def _controlled_mean(sums: Array, places: np.ndarray, control: slice) -> tuple[Array, Array]:
    """The mean score and a draw of its error, from `sums` over (pairs of features, halves, subjects).

    A bias adds up over subjects where noise averages out, so two are removed. Each half is corrected with the other
    half's regression, not its own. And a jackknife over the halves undoes the division by the sum of the weights.
    """
    controls, totals = control.stop - control.start, sums[0]
    means = store(rows(sums, places[0, control.start :]) / totals)
    covariances = store(rows(sums, places[control, control.start :]) / totals - means[:controls, None] * means)
    gram = covariances[:, :controls] + identity(controls)[..., None] * (_RIDGE * covariances[:, :controls] + 1e-30)
    adjustment = solve(gram.reshape(controls, controls, -1), means[:controls, None, ::-1].reshape(controls, 1, -1))
    corrections = total(adjustment.reshape(controls, 1, *totals.shape) * covariances[:, controls:])
    first, second = store(means[controls:] - corrections[:, ::-1]).swapaxes(0, 1)
    error = (first - second) / 2
    return (first + second) / 2 + 2 * (totals[0] - totals[1]) / (totals[0] + totals[1]) * error, error


def unpack(packed: np.ndarray) -> Subjects:
    """From (slots, columns)."""
    middle = (packed.shape[1] + _SCALARS) // 2
    return Subjects(*packed.T[:_SCALARS], packed[:, _SCALARS:middle], packed[:, middle:])  # type: ignore[call-arg]
