"""The No-U-Turn sampler: NumPyro's tree, for each chain of each subject, with the frame as its mass matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy

from ppnlme._program import Target
from ppnlme._sampling.frame import Frame
from ppnlme._sampling.kernel import Chains, Draws, Kernel

_TARGET_ACCEPTANCE = 0.8
_STEP = 0.8
_DIVERGENT = 1e3  # an error of the energy, as in Stan and NumPyro
_DEEPEST_TREE = 5  # all chains of a chunk wait for the longest trajectory


class State(NamedTuple):
    key: Array
    chains: Chains
    accepted: Array  # per subject


def init(key: Array, chains: Chains, target: Target, frame: Frame) -> State:
    return State(key, chains.recounted(), jnp.full_like(chains.step_size, _TARGET_ACCEPTANCE))


def step(state: State, index: Array, blocks: Array, target: Target, frame: Frame) -> tuple[State, Draws]:
    size, subjects, lanes = state.chains.x.shape

    def transition(
        key: Array, x: Array, subject: Array, centre: Array, root: Array, step_size: Array
    ) -> tuple[Array, ...]:
        def energy_and_gradient(x: Array) -> tuple[Array, Array]:
            value, force = target.of_subject(subject).value_and_force(
                (centre + jnp.sum(root * x, axis=1))[:, None, None]
            )
            return -value[0, 0], -jnp.sum(root * force[:, 0], axis=0)

        def leapfrog(step_size: Array, mass: Array, start: tuple[Array, ...]) -> IntegratorState:
            x, momentum, _, gradient = start
            momentum -= step_size / 2 * gradient
            x += step_size * momentum
            energy, gradient = energy_and_gradient(x)
            return IntegratorState(x, momentum - step_size / 2 * gradient, energy, gradient)

        momentum_key, tree_key = jax.random.split(key)
        # The energy is computed afresh, since the parameters or the frame may have moved.
        start = IntegratorState(x, jax.random.normal(momentum_key, x.shape), *energy_and_gradient(x))
        tree = build_tree(
            leapfrog, euclidean_kinetic_energy, start, jnp.ones(size), step_size, tree_key, _DIVERGENT, _DEEPEST_TREE
        )
        # A chain that the frame has carried out of the support starts again from the frame's centre.
        inside = jnp.isfinite(start.potential_energy)
        return (
            jnp.where(inside, tree.z_proposal, 0.0),
            tree.sum_accept_probs / tree.num_proposals,
            tree.diverging,
            ~inside,
        )

    key, tree_key = jax.random.split(state.key)
    of_subject = jax.vmap(transition, (0, 1, None, None, None, None), (1, 0, 0, 0))
    x, accepted, diverged, lost = jax.vmap(of_subject, (0, 1, 0, 1, 2, 0), (1, 0, 0, 0))(
        jax.random.split(tree_key, (subjects, lanes)),
        state.chains.x,
        jnp.arange(subjects),
        frame.centre,
        frame.scale,
        _STEP * state.chains.step_size,
    )
    counts = state.chains.divergences + diverged.sum(axis=1), state.chains.failures + lost.sum(axis=1)
    state = State(key, Chains(x, state.chains.step_size, *counts), 0.7 * state.accepted + 0.3 * accepted.mean(axis=1))
    return state, Draws(x.swapaxes(1, 2))


def finish(state: State) -> Chains:
    return state.chains._replace(step_size=state.chains.step_size * jnp.exp(state.accepted - _TARGET_ACCEPTANCE))


KERNEL = Kernel(init, step, finish, warmup=2)
