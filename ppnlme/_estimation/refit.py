"""Maximise again on other data, starting from what a fit has learnt."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ppnlme._estimation.anchor import Anchor
from ppnlme._estimation.exploring import weights_degenerate
from ppnlme._estimation.likelihood import EStep, Likelihood, is_sparse
from ppnlme._estimation.matrices import in_singular_matrix
from ppnlme._optimise import (
    THOROUGH,
    USEFUL_ERROR,
    Settings,
    Solution,
    height_above,
    is_higher,
    metric,
    observed_information,
    solve,
    trust,
)
from ppnlme._program import Program
from ppnlme._sampling import Lesson

_ITERATIONS, _BUDGET = 60, 200.0
_RETRY = 5  # times the iterations and the budget
# Times the precision and the budget. Far from a parabola, a slope that the metric calls short can last for two standard
# errors. At 0.65, one replicate of the sparse Hill design in 40 stopped on such a shoulder.
_RUGGED_PRECISION, _RUGGED_BUDGET = 0.42, 0.6
_RUGGED_FOR_HEIGHT = 0.65  # instead, where a last Newton step makes up for most of the height that is left
_NEARLY = 2.0  # times the precision; where cheap steps are further off, even a mixture needs more draws
_SE_NOISE = 0.2  # of the E steps that are differenced; common random numbers cancel most of it
_SE_PRECISION = 0.04


@dataclass(frozen=True)
class Refitter:
    program: Program
    anchor: Anchor
    precision: float
    confounded: bool = False  # the data cannot tell some parameters apart
    for_height: bool = False  # only the likelihood at the maximum is wanted, and not quite where that lies

    @cached_property
    def _axes(self) -> np.ndarray | None:
        return None if self.anchor.maximum.held.any() else self.anchor.maximum.axes()

    @cached_property
    def _scores(self) -> np.ndarray:
        """They were taken one small step before the estimates, where they did not quite sum to 0."""
        return self.anchor.scores - self.anchor.scores.mean(axis=0)

    @cached_property
    def settings(self) -> Settings:
        settings = Settings(
            self.precision, _ITERATIONS, _BUDGET, tuple(self.anchor.noise.low_efforts), ridges=self.confounded
        )
        if not (settings.erratic or is_sparse(self.program)) or not self.anchor.maximum.axes().size:
            return settings
        if self.for_height:
            return replace(settings, precision=_RUGGED_FOR_HEIGHT * self.precision, rugged=True)
        precision, budget = _RUGGED_PRECISION * self.precision, _RUGGED_BUDGET * _BUDGET
        return replace(settings, precision=precision, budget=budget, rugged=True, yardstick=self._yardstick)

    @cached_property
    def _keeps_the_mixture(self) -> bool:
        """A cheap step makes the sampler forget its mixture. Unless such steps can finish a climb, the least that draws
        from the mixture does better: it has a tenth of their error, at half the cost of a thorough one."""
        settings, cheap = self.settings, THOROUGH - 1
        return not (settings.rugged or settings.is_unbiased(cheap)) and settings.error(cheap) < _NEARLY * self.precision

    @cached_property
    def _errors(self) -> np.ndarray:
        """The fit's standard errors, by scalar name."""
        return np.linalg.norm(
            self.program.parameters.jacobian(self.anchor.maximum.point) @ self.anchor.maximum.axes(), axis=1
        )

    def _yardstick(self, point: np.ndarray) -> np.ndarray:
        """Far out a replicate's own standard errors are much larger than the fit's, by which its error will be felt."""
        known = self._errors > 0
        return self.program.parameters.jacobian(point, often=True)[known] / self._errors[known, None]

    @np.errstate(all="ignore")  # a trial point may overflow, and is then refused
    def __call__(self, likelihood: Likelihood, subjects: np.ndarray | None = None) -> tuple[Solution, bool]:
        """Start at the fit's estimates. A failure is tried once more with more effort, which the second result tells.

        Where the slots hold `subjects` of the fit's own data, their scores are known, and the first step is free.
        """
        maximum, settings, frames = self.anchor.maximum, self.settings, likelihood.frames
        # The fit has measured this, however many controls there are. What so few draws teach saves little noise.
        if settings.is_unbiased(0):
            likelihood.least_effort, likelihood.learns_cheaply = 0, False
        elif likelihood.kernel == "importance" and self._keeps_the_mixture:
            likelihood.always_mixes, settings = True, replace(settings, errors=(np.inf,))
        effort, fixed = settings.least_effort(USEFUL_ERROR), maximum.pivots()
        if likelihood.kernel != "importance":  # new chains must first forget their start
            likelihood.start(maximum.restart, effort)
        if subjects is None or self._axes is None:
            start = likelihood.start(maximum.restart, effort)
        else:
            scores, unknown = self._scores[subjects[likelihood.slots]], np.full(len(likelihood.slots), np.nan)
            terms = likelihood.weights, unknown, unknown, scores, 0 * scores
            start = EStep(maximum.point, effort, *terms, 0.0, unknown, Lesson(likelihood.frames, likelihood.chains))
        with contextlib.suppress(np.linalg.LinAlgError):
            solution = solve(likelihood, start, settings, self._axes, fixed)
            if solution.optimum.failure is None:
                return self._untrapped(likelihood, solution), False
        likelihood.frames, likelihood.chains = frames, None
        thorough = replace(settings, iterations=_RETRY * _ITERATIONS, budget=_RETRY * _BUDGET)
        start = likelihood.start(maximum.restart, max(effort, THOROUGH))
        return solve(likelihood, start, thorough, None, fixed), True

    def _untrapped(self, likelihood: Likelihood, solution: Solution) -> Solution:
        """A long step can give a correlation the wrong sign. A variance then runs to 0, and nothing turns the
        correlation back. So a rugged climb that ends there is tried again, with the correlation the other way."""
        optimum, maximum, settings = solution.optimum, self.anchor.maximum, self.settings
        zero = solution.held & (likelihood.ends == 1) & self._in_a_matrix
        if settings.yardstick is None or likelihood.kernel != "importance" or not zero.any():
            return solution
        turned = np.where((likelihood.ends == 2) & self._in_a_matrix, -np.sign(optimum.point), optimum.point)
        start = likelihood.start(np.where(zero, maximum.restart, turned), THOROUGH)
        other = solve(likelihood, start, settings, None, maximum.pivots())
        points, samplers = (other.optimum.point, optimum.point), (other.optimum.last, optimum.last)
        if other.optimum.failure is None and is_higher(*height_above(likelihood, points, samplers, settings)):
            solution = other
        likelihood.accept(solution.optimum.last)  # type: ignore[arg-type]
        return solution

    @cached_property
    def _in_a_matrix(self) -> np.ndarray:
        """Per coordinate."""
        return in_singular_matrix(self.program.parameters, np.ones(self.program.parameters.size, bool))

    @np.errstate(all="ignore")
    def covariance(self, likelihood: Likelihood, solution: Solution) -> np.ndarray:
        """The inverse of the observed information at a refit, on the unconstrained scale; NaN if there is none."""
        optimum, effort = solution.optimum, self.anchor.noise.effort_for(_SE_NOISE)
        at, axes = replace(optimum.last, point=optimum.point), metric.holding(optimum.axes, solution.held)
        sampler, units = likelihood.with_kernel("importance"), trust.units(likelihood.ends, at, axes)
        if likelihood.kernel != "importance" and weights_degenerate(sampler, at.point):
            sampler = likelihood
        information = observed_information(sampler, at, axes, units, (effort, effort + 2), _SE_PRECISION)
        usable = information.concave and not information.unresolved.size
        return information.axes @ information.axes.T * (1.0 if usable else np.nan)
