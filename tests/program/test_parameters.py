import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpyro import param, sample
from numpyro.distributions import constraints as c
from small_programs import build, level, noise

from ppnlme import ModelError
from ppnlme._lanes import run
from ppnlme._program import Parameters

COVARIANCE = np.array([[1.0, 0.3, 0.1], [0.3, 2.0, -0.4], [0.1, -0.4, 0.5]])
CORRELATION = COVARIANCE / np.sqrt(np.outer(np.diag(COVARIANCE), np.diag(COVARIANCE)))
# name: constraint, start, free coordinates
CASES = {
    "real": (c.real, [[1.0, -2.0], [0.0, 3.0]], 4),
    "real_vector": (c.real_vector, [1.0, -2.0], 2),
    "positive": (c.positive, 2.0, 1),
    "nonnegative": (c.nonnegative, 2.0, 1),
    "softplus": (c.softplus_positive, 2.0, 1),
    "above": (c.greater_than(np.array([1.0, -3.0])), [2.0, -2.0], 2),
    "below": (c.less_than(-1.0), -2.0, 1),
    "interval": (c.interval(0.1, 0.7), 0.2, 1),
    "unit": (c.unit_interval, [0.2, 0.9], 2),
    "independent": (c.independent(c.positive, 1), [0.2, 0.9], 2),
    "simplex": (c.simplex, [[0.2, 0.3, 0.5], [0.1, 0.1, 0.8]], 4),
    "ordered": (c.ordered_vector, [-1.0, 0.5, 2.0], 3),
    "positive_ordered": (c.positive_ordered_vector, [0.5, 2.0], 2),
    "zero_sum": (c.zero_sum(1), [0.5, 1.0, -1.5], 2),
    "ball": (c.l1_ball, [0.2, -0.3], 2),
    "covariance": (c.positive_definite, COVARIANCE, 6),
    "semidefinite": (c.positive_semidefinite, COVARIANCE, 6),
    "correlation": (c.corr_matrix, CORRELATION, 3),
    "cholesky": (c.lower_cholesky, np.linalg.cholesky(COVARIANCE), 6),
    "scaled_cholesky": (c.scaled_unit_lower_cholesky, np.linalg.cholesky(COVARIANCE[:2, :2]), 3),
    "corr_cholesky": (c.corr_cholesky, np.linalg.cholesky(CORRELATION), 3),
}


def parameters(*names, **options):
    starts = {name: np.array(CASES[name][1]) for name in names}
    return Parameters.of(starts, {name: CASES[name][0] for name in names}, **options)


def test_every_constraint_is_enforced_and_inverted():
    def model(t, y=None):
        total = sum(jnp.sum(param(name, jnp.array(start), constraint=rule)) for name, (rule, start, _) in CASES.items())
        sample("y", noise(level() + total), obs=y)

    found = build(model).parameters
    blocks = {block.name: block for block in found.blocks}
    assert {name: blocks[name].size for name in CASES} == {name: case[2] for name, case in CASES.items()}
    assert len(found.ends) == len(found.owners) == found.size
    start = found.point(found.starts)
    np.testing.assert_allclose(found.scalars(start), found.layout.flatten(found.starts), atol=1e-12)
    point = start + np.random.default_rng(0).standard_normal(found.size)
    values = found.values(point)
    assert [name for name, (rule, *_) in CASES.items() if not np.all(rule.check(values[name]))] == []
    np.testing.assert_allclose(found.point(values), point, atol=1e-9)
    assert np.all((found.bounds[0] <= found.scalars(point)) & (found.scalars(point) <= found.bounds[1]))
    slopes = [(found.scalars(point + h) - found.scalars(point - h)) / 2e-6 for h in 1e-6 * np.eye(found.size)]
    np.testing.assert_allclose(found.jacobian(point), np.transpose(slopes), atol=1e-7)
    # A boundary is reported under the name of the coordinate's owner, which must therefore move with it.
    assert np.all(found.jacobian(point)[found.owners, np.arange(found.size)] != 0)


