"""Calls from compiled code back into Python, rewritten in the trace so that they work within a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ppnlme._lanes.rewriting import Equations, calling, rewritten, shape_of

_WORD = np.dtype(np.uint32)
_PRINTS = ("debug_callback", "debug_print")


def with_exact_callbacks(closed: Any) -> Any:
    """Let each `jax.pure_callback` compute in float64, and be mapped even if its author did not say how.

    XLA may run a callback on a thread of its own. Float64 is off there, so JAX rounds the arguments to float32 and
    rejects the results. Pairs of 32-bit words pass untouched.
    """

    def exact(equation: Any) -> Any:
        if equation.primitive.name != "pure_callback" or _raises(equation) or isinstance(_function(equation), _InWords):
            return equation
        callback, method = equation.params["callback"], equation.params["vmap_method"] or "sequential"
        inputs, outputs = (tuple(v.aval.dtype for v in side) for side in (equation.invars, equation.outvars))

        @jax.custom_jvp
        def call(*args: Array) -> list[Array]:
            shapes = [jax.eval_shape(_to_words, shape_of(variable)) for variable in equation.outvars]
            words = jax.pure_callback(
                _InWords(callback, inputs, outputs), shapes, *map(_to_words, args), vmap_method=method
            )
            return list(map(_from_words, words, outputs))

        call.defjvp(_no_derivative)  # words are integers, whose derivative JAX would take to be 0
        return calling(call, equation)

    return rewritten(closed, lambda equations: list(map(exact, equations)))


def with_errors_as_nan(closed: Any) -> Any:
    """Where Diffrax or `equinox.error_if` would raise, give NaN: one extreme draw must not end a fit."""

    def change(equations: Equations) -> Equations:
        # Equinox raises if any member of a batch fails. Each member must now decide for itself.
        wanted, result = set[Any](), []
        for equation in reversed(equations):
            name = equation.primitive.name
            if _guards(equation) or (name == "convert_element_type" and equation.outvars[0] in wanted):
                wanted.update(v for v in equation.invars if not isinstance(v, core.Literal))
            elif name == "unvmap_any" and equation.outvars[0] in wanted:
                equation = calling(lambda failed: [jnp.any(failed)], equation)
            result.append(equation)
        return result[::-1]

    def silence(equation: Any) -> Any:
        if not _raises(equation):
            return equation
        shapes = [shape_of(variable) for variable in equation.outvars]
        return calling(lambda *_: [jnp.full_like(x, np.nan if _is_float(x) else 0) for x in shapes], equation)

    return rewritten(rewritten(closed, change), lambda equations: list(map(silence, equations)))


def without_prints(closed: Any) -> Any:
    return rewritten(closed, lambda equations: [e for e in equations if e.primitive.name not in _PRINTS])


@dataclass(frozen=True)
class _InWords:
    callback: Callable[..., Any]
    inputs: tuple[np.dtype, ...]
    outputs: tuple[np.dtype, ...]

    def __call__(self, *words: Any) -> list[np.ndarray]:
        with jax.enable_x64(True):
            args = [
                jnp.asarray(np.ascontiguousarray(x).view(dtype)[..., 0] if _is_wide(dtype) else x)
                for x, dtype in zip(words, self.inputs, strict=True)
            ]
            results = [np.asarray(x, dtype) for x, dtype in zip(self.callback(*args), self.outputs, strict=True)]
        return [np.ascontiguousarray(x[..., None]).view(_WORD) if _is_wide(x.dtype) else x for x in results]


def _no_derivative(primals: Any, tangents: Any) -> Any:
    raise ValueError("a jax.pure_callback has no derivative of its own")


def _is_wide(dtype: np.dtype) -> bool:
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _to_words(x: Array) -> Array:
    if x.dtype == np.complex128:
        return jnp.concatenate([_to_words(x.real), _to_words(x.imag)], axis=-1)
    return lax.bitcast_convert_type(x, _WORD) if _is_wide(x.dtype) else x


def _from_words(x: Array, dtype: np.dtype) -> Array:
    if dtype == np.complex128:
        return lax.complex(*(lax.bitcast_convert_type(half, np.float64) for half in jnp.split(x, 2, axis=-1)))
    return lax.bitcast_convert_type(x, dtype) if _is_wide(dtype) else x


def _function(equation: Any) -> Any:
    return getattr(equation.params["callback"], "callback_func", None)


def _raises(equation: Any) -> bool:
    """Whether it is the callback by which Equinox reports an error, in a computation that has a float to spoil."""
    if equation.primitive.name != "pure_callback" or not any(_is_float(v.aval) for v in equation.outvars):
        return False
    return getattr(_function(equation), "__module__", None) == "equinox._errors"


def _guards(equation: Any) -> bool:
    """Whether it is the branch around such a callback."""
    if equation.primitive.name not in ("cond", "custom_jvp_call"):
        return False
    return any(_raises(e) or _guards(e) for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
