import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dosing_reference import concentrations, dose, random_table, stack, table
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from ppnlme import DataError, ModelError, pk
from ppnlme._lanes.staging import is_solver
from ppnlme.pk._groups import in_groups
from ppnlme.pk._solvers import RODAS4, TSIT5, invert, method_of


def oral(t, y, args):
    ka, k = args
    return [-ka * y[0], ka * y[0] - k * y[1]]


@pytest.mark.slow
@pytest.mark.parametrize("varying", [None, "start"])
def test_random_padded_records_match_matrix_exponentials(varying):
    rng, rows = np.random.default_rng(0), 12
    frames = [random_table(rng, rng.integers(1, rows + 1), 2, ("infusions", "series", "resets")) for _ in range(35)]
    k = 0.1 * rng.uniform(0.5, 2, rows if varying else None)
    options = {
        "lag": {1: rng.choice([0, 0.25, 4, 13], rows), 2: rng.choice([0, 2, 4], rows)},
        "bioavailability": {1: rng.choice([0, 0.5, 2], rows)},
        "rate": {1: 10.0, 2: 20.0},
        "duration": {1: 2.0, 2: rng.choice([0, 2, 9.0], rows)},
        "covariates_from": varying or "end",
    }
    result = jax.vmap(lambda events: pk.ode(oral, events, jnp.zeros(2), (0.8, k), **options))(stack(frames, rows))
    assert result.shape == (35, rows, 2) and np.isfinite(result).all()
    for frame, found in zip(frames, result, strict=True):
        expected = concentrations(frame, cl=k, v=1.0, ka=0.8, **options)
        assert_allclose(found[: len(frame), 1], expected, rtol=2e-5, atol=1e-7, err_msg=frame.to_string())


@pytest.mark.slow
@pytest.mark.parametrize("varying", [False, True])
def test_gradients_match_finite_differences_even_when_a_dose_arrives_at_a_row(varying):
    first = dose(0, 100, II=12, ADDL=2) if varying else dose(0, 100, SS=1, II=12, ADDL=2)
    frame = table(first, 0.5, 2, dose(5, 50, CMT=2, RATE=-2), 6, 12.5, 20, 90)
    events = pk.events(frame)
    scale = np.linspace(1, 2, 8) if varying else 1.0

    def options(x):
        return {"lag": {1: x[2]}, "bioavailability": {1: x[3] * scale}, "duration": {2: x[4]}}

    def by_ode(x):  # closes over ka
        states = pk.ode(lambda t, y, k: oral(t, y, (x[0], k)), events, [0, 0], x[1] * scale, **options(x))
        return jnp.log1p(states[:, 1]).sum()

    def exact(x):
        return np.log1p(concentrations(frame, ka=x[0], cl=x[1] * scale, v=1.0, **options(x))).sum()

    x = np.array([3.0, 0.1, 0.5, 0.8, 2.5])
    from_below = [(exact(x) - exact(x - shift)) / 1e-8 for shift in 1e-8 * np.eye(5)]  # where the dose has arrived
    assert_allclose(jax.jit(jax.grad(by_ode))(x), from_below, rtol=1e-4)


def test_saturable_elimination_and_its_steady_state():
    def saturable(t, y, vmax):
        return -vmax * y / (20 + y)

    def exact(start, time, vmax=10):
        return 20 * lambertw(start / 20 * np.exp((start - vmax * time) / 20)).real

    events = pk.events(table(dose(0, 100), 5, dose(30, 100, SS=1, II=12), 33))
    found = jax.vmap(lambda vmax: pk.ode(saturable, events, [0.0], vmax)[:, 0])(np.array([10.0, 8.0]))
    peak = 100
    for _ in range(300):
        peak = 100 + exact(peak, 12)
    assert_allclose(found[0], [100, exact(100, 5), peak, exact(peak, 3)], rtol=1e-5)
    assert_allclose(found[1], [100, exact(100, 5, 8), np.nan, np.nan], rtol=1e-5)  # 8 × 12 < 100: it piles up for ever


