"""Random effects from conditional draws, alone and against covariates."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from ppnlme._diagnostics.fitted import DRAWS, modes
from ppnlme._diagnostics.observed import show
from ppnlme._diagnostics.parameters import Names, choose
from ppnlme._errors import DataError, ModelError
from ppnlme._estimation import Fit, check_fit
from ppnlme._execution import check_count
from ppnlme._files import DOSING_NAMES, names
from ppnlme._results import Layout
from ppnlme._runtime import double_precision, random_stream

_MOST_LEVELS = 12


@double_precision()
def random_effects(fit: Fit, *, effects: Names = None, draws: int = DRAWS, seed: int = 0) -> xr.Dataset:
    """Each random effect's normal `score` over `draw`, `subject` and `effect`, its `mode`, and the modes' `shrinkage`.

    Under the model the scores are standard normal, whatever the effect's distribution and however sparse the data.
    An occasion that a subject does not have is NaN.

    Args:
        fit: The result of `ppnlme.fit`.
        effects: Names of random effects; by default all.
        draws: Conditional draws for each subject.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.diagnostics.random_effects(fit)["effect"].values.tolist()
        ['ka_i', 'V_i', 'CL_i']
    """
    program, rng = check_fit(fit).basis.program, random_stream(seed, "random effects")
    sites = [effect for effect in program.structure.effects.values() if effect.has_scores]
    if not sites:
        which = " with a usable CDF" if program.dimension else ""
        raise ModelError(f"The program has no random effects{which}, so there are none to check.")
    layout = Layout(tuple(program.entry(site.name, site.shape) for site in sites))
    places = {
        name: site.first + number
        for site, entry in zip(sites, layout.entries, strict=True)
        for number, name in enumerate(entry.names)
    }
    chosen = choose(list(places), effects, kind="effect", aliases=layout.aliases)
    at = np.concatenate([modes(fit)[None], fit.basis.conditional(check_count(draws, "draws"), rng)])
    scores = np.full(at.shape, np.nan)
    for name, values in program.inspect(fit.basis.values, at, "marginal_scores")["marginal_scores"].items():
        scores[..., program.structure.effects[name].span] = values.reshape(*at.shape[:2], -1)
    for occasions in program.occasions:
        places_there = scores[..., occasions.coordinates]
        scores[..., occasions.coordinates] = np.where(occasions.observed[..., None], places_there, np.nan)
    scores = scores[..., [places[name] for name in chosen]]
    variables = {
        "score": (("draw", "subject", "effect"), scores[1:]),
        "mode": (("subject", "effect"), scores[0]),
        "shrinkage": ("effect", 1 - pd.DataFrame(scores[0]).std().to_numpy()),
    }
    return xr.Dataset(variables, {"subject": program.table.labels, "effect": chosen})


def covariates(
    fit: Fit, *, columns: str | Iterable[str] | None = None, effects: Names = None, draws: int = DRAWS, seed: int = 0
) -> xr.Dataset:
    """`random_effects`, with each subject's `value` of each `covariate`, and the `correlation` between the two.

    Text is coded 0, 1, …, with the words in `level`; its correlation is the correlation ratio, which has no sign.

    Args:
        fit: The result of `ppnlme.fit`.
        columns: The covariates; by default the columns with one value per subject. Of another, the subject's first is
            taken.
        effects: Names of random effects; by default all.
        draws: Conditional draws for each subject.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.diagnostics.covariates(fit, columns="WT")["correlation"].dims
        ('covariate', 'effect')
    """
    table = check_fit(fit).basis.table
    firsts = pd.DataFrame(dict(table.values)).groupby(table.subject_index).first()
    chosen = [table.named_column(name, "columns=") for name in names("columns", columns)] or covariate_columns(fit)
    if not chosen:
        raise DataError("No column has one value per subject and differs between subjects. Name one with columns=.")
    levels = np.full((len(firsts), len(chosen)), "", object)
    found = random_effects(fit, effects=effects, draws=draws, seed=seed)
    values, correlation = np.zeros(levels.shape), np.zeros((len(chosen), found.sizes["effect"]))
    for index, column in enumerate(chosen):
        own, text = firsts[column], not pd.api.types.is_numeric_dtype(firsts[column])
        if text and own.nunique() > _MOST_LEVELS:
            raise DataError(f"The column {column!r} has {own.nunique()} different texts; the most is {_MOST_LEVELS}.")
        values[:, index] = np.where(own.isna(), np.nan, pd.factorize(own.astype(str), sort=True)[0] if text else own)
        if text or own.nunique() <= 2:
            levels[:, index] = [show(value) for value in own]
        for effect, scores in enumerate(np.moveaxis(found["score"].values, -1, 0)):
            correlation[index, effect] = _correlation(values[:, index], scores, text)
    both = ("subject", "covariate")
    variables = {"value": (both, values), "level": (both, levels.astype(str))}
    variables |= {"correlation": (("covariate", "effect"), correlation)}
    return found.assign(variables).assign_coords(covariate=chosen)


def covariate_columns(fit: Fit) -> list[str]:
    """The columns that are constant within subjects and differ between them, other than outcomes and dosing fields."""
    table, binding = fit.basis.table, fit.basis.program.structure.binding
    skipped = {table.subject_column, *(table.find(name) for name in (*binding.observed, *DOSING_NAMES, "TIME"))}
    frame = pd.DataFrame(dict(table.values))
    constant, distinct = frame.groupby(table.subject_index).nunique().max() == 1, frame.nunique()
    return [
        name
        for name in frame
        if name not in skipped and constant[name] and distinct[name] > 1
        if pd.api.types.is_numeric_dtype(frame[name]) or distinct[name] <= _MOST_LEVELS
    ]


def _correlation(covariate: np.ndarray, scores: np.ndarray, text: bool) -> float:
    """Over all draws. For text, each subject's covariate is replaced by the mean score of its level."""
    pairs = pd.DataFrame({"x": np.tile(covariate, len(scores)), "y": scores.ravel()})
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if pairs["x"].nunique() < 2:
        return np.nan
    return float(pairs["y"].corr(pairs.groupby("x")["y"].transform("mean") if text else pairs["x"]))
