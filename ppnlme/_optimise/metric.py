"""The metric: how far a standard error reaches in each direction.

It is kept as *axes*, a matrix of shape (coordinates, free coordinates) whose columns are a standard error long and
independent, so that `axes @ axes.T` is the covariance. On these axes the curvature is the identity, and a Newton step
is `axes @ (gradient @ axes)`. Every update works there, and so commutes with any linear change of the coordinates: an
intercept and a slope whose correlation is within 1e-14 of −1 are as easy as two independent parameters.
"""

import numpy as np

from ppnlme._optimise.objective import THOROUGH, Evaluation, Objective, effort_to, steadied

_ROUNDING = 1e-13  # a singular value this far below the largest is no longer told from 0
_SILENT = 1e-150  # its square is still a number
_SIGNAL, _SAME_SCORES = 2.0, 1e-6  # times the noise; and the share of the outer product that is left about the mean
_DOMINANT = 0.8  # a term with this leverage all but decides one direction alone
_UNSEEN = 0.02  # is added to an outer product, so that a direction which no term sees is carried along unchanged
_BLUR = 3.0
_PROBE = 1.5  # standard errors: far enough for the change of the gradient to stand out from its noise
_LONGEST_PROBE = 0.6  # in units, so that the sampler still fits
_PROBE_SAVING = 2  # levels of effort, at most: one evaluation can make its noise seem much smaller than it is
_FLATTEST = 0.15  # a probe cannot tell less curvature than this from none
_LEAST_CURVATURE = 1e-6  # so that one measurement lengthens an axis at most a thousandfold
_POWELL = 0.2  # the least share of the expected curvature that one secant may leave (Powell 1978)
# How many times its noise a secant's length² must be for half of its surprise to be believed, along it and across.
_DOUBT_ALONG, _DOUBT_ACROSS = 8.0, 30.0
_DIFFERENCE_PER_NOISE = 10.0  # then a difference is mostly signal even where common random numbers cancel nothing
SHORTEST_DIFFERENCE, LONGEST_DIFFERENCE = 1e-3, 0.4  # in standard errors: clear of rounding, and still on the parabola
_NEARLY_LINEAR = 0.1  # of a large step: a one-sided difference is then right to about 5%


def standard_errors(axes: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(axes, axes))


def from_covariance(covariance: np.ndarray) -> np.ndarray:
    """Axes for the coordinates that have a variance."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    free = scale > 0
    values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / scale[free] / scale[free, None])
    return (np.diag(scale)[:, free] @ vectors) * np.sqrt(np.maximum(values, np.finfo(float).eps))


def to_curvature(axes: np.ndarray) -> np.ndarray:
    """The inverse of the covariance, with zeros for coordinates that the axes do not move."""
    scale = standard_errors(axes)
    inverse = np.zeros(axes.T.shape)
    inverse[:, scale > 0] = np.linalg.pinv(axes[scale > 0] / scale[scale > 0, None], 0.0) / scale[scale > 0]
    return inverse.T @ inverse


def on_axes(move: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A move of the coordinates as a step on the axes, whose length is in standard errors."""
    scale = standard_errors(axes)
    free = scale > 0
    return (
        np.linalg.lstsq(axes[free] / scale[free, None], move[free] / scale[free], 0.0)[0] if free.any() else move[free]
    )


def from_scores(evaluation: Evaluation, free: np.ndarray) -> np.ndarray:
    """The outer product of the terms' scores, which near the maximum is the curvature (Berndt, Hall, Hall, Hausman)."""
    lengths = np.maximum(evaluation.influence[free], _SILENT)
    rows = np.concatenate([evaluation.rows[:, free] / lengths, _ROUNDING * np.eye(len(lengths))])
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return np.eye(len(free))[:, free] / lengths @ vectors.T / values


