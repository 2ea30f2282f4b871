"""`table`: the estimates as a paper prints them."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppnlme._diagnostics import variability
from ppnlme._errors import ConvergenceWarning, ModelError, brief
from ppnlme._estimation import Fit, check_fit
from ppnlme._report.formats import PaperTable
from ppnlme._results import Comparable, Derived, check_level, distinct_labels

_USUAL = ("estimate", "rse", "interval", "sd", "cv", "correlation", "shrinkage")
_COLUMNS = (*_USUAL, "se", "sd_interval", "cv_interval")
_OF_EFFECTS = {"sd", "cv", "correlation", "shrinkage", "sd_interval", "cv_interval"}


def table(
    fit: Fit, *results: Comparable, level: float = 0.95, columns: str | Iterable[str] | None = None
) -> PaperTable:
    """The table for a paper: a DataFrame with a row per scalar, and then per derived quantity.

    Its `to_latex` (for the package booktabs) and `to_markdown` round to four digits. They escape markup in names, and
    neither `to_excel` nor `to_csv` writes a formula.

    Args:
        fit: The result of `ppnlme.fit`.
        *results: Each gives standard errors and intervals, in columns such as ``cnp lower``. Without any, the fit does.
        level: The level of the intervals.
        columns: Some of those below, in your order. By default all that apply, other than `se` and the intervals of SDs
            and CVs.

    - ``"estimate"``, ``"se"``, ``"rse"`` (in percent), ``"interval"``: as in `summary`. A fixed parameter has only its
      estimate.
    - ``"sd"``, ``"sd_interval"``: the SD of the random effect whose variance or SD the row is.
    - ``"cv"``, ``"cv_interval"``: for a log-normal effect, its coefficient of variation, 100 √(exp(SD²) − 1).
    - ``"shrinkage"``: 100 (1 − SD of the subjects' modes / the effect's SD).
    - ``"correlation"``: for an entry off the diagonal of a covariance matrix or a Cholesky factor.

    Names play no part. A parameter counts as a variance or an SD if changing it acts on the data's density as
    stretching one normal random effect does. That finds centred and non-centred effects, but not the logarithm of an
    SD, or one variance that several sites share. An effect is log-normal if it is added as it is inside an exponential.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.table(fit, columns=["sd", "cv"]).loc["omega2_CL"].round(1).tolist()[0]
        0.3
    """
    check_fit(fit), check_level(level)
    chosen = _USUAL if columns is None else [columns] if isinstance(columns, str) else list(columns)
    if unknown := [name for name in chosen if name not in _COLUMNS]:
        raise ValueError(f"table has no column {brief(unknown[0])}. Choose from {', '.join(_COLUMNS)}.")
    if columns is not None and {"cv", "cv_interval", "shrinkage"} & set(chosen) and fit.basis.loaded is None:
        raise ModelError(
            "CVs and shrinkage need the program. Load the fit with ppnlme.load(path, model=your_function)."
        )
    summaries = _summaries(fit, results, level)
    estimates = pd.concat([fit.printed()["estimate"], *(summary["estimate"] for summary in summaries.values())])
    estimates = estimates[~estimates.index.duplicated()]
    found = pd.DataFrame(index=estimates.index)
    effects = variability(fit) if _OF_EFFECTS & set(chosen) else None
    for name in chosen:
        for label, values in _columns(name, estimates, summaries, effects):
            found[label] = values
    if columns is None:
        found = found.drop(columns=[name for name in _USUAL if name in _OF_EFFECTS and found[name].isna().all()])
    found = PaperTable(found.rename_axis("parameter"))
    found.attrs["level"] = level
    return found


def _summaries(fit: Fit, results: Sequence[Any], level: float) -> dict[str, pd.DataFrame]:
    """By the word that their columns begin with. Derived quantities join the columns of their source."""
    for result in results:
        if not (isinstance(getattr(result, "method", None), str) and hasattr(result, "summary")):
            raise TypeError(
                f"table takes results with intervals, one by one, and the level by name, not {brief(result)}."
            )
        own = getattr(result, "fit", result)
        if isinstance(own, Fit) and own.basis.identity() != fit.basis.identity():
            message = f"The {result.method} result belongs to another fit than the one whose estimates the table shows."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    methods = [result for result in results if not isinstance(result, Derived)]
    labels = distinct_labels([result.method for result in methods])
    found = {label: result.summary(level) for label, result in zip(labels, methods, strict=True)}
    found = found or {"": fit.summary(level)}
    for result in (result for result in results if isinstance(result, Derived)):
        summary = result.summary(level)
        if clash := [name for name in summary.index if name in fit.basis.layout.names]:
            raise ValueError(f"The derived quantity {clash[0]!r} has the name of a parameter. Give it another.")
        summary = pd.concat([found.get(result.method), summary])
        found[result.method] = summary[~summary.index.duplicated()]
    fixed = np.array(fit.basis.layout.names)[fit.basis.scalars.fixed]
    return {label: _without_fixed(summary, fixed) for label, summary in found.items()}


def _without_fixed(summary: pd.DataFrame, fixed: np.ndarray) -> pd.DataFrame:
    """A standard error of 0 would pass for a very precise estimate."""
    summary = summary.copy()
    summary.loc[summary.index.isin(fixed), ["se", "rse", "lower", "upper"]] = np.nan
    return summary


def _columns(
    name: str, estimates: pd.Series, summaries: dict[str, pd.DataFrame], effects: Any
) -> Iterable[tuple[str, pd.Series]]:
    scale = name.removesuffix("interval").rstrip("_")
    if name == "estimate":
        yield name, estimates
    elif name in ("sd", "cv"):
        yield name, _spread(name, effects["sd"], effects)
    elif name in ("correlation", "shrinkage"):
        yield name, effects[name] * (100 if name == "shrinkage" else 1)
    else:
        for label, summary in summaries.items():
            for column in (name,) if name in ("se", "rse") else ("lower", "upper"):
                values, words = summary[column], [label, column]
                if scale in ("sd", "cv"):
                    size, role = values.reindex(effects.index).clip(lower=0), effects["role"]
                    sd = size.where(role == "sd", np.sqrt(size)).where(role != "")
                    values, words = _spread(scale, sd, effects), [label, scale, column]
                yield " ".join(filter(None, words)), values


def _spread(scale: str, sd: pd.Series, effects: pd.DataFrame) -> pd.Series:
    """The SD, or the coefficient of variation of a log-normal quantity whose logarithm has it."""
    with np.errstate(over="ignore"):
        return sd if scale == "sd" else 100 * np.sqrt(np.expm1(sd**2)).where(effects["lognormal"])
