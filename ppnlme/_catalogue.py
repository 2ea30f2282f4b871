"""Finds the catalogue, `ppnlme.models`, when ppnlme is imported from a clone.

The catalogue's folder is at the top of the repository, and an installation puts it inside the package. Python prefers
the clone's own `ppnlme` folder to the installed one, and there it is missing.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

_BESIDE = Path(__file__).resolve().parents[1] / "models" / "__init__.py"


class _InClone:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_ours = name == "ppnlme.models" and _BESIDE.is_file()
        return importlib.util.spec_from_file_location(name, _BESIDE) if is_ours else None


def find_catalogue() -> None:
    """Python asks this finder last, so only if the catalogue is not installed."""
    if not (Path(__file__).parent / "models").is_dir():
        sys.meta_path.append(_InClone())
