"""Population parameters: from unconstrained coordinates to the program's own scale, with some scalars held fixed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from numpyro.distributions import biject_to

from ppnlme._errors import ModelError, brief
from ppnlme._lanes import Staged, run
from ppnlme._program.blocks import Block, form_of, inner_constraint, make_block
from ppnlme._program.earlier import Earlier
from ppnlme._results import Entry, Layout

_NO_VARIANCE = 1e-60  # stands for 0 inside a covariance matrix, which would otherwise have no Cholesky factor
_OFTEN = 1000  # calls, as by a bootstrap; with NumPy each takes as long as a small model's E step


class Holding(NamedTuple):
    """A *wide point* has the coordinates as if nothing were fixed, and then each entry's fixed value, or NaN."""

    constrain: Staged  # from a wide point to the values
    template: np.ndarray  # a wide point with these fixed values
    coordinates: int
    free: np.ndarray  # the places of a point's own coordinates


@dataclass(frozen=True)
class Parameters:
    """All of a program's parameters. A *point* is the vector of their free, unconstrained coordinates."""

    layout: Layout
    blocks: tuple[Block, ...]

    @classmethod
    def of(
        cls,
        starts: Mapping[str, np.ndarray],
        supports: Mapping[str, Any],
        init: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        closed: bool = False,
        entries: Mapping[str, Entry] | None = None,
        earlier: Earlier | None = None,
    ) -> Self:
        """The program's own starting values, overridden by those of `earlier`, by `init`, and then by `fixed`.

        A fixed value may lie on the boundary of its constraint; with `closed`, so may a start. `entries` has labels.
        """
        named = entries or {name: Entry(name, np.shape(start)) for name, start in starts.items()}
        layout = Layout(tuple(replace(named[name], form=form_of(supports[name])) for name in starts))
        fixed = earlier.fixed_in(layout) if earlier is not None and fixed is None else fixed

        def blocks(guesses: Mapping[str, float]) -> Iterator[Block | ModelError]:
            values = {name: np.array(start, dtype=float) for name, start in starts.items()}
            _assign(layout, values, guesses, "starting")
            _assign(layout, values, init, "starting")
            held = _assign(layout, values, fixed, "fixed")
            for entry in layout.entries:
                name, value = entry.name, values[entry.name]
                try:
                    if entry.form == "symmetric" and value.ndim == 2:
                        _silence(entry, value, held[name], closed)
                    _check(name, supports[name], value, held[name], closed)
                    yield make_block(name, supports[name], value, held[name])
                except ModelError as error:
                    yield error

        found = list(blocks({}))
        if earlier is not None:  # an earlier estimate that the constraint now rules out does not apply
            guessed = zip(blocks(earlier.starts_in(layout)), found, strict=True)
            found = [new if isinstance(new, Block) else old for new, old in guessed]
        for error in (x for x in found if isinstance(x, ModelError)):
            raise error
        return cls(layout, tuple(x for x in found if isinstance(x, Block)))

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def starts(self) -> dict[str, np.ndarray]:
        return {block.name: block.start for block in self.blocks}

    @cached_property
    def ends(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(block.ends for block in self.blocks)])

    @cached_property
    def owners(self) -> np.ndarray:
        """For each coordinate, the place in `layout.names` of the scalar that it stands for."""
        return np.flatnonzero(self.layout.flatten({block.name: block.free for block in self.blocks}))

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and upper bound of each scalar name, of shape (2, scalars)."""
        return self.layout.flatten({block.name: np.stack(block.bounds) for block in self.blocks})

    @cached_property
    def fixed(self) -> np.ndarray:
        """For each scalar name, whether the user fixed it."""
        return self.layout.flatten({block.name: block.fixed for block in self.blocks}).astype(bool)

    @property
    def fixed_values(self) -> dict[str, float]:
        """What `fixed` would have to be to give these parameters again."""
        scalars = zip(self.layout.names, _shown(self.layout.flatten(self.starts)).tolist(), self.fixed, strict=True)
        return {name: value for name, value, fixed in scalars if fixed}

    def constrain(self, point: Array) -> dict[str, Array]:
        """The values at a point, as a pure JAX function."""
        ends = np.cumsum([block.size for block in self.blocks])
        return {b.name: b.constrain(point[end - b.size : end]) for b, end in zip(self.blocks, ends, strict=True)}

    @cached_property
    def staged(self) -> Staged:
        return Staged(self.constrain, [(np.zeros(self.size),)])

    @cached_property
    def holding(self) -> Holding:
        """`constrain` as one function for every choice of `fixed`."""
        released = [block.released() for block in self.blocks]
        held = [np.where(b.fixed | (b.size == 0), b.start, np.nan).ravel() for b in self.blocks]
        ends = np.cumsum([*(block.size for block in released), *map(len, held)])

        def constrain(point: Array) -> dict[str, Array]:
            parts = jnp.split(point, ends[:-1])
            own = zip(released, parts, parts[len(released) :], strict=False)
            return {b.name: b.constrain_beside(x, values.reshape(b.start.shape)) for b, x, values in own}

        moving = np.concatenate(
            [np.zeros(0, bool), *(b.free[x.free] for b, x in zip(self.blocks, released, strict=True))]
        )
        template = np.concatenate([np.zeros(len(moving)), *held])
        return Holding(Staged(constrain, [(template,)]), template, len(moving), np.flatnonzero(moving))

    @cached_property
    def matrices(self) -> list[tuple[Block, slice]]:
        """The constrained matrices that can move and have no variance fixed at 0, each with its coordinates."""
        ends = np.cumsum([block.size for block in self.blocks]).tolist()
        return [
            (block, slice(end - block.size, end))
            for block, end in zip(self.blocks, ends, strict=True)
            if block.size
            and form_of(block.constraint) != "full"
            and not np.diag(block.fixed & (block.held <= _NO_VARIANCE)).any()
        ]

    @cached_property
    def roots(self) -> Staged:
        """From a point to the entries of the Cholesky factors of all `matrices`, as one vector."""

        def roots(point: Array) -> Array:
            return jnp.concatenate([jnp.zeros(0), *(block.root(point[span]).ravel() for block, span in self.matrices)])

        return Staged(roots, [(np.zeros(self.size),)])

    def point(self, values: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `constrain`."""
        return run(self._unconstrain, {block.name: np.asarray(values[block.name], float) for block in self.blocks})

    def values(self, point: np.ndarray, often: bool = False) -> dict[str, np.ndarray]:
        return usable(self.layout, self.scalars(point, often))

    def scalars(self, point: np.ndarray, often: bool = False) -> np.ndarray:
        """The value of each scalar name at a point. A caller that asks `often` gets compiled code."""
        return _shown(run(self._scalars, point, calls=_OFTEN if often else 1))

    def jacobian(self, point: np.ndarray, often: bool = False) -> np.ndarray:
        """The derivative of `scalars`, of shape (scalar names, coordinates)."""
        return run(self._jacobian, point, calls=_OFTEN if often else 1)

    @cached_property
    def _unconstrain(self) -> Staged:
        def unconstrain(values: Mapping[str, Array]) -> Array:
            return jnp.concatenate([jnp.zeros(0), *(block.unconstrain(values[block.name]) for block in self.blocks)])

        return Staged(unconstrain, [(self.starts,)])

    @cached_property
    def _scalars(self) -> Staged:
        return Staged(lambda point: self.layout.flatten(self.staged(0, point), xp=jnp), [(np.zeros(self.size),)])

    @cached_property
    def _jacobian(self) -> Staged:
        return Staged(jax.jacfwd(lambda point: self._scalars(0, point)), [(np.zeros(self.size),)])


