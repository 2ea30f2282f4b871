"""Whatever JAX can differentiate has the right density: by the fast path, or else by plain `vmap`."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpyro import deterministic, param, sample
from numpyro.distributions.constraints import positive
from scipy import stats
from small_programs import build

import ppnlme
from ppnlme import ModelError
from ppnlme._lanes import Staged, lanes
from ppnlme._program.building import comparison
from ppnlme._runtime import compiled_quickly

TIMES = np.array([0.0, 1.0, 3.0])
TABLE = pd.DataFrame({"ID": np.repeat([1, 2], 3), "t": np.tile(TIMES, 2), "y": [np.nan, 0.3, 0.5, np.nan, 0.2, 0.7]})


def rising(decay):
    """At time 0 the prediction and its proportional error are 0, and the row's term must not spoil the gradient."""

    def model(t, y=None):
        typical = param("k", 0.3, constraint=positive)
        prediction = deterministic("prediction", 1 - decay(typical, jnp.exp(0.3 * sample("z", dist.Normal())), t))
        sample("y", dist.Normal(prediction, param("sigma", 0.2, constraint=positive) * prediction), obs=y)

    return model


def closed_form(k, own, t):
    return jnp.exp(-k * own * t)


def with_diffrax(k, own, t):
    term, control = diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.PIDController(1e-9, 1e-11)
    options = {"saveat": diffrax.SaveAt(ts=t), "stepsize_controller": control, "max_steps": 256}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, t[-1], 0.1, 1.0, k * own, **options).ys


def numpy_exp(vmap_method):
    @jax.custom_jvp
    def exp(x):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method=vmap_method)

    exp.defjvp(lambda x, dx: (exp(*x), exp(*x) * dx[0]))
    return lambda k, own, t: exp(-k * own * t)


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (x**2, x), lambda x, seed: (2 * x * seed,))


def by_a_root(k, own, t):
    def residual(x):
        return jnp.log(x) + k * own * t

    def solve_linear(linear, y):
        return y / linear(jnp.ones_like(y))

    return lax.custom_root(residual, jnp.ones_like(t), lambda *_: closed_form(k, own, t), solve_linear)


def by_a_linear_solve(k, own, t):
    return lax.custom_linear_solve(
        lambda x: x / closed_form(k, own, t), jnp.ones_like(t), lambda times, y: y / times(1 + 0 * y), symmetric=True
    )


def by_a_loop(k, own, t):
    def half_way(state):
        return state[0] + 1, state[1] * closed_form(k, own, t / 2)

    return lax.while_loop(lambda state: state[0] < 2, half_way, (0, jnp.ones_like(t)))[1]


def printing(k, own, t):
    jax.debug.callback(lambda *_: None, k, own, t)
    return closed_form(k, own, t)


KEY = jax.random.key(0)
# Each way to compute the decay, and whether it takes the fast path.
DECAYS = {
    "diffrax": (with_diffrax, False),
    "callback": (numpy_exp("expand_dims"), False),
    "callback that says nothing of vmap": (numpy_exp(None), False),
    "printing": (printing, False),
    "error_if": (lambda k, own, t: closed_form(k, equinox.error_if(own, own > 1e3, "too fast"), t), False),
    "custom_vjp of parameters alone": (lambda k, own, t: closed_form(square(jnp.sqrt(k)), own, t), False),
    "a key as a constant": (lambda k, own, t: closed_form(k, own, t) + 0 * jax.random.normal(KEY), False),
    "custom_vjp": (lambda k, own, t: square(closed_form(k, own, t / 2)), True),
    "odeint": (lambda k, own, t: odeint(lambda y, _, k: -k * y, 1.0, t, k * own, rtol=1e-10, atol=1e-11), True),
    "custom_root": (by_a_root, True),
    "custom_linear_solve": (by_a_linear_solve, True),
    "while_loop": (by_a_loop, True),
}


def _derivatives(density, point, groups, draws):
    target = density.at(point, groups, 2)(jnp.zeros((), int))
    value, force, score = target.value_force_and_score(draws[None])
    return jnp.stack([value, force[0], *jnp.tensordot(target.chain_rule, score, (0, 0))])


def derivatives(program, draws):
    """Over (value and slopes in z, log k and log sigma; subjects; draws)."""
    point = program.parameters.point(program.parameters.starts)
    return np.asarray(compiled_quickly(_derivatives, static=1)(program.density, point, program.batch.arrays, draws))


def by_hand(draws):
    rate, y = 0.3 * np.exp(0.3 * draws)[..., None] * TIMES[1:], TABLE.y.dropna().to_numpy().reshape(2, 1, 2)
    mean = 1 - np.exp(-rate)
    residual = (y - mean) / (0.2 * mean)
    by_rate = np.sum((residual * y / (0.2 * mean) - 1) / mean * rate * np.exp(-rate), axis=-1)
    value = stats.norm.logpdf(y, mean, 0.2 * mean).sum(axis=-1) + stats.norm.logpdf(draws)
    return np.stack([value, 0.3 * by_rate - draws, by_rate, np.sum(residual**2 - 1, axis=-1)])


DRAWS = np.array([[-1.0, 0.5, 2.0], [0.0, 1.5, 40.0]])


