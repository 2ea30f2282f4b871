"""Run scenarios of the coverage study, and write a small summary of each. studies/README.md is the manual."""

import functools
import platform
import re
import subprocess
from contextlib import nullcontext
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import click
import pandas as pd
from common.scenarios import RUNS, SCENARIOS, Run
from paper.chains import chain_failures
from paper.summaries import Summary, conflict, joined

import ppnlme

HERE = Path(__file__).resolve().parent
BOOTSTRAPS = ("case", "par", "np", "cnp")
QUICK_DATASETS, QUICK_REPLICATES, QUICK_COPIES = 4, 20, 5
QUICK_OPTIONS = {"bayes": {"draws": 100, "warmup": 150, "chains": 2}, "sir": {"samples": 200, "rounds": 2}}


@click.command()
@click.argument("patterns", nargs=-1)
@click.option("--list", "listing", is_flag=True, help="List the runs, and run nothing.")
@click.option("--quick", is_flag=True, help="A few data sets and replicates, to check that everything works.")
@click.option("--datasets", type=click.IntRange(2), help="K, in place of each run's own.")
@click.option("--replicates", type=click.IntRange(2), help="B, in place of each run's own.")
@click.option("--studentized", is_flag=True, help="Also keep each replicate's standard errors, which takes longer.")
@click.option("--method", "methods", multiple=True, help="Only this method. Repeat it for several.")
@click.option(
    "--extend", is_flag=True, help="Run only the data sets that the stored summary lacks, and add them to it."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Another seed gives fresh data sets.")
@click.option("--workers", type=click.IntRange(1), help="Local cores. The default is all.")
@click.option("--scheduler", help="The address of a Dask scheduler.")
@click.option("--runs", type=click.Path(file_okay=False, path_type=Path), default=HERE / "runs", help="Checkpoints.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="The folder for the summaries.")
def main(
    patterns: tuple[str, ...],
    listing: bool,
    quick: bool,
    datasets: int | None,
    replicates: int | None,
    studentized: bool,
    methods: tuple[str, ...],
    extend: bool,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    runs: Path,
    out: Path | None,
) -> None:
    """Run the runs whose names match PATTERNS, such as '*-rich-0.?' or '*'. Repeat the command to resume."""
    chosen = choose(patterns or (("*",) if listing else ("emax-rich-0.1",) if quick else ()))
    chosen = [shorten(run) if quick else run for run in chosen]
    chosen = [replace(r, datasets=datasets or r.datasets, replicates=replicates or r.replicates) for r in chosen]
    if studentized:
        chosen = [replace(r, intervals=tuple(dict.fromkeys([*r.intervals, "studentized"]))) for r in chosen]
    chosen = narrow(chosen, methods) if methods else chosen
    if listing:
        for run in chosen:
            click.echo(f"{run.name:24} K={run.datasets:<4} B={replicates_of(run) or '-':<4} {', '.join(run.methods)}")
        return
    current_commit()
    out = out or (runs / "quick" if quick else HERE / "results" / (f"coverage-seed{seed}" if seed else "coverage"))
    with connect(scheduler) as client:
        for run in chosen:
            try:
                perform(run, seed, quick, extend, runs, out, workers=workers, client=client)
            except (ppnlme.DataError, ppnlme.ModelError) as error:
                raise click.ClickException(f"{run.name}: {error}") from error
    click.echo(f"The summaries are in {out}.")


def choose(patterns: tuple[str, ...]) -> list[Run]:
    if not patterns:
        raise click.UsageError("Name the runs, or give '*' for all, which takes many hours. --list shows them.")
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in RUNS):
            raise click.UsageError(f"No run matches {pattern!r}. --list shows them.")
    return list({name: run for each in patterns for name, run in RUNS.items() if fnmatchcase(name, each)}.values())


def narrow(runs: list[Run], labels: tuple[str, ...]) -> list[Run]:
    known = dict.fromkeys(label for run in runs for label in run.methods)
    if unknown := [label for label in labels if label not in known]:
        raise click.UsageError(f"None of these runs has the method {unknown[0]!r}. They have: {', '.join(known)}.")
    runs = [replace(run, methods={key: x for key, x in run.methods.items() if key in labels}) for run in runs]
    return [run for run in runs if run.methods]


def shorten(run: Run) -> Run:
    methods = {label: (name, {**given, **QUICK_OPTIONS.get(name, {})}) for label, (name, given) in run.methods.items()}
    return replace(run, methods=methods, datasets=QUICK_DATASETS, replicates=QUICK_REPLICATES)


def replicates_of(run: Run) -> int | None:
    return run.replicates if any(name in BOOTSTRAPS for name, _ in run.methods.values()) else None


def connect(scheduler: str | None) -> Any:
    if scheduler is None:
        return nullcontext()
    from distributed import Client

    return Client(scheduler)


def perform(run: Run, seed: int, quick: bool, extend: bool, runs: Path, out: Path, **where: Any) -> None:
    """The checkpoint and the whole result go under `runs`, and the summary to `out`."""
    scenario, replicates = run.scenario, replicates_of(run)
    facts: dict[str, Any] = {
        "run": run.name,
        "scenario": scenario.name,
        "group": scenario.group,
        "quick": quick,
        "K": run.datasets,
        "B": replicates,
        "thin": run.thin,
        "seed": seed,
        "study_seed": 1000 * seed + list(SCENARIOS).index(scenario.name),
    }
    stored = Summary.read(out, run.name) if extend and (out / f"{run.name}.json").exists() else None
    if stored and (reason := conflict(stored, facts, set(run.methods), set(run.intervals if replicates else ()))):
        raise click.ClickException(f"The summary of {run.name} in {out} cannot be extended: {reason}.")
    first = stored.facts["K"] if stored else 0
    if first >= run.datasets:
        return
    datasets, folder = run.datasets - first, runs / folder_name(run, seed, quick, first)
    click.echo(f"{run.name}: {datasets} data sets", err=True)
    commits = note_commit(folder, datasets)
    study = ppnlme.coverage_study(
        scenario.model,
        scenario.design,
        params=scenario.params,
        generator=scenario.generator,
        init=scenario.params,
        methods=run.methods,
        datasets=datasets,
        first_dataset=first,
        replicates=run.replicates,
        intervals=run.intervals if replicates else "percentile",
        checkpoint=folder / "checkpoint",
        seed=facts["study_seed"],
        **({"target_copies": QUICK_COPIES} if quick else {}),  # type: ignore[arg-type]
        **where,
    )
    study.save(folder / "study.nc")
    (folder / "finished").write_text(str(max(datasets, finished(folder))))

    seconds = {"fit": study.fits["seconds"], **{label: study.kept(label)["seconds"] for label in run.methods}}
    facts |= {
        "K": datasets,
        "commit": " ".join(commits),
        "ppnlme": ppnlme.__version__,
        "machine": f"{processor()}, Python {platform.python_version()}",
        "failed_fits": study.metrics.attrs["failed_fits"],
        "seconds": {part: round(float(each.sum()), 2) for part, each in seconds.items()},
        "expected_rse": scenario.expected_rse().round(2).to_dict(),
    }
    summary = Summary(metrics_table(study, run), facts)
    (joined(stored, summary) if stored else summary).write(out)


def folder_name(run: Run, seed: int, quick: bool, first: int) -> str:
    """It names all that a checkpoint depends on."""
    replicates = replicates_of(run)
    marks = [
        run.name,
        f"seed{seed}",
        replicates and f"B{replicates}",
        run.thin and f"thin{run.thin}",
        replicates and "studentized" in run.intervals and "studentized",
        list(run.methods) != list(RUNS[run.name].methods) and "-".join(run.methods),
        first and f"from{first}",
        quick and "quick",
    ]
    return "_".join(map(str, filter(None, marks)))


def processor() -> str:
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.+)", details.read_text())
    return named[1] if named else platform.machine()