def best_guess(evaluation: Evaluation, axes: np.ndarray, free: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Axes along which to measure: those at hand if they will do, else the outer product, else one by one."""
    if not np.any(free & ~axes.any(axis=1)):
        return holding(axes, ~free)
    outer = from_scores(evaluation, free)
    if not is_singular(evaluation, outer):
        return outer
    return np.eye(len(free))[:, free] / np.maximum(evaluation.influence, 1 / units)[free]


def is_shared(evaluation: Evaluation, axes: np.ndarray) -> bool:
    """Whether many terms inform each direction of `from_scores`. An outlier, or too few terms, makes it no metric."""
    return not (is_dominated(evaluation, axes) or is_singular(evaluation, axes))


def is_dominated(evaluation: Evaluation, axes: np.ndarray) -> bool:
    return bool(np.max(np.sum((evaluation.rows @ axes) ** 2, axis=1), initial=0.0) > _DOMINANT)


def is_singular(evaluation: Evaluation, axes: np.ndarray) -> bool:
    """Whether along some direction of `from_scores` all terms have the same score, up to noise and rounding."""
    rows = (
        evaluation.rows @ axes
        - np.outer(np.sqrt(evaluation.weights), evaluation.gradient @ axes) / evaluation.weights.sum()
    )
    least = np.linalg.eigvalsh(rows.T @ rows - _SIGNAL * (evaluation.noise @ axes).T @ (evaluation.noise @ axes))
    return bool(np.min(least, initial=1.0) < _SAME_SCORES)


def holding(axes: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The axes of the same curvature when the `held` coordinates stay still."""
    for index in np.flatnonzero(held & axes.any(axis=1)):
        axes = axes @ np.linalg.qr(axes[index, :, None], mode="complete")[0][:, 1:]
        axes[index] = 0.0
    return axes


def released(axes: np.ndarray, at: Evaluation, index: int) -> np.ndarray:
    """An axis for a coordinate that the `axes` hold, from the outer product: they follow as far as their scores explain
    its own. Where the outer product is no metric, they stay."""
    direction = np.eye(len(at.point))[index]
    if not is_dominated(at, from_scores(at, axes.any(axis=1) | (direction > 0))):
        direction = direction - axes @ np.linalg.lstsq(at.rows @ axes, at.rows[:, index])[0]
    return direction / max(np.linalg.norm(at.rows @ direction), _ROUNDING * at.influence[index], _SILENT)


def with_stiffness(axes: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The axes when the outer product of `slope` is added to the curvature."""
    along = slope @ axes
    return axes @ _power(np.eye(len(along)) + np.outer(along, along), -0.5)


def noise_level(evaluation: Evaluation, axes: np.ndarray) -> float:
    """The Monte Carlo error of a Newton step, in standard errors."""
    return float(np.linalg.norm(evaluation.noise @ axes) / max(axes.shape[1], 1) ** 0.5)


def difference_length(noise: float) -> float:
    return float(np.clip(_DIFFERENCE_PER_NOISE * noise, SHORTEST_DIFFERENCE, LONGEST_DIFFERENCE))


def measured(objective: Objective, at: Evaluation, axes: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The curvature from a difference of gradients along each of `axes`, at the cost of an evaluation each.

    Where the function curves upward, the size of its curvature stands in, so that steps still lead uphill.
    """
    key = objective.key()
    base = objective.evaluate(at.point, at.effort, key)
    lengths = np.minimum(difference_length(noise_level(at, axes)), _NEARLY_LINEAR / np.max(np.abs(axes.T) / units, 1))
    matrix = np.eye(len(lengths))
    for index, length in enumerate(lengths):
        for side in (length, -length):
            other = objective.evaluate(at.point + side * axes[:, index], at.effort, key)
            if other.finite and base.finite:
                matrix[index] = (base.gradient - other.gradient) @ axes / side
                break
    # Each entry was measured twice, and the longer difference has the less noise.
    shares = lengths[:, None] ** 2 / (lengths[:, None] ** 2 + lengths**2)
    values, vectors = np.linalg.eigh(shares * matrix + (shares * matrix).T)
    return axes @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))


