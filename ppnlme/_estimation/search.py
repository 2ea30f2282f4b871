"""From rough starting values to the maximum, its information, and a verdict: explore, refine, and if the result is in
doubt, look elsewhere."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from ppnlme._estimation import contest
from ppnlme._estimation.anchor import Anchor, Maximum, Noise
from ppnlme._estimation.exploring import explore, explore_afresh, first_evaluation, weights_degenerate
from ppnlme._estimation.likelihood import Likelihood, Tally, frames_at, from_chunks
from ppnlme._estimation.matrices import true_ridges, widened
from ppnlme._estimation.modes import missed_a_mode
from ppnlme._estimation.precision import REPEATS, log_likelihood, low_effort_errors
from ppnlme._estimation.refining import Summit, has_stalled, refine
from ppnlme._optimise import (
    INSIDE,
    THOROUGH,
    Evaluation,
    Failure,
    Optimum,
    Settings,
    draws,
    edge_of_plateau,
    height_above,
    is_higher,
    metric,
    other_starts,
    pivots,
    trust,
)
from ppnlme._program import Program

MARKOV_KERNEL = "mh"  # what "auto" takes where importance sampling fails
_MODEST_DRAWS = 1e4  # per subject; a place that needs more is often a plateau, so others are tried first
_SEARCHES = 6  # for a higher place, each from the best so far; a start that is far off can take three
_MODE_CHECKS = 3  # of those; a mixture has no room for more modes than that


class Estimate(NamedTuple):
    anchor: Anchor
    summit: Summit
    kernel: str
    log_likelihood: float
    log_likelihood_se: float
    tally: Tally
    failed_share: float  # of the draws at the estimates
    divergent_share: float


@np.errstate(all="ignore")  # a trial point may overflow, and is then refused
def estimate(
    program: Program,
    kernel: str,
    precision: float,
    rng: np.random.Generator,
    report: Callable[[Evaluation], None] | None = None,
    workers: int = 1,
) -> Estimate:
    """Exploring and the likelihood's values are by importance sampling. `kernel` finds the estimates."""
    importance = Likelihood(program, frames_at(program.batch, program.start), rng, workers=workers, often=False)
    importance.forget()
    first, settings = (
        program.parameters.point(program.parameters.starts),
        Settings(precision, ridges=True, report=report),
    )
    start = first_evaluation(importance, first)
    if report and start.point is not first:
        report(importance.evaluate(first, 0))

    def refined(rough: Optimum, settings: Settings) -> tuple[Summit, Likelihood]:
        degenerate = kernel != "importance" and weights_degenerate(importance, rough.point)
        if importance.may_slice:
            importance.contest(importance.start(rough.point, contest.MOST_EFFORT))
        if degenerate and kernel == "auto" and importance.frames.spine is not None:
            degenerate = weights_degenerate(importance, rough.point)  # slices follow a ridge on which chains stall
        chosen = kernel if kernel != "auto" else MARKOV_KERNEL if degenerate else "importance"
        sampler = importance if chosen == "importance" else importance.with_kernel(chosen)
        return refine(importance, sampler, sampler if degenerate else importance, rough, settings), sampler

    modest = replace(settings, most_draws=_MODEST_DRAWS)
    summit, sampler = refined(explore(importance, start, settings).optimum, modest)
    for search in range(_SEARCHES):
        refuted = Failure.HIGHER in summit.failures
        unfinished = refuted or (search < _MODE_CHECKS and missed_a_mode(importance, summit.point))
        higher = _as_start(summit) if unfinished else _look_elsewhere(importance, first, summit, settings)
        if higher is None:
            break
        summit, sampler = refined(higher, modest)
    else:  # nothing has shown that the last of them is the end
        summit = summit._replace(failures=list(dict.fromkeys([*summit.failures, Failure.CLIMBING])))
        return _conclude(importance, sampler, summit, settings)
    wanting = summit.failures or summit.repeats.noise > precision * np.sqrt(REPEATS)
    if wanting and summit.repeats.last.effort == modest.most_effort < settings.most_effort:
        summit, sampler = refined(_as_start(summit), settings)
    return _conclude(importance, sampler, summit, settings)


