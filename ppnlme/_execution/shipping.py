"""Pickle a job for machines that have the same libraries, but none of the user's files."""

import functools
import io
import pickle
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import jax
import numpy as np

from ppnlme._errors import ModelError

# Workers import these themselves, even when they are installed from a checkout here.
_LIBRARIES = frozenset(
    ["ppnlme", "numpyro", "jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "pandas", "xarray", "cloudpickle"]
)
_CACHED_FUNCTION = type(functools.cache(len))
_registry_lock = threading.Lock()  # cloudpickle has one registry for the whole process.


def pack(job: object) -> bytes:
    """A pickle that holds the code of whatever the job uses from scripts, notebooks and modules that are not installed.

    >>> unpack(pack(lambda x: 2 * x))(21)
    42
    """
    own = {name: module for name, module in list(sys.modules.items()) if _is_users_own(name, module)}
    with _registry_lock:
        added = [own[name] for name in own.keys() - cloudpickle.list_registry_pickle_by_value()]
        try:
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            buffer = io.BytesIO()
            pickle.dump(_default_precision(), buffer)
            _Pickler(buffer).dump(job)
            return buffer.getvalue()
        except Exception as error:
            raise ModelError(
                f"The program cannot be sent to Dask's workers: {error}. It, or a module of yours that it uses, refers "
                "to something like an open file, a lock or a connection. Remove that, or run without a client."
            ) from error
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def unpack(payload: bytes) -> Any:
    """The job. A module that it imports makes its constants in the precision that the sender's own imports had."""
    buffer = io.BytesIO(payload)
    with jax.enable_x64(pickle.load(buffer)):
        return pickle.load(buffer)


class Parcel:
    """A part of many jobs that is slow to unpickle, as a program is. A worker keeps the last one that it opened."""

    def __init__(self, content: object) -> None:
        self._payload = pack(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (self._payload,)


@functools.lru_cache(maxsize=1)
def _opened(payload: bytes) -> Any:
    return unpack(payload)


def _default_precision() -> bool:
    """Whether the user turned float64 on. In this thread, ppnlme has."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(lambda: bool(jax.config.jax_enable_x64)).result()  # type: ignore[attr-defined]


def _in_its_own_precision(make: Any, arguments: tuple[Any, ...]) -> jax.Array:
    """With float64 off, JAX would round an array to 32 bits as it unpickles it."""
    with jax.enable_x64(True):
        return make(*arguments)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.Array) and isinstance(value.dtype, np.dtype):
            return _in_its_own_precision, value.__reduce__()
        if isinstance(value, ModuleType) and value.__name__ in cloudpickle.list_registry_pickle_by_value():
            # Made first and filled afterwards: cloudpickle's own rule recurses on modules that import each other.
            machinery = ("__builtins__", "__loader__", "__spec__", "__path__")
            return ModuleType, (value.__name__,), {k: v for k, v in vars(value).items() if k not in machinery}
        if isinstance(value, _CACHED_FUNCTION) and value.__module__ in cloudpickle.list_registry_pickle_by_value():
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _is_users_own(name: str, module: object) -> bool:
    if not isinstance(module, ModuleType) or name.partition(".")[0] in _LIBRARIES:
        return False
    attributes = object.__getattribute__(module, "__dict__")  # Plain access would set off a lazy module's import.
    if attributes.get("__name__") != name:
        return False
    if file := attributes.get("__file__"):
        return str(file).endswith(".py") and not _is_installed(Path(file))
    # A folder without an __init__.py
    folders = list(attributes.get("__path__") or ())
    return bool(folders) and all(Path(folder).is_dir() and not _is_installed(Path(folder)) for folder in folders)


def _is_installed(path: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(_standard_library())


@functools.cache
def _standard_library() -> str:
    return sysconfig.get_path("stdlib")
