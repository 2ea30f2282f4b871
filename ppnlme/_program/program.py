"""A NumPyro program bound to a table: the one object through which the rest of ppnlme sees a model."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jax import Array

from ppnlme._compiling import busy, make_room
from ppnlme._data import Table
from ppnlme._distributions import statement
from ppnlme._errors import DataWarning, ModelError
from ppnlme._lanes import Staged
from ppnlme._program.batch import Batch
from ppnlme._program.binding import Model, Subject
from ppnlme._program.building.checks import check_fittable, check_own_effects, check_start
from ppnlme._program.building.columns import read_columns, say_how_read
from ppnlme._program.building.comparison import checked
from ppnlme._program.building.discovery import discover
from ppnlme._program.building.indexing import check_indices
from ppnlme._program.building.matching import bind
from ppnlme._program.building.naming import check_levels, name_sites
from ppnlme._program.building.occasions import Occasions, find_occasions
from ppnlme._program.building.padding import arrange
from ppnlme._program.building.probe import Probe
from ppnlme._program.building.slips import check_for_one_subject, check_observations, check_shapes
from ppnlme._program.density import Density
from ppnlme._program.earlier import Earlier
from ppnlme._program.labels import Labels
from ppnlme._program.mapping import generate_all, inspect_all
from ppnlme._program.parameters import Parameters
from ppnlme._program.populations import refusals
from ppnlme._program.populations.checking import check_split
from ppnlme._program.populations.priors import with_priors
from ppnlme._program.structure import Structure, Values
from ppnlme._results import Entry
from ppnlme._runtime import double_precision, key_bits

_PER_SUBJECT_FIELDS = ("individual", "scores", "marginal_scores", "of_scores", "misdrawn")
_LARGEST_MIXED_BLOCK = 8
_CHANGED = (
    "The program no longer computes what it did when it was fitted: a global variable or a function that it uses has "
    "changed. Change that back, or fit again."
)


@dataclass(eq=False)
class Program:
    """Build and use it under `double_precision`."""

    table: Table
    columns: Subject  # over all rows of the table
    structure: Structure
    parameters: Parameters
    batch: Batch
    probe: Probe
    density: Density
    start: np.ndarray  # (subjects, effects): coordinates with a finite density at the starting values
    fitting: bool
    labels: Labels  # the user's `dims` and `coords`; pass them on to build the same program on another table
    entries: Mapping[str, Entry]  # by site
    priors: Mapping[str, Any]  # those of a program for a population, which no density here includes
    _staged: dict[Any, Staged] = field(default_factory=dict)

    @classmethod
    @busy("tracing")
    def build(
        cls,
        model: Model,
        table: Table,
        init: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        fitting: bool = True,
        labels: Labels | None = None,
        earlier: Earlier | None = None,
    ) -> Self:
        """Without `fitting`, the table is a design: its observed columns may be absent, and no density is checked."""
        make_room()
        binding, table = bind(model, table, fitting)
        table, columns = read_columns(binding, table, fitting)
        counts = np.bincount(table.subject_index)
        extremes = np.isin(np.arange(len(counts)), [counts.argmin(), counts.argmax()])
        examples = Batch.of(binding, table, columns, counts * extremes, chunked=False)
        single = all(np.bincount(table.subject_index, mask).max() <= 1 for mask in columns.present.values())
        structure, starts, supports = discover(
            binding, [examples.example(i) for i in range(len(examples.groups))], single
        )
        starts, supports, priors = with_priors(binding, table, columns, starts, supports)
        say_how_read(structure, table, columns, fitting)
        if fitting:
            check_fittable(structure, starts)
            check_for_one_subject(structure, starts, examples.example(-1))
        check_shapes(structure, table, columns, examples.example(-1))
        check_levels(structure, table, columns)
        labels, entries = name_sites(structure, starts, labels or Labels())
        parameters = Parameters.of(starts, supports, init, fixed, not fitting, entries, earlier)
        probe = arrange(structure, parameters, table, columns)
        if fitting:
            check_own_effects(probe, table)
        structure, unchecked = check_split(probe, table, columns, priors, fitting)
        start = check_start(probe, table) if fitting else np.zeros((len(counts), structure.dimension))
        if fitting and unchecked:
            raise refusals.unchecked(unchecked[0])
        check_indices(probe, table, start)
        joint = _stage(structure.log_joint, structure, parameters, probe.batch)
        blocks = tuple(size for effect in structure.effects.values() for size in _blocks(effect.shape))
        density = Density.of(joint, parameters.staged, blocks, parameters.holding)
        density = checked(density, probe, start) if fitting else density
        program = cls(
            table, columns, structure, parameters, probe.batch, probe, density, start, fitting, labels, entries, priors
        )
        if fitting:
            check_observations(structure, table, columns, lambda: program.counted)
        return program

    def __reduce__(self) -> tuple[Any, ...]:
        """Traces cannot be pickled, so another process traces the program again and checks that it is the same."""
        options = self.parameters.starts, self.parameters.fixed_values, self.fitting, self.labels
        return _rebuild, (
            self.structure.binding.model,
            self.table,
            *options,
            self.density.forward,
            self.density.joint.digest,
        )

    def with_table(self, table: Table) -> Self:
        """The same program on a table that differs in the values of its observations alone. Traces nothing again."""
        table, columns = read_columns(self.structure.binding, table, fitting=True)
        lengths = self.batch.by_subject(
            [np.full(len(positions), positions.shape[1]) for positions in self.batch.positions]
        )
        batch = Batch.of(self.structure.binding, table, columns, lengths)
        return replace(self, table=table, columns=columns, batch=batch, probe=self.probe.on(batch))

    def use_forward_mode(self, forward: bool) -> None:
        if forward != self.density.forward:
            self.density = replace(self.density, forward=forward)

    def fingerprint(self, values: Values) -> np.ndarray:
        """Each subject's log-density at a few set points: what recognises a program under other library versions.

        Saved results hold it, so it must not change when ppnlme improves on a density. It is therefore NumPyro's own.
        """
        if not self.structure.replaces_formulas:
            found = self._at_set_points(self.probe, values)
            if not np.isnan(found).any():  # no argument was invalid, so there is no need to trace the program again
                return found
        return self._at_set_points(Probe(replace(self.structure, mended=False), self.parameters, self.batch), values)

    def _at_set_points(self, probe: Probe, values: Values) -> np.ndarray:
        point = self.parameters.point(values)
        nudges = [0.05 * np.cos(np.arange(len(point)) + shift) for shift in (1, 2)]
        waves = np.sin(np.arange(1, self.start.size + 1)).reshape(self.start.shape)
        points = zip(nudges, (0.1 * waves, -waves), strict=True)
        return np.stack([probe.density(self.parameters.values(point + nudge), u) for nudge, u in points])

    def entry(self, site: str, shape: tuple[int, ...]) -> Entry:
        """The dimensions and labels of a site's values of `shape`, which has no axis over subjects or rows."""
        entry = self.entries.get(site)
        return entry if entry is not None and entry.shape == shape else Entry(site, shape)

    @property
    def prior_statements(self) -> dict[str, str]:
        return {name: statement(prior) for name, prior in self.priors.items()}

    @property
    def subjects(self) -> int:
        return len(self.table.labels)

    @property
    def dimension(self) -> int:
        return self.structure.dimension

    @functools.cached_property
    def occasions(self) -> list[Occasions]:
        return find_occasions(self.probe, self.table, self.columns)

    @property
    def score_density(self) -> Density:
        """The density whose maximum is the conditional mode on the scale of normal scores."""
        if all(effect.normal or not effect.has_scores for effect in self.structure.effects.values()):
            return self.density
        return replace(
            self.density, joint=self.stage("of_scores", functools.partial(self.structure.log_joint, of_scores=True))
        )

    def check_unchanged(self) -> None:
        """Raise if the user's function would now be traced to something else than it was."""
        joint = _stage(self.structure.log_joint, self.structure, self.parameters, self.batch)
        if joint.digest != self.density.joint.digest:
            raise ModelError(_CHANGED)

    def stage(self, name: Any, function: Callable[..., Any], extra: Callable[[int], tuple] = lambda rows: ()) -> Staged:
        """Trace `function(values, coordinates, subject, *extra(rows))` for each group, once for each `name`."""
        if name not in self._staged:
            self.check_unchanged()
            self._staged[name] = _stage(
                function, self.structure, self.parameters, self.batch, extra, self.density.rules
            )
        return self._staged[name]

    def inspector(self, *fields: str) -> Staged:
        """`Structure.inspect` as a pure function of (group, values, coordinates, subject, key bits)."""
        return self.stage(
            fields, functools.partial(self.structure.inspect, fields=fields), lambda _: (np.zeros(2, np.uint32),)
        )

    def inspect(
        self, values: Values, coordinates: np.ndarray, *fields: str, rng: np.random.Generator | None = None
    ) -> dict[str, dict[str, np.ndarray]]:
        """Quantities by field and site, at coordinates of shape (draws, subjects, effects).

        Over (draws, subjects, ...): `individual`, the random effects and the deterministic sites that are not per row;
        `scores`, the random effects as independent normal scores, and `marginal_scores`, each entry by its own margin;
        `misdrawn`, whether a site's `sample` draws something else than its `log_prob` scores.
        Over (draws, table rows, ...): `reported`, the deterministic sites per row; and for each site that observes a
        column as it is, `counted` (the row is one of its observations), `mean`, `variance`, the censoring limits
        `lower` and `upper`, and `residuals` as normal scores.
        An `individual` or `reported` value that is computed from a missing observation is NaN.
        """
        shape = (len(coordinates), len(self.batch.members), 2)
        keys = rng.integers(2**32, size=shape, dtype=np.uint32) if rng else np.zeros(shape, np.uint32)
        points, bits = (self.batch.split(x, axis=1) for x in (coordinates[:, self.batch.members], keys))
        run = functools.partial(inspect_all, self.inspector(*fields), dict(values), points, bits)
        results = run(self.batch.groups)
        if self.structure.binding.echoes and (changed := self._with_other_placeholders()):
            for result, other in zip(results, run(changed), strict=True):
                for name in {"individual", "reported"} & set(fields):
                    result[name] = {
                        site: np.where(x == other[name][site], x, np.nan) for site, x in result[name].items()
                    }
        return {
            name: {
                site: (self.batch.by_subject if name in _PER_SUBJECT_FIELDS else self.batch.by_row)(
                    [result[name][site] for result in results], axis=1
                )
                for site in self._in_order(results[0][name])
            }
            for name in fields
        }

    def _with_other_placeholders(self) -> tuple[Subject, ...]:
        """`batch.groups` with other values in place of the observations that are missing; empty if none is."""
        table, groups, changed = self.table, self.batch.groups, False
        for name in self.structure.binding.observed:
            column = table.find(name)
            empty = column is None or bool(pd.isna(table.values[column][table.observable]).all())
            if empty or not self.columns.present[name].all():
                changed = True
                others = [g.columns[name] + (~g.present[name] | empty) for g in groups]
                groups = tuple(g._replace(columns=g.columns | {name: x}) for g, x in zip(groups, others, strict=True))
        return groups if changed else ()

    def typical(self, values: Values) -> np.ndarray:
        """Each subject's coordinates when its normal scores are zero, which is the median of each random effect."""
        zero = np.zeros((self.subjects, self.dimension))
        if all(effect.normal for effect in self.structure.effects.values()):
            return zero
        return self.inspect(values, zero[None], "of_scores")["of_scores"][""][0]

    def shrinkage(self, values: Values, modes: np.ndarray) -> dict[str, np.ndarray]:
        """For each random effect, 1 − SD(modes) / SD(population), entry by entry on the normal scale."""
        scores = self.inspect(values, modes[None], "marginal_scores")["marginal_scores"]
        vector = np.full(modes.shape, np.nan)
        for name, x in scores.items():
            vector[:, self.structure.effects[name].span] = x[0].reshape(self.subjects, -1)
        for occasions in self.occasions:  # an occasion that a subject does not have says nothing
            vector[:, occasions.coordinates] = np.where(
                occasions.observed[..., None], vector[:, occasions.coordinates], np.nan
            )
        shrinkage = 1 - pd.DataFrame(vector).std().to_numpy()
        return {name: effect.take(shrinkage) for name, effect in self.structure.effects.items() if name in scores}

    def _in_order(self, sites: Mapping[str, Any]) -> list[str]:
        structure = self.structure
        return [name for name in (*structure.effects, *structure.endpoints, *structure.reported, "") if name in sites]

    @functools.cached_property
    def counted(self) -> dict[str, np.ndarray]:
        """For each site that observes a column as it is, the table's rows that are its observations."""
        found = self.inspect(self.parameters.starts, self.start[None], "counted")["counted"]
        return {name: mask[0] for name, mask in found.items()}

    @functools.cached_property
    def residual_sites(self) -> list[str]:
        return [name for name, endpoint in self.structure.endpoints.items() if endpoint.kind == "residual"]

    @functools.cached_property
    def _misdrawn(self) -> str | None:
        """Why a site's draws would be wrong on this table. NumPyro's censoring is harmless if no row is flagged."""
        for site in self.structure.endpoints.values():
            points = self.probe.random_points(self.subjects) if site.doubtful else ()
            if any(self.inspect(values, u[None], "misdrawn")["misdrawn"][site.name].any() for values, u in points):
                return (
                    f"the `sample` method of the site {site.name!r} ({site.distribution}) does not draw what its "
                    "`log_prob` scores. NumPyro's censored distributions ignore the censoring there: write "
                    "ppnlme.Censored(base, lower=..., upper=...), with the limit or the end of follow-up of every "
                    "row. A subclass with a `log_prob` of its own needs a `sample` of its own"
                )
        return None

    def require_generator(self, purpose: str) -> None:
        """Raise unless a new value can be written into each observation row."""
        binding = self.structure.binding
        obstacle = self._misdrawn or binding.obstacle
        for column in binding.observed if obstacle is None else ():
            sites = [name for name, site in binding.sites.items() if column in site.sources]
            if len(sites) > 1 and np.sum([self.counted[name] for name in sites], axis=0).max() > 1:
                obstacle = f"the sites {sites} observe the same rows of {column!r}. Mask them, so that each row has one"
        if obstacle or not set(binding.observed) - binding.waived:
            obstacle = obstacle or "the program observes no column. Pass one as obs=, and do not map it to None"
            raise ModelError(
                f"{purpose} needs to draw new observations, but {obstacle}. The case bootstrap needs none."
            )

    def generate(
        self,
        values: Values,
        scores: np.ndarray,
        residuals: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        once: bool = False,
    ) -> tuple[tuple[Subject, ...], Array]:
        """New data, like `batch.arrays`, and the coordinates behind them, per slot.

        `scores` are the random effects as normal scores, per subject; `residuals` those of each of `residual_sites`,
        per table row. Whatever has no scores is drawn from the model. `once` says that few such calls will follow.
        """
        generator = self.stage(
            "generate",
            self.structure.generate,
            lambda rows: (np.zeros(2, np.uint32), dict.fromkeys(self.residual_sites, np.zeros(rows))),
        )
        columns, coordinates = generate_all(
            generator, dict(values), scores, dict(residuals), key_bits(rng), self.batch, once
        )
        groups = zip(self.batch.arrays, columns, strict=True)
        return tuple(group._replace(columns=group.columns | new) for group, new in groups), coordinates

    def simulate(
        self, values: Values, rng: np.random.Generator, once: bool = False
    ) -> tuple[tuple[Subject, ...], Array]:
        """`generate`, with everything drawn from the model."""
        residuals = {name: rng.standard_normal(len(self.table.subject_index)) for name in self.residual_sites}
        return self.generate(values, rng.standard_normal((self.subjects, self.dimension)), residuals, rng, once)

    def observed(self, groups: Sequence[Subject]) -> dict[str, np.ndarray]:
        """The observed columns of generated data, over the table's rows."""
        return {name: self.batch.by_row([g.columns[name] for g in groups]) for name in self.structure.binding.observed}

    def frame(self, groups: Sequence[Subject]) -> pd.DataFrame:
        """The table, with the observations of generated data."""
        sites, written = self.structure.binding.sites, {}
        for name, values in self.observed(groups).items():
            rows = np.any([mask for site, mask in self.counted.items() if name in sites[site].sources], axis=0)
            if rows.any():
                written[name] = values, rows
        frame = self.table.with_observations(written)
        for column, levels, _ in (self.structure.binding.factors[x] for x in self.structure.contrasts.values()):
            if column not in self.table.levels:  # plain numbers would have no levels for the contrast
                frame[column] = pd.Categorical(frame[column], levels)
        return frame


@double_precision()
def _rebuild(
    model: Model, table: Table, init: Values, fixed: Values, fitting: bool, labels: Labels, forward: bool, digest: str
) -> Program:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        program = Program.build(model, table, init, fixed, fitting, labels)
    if program.density.joint.digest != digest:
        raise ModelError(f"{_CHANGED} On a cluster, check that workers have the client's versions of JAX and NumPyro.")
    program.use_forward_mode(forward)
    return program


def _stage(
    function: Callable[..., Any],
    structure: Structure,
    parameters: Parameters,
    batch: Batch,
    extra: Callable[[int], tuple] = lambda rows: (),
    rules: str = "",
) -> Staged:
    point = np.zeros(structure.dimension)
    staged = Staged(
        function,
        [(parameters.starts, point, batch.example(i), *extra(p.shape[1])) for i, p in enumerate(batch.positions)],
        rules,
    )
    hash(staged)  # now, before an array that the program has read can change
    return staged


def _blocks(shape: tuple[int, ...]) -> list[int]:
    size = shape[-1] if shape and shape[-1] <= _LARGEST_MIXED_BLOCK else 1
    return [size] * (int(np.prod(shape)) // max(size, 1))
