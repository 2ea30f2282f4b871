"""The tables of docs/coverage-results.md. In the page, each follows a comment that names it."""

import re
from pathlib import Path

import pandas as pd

from paper.advice import RECOMMENDED, candidates, recommended
from paper.findings import BOOTSTRAPS, posteriors
from paper.tables import interval_name, markdown, read

PAGE = Path(__file__).resolve().parents[2] / "docs" / "coverage-results.md"
RESULTS = Path(__file__).resolve().parents[1] / "results" / "coverage"
FRESH = RESULTS.with_name("coverage-seed1")

SHOWN = [
    *((method, "own") for method in ("linearised", "observed", "sandwich")),
    *((method, interval) for interval in ("percentile", "bca") for method in BOOTSTRAPS),
    *((method, "studentized") for method in ("par", "cnp")),
    *((method, "own") for method in ("sir", "profile", "bayes")),
]


def overview(metrics: pd.DataFrame) -> pd.DataFrame:
    """For each interval and pooled situation: the lowest coverage of a parameter, and how many parameters miss."""
    columns = {
        situation: {(row.method, row.interval): f"{row.lowest:.0f} ({row.missed})" for row in table.itertuples()}
        for situation, table in candidates(metrics).items()
    }
    lines = [
        {
            "interval": interval_name(*pair),
            **{name: columns.get(name, {}).get(pair) for name in RECOMMENDED},
        }
        for pair in SHOWN
    ]
    return pd.DataFrame(lines)


def tables() -> dict[str, pd.DataFrame]:
    metrics, _ = read(RESULTS)
    return {
        "fresh": recommended(read(FRESH)[0]),
        "overview": overview(metrics),
        "bayes": posteriors(metrics),
    }


def filled(page: str, named: dict[str, pd.DataFrame]) -> str:
    """The page with each of these tables in its place. The prose is left as it is."""
    for name, table in named.items():
        mark = f"<!-- table: {name} -->"
        if not (place := re.search(rf"{mark}\n\n(\|.*\n)*", page)):
            raise ValueError(f"The page has no line {mark} with an empty line after it.")
        text = markdown(table.rename(columns=lambda column: column[0].upper() + column[1:]))
        page = f"{page[: place.start()]}{mark}\n\n{text}\n{page[place.end() :]}"
    return page
