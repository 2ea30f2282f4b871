"""Compiled functions that a later process need not even trace, and word of what the present one is waiting for.

JAX's own cache is keyed on the finished trace, and for an E step making that takes seconds. Here the key is the trace
of the user's program, which every process makes afresh, with all that turns it into machine code: ppnlme's source, the
libraries' versions, JAX's settings and the processor.
"""

import dataclasses
import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from weakref import WeakSet

import jax
import numpy as np
from jax.experimental import serialize_executable

from ppnlme import _cache
from ppnlme._collecting import without_collecting

WATCHERS: list[Callable[[str], Any]] = []  # each is told "tracing", "compiling", or "" when the wait is over
_WAITS: list[str] = []
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.6  # of those; the rest is room for the largest analysis of one model
_COMPILED, _AS_IMPORTED = WeakSet[Any](), dict[str, dict[Any, Any]]()
_HITS: list[str] = []  # of JAX's cache on disk
jax.monitoring.register_event_listener(lambda event, **_: _HITS.append(event) if event.endswith("hits") else None)


@contextmanager
def busy(doing: str) -> Iterator[None]:
    """Tell the progress lines. Also a decorator."""

    def tell() -> None:
        for watcher in list(WATCHERS):
            watcher("".join(_WAITS[-1:]))

    _WAITS.append(doing)
    try:
        tell()
        with without_collecting():
            yield
    finally:
        _WAITS.remove(doing)
        tell()


class Compiled:
    """`jax.jit`, where the first `static` arguments choose the code, by equality."""

    def __init__(self, function: Callable[..., Any], static: int, options: Callable[..., dict[str, Any]]) -> None:
        self.jitted, self._options = jax.jit(function, static_argnums=range(static)), options
        self._static, self._ready, self._lock = static, dict[Any, Any](), threading.RLock()
        # Only a function that a module defines is known by its name, and from the source.
        is_named = function.__module__.startswith("ppnlme.") and function.__qualname__.isidentifier()
        self._name = (function.__module__, function.__qualname__) if is_named else None
        for name, module in list(sys.modules.items()):
            if name.startswith(("ppnlme._", "ppnlme.pk.")):
                _AS_IMPORTED[name] = _globals(module) | _AS_IMPORTED.get(name, {})
        _COMPILED.add(self)

    def __call__(self, *args: Any) -> Any:
        static, dynamic = args[: self._static], args[self._static :]
        leaves, structure = jax.tree.flatten(dynamic)
        config: Any = jax.config
        types = tuple(map(_type_of, leaves))
        if config.jax_disable_jit or config.jax_debug_nans or None in types:
            return self.jitted(*args)
        settings = (
            config.jax_enable_x64,
            config.jax_threefry_partitionable,
            config.read("jax_disable_most_optimizations"),
        )
        key = static, structure, types, settings
        if (ready := self._ready.get(key)) is None:
            with self._lock:
                if (ready := self._ready.get(key)) is None:
                    self._ready[key], result = self._first_call(key, dynamic)
                    return result
        return ready(*dynamic)

    def _first_call(self, key: tuple[Any, ...], dynamic: tuple[Any, ...]) -> tuple[Any, Any]:
        """The compiled code and its result."""
        options = self._options(*key[0], *dynamic)
        name = lasting(key[0], repr((self._name, options, key[1:]))) if self._name else None
        with suppress(Exception):  # whatever is wrong with an entry, compiling again cures it
            if (entry := _cache.recall(name)) is not None:
                if b"lapack" in entry[0]:  # JAX loads these routines only when it first lowers one
                    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
                load: Any = serialize_executable.deserialize_and_load
                ready = load(*entry, execution_devices=jax.local_devices()[:1])
                return ready, jax.block_until_ready(ready(*dynamic))
        with busy("tracing"):
            # From types alone: results of code from disk carry a layout that equals no other, and breaks a loop.
            types = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in key[2]]
            lowered = self.jitted.lower(*key[0], *jax.tree.unflatten(key[1], types))
        hits = len(_HITS)
        with busy("compiling"):
            ready = lowered.compile(options)
        if name and hits == len(_HITS):  # what came from JAX's cache would be saved without its machine code
            with suppress(Exception):  # not all code can be saved
                if b"python_cpu_callback" not in (entry := serialize_executable.serialize(ready))[0]:
                    _cache.keep(name, entry)
        return ready, ready(*dynamic)

    def forget(self) -> None:
        self._ready.clear()


def _type_of(leaf: Any) -> Any:
    """None for a tracer. This runs for each array of each E step, so the common kinds go first."""
    if (kind := type(leaf)) is np.ndarray:
        return leaf.shape, leaf.dtype, False
    if issubclass(kind, jax.core.Tracer):
        return None
    aval = leaf.aval if hasattr(leaf, "aval") else jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type


def _globals(module: Any) -> dict[Any, Any]:
    """With the entries of its tables. It reads copies, since another thread may be importing."""
    named = {name: x for name, x in vars(module).copy().items() if not name.startswith("__") and x is not _AS_IMPORTED}
    tables = {name: table.copy() for name, table in named.items() if type(table) is dict}
    return named | {(name, key): x for name, table in tables.items() for key, x in table.items()}


def lasting(*items: Any) -> str | None:
    """Text that stands for static arguments in any process. None if one of them has no such name, or if a constant or a
    function of ours has been replaced since its import, of which the source says nothing."""
    for name, then in list(_AS_IMPORTED.items()):
        now = _globals(sys.modules[name]) if name in sys.modules else then
        if any(now.get(key) is not x for key, x in then.items()):
            return None
    return _name_of(*items)


def _name_of(*items: Any) -> str | None:
    names: list[str | None] = []
    for item in items:
        if hasattr(item, "lasting"):
            names.append(item.lasting)
        elif isinstance(item, tuple):
            names.append(_name_of(*item))
        elif dataclasses.is_dataclass(item):
            names.append(_name_of(*(getattr(item, x.name) for x in dataclasses.fields(item) if x.compare)))
        else:
            names.append(repr(item) if item is None or isinstance(item, str | int | float) else None)
    return None if None in names else f"({', '.join(map(str, names))})"


def make_room() -> None:
    """Let go of compiled code before Linux ends the process for having too many memory maps.

    Each model that is compiled keeps hundreds, so a long session would abort. What is needed again comes from disk.
    """
    with suppress(OSError, ValueError):  # other systems have neither the files nor the limit
        if _MAPS.read_bytes().count(b"\n") > _CROWDED * int(_MOST_MAPS.read_text()):
            for function in list(_COMPILED):
                function.forget()
            jax.clear_caches()
            gc.collect()
