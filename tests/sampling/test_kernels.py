"""Each kernel against a conditional distribution that is known by quadrature: a bent ridge in two dimensions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import param, sample
from scipy import stats
from small_fits import BEND, SHIFT, SIGMA, ridge, trial_fit

from ppnlme._data import load_table
from ppnlme._estimation import Likelihood, frames_at, from_chunks
from ppnlme._estimation import likelihood as likelihoods
from ppnlme._estimation.expectation import MOST_CHUNKS, expect
from ppnlme._files import TableOptions
from ppnlme._optimise import draws
from ppnlme._program import Program
from ppnlme._runtime import double_precision
from ppnlme._sampling import Frame

Y = np.array([-1.0, 0.3, 1.2, 2.5])


@functools.cache
def quadrature():
    """Per subject: the likelihood, the score in (shift, log sigma), and the moments of the standardised effects."""
    grid = np.linspace(-7, 7, 701)
    u, b = np.meshgrid(grid, grid)
    residual = (Y[:, None, None] - (SHIFT + u + BEND * b**2 + 0.5 * b)) / SIGMA
    joint = stats.norm.pdf(u) * stats.norm.pdf(b) * stats.norm.pdf(residual) / SIGMA

    def mean(x):
        return np.sum(joint * x, axis=(1, 2)) / joint.sum(axis=(1, 2))

    score = np.stack([mean(u), mean(residual**2 - 1)], axis=1)
    return np.log(joint.sum(axis=(1, 2)) * (grid[1] - grid[0]) ** 2), score, np.stack(list(map(mean, moments(u, b))), 1)


def moments(u, b):
    return u, b, u * u, b * b, u * b


def settled(kernel):
    program = Program.build(ridge, load_table(pd.DataFrame({"ID": range(len(Y)), "y": Y}), TableOptions()))
    likelihood = Likelihood(program, frames_at(program.batch, program.start), np.random.default_rng(0))
    point = program.parameters.point(program.parameters.starts)
    for _ in range(5):
        likelihood.accept(likelihood.evaluate(point, 3))
    return likelihood.with_kernel(kernel), point


def assert_within_monte_carlo_error(repeats, expected, largest):
    error = np.std(repeats, axis=0, ddof=1) / np.sqrt(len(repeats))
    assert error.max() < largest
    assert np.all(np.abs(np.mean(repeats, axis=0) - expected) < 4.5 * error + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["mh", "nuts"])
@double_precision()
def test_markov_kernels_draw_from_the_conditional_distribution(kernel):
    likelihood, point = settled(kernel)
    batch, found, scores = likelihood.program.batch, [], []
    for _ in range(45):
        evaluation = likelihood.accept(likelihood.evaluate(point, 4))
        frame = Frame(*(x[0] for x in evaluation.frames[:4]), None)
        u, b = np.asarray(frame.position(evaluation.lesson.chains.x[0]))[:, batch.slots]
        found.append(np.stack([x.mean(axis=1) for x in moments(u, b)], axis=1))
        scores.append(likelihood.by_subject(evaluation).score)
    for values, expected in ((found, quadrature()[2]), (scores, quadrature()[1])):
        assert_within_monte_carlo_error(values[5:], expected, largest=0.08)


@pytest.mark.parametrize("effort", [3, 5])
@double_precision()
def test_importance_sampling_gives_the_likelihood_and_the_score(effort):
    likelihood, point = settled("importance")
    repeats = [likelihood.by_subject(likelihood.evaluate(point, effort)) for _ in range(40)]
    assert_within_monte_carlo_error([r.log_likelihood for r in repeats], quadrature()[0], largest=0.01)
    assert_within_monte_carlo_error([r.score for r in repeats], quadrature()[1], largest=0.01)
    claimed, actual = (
        np.sqrt(np.mean([r.error**2 for r in repeats])),
        np.std([r.score - quadrature()[1] for r in repeats]),
    )
    assert 0.5 < claimed / actual < 2
    assert min(r.effective_draws.min() for r in repeats) > 0.2 * draws(effort)


@double_precision()
def test_exact_modes_have_no_slope():
    likelihood, point = settled("importance")
    u, b = from_chunks(likelihood.program.batch, likelihood.evaluate(point, 0, modes=True).frames.mode).T
    pull = (Y - (SHIFT + u + BEND * b**2 + 0.5 * b)) / SIGMA**2
    np.testing.assert_allclose([pull - u, pull * (2 * BEND * b + 0.5) - b], 0, atol=1e-4)


def two_hills(y=None):
    """The square has roots at ±1, and the line says which is right. The other effects only make lucky draws rarer."""
    b = sample("b", dist.Normal(param("centre", 0.0)).expand([4]).to_event(1))[0]
    sample("y", dist.Normal(jnp.stack([b**2, b]), jnp.array([0.1, 0.3])), obs=y)


@pytest.mark.slow
@double_precision()
def test_a_frame_leaves_a_minor_mode_once_a_draw_has_found_a_higher_place():
    table = pd.DataFrame({"ID": np.repeat(range(8), 2), "y": 1.0})
    program, grid = Program.build(two_hills, load_table(table, TableOptions())), np.linspace(-3, 3, 6001)
    likelihood = Likelihood(program, frames_at(program.batch, -np.eye(4)[[0] * 8]), np.random.default_rng(0))
    likelihood.contested = np.nan  # the draws of a contest would find it before the first check
    exact = np.log(
        np.trapezoid(stats.norm.pdf(grid) * stats.norm.pdf(1, grid**2, 0.1) * stats.norm.pdf(1, grid, 0.3), grid)
    )
    assert likelihood.start(np.zeros(1), 0).values.max() < exact - 15
    likelihood.start(np.zeros(1), 2)
    np.testing.assert_allclose(likelihood.start(np.zeros(1), 0).values, exact, atol=0.3)


@double_precision()
def test_threads_change_no_bit_of_an_e_step(monkeypatch):
    basis, parts = trial_fit().basis, []

    def steps_with(workers):
        likelihood = Likelihood(basis.program, basis.frames(), np.random.default_rng(0), workers=workers)
        steps = [likelihood.start(basis.maximum.point, 2) for _ in range(3)]
        return jax.tree.leaves([(step.per_slot, step.frames) for step in steps])

    alone = steps_with(1)
    monkeypatch.setattr(likelihoods, "_SECONDS_PER_THREAD", 1e-9)
    monkeypatch.setattr(likelihoods, "expect", lambda *args: parts.append(tuple(args[-1][-2:])) or expect(*args))
    for shared, own in zip(steps_with(2), alone, strict=True):
        np.testing.assert_array_equal(shared, own)
    assert set(parts) == {(0, 2), (0, 1), (1, 2)}


@pytest.mark.parametrize("kernel", ["importance", pytest.param("mh", marks=pytest.mark.slow)])
@double_precision()
def test_more_chunks_than_one_call_takes_each_get_their_own_result(kernel, monkeypatch):
    which = np.random.default_rng(0).integers(len(Y), size=4200)
    program = Program.build(ridge, load_table(pd.DataFrame({"ID": range(len(which)), "y": Y[which]}), TableOptions()))
    point, frames = program.parameters.point(program.parameters.starts), frames_at(program.batch, program.start)
    assert len(frames.mode) > 2 * MOST_CHUNKS
    monkeypatch.setattr(likelihoods, "_SECONDS_PER_THREAD", 1e-9)

    def scores_with(workers):
        likelihood = Likelihood(program, frames, np.random.default_rng(0), kernel, workers=workers)
        for _ in range(10):  # until chains have forgotten their start
            likelihood.start(point, 3)
        return likelihood.by_subject(likelihood.evaluate(point, 3)).score

    alone = scores_with(1)
    np.testing.assert_array_equal(scores_with(3), alone)
    for number, exact in enumerate(quadrature()[1]):
        assert_within_monte_carlo_error(alone[which == number, 0], exact[0], largest=0.01)
