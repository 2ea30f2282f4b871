"""The metric, the gain, the trust region and the stopping rule, each against a known answer."""

from dataclasses import replace

import numpy as np
import pytest
from known_functions import Terms, least_squares, regression

from ppnlme._optimise import Evaluation, Settings, draws, effort_to, metric, observed_information, trust
from ppnlme._optimise.gain import Progress, advance
from ppnlme._optimise.objective import steadied
from ppnlme._optimise.stopping import has_arrived, next_effort

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(3, 3)) + 2 * np.eye(3)
CURVATURE = ROOT.T @ ROOT
ALL = np.ones(3, bool)


def parabola(curvature=CURVATURE):
    return Terms(lambda x: (np.array([-x @ curvature @ x / 2]), -(curvature @ x)[None]), [0] * len(curvature))


def evaluation(scores, errors=None, effort=0):
    scores, none = np.array(scores, float), np.zeros(len(scores))
    errors = 0 * scores if errors is None else np.array(errors, float)
    return Evaluation(np.zeros(scores.shape[1]), effort, none + 1, none, none, scores, errors, 0.0)


def test_the_outer_product_keeps_a_direction_that_normal_equations_would_lose():
    year = 2020 + np.linspace(-1, 1, 50)
    x, centred = np.vander(year, 3), np.vander(year - 2020, 3)
    assert np.linalg.cond(x.T @ x / np.outer(*[np.linalg.norm(x, axis=0)] * 2)) > 1e14
    found = metric.standard_errors(metric.from_scores(evaluation(x), ALL))
    assert found[0] == pytest.approx(np.sqrt(np.linalg.inv(centred.T @ centred)[0, 0]), rel=1e-6)


def test_an_outlier_or_too_few_terms_discredit_the_outer_product():
    scores = RNG.normal(size=(60, 3))
    for rows, shared in ((scores, True), (scores[:3], False), (np.vstack([scores, [50, 0, 0]]), False)):
        assert metric.is_shared(evaluation(rows), metric.from_scores(evaluation(rows), ALL)) is shared


def test_axes_go_to_and_from_matrices_and_hold_coordinates():
    axes = metric.from_covariance(np.linalg.inv(CURVATURE))
    np.testing.assert_allclose(metric.to_curvature(axes), CURVATURE)
    held = metric.holding(axes, np.array([False, True, False]))
    np.testing.assert_allclose((held @ held.T)[::2, ::2], np.linalg.inv(CURVATURE[::2, ::2]))
    assert not held[1].any()
    stiffer = metric.with_stiffness(axes, ROOT[0])
    np.testing.assert_allclose(metric.to_curvature(stiffer), CURVATURE + np.outer(ROOT[0], ROOT[0]))
    np.testing.assert_allclose(metric.on_axes(axes @ ROOT[1], axes), ROOT[1])


def test_measuring_gives_the_hessian_and_turns_an_upward_curve_down():
    for signs in (np.ones(2), np.array([1.0, -1.0])):
        objective = parabola(np.diag(signs * [4.0, 9.0]))
        axes = metric.measured(objective, objective.evaluate(np.ones(2), 0), np.eye(2), np.ones(2))
        np.testing.assert_allclose(axes @ axes.T, np.diag([1 / 4, 1 / 9]), atol=1e-9)


def test_only_the_noisy_direction_of_a_curvature_is_measured_again():
    class NoisyAlongOne(Terms):
        def evaluate(self, point, effort, key=None):
            efforts.append(effort)
            exact, size = super().evaluate(point, effort), 0.006 * (draws(2) / draws(effort)) ** 0.6
            blur, errors = size * (ROOT[0] @ point) * np.random.default_rng(key).normal(size=(2, 100, 1)) * ROOT[0]
            return replace(exact, scores=exact.scores + blur, errors=errors)

    efforts = []
    objective = NoisyAlongOne(
        lambda x: (np.full(100, -x @ CURVATURE @ x / 200), np.tile(-CURVATURE @ x / 100, (100, 1))), [0] * 3
    )
    guess = 1.2 * metric.from_covariance(np.linalg.inv(CURVATURE))
    found = observed_information(objective, objective.evaluate(np.zeros(3), 2), guess, np.full(3, 99.0), (2, 7), 0.015)
    assert np.count_nonzero(np.array(efforts) > 2) == 4  # one to learn, the centre, and a single pair
    np.testing.assert_allclose(found.axes.T @ CURVATURE @ found.axes, np.eye(3), atol=3 * 2 * 0.015)


def test_a_secant_is_bfgs_and_ignores_what_is_noise():
    step, change = np.array([1.0, 0.5, 0.0]), np.array([2.0, 0.3, 0.4])
    bfgs = np.eye(3) - np.outer(step, step) / (step @ step) + np.outer(change, change) / (change @ step)
    np.testing.assert_allclose(metric.to_curvature(metric.secant(step, change, 0.0)), bfgs, atol=1e-12)
    np.testing.assert_allclose(metric.secant(step, change, 1e6), np.eye(3), atol=1e-6)
    assert step @ metric.to_curvature(metric.secant(step, -change, 0.0)) @ step == pytest.approx(0.2 * step @ step)