def _as_start(summit: Summit) -> Optimum:
    return Optimum(summit.point, summit.axes, np.inf, summit.repeats.last)


def _look_elsewhere(importance: Likelihood, first: np.ndarray, summit: Summit, settings: Settings) -> Optimum | None:
    """A climb from another start that ends clearly higher. A maximum that is beyond doubt is never given up."""
    best, point, quiet = None, summit.point, Settings(settings.precision, ridges=True)
    for start in _starts(importance, first, summit):
        try:
            found = explore_afresh(importance, start, quiet).optimum
        except np.linalg.LinAlgError:  # a start so far out that its metric overflows
            continue
        if not found.last.finite:
            continue
        samplers = (found.last, summit.repeats.last if best is None else best.last)
        if is_higher(*height_above(importance, (found.point, point), samplers, settings)):
            best, point = found, found.point
    importance.accept(summit.repeats.last if best is None else best.last)  # type: ignore[arg-type]
    return best


def _starts(importance: Likelihood, first: np.ndarray, summit: Summit) -> Iterator[np.ndarray]:
    inside = importance.evaluate(summit.restart, THOROUGH) if (summit.restart != summit.point).any() else None
    weak = summit.held | (summit.repeats.last.influence < INSIDE) & (importance.ends > 0)
    parameters, near = importance.program.parameters, inside or summit.repeats.last
    for aimed in (False, True):
        if (wider := widened(parameters, near, summit.point, weak, aimed)) is not None:
            yield wider
    if inside:
        yield summit.restart
    # A variance of 0 or a correlation of 1 is common. A rate or a coefficient at infinity is more often a plateau.
    unusual = summit.infinite & ((importance.ends == 0) | ((importance.ends == 1) & (summit.point > summit.restart)))
    adrift = unusual | summit.silenced | pivots(summit.ridges, len(first))
    if adrift.any():
        importance.frames = summit.repeats.last.frames
        if (edge := edge_of_plateau(importance, summit.point, np.where(adrift, first, summit.point))) is not None:
            yield edge
    if (doubtful := adrift | bool(summit.failures)).any():
        importance.forget()
        yield from other_starts(importance, first, summit.restart, doubtful, importance.rng)


def _conclude(importance: Likelihood, sampler: Likelihood, summit: Summit, settings: Settings) -> Estimate:
    program, last, axes = importance.program, summit.repeats.last, summit.axes
    importance.accept(last)
    if sampler is not importance and importance.may_slice and has_stalled(importance, summit, settings):
        summit = summit._replace(failures=[*summit.failures, Failure.STALLED])
    effort = last.effort if sampler is importance else THOROUGH
    height = log_likelihood(importance, summit.point, effort, settings)
    frame = jax.tree.map(lambda x: from_chunks(program.batch, x), importance.frames)

    flat, still = pivots(true_ridges(program.parameters, summit), len(summit.point)), ~axes.any(axis=1)
    held = (summit.held | summit.silenced | pivots(summit.ridges, len(flat))) & ~flat
    covariance = axes @ axes.T * (np.nan if np.any(still & ~held & ~flat) else 1.0)
    curvature = metric.to_curvature(axes) + np.diag(still / trust.units(importance.ends, last, axes) ** 2)
    noise = Noise(last.effort, summit.repeats.noise, low_effort_errors(sampler, summit.repeats, axes))
    anchor = Anchor(
        Maximum(summit.point, covariance, curvature, held, summit.restart), summit.repeats.scores, noise, frame
    )
    own, count = sampler.by_subject(last), draws(last.effort) * program.subjects
    shares = float(own.failures.sum() / count), float(own.divergences.sum() / count)
    return Estimate(anchor, summit, sampler.kernel, *height, importance.tally, *shares)
