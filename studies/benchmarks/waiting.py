"""How long a user waits. Each figure comes from a new process, under the checkout that is given."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from common.provenance import STUDIES, code_digest
from replicates.data_sets import DESIGNS, data_set

import ppnlme
from benchmarks import real_cases
from benchmarks.session import CALLS, Figures, seconds

_SESSION = Path(__file__).with_name("session.py")
# What each first fit leaves in the cache. It is of no use to another Python or JAX.
_COMPILED = STUDIES / "runs" / "benchmark" / f"{sys.implementation.cache_tag}-jax-{version('jax')}"
_REPEATS = 5  # of a timing that takes a second; the shortest counts
SEED = 7  # of the simulated data sets


class Case(NamedTuple):
    model: str
    table: Callable[[Path], pd.DataFrame]  # from the folder of public data
    options: dict[str, Any]
    typical: tuple[str, ...]
    replicates: int


def _public(name: str, typical: str, replicates: int, rows: str = "", columns: str = "") -> Case:
    model, load, options = real_cases.CASES[name]

    def table(folder: Path) -> pd.DataFrame:
        return load(folder).query(rows)[columns.split()] if rows else load(folder)

    options = {key: x for key, x in options.items() if not (rows and key == "occasion")}
    return Case(model.__name__, table, options, tuple(typical.split()), replicates)


def _simulated(design: str, copies: int, _: Path) -> pd.DataFrame:
    tables = [data_set(design, SEED, number) for number in range(copies)]
    return pd.concat([table.assign(ID=table["ID"] + 1000 * number) for number, table in enumerate(tables)])


PEER = {
    "theophylline": Case("oral", lambda _: ppnlme.datasets.theophylline(), {}, ("CL", "V", "ka"), 200),
    "mavoglurant": _public(
        "mavoglurant", "CL V Q Vp", 20, "OCC == 1 and (EVID != 0 or DV > 0)", "ID TIME AMT RATE EVID DV"
    ),
    "michaelis_menten": _public(
        "oral_1cptmm", "V ka Vmax Km", 10, "SD == 1 and (EVID != 0 or MDV == 0)", "ID TIME AMT EVID DV"
    ),
}
SIMULATED = {
    design: Case(scenario.model_name, partial(_simulated, design, 1), {}, ("E0", "Emax", "ED50"), replicates)
    for (design, scenario), replicates in zip(DESIGNS.items(), (200, 100, 60, 40), strict=True)
}
CASES = {
    **PEER,
    **SIMULATED,
    "phenobarbital": Case(
        "one_compartment", lambda _: ppnlme.datasets.phenobarbital(), {"covariates": "WT"}, ("CL", "V"), 100
    ),
    "10000_subjects": Case("hill", partial(_simulated, "hill_rich", 100), {}, ("E0",), 2),
    "mavoglurant_whole": _public("mavoglurant", "CL V Q Vp", 4),
    "michaelis_menten_whole": _public("oral_1cptmm", "V ka Vmax Km", 2),
    "warfarin": _public("warfarin", "CL V", 2),
}
_SMALL = ("hill_rich", "phenobarbital")
# Each row, with the cases that it takes unless others are asked for.
ROWS = {
    "imports": ("",),
    "first": (*PEER, *_SMALL),
    "again": (*PEER, *_SMALL),
    "refit": (*PEER, *_SMALL),
    "after": (*PEER, *_SMALL),
    "seeds": ("michaelis_menten",),
    "replicates": (*SIMULATED, *PEER),
    "interval": ("theophylline", "hill_rich"),
    "bootstraps": ("warfarin", "michaelis_menten_whole"),
    "cores": ("10000_subjects",),
}


def version_of(checkout: Path) -> str:
    """It changes with the library's code."""
    return code_digest(checkout / "ppnlme", checkout / "models")


def measure(row: str, name: str, checkout: Path, data: Path) -> Figures:
    """A first fit starts with an empty cache of compiled code, and every other row with what a first fit leaves."""
    with tempfile.TemporaryDirectory() as temporary:
        folder, kept = Path(temporary), _COMPILED / version_of(checkout) / name
        environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": str(folder / "compiled")}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)

        def python(*arguments: str) -> str:
            return subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment, text=True)

        def session(row: str, **more: Any) -> Figures:
            (folder / "case.json").write_text(json.dumps(CASES[name]._asdict() | {"table": "table.csv"} | more))
            return json.loads(python("-P", str(_SESSION), row, "case.json").splitlines()[-1])

        if row == "imports":
            return _imports(python)
        CASES[name].table(data).to_csv(folder / "table.csv", index=False)
        if row == "bootstraps":
            return session(row)
        if row == "cores":
            one, two = (session(row, cores=count) for count in (1, 2))
            found = {"one": one["seconds"], "two": two["seconds"], "speed_up": one["seconds"] / two["seconds"]}
            return found | {"gigabytes": two["gigabytes"], "same_result": one["result"] == two["result"]}
        if row == "first" or not kept.is_dir():
            python("-c", "from ppnlme import *")  # so that Python has its bytecode, as after an installation
            first = session("first")
            shutil.rmtree(kept, ignore_errors=True)
            shutil.copytree(folder / "compiled", kept)
            if row == "first":
                return first
        found = {}
        for call in CALLS if row == "after" else [None]:  # each in its own process, or one would compile for the next
            shutil.rmtree(folder / "compiled", ignore_errors=True)
            shutil.copytree(kept, folder / "compiled")
            found |= session(row, call=call)
        return found


def _imports(python: Callable[..., str]) -> Figures:
    """ppnlme imports its parts on first use, so `everything` asks for all its names."""
    commands = {
        "libraries": ("-c", "import numpyro, pandas, xarray"),
        "import": ("-c", "import ppnlme"),
        "everything": ("-c", "from ppnlme import *"),
        "help": ("-m", "ppnlme", "--help"),
    }
    took = pd.DataFrame(
        {name: seconds(partial(python, *command), lambda: sum(os.times()[2:4])) for name, command in commands.items()}
        for _ in range(_REPEATS)
    ).min()
    return {**{str(name): float(x) for name, x in took.items()}, "ratio": float(took["everything"] / took["libraries"])}
