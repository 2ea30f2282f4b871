"""JAX's operations in NumPy, with XLA's results at the edges: past the end of an array, for NaN, at a pole.

Every array has one more axis, at its end, over the cases that are computed at once. Its length is 1 where they agree.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from numpy import ndarray
from scipy import special

from ppnlme._lanes.random_rules import RANDOM

_MODES = lax.GatherScatterMode


def _together(arrays: Sequence[ndarray]) -> list[ndarray]:
    cases = max(x.shape[-1] for x in arrays)
    return [x if x.shape[-1] == cases else x.repeat(cases, -1) for x in arrays]


def _divide(x: ndarray, y: ndarray) -> ndarray:
    return x / y if x.dtype.kind == "f" else np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)


def _select(which: ndarray, *choices: ndarray) -> ndarray:
    return np.where(which, choices[1], choices[0]) if which.dtype == bool else np.choose(which, choices, mode="clip")


def _convert(x: ndarray, new_dtype: np.dtype, **_: Any) -> ndarray:
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype)
    limits = np.iinfo(new_dtype)
    return np.where(x >= limits.max, limits.max, np.maximum(np.nan_to_num(x), limits.min).astype(new_dtype))


def _round(x: ndarray, rounding_method: Any, **_: Any) -> ndarray:
    is_tie = (np.abs(x - np.trunc(x)) == 0.5) & (rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO)
    return np.where(is_tie, np.trunc(x) + np.sign(x), np.rint(x))


def _sin_of_pi_times(x: ndarray) -> ndarray:
    return np.sin(np.pi * (x - np.rint(x))) * (1 - 2 * np.mod(np.rint(x), 2))


def _broadcast(x: ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> ndarray:
    order, lengths = _spreading(x.shape, len(shape), tuple(broadcast_dimensions))
    result = np.empty((*shape, x.shape[-1]), x.dtype)
    result[...] = x.transpose(order).reshape(lengths)
    return result


@functools.lru_cache(maxsize=4096)
def _spreading(shape: tuple[int, ...], rank: int, places: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """The order of the axes and the shape that let NumPy broadcast an array. A quarter of all equations do that."""
    order, lengths = sorted(range(len(places)), key=places.__getitem__), dict(zip(places, shape, strict=False))
    return [*order, -1], [*(lengths.get(axis, 1) for axis in range(rank)), shape[-1]]


def _reshape(x: ndarray, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: Any) -> ndarray:
    return (x if dimensions is None else x.transpose(*dimensions, -1)).reshape(*new_sizes, x.shape[-1])


def _slice(x: ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: ndarray, value: ndarray, padding_config: Sequence[Sequence[int]], **_: Any) -> ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        length = x.shape[axis]
        own, rest = np.divmod(np.arange(-before, length + max(length - 1, 0) * between + after), between + 1)
        filler = np.broadcast_to(value, (*x.shape[:axis], 1, *x.shape[axis + 1 : -1], len(value)))
        places = np.where((rest == 0) & (own >= 0) & (own < length), own, length)
        x = np.concatenate(_together([x, filler]), axis).take(places, axis)
    return x


def _along(length: int, axis: int, rank: int) -> ndarray:
    return np.arange(length).reshape([-1 if other == axis else 1 for other in range(rank)])


def _window(x: ndarray, starts: Sequence[ndarray], sizes: Sequence[int]) -> tuple[ndarray, ...]:
    """The index of a slice, moved so that it lies inside the array."""
    firsts = [np.clip(first, 0, n - size) for first, n, size in zip(starts, x.shape, sizes, strict=False)]
    ranges = [_along(size, axis, x.ndim) for axis, size in enumerate((*sizes, x.shape[-1]))]
    return tuple(first + offsets for first, offsets in zip([*firsts, 0], ranges, strict=True))


def _update_slice(x: ndarray, update: ndarray, *starts: ndarray, **_: Any) -> ndarray:
    result = _together([x, update, *starts])[0].copy()
    result[_window(result, starts, update.shape[:-1])] = update
    return result


def _windows(x: ndarray, indices: ndarray, numbers: Any, sizes: Sequence[int]) -> tuple[Sequence[ndarray], ndarray]:
    """The index of many such slices, and where it did not have to be moved, for a gather or a scatter."""
    offsets, collapsed, indexed, paired, partners = map(tuple, numbers)
    rank = indices.ndim - 1 + len(offsets)
    batch, kept = [axis for axis in range(rank - 1) if axis not in offsets], iter(offsets)
    index, inside = [], np.ones((1,) * rank, bool)
    for axis, size in enumerate(sizes):
        if axis in paired:
            index.append(_along(x.shape[axis], batch[partners[paired.index(axis)]], rank))
        else:
            index.append(np.zeros((1,) * rank, int) if axis in collapsed else _along(size, next(kept), rank))
        if axis in indexed:
            first = np.expand_dims(indices[..., indexed.index(axis), :].astype(int), offsets)
            moved = np.clip(first, 0, x.shape[axis] - size)
            index[-1], inside = index[-1] + moved, inside & (first == moved)
    *index, inside = np.broadcast_arrays(*index, np.arange(x.shape[-1]), inside, _filled(indices, offsets))[:-1]
    return index, inside


def _filled(indices: ndarray, offsets: tuple[int, ...]) -> ndarray:
    return np.expand_dims(np.empty((*indices.shape[:-2], 1), bool), offsets)


def _gather(x: ndarray, indices: ndarray, dimension_numbers: Any, slice_sizes: Any, mode: Any, **rest: Any) -> ndarray:
    index, inside = _windows(x, indices, dimension_numbers, slice_sizes)
    return np.where(inside, x[tuple(index)], rest["fill_value"]) if mode == _MODES.FILL_OR_DROP else x[tuple(index)]


def _scatter(add: bool, x: ndarray, indices: ndarray, new: ndarray, dimension_numbers: Any, **rest: Any) -> ndarray:
    result, (offsets, collapsed, _, paired, _) = _together([x, indices, new])[0].copy(), dimension_numbers
    lengths = (new.shape[axis] for axis in offsets)
    sizes = [1 if axis in (*collapsed, *paired) else next(lengths) for axis in range(x.ndim - 1)]
    index, inside = _windows(result, indices, dimension_numbers, sizes)
    inside = inside | (rest["mode"] == _MODES.CLIP)
    places, values = tuple(part[inside] for part in index), np.broadcast_to(new, inside.shape)[inside]
    if add:
        np.add.at(result, places, values)
    else:
        result[places] = values
    return result


def _dot(x: ndarray, y: ndarray, dimension_numbers: Any, preferred_element_type: Any, **_: Any) -> ndarray:
    if preferred_element_type is not None:  # NumPy would add up in the operands' type, where True + True is True
        x = x.astype(np.promote_types(x.dtype, preferred_element_type), copy=False)
    contracted, batch = dimension_numbers
    left, right = list(range(x.ndim - 1)), list(range(x.ndim, x.ndim + y.ndim - 1))
    for ours, theirs in (*zip(*contracted, strict=True), *zip(*batch, strict=True)):
        right[theirs] = ours
    free = [axis for axis in left + right if (axis in left) != (axis in right)]
    return np.einsum(x, [*left, ...], y, [*right, ...], [*batch[0], *free, ...])


def _cumulative(function: np.ufunc, x: ndarray, axis: int, reverse: bool, **_: Any) -> ndarray:
    return np.flip(function.accumulate(np.flip(x, axis), axis), axis) if reverse else function.accumulate(x, axis)


def _reduce(function: np.ufunc, x: ndarray, axes: Sequence[int], **_: Any) -> ndarray:
    return function.reduce(x, tuple(axes))


def _cholesky(x: ndarray, **_: Any) -> ndarray:
    root = np.zeros_like(x)
    for j in range(x.shape[-2]):
        column = x[..., j:, j, :] - np.sum(root[..., j:, :j, :] * root[..., j, None, :j, :], axis=-2)
        root[..., j:, j, :] = column / np.sqrt(column[..., :1, :])
    return np.where(np.isnan(root).any(axis=(-3, -2), keepdims=True), np.nan, root)


def _solve_triangular(a: ndarray, b: ndarray, left_side: bool, lower: bool, transpose_a: bool, **rest: Any) -> ndarray:
    if transpose_a == left_side:
        a, lower = a.swapaxes(-3, -2), not lower
    x = _together([b if left_side else b.swapaxes(-3, -2), a])[0].copy()
    for i in range(a.shape[-2]) if lower else reversed(range(a.shape[-2])):
        done = slice(0, i) if lower else slice(i + 1, None)
        x[..., i, :, :] -= np.sum(a[..., i, done, None, :] * x[..., done, :, :], axis=-3)
        x[..., i, :, :] /= 1 if rest["unit_diagonal"] else a[..., i, i, None, :]
    return x if left_side else x.swapaxes(-3, -2)


def _sort(*arrays: ndarray, dimension: int, num_keys: int, **_: Any) -> list[ndarray]:
    whole = _together(arrays)
    order = np.lexsort(whole[num_keys - 1 :: -1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in whole]


_SAME_NAME = "abs add ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh"
_OTHER_NAME = """add_any:add sub:subtract mul:multiply neg:negative pow:power max:maximum min:minimum eq:equal
    ne:not_equal lt:less le:less_equal gt:greater ge:greater_equal and:bitwise_and or:bitwise_or xor:bitwise_xor
    not:invert is_finite:isfinite atan:arctan atanh:arctanh asinh:arcsinh acos:arccos asin:arcsin
    shift_left:left_shift"""
_REDUCTIONS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}

# These take the operands alone.
PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(np, other) for name, other in (pair.split(":") for pair in _OTHER_NAME.split())},
    **dict.fromkeys(("copy", "stop_gradient", "name"), lambda x: x),
    "optimization_barrier": lambda *arrays: arrays,
    "lt_to": lambda x, y: (x < y) | (np.isnan(y) & ~np.isnan(x)),
    "le_to": lambda x, y: (x <= y) | np.isnan(y),
    "shift_right_arithmetic": lambda x, y: (x.view(f"i{x.itemsize}") >> y.view(f"i{y.itemsize}")).view(x.dtype),
    "shift_right_logical": lambda x, y: (x.view(f"u{x.itemsize}") >> y.view(f"u{y.itemsize}")).view(x.dtype),
    "div": _divide,
    "rem": lambda x, y: np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    **dict.fromkeys(("fma", "fmuladd"), lambda x, y, z: x * y + z),
    "polynomial": lambda x, *coefficients: functools.reduce(lambda total, c: total * x + c, coefficients[::-1]),
    "sinpi": _sin_of_pi_times,
    "cospi": lambda x: _sin_of_pi_times(0.5 - np.abs(np.fmod(x, 2))),
    "logistic": special.expit,
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": special.erfinv,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
    "digamma": special.digamma,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": _select,
    "dynamic_update_slice": _update_slice,
}
# These also take the equation's parameters, by name.
WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": functools.partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_cumulative, function) for name, function in _REDUCTIONS.items()},
    "reduce_and": functools.partial(_reduce, np.bitwise_and),
    "reduce_or": functools.partial(_reduce, np.bitwise_or),
    "argmax": lambda x, axes, **_: x.argmax(axes[0]),
    "argmin": lambda x, axes, **_: x.argmin(axes[0]),
    "integer_pow": lambda x, y, **_: x**y,
    "platform_index": lambda platforms, **_: np.array([[x is None or "cpu" in x for x in platforms].index(True)]),
    "round": _round,
    "convert_element_type": _convert,
    "bitcast_convert_type": lambda x, new_dtype, **_: x.view(new_dtype),
    "iota": lambda shape, dimension, **_: _along(shape[dimension], dimension, len(shape) + 1) + np.zeros((*shape, 1)),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation, **_: x.transpose(*permutation, -1),
    "rev": lambda x, dimensions, **_: np.flip(x, tuple(dimensions)),
    "tile": lambda x, reps, **_: np.tile(x, (*reps, 1)),
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(_together(arrays), dimension),
    "stack": lambda *arrays, axis, **_: np.stack(_together(arrays), axis),
    "unstack": lambda x, axis, **_: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "slice": _slice,
    "pad": _pad,
    "dynamic_slice": lambda x, *starts, slice_sizes, **_: x[_window(x, starts, slice_sizes)],
    "gather": _gather,
    "scatter": functools.partial(_scatter, False),
    "scatter-add": functools.partial(_scatter, True),
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _solve_triangular,
    "sort": _sort,
    **RANDOM,
}
