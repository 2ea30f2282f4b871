"""What gets an interval: parameters, and the user's functions of them.

A function may use NumPy, so all that is known of it comes from calling it: at the estimates, and at *probes*, points
that are scattered from close by to the far ends of the parameters' range.
"""

import hashlib
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ppnlme._errors import brief
from ppnlme._estimation import Fit
from ppnlme._execution import Outcome
from ppnlme._inference.common import Scales, coordinate_sizes
from ppnlme._inference.profile import MOST_POINTS, Scalar, choose, limits_at
from ppnlme._results import Entry, Layout, named_values

Derivations = Mapping[str, Callable[[Mapping[str, np.ndarray]], Any]]

_PROBES = 120
_NEAREST_PROBE, _FARTHEST_PROBE = 0.3, 8.0  # on a logarithm or a logit
_LINEAR_STRETCH = 3  # the power of that distance, in standard errors, on a coordinate without bounds
_STEP = 1e-4  # of a difference, in standard errors
_NEARLY_ONE = 0.9  # a function that stays under 1 and comes this close is taken for a share or a correlation


@dataclass(frozen=True)
class Function(Scalar):
    """A function of the scalars, which a profile can follow as it does a parameter. `index` seeds its streams."""

    derived: ClassVar[bool] = True

    of_scalars: Callable[[np.ndarray], float] = field(kw_only=True)
    uses: np.ndarray = field(kw_only=True)  # per scalar name
    guessed_bounds: np.ndarray = field(kw_only=True)
    steps: np.ndarray = field(kw_only=True)  # per coordinate, for differences; 0 for those that it does not depend on

    @property
    def bounds(self) -> np.ndarray:
        return self.guessed_bounds

    def among(self, mask: np.ndarray) -> bool:
        return bool(np.any(mask & self.uses))

    def value(self, point: np.ndarray) -> float:
        return self.of_scalars(self.parameters.scalars(point, often=True))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        here, slopes = self.parameters.scalars(point, often=True), np.zeros(len(point))
        moves = self.parameters.jacobian(point, often=True).T * self.steps[:, None]
        for index in np.flatnonzero(self.steps):
            change = self.of_scalars(here + moves[index]) - self.of_scalars(here - moves[index])
            slopes[index] = change / (2 * self.steps[index])
        return slopes * self.scales.slope(np.asarray(self.of_scalars(here)))

    def coordinates(self, near: np.ndarray) -> np.ndarray:
        return self.steps > 0


class Quantity(NamedTuple):
    """A row of the result. A monotone function of one parameter has that parameter's test, and its limits mapped."""

    name: str
    scalar: Scalar  # what is tested
    bounds: np.ndarray
    transform: Callable[[float], float] = float
    rising: bool = True

    def at(self, scalars: np.ndarray) -> float:
        if isinstance(self.scalar, Function):
            return self.scalar.of_scalars(scalars)
        return self.transform(scalars[self.scalar.index])

    def mapped(self, sides: Sequence[Outcome]) -> list[Outcome]:
        """The scalar's two walks, as this quantity's."""
        if self.transform is float:
            return list(sides)
        walks = [np.array([[side[name] for side in sides]]) for name in ("value", "deviance", "beyond")]
        own_sides = (0, 1) if self.rising else (1, 0)
        return [sides[side] | self._side(walks, side, upward) for upward, side in enumerate(own_sides)]

    def _side(self, walks: Sequence[np.ndarray], side: int, upward: int) -> Outcome:
        """The stops are too far apart to be interpolated on another scale, so the curve is filled in on its own."""
        stops, deviances = (x[0, side][~np.isnan(walks[0][0, side])] for x in walks[:2])
        roots = np.linspace(0.0, np.sqrt(max(deviances[-1] - 1e-9, 0.0)), MOST_POINTS)
        limits = partial(limits_at, walks[0], walks[1], walks[2], self.scalar.bounds[None])
        filled = [limits(root)[side, 0] for root in roots[roots > 0]]
        values = np.array([self.transform(value) for value in (stops[0], *filled)])
        # Far out the function may overflow, or round to a constant or to its bound.
        positions = (2 * upward - 1) * Scales(*self.bounds).forward(values)
        kept = np.flatnonzero(
            [True, *(np.isfinite(positions[1:]) & (positions[1:] > np.fmax.accumulate(positions)[:-1]))]
        )
        found = np.full((2, MOST_POINTS), np.nan)
        found[:, : len(kept)] = values[kept], roots[kept] ** 2
        end = walks[2][0, side]
        if np.isnan(end):  # it is known only if the function has stopped changing
            end = values[-1] if kept[-1] < len(values) - 1 else np.nan
        elif np.isnan(end := self.transform(end)):  # a ratio may have no value at infinity
            end = self.bounds[upward]
        return {"value": found[0], "deviance": found[1], "beyond": np.array(end)}


