"""What `pk.compartments` and `pk.ode` cost, for one subject's value and gradient."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from benchmarks.by_hand import milliseconds
from ppnlme import pk
from ppnlme._runtime import compiled, double_precision

_DRAWS, _PARAMETERS = 256, 5
Curve = Callable[[pk.Events, Array], Array]  # of factors near 1 on the typical parameters


def _records(rows: int, doses: int, **items: float) -> pk.Events:
    """A row every two hours, with the doses evenly among them."""
    is_dose = np.arange(rows) % (rows // doses) == 0
    columns = {name: value * is_dose for name, value in {"AMT": 100.0, **items}.items()}
    return pk.events(pd.DataFrame({"TIME": 2.0 * np.arange(rows), **columns}))


def _one(events: pk.Events, x: Array, **options: Any) -> Array:
    return pk.compartments(events, cl=2 * x[0], v=20 * x[1], **options)


def _two(events: pk.Events, x: Array, **options: Any) -> Array:
    return _one(events, x, q=[4 * x[2]], vp=[40 * x[3]], **options)


def _saturable(events: pk.Events, x: Array) -> Array:
    def slopes(t: Array, y: Array, _: None) -> list[Array]:
        return [-x[0] * y[0], x[0] * y[0] - 10 * x[1] * y[1] / (20 * x[2] + y[1])]

    return pk.ode(slopes, events, [0.0, 0.0])[:, 1]


def _turnover(events: pk.Events, x: Array, by_row: Any = 1.0, **options: Any) -> Array:
    def slopes(t: Array, y: Array, elimination: Array) -> list[Array]:
        response = 0.05 * x[3] * (100 / (1 + y[2] / (30 * x[4])) - y[3])
        return [-x[0] * y[0], x[0] * y[0] - elimination * y[1], 0.3 * x[2] * (y[1] - y[2]), response]

    return pk.ode(slopes, events, [0.0, 0.0, 0.0, 100.0], 0.1 * x[1] * by_row, **options)[:, 3]


def dosing() -> Iterator[tuple[str, dict[str, Any]]]:
    """CPU microseconds for each of many draws, without compilation."""
    draws = np.random.default_rng(0).lognormal(0.0, 0.3, (_DRAWS, _PARAMETERS))
    with double_precision():
        short, drift = _records(24, 2), np.linspace(0.8, 1.2, 24)
        cases: dict[str, tuple[Curve, pk.Events]] = {
            "boluses": (_one, short),
            "depot_and_lag": (lambda e, x: _one(e, x, ka=x[2], lag={1: x[3] / 2}), short),
            "two_with_infusions": (_two, _records(24, 2, RATE=40.0)),
            "150_lagged_infusions": (lambda e, x: _two(e, x, lag={1: x[4] / 2}), _records(300, 150, RATE=100.0)),
            "50_series": (lambda e, x: _one(e, x, ka=x[2]), _records(300, 50, II=12.0, ADDL=99)),
            "michaelis_menten": (_saturable, short),
            "turnover": (_turnover, short),
            "turnover_by_row": (lambda e, x: _turnover(e, x, drift), short),
            "turnover_stiff": (lambda e, x: _turnover(e, x, stiff=True), short),
        }
        for name, (curve, events) in cases.items():
            yield (
                name,
                {"rows": events.rows, "microseconds": 1000 * milliseconds(_batch(curve), events, draws) / _DRAWS},
            )


def _batch(curve: Curve) -> Callable[..., Any]:
    return compiled(jax.vmap(jax.value_and_grad(lambda events, x: jnp.sum(curve(events, x)), 1), (None, 0)))
