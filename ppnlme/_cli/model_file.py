"""The command line's MODEL: a name from the catalogue, or `file.py:function`."""

import difflib
import inspect
import sys
import traceback
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from ppnlme._errors import ModelError


def catalogue() -> Any:
    return import_module("ppnlme.models")


def find_model(name: str) -> Callable[..., Any]:
    """The program that `name` stands for. A file is run as Python, and may import the files beside it.

    >>> find_model("emax").__name__
    'emax'
    """
    if name in catalogue().__all__:
        return getattr(catalogue(), name)
    path = model_path(name)
    if path is None:
        close = difflib.get_close_matches(name.lower(), catalogue().__all__, n=1)
        raise ModelError(
            f"The catalogue has no model {name!r}. {f'Did you mean {close[0]}? ' if close else ''}"
            "`ppnlme models` lists them. For your own, write file.py:function."
        )
    if not path.is_file():
        raise ModelError(f"There is no model file {path}. Check the path.")
    module, function = _run(path), "" if name.endswith(".py") else name.rpartition(":")[2]
    if not callable(getattr(module, function, None)):
        own = [key for key, x in vars(module).items() if inspect.isfunction(x) and x.__module__ == module.__name__]
        problem = f"{path} has no function {function!r}." if function else f"Name the function, as in {path}:function."
        raise ModelError(f"{problem} It defines {', '.join(own) or 'none'}.")
    return getattr(module, function)


def model_path(name: str) -> Path | None:
    """The file in `name`, if it has one.

    >>> model_path("pk.py:oral").name, model_path("oral")
    ('pk.py', None)
    """
    file = name if name.endswith(".py") else name.rpartition(":")[0]
    return Path(file).expanduser() if file else None


def place_in(path: Path | None, error: BaseException | None) -> str | None:
    """The last line of the user's file that led to `error`, or to the error that caused it."""
    if path is None or error is None:
        return None
    file, frames = str(path.absolute()), traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == file]
    if isinstance(error, SyntaxError) and error.filename == file:
        lines.append(error.lineno)
    return f"{path}, line {lines[-1]}" if lines and lines[-1] else place_in(path, error.__cause__)


def in_brief(error: BaseException) -> str:
    """An error's kind, and the first line of its message.

    >>> in_brief(KeyError("CL"))
    "KeyError: 'CL'"
    """
    message = error.msg if isinstance(error, SyntaxError) else str(error).strip()
    return ": ".join([type(error).__name__, *message.splitlines()[:1]])


def _run(path: Path) -> ModuleType:
    # A name of its own keeps a file called random.py or models.py from standing in for another module.
    module = ModuleType(f"_model_file_{path.stem.replace('.', '_')}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    if (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise ModelError(f"The model file cannot be run. {in_brief(error)}") from error
    return module
