"""The reference shows the value of a default that the source gives by a constant's name."""

import importlib
from typing import Any

import griffe


class Values(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.isupper():
                module = importlib.import_module(func.module.path)
                parameter.default = repr(getattr(module, parameter.default.name))
