"""How fast and how exact ppnlme is. docs/performance.md explains each figure.

Run the PARTS, by default all. Figures go to results/benchmark-<Python version>.json as they come. A timing that the
same code has given already is not repeated, so a run that was stopped resumes. Time only when nothing else runs.

The cases of mavoglurant, warfarin and Michaelis-Menten elimination read public data from the R package nlmixr2data.
This writes them into the present folder, which is then the one for --data:

\b
Rscript -e 'for (n in c("mavoglurant", "Oral_1CPTMM", "warfarin"))
  write.csv(getExportedValue("nlmixr2data", n), paste0(tolower(n), ".csv"), row.names = FALSE)'
"""

import json
import platform
import shlex
import statistics
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from benchmarks import peer, waiting
from benchmarks.accuracy import fits, spread
from benchmarks.by_hand import by_hand
from benchmarks.dosing import dosing
from benchmarks.kernels import kernels
from common.provenance import STUDIES, commit

import ppnlme

Timing = tuple[str, str, Callable[[], dict[str, Any]]]  # of whom, the version, and what measures it
STUDIES_BY_NAME = {part.__name__: part for part in (fits, spread, kernels, by_hand, dosing)}
PARTS = (*waiting.ROWS, *STUDIES_BY_NAME)
_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)


def _timings(row: str, case: str, against: Path | None, data: Path, rscript: str | None) -> Iterator[Timing]:
    for label, checkout in (("ppnlme", STUDIES.parent), ("older", against)):
        if checkout and (label == "ppnlme" or row not in ("after", "interval")):  # an older one may have no confint
            yield label, waiting.version_of(checkout), partial(waiting.measure, row, case, checkout, data)
    if row == "first" and case in waiting.PEER and rscript:
        yield "nlmixr2", "", lambda: peer.first_fits(shlex.split(rscript), case, waiting.CASES[case].table(data))
    if row == "replicates" and case in waiting.SIMULATED and find_spec("pynlme"):
        yield "pynlme", version("pynlme"), lambda: peer.pynlme_fit(case, waiting.CASES[case].table(data))


def _medians(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Of each time or rate. Whatever else differs between the runs is listed."""
    columns = {key: [run[key] for run in runs] for key in runs[0]}
    return {"runs": len(runs)} | {
        key: statistics.median(x) if all(isinstance(each, float) for each in x) else x[0] if len(set(x)) == 1 else x
        for key, x in columns.items()
    }


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--case", "cases", multiple=True, type=click.Choice(list(waiting.CASES)), help="Time only these.")
@click.option("--data", type=_FOLDER, default=".", help="The folder of public data. Cases that it lacks are left out.")
@click.option("--against", type=_FOLDER, help="The folder that holds an older checkout's ppnlme, to time beside it.")
@click.option("--rscript", metavar="COMMAND", help="Runs R with nlmixr2, to time its first fits too.")
@click.option("--again", is_flag=True, help="Repeat the timings that are stored.")
@click.option("--repeats", type=click.IntRange(1), default=1, help="Take turns this often, and keep the medians.")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Another file for the figures.")
def main(
    parts: tuple[str, ...],
    cases: tuple[str, ...],
    data: Path,
    against: Path | None,
    rscript: str | None,
    again: bool,
    repeats: int,
    out: Path | None,
) -> None:
    if against and not (against / "ppnlme" / "__init__.py").is_file():
        raise click.BadParameter(f"{against} has no package ppnlme.", param_hint="--against")
    warnings.simplefilter("ignore", ppnlme.ConvergenceWarning)
    path = out or STUDIES / "results" / f"benchmark-{sys.version_info.major}.{sys.version_info.minor}.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    results["software"] = {"python": platform.python_version(), **{x: version(x) for x in ("jax", "numpyro")}}

    def record(part: str, name: str, figures: dict[str, Any]) -> None:
        rounded = {key: float(f"{x:.3g}") if isinstance(x, float) else x for key, x in figures.items()}
        click.echo(f"{part}, {name}: {rounded}")
        results.setdefault(part, {})[name] = rounded
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(results, indent=1) + "\n")

    for part in parts or PARTS:
        for name, figures in STUDIES_BY_NAME[part]() if part in STUDIES_BY_NAME else ():
            record(part, name, figures)
        own = waiting.ROWS.get(part, ())
        for case in cases if cases and any(own) else own:
            try:
                waiting.CASES[case].table(data) if case else None
            except ppnlme.DataError as error:
                click.echo(f"{part}, {case}: left out. {error} See --help for the data.")
                continue
            runs: dict[str, list[dict[str, Any]]] = {}
            for label, code, measure in [*_timings(part, case, against, data, rscript)] * repeats:
                name, made_by = f"{case} {label}".strip(), {"commit": commit()} if label == "ppnlme" else {}
                if again or name in runs or results.get(part, {}).get(name, {}).get("code") != code:
                    runs.setdefault(name, []).append(measure())
                    record(part, name, _medians(runs[name]) | {"code": code} | made_by)


if __name__ == "__main__":
    main()
