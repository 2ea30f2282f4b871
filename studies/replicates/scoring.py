"""Replicates beside their exact maxima, and the figures that compare them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from exact.dose_response import Subjects

import ppnlme
from replicates.maxima import Exact, lesser_maximum, maximum

MOST_DISTANCE = 0.25
SLOPES = (0.9, 1.1)
MOST_FAILED = 0.02
# In −2 log-likelihood. Nine parameters that are each `MOST_DISTANCE` off lose 0.56, and seldom three times that.
STOPPED_SHORT = 1.5
_FAR = 0.5  # the distance from which a replicate is printed


class Judged(NamedTuple):
    data_set: int
    replicate: int
    status: str
    estimate: pd.Series
    exact: Exact
    shortfall: float  # in −2 log-likelihood
    se: pd.Series  # the fit's
    lesser: tuple[Exact, float] | None = None  # if it is short but on a true local maximum: that one, and the shortfall

    @property
    def errors(self) -> pd.Series:
        return (self.estimate - pd.Series(self.exact.values)) / self.se

    def line(self) -> str | None:
        """What is amiss with it, if anything."""
        distance = np.sqrt(np.square(self.errors).mean())
        flags = {
            self.status: self.status != "ok",
            "at infinity": self.exact.at_infinity,
            "on a lesser maximum": self.lesser is not None,
            "quadrature unsure": not self.exact.sure,
        }
        if distance < _FAR and self.shortfall < STOPPED_SHORT and not any(flags.values()):
            return None
        worst = self.errors.abs().dropna().nlargest(3).index
        parts = [f"distance {distance:.2f}, short by {self.shortfall:.2f}"]
        parts += [f"{name} {self.estimate[name]:.3g} for {self.exact.values[name]:.3g}" for name in worst]
        parts += [flag for flag, holds in flags.items() if holds]
        return f"data set {self.data_set}, replicate {self.replicate}: {'; '.join(parts)}"


def judged(boot: ppnlme.Bootstrap, data_set: int, folder: Path) -> Iterator[Judged]:
    table = boot.fit.summary()
    for number, row in boot.replicates.iterrows():
        estimate = row[table.index].astype(float)
        own = estimate.to_dict() if estimate.notna().all() else None
        subjects = Subjects.of(boot.dataset(number))
        exact, shortfall = maximum(subjects, table["estimate"].to_dict(), own, folder)
        lesser = lesser_maximum(subjects, own) if own and STOPPED_SHORT < shortfall < np.inf else None
        yield Judged(data_set, number, row["status"], estimate, exact, shortfall, table["se"], lesser)


def figures(replicates: list[Judged]) -> dict[str, Any]:
    """Against the highest maximum that was found. Where replicates sit on lesser ones, also against those."""
    local = [one._replace(exact=one.lesser[0], shortfall=one.lesser[1]) if one.lesser else one for one in replicates]
    count = sum(one.lesser is not None for one in replicates)
    return _figures(replicates) | ({"on_a_lesser_maximum": count, "local": _figures(local)} if count else {})


def _figures(replicates: list[Judged]) -> dict[str, Any]:
    """Distance and slopes are of the replicates that are "ok" and have a finite maximum."""
    usable = [one for one in replicates if one.status == "ok"]
    finite = [one for one in usable if not one.exact.at_infinity]
    failed, endless = 1 - len(usable) / len(replicates), [one.shortfall for one in usable if one.exact.at_infinity]
    found: dict[str, Any] = {
        "replicates": len(replicates),
        "share_failed": failed,
        "ok_but_short": sum(not one.shortfall < STOPPED_SHORT for one in usable),
        "worst_shortfall": max((one.shortfall for one in usable), default=None),
        "at_infinity": len(endless),
        "worst_shortfall_at_infinity": max(endless, default=None),
        "quadrature_unsure": sum(not one.exact.sure for one in replicates),
        "worst_quadrature_error": max(one.exact.quadrature_error for one in replicates),
    }
    if not finite:
        return found | {"holds": False}
    groups = [one.data_set for one in finite]
    own, se = (pd.DataFrame([getattr(one, field) for one in finite], groups) for field in ("estimate", "se"))
    exact = pd.DataFrame([one.exact.values for one in finite], groups)[own.columns]
    # A fit on a boundary has no standard error there. The spread of the exact maxima stands in.
    squares = np.square((own - exact) / np.where(se > 0, se, exact.groupby(level=0).transform("std")))
    x, y = (values - values.groupby(level=0).transform("mean") for values in (exact, own))
    distance, slopes = np.sqrt(squares.mean(axis=None)), (x * y).sum() / (x * x).sum()
    holds = distance <= MOST_DISTANCE and slopes.between(*SLOPES).all() and failed <= MOST_FAILED
    return found | {
        "distance": float(distance),
        "median_distance": float(np.sqrt(squares.mean(axis=1)).median()),
        "slopes": slopes.to_dict(),
        "holds": bool(holds and not found["ok_but_short"]),
    }
