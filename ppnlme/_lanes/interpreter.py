"""Run a trace with NumPy where that takes less time than compiling it would.

Compiling takes a millisecond an equation, and running one with NumPy a few microseconds. Which is done depends on the
trace and its arguments alone, never on what has been compiled before, since the two round differently.

A solver is too slow in NumPy for more than a few calls, and all traces of a program contain the same one. So it may be
compiled *apart*, once, with NumPy for all that is around it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend import core

from ppnlme._lanes.numpy_rules import PLAIN, WITH_PARAMETERS
from ppnlme._lanes.random_rules import is_default_key
from ppnlme._lanes.staging import Staged, is_jaxs_own, is_solver, scan_counts
from ppnlme._runtime import compiled, compiled_quickly

# In seconds: compiling, by function and by equation; and running with NumPy, by equation and by entry of its result.
_COMPILING, _COMPILING_EACH, _RUNNING_EACH, _RUNNING_ENTRY = 0.03, 1.2e-3, 3e-6, 2e-9
_WORTH_OPTIMISING = 2e9  # entries, in all calls together
_LIKELY_TURNS, _MOST_TURNS = 5, 300  # of a loop that runs until a condition holds
_MOST_APART = 3e5  # cases in all calls together; more repay an optimised compilation of the whole
_SOLVED_AT_ONCE = 256  # cases: enough that the call's own cost is a small share
_CALLS = dict.fromkeys(("jit", "pjit", "remat2", "checkpoint", "xla_metadata_call"), "jaxpr")
_CALLS |= {"custom_vmap_call": "call"}
_CALLS |= dict.fromkeys(("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr")


class _NotWithNumPyError(Exception):
    pass


# A later JAX may name parameters otherwise, and NumPy refuses some numbers that XLA wraps around or rounds to 0.
_REFUSALS = (_NotWithNumPyError, ArithmeticError, LookupError, TypeError, ValueError)


class _Plan(NamedTuple):
    """A function of arrays that have one more axis, at the end, and what a call costs."""

    function: Callable[..., Any]
    equations: int  # that are run, with each turn of a loop
    entries: int  # of their results, for each case


# An operation, the places of its operands among all values, and those of its results with their types.
_Step = tuple[Callable[..., Any], list[int], list[tuple[int, np.dtype]]]
_PLANS, _OPTIONS = WeakKeyDictionary[Any, _Plan](), WeakKeyDictionary[Any, list[_Plan | None]]()


def run(staged: Staged, *args: Any, shape: int = 0, mapped: Sequence[bool] = (), calls: int = 1) -> Any:
    """`staged(shape, *args)` as NumPy arrays, for each entry along the first axis of the arguments that are `mapped`.

    `calls` is how often it is likely to be run.
    """
    mapped = tuple(mapped) or (False,) * len(args)
    leaves = [(x, is_mapped) for arg, is_mapped in zip(args, mapped, strict=True) for x in jax.tree.leaves(arg)]
    closed, cases = staged.jaxprs[shape], next((len(x) for x, is_mapped in leaves if is_mapped), None)
    plan, entries = _choose(staged, shape, cases or 1, calls)
    try:
        if plan is None or cases == 0:
            raise _NotWithNumPyError
        arrays = [
            np.moveaxis(np.asarray(x, aval.dtype), 0, -1).copy() if is_mapped else np.asarray(x, aval.dtype)[..., None]
            for (x, is_mapped), aval in zip(leaves, closed.in_avals, strict=True)
        ]
        if [x.shape[:-1] for x in arrays] != [aval.shape for aval in closed.in_avals]:
            raise _NotWithNumPyError  # and JAX says what is wrong
        with np.errstate(all="ignore", under="raise"):
            results = plan.function(*arrays)
    except _REFUSALS:
        function = _optimised if entries > _WORTH_OPTIMISING else _compiled
        return jax.tree.map(np.array, function(staged, shape, mapped, *args))
    if cases is None:
        results = [x[..., 0].copy() for x in results]
    else:
        results = [np.moveaxis(x, -1, 0).repeat(cases // x.shape[-1], 0) for x in results]
    return jax.tree.unflatten(jax.tree.structure(staged.shapes[shape]), results)


def suits_numpy(staged: Staged, shape: int, cases: int, calls: int) -> bool:
    """Whether `run` would try NumPy, on so many `cases` at a time."""
    return _choose(staged, shape, cases, calls)[0] is not None


def _choose(staged: Staged, shape: int, cases: int, calls: int) -> tuple[_Plan | None, int]:
    """A plan that takes less time than compiling, if there is one, and the entries in all calls together."""
    closed = staged.jaxprs[shape]
    if closed not in _OPTIONS:
        _OPTIONS[closed] = [_attempt(closed, apart) for apart in (False, True)[: 1 + staged.solves]]
    plans = _OPTIONS[closed]
    entries = calls * cases * (plans[0].entries if plans[0] else staged.size)
    for plan in filter(None, plans[: 1 + (calls * cases <= _MOST_APART)]):
        running = calls * (_RUNNING_EACH * plan.equations + _RUNNING_ENTRY * plan.entries * cases)
        if running <= _COMPILING + _COMPILING_EACH * staged.size:
            return plan, entries
    return None, entries


def _attempt(closed: Any, apart: bool) -> _Plan | None:
    with suppress(*_REFUSALS):
        return _plan(closed, apart) if all(map(_is_plain, closed.out_avals)) else None
    return None


def _with_xla(staged: Staged, shape: int, mapped: tuple[bool, ...], *args: Any) -> Any:
    function = functools.partial(staged, shape)
    return (jax.vmap(function, [0 if x else None for x in mapped]) if any(mapped) else function)(*args)


_compiled, _optimised = compiled_quickly(_with_xla, static=3), compiled(_with_xla, static=3)


def _is_plain(aval: Any) -> bool:
    return isinstance(getattr(aval, "dtype", None), np.dtype) and aval.dtype.kind in "biuf"


def _dtype(aval: Any) -> np.dtype:
    if not (_is_plain(aval) or is_default_key(getattr(aval, "dtype", None))):
        raise _NotWithNumPyError
    return aval.dtype if _is_plain(aval) else np.dtype(np.uint64)


def _plan(closed: Any, apart: bool = False) -> _Plan:
    if not apart and (known := _PLANS.get(closed)) is not None:
        return known
    jaxpr, places, initial = getattr(closed, "jaxpr", closed), dict[Any, int](), list[Any]()

    def place(atom: Any, value: Any = None) -> int:
        dtype = _dtype(atom.aval)
        key, value = (object(), atom.val) if isinstance(atom, core.Literal) else (atom, value)
        if key not in places:
            places[key] = len(initial)
            initial.append(None if value is None else np.asarray(value, dtype)[..., None])
        return places[key]

    inputs, equations, entries = len([place(variable) for variable in jaxpr.invars]), 0, 0
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        place(variable, value)
    varying, once, always = set(range(inputs)), list[_Step](), list[_Step]()
    for equation in _needed(jaxpr):
        own = _solver(equation) if apart and is_solver(equation) else _step(equation)
        results = [(place(variable), _dtype(variable.aval)) for variable in equation.outvars]
        operands = [place(atom) for atom in equation.invars]
        if varies := not varying.isdisjoint(operands):
            varying.update(index for index, _ in results)
        (always if varies else once).append((own.function, operands, results))
        equations, entries = equations + own.equations, entries + own.entries
    outputs, constants = [place(atom) for atom in jaxpr.outvars], functools.cache(lambda: _take(once, initial.copy()))

    def function(*args: np.ndarray) -> list[np.ndarray]:
        values = _take(always, [*args, *constants()[inputs:]])
        return [values[index] for index in outputs]

    plan = _Plan(function, equations, entries)
    return plan if apart else _PLANS.setdefault(closed, plan)


def _take(steps: Sequence[_Step], values: list[Any]) -> list[Any]:
    """Fill in the `values`."""
    for operation, operands, results in steps:
        try:
            found = operation(*[values[index] for index in operands])
        except FloatingPointError:
            found = _flushed(operation, [values[index] for index in operands])
        for (index, dtype), x in zip(results, (found,) if type(found) is np.ndarray else found, strict=True):
            values[index] = x if x.dtype == dtype else x.astype(dtype)
    return values


def _needed(jaxpr: Any) -> list[Any]:
    wanted, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def _flushed(operation: Callable[..., np.ndarray], operands: Sequence[np.ndarray]) -> np.ndarray:
    """XLA takes a number for 0 if it is too small to have all its digits."""
    with np.errstate(under="ignore"):
        result = operation(*operands)
        return np.where(np.abs(result) < np.finfo(result.dtype).tiny, 0 * result, result)


def _step(equation: Any) -> _Plan:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _plan(params[_CALLS[name]])
    if name in _COMPOUND:
        return _COMPOUND[name](equation)
    ours, theirs = ([variable.aval for variable in side] for side in (equation.outvars, equation.invars))
    resizes = name == "bitcast_convert_type" and ours[0].shape != theirs[0].shape
    from_nothing = name.startswith(("reduce_m", "gather", "scatter")) and not all(x.size for x in theirs)
    applies = name == "scatter" and params["update_jaxpr"] is not None  # `x.at[i].apply(f)`
    widens = name == "mul" and ours[0].dtype != theirs[0].dtype
    if resizes or from_nothing or applies or widens or not (name in PLAIN or name in WITH_PARAMETERS):
        raise _NotWithNumPyError
    function = PLAIN.get(name) or functools.partial(WITH_PARAMETERS[name], **params)
    return _Plan(function, 1, sum(math.prod(x.shape) for x in ours))


def _solver(equation: Any) -> _Plan:
    """Its code has one shape, and every argument mapped, so that it serves each caller."""
    if not all(_is_plain(variable.aval) for variable in (*equation.invars, *equation.outvars)):
        return _step(equation)
    types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
    staged = Staged(core.jaxpr_as_fun(equation.params["jaxpr"]), [types])

    def solve(*args: np.ndarray) -> list[np.ndarray]:
        cases, firsts = max(x.shape[-1] for x in args), [np.moveaxis(x, -1, 0) for x in args]
        with np.errstate(under="ignore"):
            found = [
                _compiled(staged, 0, (True,) * len(args), *(x.take(block, 0, mode="clip") for x in firsts))
                for block in np.arange(0, cases, _SOLVED_AT_ONCE)[:, None] + np.arange(_SOLVED_AT_ONCE)
            ]
        return [np.moveaxis(np.concatenate(parts)[:cases], 0, -1) for parts in zip(*found, strict=True)]

    return _Plan(solve, len(types), 0)  # the solving itself takes as long if all is compiled


def _scan(equation: Any) -> _Plan:
    params, body = equation.params, _plan(equation.params["jaxpr"])
    length, reverse, (constants, carried) = params["length"], params["reverse"], scan_counts(equation)
    whole = constants + carried
    empty = [np.zeros((*x.aval.shape, 1)) for x in equation.outvars[carried:]] if not length else []

    def scan(*args: np.ndarray) -> list[np.ndarray]:
        carry, collected = args[constants:whole], []
        for turn in reversed(range(length)) if reverse else range(length):
            results = body.function(*args[:constants], *carry, *(x[turn] for x in args[whole:]))
            carry = results[:carried]
            collected.append(results[carried:])
        stacks = zip(*(reversed(collected) if reverse else collected), strict=True)
        return [*carry, *(np.stack(np.broadcast_arrays(*parts)) for parts in stacks), *empty]

    return _Plan(scan, length * body.equations, length * body.entries)


def _while(equation: Any) -> _Plan:
    params = equation.params
    test, body = _plan(params["cond_jaxpr"]), _plan(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(*args: np.ndarray) -> Sequence[np.ndarray]:
        carry: Sequence[np.ndarray] = args[second:]
        for _ in range(_MOST_TURNS):
            if not (going := test.function(*args[:first], *carry)[0]).any():
                return carry
            moved = body.function(*args[first:second], *carry)
            carry = [np.where(going, new, old) for new, old in zip(moved, carry, strict=True)]
        raise _NotWithNumPyError

    return _Plan(loop, _LIKELY_TURNS * body.equations, _LIKELY_TURNS * body.entries)


def _cond(equation: Any) -> _Plan:
    branches = [_plan(branch) for branch in equation.params["branches"]]

    def switch(index: np.ndarray, *args: np.ndarray) -> list[np.ndarray]:
        taken, which = np.unique(np.clip(index, 0, len(branches) - 1), return_inverse=True)
        results = [branches[number].function(*args) for number in taken]
        return [np.choose(which, options) for options in zip(*results, strict=True)]

    return _Plan(switch, sum(x.equations for x in branches), sum(x.entries for x in branches))


def _expanded(equation: Any) -> _Plan:
    """Some of JAX's operations, such as `searchsorted`, are only later written in terms of others."""
    operation = equation.params.get("_prim")
    if not is_jaxs_own(equation):
        raise _NotWithNumPyError
    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
    return _plan(jax.make_jaxpr(operation.expand)(*jax.tree.unflatten(operation.in_tree, shapes)))


_COMPOUND = {"scan": _scan, "while": _while, "cond": _cond, "call_hi_primitive": _expanded}
