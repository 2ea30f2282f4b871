"""Observations beside their predictions, and their residuals."""

import numpy as np
import xarray as xr

from ppnlme._diagnostics.observed import AT_ONE_POINT, Endpoint, find_endpoint
from ppnlme._errors import ModelError
from ppnlme._estimation import Fit, conditional_modes
from ppnlme._execution import check_count
from ppnlme._program import weighted_residuals
from ppnlme._runtime import double_precision, random_stream

DRAWS = 20


def modes(fit: Fit) -> np.ndarray:
    program = fit.basis.program
    return conditional_modes(program, fit.basis.anchor) if program.dimension else np.zeros((program.subjects, 0))


def predicted_endpoint(fit: Fit, name: str | None) -> Endpoint:
    """An endpoint whose observations can be set against a mean."""
    endpoint = find_endpoint(fit, name)
    if endpoint.kind == "event":
        raise ModelError(
            f"The site {endpoint.site!r} is a time to event: one value per subject, which may be censored, says little "
            "about its mean. Use the visual predictive check, which compares Kaplan-Meier curves."
        )
    endpoint.require_mean("A prediction")
    return endpoint


@double_precision()
def predictions(fit: Fit, *, endpoint: str | None = None, x: str | None = None) -> xr.Dataset:
    """`observed`, and its mean for the typical subject (`population`) and at the conditional modes (`individual`).

    The mean is that before censoring: for ``LogNormal(log f, σ)``, f·exp(σ²/2). A censored value stands at its limit,
    with `censored` at −1 or 1. `observation` is the position in `fit.data`.

    Args:
        fit: The result of `ppnlme.fit`.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> found = ppnlme.diagnostics.predictions(fit)
        >>> round(float((found["observed"] - found["individual"]).std()), 1)
        0.6
    """
    found = predicted_endpoint(fit, endpoint)
    individual = fit.basis.program.inspect(fit.basis.values, modes(fit)[None], *AT_ONE_POINT)["mean"][found.site][
        0, found.rows
    ]
    columns = {"observed": found.observed, "population": found.population, "individual": individual}
    return xr.Dataset({name: ("observation", values) for name, values in columns.items()}, *found.coordinates(x))


@double_precision()
def residuals(
    fit: Fit, *, endpoint: str | None = None, x: str | None = None, draws: int = DRAWS, seed: int = 0
) -> xr.Dataset:
    """Each `residual` as a normal score, and its `prediction`, at conditional draws: over `draw` and `observation`.

    Under the model they are standard normal however sparse the data, whereas residuals at the modes shrink toward 0. A
    censored observation gets a draw from beyond its limit.

    `cwres`, over `observation`, are the conditional weighted residuals. With the prediction f, its slope G in the
    random effects and the errors' covariance R, all at the subject's modes η, they are V^(-1/2) (y − f + Gη), for V =
    GΩGᵀ + R and its symmetric root. A log-normal error is taken on the log scale. They need normal random effects and
    errors, and no censoring. Otherwise they are NaN, and their `reason` says why.

    Args:
        fit: The result of `ppnlme.fit`.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.
        draws: Conditional draws for each subject.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> round(float(ppnlme.diagnostics.residuals(fit)["residual"].std()), 1)
        1.0
    """
    found, rng, program = find_endpoint(fit, endpoint), random_stream(seed, "residuals"), fit.basis.program
    if found.site not in program.residual_sites:
        family = program.structure.endpoints[found.site]
        reason = "has no usable CDF" if family.kind == "opaque" else "is for a discrete outcome or a time to event"
        raise ModelError(
            f"The site {found.site!r} has no standardised residuals: its distribution, {family.distribution}, "
            f"{reason}. Use NPDE."
        )
    coordinates = found.coordinates(x)
    at_draws = program.inspect(
        fit.basis.values, fit.basis.conditional(check_count(draws, "draws"), rng), "residuals", "mean", rng=rng
    )
    variables = {
        name: (("draw", "observation"), at_draws[field][found.site][:, found.rows])
        for name, field in (("residual", "residuals"), ("prediction", "mean"))
    }
    return xr.Dataset(variables | {"cwres": _cwres(found)}, *coordinates)


def _cwres(endpoint: Endpoint) -> xr.Variable:
    basis = endpoint.fit.basis
    try:
        found = weighted_residuals(basis.program, basis.values, modes(endpoint.fit))[endpoint.site]
    except ModelError as error:
        reason = str(error).partition(" For a fit")[0]
        return xr.Variable("observation", np.full(len(endpoint.rows), np.nan), {"reason": reason})
    return xr.Variable("observation", found[endpoint.rows])
