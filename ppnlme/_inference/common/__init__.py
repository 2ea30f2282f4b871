"""What several methods need: scales, the likelihood's surface, degenerate fits, and earlier checkpoints."""

from ppnlme._inference.common import degenerate
from ppnlme._inference.common.agreement import optima_differ, replicates_differ, statistics_differ, succeeded
from ppnlme._inference.common.degenerate import on_own_bound
from ppnlme._inference.common.observed import check_same_scale, observations_of
from ppnlme._inference.common.resuming import ALGORITHM, Again, Tasks, mixture_doubts, run_or_resume, stacked
from ppnlme._inference.common.scales import Scales
from ppnlme._inference.common.surface import coordinate_sizes, doubts_about, effort_within, likelihood_of
from ppnlme._inference.common.weighting import Student, effective_size, effective_sizes, flattened, pareto_k, resampled

__all__ = [
    "ALGORITHM",
    "Again",
    "Scales",
    "Student",
    "Tasks",
    "check_same_scale",
    "coordinate_sizes",
    "degenerate",
    "doubts_about",
    "effective_size",
    "effective_sizes",
    "effort_within",
    "flattened",
    "likelihood_of",
    "mixture_doubts",
    "observations_of",
    "on_own_bound",
    "optima_differ",
    "pareto_k",
    "replicates_differ",
    "resampled",
    "run_or_resume",
    "stacked",
    "statistics_differ",
    "succeeded",
]
