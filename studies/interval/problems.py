"""The scenarios, and a data set of one: its fit, and the likelihood root of each parameter at its true value."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from common.provenance import STUDIES
from common.scenarios import SCENARIOS

import ppnlme
from ppnlme._estimation import Fit, Refitter, fit_program
from ppnlme._inference.common import effort_within, likelihood_of
from ppnlme._inference.confint.replicates import origin_of
from ppnlme._inference.confint.roots import Peak
from ppnlme._inference.profile import Scalar
from ppnlme._program import Program
from ppnlme._runtime import random_stream
from ppnlme._simulation import on_design
from ppnlme._study.trials import simulated_table

PRECISION = 0.1  # of a fit and of the climb at the true value, in standard errors
_SPARSE_PRECISION = 0.2  # of a sparse Hill fit, whose standard errors would otherwise take most of the time
_HEIGHT_ERROR = 0.15


@dataclass(frozen=True)
class Problem:
    name: str
    title: str
    model: Callable[..., None]
    design: pd.DataFrame
    params: Mapping[str, Any]
    datasets: int = 400  # in a whole study
    generator: Callable[..., None] | None = None
    pooled: bool = False  # its replicates are so slow that the data sets share one calibration
    precision: float = PRECISION  # of its fits
    skipped: int = 0  # data sets, which helped to choose the method

    @property
    def subjects(self) -> int:
        return self.design["ID"].nunique()

    @cached_property
    def source(self) -> Program:
        return on_design(self.generator or self.model, self.design, self.params, {})

    @cached_property
    def template(self) -> Program:
        return Program.build(self.model, simulated_table(self.source, 0), self.params)

    @property
    def names(self) -> tuple[str, ...]:
        return self.template.parameters.layout.names

    @property
    def scalars(self) -> list[Scalar]:
        return [Scalar(self.template.parameters, index) for index in range(len(self.names))]

    @cached_property
    def truth(self) -> np.ndarray:
        """If the model is wrong, its fit to 200 copies of the design, which the study of the bootstraps has made."""
        parameters = self.template.parameters
        if self.generator is None:
            return parameters.layout.flatten(parameters.starts)
        table = pd.read_csv(STUDIES / "results" / "coverage" / f"{self.name}.csv")
        return table.groupby("parameter")["truth"].first()[list(self.names)].to_numpy()

    def fit(self, seed: int, number: int) -> Fit:
        """It starts at the true values. Its own seed is also that of its intervals."""
        own = int(random_stream(seed, self.name, self.skipped + number).integers(2**53))
        return fit_program(
            self.template.with_table(simulated_table(self.source, own)), precision=self.precision, seed=own
        )

    def roots(self, fit: Fit) -> np.ndarray:
        """By the code that finds a replicate's roots, with more care."""
        basis, rng = fit.basis, random_stream(fit.settings["seed"], "truth")
        point = basis.program.parameters.point(basis.layout.unflatten(self.truth))
        hypothesis = origin_of(fit, "par")._replace(point=point, inside=point)
        settings = Refitter(basis.program, basis.anchor, PRECISION, bool(fit.unidentified), for_height=True).settings
        effort, maximum = effort_within(fit, _HEIGHT_ERROR, rng)[0], basis.maximum
        peak = Peak.of(likelihood_of(fit, rng), maximum.point, maximum.held, maximum.axes(), settings, effort)
        return np.array([peak.root(scalar, hypothesis, rng).root for scalar in self.scalars])


def _from_the_paper(name: str, title: str, datasets: int = 400, **more: Any) -> Problem:
    scenario = SCENARIOS[name]
    return Problem(name, title, scenario.model, scenario.design, scenario.params, datasets, scenario.generator, **more)


_ORAL = {"ka": 1.6, "V": 32.0, "CL": 2.75, "omega2_ka": 0.4, "omega2_V": 0.02, "omega2_CL": 0.07, "sigma": 0.7}
_BINARY = {"intercept": 0.0, "slope": -0.15, "beta_TRT": -0.1, "omega2": 2.0}
_VISITS = pd.DataFrame(
    [(subject, subject % 2, month) for subject in range(40) for month in (0, 1, 2, 3, 6, 9, 12)],
    columns=["ID", "TRT", "TIME"],
)

# The cheapest come first.
PROBLEMS = {
    problem.name: problem
    for problem in (
        _from_the_paper("emax-small", "Emax, 12 subjects", skipped=200),
        Problem(
            "oral-small",
            "Oral PK, 12 subjects",
            ppnlme.models.oral,
            ppnlme.datasets.theophylline().drop(columns="DV"),
            _ORAL,
            skipped=200,
        ),
        Problem("binary", "Binary, 40 subjects", ppnlme.models.binary, _VISITS, _BINARY),
        _from_the_paper("emax-heavy-tails", "Rich Emax, heavy tails", skipped=800),
        _from_the_paper("emax-rich-0.1", "Rich Emax, σ = 0.1"),
        _from_the_paper("emax-rich-0.5", "Rich Emax, σ = 0.5"),
        _from_the_paper("hill-rich-0.5", "Rich Hill, σ = 0.5", pooled=True),
        _from_the_paper("emax-sparse-0.1", "Sparse Emax, σ = 0.1", 200),
        _from_the_paper("hill-sparse-0.1", "Sparse Hill, σ = 0.1", 200, pooled=True, precision=_SPARSE_PRECISION),
    )
}
