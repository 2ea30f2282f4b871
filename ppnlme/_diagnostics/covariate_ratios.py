"""`covariate_effects`: an individual parameter or an exposure at low and high values of each covariate."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._diagnostics.observed import show
from ppnlme._errors import DataError, ModelError, brief
from ppnlme._estimation import Fit
from ppnlme._files import DOSING_NAMES, cells, names
from ppnlme._inference.wald import wald
from ppnlme._results import Result, check_level
from ppnlme._simulation import EXPOSURES, Forecast, fit_behind, forecast

_MOST_CODES = 6  # a covariate with more whole values than this is taken to be continuous


def covariate_effects(
    result: Result,
    site: str,
    *,
    columns: str | Iterable[str] | None = None,
    quantiles: Sequence[float] = (0.05, 0.95),
    level: float = 0.95,
    exposure: str | None = None,
    data: pd.DataFrame | None = None,
    draws: int = 1000,
    seed: int = 0,
) -> xr.Dataset:
    """The `ratio` of a site to its value in the reference subject, with `lower` and `upper` limits.

    The reference subject is typical, and has each covariate's median or commonest level. Each `change` moves one
    covariate to one of its quantiles over the subjects, or to one of its levels.

    Args:
        result: As in `forecast`, except that a fit stands for its Wald approximation.
        site: A deterministic site or a random effect.
        columns: The covariates. By default the columns that the program reads and that differ between subjects more
            than within them.
        quantiles: Where a covariate without levels is moved to.
        level: The level of the intervals.
        exposure: What is compared of a site that varies over the rows: ``"auc"`` (the default), ``"peak"``,
            ``"trough"`` or ``"time_of_peak"``.
        data: The rows of one subject, such as a `pk.regimen`; by default those of the fit's subject with the most
            observations. Doses and times do not change with the covariates.
        draws: The number of values of the parameters.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> found = ppnlme.diagnostics.covariate_effects(fit, "prediction", quantiles=[0], exposure="peak")
        >>> found["change"].values.tolist(), found["ratio"].values.round(2).tolist()  # in proportion to the dose
        (['DOSE = 267.8'], [0.84])
    """
    fit, tail = fit_behind(result), (1 - check_level(level)) / 2
    if np.ndim(quantiles) != 1 or not len(quantiles) or not all(0 <= share <= 1 for share in quantiles):
        raise ValueError(f"quantiles lists shares from 0 to 1, as in (0.05, 0.95), not {brief(quantiles)}.")
    if exposure not in (None, *EXPOSURES):
        raise ValueError(f"exposure must be one of {', '.join(map(repr, EXPOSURES))}, not {brief(exposure)}.")
    table, usual = fit.basis.table, _covariates(fit)
    chosen = [_read_column(fit, name) for name in names("columns", columns)] or usual
    if not chosen:
        raise DataError(
            "The program reads no column that differs between subjects more than within. Name one with columns=."
        )
    firsts = table.frame.groupby(table.subject_index).first()
    reference = {column: _reference(fit, firsts[column]) for column in (*usual, *chosen)}
    changes = [(column, value) for column in chosen for value in _settings(fit, firsts[column], quantiles)]
    template = _template(fit) if data is None else _one_subject(fit, data)
    subjects = [reference, *(reference | {column: value} for column, value in changes)]
    rows = pd.concat([template.assign(**own, **{table.subject_column: i}) for i, own in enumerate(subjects)])

    def ratios(source: Result, count: int) -> tuple[np.ndarray, str]:
        values, label = _quantity(forecast(source, rows, draws=count, seed=seed, progress=False), site, exposure)
        if not np.nanmin(values[:, 0], initial=np.inf) > 0:
            raise ModelError(f"A ratio needs a positive quantity, and {label} is not. Use forecast for differences.")
        return values[:, 1:] / values[:, :1], label

    drawn, label = ratios(wald(fit, "observed") if result is fit else result, draws)
    lower, median, upper = np.nanquantile(drawn, [tail, 0.5, 1 - tail], axis=0, method="weibull")
    with warnings.catch_warnings(action="ignore"):  # they have been given once
        ratio = median if result.kind == "posterior" else ratios(fit, 1)[0][0]
    about = {
        "change": [f"{column} = {_short(value)}" for column, value in changes],
        "covariate": ("change", [column for column, _ in changes]),
        "value": ("change", np.array([value for _, value in changes], object if _has_text(changes) else float)),
        "reference": ("change", [_short(reference[column]) for column, _ in changes]),
    }
    variables = {"ratio": ("change", ratio), "lower": ("change", lower), "upper": ("change", upper)}
    return xr.Dataset(variables, about, {"label": label, "level": level})


def _has_text(changes: Sequence[tuple[str, Any]]) -> bool:
    return any(isinstance(value, str) for _, value in changes)


def _short(value: Any) -> str:
    return show(float(f"{value:.4g}") if isinstance(value, float) else value)


def _columns_read(fit: Fit) -> list[str]:
    table, binding = fit.basis.table, fit.basis.program.structure.binding
    found = (table.find(name) for name in (*binding.covariates, *binding.rows) if name not in binding.observed)
    return [column for column in dict.fromkeys(found) if column and column != table.subject_column]


def _read_column(fit: Fit, name: str) -> str:
    column, read = fit.basis.table.named_column(name, "columns="), _columns_read(fit)
    if column not in read:
        raise DataError(f"The program does not read {column!r}, so it has no effect. It reads: {', '.join(read)}.")
    return column


def _covariates(fit: Fit) -> list[str]:
    table = fit.basis.table

    def is_between(column: str) -> bool:
        values = table.values[column]
        codes = pd.Series(pd.factorize(values)[0] if values.dtype == object else values, dtype=float)
        return bool(
            codes.nunique() > 1 and 2 * codes.groupby(table.subject_index).transform("mean").var() > codes.var()
        )

    skipped = {table.find(name) for name in (*DOSING_NAMES, "TIME")}
    return [column for column in _columns_read(fit) if column not in skipped and is_between(column)]


def _levels(fit: Fit, values: pd.Series) -> list[Any]:
    """Those that some subject has, in their own order; none for a continuous covariate."""
    present = np.unique(np.asarray(values, fit.basis.table.values[str(values.name)].dtype))
    for factor in fit.basis.program.structure.binding.factors.values():
        if factor.column == values.name:
            return present[np.argsort(cells.as_codes(present, factor.levels)[0])].tolist()
    return present.tolist() if len(present) <= 2 else []


def _reference(fit: Fit, values: pd.Series) -> Any:
    return max(levels, key=values.tolist().count) if (levels := _levels(fit, values)) else _quantile(values, 0.5)


def _settings(fit: Fit, values: pd.Series, quantiles: Sequence[float]) -> list[Any]:
    return _levels(fit, values) or list(dict.fromkeys(_quantile(values, share) for share in quantiles))


def _quantile(values: pd.Series, share: float) -> float:
    """A few whole numbers may be codes, between which the program has no meaning."""
    codes = (values % 1 == 0).all() and values.nunique() <= _MOST_CODES
    return float(values.astype(float).quantile(share, "nearest" if codes else "linear"))


def _template(fit: Fit) -> pd.DataFrame:
    program = fit.basis.program
    counts = np.bincount(program.table.subject_index, np.sum(list(program.columns.present.values()), axis=0))
    return program.table.frame.iloc[program.table.rows[counts.argmax()]]


def _one_subject(fit: Fit, data: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"data takes a DataFrame with one subject's rows, not {brief(data)}.")
    labels = [
        name for name in data if str(name).casefold() in ("id", "subject", fit.basis.table.subject_column.casefold())
    ]
    if any(data[name].nunique() > 1 for name in labels):
        raise DataError("data must hold the rows of one subject, whose covariates are then changed. Select one.")
    return data.drop(columns=labels)


def _quantity(found: Forecast, site: str, exposure: str | None) -> tuple[np.ndarray, str]:
    """Over (draws, subjects), and its name."""
    values = found.values(site)
    if values.name in found.observed:
        raise ModelError(f"The site {site!r} is observed, so it has noise. Name a deterministic site, or an effect.")
    if "subject" in values.dims and exposure is None:
        return values.values[:, 0], site
    if exposure is None:
        own = values.values[:, 0].reshape(len(values), len(found.table.labels), -1)
        if np.allclose(own, own[..., :1], rtol=1e-9, atol=0, equal_nan=True):
            return own[..., 0], site
    exposure, table = exposure or "auc", found.table
    varying = [x for x in found.predictors if np.any(table.values[x] != table.values[x][table.previous])]
    time = table.find("TIME") or next(iter(varying), "TIME")
    name = "AUC" if exposure == "auc" else exposure.replace("_", " ")
    return found.exposure(site, time=time)[exposure].values[:, 0], f"{name} of {site}"
