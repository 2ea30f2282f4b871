"""The shape that all conditional kernels share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ppnlme._program import Target
from ppnlme._sampling.frame import Frame


class Chains(NamedTuple):
    """What a Markov kernel carries from one value of the parameters to the next."""

    x: Array  # (effects, subjects, chains), in the frame
    step_size: Array  # per subject
    divergences: Array  # per subject, since `init`: trajectories of NUTS whose energy ran away
    failures: Array  # likewise: proposals at which the density was NaN

    def recounted(self) -> "Chains":
        return self._replace(divergences=0 * self.divergences, failures=0 * self.failures)


class Draws(NamedTuple):
    x: Array  # (effects, lanes, subjects), in the frame
    proposal: Array | None = None  # the density of x; None where the draws follow the target itself
    shares: Array | None = None  # of that density, for each component of the frame's mixture


class Kernel(NamedTuple):
    """`init(key, chains, target, frame)` gives a state, `step(state, index, blocks, target, frame)` the next state
    and block of `Draws`, and `finish(state)` the `Chains` to carry on from.

    The two halves of the lanes are independent. Without weights, each lane is a chain.
    """

    init: Callable[[Array, Chains, Target, Frame], Any]
    step: Callable[[Any, Array, Array, Target, Frame], tuple[Any, Draws]]
    finish: Callable[[Any], Chains]
    warmup: int  # steps that are thrown away after the parameters have moved
    weighs: bool = False  # its draws have weights, which also give the likelihood
