"""The joint log-density of a subject's data and random effects, and its derivatives, for many draws at once."""

import functools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from ppnlme._errors import ModelError
from ppnlme._lanes import Staged, apply, digest_of, lanes, power, run, trace, with_errors_as_nan
from ppnlme._program.parameters import Holding

_CONSTANT, _POPULATION, _SUBJECT = range(3)
_NO_DERIVATIVE = (ValueError, TypeError, NotImplementedError)


class Whole:
    """A jaxpr of (parameters, effects, data), differentiated as it stands. Its *shared* values are the coordinates."""

    def __init__(self, closed: Any, constrain: Staged) -> None:
        self.closed, self.constrain, self.parameters = closed, constrain, len(constrain.jaxprs[0].out_avals)
        self.smooth: list[Any] = list(constrain.jaxprs[0].jaxpr.invars)
        self.discrete: list[Any] = []
        self._traces: dict[tuple[int, bool], Any] = {}

    @property
    def size(self) -> int:
        return sum(math.prod(v.aval.shape) for v in self.smooth)

    def share(self, point: Array) -> tuple[list[Array], list[Array]]:
        """The values that all subjects have in common: those with derivatives, and the rest."""
        return [point], []

    def density(self, shared: Sequence[Array], effects: Array, data: Sequence[Array]) -> Array:
        return core.jaxpr_as_fun(self.closed)(*jax.tree.leaves(self.constrain(0, *shared)), effects, *data)[0]

    def derivatives(self, order: int, forward: bool) -> Any:
        """A jaxpr of the density, then (order 1) its gradient in the effects, then (order 2) in the shared values."""
        if (order, forward) not in self._traces:
            try:
                jaxpr = self._trace(order, forward)
            except _NO_DERIVATIVE as error:  # a while loop has no reverse mode, and a `custom_vjp` no forward mode
                try:
                    jaxpr = self._trace(order, not forward)
                except _NO_DERIVATIVE:
                    raise ModelError(
                        f"JAX cannot differentiate the program: {str(error).splitlines()[0].rstrip('.')}. Give that "
                        "step a derivative with jax.custom_jvp, or write it with jax.numpy."
                    ) from error
            self._traces[order, forward] = with_errors_as_nan(jaxpr)
        return self._traces[order, forward]

    def _trace(self, order: int, forward: bool) -> Any:
        def function(seed: Array, smooth: list[Array], discrete: list[Array], effects: Array, *data: Array) -> Any:
            def density(effects: Array, smooth: list[Array] = smooth) -> Array:
                return self.density([*smooth, *discrete], effects, data)

            if order == 0:
                return density(effects)
            point = (effects, smooth)[:order]
            if forward:
                return density(effects), jax.jacfwd(density, range(order))(*point)
            value, pull_back = jax.vjp(density, *point)
            return value, pull_back(seed)

        def shapes(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
            return [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]

        rest, seed = shapes(self.closed.jaxpr.invars[self.parameters :]), jax.ShapeDtypeStruct((), jnp.float64)
        return trace(function, seed, shapes(self.smooth), shapes(self.discrete), *rest)[0]


class Split(Whole):
    """The same, cut where the parameters first meet anything else.

    What depends on parameters alone, such as the Cholesky factor of a covariance, is computed once, and derivatives are
    taken for each draw with respect to those shared values. The chain rule then runs once per subject.
    """

    def __init__(self, closed: Any, constrain: Staged) -> None:
        super().__init__(closed, constrain)
        self.population, self.subject = list[Any](), list[Any]()
        jaxpr = closed.jaxpr
        level = {v: _POPULATION if index < self.parameters else _SUBJECT for index, v in enumerate(jaxpr.invars)}
        broadcasts, shared = dict[Any, Any](), dict[Any, None]()

        def need(variables: Sequence[Any]) -> None:
            for variable in _variables(variables):
                if variable in broadcasts:  # repeating it per subject keeps the shared values few
                    need(broadcasts[variable].invars)
                    self.subject.append(broadcasts[variable])
                elif level.get(variable) == _POPULATION:
                    shared[variable] = None

        for equation in jaxpr.eqns:
            highest = max((level.get(v, _CONSTANT) for v in _variables(equation.invars)), default=_CONSTANT)
            level.update(dict.fromkeys(equation.outvars, highest))
            if highest != _SUBJECT:
                self.population.append(equation)
            if highest != _POPULATION:
                need(equation.invars)
                self.subject.append(equation)
            elif equation.primitive.name == "broadcast_in_dim":
                broadcasts[equation.outvars[0]] = equation
        need(jaxpr.outvars)
        self.smooth = [v for v in shared if jnp.issubdtype(v.aval.dtype, jnp.floating)]
        self.discrete = [v for v in shared if v not in self.smooth]

    def share(self, point: Array) -> tuple[list[Array], list[Array]]:
        values = jax.tree.leaves(self.constrain(0, point))
        known = self._run(self.population, self.closed.jaxpr.invars[: self.parameters], values)
        return [known[v] for v in self.smooth], [known[v] for v in self.discrete]

    def density(self, shared: Sequence[Array], effects: Array, data: Sequence[Array]) -> Array:
        variables = [*self.smooth, *self.discrete, *self.closed.jaxpr.invars[self.parameters :]]
        return _read(self._run(self.subject, variables, [*shared, effects, *data]), self.closed.jaxpr.outvars[0])

    def _run(self, equations: Sequence[Any], variables: Sequence[Any], values: Sequence[Array]) -> dict[Any, Array]:
        known = dict(zip([*self.closed.jaxpr.constvars, *variables], [*self.closed.consts, *values], strict=True))
        for equation in equations:
            operands = [_read(known, v) for v in equation.invars]
            is_power = equation.primitive.name == "pow" and all(v.aval.dtype == jnp.float64 for v in equation.invars)
            results = [power(*operands)] if is_power else apply(equation, *operands)
            known.update(zip(equation.outvars, results, strict=True))
        return known


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _read(known: dict[Any, Array], atom: Any) -> Any:
    return atom.val if isinstance(atom, core.Literal) else known[atom]


class Shared(NamedTuple):
    """All that depends on the parameters alone, for each shape of subject."""

    jacobians: Array  # (shapes, shared values, coordinates)
    joined: Array  # the values that are doubles or flags, end to end: each argument of compiled code has a fixed cost
    others: list[Array]


class Target(NamedTuple):
    """The conditional distributions of a chunk of subjects. Positions have the shape (effects, subjects, draws)."""

    value: Callable[[Array], Array]
    value_and_force: Callable[[Array], tuple[Array, Array]]  # the force is the gradient in the position
    value_force_and_score: Callable[[Array], tuple[Array, Array, Array]]  # the score is that in the shared values
    of_subject: Callable[[Array], "Target"]  # the same for one subject of the chunk, chosen by a traced index
    turned: Callable[[], "Target"]  # the same for positions of shape (effects, draws, subjects)
    chain_rule: Array  # (shared values, coordinates)


@dataclass(frozen=True)
class Density:
    """A program's log-density, as a static argument of compiled code."""

    joint: Staged  # (parameter values, effects, one subject's data) -> scalar, for each shape of subject
    constrain: Staged  # unconstrained coordinates -> parameter values
    site_sizes: tuple[int, ...]  # how the vector of effects divides into blocks that a covariance may mix
    forward: bool = False
    fast: bool = True  # the trace is cut in two and rewritten for lanes; otherwise it runs whole, under plain `vmap`
    rules: str = ""  # a digest of the derivatives, if the user may have written some: `joint` does not show those
    coordinates: int | None = None  # how many of a point's entries have derivatives, if not all
    holding: Holding | None = field(default=None, compare=False)

    @classmethod
    def of(cls, joint: Staged, constrain: Staged, site_sizes: tuple[int, ...], holding: Holding | None) -> Self:
        density = cls(joint, constrain, site_sizes, holding=holding)
        if not joint.has_foreign_rules:
            return density
        try:
            rules = digest_of(
                *(Whole(jaxpr, density.general.constrain).derivatives(2, False) for jaxpr in joint.jaxprs)
            )
        except ModelError:  # raised again when a derivative is needed
            rules = uuid.uuid4().hex
        return replace(density, rules=rules)

    @functools.cached_property
    def general(self) -> "Density":
        """The density of a `widened` point, which is the same whatever is fixed, so that compiled code is shared."""
        if self.holding is None or not self.fast:  # the plain path must not differentiate by what is fixed
            return self
        return replace(self, constrain=self.holding.constrain, coordinates=self.holding.coordinates, holding=None)

    def widened(self, point: np.ndarray) -> np.ndarray:
        if self.holding is None or not self.fast:
            return point
        wide = self.holding.template.copy()
        wide[self.holding.free] = point
        return wide

    def narrowed(self, scores: np.ndarray) -> np.ndarray:
        """The point's own columns of scores from `general`."""
        return scores if self.holding is None or not self.fast else scores[..., self.holding.free]

    @functools.cached_property
    def splits(self) -> list[Whole]:
        return [(Split if self.fast else Whole)(jaxpr, self.constrain) for jaxpr in self.joint.jaxprs]

    def shared(self, point: Any, calls: int | None = None) -> Shared:
        """In JAX; or, given how many such `calls` are likely, as NumPy arrays and by whatever is quickest."""
        sharing = _sharing(self)
        (count,) = sharing.jaxprs[0].in_avals[1].shape
        directions = np.eye(max(count, 1), count)
        if calls is None:
            slopes, *values = jax.vmap(functools.partial(sharing, 0, point))(directions)
        else:
            slopes, *values = run(sharing, point, directions, mapped=(False, True), calls=calls)
        return Shared(slopes[:count].transpose(1, 2, 0), *jax.tree.map(lambda x: x[0], values))

    def at(self, point: Array, groups: Sequence[Any], chunk_size: int) -> Callable[[Array], Target]:
        """A function from the number of a chunk to its `Target`, at one point of the unconstrained coordinates."""
        return self.given(self.shared(point), groups, chunk_size)

    def given(self, shared: Shared, groups: Sequence[Any], chunk_size: int) -> Callable[[Array], Target]:
        counts = [len(jax.tree.leaves(group)[0]) // chunk_size for group in groups]
        firsts = [sum(counts[:index]) for index in range(len(counts))]

        def target(chunk: Array, first: Array | int = 0, subjects: int = chunk_size, draws: int = -1) -> Target:
            group = sum((chunk >= start).astype(int) for start in firsts[1:]) if len(firsts) > 1 else 0
            data = [
                [
                    jnp.expand_dims(jnp.moveaxis(x, 0, -1), draws)
                    for whole in jax.tree.leaves(leaves)
                    for x in [lax.dynamic_slice_in_dim(whole, (chunk - start) * chunk_size + first, subjects)]
                ]
                for start, leaves in zip(firsts, groups, strict=True)
            ]

            def evaluate(order: int, position: Array) -> Any:
                branches = [
                    functools.partial(self._evaluate, index, order, shared, data[index]) for index in range(len(groups))
                ]
                return lax.switch(group, branches, position)

            value, force, score = (functools.partial(evaluate, order) for order in range(3))
            turned = functools.partial(target, chunk, first, subjects, -2)
            return Target(value, force, score, lambda index: target(chunk, index, 1), turned, shared.jacobians[group])

        return target

    def _parted(self, shared: Shared) -> list[list[Array]]:
        """Each shape's shared values. Taken where they are used, the slices need no compiled code of their own."""
        rest, stop = iter(shared.others), 0

        def take(aval: Any) -> Array:
            nonlocal stop
            if not _is_joined(aval):
                return next(rest)
            start, stop = stop, stop + aval.size
            return lax.slice_in_dim(shared.joined, start, stop).reshape(aval.shape).astype(aval.dtype)

        return [[take(variable.aval) for variable in (*split.smooth, *split.discrete)] for split in self.splits]

    def _evaluate(self, group: int, order: int, shared: Shared, data: list[Array], position: Array) -> Any:
        shape, size = position.shape[1:], shared.jacobians.shape[1]
        args = [jnp.ones((1, 1)), *(jnp.asarray(x)[..., None, None] for x in self._parted(shared)[group]), position]
        args += data
        jaxpr = self.splits[group].derivatives(order, self.forward)
        evaluate = lanes.evaluate if self.fast else lanes.evaluate_plainly
        results = evaluate(jaxpr, args, [True] + [False] * (len(args) - 1))
        value, *gradients = (jnp.broadcast_to(x, (*x.shape[:-2], *shape)) for x in results)
        if order < 2:
            return (value, *gradients) if order else value
        return (
            value,
            gradients[0],
            _stack([x.reshape(math.prod(x.shape[:-2]), *shape) for x in gradients[1:]], size, shape),
        )


@functools.lru_cache(maxsize=16)
def _sharing(density: Density) -> Staged:
    """From a point and a direction to `Shared`, with the slopes in that direction for its Jacobians."""
    size = max(split.size for split in density.splits)

    def share(point: Array) -> tuple[Array, list[Any]]:
        shared = [split.share(point) for split in density.splits]
        return jnp.stack([_stack([x.ravel() for x in smooth], size, ()) for smooth, _ in shared]), shared

    def with_slopes(point: Array, direction: Array) -> Shared:
        slopes, shared = _slopes(share, point, direction)
        leaves = jax.tree.leaves(shared)
        joined = jnp.concatenate([jnp.zeros(0), *(x.ravel() for x in leaves if _is_joined(x))])
        return Shared(jnp.where(jnp.isfinite(slopes), slopes, 0.0), joined, [x for x in leaves if not _is_joined(x)])

    (point,) = density.constrain.jaxprs[0].in_avals
    return Staged(with_slopes, [(point, np.zeros(point.size if density.coordinates is None else density.coordinates))])


def _slopes(function: Callable[[Array], Any], point: Array, direction: Array) -> tuple[Array, Any]:
    """`jax.jvp` with `has_aux`, in as many of the first entries as the direction has, where a tangent of 0 stays 0.

    Otherwise the root of a variance that is fixed at 0 would spread NaN to the derivatives of all that it meets.
    """

    def slope(moving: Array, tangent: Array, rest: Array) -> Any:
        return jax.jvp(lambda x: function(jnp.concatenate([x, rest])), (moving,), (tangent,), has_aux=True)[1:]

    args = point[: len(direction)], direction, point[len(direction) :]
    closed, shapes = trace(slope, *args)
    return jax.tree.unflatten(jax.tree.structure(shapes), lanes.keeping_zeros(closed, args, [False, True, False]))


def _is_joined(value: Any) -> bool:
    return bool(value.dtype in (np.float64, np.bool_))


def _stack(parts: list[Array], size: int, shape: tuple[int, ...]) -> Array:
    return jnp.concatenate([*parts, jnp.zeros((size - sum(len(part) for part in parts), *shape))])