@pytest.mark.parametrize(
    "fixed",
    [
        {},
        {"covariance[1,0]": 0.0, "covariance[2,2]": 3.0, "unit[1]": 1.0, "cholesky[1,0]": 0.0, "correlation[2,1]": 0.1},
        {"covariance[1,1]": 0.0, "covariance[1,0]": 0.0, "covariance[2,1]": 0.0, "below": -4.0},
        {name: case[1] for name, case in CASES.items() if name != "interval"},
    ],
)
def test_one_function_gives_the_values_whatever_is_fixed(fixed):
    found = parameters(*CASES, fixed=fixed)
    point, holding = np.random.default_rng(0).normal(size=found.size), found.holding
    wide = holding.template.copy()
    wide[holding.free] = point
    assert holding.constrain == parameters(*CASES).holding.constrain
    np.testing.assert_allclose(found.layout.flatten(run(holding.constrain, wide)), found.scalars(point), atol=1e-14)


def test_a_share_that_vanishes_is_the_one_that_is_named():
    found = parameters("simplex")
    for coordinate, owner in enumerate(found.owners):
        assert np.argmin(found.scalars(-30.0 * np.eye(found.size)[coordinate])) == owner


def test_fixed_entries_stay_while_the_rest_move():
    fixed = {
        "covariance[1,0]": 0.0,
        "covariance[0, 2]": 0.0,
        "covariance[2,2]": 0.7,
        "correlation[1,0]": 0.25,
        "cholesky[2,1]": 0.0,
        "unit[0]": 1.0,
        "positive": 0.0,
        "ordered": [0.0, 1.0, 2.0],
    }
    found = parameters("covariance", "correlation", "cholesky", "unit", "positive", "ordered", fixed=fixed)
    assert found.size == 3 + 2 + 5 + 1
    point = np.random.default_rng(0).standard_normal(found.size)
    values = found.values(point)
    assert found.scalars(point)[found.fixed].tolist() == [0.0, 0.0, 0.7, 0.25, 0.0, 1.0, 0.0, 0.0, 1.0, 2.0]
    assert not found.jacobian(point)[found.fixed].any()
    assert np.linalg.matrix_rank(found.jacobian(point)) == found.size
    assert all(np.linalg.eigvalsh(values[name]).min() > 0 for name in ("covariance", "correlation"))
    np.testing.assert_allclose(found.point(values), point)
    again = parameters(*found.starts, fixed=found.fixed_values)
    assert (again.size, again.fixed_values) == (found.size, found.fixed_values)


def test_starting_values_come_from_a_dataset_or_scalar_names_and_fixed_ones_win():
    init = xr.Dataset({"positive": 3.0, "covariance": (("i", "j"), 2 * COVARIANCE)})
    found = parameters("positive", "covariance", "unit", init=init, fixed={"covariance[1,0]": 0.0})
    expected = 2 * COVARIANCE
    expected[0, 1] = expected[1, 0] = 0
    assert (found.starts["positive"], found.starts["covariance"].tolist()) == (3.0, expected.tolist())
    assert parameters("unit", init={"unit[1]": 0.5}).starts["unit"].tolist() == [0.2, 0.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": {"postive": 1.0}}, "no parameter 'postive'. Did you mean 'positive'"),
        ({"init": {"positive": 0.0}}, "starting value of 'positive', 0.0, is not inside its constraint.*init="),
        ({"fixed": {"positive": -1.0}}, "fixed value of 'positive'.*fixed="),
        ({"init": {"positive": np.nan}}, "not inside its constraint"),
        ({"init": {"positive": "large"}}, "must be numeric"),
        ({"init": {"real": [1.0, 2.0]}}, r"of shape \(2, 2\)"),
        ({"init": [1.0]}, "must map names to values"),
        ({"fixed": {"covariance[1,0]": 5.0}}, "'covariance'.*not inside its constraint"),
        ({"fixed": {"ordered[0]": -2.0}}, "Fix all of them or none"),
    ],
)
def test_bad_values_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        parameters("positive", "real", "covariance", "ordered", **options)


@pytest.mark.parametrize(
    ("constraint", "message"), [(c.positive_integer, "cannot be estimated"), (c.interval(0, np.inf), "infinite bound")]
)
def test_unusable_constraints_are_refused(constraint, message):
    with pytest.raises(ModelError, match=message):
        Parameters.of({"n": np.array(2.0)}, {"n": constraint})
