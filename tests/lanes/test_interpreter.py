"""NumPy gives what XLA gives, also at the edges, or leaves the trace to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from ppnlme._lanes import Staged, folded, log, numpy_rules, run

EDGES = np.array([0.0, 0.5, -0.5, 1.0, -1.0, 2.5, -3.0, 0.3, 40.0, -720.0, 1e-160, 1e30, np.inf, -np.inf, np.nan])
UNARY = """abs ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh neg is_finite atan atanh
    asinh acos asin rsqrt logistic erf erfc erf_inv lgamma round stop_gradient"""
BINARY = "add sub mul div rem pow max min eq ne lt le gt ge"


def of_numbers(x, y, i, j):
    found = {name: getattr(lax, name)(x) for name in UNARY.split()}
    found |= {name: getattr(lax, name)(x, y) for name in BINARY.split()}
    if hasattr(lax, "polynomial"):
        found |= {"newer": [lax.sinpi(x), lax.cospi(x), lax.polynomial(x, [y, 2.0, 3.0]), lax.fma(x, y, 1.0)]}
        found |= {"fused": lax.fmuladd(x, 2.0, y)}
    return found | {
        "whole": [lax.div(i, j), lax.rem(i, j), i // j, i % j, i & j, i | j, i ^ j, ~i, i << 2, i >> 1, i**3],
        "converted": [x.astype(int), x.astype(np.int32), x.astype(bool), (i > j).astype(float), jnp.rint(x)],
        "others": [x**-2, lax.clamp(y, x, 1.0), lax.select_n((i % 3).astype(np.int32), x, y, 2.0), log(x)],
        "placed": [jnp.searchsorted(np.sort(EDGES), x, side, method="compare_all") for side in ("left", "right")],
        "too small": [jnp.log(x * y), jnp.exp(x) > 0],
        "versions of JAX differ at 0": lax.digamma(lax.optimization_barrier(x + 1.25)),
        "slopes": [jax.grad(f)(x) for f in (jnp.tanh, jnp.arctanh, jnp.array, lambda x: x * x)],
    }


def of_arrays(x, fixed, i, rows):
    square = x[:3, :3] @ x[:3, :3].T + (i - 1) * jnp.eye(3)  # for some, not positive definite
    modes, options = ("fill", "clip"), [(t, low) for t in (0, 1) for low in (False, True)]
    return {
        "shapes": [x.T, x[::-1, 1::2], jnp.tile(x, 2), lax.reshape(x, (20,), (1, 0)), *x, *jnp.split(x, [1, 3], 1)],
        "joined": [jnp.stack([x, fixed], 1), jnp.concatenate([fixed, x]), lax.pad(x, 1.0 * i, [(1, -1, 2), (0, 2, 0)])],
        "reduced": [x.sum(0), x.prod(1), x.max(), x.min(1), x.argmax(0), x.argmin(1), (x > 0).all(0), (x > 0).any()],
        "running": [x.cumsum(1), lax.cumprod(x, reverse=True), lax.cummax(x), lax.cummin(x, 1), x[:0].sum(0)],
        "sorted": [jnp.sort(x, 0), jnp.argsort(jnp.round(x)), jnp.lexsort(jnp.round(x))],
        "read": [
            x[i],
            fixed[i, 1:],
            x[rows],
            x[:, rows],
            fixed[rows, rows[::-1]],
            lax.dynamic_slice(x, (i, 1), (2, 3)),
        ],
        "past the end": [x.at[rows].get(mode=mode) for mode in modes] + [jnp.take(rows, rows)],
        "paired": [jnp.take_along_axis(x, rows[:, None], 1), jax.vmap(lambda a, k: a.at[k].add(1.0))(x, rows)],
        "written": [fixed.at[i].set(x[0]), lax.dynamic_update_slice(fixed, x[:2, :2], (i, i))]
        + [x.at[:, rows].add(fixed[:, :4], mode=mode) for mode in modes],
        "products": [x @ fixed.T, jnp.einsum("ij,ik->ikj", x, fixed), jnp.einsum("ij,ij->j", x, fixed)],
        "roots": [jnp.linalg.cholesky(square), lax.linalg.triangular_solve(x[:, :4], fixed.T, unit_diagonal=True)],
        "solved": [solve_triangular(x[:, :4], fixed, t, low) for t, low in options],
        "slope": jax.grad(lambda x: special.logsumexp(x[rows % 4, 1:] * jax.checkpoint(jax.nn.softplus)(x[:, :4])))(x),
        "scanned": [lax.scan(lambda c, v: (c * i + v, c), fixed[0], x[:n], reverse=n == 3) for n in (0, 3, 4)],
        "loop": lax.while_loop(lambda c: c[0] < i, lambda c: (c[0] + 1, c[1] * x), (0, fixed)),
        "composite": [jnp.diag(x[:, :4]), sequential_vmap(jnp.sin)(x)],
        "branch": lax.switch(i, [lambda: x, lambda: fixed, lambda: x * fixed]),
    }


def of_keys(words, i):
    key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), i)
    keys = jax.random.split(key, (2, 3))
    return {
        "keys": [jax.random.key_data(x) for x in (key, keys, jax.vmap(jax.random.split)(keys[1]))],
        "bits": [jax.random.bits(keys[0, 1], (2, 5), kind) for kind in (np.uint8, np.uint32)],
        "draws": [jax.random.uniform(keys[i % 2, 2], (3,), np.float32), jax.random.normal(key, (4,))],
        "by rejection": lax.while_loop(
            lambda c: c[1] < 1, lambda c: (jax.random.split(c[0])[0], jax.random.normal(c[0])), (key, 0.0)
        )[1],
    }


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


def test_every_rule_gives_what_xla_gives():
    rng, whole = np.random.default_rng(0), np.arange(len(EDGES)) - 7
    pairs = [x.ravel() for values in (EDGES, whole) for x in np.meshgrid(values, values)]
    arrays = rng.normal(size=(8, 4, 5)), rng.normal(size=(4, 5)), np.arange(-1, 7), rng.integers(-6, 7, (8, 4))
    used = set()
    keys = rng.integers(2**32, size=(8, 2), dtype=np.uint32), np.arange(8)
    cases = (of_numbers, pairs, (0, 0, 0, 0)), (of_arrays, arrays, (0, None, 0, 0)), (of_keys, keys, (0, 0))
    for function, args, axes in cases:
        staged = Staged(function, [[x if axis is None else x[0] for x, axis in zip(args, axes, strict=True)]])
        with compilations() as compiled:
            found = run(staged, *args, mapped=[axis == 0 for axis in axes])
        assert not compiled
        used |= set(primitives(staged.jaxprs[0].jaxpr))
        expected = jax.jit(jax.vmap(function, axes))(*args)
        for (path, ours), theirs in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-14, strict=True, err_msg=str(path))
    # Some appear only in some versions of JAX, or within other operations.
    newer = set() if hasattr(lax, "polynomial") else {"sinpi", "cospi", "polynomial", "fma", "fmuladd", "unstack"}
    unseen = {"name", "one_minus_square", "lt_to", "le_to", *newer}
    assert {*numpy_rules.PLAIN, *numpy_rules.WITH_PARAMETERS} - used <= unseen


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x.at[0].apply(jnp.square), [[1, 4, 9], [4, 5, 6]]),
        (lambda x: lax.dot(x > 0, x.T > 1, preferred_element_type=float), [[2, 3], [2, 3]]),
        (lambda x: lax.shift_right_arithmetic(x[0].astype(np.uint8) + 200, np.uint8(1)), [228, 229, 229]),
        (lambda x: lax.pow(1e-20 * x[0].astype(np.float32), np.int32(3)), [0, 0, 0]),
    ],
    ids=["apply", "a product that counts", "an unsigned shift", "too small for single precision"],
)
def test_rare_forms_of_common_operations(function, expected):
    x = np.arange(1.0, 7.0).reshape(2, 3)
    assert run(Staged(function, [(x,)]), x).tolist() == expected


def test_keys_are_folded_as_jax_folds_them():
    key, numbers = jax.random.key(7), np.array([0, 1, 2**31 + 5], np.uint32)
    expected = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))
    assert folded(jax.random.key_data(key), numbers).tolist() == expected.tolist()


def test_traces_that_call_the_same_solver_share_its_code():
    @jax.jit
    def halvings(sizes):
        def count(total, size):
            return lax.while_loop(lambda c: c[1] > 1.0234, lambda c: (c[0] + 1, c[1] / 2), (total, size))[0], total

        return lax.scan(count, 0.0, sizes)[0]

    sizes = 2.0 ** np.random.default_rng(0).integers(0, 9, (300, 40))
    total = np.log2(sizes).sum(axis=1)
    with compilations() as compiled:
        for function, cases in ((jnp.sqrt, 300), (jnp.sin, 7)):
            staged = Staged(lambda x, function=function: function(halvings(x)), [(sizes[0],)])
            found = run(staged, sizes[:cases], mapped=[True], calls=100)
            np.testing.assert_allclose(found, getattr(np, function.__name__)(total[:cases]))
    assert len(compiled) == 1


def test_a_broadcast_may_reorder_axes():
    """Only later versions of JAX write this."""
    x = np.arange(6.0).reshape(2, 3)
    found = numpy_rules.WITH_PARAMETERS["broadcast_in_dim"](x[..., None], shape=(3, 2), broadcast_dimensions=(1, 0))
    assert found[..., 0].tolist() == x.T.tolist()


@pytest.mark.parametrize(
    ("function", "calls", "expected"),
    [
        (lambda x: special.gammainc(1.0, x), 1, 1 - np.exp(-2)),
        (lambda x: lax.while_loop(lambda y: y < 1234, lambda y: y + 1, x), 1, 1234),
        (lambda x: 1.2345 * x, 10**6, 2.469),
    ],
    ids=["no rule", "a long loop", "many calls"],
)
def test_xla_runs_what_numpy_cannot_or_would_be_slow_at(function, calls, expected):
    with compilations() as compiled:
        assert run(Staged(function, [(np.ones(()),)]), np.array(2.0), calls=calls) == pytest.approx(expected)
    assert len(compiled) == 1
