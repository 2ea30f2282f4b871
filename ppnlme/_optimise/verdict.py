"""Is this point a maximum? A check that takes nothing from the climb on trust, and can refute it.

1. Coordinates that the terms cannot tell apart are found from the scores, and one of each group is held.
2. The curvature is measured, and with it the Newton step that is left.
3. The function is walked both ways along each of those ridges, and along the weakest other directions. It may rise,
   which refutes the point; stay level both ways, a ridge; stay level one way, a maximum at infinity; or fall.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppnlme._optimise import metric, trust
from ppnlme._optimise.boundary import INSIDE
from ppnlme._optimise.climb import FADED, faded, is_lower
from ppnlme._optimise.information import Information, has_kinks, observed_information, over_kinks
from ppnlme._optimise.objective import Evaluation, Objective
from ppnlme._optimise.ridges import Ridge, find_ridges, has_terms_to_spare, pivots
from ppnlme._optimise.stopping import Failure, Settings
from ppnlme._optimise.walk import Course, Walk, walk

_PROBE = 2.0  # standard errors
_LONGEST_PROBE = (0.5, 1.0)  # in units, of a plain coordinate (so as not to land on 0) and of a logarithm or a logit
_WALK_PRECISION, _RIDGE_PRECISION = 0.25, 0.08  # the second must tell level from falling
_FALLING_DIRECTIONS = 2  # once this many have been seen to fall both ways, the stronger ones are taken to
_STRONG = 0.05  # a standard error, in units, over which the function is a parabola
_BLUR_OF_DIFFERENCES = 0.01
_ROUGH_RIDGE = 0.02  # its blur; Monte Carlo error leaves a true ridge far less
_CANCELLED = 0.03  # the share of a score that the error of a measured direction leaves
_VANISHED = 5.0  # on a logarithm: a factor of 150
_TOLERATED_ERROR = 0.15  # of the curvature
_TOLERATED_MISMATCH = 0.3


class Asymptote(NamedTuple):
    """A maximum at infinity along a direction in which several coordinates move."""

    pivot: int
    level: np.ndarray  # the path runs from here
    far: np.ndarray  # to here
    near: np.ndarray  # a point of the same path from which a climb can start


class Verdict(NamedTuple):
    axes: np.ndarray  # of the measured curvature, with the boundaries and the pivots of the ridges held
    ridges: list[Ridge]
    failures: list[Failure]
    higher: np.ndarray | None = None
    asymptote: Asymptote | None = None
    misleading: bool = False  # the scores cancel where there is no ridge, so a climb must not rely on that


@dataclass(frozen=True)
class Candidate:
    """A supposed maximum, and what it takes to examine it."""

    objective: Objective  # gives values
    sampler: Objective  # may be the same, or give better gradients and no values
    at: Evaluation
    held: np.ndarray  # per coordinate: it is on a boundary
    silenced: np.ndarray  # it has no influence, for another reason
    inside: Evaluation  # `at`, with those of both kinds moved to where they have influence, if there is such a place
    guess: np.ndarray  # axes, which only set the first differences
    efforts: tuple[int, int]  # the least and the most for differences
    settings: Settings

    @cached_property
    def units(self) -> np.ndarray:
        return trust.units(self.objective.ends, self.at, self.guess)

    @cached_property
    def alone(self) -> np.ndarray:
        """Logarithms and logits that fade by themselves. For these, `boundary.solve` has made the sharper test."""
        return (self.objective.ends > 0) & (self.at.influence > FADED) & (self.at.influence < INSIDE)

    def measure(self, guess: np.ndarray, free: np.ndarray) -> Information:
        axes, precision = metric.best_guess(self.at, guess, free, self.units), self.settings.precision / 2
        return observed_information(self.sampler, self.at, axes, self.units, self.efforts, precision)

    def walks(self, pivot: int, direction: np.ndarray, axes: np.ndarray, precision: float, error: float) -> list[Walk]:
        """Both ways. `error` is the pivot's standard error."""
        longest = _LONGEST_PROBE[int(self.objective.ends[pivot] > 0)] * self.units[pivot]
        step = direction / abs(direction[pivot]) * min(_PROBE * error, longest)
        others = metric.holding(axes, np.arange(len(step)) == pivot)
        # A slope on a far covariate can be tiny beside its standard error, and any parabola is level near its top.
        steps = _PROBE * error / longest if np.isfinite(error) and not self.alone[pivot] else 0.0
        return [walk(self.objective, self.at, side * step, others, self.walking(precision), steps) for side in (1, -1)]

    def walking(self, precision: float) -> Settings:
        return replace(self.settings, precision=precision, ridges=False)

    @property
    def shows_ridges(self) -> bool:
        """Whether the scores would have shown a ridge. If not, one that ends at a bound passes for a maximum there."""
        return has_terms_to_spare(self.at, ~self.held)

    def ridge(self, pivot: int, direction: np.ndarray) -> Ridge:
        """One that was found from differences."""
        return Ridge(pivot, direction / abs(direction[pivot] * self.at.influence[pivot]), _BLUR_OF_DIFFERENCES)


