"""What a program says about a design: `simulate` and `predict`."""

from ppnlme._simulation.blocks import Runs, Site, check_size, sites
from ppnlme._simulation.chains import Heights
from ppnlme._simulation.datasets import DIMENSIONS, free_name
from ppnlme._simulation.decisions import EXPOSURES
from ppnlme._simulation.designs import Params, on_design, predict, simulate, simulated_frame
from ppnlme._simulation.forecasting import forecast
from ppnlme._simulation.result import Forecast
from ppnlme._simulation.uncertainty import fit_behind

__all__ = [
    "DIMENSIONS",
    "EXPOSURES",
    "Forecast",
    "Heights",
    "Params",
    "Runs",
    "Site",
    "check_size",
    "fit_behind",
    "forecast",
    "free_name",
    "on_design",
    "predict",
    "simulate",
    "simulated_frame",
    "sites",
]
