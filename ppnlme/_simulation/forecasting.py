"""`forecast`: run a fitted program on new rows, and carry a result's uncertainty through it."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast, get_args

import numpy as np

from ppnlme._data import Lookup, unread
from ppnlme._errors import ConvergenceWarning, DataError, DataWarning, ModelError, brief
from ppnlme._execution import check_count, passing_line
from ppnlme._files import Data
from ppnlme._program import Of, Program, as_observed, ready_to_condition
from ppnlme._results import Result
from ppnlme._runtime import double_precision, random_stream
from ppnlme._simulation import blocks
from ppnlme._simulation.individual import Individuals
from ppnlme._simulation.new_rows import on_new_rows
from ppnlme._simulation.result import Forecast
from ppnlme._simulation.uncertainty import fit_behind, parameter_draws

_MOST_COPIES = 10**9
_MOST_NAMED = 10


@double_precision()
def forecast(
    result: Result,
    data: Data,
    *,
    of: str = "typical",
    draws: int = 1000,
    copies: int = 1,
    sites: str | Iterable[str] | None = None,
    workers: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **table_options: Any,
) -> Forecast:
    """Run the program on new rows, once for each draw of the population parameters.

    Args:
        result: Gives the parameters. A bootstrap, a posterior or a SIR has draws, each used equally often. An
            `Asymptotic` gives normal draws on the unconstrained scale; a parameter without a standard error stays at
            its estimate, with a warning. A `Fit` gives its estimates, taken as known. Its warnings pass to the
            forecast.
        data: The rows, as a DataFrame or a path. A table without a subject column is one subject.
        of: Whose curve it is. ``"typical"`` has the random effects at their medians, for a confidence band. ``"new"``
            draws them from the population, for a prediction band. ``"individual"`` draws them given each subject's own
            observations in `data`; its other rows are the forecast.
        draws: The number of values of the parameters.
        copies: How often each subject is drawn for each of those.
        sites: The sites to keep; by default all. A value takes 8 bytes, and a forecast that would need over half of the
            machine's memory is refused.
        workers: The number of local cores; by default all. It changes no result.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.
        **table_options: By default the fit's, as far as the table has the columns that they name.

    **The new rows.** An argument's own name is read in place of the fit's column. Categories get the fit's codes. Clock
    times become hours since each subject's earliest row, so begin with the first dose. These are refused: a level that
    the fit did not have; no column for an argument that had one; repeated doses or infusions for a program that reads
    no dosing records; and rows for which a parameter has another shape.

    **Individual forecasts** draw the random effects anew for each draw of the parameters, by Metropolis-Hastings chains
    around the conditional mode, and warn if those have not mixed. Errors that are correlated between rows are drawn
    given the observed ones. That runs the program about 100 times for each draw and subject, so with an ODE ask for
    fewer `draws`.

    **What is not drawn.** A site that is computed from a missing observation is NaN, so a model of each value given the
    last looks one row ahead. A factor, and a distribution whose `sample` may not match its `log_prob`, are left out,
    and the printed forecast says so. Summaries leave out draws in which a site has no value, with a warning.

    Examples:
        >>> import pandas as pd, ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> rows = pd.DataFrame({"DOSE": 320, "TIME": [3, 12]})
        >>> band = ppnlme.forecast(ppnlme.asymptotic(fit), rows, progress=False).summary("prediction")
        >>> list(band), band["median"].round().tolist()
        (['DOSE', 'TIME', 'median', 'lower', 'upper'], [8.0, 4.0])
    """
    fit, rng = fit_behind(result), random_stream(seed, "forecast")
    if of not in get_args(Of):
        raise ValueError(f"of must be 'typical', 'new' or 'individual', not {brief(of)}.")
    draws, copies, whose = check_count(draws, "draws"), check_count(copies, "copies", _MOST_COPIES), cast(Of, of)
    with passing_line("forecast", progress):
        program, given = on_new_rows(fit, data, table_options)
        program = as_observed(program)
        possible = blocks.sites(program, whose)
        wanted = _chosen(possible, sites)
        blocks.check_size(program, wanted, draws, copies)
        scalars, doubts = parameter_draws(result, draws, rng)
        individuals = None
        if of == "individual":
            _check_observations(program)
            if program.dimension:
                program = ready_to_condition(program)
                individuals = Individuals.of(program, fit.basis.scalars.estimate, draws * copies, rng)
                doubts += individuals.doubts
    arrays = blocks.Runs(program, whose, scalars, copies, int(seed), individuals).compute(wanted, workers, progress)
    settings = {"model": fit.settings["model"], "of": of, "method": cast(Any, result).method, "seed": int(seed)}
    remarks = _left_out(program, possible), (*doubts, *_failures(program, wanted, arrays))
    found = Forecast.of(program, wanted, arrays, scalars, data, given, settings, *remarks)
    for message in found.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return found


def _chosen(possible: Mapping[str, blocks.Site], names: str | Iterable[str] | None) -> dict[str, blocks.Site]:
    names = list(possible) if names is None else [names] if isinstance(names, str) else list(names)
    if not possible:
        raise ModelError('The program has nothing to forecast. Mark it with numpyro.deterministic("prediction", ...).')
    if unknown := [name for name in names if name not in possible] or ([""] if not names else []):
        raise ValueError(f"There is no site {brief(unknown[0])} to forecast. There are: {', '.join(possible)}.")
    return {name: site for name, site in possible.items() if name in names}


def _check_observations(program: Program) -> None:
    table, binding = program.table, program.structure.binding
    measured = np.any([np.zeros(len(table.subject_index), bool), *program.columns.present.values()], axis=0)
    if not measured.any():
        raise DataError(
            f"of='individual' needs each subject's own observations, but {table.source} has none in "
            f"{' or '.join(map(repr, binding.observed))}. Add them, or use of='new' for a subject who has none yet."
        )
    messages = []
    if len(labels := table.labels[np.bincount(table.subject_index, measured) == 0]):
        listed = ", ".join(map(str, labels[:_MOST_NAMED])) + ", …" * (len(labels) > _MOST_NAMED)
        messages.append(f"{table.source}: subjects without observations are drawn from the population: {listed}.")
    kinds = [site.distribution for site in program.structure.endpoints.values()]
    lookup = Lookup(table, (*binding.rows, *binding.covariates), binding.events)
    messages += unread.ignored_censoring(lookup, measured, any("Censored" in x or x == "factor" for x in kinds))
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=4)


def _left_out(program: Program, possible: Mapping[str, blocks.Site]) -> tuple[str, ...]:
    structure, reasons = program.structure, {}
    for name in (*structure.reported, *(name for name, site in structure.binding.sites.items() if site.sources)):
        site = structure.endpoints.get(name)
        if site and site.distribution == "factor":
            reasons[name] = "nothing can be drawn from a factor"
        elif site and site.doubtful:
            reasons[name] = "its `sample` may not draw what its `log_prob` scores; for censoring, use ppnlme.Censored"
        elif name not in possible:
            reasons[name] = "it has neither one entry per row nor a fixed shape"
    return tuple(f"The site {name!r} is not forecast: {reason}." for name, reason in reasons.items())


def _failures(program: Program, wanted: Mapping[str, blocks.Site], arrays: Mapping[str, np.ndarray]) -> Iterator[str]:
    """A row where a site never has a value may be masked. That is a failure only if no site of its kind has one."""
    table, unknown = program.table, dict[bool, list[np.ndarray]]()
    for name, array in arrays.items():
        runs = array.reshape(-1, array.shape[2], int(np.prod(array.shape[3:])))
        parts = np.array_split(runs, 1 + runs.size // 2**22)
        counts = sum(np.isnan(part).any(axis=2).sum(axis=0) for part in parts) + np.zeros(runs.shape[1], int)
        if wanted[name].kind == "row":
            counts *= table.samples
            unknown.setdefault(name in program.structure.endpoints, []).append(counts == len(runs))
            counts = np.where(counts == len(runs), 0, counts)
        if counts.any():
            worst = int(counts.argmax())
            where = table.where(worst) if wanted[name].kind == "row" else f"subject {table.labels[worst]}"
            yield (
                f"The site {name!r} has no value in {counts[worst]:,} of {len(runs):,} draws at {where}. They are left "
                "out, so its band may be too narrow. Keep individual parameters in their valid range, or give an ODE "
                "solver more steps."
            )
    lost = np.any([np.zeros(len(table.samples), bool), *(np.all(x, axis=0) for x in unknown.values())], axis=0)
    if lost.any():
        yield (
            f"A site has no value in any draw at {table.where(int(lost.argmax()))}, and at {lost.sum() - 1:,} more "
            "rows. Check that the program can compute one there, and needs no observation that is missing."
        )
