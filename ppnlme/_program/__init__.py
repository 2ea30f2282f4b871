"""A NumPyro program becomes pure functions. Nothing outside this package touches handlers or traces."""

from ppnlme._program.batch import Batch
from ppnlme._program.binding import Model, Subject
from ppnlme._program.blocks import Block, form_of, inner_constraint
from ppnlme._program.building.matching import optional_arguments
from ppnlme._program.density import Density, Shared, Target
from ppnlme._program.description import describe, source_of
from ppnlme._program.earlier import Earlier
from ppnlme._program.forecasting import Of, as_observed, ready_to_condition, sites_of, with_other_placeholders
from ppnlme._program.labels import Labels
from ppnlme._program.normal_errors import Expansion, expand, require_normal, weighted_residuals
from ppnlme._program.parameters import Parameters, usable
from ppnlme._program.populations.wrapper import population
from ppnlme._program.program import Program
from ppnlme._program.tracing import name_of

__all__ = [
    "Batch",
    "Block",
    "Density",
    "Earlier",
    "Expansion",
    "Labels",
    "Model",
    "Of",
    "Parameters",
    "Program",
    "Shared",
    "Subject",
    "Target",
    "as_observed",
    "describe",
    "expand",
    "form_of",
    "inner_constraint",
    "name_of",
    "optional_arguments",
    "population",
    "ready_to_condition",
    "require_normal",
    "sites_of",
    "source_of",
    "usable",
    "weighted_residuals",
    "with_other_placeholders",
]
