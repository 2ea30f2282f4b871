"""The few lines that several programs of the catalogue share. They are plain NumPyro, to import or to copy."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.primitives import apply_stack


def positive(name: str, start: ArrayLike) -> Array:
    """A population parameter above 0.

    Args:
        name: Its name.
        start: Its starting value.

    Examples:
        >>> positive("sigma", 0.1)
        0.1
    """
    return numpyro.param(name, start, constraint=constraints.positive)


def lognormal(name: str, median: float, variance: float) -> Array:
    """A parameter that is log-normal between subjects.

    Args:
        name: For ``"CL"``, `CL` is the median, `omega2_CL` the variance of the logarithm, and `CL_i` a subject's own
            value.
        median: The starting value of the median.
        variance: The starting value of the variance.

    Examples:
        >>> sites = numpyro.handlers.trace(numpyro.handlers.seed(lognormal, 0)).get_trace("CL", 2.0, 0.1)
        >>> list(sites)
        ['CL', 'omega2_CL', 'CL_i']
    """
    typical, omega2 = positive(name, median), positive(f"omega2_{name}", variance)
    return numpyro.sample(f"{name}_i", dist.LogNormal(jnp.log(typical), jnp.sqrt(omega2)))


def contrast(name: str, column: Any) -> Array:
    """The effect of a factor on each row: 0 at its first level, and a parameter such as ``b[high]`` at each other.

    Args:
        name: The parameter's name. Its dimension is named after the column, unless that name is taken.
        column: An argument of the program, as it arrives: a column in `categories` or `levels`, or a `Categorical`.
            Under NumPyro alone, it holds codes 0, 1, … or is a pandas `Categorical`.

    Examples:
        >>> with numpyro.handlers.substitute(data={"b": jnp.array([2.0, 5.0])}):
        ...     contrast("b", np.array([0, 2, 1, 0])).tolist()
        [0.0, 5.0, 2.0, 0.0]
    """
    count = None
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        column, count = pd.Categorical(column).codes, len(column.dtype.categories)

    def codes(name: str, column: Any) -> np.ndarray:
        return np.arange(count or np.max(np.asarray(column)) + 1)

    # ppnlme answers this message with what stands for each level of the whole table. With no answer, `codes` runs.
    marks = apply_stack({"type": "levels", "fn": codes, "args": (name, column), "kwargs": {}, "value": None})["value"]
    if len(marks) < 2:
        raise ValueError(f"The contrast {name!r} needs a column with two levels or more. Remove it, or list them all.")
    effects = numpyro.param(name, np.zeros(len(marks) - 1))
    return jnp.sum((jnp.asarray(column)[..., None] == marks[1:]) * effects, axis=-1)


def oral_curve(dose: ArrayLike, time: ArrayLike, ka: ArrayLike, v: ArrayLike, cl: ArrayLike) -> Array:
    """The concentration after one oral dose: dose*ka / (v*(ka - k)) * (exp(-k*time) - exp(-ka*time)), k = cl / v.

    It is written so that it stays accurate, with its gradient, when ka is at or near k.

    Args:
        dose: The amount.
        time: The time since the dose.
        ka: The rate of absorption.
        v: The volume.
        cl: The clearance.

    Examples:
        >>> round(float(oral_curve(100.0, 2.0, ka=0.5, v=10.0, cl=5.0)), 3)
        3.679
    """
    slow, fast = jnp.minimum(ka, cl / v), jnp.maximum(ka, cl / v)
    gap = (fast - slow) * time
    apart = jnp.where(gap > 1e-6, gap, 1.0)
    rise = jnp.where(gap > 1e-6, -jnp.expm1(-apart) / apart, 1 - gap / 2)
    return jnp.asarray(dose * ka / v * time * jnp.exp(-slow * time) * rise)
