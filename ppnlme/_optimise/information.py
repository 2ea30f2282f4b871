"""The curvature at a maximum, by central differences of the gradient.

Both sides of a difference use the same random numbers, so almost all Monte Carlo error cancels. Louis's formula would
subtract two matrices that agree to 99% in a sparse design, and need second derivatives of the program. The climb's
metric only sets the first steps: they are fitted to what is measured, until the two agree.
"""

from typing import NamedTuple

import numpy as np

from ppnlme._optimise import trust
from ppnlme._optimise.metric import (
    LONGEST_DIFFERENCE,
    SHORTEST_DIFFERENCE,
    difference_length,
    from_scores,
    is_shared,
    noise_level,
    standard_errors,
)
from ppnlme._optimise.objective import Evaluation, Objective, effort_to

_ROUNDS = 5
_TOLERANCE = 0.03  # of an entry, relative to the diagonal
_REFINING_EFFORT = 6  # the most that is spent on a curvature that is already resolved
_AGREEMENT = (0.15, 25.0)  # outside this range of curvatures, an axis was far from a standard error long
_LONGEST = 0.4  # of a difference, in each coordinate's reach
_FIRST_LENGTH = 0.1  # in standard errors; over less, a jump of the value would be too rare to see
_BENT = 0.1  # the most that the gradient may bend over a difference, relative to its change
_SHORTENINGS = 5
_LEAST_CURVATURE = 1e-6  # so that one round lengthens an axis at most a thousandfold
_HOPELESS = 1e3  # a standard error, in units
_KINKED = 0.25  # far more than a difference that was not bent can be off by
_LIKE_THE_SCORES = (0.4, 2.5)  # times their outer product; the kinks within a standard error are a small sample
_CLEARLY_UPWARD = 0.02
_CHANCE = 4.0  # standard deviations


class Information(NamedTuple):
    axes: np.ndarray  # of the directions whose curvature is resolved
    unresolved: np.ndarray  # (coordinates, directions): the others
    concave: bool
    error: float  # the Monte Carlo error of an entry, relative to the diagonal
    mismatch: float  # between the gradient and the slope of the value, in standard errors beyond chance


class _Differences(NamedTuple):
    matrix: np.ndarray  # minus the Hessian on the axes
    noise: np.ndarray  # a draw of each term's error in it
    lengths: np.ndarray
    mismatch: float


def observed_information(
    objective: Objective,
    at: Evaluation,
    axes: np.ndarray,
    units: np.ndarray,
    efforts: tuple[int, int],
    precision: float = np.inf,
) -> Information:
    """Steps and effort, between `efforts`, are refined until the result is resolved, and until standard errors have
    a relative Monte Carlo error of `precision`."""
    if not axes.size:
        return Information(axes, axes, True, 0.0, 0.0)
    effort, most_effort = efforts
    length = max(difference_length(noise_level(at, axes) * 2 ** max(at.effort - effort, 0)), _FIRST_LENGTH)
    settled = None
    for done in range(1, _ROUNDS + 1):
        limits = trust.reach(standard_errors(axes), at.influence, units)
        lengths = np.minimum(length, _LONGEST / np.max(np.abs(axes.T) / limits, axis=1))
        found = _differences(objective, at, axes, lengths, effort, settled)
        if found is None:
            return Information(axes[:, :0], axes, False, np.inf, 0.0)
        mismatch = found.mismatch
        # The Hessian is symmetric, so what is not symmetric in the differences shows their error.
        shares = found.lengths**2 / (found.lengths**2 + found.lengths[:, None] ** 2)
        skew = np.sqrt(shares * shares.T) * (found.matrix - found.matrix.T)
        values, vectors = np.linalg.eigh(shares * found.matrix + (shares * found.matrix).T)
        axes, errors = axes @ vectors, np.linalg.norm(skew @ vectors, axis=0)
        error = float(np.sqrt(np.mean(errors**2) / len(errors)))
        # Much of the error is symmetric too, and only the terms' own errors show that.
        doubts = np.linalg.norm(np.einsum("ik,sij,jk->sk", vectors, found.noise, vectors), axis=0)
        doubt = float(np.max(doubts / (2 * np.maximum(values, _AGREEMENT[0]))))

        reach = np.max(np.abs(axes.T) / units, axis=1)
        misfit = (values > _AGREEMENT[1]) | ((np.abs(values) < _AGREEMENT[0]) & (reach < 1))
        noisy = error > _TOLERANCE * done**0.5 and effort < most_effort
        most = min(most_effort, _REFINING_EFFORT)
        rough = doubt > precision and effort < most
        if done == _ROUNDS or not (noisy or rough or misfit.any()):
            break
        scales, settled = np.sqrt(np.maximum(np.abs(values), np.maximum(errors, _LEAST_CURVATURE))), None
        axes = axes / scales
        if rough and not misfit.any():
            if not noisy and mismatch < _TOLERANCE and values.min() > max(errors.max(), _AGREEMENT[0]):
                turn, settled = _quietest_first(vectors / scales, found, precision)
                axes = axes @ turn
            effort = int(np.clip(effort_to(doubt, effort, precision), min(effort + 2, most), most))
            if (learnt := objective.evaluate(at.point, effort)).finite:
                objective.accept(learnt)
        elif noisy and not misfit.any() and (length == LONGEST_DIFFERENCE or error > 2 * _TOLERANCE):
            effort = int(np.clip(effort_to(error, effort, _TOLERANCE), effort + 1, min(effort + 3, most_effort)))
        length = max(length, difference_length(max(doubt, error))) if misfit.any() else LONGEST_DIFFERENCE

    # A slope of 0 on a far covariate has a huge standard error in units. But unlike a ridge or an asymptote, it has
    # scores whose outer product bears the curvature out.
    outer, blur = (np.sum((x @ axes) ** 2, axis=0) for x in (at.rows, at.noise))
    borne_out = (outer > _AGREEMENT[0] * values) & (outer < _AGREEMENT[1] * values) & (blur < _AGREEMENT[0] * outer)
    resolved = (values > errors) & ((reach**2 < _HOPELESS**2 * values) | borne_out)
    concave = bool(np.all(values > -2 * errors - _CLEARLY_UPWARD))
    return Information(axes[:, resolved] / np.sqrt(values[resolved]), axes[:, ~resolved], concave, error, mismatch)


