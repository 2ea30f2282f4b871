"""JAX's default random numbers in NumPy, bit for bit. A key is one `uint64`, so arrays of keys keep their shapes.

Splitting a key, folding a number into it and drawing bits all encrypt a counter with Threefry-2x32 (Salmon, Moraes,
Dror and Shaw 2011, Parallel random numbers: as easy as 1, 2, 3).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy import ndarray

_ROTATIONS, _PARITY, _GROUPS = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA, 5


def is_default_key(dtype: Any) -> bool:
    """Whether these rules hold for it. Without the setting, JAX lays out its counters otherwise."""
    config: Any = jax.config
    return str(dtype) == "key<fry>" and config.jax_threefry_partitionable


def _halves(x: ndarray) -> tuple[ndarray, ndarray]:
    return (x >> 32).astype(np.uint32), x.astype(np.uint32)


def _joined(high: ndarray, low: ndarray) -> ndarray:
    return high.astype(np.uint64) << 32 | low


def _encrypt(key: ndarray, counter: ndarray) -> ndarray:
    (first, second), (x, y) = _halves(key), _halves(counter)
    words = first, second, first ^ second ^ _PARITY
    x, y = x + first, y + second
    for group in range(1, _GROUPS + 1):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ (y << rotation | y >> 32 - rotation)
        x, y = x + words[group % 3], y + words[(group + 1) % 3] + group
    return _joined(x, y)


def _split(key: ndarray, shape: Sequence[int], **_: Any) -> ndarray:
    counters = np.arange(math.prod(shape), dtype=np.uint64)[:, None]
    return _encrypt(key[..., None, :], counters).reshape(*key.shape[:-1], *shape, key.shape[-1])


def _bits(key: ndarray, bit_width: int, shape: Sequence[int], **_: Any) -> ndarray:
    bits = _split(key, shape)
    return bits if bit_width == 64 else np.bitwise_xor(*_halves(bits)).astype(f"u{bit_width // 8}")


def folded(words: ndarray, numbers: Any) -> ndarray:
    """`jax.random.fold_in`, for a key as its two words. The words of a key for each of the `numbers` come last."""
    key = _joined(*np.asarray(words)[:, None])
    return np.stack(_halves(_encrypt(key, np.atleast_1d(numbers).astype(np.uint64))), axis=-1)


RANDOM: dict[str, Callable[..., Any]] = {
    "random_wrap": lambda words, **_: _joined(words[..., 0, :], words[..., 1, :]),
    "random_unwrap": lambda key, **_: np.stack(_halves(key), axis=-2),
    "random_fold_in": lambda key, number, **_: _encrypt(key, number.astype(np.uint32).astype(np.uint64)),
    "random_split": _split,
    "random_bits": _bits,
}
