"""The climb, the boundaries and the verdict, on functions with known maxima."""

from dataclasses import replace

import numpy as np
import pytest
from known_functions import Terms, extra_variance, least_squares, logistic, regression, two_variances

from ppnlme._optimise import Candidate, Failure, Settings, edge_of_plateau, examine, metric, solve, tamed
from ppnlme._optimise.walk import Course, walk

EXACT = Settings(0.01, ridges=True)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def solved(objective, start, settings=EXACT):
    return solve(objective, tamed(objective, objective.evaluate(start, 2)), settings)


def verdict(objective, point, axes=None):
    at, size = objective.evaluate(point, 2), len(point)
    axes = np.zeros((size, 0)) if axes is None else axes
    return examine(Candidate(objective, objective, at, *np.zeros((2, size), bool), at, axes, (2, 5), EXACT))


@pytest.mark.parametrize("leap", [-30.0, -1e9, -1e60])
def test_a_climb_from_the_edge_of_a_plateau_finds_the_hill_that_was_leapt_over(leap):
    t = np.linspace(0.1, 3, 30)

    def decay(point):
        """Of a curve whose rate is exp(point), and in truth 1."""
        curve = np.exp(-np.exp(point[0]) * t)
        residuals = (np.exp(-t) - curve) / 0.05
        return -(residuals**2) / 2, (-residuals / 0.05 * curve * np.exp(point[0]) * t)[:, None]

    objective, found = Terms(decay, [0]), np.array([leap])
    edge = edge_of_plateau(objective, found, np.array([5.0]))
    assert objective.evaluate(edge, 0).value - objective.evaluate(found, 0).value == pytest.approx(2, abs=0.1)
    assert solved(objective, edge).optimum.point == pytest.approx(0, abs=0.01)
    assert edge_of_plateau(objective, found, np.array([-25.0])) is None


def test_a_start_is_wild_by_its_slopes_and_not_by_a_constant_in_its_values():
    terms, points = regression(*line()), []
    objective = Terms(lambda point: points.append(point) or (terms(point)[0] - 1e3, terms(point)[1]), [0, 0, 1])
    start = objective.evaluate(np.zeros(3), 2)
    assert tamed(objective, start) is start and len(points) == 1
    assert tamed(objective, objective.evaluate(np.array([0.0, 0.0, -8.0]), 2)).point[2] == pytest.approx(0.3, abs=1)


def line(rows=40, origin=0.0, unit=1.0, level=0.0):
    rng = np.random.default_rng(1)
    x = rng.normal(size=rows)
    return np.column_stack([np.ones(rows), origin + x]), unit * (level + 1 + 0.5 * x + rng.normal(size=rows))


@pytest.mark.parametrize("rows", [4, 40])
@pytest.mark.parametrize(("origin", "unit", "level"), [(0, 1, 0), (1e4, 1, 0), (0, 1e6, 0), (2e3, 1e-6, 1e5)])
def test_least_squares_is_reached_in_any_units(rows, origin, unit, level):
    x, y = line(rows, origin, unit, level)
    objective, (point, errors) = Terms(regression(x, y), [0, 0, 1]), least_squares(x, y)
    optimum = solved(objective, np.zeros(3)).optimum
    assert optimum.failure is None and np.abs((optimum.point - point) / errors).max() < 0.03
    found = verdict(objective, point, optimum.axes)
    assert not found.failures and not found.ridges
    np.testing.assert_allclose(metric.standard_errors(found.axes), errors, rtol=2e-3)


def test_a_maximum_that_one_term_decides_is_neither_a_ridge_nor_a_boundary():
    x, y = line()
    x = np.column_stack([x, np.arange(40) > 0])  # the reference level has one row
    objective, (point, errors) = Terms(regression(x, y), [0, 0, 0, 1]), least_squares(x, y)

    def as_one(point):
        return tuple(part.sum(axis=0, keepdims=True) for part in objective.terms(point))

    for terms in (objective, Terms(as_one, objective.ends)):
        optimum, held, _ = solved(terms, np.zeros(4), Settings(0.001, ridges=True))
        found = verdict(terms, optimum.point, optimum.axes)
        assert not (held.any() or optimum.failure or found.ridges or found.failures or found.asymptote)
        np.testing.assert_allclose((optimum.point - point) / errors, 0, atol=0.01)
        np.testing.assert_allclose(metric.standard_errors(found.axes), errors, rtol=0.01)


def test_noise_is_averaged_down_to_the_precision():
    x, y = line()
    point, errors = least_squares(x, y)
    ends = [solved(Terms(regression(x, y), [0, 0, 1], 1.0, seed), np.zeros(3), Settings(0.1)) for seed in range(30)]
    distance = np.sqrt(np.mean([((end.optimum.point - point) / errors) ** 2 for end in ends]))
    assert 0.03 < distance < 0.14


