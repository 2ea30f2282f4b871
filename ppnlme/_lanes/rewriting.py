"""Replace equations of a jaxpr, at any depth."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

Equations = list[Any]


def with_reciprocals(closed: Any) -> Any:
    """Multiply by the reciprocal in place of dividing. Then all directions of a derivative share one division."""

    def change(equation: Any) -> Equations:
        if equation.primitive.name != "div" or equation.outvars[0].aval.dtype != jnp.float64:
            return [equation]
        (x, y), shapes = equation.invars, map(shape_of, equation.invars)
        invert, multiply = jax.make_jaxpr(lambda x, y: lax.mul(x, lax.integer_pow(y, -1)))(*shapes).jaxpr.eqns
        return [invert.replace(invars=[y]), multiply.replace(invars=[x, *invert.outvars], outvars=equation.outvars)]

    return rewritten(closed, lambda equations: [new for equation in equations for new in change(equation)])


def shape_of(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def calling(function: Callable[..., list[Array]], equation: Any) -> Any:
    """An equation with the same inputs and outputs, which calls `function`."""
    body = jax.make_jaxpr(function)(*map(shape_of, equation.invars))
    return equation.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": body})


def rewritten(item: Any, change: Callable[[Equations], Equations]) -> Any:
    """Apply `change` to the equations of a jaxpr and of all jaxprs within it. What stays the same is not copied."""

    def same(new: Any, old: Any) -> bool:
        return len(new) == len(old) and all(map(operator.is_, new, old))

    def within(equation: Any) -> Any:
        params = {name: rewritten(value, change) for name, value in equation.params.items()}
        return equation if same(params.values(), equation.params.values()) else equation.replace(params=params)

    if isinstance(item, tuple):
        parts = [rewritten(part, change) for part in item]
        return item if same(parts, item) else getattr(item, "_make", tuple)(parts)
    if not isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        return item
    jaxpr = item.jaxpr if isinstance(item, core.ClosedJaxpr) else item
    equations = change(list(map(within, jaxpr.eqns)))
    if same(equations, jaxpr.eqns):
        return item
    return (
        jaxpr.replace(eqns=equations) if item is jaxpr else core.ClosedJaxpr(jaxpr.replace(eqns=equations), item.consts)
    )
