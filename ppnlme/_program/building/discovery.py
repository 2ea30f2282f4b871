"""Find a program's sites, starting values and constraints by running it on the shortest and the longest subject."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ppnlme._distributions import as_drawn, unwrap, with_precise_formulas
from ppnlme._errors import ModelError
from ppnlme._lanes import Staged, inputs_used, run, trace
from ppnlme._program import observations
from ppnlme._program.binding import Binding, Subject
from ppnlme._program.structure import Endpoint, RandomEffect, Structure, Values, varying_effect, varying_parameter


def discover(binding: Binding, subjects: Sequence[Subject], single: bool) -> tuple[Structure, Values, Values]:
    """The structure, starting values and constraints, from runs on subjects of different lengths."""
    found: list[tuple[dict[str, RandomEffect], dict[str, Endpoint], dict[str, tuple[int, ...]]]] = []

    def declared(subject: Subject) -> list[tuple[Array, Any]]:
        sites, effects, first = binding.run(subject, {}), {}, 0
        for name, (family, *_) in sites.effects.items():
            label = _label(family.distribution)
            effects[name] = RandomEffect(name, label, family.shape, first, family.normal, family.has_scores)
            first = effects[name].span.stop
        endpoints = {
            name: Endpoint(
                name,
                "factor" if site.is_factor else _label(site.distribution),
                observations.classify(site, single) if binding.sites[name].direct else None,
                site.mask is not True,
                as_drawn(site.distribution) is not site.distribution,
            )
            for name, site in sites.observations.items()
        }
        laws = [x.family.core for x in sites.effects.values()] + [x.distribution for x in sites.observations.values()]
        replaced.extend(with_precise_formulas(law) is not law for law in laws)
        found.append((effects, endpoints, {name: value.shape for name, value in sites.reported.items()}))
        for name in set(names) ^ set(sites.starts) if len(found) > 1 else ():
            raise varying_parameter(name)
        names[:] = names or sites.starts
        contrasts.update(sites.contrasts)
        own_shapes.update({name: effect.value.shape for name, effect in sites.effects.items()})
        return [(sites.starts[name], sites.constraints[name]) for name in names]

    names, replaced = list[str](), list[bool]()
    contrasts, own_shapes = dict[str, str](), dict[str, tuple[int, ...]]()
    staged = Staged(declared, [(subject,) for subject in subjects])
    (effects, _, shapes), (other_effects, endpoints, other_shapes) = found[0], found[-1]
    for name in {*effects, *other_effects}:
        if effects.get(name) != other_effects.get(name):
            raise varying_effect(name)
    per_row = {name for name, shape in shapes.items() if shape[:1] == (row_count(subjects[0]),)}
    if len(subjects) > 1:
        per_row = {name for name in per_row if other_shapes.get(name) == (row_count(subjects[-1]), *shapes[name][1:])}
    elif per_row:
        per_row -= _independent_of_length(binding, subjects[0], shapes)
    per_subject = {name for name, shape in shapes.items() if name not in per_row and other_shapes.get(name) == shape}
    own_shapes |= {name: x[name in per_row :] for name, x in shapes.items() if name in per_row | per_subject}
    reported = tuple(shapes), frozenset(per_row), frozenset(per_subject)
    structure = Structure(binding, effects, endpoints, *reported, any(replaced), own_shapes, contrasts)
    parameters = run(staged, subjects[0])
    starts, supports = ({name: pair[side] for name, pair in zip(names, parameters, strict=True)} for side in (0, 1))
    _check_constraints(structure, starts, supports, subjects[0])
    return structure, starts, supports


def _check_constraints(structure: Structure, starts: Values, supports: Values, subject: Subject) -> None:
    """A constraint is read once, so one that moves with a parameter, a random effect or the data would be frozen."""
    if not jax.tree.leaves(supports):
        return
    jaxpr, shapes = trace(
        lambda *args: structure.run(*args).constraints, starts, np.zeros(structure.dimension), subject
    )
    owners = [name for name in sorted(shapes) for _ in jax.tree.leaves(shapes[name])]
    for name in dict.fromkeys(owners):
        if any(inputs_used(jaxpr, [owner == name for owner in owners])):
            raise ModelError(
                f"The constraint of {name!r} depends on another parameter, a random effect or the data. Give it "
                "constant bounds, and compute the rest: for b > a, declare a positive parameter and add it to a."
            )


def row_count(subject: Subject) -> int:
    if subject.events is not None:
        return subject.events.rows
    return max((len(column) for column in subject.columns.values() if np.ndim(column)), default=1)


def one_row_longer(subject: Subject) -> Subject:
    rows = row_count(subject)
    return jax.tree.map(lambda x: np.append(x, x[-1:]) if np.shape(x) == (rows,) else x, subject)


def _independent_of_length(binding: Binding, subject: Subject, shapes: Mapping[str, tuple[int, ...]]) -> set[str]:
    """When all subjects have as many rows as a vector has entries, only a longer subject tells the two apart."""
    try:
        reported = jax.eval_shape(lambda subject: binding.run(subject, {}).reported, one_row_longer(subject))
    except (TypeError, ValueError):  # the program is written for this one length
        return set()
    return {name for name, value in reported.items() if value.shape == shapes.get(name)}


def _label(distribution: Any) -> str:
    inner = unwrap(distribution)[0]
    name = type(inner).__name__
    return f"{name}({_label(inner.base_dist)})" if name in ("Censored", "TransformedDistribution") else name