def test_an_outlier_does_not_stall_the_climb():
    x, y = line()
    y[3] = 1e4
    point, errors = least_squares(x, y)
    assert np.abs((solved(Terms(regression(x, y), [0, 0, 1]), np.zeros(3)).optimum.point - point) / errors).max() < 0.03


@pytest.mark.parametrize("start", [-900.0, -20.0, 0.0, 8.0])
@pytest.mark.parametrize("variance", [-0.2, 0.02, 1.0])
def test_a_variance_is_on_its_boundary_only_if_its_maximum_is(start, variance):
    y = np.random.default_rng(0).normal(size=100)
    y *= np.sqrt((1 + variance) / np.mean(y**2))
    optimum, held, _ = solved(Terms(extra_variance(y), [1]), [start])
    assert held[0] == (variance < 0)
    assert np.exp(optimum.point[0]) == pytest.approx(max(variance, 0), abs=0.004)


class Swamped(Terms):
    """A variance whose scores fade faster than their `noise(point)`, as a residual SD's do in a sparse design."""

    def __init__(self, variance, noise, seed):
        y = np.random.default_rng(0).normal(size=100)
        super().__init__(extra_variance(y * np.sqrt((1 + variance) / np.mean(y**2))), [1], seed=seed)
        self.size = noise

    def evaluate(self, point, effort, key=None):
        exact = super().evaluate(point, effort, key)
        blur, errors = self.size(point[0]) * self.rng.standard_normal((2, *exact.scores.shape))
        return replace(exact, scores=exact.scores + blur, errors=errors)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("growth", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("variance", [-0.2, 1.0])
def test_noise_that_outlasts_the_scores_does_not_turn_a_boundary_around(variance, growth, seed):
    optimum, held, _ = solved(Swamped(variance, lambda x: 1e-4 * np.exp(-growth * (x + 12)), seed), [-12.0])
    assert held[0] == (variance < 0)
    assert np.exp(optimum.point[0]) == pytest.approx(max(variance, 0), abs=0.004)


@pytest.mark.parametrize("seed", range(4))
def test_a_boundary_is_found_though_the_sampler_breaks_down_next_to_it(seed):
    objective = Swamped(-0.2, lambda x: 3e-3 if x > -11 else np.nan, seed)
    optimum, held, _ = solved(objective, [0.0], Settings(0.05))
    assert held[0] and np.exp(optimum.point[0]) < 0.004


def test_a_maximum_within_noise_of_the_boundary_is_called_a_tie():
    y = np.random.default_rng(0).normal(size=100)
    y /= np.sqrt(np.mean(y**2))
    for scale, tied in ((1.0, True), (0.8, False)):
        ties = [
            solved(Terms(extra_variance(scale * y), [1], 0.3, seed), [0.0], Settings(0.06)).ties[0] for seed in range(9)
        ]
        assert (np.mean(ties) > 0.5) == tied


@pytest.mark.parametrize("events_in", [0, 1])
def test_separation_is_a_maximum_at_infinity(events_in):
    arm = np.arange(60) % 2
    y, x = (arm == events_in) * (np.arange(60) % 3 == 0), np.column_stack([np.ones(60), arm])
    objective = Terms(logistic(x, y), [0, 0])
    optimum, held, _ = solved(objective, np.zeros(2))
    assert optimum.failure is None
    assert optimum.point @ [1, events_in] == pytest.approx(np.log(1 / 2), abs=0.01)
    if events_in == 0:
        assert held.tolist() == [False, True]
    else:  # both coordinates run off, so it takes a walk to see it
        assert held.any() or verdict(objective, optimum.point, optimum.axes).asymptote


@pytest.mark.parametrize("start", [[0, 0, 0], [-3, 2, 5], [4, -4, 0]])
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_curved_ridge_is_found_from_any_start(start, noise):
    y = np.random.default_rng(0).normal(2, 1.5, size=80)
    objective = Terms(two_variances(y), [1, 1, 0], noise)
    optimum = solved(objective, np.array(start, float), Settings(0.05, ridges=True)).optimum
    assert np.exp(optimum.point[:2]).sum() == pytest.approx(y.var(), rel=0.02)
    found = verdict(objective, optimum.point, optimum.axes)
    assert len(found.ridges) == 1 and found.ridges[0].pivot in (0, 1) and not found.failures
    assert metric.standard_errors(found.axes)[2] == pytest.approx(y.std() / np.sqrt(80), rel=0.03)


def test_a_ridge_is_found_with_too_few_terms_for_the_scores_to_show_it():
    objective = Terms(two_variances(np.array([0.3, 2.0, 4.5])), [1, 1, 0])
    optimum = solved(objective, np.zeros(3)).optimum
    found = verdict(objective, optimum.point, optimum.axes)
    assert len(found.ridges) == 1 and found.asymptote is None


def test_the_verdict_refutes_a_point_that_is_no_maximum():
    x, y = line()
    objective, (point, errors) = Terms(regression(x, y), [0, 0, 1]), least_squares(x, y)
    found = verdict(objective, point + 3 * errors * [1, 1, 0])
    assert Failure.HIGHER in found.failures
    assert objective.evaluate(found.higher, 0).value > objective.evaluate(point + 3 * errors * [1, 1, 0], 0).value + 1


def test_the_verdict_sees_a_gradient_that_is_not_the_slope():
    x, y = line()
    honest = regression(x, y)
    objective = Terms(lambda point: (honest(point)[0] + 0.2 * point[0], honest(point)[1]), [0, 0, 1])
    assert {Failure.JUMP, Failure.HIGHER} & set(verdict(objective, least_squares(x, y)[0]).failures)


def test_failures_are_named():
    x, y = line()
    honest = regression(x, y)

    def walled(point):
        return tuple(part * (1.0 if point[0] < 0.3 else np.nan) for part in honest(point))

    assert solved(Terms(walled, [0, 0, 1]), np.ones(3)).optimum.failure is Failure.START
    assert solved(Terms(walled, [0, 0, 1]), np.zeros(3)).optimum.failure in (Failure.EDGE, Failure.CLIMBING)
    hurried = Settings(0.01, iterations=1)
    assert solved(Terms(honest, [0, 0, 1]), np.full(3, 2.0), hurried).optimum.failure is Failure.CLIMBING


@pytest.mark.parametrize("slope", [0.0, 1e-4])
def test_a_slope_of_nearly_zero_on_a_far_covariate_is_no_ridge(slope):
    x, y = line(origin=1e4)
    y = y - (x[:, 1] - 1e4) * (least_squares(x, y)[0][1] - slope)
    objective, (point, errors) = Terms(regression(x, y), [0, 0, 1]), least_squares(x, y)
    found = verdict(objective, point)
    assert not (found.ridges or found.failures or found.asymptote)
    np.testing.assert_allclose(metric.standard_errors(found.axes), errors, rtol=0.01)


def test_a_walk_follows_a_ridge_whose_tangent_leaves_it_at_once():
    y = np.random.default_rng(0).normal(2, 1.5, size=80)
    objective, point = Terms(two_variances(y), [1, 1, 0]), np.append(np.log(y.var() * np.array([0.98, 0.02])), y.mean())
    at, others = objective.evaluate(point, 2), np.diag([0.0, 1.0, 0.2])[:, 1:]
    found = walk(objective, at, np.array([-1.0, 49.0, 0.0]), others, Settings(0.08))
    assert found.course is Course.STAYS
    assert np.exp(found.level[0][:2]).sum() == pytest.approx(y.var(), rel=0.02)


@pytest.mark.parametrize(("curvature", "course"), [(1.0, Course.FALLS), (0.0, Course.STAYS), (-1.0, Course.RISES)])
def test_a_walk_is_not_misled_by_a_fall_that_the_other_coordinates_make_up_for(curvature, course):
    def valley(point):
        """Its floor is y = x², where it has the value −curvature · x² / 2."""
        x, off = point[0], point[1] - point[0] ** 2
        return np.array([-(curvature * x**2 + off**2) / 2]), np.array([[2 * x * off - curvature * x, -off]])

    objective, others = Terms(valley, [0, 0]), np.array([[0.0], [1.0]])
    found = walk(objective, objective.evaluate(np.zeros(2), 2), np.array([2.0, 0.0]), others, Settings(0.01))
    assert found.course is course


@pytest.mark.parametrize("seed", range(6))
def test_a_median_whose_terms_have_kinks_is_a_maximum(seed):
    y = np.random.default_rng(seed).laplace(size=1001)

    def terms(point):
        z = (y - point[0]) / np.exp(point[1])
        return -point[1] - np.abs(z), np.column_stack([np.sign(z) / np.exp(point[1]), np.abs(z) - 1])

    scale = np.mean(np.abs(y - np.median(y)))
    found = verdict(Terms(terms, [0, 1]), np.array([np.median(y) + 1e-9, np.log(scale)]))
    assert not (found.failures or found.ridges)
    np.testing.assert_allclose(metric.standard_errors(found.axes) * np.sqrt(len(y)), [scale, 1], rtol=0.3)
