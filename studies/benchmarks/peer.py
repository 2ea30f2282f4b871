"""nlmixr2 as an optional peer. conda-forge has it as r-nlmixr2, and it needs a C and a C++ compiler and make."""

import json
import math
import os
import resource
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

_SCRIPT = Path(__file__).with_name("peer.R")
_STARTING_R = 10  # CPU seconds, at most, that loading the packages takes


def first_fits(rscript: list[str], case: str, table: pd.DataFrame) -> dict[str, Any]:
    """The CPU seconds of FOCEi and of SAEM, each in a new process. SAEM is stopped once it is the slower."""
    focei = _fit(rscript, case, "focei", _as_records(table), None)
    assert focei
    saem = _fit(rscript, case, "saem", _as_records(table), math.ceil(focei["seconds"]) + _STARTING_R)
    seconds = focei.pop("seconds")
    return {"focei": seconds, "saem": saem["seconds"] if saem else "slower than focei", **focei}


def _as_records(table: pd.DataFrame) -> pd.DataFrame:
    """nlmixr2 needs a dose as a row of its own."""
    if "DOSE" not in table:
        return table
    doses = table.groupby("ID", as_index=False).first().assign(TIME=0.0, DV=None, EVID=1, AMT=lambda x: x["DOSE"])
    records = pd.concat([doses, table.assign(EVID=0, AMT=0.0)]).sort_values(["ID", "TIME"], kind="stable")
    return records[["ID", "TIME", "AMT", "EVID", "DV"]]


def _fit(rscript: list[str], case: str, method: str, records: pd.DataFrame, limit: int | None) -> dict[str, Any] | None:
    def restrict() -> None:
        if limit:
            resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))

    with tempfile.TemporaryDirectory() as folder:
        records.to_csv(Path(folder, "records.csv"), index=False)
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "TMPDIR": folder}
        command = [*rscript, str(_SCRIPT), case, method, "records.csv"]
        before = os.times()
        done = subprocess.run(command, cwd=folder, env=environment, preexec_fn=restrict, capture_output=True, text=True)
    if done.returncode == 0:
        return json.loads(done.stdout.splitlines()[-1])
    if limit and sum(os.times()[2:4]) - sum(before[2:4]) >= limit - 1:
        return None
    raise RuntimeError(f"nlmixr2 failed on {case} with {method}:\n{done.stderr[-2000:]}")
