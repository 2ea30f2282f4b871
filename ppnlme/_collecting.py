"""Importing and tracing make millions of objects that stay alive. Python's cycle collector would search them again and
again, for a sixth of the time."""

import gc
import sys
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


@contextmanager
def for_good() -> Iterator[None]:
    """For an import. What it makes goes straight to the oldest generation, unsearched in the younger ones."""
    with without_collecting():
        modules = len(sys.modules)
        yield
        if len(sys.modules) > modules and not gc.get_freeze_count():  # what the user has frozen stays so
            gc.freeze()
            gc.unfreeze()
