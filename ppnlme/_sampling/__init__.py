"""Kernels that draw each subject's random effects given its data."""

from ppnlme._sampling import newton, slices
from ppnlme._sampling.choice import KERNELS
from ppnlme._sampling.controls import Controls, control_pairs, controlled_mean
from ppnlme._sampling.frame import Frame, first_frame, locate, longest_axis
from ppnlme._sampling.importance import MIXED, generating_vector
from ppnlme._sampling.kernel import Chains, Kernel
from ppnlme._sampling.learning import Lesson, packed, packed_rows
from ppnlme._sampling.mixture import COMPONENTS, Mixture
from ppnlme._sampling.sums import Pairs

__all__ = [
    "COMPONENTS",
    "KERNELS",
    "MIXED",
    "Chains",
    "Controls",
    "Frame",
    "Kernel",
    "Lesson",
    "Mixture",
    "Pairs",
    "control_pairs",
    "controlled_mean",
    "first_frame",
    "generating_vector",
    "locate",
    "longest_axis",
    "newton",
    "packed",
    "packed_rows",
    "slices",
]
