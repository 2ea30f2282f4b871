"""One replicate of the calibration: draw a data set, and find each scalar's root at the value that made it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppnlme._errors import ModelError
from ppnlme._estimation import Fit, Likelihood, Refitter, widened
from ppnlme._execution import Task
from ppnlme._inference.bootstrap import Case, Parametric, Scheme, likelihood_of_sample, loses_a_parameter
from ppnlme._inference.common import coordinate_sizes, effort_within, likelihood_of
from ppnlme._inference.confint.contradiction import FEWEST_SUBJECTS
from ppnlme._inference.confint.quantities import Request, tested
from ppnlme._inference.confint.roots import Hypothesis, Peak, Root, is_at_end
from ppnlme._inference.profile import Scalar
from ppnlme._optimise import THOROUGH, metric
from ppnlme._program import Program
from ppnlme._runtime import double_precision, random_stream

_PRECISION = 0.25  # of a replicate's climbs, in standard errors; `Peak` makes up for most of what they leave
_PEAK_PRECISION = 0.12  # with few subjects the metric is too rough for that, and every deviance would be 0.03 too small
_HEIGHT_ERROR = 0.3  # of a replicate's log-likelihood, of which a deviance keeps little
_MOST_EFFORT = THOROUGH + 2
# A replicate takes a climb for each parameter, and so a model with many gets fewer: the work over their number squared.
_WORK, _FEWEST, _MOST = 6000, 80, 600


def scheme_for(program: Program) -> str:
    """Data from the fitted model calibrate best. Where it cannot make any, subjects are resampled."""
    try:
        program.require_generator("confint")
    except ModelError:
        return "case"
    return "par"


def replicates_for(program: Program) -> int:
    return int(np.clip(_WORK / program.parameters.size**2, _FEWEST, _MOST))


def origin_of(fit: Fit, scheme: str) -> Hypothesis:
    """The truth of the replicates. A model on a boundary would say nothing of the values inside, so it is moved off."""
    maximum, pivots = fit.basis.maximum, fit.basis.maximum.pivots()
    known, parameters, inside = maximum.axes(), fit.basis.program.parameters, maximum.restart
    unknown = ~(known.any(axis=1) | pivots)
    axes = np.hstack([known, np.diag(coordinate_sizes(fit))[:, unknown]])
    if scheme == "par" and (wider := _with_wider_matrices(fit)) is not None:
        there, here = (parameters.jacobian(point)[parameters.owners] for point in (wider, inside))
        for _, span in parameters.matrices:  # their entries keep their standard errors
            axes[span] = np.linalg.lstsq(there[span, span], here[span, span] @ axes[span], 0.0)[0]
        inside = wider
    reach = np.minimum(metric.standard_errors(axes), np.where(parameters.ends, maximum.reach(), np.inf))
    return Hypothesis(inside if scheme == "par" else maximum.point, inside, axes, pivots, reach)


def _with_wider_matrices(fit: Fit) -> np.ndarray | None:
    """With few subjects a covariance matrix is never far from singular. An estimate that is too small cramps its
    replicates, whose roots then lack the shift that they have at the upper limits, where the calibration is needed."""
    program, restart = fit.basis.program, fit.basis.maximum.restart
    if program.subjects >= FEWEST_SUBJECTS or fit.unidentified or not program.parameters.matrices:
        return None
    inside = likelihood_of(fit, random_stream(0, "origin")).evaluate(restart, THOROUGH)
    return widened(program.parameters, inside, restart, np.ones(len(restart), bool))


class Calibrator:
    """A replicate depends on the fit, the seed and its own number alone, and a root not on which others are asked for.

    Each also gives the subjects' *influences*, the first-order effect of each on a scalar's root. Their sum is close to
    the root and has a mean of 0, and the sum of their squares is what the sandwich would make of its variance.
    """

    def __init__(self, fit: Fit, scalars: Sequence[Scalar], scheme: str, seed: int) -> None:
        basis, program = fit.basis, fit.basis.program
        self.fit, self.scalars, self.scheme, self.seed = fit, scalars, scheme, seed
        self.origin, self._frames = origin_of(fit, scheme), basis.frames()
        refitter = Refitter(program, basis.anchor, _PRECISION, bool(fit.unidentified), for_height=True)
        self._settings = refitter.settings
        self._refit = refitter if program.subjects >= FEWEST_SUBJECTS else replace(refitter, precision=_PEAK_PRECISION)
        truth, rng = program.parameters.values(self.origin.point), random_stream(seed, "confint")
        self.draw: Scheme = Parametric(truth) if scheme == "par" else Case(basis.table.strata([]))
        self._effort = min(effort_within(fit, _HEIGHT_ERROR, rng)[0], _MOST_EFFORT)
        own = [Scalar(program.parameters, index) for index in range(len(basis.layout.names))]
        self._directions, self._own_directions = self._directions_of(scalars), self._directions_of(own)
        scores = basis.anchor.scores
        # The fit's scores vanish on a boundary, and do not hold for wider matrices.
        if basis.maximum.held.any() or np.any(self.origin.inside != basis.maximum.restart):
            likelihood = likelihood_of(fit, random_stream(seed, "confint"))
            scores = likelihood.evaluate(self.origin.inside, self._effort).scores
        self._scores = scores - scores.mean(axis=0)
        self.wanted = np.array([self._can_calibrate(scalar) for scalar in scalars]) & self._directions.any(axis=0)

    @np.errstate(all="ignore")
    def _directions_of(self, scalars: Sequence[Scalar]) -> np.ndarray:
        """For each scalar a column, which turns a subject's score into its influence; 0 if the scalar cannot move."""
        along = np.array([scalar.gradient(self.origin.inside) for scalar in scalars]) @ self.origin.axes
        return np.nan_to_num(self.origin.axes @ along.T / np.linalg.norm(along, axis=1))

    def _can_calibrate(self, scalar: Scalar) -> bool:
        """Resampled subjects cannot leave a boundary that their own maximum is on, as the model's data can."""
        maximum = self.fit.basis.maximum
        if self.scheme == "case" and is_at_end(scalar, maximum.point, maximum.held, self.origin):
            return False
        return scalar.derived or not scalar.among(self.fit.basis.layout.mask(self.fit.unidentified))

    def observed(self) -> dict[str, np.ndarray]:
        """The influences of the fit's own subjects."""
        influences = self._scores @ self._directions
        powers = {"cubes": np.sum(influences**3, axis=0), "fourth_powers": np.sum(influences**4, axis=0)}
        return self._influences(self._scores) | powers

    def _influences(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        """For the scalars that are tested, and for all of the model's own, by which its distributions are judged."""
        influences, own = scores @ self._directions, scores @ self._own_directions
        found = {"sum": influences.sum(axis=0), "squares": np.sum(influences**2, axis=0)}
        return found | {"own_sum": own.sum(axis=0), "own_squares": np.sum(own**2, axis=0)}

    @double_precision()
    def __call__(self, number: int, wanted: np.ndarray | None = None) -> dict[str, Any]:
        """With `wanted`, only those scalars get a root."""
        rng, wanted = (
            random_stream(self.seed, "confint", number),
            self.wanted if wanted is None else wanted & self.wanted,
        )
        sample = self.draw(self.fit.basis.program, rng)
        likelihood, members = likelihood_of_sample(self.fit, sample, self._frames, rng)
        likelihood = likelihood.with_kernel("importance")  # a Markov chain gives no likelihood
        if sample.subjects is None:
            scores, usable = likelihood.start(self.origin.point, self._effort).scores, True
        else:
            scores = self._scores[sample.subjects]
            usable = not loses_a_parameter(self.fit.basis.anchor.scores, np.unique(sample.subjects))
        peak = self._peak(likelihood, members) if usable and wanted.any() else None
        roots = [
            peak.root(scalar, self.origin, random_stream(self.seed, "confint", number, scalar.index))
            if peak and chosen
            else Root()
            for scalar, chosen in zip(self.scalars, wanted, strict=True)
        ]
        return self._influences(scores) | dict(zip(Root._fields, map(np.array, zip(*roots, strict=True)), strict=True))

    @np.errstate(all="ignore")
    def _peak(self, likelihood: Likelihood, members: np.ndarray | None) -> Peak | None:
        try:
            (optimum, held, _), _ = self._refit(likelihood, members)
        except np.linalg.LinAlgError:
            return None
        if optimum.failure:
            return None
        axes = metric.holding(optimum.axes, self.origin.pivots)
        return Peak.of(likelihood, optimum.point, held, axes, self._settings, self._effort)


@dataclass(frozen=True)
class Replicates:
    """The job."""

    fit: Fit
    request: Request
    scheme: str
    seed: int

    @double_precision()
    def prepare(self) -> Task:
        calibrator = Calibrator(self.fit, tested(self.request.quantities(self.fit)), self.scheme, self.seed)
        calibrator(0, np.zeros(len(calibrator.scalars), bool))  # compile here, once, what all threads would at once
        return calibrator
