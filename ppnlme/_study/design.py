"""`evaluate_design`: the standard errors to expect of a design, before any data exist."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppnlme._errors import ConvergenceWarning, ModelError
from ppnlme._estimation import Fit, wald_table
from ppnlme._files import Data
from ppnlme._inference.wald import linearised, undetermined_message
from ppnlme._program import Model
from ppnlme._results import check_level
from ppnlme._runtime import double_precision
from ppnlme._simulation import Params, on_design


@double_precision()
def evaluate_design(
    model: Model,
    design: Data,
    *,
    params: Params = None,
    fixed: Mapping[str, Any] | None = None,
    level: float = 0.95,
    **table_options: Any,
) -> pd.DataFrame:
    """A table like `summary()`, with the `se` and `rse` to expect from a design.

    They come from the linearised information of `asymptotic`, with its needs, but about random effects of 0, as in
    PFIM. In a strongly non-linear model the two can differ severalfold. Parameters that the design cannot determine get
    NaN, and a warning names them.

    Args:
        model: The program.
        design: A table, as in `simulate`.
        params: The true values, as in `simulate`.
        fixed: Values that will not be estimated.
        level: The level of the intervals.
        **table_options: How the table is read, as in `fit`.

    Examples:
        >>> import ppnlme
        >>> design = ppnlme.datasets.theophylline().drop(columns="DV")
        >>> expected = ppnlme.evaluate_design(ppnlme.models.oral, design, params={"V": 30, "CL": 3, "omega2_V": 0.12})
        >>> round(expected.loc["V", "rse"])
        11
    """
    check_level(level)
    if fixed is None and isinstance(params, Fit):
        fixed = params.settings["fixed"]
    program = on_design(model, design, params, table_options, fixed)
    parameters, layout = program.parameters, program.parameters.layout
    if not program.structure.endpoints or parameters.size == 0:
        raise ModelError("A design is evaluated for a program with a site that has obs=, and a parameter to estimate.")
    point = parameters.point(parameters.starts)
    if not np.isfinite(point).all():
        names = ", ".join(layout.names[index] for index in parameters.owners[~np.isfinite(point)])
        raise ModelError(
            f"There is no standard error on a boundary, where {names} lies. Choose a value inside it, or use fixed=."
        )
    typical = np.zeros((program.subjects, program.dimension))
    covariance, undetermined = linearised(program, point, typical, held=np.zeros(len(point), bool))
    if undetermined.any():
        message = undetermined_message(np.array(layout.names)[undetermined].tolist())
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return wald_table(layout, layout.flatten(parameters.starts), covariance, level)
