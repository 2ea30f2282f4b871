"""The optional peers.

conda-forge has nlmixr2: `micromamba create -p FOLDER -c conda-forge r-nlmixr2 c-compiler cxx-compiler fortran-compiler
make`, and then `--rscript "micromamba run -p FOLDER Rscript"`. pynlme is ppnlme's extra `benchmark`.
"""

import json
import math
import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.session import seconds

_SCRIPT = Path(__file__).with_name("peer.R")
_STARTING_R = 10  # CPU seconds, at most, that loading the packages takes


def first_fits(rscript: list[str], case: str, table: pd.DataFrame) -> dict[str, Any]:
    """The CPU seconds of FOCEi and of SAEM, each in a new process. SAEM is stopped once it is the slower."""
    focei = _fit(rscript, case, "focei", _as_records(table), None)
    assert focei
    saem = _fit(rscript, case, "saem", _as_records(table), math.ceil(focei["seconds"]) + _STARTING_R)
    return {"focei": focei.pop("seconds"), "saem": saem["seconds"] if saem else "slower than focei", **focei}


def _as_records(table: pd.DataFrame) -> pd.DataFrame:
    """nlmixr2 needs a dose as a row of its own."""
    if "DOSE" not in table:
        return table
    doses = table.groupby("ID", as_index=False).first().assign(TIME=0.0, DV=None, EVID=1, AMT=lambda x: x["DOSE"])
    records = pd.concat([doses, table.assign(EVID=0, AMT=0.0)]).sort_values(["ID", "TIME"], kind="stable")
    return records[["ID", "TIME", "AMT", "EVID", "DV"]]


def _fit(rscript: list[str], case: str, method: str, records: pd.DataFrame, limit: int | None) -> dict[str, Any] | None:
    with tempfile.TemporaryDirectory() as folder:
        records.to_csv(Path(folder, "records.csv"), index=False)
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "TMPDIR": folder}
        limited = ["sh", "-c", f'ulimit -t {limit} && exec "$@"', "sh"] if limit else []
        command = [*limited, *rscript, str(_SCRIPT), case, method, "records.csv"]
        before = os.times()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode == 0:
        return json.loads(done.stdout.splitlines()[-1])
    if limit and sum(os.times()[2:4]) - sum(before[2:4]) >= limit - 1:
        return None
    raise RuntimeError(f"nlmixr2 failed on {case} with {method}:\n{done.stderr[-2000:]}")


def pynlme_fit(design: str, table: pd.DataFrame) -> dict[str, float]:
    """The CPU seconds of the shortest of five fits, with its defaults and a full covariance."""
    import pynlme

    dose, start = table["DOSE"].to_numpy(float)[:, None], np.log([5, 30, 500, 3][: 3 + design.startswith("hill")])

    def effect(phi: np.ndarray, x: np.ndarray, _: object = None) -> np.ndarray:
        e0, top, ed50, *gamma = np.atleast_2d(phi).T
        power, half = (x[:, 0] ** gamma[0], ed50 ** gamma[0]) if gamma else (x[:, 0], ed50)
        return e0 + top * power / (power + half)

    fit = partial(
        pynlme.nlmefitsa,
        *(dose, table["DV"].to_numpy(), table["ID"].to_numpy(), None, effect, start),
        ParamTransform=[1] * len(start),
        REParamsSelect=[1, 2, 3],
        CovPattern=np.ones((3, 3)),
        ErrorModel="proportional",
        Vectorization="Full",
    )
    with np.errstate(all="ignore"):
        return {"seconds": min(seconds(partial(fit, random_state=seed)) for seed in range(5))}