def test_the_metric_follows_scores_that_fade():
    scores = RNG.normal(size=(500, 2))
    before, after = (evaluation((scores - scores.mean(axis=0)) * [1, factor]) for factor in (1, 0.5))
    axes = metric.from_scores(before, np.ones(2, bool))
    grown = metric.standard_errors(metric.updated(axes, before, after, np.zeros(2), True)) / metric.standard_errors(
        axes
    )
    np.testing.assert_allclose(grown, [1, 2], rtol=0.04)


def test_a_probe_finds_the_curvature_of_the_profile():
    curvature = np.array([[0.5, 0.5], [0.5, 1.0]])  # 0.25 along the first coordinate when the second follows
    objective = parabola(curvature)
    axes = metric.probed(objective, objective.evaluate(np.zeros(2), 0), np.eye(2), np.full(2, 9.0), np.eye(2)[0])
    np.testing.assert_allclose(axes @ axes.T, np.linalg.inv(curvature), atol=1e-9)


def test_a_wild_score_gives_way_to_the_one_before():
    old, new = evaluation(np.ones((20, 1))), evaluation([[2.0]] * 19 + [[90.0]], [[0.01]] * 19 + [[60.0]])
    np.testing.assert_allclose(steadied(new, old, np.eye(1)).scores[:, 0], [2.0] * 19 + [1.0], atol=0.01)


def test_the_trust_region_holds_back_the_weak_direction_alone():
    axes, newton = np.diag([0.01, 1000.0]), np.array([5.0, 3.0])
    step, limited = trust.trusted(newton, axes, np.ones(2))
    assert limited
    np.testing.assert_allclose(axes @ step, [0.05, 1.0], rtol=0.2)
    assert trust.extent(axes @ step, np.ones(2)) == pytest.approx(1.0)
    step, limited = trust.trusted(newton, axes, np.array([1.0, 1e4]))
    assert not limited and step is newton


def test_the_radius_grows_only_while_the_slope_holds():
    assert trust.after_success(4.0, 4.0, True, 0.9) == 8.0
    assert trust.after_success(2.0, 2.0, True, 0.2) == 2.0
    assert trust.after_success(8.0, 0.1, False, 0.0) == 1.0
    assert trust.after_failure(1.0) < 0.5


def test_a_unit_scales_with_its_coordinate():
    x, y = np.column_stack([np.ones(30), RNG.normal(size=30)]), RNG.normal(size=30)
    point = least_squares(x, y)[0]
    found = []
    for unit in (np.ones(3), np.array([1, 1e6, 1])):
        at = Terms(regression(x / unit[:2], y), [0, 0, 1]).evaluate(point * unit, 0)
        found.append(trust.units(np.array([0, 0, 1]), at, metric.from_scores(at, ALL)) / unit)
    np.testing.assert_allclose(*found)


def test_the_gain_is_one_far_away_and_falls_like_one_over_k_in_noise():
    far = advance(Progress(), evaluation([[50.0]], [[0.5]]), np.eye(1), 0.0)
    assert far.gain > 0.999 and far.distance == 50
    progress, gains = Progress(error=0.5), []
    for _ in range(5):
        progress = advance(progress, evaluation([[0.0]], [[0.5]]), np.eye(1), 0.0)
        gains.append(progress.gain)
    np.testing.assert_allclose(gains, 1 / np.arange(2, 7))
    assert progress.error == pytest.approx(0.5 / np.sqrt(6))


def test_stopping_needs_the_precision_and_an_unbiased_effort():
    near, settings = Progress(0.1, 0.05, 0.9, 0.08, effort=0), Settings(0.1)
    assert has_arrived(near, settings, 0)
    assert not has_arrived(near._replace(error=0.2), settings, 0)
    assert not has_arrived(near, Settings(0.1, errors=(0.5,)), 0)
    # A spent budget excuses noise, and never a step that is still long.
    assert has_arrived(Progress(0.2, 0.2, 0.5, 0.15), settings, 1e5)
    assert not has_arrived(Progress(2.0, 0.01, 1.0, 0.15), settings, 1e5)


def test_the_effort_rises_until_the_noise_is_small():
    assert next_effort(Progress(0.3, 0.5, 0.5, 0.3, effort=2), Settings(0.1), 0, False) == 3
    assert next_effort(Progress(30, 0.1, 1, 10, effort=2), Settings(0.1), 0, True) == 1
    assert draws(effort_to(0.4, 2, 0.1)) == 2560
    assert effort_to(np.nan, 2, 0.1) == effort_to(np.inf, 2, 0.1)
