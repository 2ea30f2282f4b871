"""Normalised prediction distribution errors."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ppnlme._diagnostics.bins import Bins, members
from ppnlme._diagnostics.observed import find_endpoint
from ppnlme._diagnostics.simulation import band, observed_and_simulated
from ppnlme._estimation import Fit
from ppnlme._results import check_level
from ppnlme._runtime import random_stream

PERCENTILES = (5.0, 50.0, 95.0)
TESTS = ("mean", "variance", "shape", "trend")


def npde(
    fit: Fit,
    *,
    endpoint: str | None = None,
    x: str | None = None,
    bins: Bins = None,
    level: float = 0.95,
    simulations: int = 1000,
    seed: int = 0,
) -> xr.Dataset:
    """`npde` over `observation`, which are standard normal under the model, and `npd`, which are not decorrelated.

    Each subject's observations of one endpoint are decorrelated by the Cholesky factor of their simulated covariance.
    Each is ranked among its simulated counterparts, and the rank becomes a normal quantile. With censored, discrete or
    time-to-event outcomes, ties are broken at random, and normal scores are decorrelated in place of the values.

    `p_value` has four tests, of the mean, the variance, the normal shape and a trend over the bins of `x`. Each
    compares the data with the simulated data sets, so none assumes that NPDE are independent. `p_global` is the least
    of them times four, and cannot fall below 4 / (`simulations` + 1).

    Args:
        fit: The result of `ppnlme.fit`.
        endpoint: One of `diagnostics.endpoints(fit)`; by default the first.
        x: A column, or ``"prediction"``. By default TIME, or else the program's column that varies most within
            subjects.
        bins: A number of bins, or their edges. By default up to twelve of about equal size, cut at gaps in `x`.
        level: The central share of the simulations that the plot's bands hold. Their variables begin with ``bin_`` and
            ``sorted_``.
        simulations: The number of simulated data sets.
        seed: Decides all that is random.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> round(float(ppnlme.diagnostics.npde(fit, simulations=500)["npde"].std()))
        1
    """
    found, level, rng = find_endpoint(fit, endpoint), check_level(level), random_stream(seed, "ties")
    coordinates, attributes = found.coordinates(x)
    along = coordinates["x"][1]
    groups = members(along, bins)
    if not groups:
        raise ValueError(f"No value of {attributes['x']} lies within the edges in bins.")
    values = observed_and_simulated(found, simulations, seed)
    marginal = normal_scores(values, rng)
    tied = found.kind != "continuous" or found.censoring(values).any()
    errors = normal_scores(decorrelate(marginal if tied else values, found.subjects), rng)

    ordered = np.sort(errors, axis=1)
    expected = ndtri((np.arange(errors.shape[1]) + 0.5) / errors.shape[1])
    binned = np.stack([np.percentile(errors[:, group], PERCENTILES, axis=1).T for group in groups], axis=-1)
    p_values = _p_values(ordered, expected, np.column_stack([_scaled_mean(errors[:, group]) for group in groups]))
    variables = {
        "npde": ("observation", errors[0]),
        "npd": ("observation", marginal[0]),
        "population": ("observation", found.population),
        "p_value": ("test", p_values),
        "p_global": min(len(TESTS) * p_values.min(), 1.0),
        "sorted_npde": ("rank", ordered[0]),
        "sorted_band": (("limit", "rank"), band(ordered, level)),
        "bin_observed": (("percentile", "bin"), binned[0]),
        "bin_band": (("limit", "percentile", "bin"), band(binned, level)),
    }
    coordinates |= {
        "test": list(TESTS),
        "limit": ["lower", "median", "upper"],
        "percentile": list(PERCENTILES),
        "normal_quantile": ("rank", expected),
        "bin_x": ("bin", [np.median(along[group]) for group in groups]),
    }
    return xr.Dataset(variables, coordinates, attributes | {"level": level, "simulations": len(values) - 1})


def normal_scores(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The normal quantile of each value's rank in its column. Ties are broken at random, so that ranks are uniform."""
    order = np.lexsort((rng.random(values.shape), values), axis=0)
    scores = np.empty(values.shape)
    np.put_along_axis(scores, order, ndtri((np.arange(len(values))[:, None] + 0.5) / len(values)), axis=0)
    return scores


def decorrelate(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """L⁻¹(y − mean) for each subject, where LLᵀ is the covariance over the data sets.

    The real data count toward both moments like any simulated set. That keeps their ranks exactly uniform, even for a
    subject with more rows than there are simulations.
    """
    spread = values.std(axis=0)
    standard = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    for subject in np.unique(subjects):
        own = standard[:, subjects == subject]
        root = np.linalg.cholesky(own.T @ own / len(own) + 1e-9 * np.eye(own.shape[1]))
        standard[:, subjects == subject] = own @ np.linalg.inv(root).T
    return standard


def _scaled_mean(errors: np.ndarray) -> np.ndarray:
    return errors.sum(axis=1) / np.sqrt(errors.shape[1])


def _p_values(ordered: np.ndarray, expected: np.ndarray, bin_means: np.ndarray) -> np.ndarray:
    """The share of all data sets, the real one included, that depart at least as far as the real one."""
    mean, variance = ordered.mean(axis=1), ordered.var(axis=1) + 1e-12
    departures = (
        np.abs(mean),
        np.abs(np.log(variance) - np.median(np.log(variance))),
        -((ordered - mean[:, None]) @ expected) / np.sqrt(variance),  # Shapiro and Francia's correlation
        np.sum(bin_means**2, axis=1),
    )
    return np.array([np.mean(departure >= departure[0]) for departure in departures])
