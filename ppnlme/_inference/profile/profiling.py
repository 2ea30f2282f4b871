"""`profile`: the friendly function over the walks along the likelihood."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ppnlme._errors import ConvergenceWarning
from ppnlme._estimation import Fit, check_fit
from ppnlme._execution import Outcome, Task, run_tasks
from ppnlme._inference.common import doubts_about
from ppnlme._inference.profile.result import Profile, root_of
from ppnlme._inference.profile.sides import as_walks, height_effort, one_side, walk_doubts
from ppnlme._inference.profile.walk import Scalar
from ppnlme._results import Layout, check_level
from ppnlme._runtime import double_precision, random_stream


def profile(
    fit: Fit,
    parameters: str | Iterable[str] | None = None,
    *,
    max_level: float = 0.999,
    workers: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Profile:
    """Intervals from the marginal likelihood, maximised over the other parameters at each value of one.

    Args:
        fit: The result of `ppnlme.fit`.
        parameters: Parameter names or scalar names, such as ``"Omega[1,0]"``; by default all.
        max_level: The highest level that the result can give.
        workers: The number of local cores; by default all. It changes no result.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.

    A limit is the outermost value that a likelihood-ratio test accepts. It is the parameter's bound, which may be
    infinite, if the likelihood is still high there, or a factor of 160,000 away, or for an unbounded parameter
    thousands of standard errors away. It is NaN, with a warning, if the likelihood cannot be maximised further out. A
    higher maximum than the fit's raises a `ConvergenceWarning` with the `init` to fit again from.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> ppnlme.profile(fit, "CL", progress=False).summary().loc["CL", ["lower", "upper"]].round(1).tolist()
        [2.3, 3.3]
    """
    result = profiles(check_fit(fit), parameters, max_level, workers, seed, progress)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


@double_precision()
def profiles(
    fit: Fit,
    parameters: str | Iterable[str] | None = None,
    max_level: float = 0.999,
    workers: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Profile:
    """`profile`, with its doubts in the result and none raised."""
    chosen, max_level = choose(fit.basis.layout, parameters), max(check_level(max_level), 0.95)
    effort, error = height_effort(fit, seed)
    job = _Walks(fit, chosen, root_of(max_level), effort, seed)
    outcomes = run_tasks(job, 2 * len(chosen), identity={}, workers=workers, progress=progress, label="profile")
    names = [fit.basis.layout.names[index] for index in chosen]
    doubts = [*doubts_about(fit, "profile"), *walk_doubts(fit, outcomes, names, error)]
    settings = {"model": fit.basis.settings["model"], "seed": int(seed), "max_level": max_level}
    if aliases := {alias: name for alias, name in fit.aliases.items() if alias != name and name in names}:
        settings["aliases"] = aliases
    bounds = np.array([Scalar(fit.basis.program.parameters, index).bounds for index in chosen])
    return Profile(tuple(doubts), settings, as_walks(outcomes, names, bounds))


def choose(layout: Layout, parameters: str | Iterable[str] | None) -> list[int]:
    """The places in `layout.names` of the scalars that the names stand for."""
    if parameters is None:
        return list(range(len(layout.names)))
    chosen: list[str] = []
    for name in [parameters] if isinstance(parameters, str) else parameters:
        entry, index = layout.find(name)
        chosen += entry.names if index is None else [entry.name_at(index)]
    if not chosen:
        raise ValueError("parameters is empty. Name at least one, or leave it out to profile all.")
    return [layout.names.index(name) for name in dict.fromkeys(chosen)]


@dataclass(frozen=True)
class _Walks:
    """Two tasks for each scalar: downward, then upward."""

    fit: Fit
    chosen: Sequence[int]
    depth: float
    effort: int
    seed: int

    def prepare(self) -> Task:
        return self._walk

    @double_precision()
    def _walk(self, number: int) -> Outcome:
        index, upward = self.chosen[number // 2], number % 2
        scalar, rng = (
            Scalar(self.fit.basis.program.parameters, index),
            random_stream(self.seed, "profile", index, upward),
        )
        return one_side(self.fit, scalar, upward, self.depth, self.effort, rng)
