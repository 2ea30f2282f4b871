"""How often the default posterior warns on the coverage study's scenarios, and how fast each sampler is."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from benchmarks.many_effects import Linear
from common.scenarios import RUNS, SCENARIOS
from jax import Array
from numpyro import param, sample
from numpyro.distributions.constraints import positive

import ppnlme
from posterior.measuring import Fitter, Row, Work, sampled
from ppnlme._inference.posterior.choice import choose_sampler

DATASETS = 20
WITH_BAYES = [run.scenario.name for name, run in RUNS.items() if name.endswith("-bayes")]
_FIRST_SEED = 190_000  # no other study has these data sets, and the sampler was not tuned on them
_COVARIATES = 21


@functools.cache
def _fitter(model: str, design: str) -> Fitter:
    return Fitter(getattr(ppnlme.models, model))


def scenario_fit(name: str, number: int) -> ppnlme.Fit:
    scenario, seed = SCENARIOS[name], _FIRST_SEED + 100 * list(SCENARIOS).index(name) + number
    data = ppnlme.simulate(scenario.model, scenario.design, params=scenario.params, seed=seed)
    return _fitter(scenario.model_name, scenario.design_name)(data)


def theophylline_fit() -> ppnlme.Fit:
    return ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)


def _scenario_row(name: str, number: int) -> Row:
    return sampled(scenario_fit(name, number))[1]


def scenarios() -> Work:
    """One data set of each scenario in turn, so that a run that is cut short treats them equally."""
    for number in range(DATASETS):
        for name in WITH_BAYES:
            yield f"{name} {number}", functools.partial(_scenario_row, name, number)


def many_parameters(t: Array, y: Array | None = None) -> None:
    """A cosine series with a level and a factor for each subject: 25 parameters."""
    level = sample("level", dist.Normal(param("mean", 0.0), param("sd_level", 1.0, constraint=positive)))
    factor = sample("factor", dist.LogNormal(0.0, param("sd_factor", 0.3, constraint=positive)))
    waves = jnp.cos(t[:, None] * np.arange(1, _COVARIATES + 1))
    mean = level + factor * (waves @ param("beta", np.full(_COVARIATES, 0.1)))
    sample("obs", dist.Normal(mean, param("sigma", 1.0, constraint=positive)), obs=y)


def _many_parameters_fit() -> ppnlme.Fit:
    design = pd.DataFrame({"id": np.repeat(np.arange(60), 6), "t": np.random.default_rng(0).uniform(0, np.pi, 360)})
    data = ppnlme.simulate(many_parameters, design, params={"beta": np.linspace(1, -0.5, _COVARIATES), "sigma": 0.5})
    return ppnlme.fit(many_parameters, data, progress=False)


def _many_effects_fit(effects: int) -> ppnlme.Fit:
    return ppnlme.fit(Linear(effects).program(), Linear(effects).data(), progress=False)


def speed() -> Work:
    """Both samplers on the same fit. Where NUTS is slow it is not thinned, which would only cost more. With 25 effects
    it would still take 20 minutes, so there it runs one short chain, with the same share of warm-up."""
    sparse = [f"{model}-sparse-0.1" for model in ("emax", "hill")]
    shorter = {name: {"thin": 1} for name in sparse} | {
        "25 effects": {"thin": 1, "chains": 1, "draws": 200, "warmup": 100}
    }
    cases: dict[str, Callable[[], ppnlme.Fit]] = {
        **{name: functools.partial(scenario_fit, name, 0) for name in sparse},
        "theophylline": theophylline_fit,
        "25 parameters": _many_parameters_fit,
        "25 effects": functools.partial(_many_effects_fit, 25),
        **{name: functools.partial(scenario_fit, name, 0) for name in ("emax-rich-0.1", "emax-small")},
    }

    def row(name: str) -> Row:
        fit = cases[name]()
        nuts, marginal = sampled(fit, sampler="nuts", **shorter.get(name, {}))[1], sampled(fit, sampler="marginal")[1]
        return {"nuts": nuts, "marginal": marginal, "auto": choose_sampler("auto", fit.basis.program, False, False)}

    for name in cases:
        yield name, functools.partial(row, name)