def metrics_table(study: ppnlme.CoverageStudy, run: Run) -> pd.DataFrame:
    """A row per method, parameter, interval and level. A method that is no bootstrap has the one interval "own"."""
    table = study.metrics.to_dataframe(["method", "parameter", "interval", "level"]).reset_index()
    resamples = table["method"].map(lambda label: run.methods[label][0] in BOOTSTRAPS).astype(bool)
    table["interval"] = table["interval"].where(resamples, "own")
    for label, (name, options) in run.methods.items():
        if name == "bayes":
            for column, count in chain_failures(study.kept(label), options["chains"]).items():
                table.loc[table["method"] == label, column] = count
    return table.drop_duplicates(["method", "parameter", "interval", "level"])


def finished(folder: Path) -> int:
    return int((folder / "finished").read_text()) if (folder / "finished").exists() else 0


def note_commit(folder: Path, datasets: int) -> list[str]:
    """Every commit that has computed a part of this run. One that only reads a finished checkpoint is not added."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "commits"
    commits = path.read_text().split() if path.exists() else []
    if finished(folder) < datasets:
        commits = list(dict.fromkeys([*commits, current_commit()]))
        path.write_text("\n".join(commits) + "\n")
    return commits


@functools.cache  # the code was imported once, whatever is committed while it runs
def current_commit() -> str:
    """That of the checkout that holds this file, with "-dirty" if its code has changes that are not committed."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=HERE.parent, capture_output=True, text=True, check=True).stdout

    try:
        changes = git("status", "--porcelain", "--", "ppnlme", "models", "studies/*.py")
        return git("rev-parse", "--short=12", "HEAD").strip() + "-dirty" * bool(changes)
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


if __name__ == "__main__":
    main()