def examine(candidate: Candidate) -> Verdict:
    verdict = _curvature(candidate, _ridges(candidate))
    if verdict.higher is None and verdict.asymptote is None:
        verdict = _weak_directions(candidate, verdict)
    return verdict._replace(failures=list(dict.fromkeys(verdict.failures)))


def _ridges(candidate: Candidate) -> Verdict:
    """Coordinates with no influence anywhere, and those whose scores cancel while the function stays level."""
    objective, at, units, guess = candidate.objective, candidate.at, candidate.units, candidate.guess
    size, none = len(units), guess[:, :0]
    silent = candidate.silenced & faded(candidate.inside, objective.ends, none)
    ridges = [Ridge(int(index), np.eye(size)[index] * units[index], 0.0) for index in np.flatnonzero(silent)]
    verdict = Verdict(none, ridges, [])
    for pivot, direction, _ in ridges:  # the value must be as flat as the gradient says
        for side in (_LONGEST_PROBE[0], -_LONGEST_PROBE[0]):
            there = objective.evaluate(at.point + side * direction, at.effort)
            if faded(there, objective.ends, none)[pivot] and (is_lower(there, at) or is_lower(at, there)):
                verdict.failures.append(Failure.JUMP)

    cancelling = find_ridges(objective, candidate.inside, ~silent, units, candidate.held | ~guess.any(axis=1))
    # A correlation that a small variance has all but silenced nearly cancels that variance, though the data tell both.
    muffled = candidate.alone & (objective.ends == 2)
    cancelling = [ridge for ridge in cancelling if not (muffled[ridge.pivot] and ridge.blur > _ROUGH_RIDGE)]
    free = ~(candidate.held | candidate.silenced | pivots(cancelling, size))
    for ridge in cancelling:
        axes = metric.best_guess(at, guess, free, units)
        if (candidate.held | candidate.silenced)[ridge.pivot]:  # the only way is inward, to where the scores were taken
            step = (candidate.inside.point - at.point) * (np.arange(size) == ridge.pivot)
            walks = [walk(objective, at, step, axes, candidate.walking(_RIDGE_PRECISION))]
        else:
            walks = candidate.walks(ridge.pivot, ridge.direction, axes, _RIDGE_PRECISION, np.inf)
        if any(found.level for found in walks):
            ridges.append(ridge)
            # Scores that cancel only roughly, on a level stretch that ends both ways, may as well mark a shoulder.
            if ridge.blur > _ROUGH_RIDGE and [found.course for found in walks] == [Course.FALLS] * 2:
                verdict.failures.append(Failure.UNRESOLVED)
        else:
            verdict = verdict._replace(misleading=True)
        verdict = _refuted(verdict, walks, ridge.pivot, asymptotes=False)
    return verdict


def _curvature(candidate: Candidate, verdict: Verdict) -> Verdict:
    """Measure it. A direction in which it cannot be resolved is held, and then walked."""
    free = ~(candidate.held | candidate.silenced | pivots(verdict.ridges, len(candidate.units)))
    information = candidate.measure(candidate.guess, free)
    exact = not candidate.at.errors.any()  # random effects, which make the errors, smooth any kink
    doubtful = exact and (_faults(information) or has_kinks(candidate.sampler, candidate.at, information.axes))
    if doubtful and (axes := over_kinks(candidate.sampler, candidate.at, free)) is not None:
        information = Information(axes, axes[:, :0], True, 0.0, information.mismatch)
    concave, unresolved = information.concave, {}
    while information.unresolved.size and np.isfinite(information.error):
        pivot = int(np.argmax(np.abs(information.unresolved[:, 0]) / candidate.units))
        unresolved[pivot], free[pivot] = information.unresolved[:, 0], False
        information = candidate.measure(np.column_stack([information.axes, information.unresolved]), free)
    verdict = verdict._replace(axes=information.axes, failures=[*verdict.failures, *_faults(information)])

    for pivot, direction in unresolved.items():
        if candidate.alone[pivot] and not _hides_a_ridge(candidate, pivot, direction):
            # The bend of its logarithm hides the curvature, but not from the outer product.
            axis = metric.released(verdict.axes, candidate.at, pivot)
            verdict = verdict._replace(axes=np.column_stack([verdict.axes, axis]))
        elif verdict.higher is None:
            walks = candidate.walks(pivot, direction, verdict.axes, _RIDGE_PRECISION, np.inf)
            verdict = _refuted(verdict, walks, pivot, asymptotes=candidate.shows_ridges)
            if any(found.course is Course.STAYS for found in walks):
                verdict.ridges.append(candidate.ridge(pivot, direction))
            else:
                verdict.failures.append(Failure.UNRESOLVED if concave else Failure.SADDLE)
    return verdict


