"""Importing and tracing make millions of objects that stay alive. Python's cycle collector would search them again and
again, for a sixth of the time."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collecting() -> Iterator[None]:
    """Only the entry that turned the collector off turns it on again, so this can be nested. Also a decorator."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
