"""What the methods that build on a fit need of it."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from ppnlme._data import Table
from ppnlme._errors import DataWarning, ModelError
from ppnlme._estimation.anchor import Anchor, Maximum
from ppnlme._estimation.conditional import conditional_draws
from ppnlme._program import Labels, Program, usable
from ppnlme._results import Layout
from ppnlme._runtime import double_precision
from ppnlme._sampling import Frame

# A setting: cnp's conditional draws may come from importance resampling. A fit that was saved without it keeps to
# Markov chains, since the data of its replicates must stay the same.
RESAMPLES = "resamples"


@dataclass(frozen=True)
class Scalars:
    """Arrays over the scalar names, on the program's own scale."""

    estimate: np.ndarray
    start: np.ndarray
    fixed: np.ndarray
    bounds: np.ndarray  # (lower and upper, scalars)
    jacobian: np.ndarray  # (scalars, coordinates)
    unknown: np.ndarray  # has no standard error: it is on a boundary, or not identified
    monte_carlo_error: np.ndarray
    path: np.ndarray  # (iterations, scalars)
    path_log_likelihood: np.ndarray
    path_draws: np.ndarray
    fingerprint: np.ndarray  # see `Program.fingerprint`

    def covariance(self, of_coordinates: np.ndarray) -> np.ndarray:
        """The delta method."""
        covariance = self.jacobian @ of_coordinates @ self.jacobian.T
        return np.where(self.unknown[:, None] | self.unknown, np.nan, covariance)


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """`Fit.basis`: the bootstraps, the other intervals and the checks read this, and no other insides of a fit."""

    settings: Mapping[str, Any]
    layout: Layout
    scalars: Scalars
    anchor: Anchor
    table: Table
    loaded: Program | None  # None if the fit was read from a file without its program
    whole: Table | None = None  # the table as it was given, if subjects without observations were left out of it

    def __post_init__(self) -> None:
        for array in (*self.anchor.arrays().values(), *vars(self.scalars).values()):
            array.flags.writeable = False

    @property
    def program(self) -> Program:
        if self.loaded is None:
            raise ModelError(
                "A saved result does not hold its program. Load it with ppnlme.load(path, model=your_function)."
            )
        return self.loaded

    @property
    def labels(self) -> Labels:
        """The `dims` and `coords` of the fit."""
        return _labels(self.settings)

    @property
    def maximum(self) -> Maximum:
        return self.anchor.maximum

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """The estimates, as the program takes them."""
        return usable(self.layout, self.scalars.estimate)

    @property
    def first_kernel(self) -> str:
        """The kernel that was asked for. ``"auto"`` begins with importance sampling, whatever it ends with."""
        return "importance" if self.settings.get("auto_kernel") else self.settings["kernel"]

    @property
    def markov_kernel(self) -> str:
        return "nuts" if self.settings["kernel"] == "nuts" else "mh"

    def frames(self, members: np.ndarray | None = None) -> Frame:
        return self.anchor.frames(self.program, members)

    def conditional(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """The coordinates of each subject's random effects given its data, of shape (draws, subjects, effects)."""
        return conditional_draws(self.program, self.anchor, draws, rng, self.markov_kernel)

    def identity(self) -> dict[str, Any]:
        """What every refit depends on."""

        def digest(*arrays: np.ndarray) -> str:
            return hashlib.sha256(b"".join(np.ascontiguousarray(x, float).tobytes() for x in arrays)).hexdigest()[:20]

        return {
            "program": digest(self.scalars.fingerprint),
            "data": self.table.digest(),
            "fixed": self.settings["fixed"],
            "estimates": digest(*self.anchor.arrays().values()),
            "kernel": self.first_kernel,
            "precision": self.settings["precision"],
        }

    def to_file(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        groups = {
            "fit_data": self.table.to_dataset(),
            "fit_scalars": _as_dataset(vars(self.scalars)),
            "fit_state": _as_dataset(self.anchor.arrays()),
        }
        return groups, {"settings": self.settings, "layout": self.layout.as_json()}

    @classmethod
    def from_file(
        cls, groups: Mapping[str, xr.Dataset], record: Mapping[str, Any], model: Callable[..., Any] | None
    ) -> Self:
        table, layout = Table.from_dataset(groups["fit_data"]), Layout.from_json(record["layout"])
        scalars, anchor = (
            Scalars(**_as_arrays(groups["fit_scalars"])),
            Anchor.from_arrays(_as_arrays(groups["fit_state"])),
        )
        program = None if model is None else _matching_program(model, table, layout, scalars, record["settings"])
        return cls(record["settings"], layout, scalars, anchor, table, program)


def _labels(settings: Mapping[str, Any]) -> Labels:
    return Labels.of(settings.get("dims"), settings.get("coords"), inherited=True)


def _as_dataset(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: ([f"{name}_{axis}" for axis in range(x.ndim)], x) for name, x in arrays.items()})


def _as_arrays(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): x.values for name, x in dataset.items()}


@double_precision()
def _matching_program(
    model: Callable[..., Any], table: Table, layout: Layout, scalars: Scalars, settings: Mapping[str, Any]
) -> Program:
    problem = f"This is not the program that was fitted ({settings['model']})"
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            program = Program.build(
                model, table, layout.unflatten(scalars.start), settings["fixed"], labels=_labels(settings)
            )
    except ValueError as error:
        raise ModelError(f"{problem}: {error}") from error
    program.use_forward_mode(settings["forward_mode"])
    same = program.parameters.layout == layout and program.parameters.size == scalars.jacobian.shape[1]
    found = program.fingerprint(usable(layout, scalars.estimate)) if same else None
    if found is None or not np.allclose(found, scalars.fingerprint, rtol=1e-6, atol=1e-6, equal_nan=True):
        raise ModelError(f"{problem}: its parameters or its log-density differ. Pass the original, or fit again.")
    return program