def usable(layout: Layout, scalars: np.ndarray) -> dict[str, np.ndarray]:
    """The parameters' values as a program needs them: a covariance matrix must have a Cholesky factor."""
    values = layout.unflatten(scalars)
    for entry in layout.entries:
        if entry.form == "symmetric":
            matrix = values[entry.name]
            matrix[(matrix == 0) & np.eye(entry.shape[-1], dtype=bool)] = _NO_VARIANCE
    return values


def _shown(scalars: np.ndarray) -> np.ndarray:
    return np.where(scalars == _NO_VARIANCE, 0.0, scalars)


def _silence(entry: Entry, matrix: np.ndarray, fixed: np.ndarray, closed: bool) -> None:
    """A variance that is fixed at 0 takes its covariances with it."""
    for index in np.flatnonzero(np.isin(np.diag(matrix), (0, _NO_VARIANCE)) & (np.diag(fixed) | closed)):
        if np.any(np.delete((fixed[index] | ~fixed[index, index]) & (matrix[index] != 0), index)):
            raise ModelError(f"{entry.name_at([int(index)] * 2)} is 0, so its covariances must be 0 too.")
        matrix[index] = matrix[:, index] = 0.0
        matrix[index, index] = _NO_VARIANCE
        if fixed[index, index]:
            fixed[index] = fixed[:, index] = True