@pytest.mark.slow
@pytest.mark.parametrize("name", DECAYS)
def test_value_and_gradient_are_those_of_the_closed_form(name):
    decay, fast = DECAYS[name]
    program = build(rising(decay), TABLE)
    assert program.density.fast == fast
    draws = DRAWS if name in ("diffrax", "error_if") else DRAWS.clip(max=2)
    # The last draw of these two makes their code raise an error. It alone is lost.
    found, usable = derivatives(program, draws), draws < 40
    exactness = 1e-6 if name in ("diffrax", "odeint") else 1e-12
    np.testing.assert_allclose(found[:, usable], by_hand(draws)[:, usable], rtol=exactness, atol=exactness)
    assert np.isnan(found[0, ~usable]).all()


@pytest.mark.parametrize(
    ("part", "wrong", "offset"),
    [
        ("VECTORISED", {"log": lambda x: jnp.log(x.astype(jnp.float32)).astype(float)}, 1e-30),
        ("_sum", lambda array, axes: array.mean(tuple(axes)), 2e-30),
        ("ELEMENTWISE", None, 3e-30),
        (
            "_dot",
            lambda operands, dimensions, linear, dot=lanes._dot: dot(operands, dimensions, linear) * (1 + any(linear)),
            4e-30,
        ),
    ],
    ids=["a rounded value", "a wrong value", "a crash", "a wrong gradient"],
)
def test_a_fast_path_that_goes_wrong_is_not_taken(monkeypatch, part, wrong, offset):
    # The offset makes each program a new one, for which no compiled code is at hand.
    model = rising(lambda k, own, t: closed_form(k, own, t) @ np.eye(3) + offset * t)
    monkeypatch.setattr(lanes, part, wrong)
    program = build(model, TABLE)
    assert not program.density.fast
    np.testing.assert_allclose(derivatives(program, DRAWS.clip(max=2)), by_hand(DRAWS.clip(max=2)), atol=1e-11)


def test_a_parameter_in_awkward_units_keeps_the_fast_path():
    def model(t, y=None):
        sample("y", dist.Normal(jnp.sin(1e5 * param("frequency", 1e-5) * t + sample("z", dist.Normal()))), obs=y)

    assert build(model, TABLE).density.fast


@pytest.mark.parametrize(("error", "agrees"), [(0.01, True), (1.0, False)])
def test_a_solvers_slope_that_happens_to_be_small_may_have_the_error_of_the_others(error, agrees):
    """Or else one row more or less decides whether the plain gradient is compiled too."""
    values, slopes = np.zeros((3, 2)), np.array([2.0, -80.0, 300.0])
    assert comparison._agree((values, slopes + error), (values, slopes), comparison._ADAPTIVE_TOLERANCES) == agrees


def test_a_callback_keeps_all_digits_on_a_thread_without_float64():
    values = (np.array([1 + 1e-15, 1e300]), np.array(2**53 + 1), np.array([1e-15 + 1e300j]), np.array([True, False]))
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values)
    staged = Staged(lambda: jax.pure_callback(lambda *args: args, shapes, *values), [()])
    code = jax.jit(lambda: staged(0)).lower().compile()
    with jax.enable_x64(False):
        found = jax.device_get(code())
    assert [x.tolist() for x in found] == [x.tolist() for x in values]


def test_a_step_without_a_derivative_is_refused():
    program = build(rising(lambda k, own, t: jax.pure_callback(np.exp, t, -k * own * t)), TABLE)
    with pytest.raises(ModelError, match=r"cannot differentiate.*custom_jvp"):
        derivatives(program, DRAWS)


def test_printing_the_observations_does_not_make_a_distribution_depend_on_them():
    def model(t, y=None):
        jax.debug.callback(lambda y: None, y)
        sample("y", dist.Normal(t, 1e-9), obs=y)

    np.testing.assert_allclose(ppnlme.simulate(model, TABLE).y, TABLE.t.where(TABLE.t > 0), atol=1e-7)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", [pytest.param("diffrax", marks=pytest.mark.exhaustive), "callback"])
def test_every_method_gives_what_it_gives_for_the_closed_form(name):
    design = pd.DataFrame({"ID": np.repeat(range(12), 3), "t": np.tile(TIMES, 12), "MDV": np.tile([1, 0, 0], 12)})
    data = ppnlme.simulate(rising(closed_form), design)

    def results(decay):
        model = rising(decay)
        fitted = ppnlme.fit(model, data, progress=False)
        found = {"simulate": ppnlme.simulate(model, design).y.dropna(), "fit": fitted.summary()[["estimate", "se"]]}
        for kernel in ("mh", "nuts"):
            found[kernel] = ppnlme.fit(model, data, kernel=kernel, progress=False).summary()["estimate"]
        for method in ("case", "par", "np", "cnp"):
            found[method] = ppnlme.bootstrap(fitted, method, replicates=4, progress=False).draws.to_dataarray()
        if decay is with_diffrax:
            with pytest.raises(ModelError, match=r"second derivatives.*ForwardMode"):
                ppnlme.asymptotic(fitted, "linearised")
        else:
            found["linearised"] = ppnlme.asymptotic(fitted, "linearised").summary()["se"]
        found["posterior"] = ppnlme.posterior(fitted, draws=500, chains=2, warmup=150, progress=False).summary()[
            "estimate"
        ]
        return found

    expected = results(closed_form)
    for method, found in results(DECAYS[name][0]).items():
        np.testing.assert_allclose(
            found, expected[method], rtol=0.08 if method == "posterior" else 0.02, err_msg=method
        )
