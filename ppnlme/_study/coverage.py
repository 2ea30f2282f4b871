"""`coverage_study`: the friendly function over the trials and their scoring."""

import functools
import hashlib
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ppnlme._errors import ConvergenceWarning, DataWarning, ModelError, brief
from ppnlme._estimation import PRECISION, Fit, check_precision
from ppnlme._execution import Outcome, check_count
from ppnlme._files import Data
from ppnlme._inference.common import ALGORITHM, run_or_resume
from ppnlme._inference.profile import Scalar, choose
from ppnlme._program import Model, Program, name_of
from ppnlme._runtime import double_precision
from ppnlme._simulation import Params, on_design
from ppnlme._study.coverage_result import CoverageStudy
from ppnlme._study.methods import PROFILED, Method, Methods, read_methods
from ppnlme._study.recognition import essentials, fits_differ
from ppnlme._study.scoring import check_scoring
from ppnlme._study.trials import Trials, dataset_seed, gather, simulated_table


@double_precision()
def coverage_study(
    model: Model,
    design: Data,
    *,
    methods: Methods,
    params: Params = None,
    generator: Model | None = None,
    init: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    datasets: int = 200,
    first_dataset: int = 0,
    replicates: int = 200,
    levels: float | Iterable[float] = (0.9, 0.95),
    intervals: str | Iterable[str] = ("percentile",),
    target_copies: int = 200,
    precision: float = PRECISION,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
    **table_options: Any,
) -> CoverageStudy:
    """Simulate a design many times, fit each data set, and count how often each method's intervals hold the truth.

    Args:
        model: The program to fit.
        design: A table, as in `simulate`.
        methods: Names from the list below, or labels mapped to a name and options:
            ``{"own": ("cnp", {"within_subject": True})}``.
        params: The true values, or a `Fit`. Other parameters are true at the program's starting values.
        generator: Another program to simulate from, at `params`, to see what a wrong model does.
        init: Where fits start. By default at the truth; with a `generator`, at the model's own starting values.
        fixed: Values that fits take as known. They are also the truth, unless `params` gives others.
        datasets: The number of data sets.
        first_dataset: The number of the first. A data set depends on `seed` and its number alone, so a study can be
            made in parts.
        replicates: Those of each bootstrap.
        levels: The levels to score.
        intervals: The kinds of bootstrap interval to score. ``"studentized"`` makes every replicate compute its
            standard errors.
        target_copies: With a `generator`, the truth is the model's fit to one data set of this many times the design,
            and `truth_se` its error.
        precision: That of each fit.
        workers: The number of local cores; by default all. It changes no result.
        client: A Dask client, to run on its cluster in place of local cores.
        checkpoint: A folder that keeps each finished data set. It allows other `datasets`, `levels` and `intervals`,
            but not other `methods` or `replicates`, nor adding or dropping ``"studentized"``.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.
        **table_options: How the table is read, as in `fit`.

    The methods, and their options:

    - ``"confint"``: `parameters`, `max_level`, and `replicates`, which has its own default;
    - ``"case"``, ``"par"``, ``"np"``, ``"cnp"``: `replicates`, `strata`, `within_subject`, `standard_errors`,
      `precision`;
    - ``"observed"``, ``"linearised"``, ``"sandwich"``: none;
    - ``"profile"``: `parameters`, `max_level`;
    - ``"sir"``: `draws`, `samples`, `rounds`;
    - ``"bayes"``: `priors`, and the options of `posterior` for its chains.

    More than 5% of failures or missing intervals raise a `ConvergenceWarning`.

    Examples:
        >>> import ppnlme
        >>> design, truth = ppnlme.datasets.theophylline(), {"ka": 1.5, "V": 30, "CL": 3}
        >>> study = ppnlme.coverage_study(
        ...     ppnlme.models.oral, design, params=truth, methods=["observed"], datasets=3, progress=False
        ... )
        >>> dict(study.metrics["coverage"].sizes)
        {'method': 1, 'parameter': 7, 'interval': 1, 'level': 2}
    """
    datasets, precision = check_count(datasets, "datasets"), check_precision(precision)
    first = check_count(first_dataset, "first_dataset", least=0)
    copies = None if generator is None else check_count(target_copies, "target_copies")
    intervals = [intervals] if isinstance(intervals, str) else list(intervals)
    chosen = read_methods(methods, check_count(replicates, "replicates"), "studentized" in intervals)
    records = [method.as_json() for method in chosen]
    levels, intervals = check_scoring(levels, intervals, records)

    source, template = _programs(model, generator, design, params, init, fixed, seed, table_options)
    for method, record in zip(chosen, records, strict=True):
        method.check(template)
        if method.name in PROFILED:
            layout = template.parameters.layout
            record["scalars"] = [layout.names[index] for index in choose(layout, method.options.get("parameters"))]
    job = Trials(source, template, chosen, precision, int(seed), copies, first)
    settings: dict[str, Any] = {
        "params": _by_name(source),
        "init": _by_name(template),
        "fixed": template.parameters.fixed_values,
        "methods": records,
        "target_copies": copies,
        "precision": precision,
        "seed": int(seed),
        "algorithm": ALGORITHM,
        **({"priors": template.prior_statements} if template.priors else {}),
        **({"first_dataset": first} if first else {}),  # a checkpoint without it starts at 0
    }
    fingerprint = hashlib.sha256(template.fingerprint(template.parameters.starts).tobytes()).hexdigest()[:20]
    identity = {**settings, "program": fingerprint, "first data set": template.table.digest()}
    options: dict[str, Any] = {"workers": workers, "client": client, "checkpoint": checkpoint, "progress": progress}
    options |= {"differ": functools.partial(fits_differ, job), "essentials": essentials, "label": "data sets"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # each data set's doubts are kept and counted
        warnings.simplefilter("ignore", DataWarning)  # those of the design have been given once
        outcomes = run_or_resume(job, datasets + (copies is not None), identity=identity, **options)

    settings |= {"model": name_of(model), "generator": generator and name_of(generator)}
    study = CoverageStudy(settings | {"levels": levels, "intervals": intervals}, *_collect(job, outcomes))
    for message in study.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return study


def _programs(
    model: Model,
    generator: Model | None,
    design: Data,
    params: Params,
    init: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
    seed: int,
    table_options: Mapping[str, Any],
) -> tuple[Program, Program]:
    """The program to simulate from, on the design, and the one to fit, on the first data set."""
    truth = _values("params", params.estimates if isinstance(params, Fit) else params)
    start, fixed = _values("init", init), _values("fixed", fixed)
    if generator is None:
        truth = {name: value for name, value in fixed.items() if name not in truth} | truth
    source = on_design(generator or model, design, truth, table_options, like=params)
    source.require_generator("A coverage study")
    if generator is None:
        start = {name: value for name, value in source.parameters.starts.items() if name not in start} | start
    template = Program.build(model, simulated_table(source, dataset_seed(seed, 0)), start, fixed, labels=source.labels)
    if template.parameters.size == 0:
        raise ModelError("Every parameter is fixed, so there is nothing to estimate. Leave at least one out of fixed=.")
    return source, template


def _values(option: str, given: Any) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"{option} must map names to values, such as {{'CL': 2.0}}, not {brief(given)}.")
    return {} if given is None else dict(given.items())


