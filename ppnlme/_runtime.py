"""How ppnlme runs JAX: in double precision, one core per call, with compiled code kept on disk."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral
from typing import Any

import jax
import numpy as np
import numpyro
from jax.experimental import xla_metadata
from threadpoolctl import threadpool_limits

from ppnlme._cache import keeping_compiled_code
from ppnlme._compiling import Compiled
from ppnlme._errors import brief
from ppnlme._loans import Loan

# Replicates fill the cores; splitting one small kernel between threads would only make them wait for each other. Older
# versions of XLA drop optimisation barriers before they fuse, and then compute shared expressions many times over.
_NO_PASSES = "cpu-parallel-task-assigner,cse_barrier_expander"
# XLA can join a loop's kernels into one. Before this version, a barrier in such a loop aborts the process.
_JOINS_KERNELS = jax.__version_info__ >= (0, 12, 1)
_NO_PASSES += "" if _JOINS_KERNELS else ",small-while-loop-hoisting"
# A higher level of optimisation compiles for half as long again, and its code is no faster.
_COMPILER_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_multi_thread_eigen": False}
# They compile in half the time, and their code is up to twice as slow on long arrays.
_HAS_OLD_EMITTERS = jax.__version_info__ < (0, 11, 1)
VECTOR = 8  # doubles in a vector register
_NUMPYRO = threading.RLock()


@contextmanager
def double_precision() -> Iterator[None]:
    """Use float64 in this thread, and leave the caller's settings as they were. Also a decorator."""
    with (
        keeping_compiled_code(),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@Loan
def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS shares a long sum between the cores, and its last digit then depends on their number."""
    return threadpool_limits(1, "blas")


@contextmanager
def sole_use_of_numpyro(*, validate: bool) -> Iterator[None]:
    """NumPyro's handler stack and its validation switch are shared by all threads.

    A distribution reads the switch when it is made, and again in `log_prob`, where validation gives −∞ outside the
    support. So a whole trace must hold the switch, and not only the run of the program within it.
    """
    with _NUMPYRO, numpyro.validation_enabled(validate):
        yield


def compiler_options(last_axis: int = VECTOR, hoists: bool = True, is_light: bool = False) -> dict[str, Any]:
    """What the widest registers leave of a short `last_axis` goes one number at a time, so narrower ones do better.

    A compiler that `hoists` moves what is constant out of loops, and each such value is one more kernel to compile.
    Code that `is_light` spends far longer being compiled than run.
    """
    passes = _NO_PASSES if hoists else f"{_NO_PASSES},while-loop-invariant-code-motion"
    width = 256 if VECTOR < last_axis < 2 * VECTOR else 512
    options = _COMPILER_OPTIONS | {"xla_disable_hlo_passes": passes, "xla_cpu_prefer_vector_width": width}
    return options | {"xla_cpu_use_fusion_emitters": False} if is_light and _HAS_OLD_EMITTERS else options


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a loop of many operations on short arrays, where starting each kernel takes as long as its arithmetic."""
    if not (_JOINS_KERNELS and hasattr(xla_metadata, "xla_metadata_call")):
        return function
    return xla_metadata.xla_metadata_call(function, xla_cpu_small_call=True, inlineable=False)


def compiled(
    function: Callable[..., Any], static: int = 0, options: Callable[..., dict[str, Any]] | None = None
) -> Callable[..., Any]:
    """`jax.jit` for code that runs many times. The first `static` arguments choose the code, by equality.

    `options` gives `compiler_options` for the function's arguments, from their shapes alone.
    """
    return Compiled(function, static, options or (lambda *_: compiler_options()))


def compiled_quickly(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit` for code that runs once or twice, where optimising takes longer than it saves."""
    return Compiled(function, static, lambda *_: compiler_options() | {"xla_backend_optimization_level": 0})


def random_stream(seed: int, *purpose: int | str) -> np.random.Generator:
    """A generator that depends on the seed and the purpose alone, so that no result depends on the order of work."""
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {brief(seed)}.")
    words = [int.from_bytes(word.encode(), "little") if isinstance(word, str) else int(word) for word in purpose]
    return np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=words))


def key_bits(rng: np.random.Generator) -> np.ndarray:
    """The bits of a fresh JAX key. Making the key itself inside compiled code, with `as_key`, saves a dispatch."""
    return np.array([rng.bit_generator.random_raw()], dtype=np.uint64).view(np.uint32)


def as_key(bits: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")
