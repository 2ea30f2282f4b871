"""The stochastic climb, boundaries and the verdict, on any sum of terms with noisy gradients. It knows no subjects."""

from ppnlme._optimise import metric, trust
from ppnlme._optimise.boundary import INSIDE, Solution, is_regular, retreat, solve
from ppnlme._optimise.climb import FADED, Optimum, faded
from ppnlme._optimise.gain import lengths
from ppnlme._optimise.information import observed_information
from ppnlme._optimise.objective import THOROUGH, Evaluation, draws, effort_for, effort_to, noise_at
from ppnlme._optimise.ridges import Ridge, pivots
from ppnlme._optimise.starts import edge_of_plateau, other_starts, tamed
from ppnlme._optimise.stopping import USEFUL_ERROR, Failure, Settings
from ppnlme._optimise.verdict import Asymptote, Candidate, Verdict, examine
from ppnlme._optimise.walk import height_above, is_higher

__all__ = [
    "FADED",
    "INSIDE",
    "THOROUGH",
    "USEFUL_ERROR",
    "Asymptote",
    "Candidate",
    "Evaluation",
    "Failure",
    "Optimum",
    "Ridge",
    "Settings",
    "Solution",
    "Verdict",
    "draws",
    "edge_of_plateau",
    "effort_for",
    "effort_to",
    "examine",
    "faded",
    "height_above",
    "is_higher",
    "is_regular",
    "lengths",
    "metric",
    "noise_at",
    "observed_information",
    "other_starts",
    "pivots",
    "retreat",
    "solve",
    "tamed",
    "trust",
]
