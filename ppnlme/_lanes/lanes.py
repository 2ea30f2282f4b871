"""Evaluate a jaxpr for many subjects and draws at once, with both on the last two axes of every array.

This computes what two nested `vmap`s would, with two differences.

- Speed. `vmap` puts the mapped axes first, which leaves a CPU's vector units a last axis of three or four rows. Here
  the last axis holds the draws, short sums are written out so that XLA fuses them, and logarithms are vectorised.
- Zero cotangents stay zero. What a program computes at a row that is masked out may be infinite or NaN, and reverse
  mode would multiply it by a zero cotangent to give NaN.

A lane axis has length 1 in every array that does not vary along it. `evaluate_plainly` has the same arguments and
results, but leaves the mapping to `vmap`.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ppnlme._lanes.elementary import VECTORISED, broadcast, replaced
from ppnlme._lanes.staging import apply, scan_counts

ELEMENTWISE = frozenset(
    """abs add and ceil convert_element_type cos div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le lgamma digamma log log1p logistic lt max min mul ne neg not or pow rsqrt sign sin sqrt square sub
    tanh""".split()  # noqa: SIM905
)
# Their parameters name axes from the front, so they mean the same with two more at the back.
_KEEPS_LANES = frozenset(["concatenate", "rev", "split", "squeeze", "stack", "unstack"])
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_COSTS = {"log": 30, "log1p": 30, "pow": 40, "exp": 15, "div": 6, "reduce_sum": 6, "broadcast_in_dim": 0, "squeeze": 0}
_COST_OF_STORING = 10
_LONGEST_WRITTEN_SUM, _LONGEST_WRITTEN_PAD = 16, 4
_LARGEST_WRITTEN_PRODUCT = 1024


class _Value(NamedTuple):
    array: Array
    linear: bool = False  # it depends on a cotangent
    cost: int = 0  # operations since the last stored array


def evaluate(closed: Any, args: Sequence[Array], cotangents: Sequence[bool]) -> list[Array]:
    """Run a jaxpr on arguments that have two more axes. `cotangents` marks the arguments that seed reverse mode."""
    results = _evaluate(closed, [_Value(*pair) for pair in zip(args, cotangents, strict=True)])
    return [store(result.array) for result in results]


def evaluate_plainly(closed: Any, args: Sequence[Array], cotangents: Sequence[bool]) -> list[Array]:
    """`evaluate` by two nested `vmap`s, with JAX's own rule for every operation. Zero cotangents still stay zero."""
    return _mapped(lambda *args: keeping_zeros(closed, args, cotangents), args)


def keeping_zeros(closed: Any, args: Sequence[Array], cotangents: Sequence[bool]) -> list[Array]:
    """Run a jaxpr as it stands, but for products and quotients of a cotangent that is zero."""

    def run(closed: Any, args: Sequence[_Value]) -> list[_Value]:
        def read(variable: Any) -> _Value:
            return _Value(variable.val) if isinstance(variable, core.Literal) else known[variable]

        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_Value, closed.consts), *args], strict=True))
        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, [read(variable) for variable in equation.invars]
            arrays, linear = [operand.array for operand in operands], [operand.linear for operand in operands]
            if name in ("jit", "pjit") and any(linear):
                results = run(equation.params["jaxpr"], operands)
            elif name in ("mul", "div"):
                results = [_Value(_keep_zero(apply(equation, *arrays)[0], arrays, linear), any(linear))]
            else:
                results = [_Value(x, any(linear)) for x in apply(equation, *arrays)]
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    return [jnp.asarray(x.array) for x in run(closed, list(map(_Value, args, cotangents)))]


def store(array: Array) -> Array:
    """Compute an array once. XLA would otherwise fuse its whole expression into every use."""
    return lax.optimization_barrier(array)


def in_one_loop(function: Callable[..., Array], *arrays: Array) -> Array:
    """A dear elementwise function of arrays of one shape. A short last axis would leave vector registers half empty."""
    return store(function(*(store(store(x).ravel()) for x in arrays))).reshape(arrays[0].shape)


def _evaluate(closed: Any, args: Sequence[_Value]) -> list[_Value]:
    def constant(value: Any, aval: Any) -> _Value:
        return _Value(jnp.asarray(np.asarray(value, aval.dtype)[..., None, None]))

    def read(variable: Any) -> _Value:
        return constant(variable.val, variable.aval) if isinstance(variable, core.Literal) else known[variable]

    jaxpr = closed.jaxpr
    atoms = itertools.chain(jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns))
    uses = Counter(atom for atom in atoms if not isinstance(atom, core.Literal))
    known = dict(zip(jaxpr.invars, args, strict=True))
    known |= {variable: constant(c, variable.aval) for variable, c in zip(jaxpr.constvars, closed.consts, strict=True)}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(variable) for variable in equation.invars]
        if name in _CALLS:
            results = _evaluate(equation.params[_CALLS[name]], operands)
        else:
            linear = [operand.linear for operand in operands]
            cost = sum(operand.cost for operand in operands) + _COSTS.get(name, 1)
            results = [_Value(x, any(linear), cost) for x in _step(equation, [o.array for o in operands], linear)]
        for variable, result in zip(equation.outvars, results, strict=True):
            worthwhile = result.cost * (uses[variable] - 1) > _COST_OF_STORING and result.array.shape[-2:] != (1, 1)
            known[variable] = _Value(store(result.array), result.linear) if worthwhile else result
    return [read(variable) for variable in jaxpr.outvars]


