"""Functions traced once and compared by content, so that equal programs share their compiled code.

Comparing the user's function by identity would be wrong both ways: a notebook cell that is run again defines an equal
function, and an unchanged function can read a global that has changed.
"""

import functools
import hashlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from ppnlme._compiling import busy
from ppnlme._lanes.callbacks import with_exact_callbacks, without_prints
from ppnlme._runtime import sole_use_of_numpyro

_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd")
# Where a derivative is settled by the version. JAX's other files wrap rules that the user gives.
_OWN_FOLDERS = (Path(__file__).parents[1], *(Path(jax.__file__).parent / "_src" / x for x in ("lax", "numpy", "scipy")))


class Staged:
    """A function of arrays, traced for each of a few sets of shapes. Calling it runs none of the user's Python."""

    def __init__(self, function: Callable[..., Any], examples: Iterable[Sequence[Any]], rules: str = "") -> None:
        """`rules` tells functions apart that differ only in derivatives written by hand."""
        with busy("tracing"), sole_use_of_numpyro(validate=True):
            traced = [trace(function, *example) for example in examples]
        self.jaxprs = [_with_own_constants(jaxpr) for jaxpr, _ in traced]
        self.shapes, self._rules = [shapes for _, shapes in traced], rules

    @functools.cached_property
    def digest(self) -> str:
        return digest_of(self._rules, *(str(jax.tree.structure(shapes)) for shapes in self.shapes), *self.jaxprs)

    @functools.cached_property
    def lasting(self) -> str | None:
        """What stands for it in another process; None if it runs code that a trace does not show."""
        is_plain = all(is_jaxs_own(e) for x in self.jaxprs for e in _equations(x.jaxpr))
        return self.digest if is_plain and not (self.calls_python or self.has_foreign_rules) else None

    @property
    def has_foreign_rules(self) -> bool:
        """Whether some step has a derivative that was written by hand, elsewhere. `digest` leaves those out."""
        rules = (e.params.get(name) for x in self.jaxprs for e in _equations(x.jaxpr) for name in _RULES)
        files = (
            Path(getattr(getattr(rule, "debug_info", None), "func_filename", None) or "") for rule in rules if rule
        )
        return any("control_flow" in x.parts or not set(x.parents) & set(_OWN_FOLDERS) for x in files)

    @functools.cached_property
    def _callbacks(self) -> list[Any]:
        return [e.params["callback"] for x in self.jaxprs for e in _equations(x.jaxpr) if "callback" in e.params]

    @property
    def calls_python(self) -> bool:
        """Whether the compiled code has a callback. Diffrax and its relatives have one to report errors."""
        return bool(self._callbacks)

    @functools.cached_property
    def size(self) -> int:
        """The number of equations in the first trace, as a measure of what compiling one costs."""
        return max(sum(1 for _ in _equations(self.jaxprs[0].jaxpr)), 1)

    @property
    def iterates(self) -> bool:
        """Whether it has a loop that runs until a condition holds, as a solver does."""
        return any(equation.primitive.name == "while" for equation in _equations(self.jaxprs[0].jaxpr))

    @functools.cached_property
    def solves(self) -> bool:
        return any(map(is_solver, self.jaxprs[0].jaxpr.eqns))

    def __call__(self, shape: int, *args: Any) -> Any:
        outputs = core.jaxpr_as_fun(self.jaxprs[shape])(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.shapes[shape]), outputs)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Staged) and (self.digest, self._callbacks) == (other.digest, other._callbacks)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def is_solver(equation: Any) -> bool:
    """Whether it calls a compiled function that goes from row to row, with a loop of unknown length for each."""
    inside = _equations(equation.params["jaxpr"].jaxpr) if equation.primitive.name in ("jit", "pjit") else ()
    scans = (x.params["jaxpr"].jaxpr for x in inside if x.primitive.name == "scan")
    return any(x.primitive.name == "while" for scan in scans for x in _equations(scan))


