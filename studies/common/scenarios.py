"""The scenarios of the coverage study, and the runs that are made on them.

The first 20 are those of Kaisaridi, Ursino and Comets (2026), arXiv:2605.02534. Their four unbalanced designs are a
reconstruction from the paper's text, which gives the sizes of the groups but not the doses of each.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import ppnlme
from common.heavy_tails import heavy_tailed_emax

TRUTH = {"E0": 5.0, "Emax": 30.0, "ED50": 500.0, "omega2_E0": 0.09, "Omega": [[0.49, 0.245], [0.245, 0.49]]}
MODELS = {"emax": (ppnlme.models.emax, TRUTH), "hill": (ppnlme.models.hill, TRUTH | {"gamma": 3.0})}

RICH, ALL = (0, 100, 300, 1000), (0, 100, 300, 500, 750, 1000)
PAIRS = [(0, 1000), (100, 1000), (0, 300), (100, 300)]
ENDS = [(0, 1000), (0, 100, 1000), (0, 100, 750, 1000), (0, 100, 300, 750, 1000), ALL]

# Each design maps a schedule of doses to its number of subjects.
DESIGNS: dict[str, Mapping[tuple[int, ...], int]] = {
    "rich": {RICH: 100},
    "sparse": dict.fromkeys(PAIRS, 50),
    "low": {ALL[:count]: 20 for count in range(2, 7)},
    "high": {ALL[-count:]: 20 for count in range(2, 7)},
    "ends": dict.fromkeys(ENDS, 20),
    "mixed": dict.fromkeys([*PAIRS, ALL], 20),
    "small": {RICH: 12},
}
UNBALANCED = ("low", "high", "ends", "mixed")


@dataclass(frozen=True)
class Scenario:
    name: str
    group: str  # "rich", "sparse" or "unbalanced" for the paper's, and "beyond" for ours
    model_name: str
    design_name: str
    sigma: float
    generator: Callable[..., None] | None = None

    @property
    def model(self) -> Callable[..., None]:
        return MODELS[self.model_name][0]

    @property
    def params(self) -> dict[str, Any]:
        return {**MODELS[self.model_name][1], "sigma": self.sigma}

    @property
    def situation(self) -> str:
        """The kind of study that it stands for. An unbalanced design is rich: it has subjects with all six doses."""
        if self.group == "beyond":
            return "heavy tails" if self.generator else "small"
        return "sparse" if self.group == "sparse" else "noisy" if self.sigma > 0.1 else "rich"

    @property
    def design(self) -> pd.DataFrame:
        subjects = [doses for doses, count in DESIGNS[self.design_name].items() for _ in range(count)]
        rows = [(number, dose) for number, doses in enumerate(subjects, 1) for dose in doses]
        return pd.DataFrame(rows, columns=["ID", "DOSE"])

    def expected_rse(self) -> pd.Series:
        return ppnlme.evaluate_design(self.model, self.design, params=self.params)["rse"]


PAPER = [
    *(
        Scenario(f"{model}-{design}-{sigma}", design, model, design, sigma)
        for design in ("rich", "sparse")
        for model in MODELS
        for sigma in (0.1, 0.3, 0.5)
    ),
    *(Scenario(f"{model}-{design}", "unbalanced", model, design, 0.1) for model in MODELS for design in UNBALANCED),
]
BEYOND = [
    Scenario("emax-small", "beyond", "emax", "small", 0.1),
    Scenario("emax-heavy-tails", "beyond", "emax", "rich", 0.1, heavy_tailed_emax),
]
# A scenario's place here is part of its seed, so add new ones at the end.
SCENARIOS = {scenario.name: scenario for scenario in (*PAPER, *BEYOND)}


@dataclass(frozen=True)
class Run:
    """One call of `coverage_study`. The runs of one scenario see the same data sets."""

    name: str
    scenario: Scenario
    methods: Mapping[str, tuple[str, Mapping[str, Any]]]
    datasets: int
    replicates: int
    intervals: tuple[str, ...] = ("percentile", "normal", "basic", "bc", "bca")  # those that cost nothing more

    @property
    def thin(self) -> int | None:
        """That of its posteriors, if it has any."""
        return next((options.get("thin") for name, options in self.methods.values() if name == "bayes"), None)


def plain(*names: str) -> dict[str, tuple[str, Mapping[str, Any]]]:
    return {name: (name, {}) for name in names}


# The textbook conjugate prior: inverse Wishart, with an identity scale and one more degree of freedom than rows.
CONJUGATE = {"omega2_E0": dist.InverseGamma(1.0, 0.5), "Omega": dist.InverseWishart(3.0, np.eye(2))}
# The posterior has its defaults in these scenarios, and in the others NUTS without thinning, which fixes its cost.
WITH_DEFAULTS = ("emax-sparse-0.1", "emax-rich-0.5")
CHAINS: Mapping[str, Any] = {"chains": 4, "thin": 1}


def _runs(scenario: Scenario) -> list[Run]:
    size = 200 if scenario.group in ("rich", "beyond") else 100
    parts = [("", plain("linearised", "observed", "sandwich", "case", "par", "np", "cnp"), size)]
    if scenario.group == "rich" or (scenario.group == "sparse" and scenario.sigma == 0.1):
        parts.append(("-bayes", {"bayes": ("bayes", {"chains": 4} if scenario.name in WITH_DEFAULTS else CHAINS)}, 100))
    if scenario.name == "emax-rich-0.1":
        parts.append(("-within", {"cnp within": ("cnp", {"within_subject": True})}, size))
    if scenario.name == "emax-small":
        parts.append(("-likelihood", plain("sir", "profile"), size))
        conjugate = {**CHAINS, "priors": CONJUGATE}
        parts.append(("-bayes", {"bayes": ("bayes", CHAINS), "bayes conjugate": ("bayes", conjugate)}, size))
    runs = [Run(scenario.name + suffix, scenario, methods, datasets, size) for suffix, methods, datasets in parts]
    if scenario.name == "emax-small":
        runs.append(Run("emax-small-studentized", scenario, plain("par", "cnp"), size, 100, ("studentized",)))
    return runs


RUNS = {run.name: run for scenario in SCENARIOS.values() for run in _runs(scenario)}