def test_steady_state_keeps_a_baseline_and_refuses_an_area_under_the_curve():
    events = pk.events(table(dose(0, 10, SS=1, II=2), dose(0, 10, SS=2, II=2)))

    def solve(gathers):
        return pk.ode(lambda t, y, _: [5 - y[0], gathers * y[0]], events, [5.0, 3.0])

    found, peak = jax.vmap(solve)(np.array([0.0, 1.0])), 10 / (1 - np.exp(-2))
    assert_allclose(found[0], [[5 + peak, 3], [5 + 2 * peak, 3]], rtol=1e-5)
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize("draws", [11, 35])
def test_nested_batches_are_solved_in_groups_without_changing_results(draws):
    def function(x, y):
        return x * y, x + 1

    x, y = np.arange(3.0 * 7 * draws).reshape(3, 7, draws), np.arange(7.0)
    batched = jax.vmap(jax.vmap(jax.vmap(in_groups(lambda vectorise: vectorise(function)), (0, None))), (0, None))
    assert_allclose(jax.jit(batched)(x, y), function(x, y[:, None]))


def test_a_solve_is_traced_once_but_never_for_another_field_or_derivative():
    events, chosen = pk.events(table(dose(0, 1.0), 2)), {}

    def last(k):
        @jax.custom_jvp
        def rate(k):
            return chosen["factor"] * k

        rate.defjvp(lambda k, tangent: (rate(*k), chosen["slope"] * tangent[0]))
        own = rate if chosen["slope"] else lambda k: chosen["factor"] * k
        return pk.ode(lambda t, y, k: -own(k) * y / 2, events, [0.0], k)[-1, 0]

    def solver():
        return next(x.params["jaxpr"] for x in jax.make_jaxpr(lambda k: last(k))(0.5).eqns if is_solver(x))

    for factor, slope in ((1.0, None), (3.0, None), (3.0, 1.0), (3.0, 2.0)):
        chosen.update(factor=factor, slope=slope)
        value = np.exp(-factor / 2)
        assert_allclose(jax.value_and_grad(last)(0.5), (value, -(slope or factor) * value), rtol=1e-4)
        assert (solver() is solver()) == (slope is None)


def test_a_reset_returns_to_y0_and_the_field_sees_the_tables_time():
    events = pk.events(table(dose(2, 5), 4, {"TIME": 1, "EVID": 3}, 3))
    value, slope = jax.jvp(lambda start: pk.ode(lambda t, y, _: [t], events, [start]), (7.0,), (1.0,))
    assert_allclose(value[:, 0], [12, 12 + 6, 7, 7 + 4])
    assert_allclose(slope, 1)


def test_sensitivities_are_accurate_while_the_state_rests_at_its_baseline():
    time = np.array([0, 0.3, 10, 30, 60])
    events = pk.events(table(*time))

    def response(effect):
        return pk.ode(lambda t, y, _: 200 * (1 + effect) - 2 * y, events, [100.0])[:, 0]

    assert_allclose(jax.jacrev(response)(0.0), 100 * (1 - np.exp(-2 * time)), rtol=1e-3)


def test_a_failed_solve_is_nan_for_that_draw_only():
    events = pk.events(table(dose(0, 1), 0.5, 30))

    def first_rows(x):
        states = pk.ode(lambda t, y, x: x[0] * y**2 - x[1] * (y - 0.5), events, [0.0], x)
        return states[1, 0], states[:, 0]

    draws = np.array([[-1, 0], [1, 0], [0, 1e9], [np.nan, 0]])  # fine, infinite at time 1, too stiff, undefined
    gradient, states = jax.jit(jax.vmap(jax.grad(first_rows, has_aux=True)))(draws)
    assert_allclose(states, [[1, 2 / 3, 1 / 31], [1, 2, np.nan], [1, np.nan, np.nan], [np.nan] * 3], rtol=1e-5)
    assert_allclose(gradient[:2, 0], [0.5 / 1.5**2, 2], rtol=1e-4)


