"""Keep compiled code on disk, up to a limit, without changing how the user's own JAX code is cached."""

import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs
import pyarrow
from jax.experimental.compilation_cache import compilation_cache

from ppnlme._loans import Loan

_FOLDER, _THRESHOLD = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_JAX_THRESHOLD = 1.0  # its default, in seconds
_OUR_THRESHOLD = 0.1  # a fit compiles many functions that each take less than a second
_CLOCK_SLACK = 2.0  # seconds; some file systems round their times
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_OURS = "ppnlme"  # the folder of our own entries, inside JAX's
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "scipy")
_MOST_BYTES = 500 * 2**20  # a model's analysis takes a few megabytes


@Loan
@contextmanager
def keeping_compiled_code() -> Iterator[None]:
    before = _set(_wanted())
    try:
        yield
    finally:
        _set(before)


def recall(name: str | None) -> Any:
    """What `keep` was given under this name, by the same software on the same kind of processor; otherwise None."""
    with suppress(OSError, zlib.error):  # zlib's checksum finds a torn entry
        if entry := _entry(name):
            value = pickle.loads(zlib.decompress(entry.read_bytes()))
            with suppress(OSError):
                entry.touch()
            return value
    return None


def keep(name: str | None, value: Any) -> None:
    with suppress(OSError):
        if entry := _entry(name):
            entry.parent.mkdir(parents=True, exist_ok=True)
            unfinished = entry.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
            unfinished.write_bytes(zlib.compress(pickle.dumps(value), 1))
            unfinished.replace(entry)
            _trim(entry.parent.parent)


def _entry(name: str | None) -> Path | None:
    """Entries lie beside JAX's, so that whoever moves, empties or turns off that cache does the same to them."""
    settings = jax.config.values
    folder = settings[_FOLDER] if settings["jax_enable_compilation_cache"] and jax.default_backend() == "cpu" else None
    if not name or not folder or "://" in folder or _stamps() != _STAMPS:  # else other code is on disk than is running
        return None
    chosen = sorted((key, str(x)) for key, x in settings.items() if "cache" not in key and "log" not in key)
    versions = [getattr(sys.modules.get(library), "__version__", None) for library in _LIBRARIES]
    key = name, _SOURCE, chosen, versions, sys.version, os.environ.get("XLA_FLAGS"), _processor()
    return Path(folder, _OURS, hashlib.sha256(repr(key).encode()).hexdigest())


def _stamps() -> dict[str, tuple[int, int]]:
    """For each source file, its size and when it was last changed."""
    walk = os.walk(Path(__file__).parent)
    files = sorted(os.path.join(folder, name) for folder, _, names in walk for name in names if name.endswith(".py"))
    return {file: (status.st_size, status.st_mtime_ns) for file in files for status in [os.stat(file)]}


_STAMPS = _stamps()
_SOURCE = hashlib.sha256(b"".join(Path(x).read_bytes() for x in _STAMPS)).hexdigest() if _STAMPS else uuid.uuid4().hex


@functools.cache
def _processor() -> str:
    """Machines that share a home folder may not have the same instructions."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.node()} {platform.machine()}"


def _trim(folder: Path) -> None:
    """Delete what has gone unused the longest, down to the limit. In a folder of the user's, JAX's entries stay."""
    ours = folder.glob(f"{_OURS}/{'[0-9a-f]' * 64}*")  # the user may have a folder of that name too
    files, total, used = [*ours, *(folder.glob("*-cache") if folder == _own_folder() else ())], 0, {}
    for file in files:
        with suppress(OSError):
            status = file.stat()
            used[file] = max(status.st_atime, status.st_mtime), status.st_size
    for file in sorted(used, key=used.__getitem__, reverse=True):
        if (total := total + used[file][1]) > _MOST_BYTES:
            with suppress(OSError):
                file.unlink()


def _own_folder() -> Path:
    return platformdirs.user_cache_path("ppnlme") / "compiled"


def _wanted() -> dict[str, Any]:
    """Values for the settings that the user has not chosen."""
    settings, wanted = jax.config.values, dict[str, Any]()
    folder = settings[_FOLDER]
    if not settings["jax_enable_compilation_cache"] or folder == "":
        return wanted
    if folder is None:
        try:
            (folder := _own_folder()).mkdir(parents=True, exist_ok=True)
        except OSError:
            return wanted
        wanted[_FOLDER] = str(folder)
    if settings[_THRESHOLD] == _JAX_THRESHOLD and _THRESHOLD.upper() not in os.environ:
        wanted[_THRESHOLD] = _OUR_THRESHOLD
    _heal(Path(folder))
    return wanted


def _set(settings: dict[str, Any]) -> dict[str, Any]:
    """Returns the values that it replaced."""
    before = {name: getattr(jax.config, name) for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    if _FOLDER in settings:  # JAX would go on using the folder that it opened first
        compilation_cache.reset_cache()
    return before


@functools.cache
def _heal(folder: Path) -> None:
    """Delete the entries that a full disk or a killed process left unfinished. JAX only warns of those, every time.

    Each entry is read once: the time of the last check is kept in ppnlme's own folder.
    """
    name = hashlib.sha256(os.fsencode(folder.absolute())).hexdigest()[:16]
    record, now, last = platformdirs.user_cache_path("ppnlme") / f"checked-{name}", time.time(), 0.0
    with suppress(OSError, ValueError):
        last = float(record.read_bytes())
    for entry in folder.glob("*-cache"):
        with suppress(OSError):
            status = entry.stat()
            changed = max(status.st_mtime, status.st_ctime) > last - _CLOCK_SLACK
            if (changed or not status.st_size) and not _is_whole(entry.read_bytes()):
                entry.unlink()
    _trim(folder)
    with suppress(OSError):
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_bytes(b"%f" % now)


def _is_whole(entry: bytes) -> bool:
    """JAX compresses an entry with Zstandard if that is installed, and otherwise with zlib."""
    try:
        if entry.startswith(_ZSTANDARD):
            pyarrow.CompressedInputStream(pyarrow.BufferReader(entry), "zstd").read()
        else:
            zlib.decompress(entry)
    except (zlib.error, OSError):
        return False
    return True
