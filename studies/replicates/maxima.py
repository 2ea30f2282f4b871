"""The exact maximum of a replicate's data. Each is kept on disk, so that it is paid for once."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from exact.dose_response import GREATEST_GAMMA, RULES, Rule, Subjects, point_at, values_at
from exact.polish import Maximum, polish

_SETTLED = 1e-3  # the gain in deviance still expected; it is that of 0.03 SE in one parameter
_MOST_STEPS = 100
_LONGEST_STEP = 0.2  # in any coordinate, so that a climb stays on its hill
_LEAST_CURVATURE = 50.0  # in the first metric, for an SD at 0 has no score
_DIFFERENCE = 1e-3  # long enough that a change of the adaptive grid does not show in the curvature
_ACCURATE = 0.1  # the most by which the finer rule may change the deviance
_STEADY = 0.01  # and the most that it may expect to gain, which is 0.1 SE in one parameter
_SAME_HILL = 0.5  # a start that is this near to a known maximum, in deviance, needs no search of its own
_ENDLESS_ED50 = 100  # times the top dose


class Exact(NamedTuple):
    values: dict[str, float]
    deviance: float  # by the first rule
    rule: int  # the one that found it
    quadrature_error: float  # what the next rule changes in the deviance
    sure: bool  # the next rule agrees on its height and its place
    at_infinity: bool


class _Climb(NamedTuple):
    point: np.ndarray
    deviance: float
    metric: np.ndarray  # about the inverse of the deviance's curvature


def maximum(
    subjects: Subjects, of_fit: Mapping[str, float], of_replicate: Mapping[str, float] | None, folder: Path
) -> tuple[Exact, float]:
    """The higher of the maxima above the two estimates, and how far the replicate's deviance falls short of it."""
    path, starts = folder / f"{subjects.digest()}-{len(of_fit)}.json", [point_at(of_fit)]
    record = json.loads(path.read_text()) if path.exists() else None
    known, tried = (Exact(**record["maximum"]), record["tried"]) if record else (None, [])
    if known and not abs(subjects.deviance(point_at(known.values))[0] - known.deviance) < _SETTLED:
        known, tried = None, []  # the quadrature has changed since
    own = point_at(of_replicate) if of_replicate else None
    if own is not None and np.isfinite(own).all():
        starts.append(own)
    if known:
        starts = [
            x for x in starts[1:] if x.tolist() not in tried and not 0 < _shortfall(subjects, x, known) < _SAME_HILL
        ]
    if starts:
        known = _search(subjects, starts, known)
        folder.mkdir(parents=True, exist_ok=True)
        record = {"maximum": known._asdict(), "tried": tried + [x.tolist() for x in starts]}
        (part := path.with_suffix(".part")).write_text(json.dumps(record))
        part.replace(path)
    assert known
    return known, np.nan if own is None else _shortfall(subjects, own, known)


def lesser_maximum(subjects: Subjects, of_replicate: Mapping[str, float]) -> tuple[Exact, float] | None:
    """The local maximum that a replicate sits on, if it does, and how far its deviance falls short of that."""
    own = point_at(of_replicate)
    top = _refine(subjects, _climb(subjects, RULES[0], own, None))
    shortfall = _shortfall(subjects, own, top)
    return (top, shortfall) if shortfall < _SAME_HILL else None


def _shortfall(subjects: Subjects, point: np.ndarray, known: Exact) -> float:
    if not np.isfinite(point).all():
        return np.inf
    rule = RULES[known.rule]
    top = subjects.deviance(point_at(known.values), rule)[0] if known.rule else known.deviance
    return float(np.nan_to_num(subjects.deviance(point, rule)[0] - top, nan=np.inf))


def _search(subjects: Subjects, starts: list[np.ndarray], known: Exact | None) -> Exact:
    ends = [point_at(known.values)] if known else []
    tops, metric = [], None
    for start in starts:
        end = _climb(subjects, RULES[0], start, metric)
        if not any(abs(end.deviance - subjects.deviance(x)[0]) < 10 * _SETTLED for x in ends):
            tops.append(_refine(subjects, end))
            ends.append(end.point)
        metric = end.metric
    best = known
    for top in tops:
        if best is None or _shortfall(subjects, point_at(best.values), top) > 0:
            best = top
    assert best
    return best


def _refine(subjects: Subjects, end: _Climb) -> Exact:
    """Make sure of a maximum, and take finer rules until the next one agrees."""
    found = polish(subjects.deviance, end.point, settled=_SETTLED, difference=_DIFFERENCE)
    for number, finer in enumerate(RULES[1:]):
        if number:
            found = Maximum(*_climb(subjects, RULES[number], found.point, end.metric)[:2])
        deviance, gradient = subjects.deviance(found.point, finer)
        error = abs(deviance - found.deviance)
        if sure := bool(error < _ACCURATE and gradient @ end.metric @ gradient / 2 < _STEADY):
            break
    values = values_at(found.point)
    endless = values.get("gamma", 1) > 0.9 * GREATEST_GAMMA or values["ED50"] > _ENDLESS_ED50 * subjects.doses.max()
    return Exact(values, float(subjects.deviance(point_at(values))[0]), number, float(error), sure, bool(endless))


def _climb(subjects: Subjects, rule: Rule, point: np.ndarray, metric: np.ndarray | None) -> _Climb:
    """BFGS. SciPy's can take no limit on its steps, and its line search trips over a quadrature's rounding."""
    deviance, (logs, scores) = functools.partial(subjects.deviance, rule=rule), subjects.log_likelihoods(point, rule)
    value, gradient, identity = -2 * logs @ subjects.counts, -2 * scores @ subjects.counts, np.eye(len(point))
    if metric is None:
        metric = np.linalg.inv(2 * scores * subjects.counts @ scores.T + _LEAST_CURVATURE * identity)
    for _ in range(_MOST_STEPS):
        step = -metric @ gradient
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        while -gradient @ step > _SETTLED and not (new := deviance(point + step))[0] < value:
            step /= 3
        if not -gradient @ step > _SETTLED:
            break
        if (bend := step @ (change := new[1] - gradient)) > 0:
            keep = identity - np.outer(step, change) / bend
            metric = keep @ metric @ keep.T + np.outer(step, step) / bend
        else:
            metric = 2 * metric  # the surface curves the wrong way here, so stride out
        point, (value, gradient) = point + step, new
    return _Climb(point, float(value) if np.isfinite(value) else np.inf, metric)