def _step(equation: Any, operands: list[Array], linear: list[bool]) -> list[Array]:
    name, params = equation.primitive.name, equation.params
    doubles = all(operand.dtype == jnp.float64 for operand in operands)
    if name in ELEMENTWISE or name in ("add_any", "select_n"):
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        operands = [broadcast(x, shape) for x in operands]
        if doubles and name in VECTORISED:
            return [VECTORISED[name](*operands)]
        (result,) = apply(equation, *operands)
        return [_keep_zero(result, operands, linear) if name in ("mul", "div") else result]
    if name == "broadcast_in_dim":
        shape, rank = (*params["shape"], *operands[0].shape[-2:]), len(params["shape"])
        return [lax.broadcast_in_dim(operands[0], shape, (*params["broadcast_dimensions"], rank, rank + 1))]
    if name in _KEEPS_LANES:
        lanes = np.broadcast_shapes(*(x.shape[-2:] for x in operands))
        return apply(equation, *(jnp.broadcast_to(x, (*x.shape[:-2], *lanes)) for x in operands))
    if name == "slice":
        lanes, strides = operands[0].shape[-2:], params["strides"] and (*params["strides"], 1, 1)
        return [lax.slice(operands[0], (*params["start_indices"], 0, 0), (*params["limit_indices"], *lanes), strides)]
    if name == "pad" and operands[1].shape == (1, 1):
        return [_pad(operands[0], operands[1][0, 0], params["padding_config"])]
    if name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(operands[0], (*params["new_sizes"], *operands[0].shape[-2:]))]
    if name == "transpose":
        rank = len(params["permutation"])
        return [lax.transpose(operands[0], (*params["permutation"], rank, rank + 1))]
    if name == "scan" and not equation.effects and all(x.aval.dtype == jnp.float64 for x in equation.outvars):
        return _scan(equation, operands)
    if name == "reduce_sum":
        return [_sum(operands[0], params["axes"])]
    if name == "dot_general" and doubles:
        left, right = (math.prod(operand.shape[:-2]) for operand in operands)
        if left * right <= _LARGEST_WRITTEN_PRODUCT:
            return [_dot(operands, params["dimension_numbers"], linear)]
    return _mapped(functools.partial(apply, equation), operands)


def _scan(equation: Any, operands: list[Array]) -> list[Array]:
    """`vmap` would put the lanes first in all that the loop carries and collects."""
    (constants, carried), params = scan_counts(equation), equation.params
    lanes = np.broadcast_shapes(*(x.shape[-2:] for x in operands))

    def spread(arrays: Sequence[Array]) -> list[Array]:
        return [jnp.broadcast_to(x, (*x.shape[:-2], *lanes)) for x in arrays]

    def turn(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = [
            x.array for x in _evaluate(params["jaxpr"], list(map(_Value, [*operands[:constants], *carry, *row])))
        ]
        return spread(results[:carried]), results[carried:]

    start, rows = spread(operands[constants : constants + carried]), operands[constants + carried :]
    carry, collected = lax.scan(turn, start, rows, params["length"], params["reverse"])
    return [*carry, *collected]


def _pad(array: Array, fill: Array, widths: Sequence[tuple[int, int, int]]) -> Array:
    """The derivative of taking a few entries. XLA's own padding is a branch for each number, and is not vectorised."""
    if len(widths) != 1 or min(widths[0]) < 0 or widths[0][2] or not 0 < len(array) <= _LONGEST_WRITTEN_PAD:
        return lax.pad(array, fill, (*widths, (0, 0, 0), (0, 0, 0)))
    places, result = np.arange(-widths[0][0], len(array) + widths[0][1])[:, None, None], fill
    for index, entry in enumerate(store(array) if len(array) > 1 else array):
        result = jnp.where(places == index, entry, result)
    return result


def _keep_zero(product: Array, factors: Sequence[Array], linear: Sequence[bool]) -> Array:
    if not any(linear):
        return product
    cotangent = broadcast(factors[linear.index(True)], product.shape)
    return replaced(lax.eq(cotangent, np.zeros((), cotangent.dtype)), 0, product)


def _sum(array: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        if 0 < array.shape[axis] <= _LONGEST_WRITTEN_SUM:
            terms = [lax.index_in_dim(array, index, axis, keepdims=False) for index in range(array.shape[axis])]
            array = functools.reduce(lax.add, terms)
        else:
            array = array.sum(axis, dtype=array.dtype)
    return array


def _dot(operands: Sequence[Array], dimensions: Any, linear: Sequence[bool]) -> Array:
    """A small matrix product as a sum of elementwise products, over (contracted, batch, left, right, lanes)."""
    contracted, batch = dimensions
    shared = len(contracted[0]) + len(batch[0])
    left, right = (
        jnp.moveaxis(operand, (*contracted[side], *batch[side]), range(shared)) for side, operand in enumerate(operands)
    )
    factors = (
        jnp.expand_dims(left, range(left.ndim - 2, left.ndim + right.ndim - shared - 4)),
        jnp.expand_dims(right, range(shared, left.ndim - 2)),
    )
    return _sum(_keep_zero(factors[0] * factors[1], factors, linear), range(len(contracted[0])))


def _mapped(function: Callable[..., list[Array]], operands: Sequence[Array]) -> list[Array]:
    """Any other primitive, through its own batching rule."""

    def with_unit_axis(inner: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        return lambda *args: [result[..., None] for result in inner(*args)]

    for lane in (-2, -1):
        axes = [-1 if operand.shape[lane] > 1 else None for operand in operands]
        function = jax.vmap(function, axes, -1) if any(axes) else with_unit_axis(function)
    return function(
        *(x.reshape(*x.shape[:-2], *(n for n in x.shape[-2:] if n > 1)) if x.size else _empty(x) for x in operands)
    )


def _empty(array: Array) -> Array:
    return jnp.zeros((*array.shape[:-2], *(n for n in array.shape[-2:] if n > 1)), array.dtype)
