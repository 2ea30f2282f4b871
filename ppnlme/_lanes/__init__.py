"""The rewriting of jaxprs for speed. It knows no statistics, and plain `vmap` can stand in for it."""

from ppnlme._lanes import lanes
from ppnlme._lanes.callbacks import with_errors_as_nan
from ppnlme._lanes.elementary import log, power
from ppnlme._lanes.interpreter import run, suits_numpy
from ppnlme._lanes.lanes import in_one_loop, store
from ppnlme._lanes.linalg import (
    diagonal,
    factor,
    identity,
    largest,
    log_determinant,
    multiplied,
    product,
    rows,
    solve,
    total,
    transform,
    transpose,
)
from ppnlme._lanes.random_rules import folded
from ppnlme._lanes.repeats import without_repeats
from ppnlme._lanes.rewriting import with_reciprocals
from ppnlme._lanes.staging import Staged, apply, digest_of, inputs_used, through_trace, trace

__all__ = [
    "Staged",
    "apply",
    "diagonal",
    "digest_of",
    "factor",
    "folded",
    "identity",
    "in_one_loop",
    "inputs_used",
    "lanes",
    "largest",
    "log",
    "log_determinant",
    "multiplied",
    "power",
    "product",
    "rows",
    "run",
    "solve",
    "store",
    "suits_numpy",
    "through_trace",
    "total",
    "trace",
    "transform",
    "transpose",
    "with_errors_as_nan",
    "with_reciprocals",
    "without_repeats",
]