def _assign(layout: Layout, values: dict[str, np.ndarray], given: Any, role: str) -> dict[str, np.ndarray]:
    """Write the user's values over `values`, and say which entries they covered."""
    covered = {name: np.zeros(value.shape, bool) for name, value in values.items()}
    if not hasattr(given, "items"):
        given = getattr(given, "estimates", given)  # a fit
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"The {role} values must map names to values, such as {{'CL': 2.0}}, not {brief(given)}.")
    for name, value in given.items() if given is not None else ():
        entry, scalar = layout.find(name)
        index: Any = ... if scalar is None else scalar
        mirrored = [(*index[:-2], index[-1], index[-2])] if entry.form == "symmetric" and index is not ... else []
        shape = entry.shape if index is ... else ()
        value = _by_label(entry, value, role) if index is ... else value
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            array = None
        if array is None or array.shape not in (shape, ()):
            raise ModelError(f"The {role} value of {name!r} must be numeric, of shape {shape}, not {brief(value)}.")
        for position in (index, *mirrored):
            values[entry.name][position], covered[entry.name][position] = array, True
    return covered


def _by_label(entry: Entry, value: Any, role: str) -> Any:
    """A value that has labels of its own, in the order of the parameter's."""
    array = xr.DataArray(value) if isinstance(value, pd.Series | pd.DataFrame) else value
    if not isinstance(array, xr.DataArray) or array.ndim != len(entry.shape):
        return value
    if set(array.dims) == set(entry.dims):
        array = array.transpose(*entry.dims)
    for dim, labels in zip(array.dims, entry.labels, strict=True):
        own = array[dim].values.tolist()
        if labels is None or (own == list(range(len(own))) and set(own) != set(labels)):
            continue
        if set(own) != set(labels) or len(own) != len(labels):
            raise ModelError(
                f"The {role} value of {entry.name!r} has the labels {own}, but the parameter has {list(labels)}. "
                "Give the same levels in categories=, or pass plain numbers in the parameter's order."
            )
        array = array.sel({dim: list(labels)})
    return array


def _check(name: str, constraint: Any, value: np.ndarray, fixed: np.ndarray, closed: bool) -> None:
    try:
        bijection = biject_to(constraint)
    except NotImplementedError:
        raise ModelError(f"The constraint of {name!r}, {constraint}, cannot be estimated. Choose another.") from None
    if value.ndim < constraint.event_dim:
        raise ModelError(f"{name!r} has the shape {value.shape}, too few axes for its constraint {constraint}.")
    inner = inner_constraint(bijection.codomain if constraint.event_dim == 0 else constraint)
    if inner.event_dim == 0:
        lower, upper = (
            np.asarray(getattr(inner, f"{end}_bound", far)) for end, far in (("lower", -np.inf), ("upper", np.inf))
        )
        if not all(np.isfinite(getattr(inner, end, 0.0)).all() for end in ("lower_bound", "upper_bound")):
            raise ModelError(f"The constraint of {name!r} has an infinite bound. Use greater_than or less_than.")
        inside = np.where(fixed | closed, (lower <= value) & (value <= upper), (lower < value) & (value < upper))
    else:
        inside = np.asarray(inner.check(np.where(value == _NO_VARIANCE, 1.0, value)))
    if not (inside.all() and np.isfinite(value).all()):
        role = "fixed" if fixed.all() else "starting"
        raise ModelError(
            f"The {role} value of {name!r}, {value.tolist()}, is not inside its constraint, {constraint}. "
            f"Choose a value strictly inside it, in numpyro.param or with {'fixed' if fixed.all() else 'init'}=."
        )
