"""What a fit leaves for later refits."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import numpy as np

from ppnlme._estimation.likelihood import to_chunks
from ppnlme._optimise import effort_to, metric, trust
from ppnlme._program import Program
from ppnlme._sampling import Frame, Mixture

_FRAME = ("mode", "root", "offset", "spread")
_MIXTURE = ("mixture_centre", "mixture_scale", "mixture_seeded")
_SPINE = "spine"  # only a frame for slices has one


class Maximum(NamedTuple):
    """The estimates and the curvature there, on the unconstrained scale."""

    point: np.ndarray
    covariance: np.ndarray  # the inverse of the observed information; zero for held coordinates and ridges' pivots
    curvature: np.ndarray  # the information, made positive definite
    held: np.ndarray  # per coordinate: it is at a boundary
    restart: np.ndarray  # `point`, with those coordinates moved back inside

    def axes(self) -> np.ndarray:
        """The covariance as a metric. Where there is none, it has no axes."""
        return metric.from_covariance(np.nan_to_num(self.covariance))

    def reach(self) -> np.ndarray:
        """How far each coordinate may go, if it is a logarithm, before the likelihood is no parabola in it."""
        errors = np.sqrt(np.abs(np.nan_to_num(np.diag(self.covariance))))
        return trust.reach(errors, np.sqrt(np.abs(np.diag(self.curvature))), np.ones(len(errors)))

    def pivots(self) -> np.ndarray:
        """Per coordinate: the data cannot determine it, and holding it determines the others."""
        return (np.diag(self.covariance) == 0) & ~self.held


class Noise(NamedTuple):
    """The Monte Carlo error of an E step at the estimates, in standard errors."""

    effort: int
    error: float  # at that effort
    low_efforts: np.ndarray  # on fresh frames, bias included, at each effort below `THOROUGH`

    def effort_for(self, wanted: float) -> int:
        """The effort at which the error is `wanted`."""
        return effort_to(self.error, self.effort, wanted)


class Anchor(NamedTuple):
    maximum: Maximum
    scores: np.ndarray  # (subjects, coordinates)
    noise: Noise
    frame: Frame  # with subjects first

    def frames(self, program: Program, members: np.ndarray | None = None) -> Frame:
        """In chunks, as the E step takes them. With `members`, for these subjects in the slots."""
        members = program.batch.members if members is None else members
        return jax.tree.map(lambda x: to_chunks(program.batch, x[members]), self.frame)

    def arrays(self) -> dict[str, np.ndarray]:
        """As files hold them. Checkpoints know a fit by a digest of these, in this order."""
        noise = {"noise": np.array([self.noise.effort, self.noise.error]), "errors": self.noise.low_efforts}
        frame = dict(zip((*_FRAME, *_MIXTURE, _SPINE), jax.tree.leaves(self.frame), strict=False))
        return {**self.maximum._asdict(), "scores": self.scores, **noise, **frame}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        maximum = Maximum._make(arrays[name] for name in Maximum._fields)
        noise = Noise(int(arrays["noise"][0]), float(arrays["noise"][1]), arrays["errors"])
        mixture = Mixture._make(arrays[name] for name in _MIXTURE)
        frame = Frame._make([*(arrays[name] for name in _FRAME), mixture, arrays.get(_SPINE)])
        return cls(maximum, arrays["scores"], noise, frame)
