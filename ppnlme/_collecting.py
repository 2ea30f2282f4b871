"""Importing and tracing make millions of objects that stay alive. Python's cycle collector would search them again and
again, for a sixth of the time."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_FROZEN_BY_PYTHON = 1000  # objects, at most; a call of `gc.freeze` gives several times as many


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
        if (
            len(sys.modules) > modules and gc.get_freeze_count() < _FROZEN_BY_PYTHON
        ):  # what the user has frozen stays so
            gc.freeze()
            gc.unfreeze()
