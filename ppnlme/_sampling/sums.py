"""Sums over a block of draws of the products of two features, from which all means and covariances follow."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ppnlme._lanes import rows


class Pairs(NamedTuple):
    """The pairs of features whose product is needed."""

    members: np.ndarray  # (2, pairs)
    places: np.ndarray  # (features, features): each pair's place in that list

    @classmethod
    def of(cls, needed: np.ndarray) -> Self:
        members, places = np.array(np.nonzero(np.triu(needed))), np.zeros(needed.shape, int)
        places[*members] = places.T[*members] = np.arange(members.shape[1])
        return cls(members, places)

    def zeros(self, *shape: int) -> Array:
        return jnp.zeros((self.members.shape[1], *shape))

    def sums(self, features: Array) -> Array:
        """From (features, ..., lanes, subjects) to (pairs, ..., halves of the lanes, subjects).

        Written out like this it is one loop, with subjects in the vector registers, and five times as fast as a `dot`.
        """
        lanes = jnp.unstack(features.reshape(*features.shape[:-2], 2, -1, features.shape[-1]), axis=-2)
        return functools.reduce(lax.add, (rows(x, self.members[0]) * rows(x, self.members[1]) for x in lanes))

    def pick(self, sums: Array, left: int | slice, right: int | slice) -> Array:
        return rows(sums, np.asarray(self.places[left, right]))
