"""What a program says about a design, with no fitting: `simulate` and `predict`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppnlme._data import load_table
from ppnlme._errors import ModelError, brief
from ppnlme._estimation import Fit
from ppnlme._files import Data, TableOptions
from ppnlme._program import Model, Program, optional_arguments
from ppnlme._results import Result
from ppnlme._runtime import double_precision, random_stream
from ppnlme._simulation.new_rows import on_new_rows

Params = Mapping[str, Any] | Fit | None


def on_design(
    model: Model,
    design: Data,
    params: Params,
    table_options: Mapping[str, Any],
    fixed: Mapping[str, Any] | None = None,
    like: Params = None,
) -> Program:
    """The program on a design, with `params` in place of its starting values.

    If they, or else `like`, are a fit, the program has its labels, and text and contrasts have its levels.
    """
    values: Any = params.estimates if isinstance(params, Fit) else params
    table = load_table(design, TableOptions(**table_options), optional_arguments(model))
    fit = params if isinstance(params, Fit) else like
    if isinstance(fit, Fit):
        return Program.build(model, table.with_levels_of(fit.basis.table), values, fixed, False, fit.basis.labels)
    return Program.build(model, table, values, fixed, fitting=False)


def _program(
    model: Model | Fit, data: Data | None, params: Params, options: Mapping[str, Any], by_covariates: bool = False
) -> Program:
    if isinstance(model, Fit):
        params = params.basis.values if isinstance(params, Fit) else params
        return on_new_rows(model, model.data if data is None else data, options, by_covariates, params).program
    if isinstance(model, Result):
        raise TypeError(
            f"A program or a fit comes first, not {brief(model)}. To carry its uncertainty, use ppnlme.forecast."
        )
    if data is None:
        raise TypeError("A program needs a table of rows to run on, as in predict(model, rows).")
    return on_design(model, data, params, options)


@double_precision()
def simulate(
    model: Model | Fit, design: Data, *, params: Params = None, seed: int = 0, **table_options: Any
) -> pd.DataFrame:
    """The design, with its observed columns drawn from the model.

    An argument outside its distribution's range, such as a negative scale, raises `ModelError` with the row.

    Args:
        model: A program, or a fit, which stands for its program, estimates and table options.
        design: A DataFrame or a path. An observed column that is absent or empty is filled on every row that can be an
            observation; `columns` and `categories` may name it. One that has values is drawn again where it has them,
            so missing rows stay missing.
        params: Maps parameter or scalar names to values, or is a `Fit`. Other parameters keep their starting values.
        seed: Decides all that is random.
        **table_options: How the table is read, as in `fit`.

    Examples:
        >>> import pandas as pd, ppnlme
        >>> design = pd.DataFrame({"ID": [1, 1, 2, 2], "DOSE": [0, 300, 0, 300]})
        >>> list(ppnlme.simulate(ppnlme.models.emax, design, params={"E0": 10.0}))
        ['ID', 'DOSE', 'DV']
    """
    rng, program = random_stream(seed, "simulate"), _program(model, design, params, table_options)
    program.require_generator("simulate")
    return simulated_frame(program, program.parameters.starts, rng)


def simulated_frame(program: Program, values: Mapping[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    groups, coordinates = program.simulate(values, rng, once=True)
    invalid = {name: ~np.isfinite(column) for name, column in program.observed(groups).items()}
    results = program.probe(values, np.asarray(coordinates)[program.batch.slots], groups)
    for name, site in program.structure.binding.sites.items():
        if site.direct:
            invalid[site.sources[0]] |= program.batch.by_row([r["invalid"][name] for r in results])
        if (
            site.direct and site.discrete and name in results[0]["outside"]
        ):  # an integer cannot be NaN, but its term can
            lost = [r["outside"][name] | np.isnan(r["terms"][name]) for r in results]
            invalid[site.sources[0]] |= program.batch.by_row(lost)
    for name, rows in invalid.items():
        if rows.any():
            raise ModelError(
                f"No valid value can be drawn for {name!r} at {program.table.where(int(rows.argmax()))}. Check the "
                "distribution there, and that the parameters give it a valid mean and scale."
            )
    return program.frame(groups)


@double_precision()
def predict(
    model: Model | Fit, data: Data | None = None, *, params: Params = None, **table_options: Any
) -> pd.DataFrame:
    """Each deterministic site at each row of the data, for the typical subject: random effects at their medians.

    A `Dirichlet` effect is at its mean. A site with one value per subject is repeated on its rows, and a vector gets a
    column per entry. A value that is computed from a missing observation is NaN. `forecast` gives bands, and
    predictions for single subjects.

    Args:
        model: A program, or a fit, which stands for its program, estimates and table options.
        data: A DataFrame or a path. With a fit it is by default the fitted table, and needs no subject column.
        params: As in `simulate`.
        **table_options: How the table is read, as in `fit`.

    Examples:
        >>> import pandas as pd, ppnlme
        >>> design = pd.DataFrame({"ID": 1, "DOSE": [0, 500]})
        >>> typical = ppnlme.predict(ppnlme.models.emax, design, params={"E0": 5, "Emax": 30, "ED50": 500})
        >>> typical["prediction"].round(6).tolist()
        [5.0, 20.0]
    """
    program = _program(model, data, params, table_options, by_covariates=True)
    structure, values, table = program.structure, program.parameters.starts, program.table
    if not structure.reported:
        raise ModelError(
            'The program reports nothing. Mark what to predict with numpyro.deterministic("prediction", ...).'
        )
    found = program.inspect(values, program.typical(values)[None], "reported", "individual")
    columns = {}
    for name in structure.reported:
        if name not in structure.per_row | structure.per_subject:
            raise ModelError(f"The deterministic site {name!r} has neither one entry per row nor a fixed shape.")
        rows = (
            found["reported"][name][0]
            if name in structure.per_row
            else found["individual"][name][0][table.subject_index]
        )
        entry = program.entry(name, rows.shape[1:])
        for index, scalar in zip(entry.indices, entry.names, strict=True):
            columns[scalar] = rows[(slice(None), *index)]
    # Empty rows and comments have been left out.
    return pd.DataFrame(columns, index=data.index[table.row_numbers - 1] if isinstance(data, pd.DataFrame) else None)