def test_fast_absorption_does_not_use_up_the_steps():
    frame = table(dose(0, 100, ADDL=60, II=24), 1500)
    found = pk.ode(oral, pk.events(frame), [0, 0], (200.0, 0.05))[:, 1]
    assert_allclose(found, concentrations(frame, cl=0.05, v=1.0, ka=200.0), rtol=1e-5)


def test_stiff_solver_on_robertsons_problem():
    def robertson(t, y, k):
        return [-k * y[0] + 1e4 * y[1] * y[2], k * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]

    def exact(k):
        return solve_ivp(robertson, (0, 400), [1, 0, 0], "LSODA", args=(k,), rtol=1e-11, atol=1e-14).y[:, -1]

    events = pk.events(table(dose(0, 1), 400))

    def solve(k):
        return jax.jvp(lambda k: pk.ode(robertson, events, [0, 0, 0], k, stiff=True)[1], (k,), (1.0,))

    value, slope = jax.jit(jax.vmap(solve))(np.array([0.04, np.inf]))
    assert_allclose(value[0], exact(0.04), rtol=1e-4)
    assert_allclose(slope[0], (exact(0.04001) - exact(0.03999)) / 2e-5, rtol=1e-3)
    assert np.isnan(value[1]).all()


def _riccati(t, y):
    return [jnp.cos(t) * y[0] ** 2]  # y = 1 / (2 - sin t)


@pytest.mark.parametrize("method", [RODAS4, TSIT5])
def test_solvers_have_their_order(method):
    @jax.jit
    def error(length):
        start = [jnp.asarray(1 / (2 - np.sin(0.3)))]
        return method.step(_riccati, 0.3, 0.3 + length, start)[0][0] - 1 / (2 - jnp.sin(0.3 + length))

    assert np.log2(abs(error(0.1) / error(0.05))) > method.order + 0.7


def test_tsit5_takes_the_step_that_diffrax_takes():
    ours, theirs = (x.step(_riccati, 0.3, 1.1, [jnp.asarray(0.6)]) for x in (TSIT5, method_of(diffrax.Tsit5(), False)))
    assert_allclose(np.abs(ours), np.abs(theirs), rtol=1e-10)


def test_inverse_pivots():
    matrix = np.array([[0, 2, 1], [1e-14, 0, 3], [4, 1, 0]])
    assert_allclose(invert(matrix) @ matrix, np.eye(3), atol=1e-14)


def test_another_solver_in_single_precision_with_tiny_amounts():
    frame = table(dose(0, 1e-9, RATE=1e-9), 0.5, 12)
    with jax.enable_x64(False):
        found = pk.ode(oral, pk.events(frame), [0, 0], jnp.array([1.0, 0.1]), solver=diffrax.Dopri5())
    assert found.dtype == jnp.float32
    assert_allclose(found[:, 1], concentrations(frame, cl=0.1, v=1.0, ka=1.0), rtol=1e-4)


def test_a_vector_of_parameters_may_be_as_long_as_the_table():
    frame = table(dose(0, 100), 3)
    found = pk.ode(oral, pk.events(frame), [0, 0], np.array([1.0, 0.1]))
    assert_allclose(found[:, 1], concentrations(frame, cl=0.1, v=1.0, ka=1.0), rtol=1e-5)
    with pytest.raises(ModelError, match="one per row or one per state"):
        pk.ode(lambda t, y, k: -k * y, pk.events(frame), [0, 0], np.array([1.0, 0.1]))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"y0": [0.0]}, DataError, r"row 1 \(subject 1\).*compartment 2"),
        ({"y0": [0, 0, 0]}, ModelError, "3 states"),
        ({"y0": 0.0}, ModelError, "y0 must be"),
        ({"rtol": 0}, ModelError, "rtol"),
        ({"solver": diffrax.Euler()}, ModelError, "adaptive"),
        ({"solver": diffrax.Kvaerno5()}, ModelError, "stiff=True"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        pk.ode(oral, pk.events(table(dose(0, 100, CMT=2), 1)), **{"y0": [0, 0], "args": (1.0, 0.1)} | changes)