def is_jaxs_own(equation: Any) -> bool:
    """Whether the version of JAX settles what an operation computes."""
    if "_prim" in equation.params:
        return type(equation.params["_prim"]).__module__.startswith("jax._src.numpy")
    return equation.primitive in _jaxs_primitives()


@functools.cache
def _jaxs_primitives() -> set[Any]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    return {x for module in modules for x in vars(module).values() if issubclass(type(x), core.Primitive)}


def _with_own_constants(closed: Any) -> Any:
    """A trace refers to the NumPy arrays that the function read, and their owner may yet change them in place."""
    return core.ClosedJaxpr(closed.jaxpr, [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts])


def trace(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """The jaxpr of a function and the shapes of its result."""
    # JAX remembers traces by the function's identity; a new wrapper makes it look again.
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return with_exact_callbacks(closed), shapes


def through_trace(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for a function that differentiates a program: its rules may hold callbacks of their own."""
    closed, shapes = trace(function, *args)
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(closed)(*jax.tree.leaves(args)))


def inputs_used(closed: Any, outputs: Sequence[bool]) -> list[bool]:
    """Which inputs of a jaxpr the chosen outputs depend on."""
    jaxpr = without_prints(closed).jaxpr
    return partial_eval.dce_jaxpr(jaxpr, list(outputs))[1][-len(closed.in_avals) :] if closed.in_avals else []


def apply(equation: Any, *operands: Any) -> list[Any]:
    """The results of one equation of a jaxpr."""
    with equation.ctx.manager:
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(results) if equation.primitive.multiple_results else [results]


def digest_of(*items: Any) -> str:
    content = hashlib.sha256()
    _digest(items, content.update)
    return content.hexdigest()


def scan_counts(equation: Any) -> tuple[int, int]:
    """Of a scan's constants, and of what it carries. All else has one more axis outside than inside."""
    inner = equation.params["jaxpr"].jaxpr
    whole = sum(x.aval.ndim == y.aval.ndim for x, y in zip(equation.invars, inner.invars, strict=True))
    carried = sum(x.aval.ndim == y.aval.ndim for x, y in zip(equation.outvars, inner.outvars, strict=True))
    return whole - carried, carried


@functools.lru_cache(maxsize=1024)
def _text(aval: Any) -> bytes:
    return str(aval).encode()


def _digest(item: Any, update: Callable[[bytes], None]) -> None:
    """Feed everything that decides the value of a jaxpr to a hash. Its printed form leaves out constants."""
    if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        jaxpr = item.jaxpr if isinstance(item, core.ClosedJaxpr) else item
        _digest(list(getattr(item, "consts", ())), update)
        numbers: dict[Any, int] = {}

        def mention(variables: Sequence[Any]) -> None:
            for variable in variables:
                if isinstance(variable, core.Literal):
                    _digest(np.asarray(variable.val), update)
                else:
                    update(b"%d:%b," % (numbers.setdefault(variable, len(numbers)), _text(variable.aval)))

        mention([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            update(equation.primitive.name.encode())
            mention([*equation.invars, *equation.outvars])
            _digest(sorted(equation.params.items()), update)
        mention(jaxpr.outvars)
    elif item is None or type(item) in (str, int, bool):
        update(repr(item).encode())
    elif isinstance(item, tuple | list):
        update(b"(")
        for element in item:
            _digest(element, update)
            update(b",")  # or (1, 10) would be (11, 0)
        update(b")")
    elif isinstance(item, jax.core.Tracer):  # Lineax keeps stale ones, for their shapes alone
        update(str(item.aval).encode())
    elif isinstance(item, np.ndarray | jax.Array):
        array = np.asarray(
            jax.random.key_data(item) if jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key) else item
        )
        update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    else:
        update(b"function" if hasattr(item, "call_wrapped") else re.sub(r" at 0x\w+", "", repr(item)).encode())