@dataclass(frozen=True)
class Request:
    """What was asked for, in a form that can be sent to another process."""

    parameters: tuple[int, ...]  # places in the layout's names
    derived: Derivations

    @classmethod
    def of(cls, layout: Layout, parameters: str | Iterable[str] | None, derived: Derivations | None) -> "Request":
        derived = {} if derived is None else derived
        if not isinstance(derived, Mapping) or not all(isinstance(n, str) and callable(f) for n, f in derived.items()):
            raise TypeError(
                "derived must map names to functions of the parameters, as in "
                f"derived={{'half_life': lambda p: 0.693 * p['V'] / p['CL']}}, not {brief(derived)}."
            )
        if taken := [name for name in derived if layout.mask([name]).any()]:
            raise ValueError(f"{taken[0]!r} is the name of a parameter. Give the derived quantity another.")
        if parameters is not None and not isinstance(parameters, str):
            parameters = list(parameters)
            if derived and not (parameters := [name for name in parameters if name not in derived]):
                return cls((), dict(derived))
        elif parameters in derived:
            return cls((), dict(derived))
        return cls(tuple(choose(layout, parameters)), dict(derived))

    def quantities(self, fit: Fit) -> list[Quantity]:
        parameters, names = fit.basis.program.parameters, fit.basis.layout.names
        scalars = [Scalar(parameters, index) for index in self.parameters]
        found = [Quantity(names[scalar.index], scalar, scalar.bounds) for scalar in scalars]
        probes = _probes(fit) if self.derived else np.zeros(0)
        for name, function in self.derived.items():
            values = _at_estimates(fit, name, function)
            for place, label in enumerate(Entry(name, values.shape).names):
                of_scalars = partial(_evaluate, function, fit.basis.layout, place)
                found.append(_derive(fit, label, of_scalars, probes))
        return found

    def identity(self, fit: Fit) -> dict[str, Any]:
        """A checkpoint knows a function by its values."""
        layout, probes = fit.basis.layout, _probes(fit)[: _PROBES // 4] if self.derived else ()

        def digest(name: str) -> str:
            places = range(_at_estimates(fit, name, self.derived[name]).size)
            values = " ".join(f"{_evaluate(self.derived[name], layout, i, x):.6g}" for x in probes for i in places)
            return hashlib.sha256(values.encode()).hexdigest()[:20]

        return {"parameters": list(self.parameters), "derived": [[name, digest(name)] for name in self.derived]}


def tested(quantities: Iterable[Quantity]) -> list[Scalar]:
    """The scalars behind the quantities, each once."""
    return list({quantity.scalar.index: quantity.scalar for quantity in quantities}.values())


def _at_estimates(fit: Fit, name: str, function: Callable[..., Any]) -> np.ndarray:
    """Only here does an exception of the user's function reach the user."""
    with np.errstate(all="ignore"):
        returned = function(named_values(fit.basis.layout, fit.basis.scalars.estimate))
    try:
        values = np.asarray(returned, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not (values.size and np.isfinite(values).all()):
        raise ValueError(
            f"{name} must be a finite number, or an array of them, but at the estimates it is {brief(returned)}."
        )
    return values


def _evaluate(function: Callable[..., Any], layout: Layout, place: int, scalars: np.ndarray) -> float:
    """NaN where the function is not defined."""
    try:
        with np.errstate(all="ignore"):
            return float(np.asarray(function(named_values(layout, scalars)), float).flat[place])
    except (ArithmeticError, ValueError, RuntimeError):
        return np.nan


def _probes(fit: Fit) -> np.ndarray:
    """Of shape (probes, scalars), the nearest first."""
    parameters, centre = fit.basis.program.parameters, fit.basis.maximum.restart
    distances = np.geomspace(_NEAREST_PROBE, _FARTHEST_PROBE, _PROBES)[:, None]
    errors = np.fmax(coordinate_sizes(fit), np.sqrt(np.abs(np.diag(fit.basis.maximum.covariance))))
    reach = np.where(parameters.ends > 0, distances, distances**_LINEAR_STRETCH * errors)
    return np.array(
        [parameters.scalars(centre + x) for x in reach * np.random.default_rng(0).uniform(-1, 1, reach.shape)]
    )


def _derive(fit: Fit, name: str, of_scalars: Callable[[np.ndarray], float], probes: np.ndarray) -> Quantity:
    parameters, centre = fit.basis.program.parameters, fit.basis.maximum.restart
    here, values = parameters.scalars(centre), np.array([of_scalars(probe) for probe in probes])
    defined, bounds = np.isfinite(values), _guess_bounds(values, of_scalars(fit.basis.scalars.estimate))

    def along(scalar: int, value: float) -> float:
        return of_scalars(np.where(np.arange(len(here)) == scalar, value, here))

    def changes_with(scalar: int) -> bool:
        mixed = np.where(np.arange(len(here)) == scalar, here, probes[defined][::4])
        return any(of_scalars(x) != value for x, value in zip(mixed, values[defined][::4], strict=True))

    uses = np.array([changes_with(scalar) for scalar in range(len(here))])
    own = np.any([Scalar(parameters, i).coordinates(centre) & used for i, used in enumerate(uses)], axis=0)
    index = len(here) + zlib.crc32(name.encode(errors="replace"))
    function = Function(
        parameters,
        index,
        of_scalars=of_scalars,
        uses=uses,
        guessed_bounds=bounds,
        steps=_STEP * coordinate_sizes(fit) * own,
    )
    gradient = function.gradient(centre)
    if uses.any() and not (np.isfinite(gradient).all() and gradient.any()):
        raise ValueError(
            f"{name} has no slope at the estimates, as when it is a yes or no, or picks a point of a grid. confint "
            "needs a smooth function: write it as one, or use the `derive` of a bootstrap or a posterior."
        )
    if uses.sum() == 1:
        scalar = int(uses.argmax())
        ordered = values[np.argsort(probes[:, scalar])]
        if (rising := bool(np.all(ordered[1:] >= ordered[:-1]))) or np.all(ordered[1:] <= ordered[:-1]):
            return Quantity(name, Scalar(parameters, scalar), bounds, partial(along, scalar), rising)
    return Quantity(name, function, bounds)


def _guess_bounds(values: np.ndarray, central: float) -> np.ndarray:
    """They choose the scale of a walk, and are the limits where the likelihood never falls."""
    known = np.append(values[np.isfinite(values)], central)
    low, high = known.min(), known.max()
    within_one = low >= -1 and high <= 1
    lower = 0.0 if low >= 0 and central > 0 else -1.0 if within_one and low < -_NEARLY_ONE and central > -1 else -np.inf
    upper = 0.0 if high <= 0 and central < 0 else 1.0 if within_one and high > _NEARLY_ONE and central < 1 else np.inf
    return np.array([lower, upper])
