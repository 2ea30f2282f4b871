"""How often does `ppnlme.confint` hold the truth? With no options, this runs the whole study, or what is left of it.

The scenarios take turns, a tenth of their data sets at a time. Each turn is added to the records in results/interval/,
from which the same command carries on, and the tables there and in docs/confint.md are brought up to date.
"""

import itertools
import warnings
from pathlib import Path

import click
from common.provenance import STUDIES
from interval.problems import PROBLEMS
from interval.records import extend
from interval.tables import by_parameter, tables, tests
from paper.manual import filled

import ppnlme

RESULTS = STUDIES / "results" / "interval"
PAGES = (STUDIES.parent / "docs" / "confint.md", RESULTS / "README.md")
TUNING_SEED, SEED = 1, 2  # the first chose the method, so its coverage would flatter
WHOLE_RUNS, CANDIDATES, TURNS = 10, 150, 10
KINDS = ("test", "whole", "candidates")


def summarise(results: Path) -> None:
    folder = results / f"seed-{SEED}"
    if any(tests(folder)):
        by_parameter(folder).to_csv(results / "summary.csv", float_format="%.1f")
    if results == RESULTS:
        named = tables(folder, results / f"seed-{TUNING_SEED}")
        for page in PAGES:
            text = page.read_text("utf-8")
            page.write_text(filled(text, {name: x for name, x in named.items() if f"table: {name} " in text}), "utf-8")


@click.command(help=__doc__)
@click.argument("scenarios", nargs=-1, type=click.Choice(list(PROBLEMS)))
@click.option(
    "--kind",
    "kinds",
    multiple=True,
    type=click.Choice(KINDS),
    default=("test", "whole"),
    show_default=True,
    help="The test at the true values, whole runs, or the comparison of candidates.",
)
@click.option("--datasets", type=click.IntRange(0), help="In all, of each scenario and kind. 0 only writes the tables.")
@click.option("--workers", type=click.IntRange(1), help="Cores.  [default: all]")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default=RESULTS, help="For the records.")
def main(
    scenarios: tuple[str, ...], kinds: tuple[str, ...], datasets: int | None, workers: int | None, out: Path
) -> None:
    wanted = {
        (name, kind): {"whole": WHOLE_RUNS, "candidates": CANDIDATES}.get(kind, PROBLEMS[name].datasets)
        if datasets is None
        else datasets
        for name, kind in itertools.product(scenarios or PROBLEMS, kinds)
    }
    with warnings.catch_warnings(action="ignore", category=ppnlme.ConvergenceWarning):
        for turn in range(1, TURNS + 1):
            for (name, kind), whole in wanted.items():
                seed, count = TUNING_SEED if kind == "candidates" else SEED, -(-whole * turn // TURNS)
                # A whole run is timed, so it has the process to itself.
                if extend(out / f"seed-{seed}", PROBLEMS[name], kind, seed, count, 1 if kind == "whole" else workers):
                    click.echo(f"{name}, {kind}: {count} data sets")
            summarise(out)


if __name__ == "__main__":
    main()
