"""From the records to the tables of docs/confint.md. Shares are in percent, and a missing root or limit is a miss."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from interval.candidates import REPLICATE, SCHEMES
from interval.problems import PROBLEMS, Problem
from interval.records import read
from interval.trials import LEVELS
from ppnlme._inference.confint.calibration import Calibration, calibrate
from ppnlme._inference.confint.contradiction import FEWEST_SUBJECTS, SUSPECT

_VARIANCES = r"omega2.*|Omega\[(\d),\1\]"


def pooled(rows: pd.DataFrame, scheme: str = "par") -> pd.DataFrame:
    """The rows, with the `mean` and `sd` of the root over the replicates of all data sets. Each keeps its allowance."""
    replicates = {
        name: rows.pivot(index="dataset", columns="parameter", values=f"{scheme}_{name}") for name in REPLICATE
    }
    arrays = {name: table.to_numpy() for name, table in replicates.items()}
    names = replicates["side"].columns
    found = calibrate(
        arrays | {"at_end": arrays["at_end"] == 1, "cramped": np.zeros_like(arrays["side"])}, np.ones(len(names))
    )
    return rows.assign(
        **{x: rows["parameter"].map(pd.Series(getattr(found, x), names)) for x in ("mean", "sd", "cramped")}
    )


def plain(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(mean=0.0, sd=1.0, widening=1.0, skewness=0.0, cramped=0.0)


def verdicts(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    """For each row, whether the interval covers, lies too low, or lies too high."""
    calibration = Calibration._make(np.asarray(rows.get(name, 0.0)) for name in Calibration._fields)
    (highest, lowest), root = calibration.accepted(level)[0], rows["root"]
    found = {"covers": root.between(lowest, highest), "too_low": root < lowest, "too_high": root > highest}
    return 100.0 * pd.DataFrame(found).set_index(rows["parameter"])


def shares(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    return verdicts(rows, level).groupby("parameter", sort=False).mean()


def tests(folder: Path) -> Iterator[tuple[Problem, pd.DataFrame]]:
    """The rows of each scenario, with their calibration."""
    for problem in PROBLEMS.values():
        if len(rows := read(folder, problem, "test")):
            yield problem, pooled(rows) if problem.pooled else rows


def by_parameter(folder: Path) -> pd.DataFrame:
    parts = [
        shares(each, level)
        .reset_index()
        .assign(scenario=problem.name, datasets=rows["dataset"].nunique(), method=method, level=f"{level:g}")
        for problem, rows in tests(folder)
        for method, each in (("confint", rows), ("pooled", pooled(rows)), ("profile", plain(rows)))
        for level in LEVELS
    ]
    return pd.concat(parts).set_index(["scenario", "datasets", "method", "level", "parameter"])


def _figures(table: pd.DataFrame) -> dict[str, float]:
    tails = table[["too_low", "too_high"]].to_numpy()
    return {"mean": table["covers"].mean(), "lowest": table["covers"].min(), "worst tail": tails.max()}


def coverage(folder: Path, level: float) -> pd.DataFrame:
    lines = [
        {"scenario": problem.title + ", pooled" * problem.pooled, "data sets": rows["dataset"].nunique()}
        | _figures(shares(rows, level))
        | {f"profile's {name}": x for name, x in _figures(shares(plain(rows), level)).items()}
        for problem, rows in tests(folder)
    ]
    return pd.DataFrame(lines)


def pooling(folder: Path) -> pd.DataFrame:
    """The mean coverage at 90%, where both calibrations are known."""
    lines = [
        {"scenario": problem.title}
        | {kind: shares(each, LEVELS[0])["covers"].mean() for kind, each in (("own", rows), ("pooled", pooled(rows)))}
        for problem, rows in tests(folder)
        if not problem.pooled
    ]
    return pd.DataFrame(lines)


def variance_tails(folder: Path) -> pd.DataFrame:
    rows = pd.concat([rows for _, rows in tests(folder)], ignore_index=True)
    rows = rows[rows["parameter"].str.fullmatch(_VARIANCES)]
    lines = [
        {"method": method, "level": f"{level:.0%}", "intervals": len(rows)}
        | verdicts(each, level)[["too_low", "too_high"]].mean().rename(lambda x: x.replace("_", " ")).to_dict()
        for level in LEVELS
        for method, each in (("confint", rows), ("profile", plain(rows)))
    ]
    return pd.DataFrame(lines)


def events(folder: Path) -> pd.DataFrame:
    """The share of data sets with each."""
    lines = []
    for problem, rows in tests(folder):
        happened = {
            "on a boundary": rows["boundary"] == 1,
            "not converged": rows["converged"] == 0,
            "a root missing": rows["root"].isna(),
            "widened": rows["widening"] > 1,
            **({"warned": rows["warned"] == 1} if problem.subjects >= FEWEST_SUBJECTS else {}),
        }
        found = 100 * pd.DataFrame(happened).groupby(rows["dataset"]).any().mean()
        lines.append({"scenario": problem.title, **found.to_dict()})
    return pd.DataFrame(lines)


def whole_runs(folder: Path) -> pd.DataFrame:
    lines = []
    for problem in PROBLEMS.values():
        if (rows := read(folder, problem, "whole")).empty:
            continue
        width, holds = rows["upper"] - rows["lower"], rows["truth"].between(rows["lower"], rows["upper"])
        agree = holds.to_numpy() == (verdicts(rows, LEVELS[0])["covers"] > 0).to_numpy()
        lines.append(
            {
                "scenario": problem.title,
                "runs": rows["dataset"].nunique(),
                "width, % of the profile's": 100 * (width / (rows["profile_upper"] - rows["profile_lower"])).median(),
                "MC error, % of the width": 100 * ((rows["lower_mcse"] + rows["upper_mcse"]) / 2 / width).median(),
                "limits agree with the test": f"{agree.sum()} of {len(agree)}",
                "limits missing": int(rows[["lower", "upper"]].isna().to_numpy().sum()),
                "CPU seconds": rows["seconds"].median(),
            }
        )
    return pd.DataFrame(lines)


def compared(folder: Path) -> pd.DataFrame:
    """For each candidate and scenario, the mean coverage at 90% and the lowest."""
    columns = {}
    for problem in PROBLEMS.values():
        if (rows := read(folder, problem, "candidates")).empty:
            continue
        rows = plain(rows)
        suspect = (rows.groupby("dataset")["excess"].transform("max") > SUSPECT) & (problem.subjects >= FEWEST_SUBJECTS)
        candidates = {
            "Plain profile": rows,
            "Scaled by the sandwich": rows.assign(widening=rows["sandwich"]),
            **{f"Calibrated by {scheme}": pooled(rows, scheme) for scheme in SCHEMES},
            "par, and the sandwich if needed": pooled(rows).assign(widening=rows["sandwich"].clip(1).where(suspect, 1)),
        }
        covered = {name: shares(each, LEVELS[0])["covers"] for name, each in candidates.items()}
        title = f"{problem.title} ({rows['dataset'].nunique()} data sets)"
        columns[title] = {name: f"{x.mean():.1f}, {x.min():.1f}" for name, x in covered.items()}
    return pd.DataFrame(columns).rename_axis("candidate").reset_index()


def tables(folder: Path, tuning: Path) -> dict[str, pd.DataFrame]:
    """Those for which there are records."""
    found = {"whole runs": whole_runs(folder), "candidates": compared(tuning)}
    if any(tests(folder)):
        found |= {f"coverage {100 * level:g}": coverage(folder, level) for level in LEVELS}
        found |= {"variance tails": variance_tails(folder), "events": events(folder), "pooling": pooling(folder)}
    return {name: table for name, table in found.items() if len(table)}