def _hides_a_ridge(candidate: Candidate, pivot: int, direction: np.ndarray) -> bool:
    """Few terms' scores cancel in some direction by chance, but only on a ridge in one that has no curvature."""
    own = candidate.at.influence[pivot] * abs(direction[pivot])
    return not candidate.shows_ridges and bool(np.linalg.norm(candidate.at.rows @ direction) < _CANCELLED * own)


def _weak_directions(candidate: Candidate, verdict: Verdict) -> Verdict:
    falling, vanishes = 0, False
    for pivot, direction, reach in _weakest(verdict.axes, candidate.units):
        if falling >= _FALLING_DIRECTIONS or (falling and reach < _STRONG):
            break
        if vanishes and candidate.objective.ends[pivot] == 2:  # any correlation is level once its variance is 0
            continue
        alone, error = bool(candidate.alone[pivot]), abs(direction[pivot])
        walks = candidate.walks(pivot, direction, verdict.axes, _WALK_PRECISION, error)
        if sum(found.course is Course.STAYS for found in walks) > alone:
            walks = candidate.walks(pivot, direction, verdict.axes, _RIDGE_PRECISION, error)
        verdict = _refuted(verdict, walks, pivot, asymptotes=not alone and candidate.shows_ridges)
        if verdict.higher is not None or verdict.asymptote:
            break
        if sum(found.course is Course.STAYS for found in walks) > alone and not _loses_a_scale(candidate, pivot, walks):
            verdict.ridges.append(candidate.ridge(pivot, direction))
            verdict = verdict._replace(axes=metric.holding(verdict.axes, np.arange(len(direction)) == pivot))
        vanishes |= alone and any(found.course is Course.STAYS for found in walks)
        falling += all(found.course is Course.FALLS for found in walks)
    return verdict


def _loses_a_scale(candidate: Candidate, pivot: int, walks: list[Walk]) -> bool:
    """Whether a correlation stayed level only because a weak variance went to 0 on the way."""
    ends, weak = candidate.objective.ends, candidate.alone & (candidate.objective.ends == 1)
    return ends[pivot] == 2 and any(np.any(weak & (found.end < candidate.at.point - _VANISHED)) for found in walks)


def _faults(information: Information) -> list[Failure]:
    found = {
        Failure.SADDLE: not information.concave,
        Failure.UNRESOLVED: information.error > _TOLERATED_ERROR or information.unresolved.size > 0,
        Failure.JUMP: information.mismatch > _TOLERATED_MISMATCH,
    }
    return [failure for failure, holds in found.items() if holds]


def _weakest(axes: np.ndarray, units: np.ndarray) -> list[tuple[int, np.ndarray, float]]:
    """From the weakest on: the coordinate that leads, how all move with its standard error, and that error in units."""
    found = []
    while axes.size:
        reach = metric.standard_errors(axes) / units
        pivot = int(np.argmax(reach))
        found.append((pivot, axes @ axes[pivot] / np.linalg.norm(axes[pivot]), float(reach[pivot])))
        axes = metric.holding(axes, np.arange(len(units)) == pivot)
    return found


def _refuted(verdict: Verdict, walks: list[Walk], pivot: int, asymptotes: bool) -> Verdict:
    for found in walks:
        if found.course is Course.RISES:
            return verdict._replace(failures=[Failure.HIGHER, *verdict.failures], higher=found.end)
    for outward, inward in (walks, walks[::-1]) if asymptotes else ():
        if outward.course is Course.STAYS and inward.course is Course.FALLS:
            return verdict._replace(asymptote=Asymptote(pivot, outward.level[1], outward.level[2], inward.end))
    return verdict
