"""The posterior study: is the marginal sampler right, does it converge, and how fast is it?

Each part keeps its rows in results/posterior/ as they come. The same command makes those that are missing.
"""

import json
import time
import warnings
from pathlib import Path

import click
from common.provenance import STUDIES, commit
from posterior import accuracy, catalogue, designs, tables

import ppnlme

PARTS = {
    "agreement": (accuracy.agreement, tables.agreement),
    "calibration": (accuracy.calibration, tables.calibration),
    "scenarios": (designs.scenarios, tables.scenarios),
    "speed": (designs.speed, tables.speed),
    "catalogue": (catalogue.catalogue, tables.catalogue),
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--rows", "most", type=click.IntRange(0), help="Go only so far into each part. 0 prints the tables.")
@click.option("--minutes", type=click.FloatRange(0), default=float("inf"), help="Begin no row after so much CPU time.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default=STUDIES / "results" / "posterior")
def main(parts: tuple[str, ...], most: int | None, minutes: float, out: Path) -> None:
    """Run PARTS, by default all, and print their tables. Set OPENBLAS_NUM_THREADS=1: idle threads count as CPU time."""
    warnings.simplefilter("ignore", ppnlme.ConvergenceWarning)  # each row has its own
    out.mkdir(parents=True, exist_ok=True)
    made_by = commit()
    for part in parts or PARTS:
        (work, table), path = PARTS[part], out / f"{part}.json"
        rows = json.loads(path.read_text()) if path.exists() else {}
        for name, make in list(work())[:most]:
            if name not in rows and time.process_time() < 60 * minutes:
                text = json.dumps(make() | {"commit": made_by})
                rows[name] = json.loads(text, parse_float=lambda x: round(float(x), 3))
                lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
                path.with_suffix(".part").write_text(f"{{\n{lines}\n}}\n")
                path.with_suffix(".part").replace(path)
        if rows:
            click.echo(f"\n{part}\n{table(rows).round(3).to_string()}")


if __name__ == "__main__":
    main()
