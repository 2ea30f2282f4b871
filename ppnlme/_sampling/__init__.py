"""Kernels that draw each subject's random effects given its data."""

from ppnlme._sampling import newton, slices
from ppnlme._sampling.choice import KERNELS
from ppnlme._sampling.controls import Controls, control_pairs, controlled_mean
from ppnlme._sampling.frame import Frame, first_frame, learn, locate
from ppnlme._sampling.importance import MIXED, generating_vector
from ppnlme._sampling.kernel import Chains, Kernel
from ppnlme._sampling.mixture import COMPONENTS, Mixture, longest_axis, refit
from ppnlme._sampling.sums import Pairs

__all__ = [
    "COMPONENTS",
    "KERNELS",
    "MIXED",
    "Chains",
    "Controls",
    "Frame",
    "Kernel",
    "Mixture",
    "Pairs",
    "control_pairs",
    "controlled_mean",
    "first_frame",
    "generating_vector",
    "learn",
    "locate",
    "longest_axis",
    "newton",
    "refit",
    "slices",
]