def _quietest_first(whitening: np.ndarray, found: _Differences, precision: float) -> tuple[np.ndarray, np.ndarray]:
    """A turn of whitened axes that gathers the noise in the last few, and the noise of those that are precise already.

    It mostly lies along one or two directions, such as a small variance's, and only those need more draws.
    """
    noise = whitening.T @ found.noise @ whitening
    turn = np.linalg.eigh(np.einsum("sij,sik->jk", noise, noise))[1]
    noise = turn.T @ noise @ turn
    is_rough = np.linalg.norm(np.einsum("sii->si", noise), axis=0) / 2 > precision
    return turn, noise[:, :, : np.argmax([*is_rough[:-1], True])]


def has_kinks(objective: Objective, at: Evaluation, axes: np.ndarray) -> bool:
    """For exact terms. A smooth function has about the curvature of its `axes` over a far shorter difference too."""
    for axis in axes.T:
        above, below = (objective.evaluate(at.point + side * SHORTEST_DIFFERENCE * axis, at.effort) for side in (1, -1))
        if abs((below.gradient - above.gradient) @ axis / (2 * SHORTEST_DIFFERENCE) - 1) > _KINKED:
            return True
    return False


def over_kinks(objective: Objective, at: Evaluation, free: np.ndarray) -> np.ndarray | None:
    """Axes from differences a whole standard error long, if the outer product of the scores bears them out.

    Where each term has a kink, as with Laplace errors, a short difference sees one kink or none.
    """
    axes, key = from_scores(at, free), objective.key()
    if not free.any() or not is_shared(at, axes):
        return None
    pairs = [[objective.evaluate(at.point + side * axis, at.effort, key) for side in (1, -1)] for axis in axes.T]
    if not all(above.finite and below.finite for above, below in pairs):
        return None
    matrix = np.array([(below.gradient - above.gradient) @ axes / 2 for above, below in pairs])
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (
        axes @ vectors / np.sqrt(values)
        if _LIKE_THE_SCORES[0] < values[0] <= values[-1] < _LIKE_THE_SCORES[1]
        else None
    )


def _differences(
    objective: Objective, at: Evaluation, axes: np.ndarray, lengths: np.ndarray, effort: int, settled: np.ndarray | None
) -> _Differences | None:
    """A difference is shortened until it stays where the function is finite and the gradient nearly straight.

    The first few axes may be `settled`: their curvature is known to be the identity, with this noise.
    """
    key, lengths, size, gaps = objective.key(), lengths.copy(), len(lengths), [0.0]
    known = 0 if settled is None else settled.shape[2]
    matrix, noise = np.eye(size), np.zeros((len(at.weights), size, size))
    centre = objective.evaluate(at.point, effort, key)
    for index, axis in list(enumerate(axes.T))[known:]:
        for left in reversed(range(_SHORTENINGS)):
            length = lengths[index]
            above, below = (objective.evaluate(at.point + side * length * axis, effort, key) for side in (1, -1))
            finite = above.finite and below.finite and centre.finite
            if finite and (not left or not _is_bent(above, centre, below, axes, length)):
                break
            if not left:
                return None
            lengths[index] /= 4 if finite else 10
        matrix[:, index] = (below.gradient - above.gradient) @ axes / (2 * length)
        noise[:, :, index] = (below.noise - above.noise) @ axes / (2 * length)
        gap = at.weights * ((above.values - below.values) / (2 * length) - (above.scores + below.scores) @ axis / 2)
        gaps.append(abs(gap.sum()) - _CHANCE * gap.std() * np.sqrt(len(gap)))
    if settled is not None:
        matrix[known:, :known], noise[:, known:, :known] = matrix[:known, known:].T, noise[:, :known, known:].mT
        noise[:, :known, :known] = settled[:, :known]
    return _Differences(matrix, noise, lengths, float(np.nanmax(gaps)))


def _is_bent(above: Evaluation, centre: Evaluation, below: Evaluation, axes: np.ndarray, length: float) -> bool:
    bend = np.linalg.norm((above.gradient + below.gradient - 2 * centre.gradient) @ axes)
    change = max(np.linalg.norm((above.gradient - below.gradient) @ axes), 2 * length)
    noise = np.linalg.norm((above.noise + below.noise - 2 * centre.noise) @ axes)
    return bool(bend > _BENT * change + _CHANCE * noise)
