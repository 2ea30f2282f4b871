"""SAEM, the likelihood, the information and individual estimates."""

from ppnlme._estimation.basis import RESAMPLES
from ppnlme._estimation.conditional import Paths, conditional_draws, conditional_modes, run_chains
from ppnlme._estimation.findings import named, on_boundary
from ppnlme._estimation.fitting import PRECISION, check_precision, fit, fit_program
from ppnlme._estimation.likelihood import EStep, Likelihood, frames_at, from_chunks, reseated, to_chunks
from ppnlme._estimation.matrices import widened
from ppnlme._estimation.refit import Refitter
from ppnlme._estimation.result import Fit, check_fit, wald_table
from ppnlme._estimation.search import estimate

__all__ = [
    "PRECISION",
    "RESAMPLES",
    "EStep",
    "Fit",
    "Likelihood",
    "Paths",
    "Refitter",
    "check_fit",
    "check_precision",
    "conditional_draws",
    "conditional_modes",
    "estimate",
    "fit",
    "fit_program",
    "frames_at",
    "from_chunks",
    "named",
    "on_boundary",
    "reseated",
    "run_chains",
    "to_chunks",
    "wald_table",
    "widened",
]
