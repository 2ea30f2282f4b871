"""Compiled code is shared by programs that compute the same, and by no others; and it is always float64."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiling import compilations
from numpyro import deterministic, param, sample, validation_enabled
from numpyro.distributions import Normal, constraints
from scipy.optimize import minimize
from scipy.stats import norm
from small_fits import fit_trial, trial, trial_fit
from small_programs import build, decay, level, noise, ragged

import ppnlme
from ppnlme._runtime import double_precision

SETTINGS = {}


def reads_globals(t, y=None):
    table = jnp.asarray(SETTINGS["table"])
    sample("y", noise(deterministic("prediction", level() * SETTINGS["scale"] + table[1000 + (t > 99)])), obs=y)


@pytest.fixture
def settings():
    SETTINGS.update(scale=1.0, table=np.zeros(2001))
    return SETTINGS


def prediction(program):
    return program.inspect(program.parameters.starts, np.zeros((1, 5, 1)), "reported")["reported"]["prediction"][0, 0]


def test_a_changed_global_never_meets_stale_code(settings):
    programs = [build(reads_globals)]
    found = [prediction(programs[0])]
    for change in (
        lambda: settings.update(scale=1 + 1e-12),
        lambda: settings.update(table=1e-11 * np.eye(1, 2001, 1000)[0]),
        lambda: settings["table"].put(1000, 2.0),
    ):
        change()
        programs.append(build(reads_globals))
        found.append(prediction(programs[-1]))
    np.testing.assert_allclose(np.diff(found), [1.5e-12, 1e-11, 2.0], rtol=1e-3)
    assert len({program.density for program in programs}) == 4


def test_a_program_keeps_the_globals_that_it_was_built_with(settings):
    program, values = build(reads_globals), {"median": 1.0, "omega2": 1.0, "sigma": 1.0}
    joint = program.density.joint
    arguments = {name: np.array(x) for name, x in values.items()}, np.zeros(1), program.batch.example(0)
    before = float(jax.jit(lambda *args: joint(0, *args))(*arguments))
    settings["table"][1000] = 5.0
    assert float(jax.jit(lambda *args: joint(0, *args))(*arguments)) == before
    with pytest.raises(ppnlme.ModelError, match="a global variable or a function that it uses has changed"):
        prediction(program)


def test_numpyros_validation_switch_changes_no_program(settings):
    program = build(reads_globals)
    with validation_enabled(False):
        assert prediction(program) == pytest.approx(1.5)
        assert build(reads_globals).density == program.density


def test_threads_that_trace_at_once_see_the_same_program():
    class Slow(Normal):
        def log_prob(self, value):
            time.sleep(0.01)  # long enough for another thread to enter the program
            return super().log_prob(value)

    def model(t, y=None):
        time.sleep(0.02)
        sample("y", Slow(level() * t), obs=y)

    program = build(model)

    @double_precision()
    def trace_again(name):
        return program.stage(name, program.structure.log_joint)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(trace_again, range(4))) == [program.density.joint] * 4


def test_an_equal_program_on_other_values_compiles_nothing():
    def defined_anew():
        def model(t, y=None):
            sample("y", noise(deterministic("prediction", 1.2345 * level() * t)), obs=y)

        return model

    def compiled(**options):
        with compilations() as names:
            program = build(defined_anew(), **options)
            prediction(program)
            program.simulate(program.parameters.starts, np.random.default_rng(0))
        return program.density, names

    first, names = compiled()
    assert names == ["jit(_generate)"]  # the checks run with NumPy
    assert compiled(data=ragged().assign(y=lambda d: 2 * d.y), init={"median": 3.0}) == (first, [])


def test_one_data_set_compiles_nothing_and_is_what_compiled_code_gives():
    def model(t, y=None):
        sample("y", noise(2.3456 * level() * t), obs=y)

    def simulated(once):
        groups, coordinates = program.simulate(program.parameters.starts, np.random.default_rng(0), once)
        return np.append(program.observed(groups)["y"], coordinates)

    program = build(model)
    with compilations() as names:
        found = simulated(once=True)
    assert names == []
    np.testing.assert_allclose(found, simulated(once=False), rtol=1e-12)


@pytest.mark.optimised
def test_other_fixed_values_starts_or_a_little_less_data_compile_nothing():
    fit, data = trial_fit(), trial()
    fewer = data[~data.ID.isin(["s03", "s17"])].drop(index=[0, 40, 41])
    with compilations() as names:
        held = [fit_trial(data, fixed=fixed) for fixed in ({"rate": 0.25}, {"beta": 0.0, "omega2": 0.0})]
        other = fit_trial(fewer, init={"median": 20.0})
    assert not names
    assert all(x.converged for x in (*held, other))
    assert held[1].log_likelihood < held[0].log_likelihood < fit.log_likelihood
    # Without random effects, the likelihood is a sum over rows.
    values, seen = held[1].summary()["estimate"], data.dropna()

    def log_likelihood(median, rate, sigma):
        mean = median * np.exp(-rate * seen.t)
        return norm.logpdf(seen.y, mean, sigma * mean).sum()

    best = minimize(lambda x: -log_likelihood(*x), [10, 0.2, 0.5], method="Nelder-Mead")
    np.testing.assert_allclose(values[["median", "rate", "sigma"]], best.x, rtol=5e-3)


def test_the_one_longest_subject_may_lose_a_row_unless_the_program_cannot_run_longer():
    def short(t, y=None):
        sample("y", noise(level() * t + np.arange(19.0)[: len(t)]), obs=y)

    def rows(model, longest):
        table = pd.DataFrame({"ID": np.repeat(np.arange(12), [longest] + [16] * 11)})
        program = build(model, table.assign(t=table.groupby("ID").cumcount(), y=np.cos(table.index)))
        return [positions.shape[1] for positions in program.batch.positions]

    assert [rows(decay, 20), rows(decay, 19), rows(decay, 16), rows(short, 19)] == [[20], [20], [16], [19]]


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_changed_derivative_is_another_program(kind):
    def program(slope):
        double = kind(lambda x: 2 * x)
        if kind is jax.custom_jvp:
            double.defjvps(lambda tangent, *_: slope * tangent)
        else:
            double.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (slope * cotangent,))
        return build(lambda t, y=None: sample("y", noise(double(level()) * t), obs=y))

    right, same, wrong = map(program, (2.0, 2.0, 3.0))
    assert replace(wrong.density, fast=True) != right.density == same.density
    assert wrong.inspector("mean") != right.inspector("mean") == same.inspector("mean")
    assert right.density.joint.lasting is None


def test_float64_is_used_and_the_callers_setting_is_left_alone():
    with jax.enable_x64(False):
        single, start, bound = jnp.array([0.5, 0.25]), jnp.eye(2), jnp.array(0.125)
        assert single.dtype == np.float32

        def model(t, y=None, tenth=0.1):
            omega = param("Omega", start, constraint=constraints.positive_definite)
            slope = param("slope", 1 / 3, constraint=constraints.greater_than(bound))
            sample("y", noise(deterministic("prediction", single @ omega[0] + tenth + slope * t + jnp.log(3.0))), obs=y)

        found = ppnlme.predict(model, ragged()).prediction
        simulated = ppnlme.simulate(model, ragged(), params={"sigma": 0.0}).y
        assert jnp.ones(1).dtype == np.float32
    np.testing.assert_allclose(found, 0.5 + 0.1 + ragged().t / 3 + np.log(3), rtol=1e-15)
    np.testing.assert_allclose(simulated, found.where(ragged().y.notna()), rtol=1e-15)
