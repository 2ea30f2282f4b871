"""The catalogue's programs on public data sets, which are not part of the project.

`CASES` maps a name to a program, a function that loads its table from the folder that holds the files, and the
options for `ppnlme.fit`. mavoglurant, oral_1cptmm and warfarin are from the R package nlmixr2data; toenail, rapi, knee
and lung from the R package saemix; and pheno.dta from Pharmpy.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import ppnlme
from ppnlme import models


class Case(NamedTuple):
    model: Callable[..., None]
    load: Callable[[Path], pd.DataFrame]
    options: dict[str, Any]


def _file(name: str) -> Callable[[Path], pd.DataFrame]:
    return lambda folder: ppnlme.read_table(Path(folder, name))


def _warfarin(folder: Path) -> pd.DataFrame:
    table = _file("warfarin.csv")(folder)
    return table.assign(dvid=table["dvid"].map({"cp": 1, "pca": 2}))


def _lung(folder: Path) -> pd.DataFrame:
    return ppnlme.follow_up(_file("lung.csv")(folder), time="time", event="status", strata="sex")


CASES = {
    "pheno": Case(models.one_compartment, _file("pheno.dta"), {"columns": {"WT": "WGT"}, "covariates": ["WT"]}),
    "mavoglurant": Case(
        models.two_compartments,
        _file("mavoglurant.csv"),
        # Doses are in mg and concentrations in µg/L, so volumes come out in cubic metres.
        {"occasion": "OCC", "init": {"CL": 0.03, "V": 0.05, "Q": 0.03, "Vp": 0.1}},
    ),
    "warfarin": Case(models.turnover, _warfarin, {}),
    "oral_1cptmm": Case(models.michaelis_menten, _file("oral_1cptmm.csv"), {}),
    "toenail": Case(models.binary, _file("toenail.csv"), {"columns": {"TRT": "treatment", "DV": "y"}}),
    "rapi": Case(
        models.count,
        _file("rapi.csv"),
        {"columns": {"TRT": "gender", "DV": "rapi"}, "categories": {"gender": ["Women", "Men"]}},
    ),
    "knee": Case(
        models.ordinal,
        _file("knee.csv"),
        {"columns": {"TRT": "treatment", "DV": "y"}, "categories": {"y": [1, 2, 3, 4, 5]}},
    ),
    "lung": Case(models.time_to_event, _lung, {"columns": {"TRT": "sex"}}),
}
