"""`fit`: the friendly function over the estimator."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ppnlme._data import Table, load_table
from ppnlme._errors import ConvergenceWarning, ModelError, brief
from ppnlme._estimation.basis import RESAMPLES, Basis, Scalars
from ppnlme._estimation.findings import doubts, findings, named
from ppnlme._estimation.outliers import gross_outliers
from ppnlme._estimation.result import Fit
from ppnlme._estimation.search import estimate
from ppnlme._execution import check_workers, passing_line
from ppnlme._files import Data, TableOptions
from ppnlme._optimise import Evaluation, Failure, draws
from ppnlme._program import Earlier, Labels, Model, Program, describe, name_of, source_of
from ppnlme._runtime import double_precision, one_blas_thread, random_stream
from ppnlme._sampling import KERNELS

PRECISION = 0.03
_RUNAWAY = 45.0  # on a logarithm: a factor of 3e19, which is more than a variance in units of 1e9 needs
_KERNELS = ("auto", *KERNELS)


@double_precision()
def fit(
    model: Model,
    data: Data,
    *,
    init: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Iterable[Any]] | None = None,
    kernel: str = "auto",
    precision: float = PRECISION,
    seed: int = 0,
    progress: bool = True,
    workers: int | None = None,
    **table_options: Any,
) -> Fit:
    """Fit a NumPyro program to a table by maximum likelihood.

    Args:
        model: A program for one subject, or what `population` makes of a program for all.
        data: A DataFrame, which is left unchanged, or the path of a file that `read_table` reads.
        init: Starting values, by parameter name or by scalar name such as ``"mean[1]"``; or a `Fit` or its `estimates`.
        fixed: Values that are not estimated, by the same names.
        dims: Maps a parameter, a random effect or a deterministic site to a name for each axis, as in ArviZ:
            ``{"Omega": ["effect", "effect_2"]}``. An axis over subjects or rows may be left out.
        coords: Maps a dimension to its labels. With ``{"effect": ["V", "CL"]}``, ``mean[1]`` is ``mean[CL]``.
        kernel: How the random effects are drawn: ``"importance"``, ``"mh"`` (Metropolis-Hastings within Gibbs) or
            ``"nuts"``. ``"auto"`` takes the first, unless its weights degenerate.
        precision: The Monte Carlo error to aim for, as a share of a standard error.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.
        workers: How many cores a large fit may use; by default all. The result does not depend on it.
        **table_options: How the table is read: the keywords below.

    Keyword Args:
        subject (str): The column that labels subjects. By default one named id or subject, in any case.
        covariates (list): Arguments or columns that reach the program as a scalar. They must not vary within a subject.
        columns (dict): Maps an argument or a data item to a column, or to `None` for no column:
            ``{"dose": "D", "RATE": None}``.
        categories (dict): Maps a column to its levels, which are coded 0, 1, …: ``{"SEX": ["F", "M"]}``. An unlisted
            value is an error. A pandas `Categorical` of text needs no listing.
        levels (dict): Maps a column of numbers to its levels, for `contrast`. The program still gets the numbers.
        occasion (str): A column whose change within a subject resets the system, so that time may restart.
        repeated_ids (str): For an ID that comes back after other subjects. ``"merge"`` makes one subject, and
            ``"split"`` one of each run of rows, labelled ``3``, ``3 (2)``, …. By default it is merged; in a table with
            doses that gives a warning, or `DataError` if time restarts within an occasion.
        routes (dict): Maps each value of ADM, or each name in CMT, to the compartment that gets the dose:
            ``{1: 2, 2: 1}``.

    **Names.** Labelled and numbered names work alike, here and wherever a parameter is named. Where a label is also the
    number of another entry, the label wins. A `Series` or `DataArray` of values is matched by its labels. A dimension
    may not be named like a site, nor `chain`, `draw`, `subject`, `statistic`, `iteration`, `row`, `copy`, `draws` or
    `log_likelihood`.

    **What can be fixed.** Any entries of a parameter with bounds, also on a bound, such as a variance at 0. Any entries
    of a `positive_definite`, `corr_matrix` or `lower_cholesky` one, while the matrix stays positive definite; a
    variance of a covariance matrix can also be 0, which makes its covariances 0. With any other constraint, such as
    `simplex` or `ordered_vector`, all entries or none.

    **Gross outliers.** A warning names each value that looks like a slip of the units or a code for a missing value. It
    stays in the fit. In a column of at least 8 values, that is:

    - one of a few values that lie over 5 times as far from the median as any other, if its residual is over 5 robust
      SDs; or if it lies 15 times as far and, in a column without negative values, stands out on the logarithmic scale
      too;
    - one whose residual is over 12 robust SDs, and 3 times any residual of the ordinary subjects.

    A robust SD is that of the central three quarters of the residuals. A value is not named if it is censored, or if
    the typical subject's prediction stands out there too. No warning does not mean that no value is odd.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> fit.summary().loc["CL", ["estimate", "se"]].round(1).tolist()
        [2.7, 0.2]
    """
    table, labels = load_table(data, TableOptions(**table_options)), Labels.of(dims, coords)
    return _fit(model, table, labels, None, init, fixed, kernel, precision, seed, progress, workers)


@double_precision()
def update(fit: Fit, changes: Mapping[str, Any]) -> Fit:
    """`Fit.update`."""
    basis, changes = fit.basis, dict(changes)
    settings, scalars, old = basis.settings, basis.scalars, basis.whole or basis.table
    model = changes.pop("model") if "model" in changes else basis.program.structure.binding.model
    relabelled = bool({"dims", "coords"} & set(changes))
    dims, coords = (changes.pop(name, settings.get(name)) for name in ("dims", "coords"))
    labels = Labels.of(dims, coords, inherited=not relabelled)
    # An estimate on a boundary or a ridge is no place to start from.
    values = np.where(scalars.unknown, scalars.start, scalars.estimate)
    earlier = Earlier(basis.layout, values, scalars.fixed & ("fixed" not in changes), relabelled)
    kernel = "auto" if basis.first_kernel == "importance" else settings["kernel"]
    same = {"init": None, "fixed": None, "kernel": settings.get("asked_kernel", kernel)}
    same |= {"precision": settings["precision"], "seed": settings["seed"], "progress": True, "workers": None}
    arguments = {name: changes.pop(name, value) for name, value in same.items()}
    data, options = changes.pop("data", old), old.options_as_given()
    table = load_table(data, TableOptions(**options | changes))
    # Where new data have no levels of their own, as a text file has none, they keep the earlier ones.
    factors = {column: levels for column, levels in old.factors.items() if column in table.values}
    return _fit(model, replace(table, factors=factors | dict(table.factors)), labels, earlier, **arguments)


def _fit(
    model: Model,
    table: Table,
    labels: Labels,
    earlier: Earlier | None,
    init: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
    kernel: str,
    precision: float,
    seed: int,
    progress: bool,
    workers: int | None,
) -> Fit:
    if kernel not in _KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(map(repr, _KERNELS))}, not {brief(kernel)}.")
    check_precision(precision)
    random_stream(seed)
    workers = check_workers(workers)
    with passing_line("fit", progress):
        program = Program.build(model, table, init, fixed, labels=labels, earlier=earlier)
    result = fit_program(program, kernel, precision, seed, progress, workers)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=4 if earlier is None else 5)
    if program.subjects < len(table.labels):  # another model may observe the subjects that this one left out
        return replace(result, basis=replace(result.basis, whole=table))
    return result


def check_precision(precision: float) -> float:
    if not isinstance(precision, Real) or not 0.001 <= float(precision) <= 1:
        raise ValueError(f"precision is a share of a standard error, from 0.001 to 1, not {brief(precision)}.")
    return float(precision)


@one_blas_thread()
def fit_program(
    program: Program,
    kernel: str = "auto",
    precision: float = PRECISION,
    seed: int = 0,
    progress: bool = False,
    workers: int = 1,
) -> Fit:
    """Fit a program that is already built. Its doubts are in `Fit.warnings`; none is raised."""
    parameters, path = program.parameters, list[tuple[np.ndarray, float, int]]()
    if parameters.size == 0:
        raise ModelError("Every parameter is fixed, so there is nothing to estimate. Leave at least one out of fixed=.")
    with passing_line("fit", progress, "iterations") as bar:

        def report(evaluation: Evaluation) -> None:
            path.append((evaluation.point, evaluation.value, draws(evaluation.effort)))
            bar.update()

        found = estimate(program, kernel, precision, random_stream(seed, "fit"), report, workers)
    anchor, point, layout = found.anchor, found.anchor.maximum.point, parameters.layout
    points, heights, counts = zip(*path, (point, found.log_likelihood, draws(anchor.noise.effort)), strict=True)
    values, jacobian = parameters.scalars(point), parameters.jacobian(point)
    facts, spread = findings(parameters, found.summit), found.summit.repeats.errors @ found.summit.axes
    scalars = Scalars(
        estimate=values,
        start=layout.flatten(parameters.starts),
        fixed=parameters.fixed,
        bounds=parameters.bounds,
        jacobian=jacobian,
        unknown=facts.boundary | facts.unidentified,
        monte_carlo_error=np.linalg.norm(spread @ (jacobian @ found.summit.axes).T, axis=0),
        path=np.array([parameters.scalars(x) for x in points]),
        path_log_likelihood=np.array(heights),
        path_draws=np.array(counts),
        fingerprint=program.fingerprint(parameters.values(point)),
    )
    model = program.structure.binding.model
    settings = {
        "model": name_of(model),
        "seed": int(seed),
        "kernel": found.kernel,
        "auto_kernel": kernel == "auto" and found.kernel != "importance",  # it fell back on a Markov kernel
        "precision": float(precision),
        "fixed": parameters.fixed_values,
        "forward_mode": program.density.forward,
        RESAMPLES: found.kernel == "importance",
        **({"asked_kernel": kernel} if kernel == "importance" else {}),  # "auto" would have ended with it too
        **({"priors": program.prior_statements} if program.priors else {}),
        **program.labels.as_settings(),
    }
    outliers = gross_outliers(program, anchor)
    far = (parameters.ends == 1) & (point - parameters.point(parameters.starts) > _RUNAWAY)
    on_plateau = {
        Failure.ADRIFT: bool(outliers) and facts.unidentified.any(),
        Failure.RUNAWAY: facts.unidentified[parameters.owners[far]].any(),
    }
    failures = [*found.summit.failures, *(failure for failure, holds in on_plateau.items() if holds)]
    found = found._replace(summit=found.summit._replace(failures=failures))
    return Fit(
        converged=not found.summit.failures,
        log_likelihood=found.log_likelihood,
        log_likelihood_se=found.log_likelihood_se,
        boundary=named(parameters, facts.boundary),
        unidentified=named(parameters, facts.unidentified),
        singular=facts.singular,
        warnings=(*doubts(parameters, found, facts), *outliers),
        failed_evaluations=int(found.tally.failures),
        divergences=int(found.tally.divergences),
        description=describe(program),
        source=source_of(model),
        basis=Basis(settings, layout, scalars, anchor, program.table, program),
    )