def _by_name(program: Program) -> dict[str, float]:
    layout = program.parameters.layout
    return dict(zip(layout.names, layout.flatten(program.parameters.starts).tolist(), strict=True))


def _collect(job: Trials, outcomes: Sequence[Outcome]) -> tuple[xr.Dataset, tuple[xr.Dataset, ...]]:
    """What the fits and each method left, for the scalars that were estimated."""
    parameters, names = job.template.parameters, job.template.parameters.layout.names
    if job.copies is None:
        target: Any = {"truth": list(_by_name(job.source).values()), "truth_se": np.zeros(len(names))}
    else:
        target, *outcomes = outcomes
    fits = (
        gather(outcomes, "fit", names, job.first)
        .assign({name: ("parameter", target[name]) for name in ("truth", "truth_se")})
        .assign(
            seed=("dataset", [dataset_seed(job.seed, job.first + number) for number in range(len(outcomes))]),
            algorithm=("dataset", [outcome["algorithm"] for outcome in outcomes]),
            bounds=(("parameter", "side"), parameters.bounds.T),
        )
    )

    def kept(index: int, method: Method) -> xr.Dataset:
        found, strata = gather(outcomes, index, names, job.first), method.options.get("strata")
        return found.assign(strata=("subject", job.template.table.strata(strata))) if strata else found

    start = parameters.point(parameters.starts)
    estimated = {"parameter": [i for i in range(len(names)) if Scalar(parameters, i).coordinates(start).any()]}
    return fits.isel(estimated), tuple(kept(*each).isel(estimated) for each in enumerate(job.methods))
