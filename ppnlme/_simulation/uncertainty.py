"""Values of the population parameters that stand for a result's uncertainty."""

from typing import Any, NamedTuple

import numpy as np

from ppnlme._errors import ModelError, brief
from ppnlme._estimation import Fit
from ppnlme._results import Derived, Drawn, Result

_WITH_DRAWS = "Pass ppnlme.bootstrap(fit, 'cnp'), ppnlme.posterior(fit), ppnlme.sir(fit) or ppnlme.asymptotic(fit)"


class ParameterDraws(NamedTuple):
    scalars: np.ndarray  # (draws, scalars)
    doubts: tuple[str, ...]


def fit_behind(result: Any) -> Fit:
    """The fit of a result from which parameters can be drawn, or an error that says what to pass."""
    if isinstance(result, Fit):
        return result
    if not isinstance(result, Result):
        raise TypeError(f"A fit, a bootstrap or a posterior comes first, and then the new rows; not {brief(result)}.")
    if isinstance(result, Derived) or not (isinstance(result, Drawn) or result.kind == "asymptotic"):
        raise ModelError(
            f"A result of kind {result.kind!r} has no draws of the parameters, which a forecast needs. {_WITH_DRAWS} "
            "to carry their uncertainty, or the fit itself to take the estimates as known."
        )
    if not isinstance(fit := getattr(result, "fit", None), Fit):
        raise ModelError(f"This result was saved without its fit. Load that with model=, and then: {_WITH_DRAWS}.")
    return fit


def parameter_draws(result: Any, count: int, rng: np.random.Generator) -> ParameterDraws:
    fit, doubts = fit_behind(result), tuple(result.warnings)
    if result is fit:
        return ParameterDraws(np.broadcast_to(fit.basis.scalars.estimate, (count, len(fit.basis.layout.names))), doubts)
    if not isinstance(result, Drawn):
        return _normal(fit, result.covariance.to_numpy(), count, rng, doubts)
    layout = fit.basis.layout
    own = layout.from_dataset(result.draws).reshape(-1, len(layout.names))
    if not len(own):
        raise ValueError("The result has no usable draws. See its replicates for why they failed.")
    return ParameterDraws(own[np.sort(np.resize(rng.permutation(len(own)), count))], doubts)


def _normal(
    fit: Fit, covariance: np.ndarray, count: int, rng: np.random.Generator, doubts: tuple[str, ...]
) -> ParameterDraws:
    """On the unconstrained scale, so that every draw is in range. `covariance` is that of the scalars."""
    parameters, maximum = fit.basis.program.parameters, fit.basis.maximum
    free = ~maximum.held & (np.diag(covariance)[parameters.owners] > 0)
    owners = parameters.owners[free]
    se = np.sqrt(np.diag(covariance)[owners])
    values, vectors = np.linalg.eigh(covariance[np.ix_(owners, owners)] / np.outer(se, se))
    errors = vectors * np.sqrt(np.maximum(values, 0.0)) @ rng.standard_normal((len(owners), count))
    points = np.tile(maximum.point, (count, 1))
    points[:, free] += np.linalg.solve(fit.basis.scalars.jacobian[np.ix_(owners, free)] / se[:, None], errors).T
    if not free.all():
        names = ", ".join(fit.basis.layout.names[owner] for owner in parameters.owners[~free])
        doubts += (
            f"There is no standard error for {names}, which the draws therefore hold at the estimate, so the bands may "
            "be too narrow. Use a bootstrap or the posterior.",
        )
    return ParameterDraws(np.array([parameters.scalars(point, often=True) for point in points]), doubts)