def probed(
    objective: Objective, at: Evaluation, axes: np.ndarray, units: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """The axes after a long secant uphill along a `direction` that is one standard error long.

    Along a weak direction the curvature of one sample can be a tenth of the outer product's. The climb's last steps are
    too short to show that, and it would stop on a ridge that still rises.
    """
    move = direction * np.copysign(
        min(_PROBE, _LONGEST_PROBE / np.max(np.abs(direction) / units)), at.gradient @ direction
    )
    length = float(np.linalg.norm(step := on_axes(move, axes)))
    enough = effort_to(noise_level(at, axes), at.effort, length / _DIFFERENCE_PER_NOISE)
    there = objective.evaluate(at.point + move, min(max(enough, THOROUGH, at.effort - _PROBE_SAVING), at.effort))
    if not there.finite:
        return axes
    there = steadied(there, at, axes)
    noise = noise_level(at, axes) ** 2 + noise_level(there, axes) ** 2
    unit, change = step / length, (at.gradient - there.gradient) @ axes / length
    across = (change - unit * (change @ unit)) * length**2 / (length**2 + _DOUBT_ALONG * noise)
    # What the other directions can make up for does not hold a climb back. BFGS would count it as curvature.
    along = max(1 + (change @ unit - 1) * length**2 / (length**2 + noise) - across @ across, _FLATTEST)
    return axes + np.outer(axes @ ((unit - across) / np.sqrt(along) - unit), unit)


def updated(axes: np.ndarray, before: Evaluation, after: Evaluation, step: np.ndarray, follow: bool) -> np.ndarray:
    """The axes after a `step` along them, from the change of the gradient.

    With `follow`, the curvature also changes as the outer product of the scores does. That tracks what no secant could
    in time: the information on a logarithm falls by a factor of e² with each step, and a curved valley turns.
    """
    change = (before.gradient - after.gradient) @ axes
    noise = noise_level(before, axes) ** 2 + noise_level(after, axes) ** 2
    if not follow:
        return axes @ secant(step, change, noise)
    # Noise inflates an outer product. Each gets the other's too, and more, so that a noisy direction keeps its length.
    blur = [(x.noise @ axes).T @ (x.noise @ axes) for x in (before, after)]
    first, last = (_spread(x, axes) + _BLUR * sum(blur) - own for x, own in zip((before, after), blur, strict=True))
    middle = (first + last) / 2  # a secant measures the curvature halfway
    halfway = _power(middle, -0.5) @ _power(first, 0.5)
    turn = halfway @ secant(np.linalg.solve(halfway, step), change @ halfway, noise)
    return axes @ turn @ _power(turn.T @ last @ turn, -0.5) @ _power(turn.T @ middle @ turn, 0.5)


def secant(step: np.ndarray, change: np.ndarray, noise: float) -> np.ndarray:
    """BFGS from the identity, as new axes. Of the `change` of the gradient, what may be `noise` is left out."""
    length = float(step @ step)
    if not length > np.finfo(float).tiny:
        return np.eye(len(step))
    along = step * ((change - step) @ step) / length
    across = change - step - along
    surprise = along * length / (length + _DOUBT_ALONG * noise) + across * length / (length + _DOUBT_ACROSS * noise)
    if surprise @ step < (_POWELL - 1) * length:
        surprise *= (_POWELL - 1) * length / (surprise @ step)
    change = step + surprise
    curvature = float(change @ step)
    return np.eye(len(step)) + np.outer(step, step / np.sqrt(length * curvature) - change / curvature)


def _spread(evaluation: Evaluation, axes: np.ndarray) -> np.ndarray:
    """The outer product of the scores about their mean, on the axes."""
    rows, total = evaluation.rows @ axes, evaluation.gradient @ axes
    return rows.T @ rows - np.outer(total, total / evaluation.weights.sum()) + _UNSEEN * np.eye(len(total))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, _ROUNDING * values[-1]) ** exponent) @ vectors.T
