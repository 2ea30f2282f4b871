"""One bootstrap replicate: make its data, and fit them."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from ppnlme._estimation import Fit, Likelihood, Refitter, named, on_boundary, reseated, to_chunks
from ppnlme._execution import Task
from ppnlme._inference.bootstrap.schemes.case import Case, covariate_levels, loses_a_parameter
from ppnlme._inference.bootstrap.schemes.conditional import conditional
from ppnlme._inference.bootstrap.schemes.nonparametric import nonparametric
from ppnlme._inference.bootstrap.schemes.parametric import Parametric
from ppnlme._inference.bootstrap.schemes.pools import require_scores
from ppnlme._inference.bootstrap.schemes.sample import Sample, Scheme
from ppnlme._runtime import double_precision, random_stream
from ppnlme._sampling import Frame


@dataclass(frozen=True)
class Replicator:
    """The job behind a bootstrap. A replicate depends on the fit, the settings and its own number alone."""

    fit: Fit
    settings: Mapping[str, Any]  # method, seed, strata, within_subject, precision, standard_errors

    def check(self) -> None:
        """Raise if the method does not apply, before any slow work."""
        method = self.settings["method"]
        if method == "case":
            self.fit.basis.table.strata(self.settings["strata"])
            return
        self.fit.basis.program.require_generator(f"The {method} bootstrap")
        if method != "par":
            require_scores(self.fit.basis.program, method)

    @cached_property
    def scheme(self) -> Scheme:
        method, rng = self.settings["method"], random_stream(self.settings["seed"], "pools")
        if method == "case":
            return Case(self.fit.basis.table.strata(self.settings["strata"]))
        if method == "par":
            return Parametric(self.fit.basis.values)
        return (
            nonparametric(self.fit, rng)
            if method == "np"
            else conditional(self.fit, rng, self.settings["within_subject"])
        )

    @cached_property
    def _refit(self) -> Refitter:
        return Refitter(
            self.fit.basis.program, self.fit.basis.anchor, self.settings["precision"], bool(self.fit.unidentified)
        )

    def seed(self, number: int) -> int:
        return int(random_stream(self.settings["seed"], self.settings["method"], number).integers(2**53))

    @double_precision()
    def dataset(self, number: int) -> pd.DataFrame:
        rng = np.random.default_rng(self.seed(number))
        if isinstance(self.scheme, Case):
            return self.fit.basis.table.resample(self.scheme.subjects(rng))
        groups = self.scheme(self.fit.basis.program, rng).groups
        return self.fit.basis.program.frame(groups or ())

    @double_precision()
    def prepare(self) -> Task:
        program, frames = self.fit.basis.program, self.fit.basis.frames()
        levels = covariate_levels(program, self.fit.basis.anchor.scores) if isinstance(self.scheme, Case) else {}
        # Compile on this thread, once, what all threads would otherwise compile side by side.
        rng = np.random.default_rng(0)
        likelihood_of_sample(self.fit, self.scheme(program, rng), frames, rng)[0].compile(
            self.fit.basis.maximum.restart
        )
        return lambda number: self._replicate(number, frames, levels)

    @double_precision()
    def _replicate(self, number: int, frames: Frame, levels: Mapping[str, np.ndarray]) -> dict[str, Any]:
        parameters, anchor, seed = self.fit.basis.program.parameters, self.fit.basis.anchor, self.seed(number)
        rng, unknown = np.random.default_rng(seed), np.full(len(parameters.layout.names), np.nan)
        sample = self.scheme(self.fit.basis.program, rng)
        lost = [name for name, has in levels.items() if not has[sample.subjects].any()]
        outcome: dict[str, Any] = {
            "seed": np.int64(seed),
            "lost_levels": ", ".join(lost),
            "boundary": "",
            "retried": np.False_,
        }
        outcome |= {"estimate": unknown, "se": unknown}
        if lost and loses_a_parameter(anchor.scores, np.unique(sample.subjects)):  # type: ignore[arg-type]
            return outcome | {"status": f"no subject with {' or '.join(lost)} was drawn; stratify by it, or use cnp"}
        likelihood, members = likelihood_of_sample(self.fit, sample, frames, rng)
        try:
            solution, retried = self._refit(likelihood, members)
            optimum, boundary = solution.optimum, on_boundary(parameters, solution.held)[0]
            if self.settings["standard_errors"] and not optimum.failure:
                jacobian, covariance = parameters.jacobian(optimum.point), self._refit.covariance(likelihood, solution)
                outcome["se"] = np.where(boundary, np.nan, np.sqrt(np.abs(np.diag(jacobian @ covariance @ jacobian.T))))
        except np.linalg.LinAlgError:
            return outcome | {"status": "the information became singular"}
        return outcome | {
            "status": str(optimum.failure or "ok"),
            "estimate": parameters.scalars(optimum.point, often=True),
            "retried": np.bool_(retried),
            "boundary": ", ".join(named(parameters, boundary)),
        }


def likelihood_of_sample(
    fit: Fit, sample: Sample, frames: Frame, rng: np.random.Generator
) -> tuple[Likelihood, np.ndarray | None]:
    """And for a resample of the subjects, the one in each slot. `frames` are the fit's."""
    program, kernel, batch = fit.basis.program, fit.basis.settings["kernel"], fit.basis.program.batch
    if sample.subjects is None:
        frames = frames.around(to_chunks(batch, sample.coordinates))
        return Likelihood(program, frames, rng, kernel, sample.groups), None
    members, weights = reseated(batch, np.bincount(sample.subjects, minlength=program.subjects))
    firsts = np.cumsum([0, *map(len, batch.positions)])
    groups = [
        jax.tree.map(operator.itemgetter(slots - first), group)
        for group, slots, first in zip(batch.groups, batch.split(batch.slots[members]), firsts, strict=False)
    ]
    return Likelihood(program, fit.basis.frames(members), rng, kernel, tuple(groups), weights), members
