"""Slips that leave a program running, but as another model than the one that was meant."""

import itertools
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppnlme._data import Table
from ppnlme._errors import DataWarning, ModelError
from ppnlme._lanes import inputs_used, trace
from ppnlme._program.binding import Binding, Subject
from ppnlme._program.building.discovery import one_row_longer, row_count
from ppnlme._program.populations.wrapper import if_for_population
from ppnlme._program.structure import Structure, Values
from ppnlme._program.tracing import Run

_FEWEST_REPEATERS = 10  # fewer subjects may repeat an outcome on all their rows by chance


def check_shapes(structure: Structure, table: Table, columns: Subject, subject: Subject) -> None:
    """Look for a random effect or a factor that a column spreads over the rows. `subject` is the longest.

    Where subjects differ in length, such an effect has been refused already. Where they do not, it may be meant.
    """
    binding, rows = structure.binding, row_count(subject)
    factors = [name for name, site in structure.endpoints.items() if site.distribution == "factor"]
    effects = [name for name, effect in structure.effects.items() if rows in effect.shape]
    if rows == 1 or not effects + factors or (longer := _shapes(binding, one_row_longer(subject))) is None:
        return
    steady = [name for name in binding.rows if name not in binding.observed and _steady(table, columns.columns[name])]
    shapes = _shapes(binding, subject) or longer
    for name in effects + factors:
        if shapes[name] == longer.get(name):
            continue
        culprits = [column for column in _columns_read(binding, subject, name) if column in steady]
        cured = _is_cured(binding, subject, name, culprits)
        found = [table.find(column) for column in culprits]
        cure = f"because {' and '.join(culprits)} reaches it with a value per row. Pass covariates={found}"
        if name in effects and cured:
            raise ModelError(
                f"The random effect {name!r} has an entry for each of a subject's rows, {cure}. If each row is meant "
                f"to have its own effect, pass that too, and add .expand([{rows}]) to the distribution."
            )
        if name in effects:
            _warn(
                f"The random effect {name!r} has an entry for each of a subject's {rows} rows. For one per subject, "
                "draw it outside any plate over rows, and let it depend only on columns that are in covariates=. "
                f"If the site is an observation, give it obs=. If this is meant, say so with .expand([{rows}])."
            )
        elif cured and any(np.ptp(columns.columns[column]) for column in culprits):
            _warn(f"The factor {name!r} counts once for each of a subject's rows, {cure} to count it once.")


def check_for_one_subject(structure: Structure, starts: Values, subject: Subject) -> None:
    """With a row a subject, a program for a population needs no index, and so would run as if it were for one.

    It has a site that grows with the rows beside one with a prior of plain numbers. So may a program for one subject,
    and nothing tells the two apart, so this only warns. `subject` is the longest.
    """
    binding = structure.binding
    if binding.split or row_count(subject) > 1 or len(structure.effects) < 2:
        return
    if not (shapes := _shapes(binding, subject)) or not (longer := _shapes(binding, one_row_longer(subject))):
        return
    steady = [name for name in structure.effects if shapes[name] == longer.get(name)]
    growing = [
        name
        for name in structure.effects
        if name not in steady and not _is_cured(binding, subject, name, _columns_read(binding, subject, name))
    ]
    parents = _parents(structure, starts, subject) if steady and growing else {}
    priors = [name for name in steady if parents.get(name) == set()]
    for prior in priors[:1]:
        _warn(
            f"The site {growing[0]!r} has an entry for each row and {prior!r} one for all rows, but each subject has a "
            f"single row, so {prior!r} is a random effect too. {if_for_population(binding.model)} If it is for one "
            f"subject, draw {growing[0]!r} outside any plate over rows."
        )


def _parents(structure: Structure, starts: Values, subject: Subject) -> dict[str, set[str]]:
    """For each random effect, the parameters, columns and other effects that its distribution reads."""

    def laws(values: Values, own: Values, columns: Values) -> Values:
        run = structure.binding.run(subject._replace(columns=dict(columns)), values, lambda name, _: own[name])
        return {name: jnp.sum(effect.value) + effect.log_density for name, effect in run.effects.items()}

    inputs = starts, {name: np.zeros(effect.shape) for name, effect in structure.effects.items()}, subject.columns
    jaxpr, sites = trace(laws, *inputs)[0], sorted(structure.effects)
    names = [name for group in inputs for name in sorted(group)]
    used = {site: inputs_used(jaxpr, [site == other for other in sites]) for site in sites}
    return {site: set(itertools.compress(names, used[site])) - {site} for site in sites}


def check_observations(
    structure: Structure, table: Table, columns: Subject, counted: Callable[[], dict[str, np.ndarray]]
) -> None:
    """Look for observations that count more than once. `counted` gives the rows of each site that observes a column."""
    for column, present in columns.present.items():
        sites = [name for name, site in structure.binding.sites.items() if site.direct and column in site.sources]
        if len(sites) > 1 and (shared := np.sum([counted()[name] for name in sites], axis=0) > 1).any():
            _warn(
                f"More than one of the sites {sites} observes {column!r} at {table.where(int(shared.argmax()))}, so it "
                "counts more than once. Put each site under handlers.mask, so that a row has one."
            )
        if len(sites) == 1 and not structure.endpoints[sites[0]].masked:
            owners, values = table.subject_index[present], columns.columns[column][present]
            repeaters = np.count_nonzero(np.bincount(owners) > 1)
            once_each = np.unique(np.stack([owners, values]), axis=1).shape[1] == len(np.unique(owners))
            if repeaters >= _FEWEST_REPEATERS and once_each and np.ptp(values):
                _warn(
                    f"Each subject has one value of {column!r}, repeated on its rows, and the site {sites[0]!r} counts "
                    "each row as a new observation. If it is one outcome, keep it on one row and empty the others."
                )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=5)


def _steady(table: Table, values: np.ndarray) -> bool:
    return np.array_equal(values, values[table.previous], equal_nan=True)


def _spread(run: Run) -> dict[str, Any]:
    """For each random effect and each factor, an array with an entry for each time that it counts."""
    factors = {name: site.distribution.log_factor for name, site in run.observations.items() if site.is_factor}
    return {name: effect.value for name, effect in run.effects.items()} | factors


def _shapes(binding: Binding, subject: Subject) -> dict[str, tuple[int, ...]] | None:
    try:
        found = jax.eval_shape(lambda subject: _spread(binding.run(subject, {})), subject)
    except Exception:  # the program is not written for such a subject, and may say so in any way
        return None
    return {name: x.shape for name, x in found.items()}


def _is_cured(binding: Binding, subject: Subject, site: str, columns: Collection[str]) -> bool:
    """Whether the site takes another shape once these columns are scalars, as covariates are."""
    scalars = {name: np.ravel(subject.columns[name])[0] for name in columns}
    after = _shapes(binding, subject._replace(columns=subject.columns | scalars)) if scalars else None
    return after is not None and after.get(site) != (_shapes(binding, subject) or after).get(site)


def _columns_read(binding: Binding, subject: Subject, site: str) -> Collection[str]:
    def value(columns: dict[str, Any]) -> Any:
        return _spread(binding.run(subject._replace(columns=columns), {}))[site]

    used = inputs_used(trace(value, subject.columns)[0], [True])
    return [name for name, is_used in zip(sorted(subject.columns), used, strict=True) if is_used]
