"""From the starting values to near a maximum, by importance sampling, which gives the likelihood itself."""

from dataclasses import replace

import numpy as np

from ppnlme._errors import ModelError
from ppnlme._estimation.likelihood import EStep, Likelihood
from ppnlme._estimation.modes import find_modes
from ppnlme._optimise import THOROUGH, Settings, Solution, draws, solve, tamed

_ROUGH = 0.25  # the precision of exploring
_ROUGH_BUDGET = 100.0
_MODE_SEARCHES = 3  # each followed by a climb, after which other subjects may have a better mode
_DEGENERATE = 0.01  # the share of effective draws below which a Markov chain does more with the same time
_HARD_SUBJECTS = 0.25  # the share of subjects that may have fewer


def first_evaluation(likelihood: Likelihood, point: np.ndarray) -> EStep:
    """At the start, or at a better one if that is wildly off.

    Falls back on forward mode where reverse mode meets a NaN that the program masks out.
    """
    program = likelihood.program
    for forward in (False, True):
        program.use_forward_mode(forward)
        first = likelihood.evaluate(point, THOROUGH)
        better = tamed(likelihood, first)
        evaluation = first if better is first else likelihood.evaluate(better.point, THOROUGH)
        if evaluation.finite or first.finite:
            return likelihood.accept(evaluation if evaluation.finite else first)
    subject = program.table.labels[np.argmin(np.isfinite(first.scores).all(axis=1))]
    raise ModelError(
        f"The gradient of the log-density is not finite at the starting values, for subject {subject}. Look for the "
        "square root or a power of 0, or a NaN in the unused branch of a jnp.where; or choose other values with init=."
    )


def explore(likelihood: Likelihood, start: EStep, settings: Settings) -> Solution:
    rough = replace(settings, precision=max(settings.precision, _ROUGH), budget=_ROUGH_BUDGET)
    solution = solve(likelihood, start, rough)
    for _ in range(_MODE_SEARCHES):
        last = solution.optimum.last
        if not find_modes(likelihood, last).better:  # type: ignore[arg-type]
            break
        again = solve(likelihood, likelihood.start(solution.optimum.point, last.effort), rough)
        if not again.optimum.last.finite:  # far out, a mode that looks better can be one that overflows
            likelihood.accept(last)  # type: ignore[arg-type]
            break
        solution = again
    return solution


def explore_afresh(likelihood: Likelihood, point: np.ndarray, settings: Settings) -> Solution:
    """From another start, with nothing that the samplers have learnt so far."""
    likelihood.forget()
    better = tamed(likelihood, likelihood.evaluate(point, 0))
    return explore(likelihood, likelihood.start(better.point, THOROUGH), settings)


def weights_degenerate(likelihood: Likelihood, point: np.ndarray) -> bool:
    """Whether a few draws carry nearly all the weight, as happens with many random effects that are far from normal."""
    evaluation = likelihood.start(point, THOROUGH + 1)
    effective = np.quantile(likelihood.by_subject(evaluation).effective_draws, _HARD_SUBJECTS)
    return bool(effective < _DEGENERATE * draws(evaluation.effort))
