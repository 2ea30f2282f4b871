"""The functions and classes of `ppnlme`. They are imported together, so that `load` knows every kind of result."""

from ppnlme._data import censoring_limits, follow_up
from ppnlme._distributions import Censored
from ppnlme._errors import ConvergenceWarning, DataError, DataWarning, ModelError
from ppnlme._estimation import Fit, fit
from ppnlme._files import read_table
from ppnlme._inference.bootstrap import Bootstrap, bootstrap
from ppnlme._inference.comparison import compare_models
from ppnlme._inference.confint import ConfidenceIntervals, confint
from ppnlme._inference.influence import Influence, influence
from ppnlme._inference.likelihood_ratio import LikelihoodRatioTest, likelihood_ratio_test
from ppnlme._inference.posterior import Posterior, posterior
from ppnlme._inference.profile import Profile, profile
from ppnlme._inference.sir import SIR, sir
from ppnlme._inference.stability import Stability, stability
from ppnlme._inference.wald import Asymptotic, asymptotic
from ppnlme._program import population
from ppnlme._report import report, table
from ppnlme._results import Derived, compare, load
from ppnlme._simulation import Forecast, forecast, predict, simulate
from ppnlme._study import CoverageStudy, coverage_study, evaluate_design

__all__ = [
    "SIR",
    "Asymptotic",
    "Bootstrap",
    "Censored",
    "ConfidenceIntervals",
    "ConvergenceWarning",
    "CoverageStudy",
    "DataError",
    "DataWarning",
    "Derived",
    "Fit",
    "Forecast",
    "Influence",
    "LikelihoodRatioTest",
    "ModelError",
    "Posterior",
    "Profile",
    "Stability",
    "asymptotic",
    "bootstrap",
    "censoring_limits",
    "compare",
    "compare_models",
    "confint",
    "coverage_study",
    "evaluate_design",
    "fit",
    "follow_up",
    "forecast",
    "influence",
    "likelihood_ratio_test",
    "load",
    "population",
    "posterior",
    "predict",
    "profile",
    "read_table",
    "report",
    "simulate",
    "sir",
    "stability",
    "table",
]
