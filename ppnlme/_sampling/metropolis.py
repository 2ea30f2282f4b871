"""Metropolis-Hastings within Gibbs.

A sweep makes one independent proposal for the whole vector, then a random-walk proposal for each coordinate of the
frame in turn. These are the kernels of Kuhn and Lavielle (2004), on coordinates that are nearly uncorrelated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ppnlme._lanes import log
from ppnlme._program import Target
from ppnlme._sampling.frame import Frame
from ppnlme._sampling.importance import SCALE, logistic_density
from ppnlme._sampling.kernel import Chains, Draws, Kernel

_TARGET_ACCEPTANCE = 0.44
_STEP = 1.5  # of a logistic step, about 2.4 SDs: the best for a normal target in one dimension


class State(NamedTuple):
    key: Array
    chains: Chains
    value: Array
    accepted: Array  # the share of random-walk proposals, per subject


def init(key: Array, chains: Chains, target: Target, frame: Frame) -> State:
    value = jnp.full(chains.x.shape[1:], -jnp.inf)
    return State(key, chains.recounted(), value, jnp.full_like(chains.step_size, _TARGET_ACCEPTANCE))


def step(state: State, index: Array, blocks: Array, target: Target, frame: Frame) -> tuple[State, Draws]:
    size, subjects, lanes = state.chains.x.shape
    key, noise_key = jax.random.split(state.key)
    uniform = jax.random.uniform(noise_key, (3 * size + 2, subjects, lanes), jnp.float32, minval=2.0**-25).astype(float)
    thresholds, logistic = log(uniform[2 * size :]), log(uniform[: 2 * size] / (1 - uniform[: 2 * size]))
    independent, walk = SCALE * logistic[:size], _STEP * state.chains.step_size[:, None] * logistic[size:]

    correction = log(logistic_density(state.chains.x) / logistic_density(independent))

    # Move -2 proposes the current point, which refreshes its density; -1 is the independent one. One loop
    # for all of them compiles less.
    def move(which: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, value, accepted, failures = carry
        proposal = jnp.where(which == -1, independent, x + walk * (jnp.arange(size) == which)[:, None, None])
        new = target.value(frame.position(proposal))
        accept = thresholds[which + 2] < new - value + jnp.where(which == -1, correction, 0.0)
        accepted += (which >= 0) * accept.mean(axis=1) / size
        failures += jnp.isnan(new).sum(axis=1)
        return jnp.where(accept, proposal, x), jnp.where(accept, new, value), accepted, failures

    first = jnp.where(jnp.isneginf(state.value).any(), -2, -1)
    start = state.chains.x, state.value, jnp.zeros(subjects), state.chains.failures
    x, value, accepted, failures = lax.fori_loop(first, size, move, start)
    state = State(key, state.chains._replace(x=x, failures=failures), value, 0.9 * state.accepted + 0.1 * accepted)
    return state, Draws(x.swapaxes(1, 2))


def finish(state: State) -> Chains:
    """Tune between runs only: within one, the kernel is fixed and leaves the target invariant."""
    return state.chains._replace(step_size=state.chains.step_size * jnp.exp(2 * (state.accepted - _TARGET_ACCEPTANCE)))


KERNEL = Kernel(init, step, finish, warmup=4)
