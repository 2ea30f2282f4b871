"""The priors of a program for a population, and the starting values and constraints that follow from them."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import biject_to

from ppnlme._data import Table
from ppnlme._distributions import unwrap
from ppnlme._lanes import Staged, inputs_used, run
from ppnlme._program.binding import Binding, Subject
from ppnlme._program.blocks import inner_constraint
from ppnlme._program.populations import refusals
from ppnlme._program.populations.sites import Sites, inside
from ppnlme._program.populations.split import Split
from ppnlme._program.structure import Values


class Declared(NamedTuple):
    """Each by name, in the order of the program."""

    starts: Values
    supports: Values
    priors: Mapping[str, Any]  # a `numpyro.param` has none


class _Prior(NamedTuple):
    distribution: Any
    centre: Array
    weight: Array  # of its density, from `mask` and `handlers.scale`
    height: Array  # a user's own distribution may read what is not among its leaves, but its density shows it


def with_priors(binding: Binding, table: Table, columns: Subject, starts: Values, supports: Values) -> Declared:
    """`starts` and `supports`, with those of the sites that have priors. A prior may be computed from the table."""
    split = binding.split
    if split is None:
        return Declared(starts, supports, {})
    count, own = len(table.labels), {name: np.zeros(np.shape(start)) for name, start in starts.items()}
    effects = _effects(binding, split, table, columns)
    # A prior that is made of the observations must not take a placeholder for one.
    data = {
        name: np.where(columns.present[name], x, np.nan) if name in columns.present and x.dtype == float else x
        for name, x in columns.columns.items()
    }

    def priors(values: Values, data: Values) -> dict[str, _Prior]:
        latent = Sites(binding, split, data, table.subject_index, values).latent
        return {name: _prior(*latent[name]) for name in split.parameters}

    values = own | effects
    staged = Staged(priors, [(values, data)])
    owners = [name for name in sorted(split.parameters) for _ in jax.tree.leaves(staged.shapes[0][name])]
    for name, shape in split.parameters.items():
        used = inputs_used(staged.jaxprs[0], [owner == name for owner in owners])
        if parents := [parent for parent, is_used in zip(sorted(values), used, strict=False) if is_used]:
            raise refusals.literal_count({name: shape}, count) or refusals.second_level(name, parents[0])
    found = run(staged, values, data)
    distributions = {name: _weighted(name, found[name]) for name in split.parameters}
    return Declared(
        {**starts, **{name: found[name].centre for name in distributions}},
        {**supports, **{name: inner_constraint(prior.support) for name, prior in distributions.items()}},
        distributions,
    )


def _effects(binding: Binding, split: Split, table: Table, columns: Subject) -> dict[str, np.ndarray]:
    """Zeros for each random effect of the whole table, where every site must have the shape that was foreseen."""
    found = []
    jax.eval_shape(lambda data: found.append(Sites(binding, split, data, table.subject_index, {})), columns.columns)
    shapes = {name: site.shape for name, site in found[0].latent.items()}
    for name in sorted({*split.parameters} - {*shapes}) + sorted({*shapes} - {*split.parameters, *split.growing}):
        raise refusals.not_always_there(name)
    for name, shape in shapes.items():
        if name in split.parameters and shape != split.parameters[name]:
            raise refusals.uneven_growth(name, [split.parameters[name], shape])
        if name in split.growing and shape[split.growing[name].axis] != split.growing[name].each * len(table.labels):
            raise refusals.one_for_each_row(name)
    return {name: np.zeros(shape) for name, shape in shapes.items() if name in split.growing}


def _prior(distribution: Any, shape: tuple[int, ...], scale: Any) -> _Prior:
    core, mask = unwrap(distribution)
    centre = _centre(core, shape)
    return _Prior(core, centre, jnp.asarray(mask * scale, float), core.log_prob(centre))


def _centre(distribution: Any, shape: tuple[int, ...]) -> Array:
    """The median, or else the mean, or else the middle of the support: the first that is known and inside it."""
    support = distribution.support
    centre = inside(support, shape)
    for candidate in (lambda: distribution.mean, lambda: distribution.icdf(0.5)):
        # Some quantiles need TensorFlow Probability, and an infinite mean divides Python's numbers by zero.
        with contextlib.suppress(NotImplementedError, ImportError, ZeroDivisionError):
            value = jnp.broadcast_to(candidate(), shape)
            centre = jnp.where(jnp.isfinite(biject_to(support).inv(value)).all(), value, centre)
    return centre.astype(float)


def _weighted(name: str, prior: _Prior) -> Any:
    """``.mask(False)`` is NumPyro's way to write a flat prior."""
    distribution = prior.distribution
    if not prior.weight.any():
        return dist.ImproperUniform(distribution.support, (), distribution.event_shape)
    if not np.all(prior.weight == 1):
        raise refusals.weighted_prior(name)
    return distribution
