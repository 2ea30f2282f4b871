"""Count what JAX compiles."""

import contextlib
from unittest import mock

import jax


@contextlib.contextmanager
def compilations():
    """The names of the functions that are compiled within, or would be but for a cache on disk."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch("ppnlme._cache._entry", return_value=None):
            yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
