"""One step of an ODE solver, for many small systems at once. Diffrax takes a second to import, so only a user's own
choice of solver does that."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ppnlme._errors import ModelError
from ppnlme._lanes import solve
from ppnlme.pk._field import State

Slopes = Callable[[Array, State], State]


class Method(NamedTuple):
    step: Callable[[Slopes, Array, Array, State], tuple[State, State]]  # from t0 to t1: the state, and its error
    order: int


def method_of(solver: Any, stiff: bool) -> Method:
    if solver is None:
        return RODAS4 if stiff else TSIT5
    import diffrax

    # The derivative of Diffrax's implicit solvers raises an error on a wild draw, where NaN is needed.
    if stiff or not isinstance(solver, diffrax.AbstractERK):
        raise ModelError(
            "`solver` takes an adaptive explicit Runge-Kutta solver of Diffrax, such as diffrax.Dopri8(). "
            "For a stiff system pass stiff=True instead."
        )
    solver = dataclasses.replace(solver, scan_kind="lax")  # the kind of loop that forward mode can differentiate

    def step(slopes: Slopes, t0: Array, t1: Array, y0: State) -> tuple[State, State]:
        arguments = diffrax.ODETerm(lambda t, y, _: slopes(jnp.asarray(t), y)), t0, t1, y0, None
        y1, error, _, _, result = solver.step(*arguments, solver.init(*arguments), True)
        return y1, [jnp.where(result == diffrax.RESULTS.successful, x, jnp.inf) for x in error]

    return Method(step, solver.order(diffrax.ODETerm(lambda t, y, _: y)))


def _combine_states(weights: Any, stages: list[State]) -> State:
    return [_combine(weights, list(slopes)) for slopes in zip(*stages, strict=True)]


def _combine(weights: Any, stages: list[Array]) -> Array:
    terms = [float(weight) * stage for weight, stage in zip(weights, stages, strict=False) if weight]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros(())


# Tsitouras (2011), Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying assumption.
_FRACTIONS = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
_WEIGHTS = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_ERRORS = (
    *(0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629),
    *(-0.5823571654525552, 0.45808210592918686, -1 / 66),
)


def _tsit5(slopes: Slopes, t0: Array, t1: Array, y0: State) -> tuple[State, State]:
    """With the loop over stages written out, which is faster under vmap. Its last stage is the solution."""
    length, stages = t1 - t0, [_stored(slopes(t0, y0))]
    for weights, fraction in zip(_WEIGHTS, _FRACTIONS, strict=True):
        y1 = _stored([y + length * slope for y, slope in zip(y0, _combine_states(weights, stages), strict=True)])
        stages.append(_stored(slopes(t0 + fraction * length, y1)))
    return y1, [length * slope for slope in _combine_states(_ERRORS, stages)]


def _stored(state: State) -> State:
    """XLA would otherwise compute each stage again inside every later one."""
    return jax.lax.optimization_barrier(state)


# Hairer and Wanner's RODAS (Solving Ordinary Differential Equations II, section IV.7), a row per stage.
_GAMMA = 0.25
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)


def _rodas4(slopes: Slopes, t0: Array, t1: Array, y0: State) -> tuple[State, State]:
    """An L-stable Rosenbrock method, for stiff systems.

    The derivative of Diffrax's own implicit solvers raises an error when a step is not finite, which would stop a fit
    at its first wild draw. This one has no iteration that could fail.
    """

    def field(t: Array, y: Array) -> Array:
        return jnp.stack(slopes(t, list(y)))

    length, start = t1 - t0, jnp.stack(y0)
    drift, jacobian = jax.jacfwd(field, argnums=(0, 1))(t0, start)
    # A slope that is infinite at the start, as of a root at 0, is gone a moment later.
    drift, jacobian = (jnp.where(jnp.isfinite(part), part, 0.0) for part in (drift, jacobian))
    inverse = invert(jnp.eye(len(y0)) / _GAMMA - length * jacobian)
    stages: list[Array] = []
    for time, weight, point, coupling in zip(_TIMES, _DRIFTS, _POINTS, _COUPLINGS, strict=True):
        y = start + length * _combine(point, stages)
        right = field(t0 + time * length, y) + _combine(coupling, stages) + weight * length * drift
        stages.append(jnp.sum(inverse * right, axis=1))
    error = length * stages[-1]
    return list(y + error), list(error)


TSIT5, RODAS4 = Method(_tsit5, 5), Method(_rodas4, 4)


@jax.custom_jvp
def invert(matrix: Array) -> Array:
    return solve(matrix, jnp.eye(len(matrix)), pivoting=True)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
