"""The benchmark's part on what ppnlme does by hand: each beside the library routine that could take its place."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import special
from scipy import integrate, stats

import ppnlme
from ppnlme import pk
from ppnlme._distributions.incomplete import beta_tails, gamma_tails
from ppnlme._estimation import Likelihood
from ppnlme._lanes import linalg
from ppnlme._runtime import compiled, double_precision

_LEAST_SECONDS = 0.5  # of calls, for each timing
_SYSTEMS = 256


def by_hand() -> Iterator[tuple[str, dict[str, Any]]]:
    """Times are CPU milliseconds, without compilation."""
    with double_precision():
        for part in (_lanes, _small_matrices, _tails, _solvers):
            yield part.__name__.strip("_"), part()


def milliseconds(function: Callable[..., Any], *args: Any) -> float:
    jax.block_until_ready(function(*args))
    began, calls = time.process_time(), 0
    while time.process_time() - began < _LEAST_SECONDS:
        jax.block_until_ready(function(*args))
        calls += 1
    return 1000 * (time.process_time() - began) / calls


def _lanes() -> dict[str, float]:
    """An E step of 100 subjects with 4 doses."""
    design = pd.DataFrame({"id": np.repeat(np.arange(100), 4), "dose": np.tile([0, 100, 300, 1000], 100)})
    basis = ppnlme.fit(ppnlme.models.hill, ppnlme.simulate(ppnlme.models.hill, design), progress=False).basis
    found = {}
    for name, fast in (("own_ms", True), ("vmap_ms", False)):
        program = replace(basis.program, density=replace(basis.program.density, fast=fast))
        likelihood = Likelihood(program, basis.frames(), np.random.default_rng(0))
        found[name] = milliseconds(likelihood.evaluate, basis.maximum.point, 2)
    return found


def _small_matrices() -> dict[str, float]:
    """A Cholesky factor and its inverse, and a solve, for 3 × 3 matrices."""
    roots = np.random.default_rng(0).normal(size=(_SYSTEMS, 3, 3))
    matrices = jnp.asarray(roots @ roots.mT + np.eye(3))

    def own(x: jax.Array) -> Any:
        return linalg.factor(x, 1e-12), linalg.solve(x, x + 1)

    def lapack(x: jax.Array) -> Any:
        root = jnp.linalg.cholesky(x)
        inverse = jax.lax.linalg.triangular_solve(root, jnp.zeros_like(x) + jnp.eye(3), left_side=True, lower=True)
        return root, inverse, jnp.linalg.solve(x, x + 1)

    return {
        "own_ms": milliseconds(compiled(own), jnp.moveaxis(matrices, 0, -1)),
        "lapack_ms": milliseconds(compiled(lapack), matrices),
    }


def _tails() -> dict[str, Any]:
    """The log-probability that a Gamma(3) exceeds 800, and whether a beta's tail has a derivative in its shape."""
    beyond = integrate.quad(lambda x: np.exp(stats.gamma.logpdf(800 + x, 3) + 800), 0, np.inf)[0]
    return {
        "exact": float(np.log(beyond) - 800),
        "own": float(gamma_tails(3.0, 800.0)[1]),
        "jax": str(float(jnp.log(special.gammaincc(3.0, 800.0)))),
        "own_derivative": _works(jax.grad(lambda a: beta_tails(a, 2.0, 0.3, 0.7)[0]), 1.5),
        "jax_derivative": _works(jax.grad(lambda a: special.betainc(a, 2.0, 0.3)), 1.5),
    }


def _works(function: Callable[..., Any], *args: Any) -> bool:
    try:
        jax.block_until_ready(function(*args))
    except (ValueError, RuntimeError):
        return False
    return True


def _solvers() -> dict[str, Any]:
    """Values and gradients of oral doses with saturable elimination, and whether a draw of NaN is survived."""
    events = pk.events(pd.DataFrame({"TIME": [0, 1, 2, 4, 8, 12, 24], "AMT": [100, 0, 0, 0, 0, 0, 0]}))
    draws = jnp.asarray(np.random.default_rng(0).lognormal(np.log([1, 10, 20]), 0.3, (_SYSTEMS, 3)))

    def field(t: Any, y: jax.Array, rates: jax.Array) -> jax.Array:
        return jnp.stack([-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1] / (rates[2] + y[1])])

    def batch(**options: Any) -> Callable[..., Any]:
        def total(rates: jax.Array) -> jax.Array:
            return pk.ode(field, events, [0.0, 0.0], tuple(rates), **options)[:, 1].sum()

        return compiled(jax.vmap(jax.value_and_grad(total)))

    def implicit(rates: jax.Array) -> jax.Array:
        control, start = diffrax.PIDController(1e-6, 1e-7), jnp.array([100.0, 0.0])
        options = {"saveat": diffrax.SaveAt(ts=[1.0, 2, 4, 8, 12, 24]), "max_steps": 500, "throw": False}
        term, solver = diffrax.ODETerm(field), diffrax.Kvaerno5()
        solution = diffrax.diffeqsolve(term, solver, 0, 24, None, start, rates, stepsize_controller=control, **options)
        return solution.ys[:, 1].sum()

    solvers = {"own_tsit5": batch(), "diffrax_tsit5": batch(solver=diffrax.Tsit5())}
    stiff = {"own_rodas4": batch(stiff=True), "diffrax_kvaerno5": compiled(jax.vmap(jax.value_and_grad(implicit)))}
    times = {f"{name}_ms": milliseconds(run, draws) for name, run in (solvers | stiff).items()}
    return times | {f"{name}_survives": _works(run, draws.at[0, 1].set(np.nan)) for name, run in stiff.items()}
