"""Open a saved result, whatever its kind."""

import os
from collections.abc import Callable
from importlib import import_module
from typing import Any

from ppnlme._errors import DataError
from ppnlme._results.base import KINDS
from ppnlme._results.files import read_result


def load(path: str | os.PathLike[str], model: Callable[..., Any] | None = None) -> Any:
    """The result that `save` wrote. No code from the file is run.

    A file that is missing, damaged, foreign or from a newer format raises `DataError`.

    Args:
        path: The file.
        model: The program, which the file does not hold. Pass it to compute with the result, such as to bootstrap a
            fit. It must have the same parameters, and give each subject the saved log-density at two points to about
            six digits; otherwise `ModelError` is raised.

    Examples:
        >>> import pathlib, tempfile, ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(path := pathlib.Path(folder, "fit.nc"))
        ...     ppnlme.load(path).summary().equals(fit.summary())
        True
    """
    if model is not None and not callable(model):
        raise TypeError(f"model must be the NumPyro program that was fitted, not {type(model).__name__}.")
    stored = read_result(path)
    import_module("ppnlme._public")  # every kind of result; a process that was sent this function has imported none
    if stored.kind not in KINDS:
        raise DataError(
            f"{path} holds a result of kind {stored.kind!r}, written by ppnlme {stored.versions.get('ppnlme')}, "
            "which this version does not know. Upgrade ppnlme."
        )
    return KINDS[stored.kind].restore(stored, model)
