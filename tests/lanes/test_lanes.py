import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ppnlme._lanes import lanes, power, trace
from ppnlme._runtime import compiled

EDGES = np.array(
    [0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 0.5, -0.5, 1e-300, 1e300, 1 - 1e-16, 1 + 3e-16, np.inf, -np.inf, np.nan]
)


def in_lanes(function, *args, cotangents=None):
    jaxpr, _ = trace(function, *(x[..., 0, 0] for x in args))
    return compiled(lambda *args: lanes.evaluate(jaxpr, args, cotangents or [False] * len(args)))(*args)


def everything(vector, matrix, rows):
    mixed = jnp.linalg.solve(matrix @ matrix.T + jnp.eye(3), vector)
    decayed = lax.scan(lambda state, row: (0.5 * state + row, state), vector[0], rows)[1]
    chosen = lax.cond(vector[1] > 0, jnp.sin, jnp.cos, vector[2]) + vector[jnp.argmax(vector)]
    pairs = jnp.einsum("ij,jk,i->ik", matrix, matrix, vector).sum(0) + jnp.cumsum(vector) + jnp.sort(vector)
    total = jnp.sum(jnp.abs(decayed) ** (1 + vector[0] ** 2)) + jnp.log1p(mixed @ mixed) + jnp.sum(rows > 0)
    return total + jax.nn.logsumexp(pairs) * chosen + jnp.sum(rows[:0]) + jnp.mean(rows**2) + jnp.prod(mixed)


def test_values_and_gradients_are_those_of_vmap():
    rng = np.random.default_rng(0)
    args = rng.normal(size=(3, 4, 5)), rng.normal(size=(3, 3, 1, 1)), rng.normal(size=(20, 4, 1))

    def function(seed, *args):
        value, pull_back = jax.vjp(everything, *args)
        return value, *pull_back(seed)

    args = np.ones((1, 1)), *args
    mapped = jax.jit(jax.vmap(jax.vmap(function, -1, -1), -1, -1))
    expected = mapped(*(np.broadcast_to(x, (*x.shape[:-2], 4, 5)) for x in args))
    for found, wanted in zip(in_lanes(function, *args, cotangents=[True, False, False, False]), expected, strict=True):
        np.testing.assert_allclose(np.broadcast_to(found, wanted.shape), wanted, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("ours", "numpys"), [(jnp.log, np.log), (jnp.log1p, np.log1p)])
def test_logarithms_are_right_to_rounding(ours, numpys):
    near = np.geomspace(1e-18, 0.9, 500)
    x = np.concatenate([EDGES, np.geomspace(3e-308, 1.7e308, 2000), near, -near, 1 + near, 1 - near, near - 1])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(in_lanes(ours, x[None])[0][0], numpys(x), rtol=1e-15, atol=0)


def test_powers_are_right_to_rounding():
    x, y = np.meshgrid(np.append(EDGES, [300.0, 7e-3]), np.append(EDGES, [2.7, -3.0]))
    with np.errstate(all="ignore"):
        expected = np.where((x < 0) & ~(y % 1 == 0), np.nan, x**y)
    np.testing.assert_allclose(in_lanes(jnp.power, x, y)[0], expected, rtol=2e-13, atol=0)


@pytest.mark.parametrize("wrt", [0, 1])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_power_that_shares_its_logarithm_has_jaxs_own_derivatives(derivative, wrt):
    x, y = np.meshgrid([0.0, 1.0, -1.0, -2.5, 0.3, 500.0, 1e-60, 1e60], [0.0, 1.0, 2.0, 3.0, 0.5, 2.7, -1.0, -0.4])
    found, expected = (in_lanes(derivative(f, wrt), x, y)[0] for f in (power, lax.pow))
    expected = np.where((y == 0) & (wrt == 0), 0.0, expected)  # JAX has NaN at 0⁰
    finite = np.isfinite(expected)
    assert finite.mean() > 0.6
    np.testing.assert_array_equal(np.isfinite(found), finite)
    np.testing.assert_allclose(found[finite], expected[finite], rtol=2e-13, atol=0)


def test_a_power_broadcasts_a_scalar_either_way():
    x = np.array([0.0, 2.0, 3.0])
    by_exponent, by_base = jax.grad(lambda y: power(x, y).sum())(2.0), jax.grad(lambda b: power(b, x).sum())(2.0)
    np.testing.assert_allclose([by_exponent, by_base], [4 * np.log(2) + 9 * np.log(3), 4 + 12], rtol=1e-6)


def test_what_a_mask_hides_does_not_reach_the_gradient():
    def gradient(seed, scale, t):
        return jax.vjp(lambda s: jnp.sum(jnp.where(t > 0, jnp.sqrt(s * t) - jnp.log(s * t), 0.0)), scale)[1](seed)

    args = np.ones((1, 1)), np.full((1, 1), 4.0), np.array([0.0, 9.0])[:, None, None]
    assert np.isnan(jax.jit(gradient)(*(x[..., 0, 0] for x in args))[0])
    assert in_lanes(gradient, *args, cotangents=[True, False, False])[0].item() == pytest.approx(0.75 - 0.25)
