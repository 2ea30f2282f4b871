"""Non-linear mixed-effects models as NumPyro programs, with fast and honest uncertainty."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ppnlme._catalogue import find_catalogue
from ppnlme._collecting import for_good as _for_good

_MODULES = ("datasets", "diagnostics", "models", "pk", "plots")
__version__: str
find_catalogue()

if TYPE_CHECKING:
    from ppnlme import datasets as datasets
    from ppnlme import diagnostics as diagnostics
    from ppnlme import pk as pk
    from ppnlme import plots as plots
    from ppnlme._public import *  # noqa: F403

    models: Any
else:

    @_for_good()
    def __getattr__(name: str) -> Any:
        """A name is imported when it is first used: JAX and pandas take seconds, and `--help` needs neither."""
        if name in _MODULES:
            return import_module(f"ppnlme.{name}")
        if name == "__version__":
            return import_module("importlib.metadata").version("ppnlme")
        if name == "fit":  # the first that a program asks for, and it needs none of the rest
            globals()[name] = import_module("ppnlme._estimation").fit
        elif name == "__all__" or not name.startswith("_"):
            public = import_module("ppnlme._public")
            globals().update({x: getattr(public, x) for x in public.__all__ if x not in globals()})
            globals()["__all__"] = sorted([*public.__all__, *_MODULES])
        if name not in globals():
            raise AttributeError(f"module 'ppnlme' has no attribute {name!r}", name=name, obj=import_module("ppnlme"))
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
