"""Whether the marginal sampler draws from the right distribution: quadrature, long runs of NUTS, and calibration."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro import param, sample
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions.constraints import positive
from scipy import stats

import ppnlme
from posterior.designs import scenario_fit, theophylline_fit
from posterior.measuring import Fitter, Row, Work, sampled

LEVELS = (0.05, 0.5, 0.95)
REPETITIONS, RANKS = 200, 100
_TIMES, _SUBJECTS = np.array([-1.5, -0.5, 0.5, 1.5]), 10
_DOSES = np.array([1.0, 5.0])
# Medians and log SDs of the log-normal priors from which the calibration draws its truths.
_TRUTHS = {"top": (10.0, 0.5), "half": (2.0, 0.5), "omega": (0.4, 0.5), "sigma": (0.1, 1.0)}


def _scalars(result: ppnlme.Posterior) -> dict[str, np.ndarray]:
    """Each over (chain, draw)."""
    values = result.scalar_draws().reshape(result.settings["chains"], -1, len(result.names))
    return dict(zip(result.names, np.moveaxis(values, -1, 0), strict=True))


def _variance(draws: np.ndarray, level: float) -> float:
    """Of the share of the distribution that lies below the draws' quantile."""
    return level * (1 - level) / float(effective_sample_size((draws <= np.quantile(draws, level)).astype(float)))


def line(t: Array, y: Array | None = None) -> None:
    level, slope = (
        sample(f"own_{name}", dist.Normal(param(name, 0.0), param(f"sd_{name}", 1.0, constraint=positive)))
        for name in ("level", "slope")
    )
    sample("obs", dist.Normal(level + slope * t, param("sigma", 1.0, constraint=positive)), obs=y)


def _exact_margins(y: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each parameter's grid and masses. Given sigma, the subjects' least-squares levels and slopes are independent."""
    sigma, sd, mean = np.geomspace(0.2, 2, 150), np.geomspace(1e-5, 20, 300), np.linspace(-3, 4, 700)
    own = {"level": (y.mean(axis=1), len(_TIMES)), "slope": (y @ _TIMES / (_TIMES @ _TIMES), _TIMES @ _TIMES)}
    squares = np.sum((y - own["level"][0][:, None] - own["slope"][0][:, None] * _TIMES) ** 2)
    rest = stats.norm.pdf(np.log(sigma)) * sigma ** -(y.size - 2 * len(y)) * np.exp(-squares / sigma**2 / 2)
    joints = {}
    for name, (values, information) in own.items():
        variance = (sd**2 + sigma[:, None] ** 2 / information)[..., None]
        likelihood = variance ** (-len(y) / 2) * np.exp(-np.sum((values[:, None] - mean) ** 2, axis=0) / variance / 2)
        joints[name] = likelihood * (stats.halfcauchy.pdf(sd) * sd)[:, None] * stats.norm.pdf(mean, 0, 10)
    totals = {name: joint.sum(axis=(1, 2)) for name, joint in joints.items()}
    margins = {"sigma": (sigma, of_sigma := rest * totals["level"] * totals["slope"])}
    for name, joint in joints.items():
        mass = np.tensordot(of_sigma / totals[name], joint, 1)
        margins |= {name: (mean, mass.sum(axis=0)), f"sd_{name}": (sd, mass.sum(axis=1))}
    return margins


def _against_quadrature() -> Row:
    """The slopes vary so little that the posterior of their SD reaches 0."""
    rng = np.random.default_rng(18)
    levels, slopes = rng.normal([[[1.0]], [[0.5]]], [[[1.0]], [[0.2]]], (2, _SUBJECTS, 1))
    y = rng.normal(levels + slopes * _TIMES, 0.6)
    data = pd.DataFrame({"id": np.repeat(np.arange(_SUBJECTS), len(_TIMES)), "t": np.tile(_TIMES, _SUBJECTS)})
    priors = dict.fromkeys(["level", "slope"], dist.Normal(0, 10)) | {"sigma": dist.LogNormal(0, 1)}
    priors |= dict.fromkeys(["sd_level", "sd_slope"], dist.HalfCauchy(1))
    fit = ppnlme.fit(line, data.assign(y=y.ravel()), progress=False)
    result, row = sampled(fit, priors, sampler="marginal", draws=10_000)
    draws, errors = _scalars(result), {}
    for name, (grid, mass) in _exact_margins(y).items():
        found = np.interp(np.quantile(draws[name], LEVELS), grid, (np.cumsum(mass) - mass / 2) / mass.sum())
        errors[name] = [(x - p) / np.sqrt(_variance(draws[name], p)) for x, p in zip(found, LEVELS, strict=True)]
    return {"marginal": row, "errors": errors}


def _against_nuts(make_fit: Callable[[], ppnlme.Fit], draws: int) -> Row:
    fit = make_fit()
    ours, row = sampled(fit, sampler="marginal", draws=3000)
    theirs, other = sampled(fit, sampler="nuts", draws=draws, thin=1)
    errors = {
        name: [(np.mean(y <= np.quantile(x, p)) - p) / np.sqrt(_variance(x, p) + _variance(y, p)) for p in LEVELS]
        for (name, x), y in zip(_scalars(ours).items(), _scalars(theirs).values(), strict=True)
    }
    return {"marginal": row, "nuts": other, "errors": errors}


def agreement() -> Work:
    """`errors` are those of each parameter's 5, 50 and 95% points, in Monte Carlo standard errors."""
    yield "linear, quadrature", _against_quadrature
    yield "theophylline, NUTS", functools.partial(_against_nuts, theophylline_fit, 10_000)
    rich = functools.partial(scenario_fit, "hill-rich-0.1", 0)
    yield "hill-rich-0.1, NUTS", functools.partial(_against_nuts, rich, 4000)


def saturating(dose: Array, y: Array | None = None) -> None:
    typical = {name: param(name, median, constraint=positive) for name, (median, _) in _TRUTHS.items()}
    top, half = (sample(f"own_{x}", dist.LogNormal(jnp.log(typical[x]), typical["omega"])) for x in ("top", "half"))
    sample("obs", dist.LogNormal(jnp.log(top * dose / (dose + half)), typical["sigma"]), obs=y)


def calibration() -> Work:
    """Simulation-based calibration (Talts et al. 2018): a truth from the prior has a uniform rank among the draws."""
    fitter, priors = Fitter(saturating), {name: dist.LogNormal(np.log(m), s) for name, (m, s) in _TRUTHS.items()}

    def row(number: int) -> Row:
        rng = np.random.default_rng([18, number])
        truth = {name: rng.lognormal(np.log(median), sd) for name, (median, sd) in _TRUTHS.items()}
        top, half = (rng.lognormal(np.log(truth[name]), truth["omega"], (_SUBJECTS, 1)) for name in ("top", "half"))
        y = rng.lognormal(np.log(top * _DOSES / (_DOSES + half)), truth["sigma"])
        data = pd.DataFrame({"id": np.repeat(np.arange(_SUBJECTS), 2), "dose": np.tile(_DOSES, _SUBJECTS)})
        options = {"sampler": "marginal", "draws": 4 * (RANKS - 1), "chains": 1, "seed": number}
        draws = _scalars(sampled(fitter(data.assign(y=y.ravel())), priors, **options)[0])
        return {name: int(np.sum(draws[name][0, ::4] < value)) for name, value in truth.items()}

    for number in range(REPETITIONS):
        yield str(number), functools.partial(row, number)
