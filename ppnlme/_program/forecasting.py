"""A program on rows that are yet to be observed: all its sites at once, and the density of what has been observed."""

import functools
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ppnlme._lanes import Staged
from ppnlme._program import observations
from ppnlme._program.binding import Subject
from ppnlme._program.building.checks import check_start
from ppnlme._program.program import Program
from ppnlme._program.structure import Structure, Values
from ppnlme._runtime import as_key

Of = Literal["typical", "new", "individual", "replicate", "observed"]


def sites_of(program: Program, of: Of) -> Staged:
    """A pure function of (group, values, coordinates, subject, key bits, the rows that are samples).

    It gives sites by name under ``"row"``, ``"subject"`` and ``"effect"``. ``"individual"`` reads the coordinates,
    and so do ``"replicate"``, which draws the observations anew, and ``"observed"``, which gives them as they are.
    """
    function = functools.partial(_sites, program.structure, of, tuple(drawable(program)))
    return program.stage(("sites", of), function, lambda rows: (np.zeros(2, np.uint32), np.ones(rows, bool)))


def drawable(program: Program) -> list[str]:
    """The sites that observe a column, and whose `sample` draws what their `log_prob` scores."""
    sites = program.structure.binding.sites
    return [
        name
        for name, site in program.structure.endpoints.items()
        if sites[name].sources and site.distribution != "factor" and not site.doubtful
    ]


def _sites(
    structure: Structure,
    of: Of,
    observed: tuple[str, ...],
    values: Values,
    coordinates: Array,
    subject: Subject,
    key: Array,
    samples: Array,
) -> dict[str, dict[str, Array]]:
    names = ["", *structure.effects, *structure.endpoints]

    def key_of(name: str) -> Array:
        return jax.random.fold_in(as_key(key), names.index(name))

    if of in ("individual", "replicate", "observed"):
        run = structure.run(values, coordinates, subject)
    elif of == "new":
        run = structure.from_scores(values, jax.random.normal(key_of(""), coordinates.shape), subject, key_of)
    else:
        run = structure.from_scores(values, jnp.zeros(coordinates.shape), subject, None)
    found: dict[str, dict[str, Any]] = {
        "row": {name: run.reported[name] for name in structure.per_row},
        "subject": {name: run.reported[name] for name in structure.per_subject},
        "effect": {name: effect.value for name, effect in run.effects.items()},
    }
    for name in observed:
        site = run.observations[name]
        if of == "observed" and site.value.shape[:1] in ((), samples.shape):
            mask = observations.counted_rows(site, structure.binding.present(name, subject))
            mask = mask.reshape(mask.shape + (1,) * (site.value.ndim - mask.ndim)) if site.value.ndim else mask.any()
            found["row" if site.value.ndim else "subject"][name] = jnp.where(mask, site.value, jnp.nan)
        elif not site.value.ndim:
            found["subject"][name] = observations.new_values(name, site, key_of(name))
        elif len(site.value) == len(samples):
            known = structure.binding.present(name, subject) & (of == "individual")
            found["row"][name] = observations.new_values(name, site, key_of(name), samples, known)
    return jax.tree.map(lambda x: jnp.asarray(x, float), found)


def as_observed(program: Program) -> Program:
    """The program on a design, where a column that is absent or empty holds no observations, and not one to draw."""
    table, present = program.table, {}
    for name, mask in program.columns.present.items():
        column = table.find(name)
        present[name] = mask & (column is not None and not pd.isna(table.values[column][mask]).all())
    groups = [
        group._replace(present={name: x & present[name].any() for name, x in group.present.items()})
        for group in program.batch.groups
    ]
    batch = replace(program.batch, groups=tuple(groups))
    return replace(
        program, columns=program.columns._replace(present=present), batch=batch, probe=program.probe.on(batch)
    )


def ready_to_condition(program: Program) -> Program:
    """The program after a fit's checks of its density, which a design has been spared."""
    return replace(program, start=check_start(program.probe, program.table))


def with_other_placeholders(program: Program) -> tuple[Subject, ...] | None:
    """The data with other values where an observation is missing, if some site may read those."""
    binding = program.structure.binding
    if not (binding.echoes or binding.obstacle):
        return None
    return tuple(
        group._replace(columns=group.columns | {name: group.columns[name] + ~x for name, x in group.present.items()})
        for group in program.batch.groups
    )
