"""A proposal for the parameters that follows skewness, bent ridges and funnels.

Coordinates are drawn one after another. The location and the log scale of each are regressions on those before it, and
what is left of it has the distribution of the weighted residuals. All of that is least squares, with no iteration to go
astray. Two further components keep the weights bounded where the fit is wrong, and find tails that it has not seen.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from ppnlme._inference.common import Student, effective_size, flattened

_LEVELS = np.linspace(-3.0, 3.0, 11)  # the normal scores of a margin's knots
_SURE_COUNT = 10  # with so many effective samples between two knots, they are half believed
_SIGNIFICANT = 2.5  # standard errors, for a term to enter a regression
_MOST_TERMS = 10
_RIDGE = 1e-13  # just clear of rounding: an intercept and the slope on a calendar year are all but collinear
_NEGLIGIBLE = 1e-5  # a share of the weight that a fit can do without
_WIDENING = 1.07  # too narrow costs more than too wide
_EXCURSION = 2.5  # the scale of the one score that follows a t distribution with 3 degrees of freedom
_SHARES = np.array([0.7, 0.23, 0.07])  # the fit itself, the fit with one excursion, and a Student-t distribution


class _Margin(NamedTuple):
    """A distribution on the line, as a piecewise linear function of a normal score."""

    knots: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, effective: float) -> Self:
        order, middle = np.argsort(values), len(_LEVELS) // 2
        knots = np.interp(ndtr(_LEVELS), np.cumsum(weights[order]) - weights[order] / 2, values[order])
        widths, counts = np.diff(knots), effective * np.diff(ndtr(_LEVELS))
        typical = (_LEVELS[1] - _LEVELS[0]) * np.sqrt(weights @ (values - weights @ values) ** 2)
        # Outward from the median, it takes evidence for a step to be shorter than the one before.
        for side in (range(middle, len(widths)), range(middle - 1, -1, -1)):
            before = typical
            for k in side:
                widths[k] += _SURE_COUNT / (_SURE_COUNT + counts[k]) * max(before - widths[k], 0.0)
                before = widths[k]
        offsets = np.concatenate([[0.0], np.cumsum(widths)])
        return cls(knots[middle] + offsets - offsets[middle])

    def value(self, scores: np.ndarray) -> np.ndarray:
        return _along(scores, _LEVELS, self.knots)[0]

    def score(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores, and their derivatives."""
        return _along(values, self.knots, _LEVELS)


def _along(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Linear interpolation that goes on beyond the ends, and its slope."""
    piece = np.searchsorted(xs[1:-1], x)
    slopes = (np.diff(ys) / np.diff(xs))[piece]
    return ys[piece] + slopes * (x - xs[piece]), slopes


def _terms(earlier: np.ndarray, margins: list[_Margin]) -> np.ndarray:
    """Over (terms, points): 1, the earlier coordinates within their outer knots, their normal scores, what lies beyond
    those knots, and the products of two scores.

    So unless the samples say otherwise, a coordinate's influence levels off, as it does when a variance goes to 0.
    """
    pairs = list(zip(earlier, margins, strict=False))
    plain = [(np.clip(x, *m.knots[[0, -1]]) - np.median(m.knots)) / np.ptp(m.knots) for x, m in pairs]
    beyond = [(x - np.clip(x, *m.knots[[0, -1]])) / np.ptp(m.knots) for x, m in pairs]
    scores = [np.interp(x, m.knots, _LEVELS) for x, m in pairs]
    products = [a * b for a, b in itertools.combinations_with_replacement(scores, 2)]
    return np.array([np.ones(earlier.shape[1]), *plain, *scores, *beyond, *products])


def _regression(
    terms: np.ndarray, always: int, response: np.ndarray, weights: np.ndarray, effective: float
) -> np.ndarray:
    """Coefficients by forward selection: the first `always` terms, then each that explains more than chance would."""
    design = np.vstack([terms, response]) * np.sqrt(weights)
    gram, chosen = design @ design.T, list[int]()
    rest, floor = gram.copy(), _RIDGE * np.diag(gram)[:-1] + 1e-300
    for step in range(always + min(_MOST_TERMS, int(effective / 20))):
        gains = rest[-1, :-1] ** 2 / (np.abs(np.diag(rest)[:-1]) + floor / np.sqrt(_RIDGE))
        best = step if step < always else int(np.argmax(gains))
        if step >= always and not gains[best] * effective > _SIGNIFICANT**2 * rest[-1, -1] > 0:
            break
        rest -= np.outer(rest[best], rest[best]) / (rest[best, best] + floor[best])
        chosen.append(best)
    coefficients = np.zeros(len(terms))
    coefficients[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)] + np.diag(floor[chosen]), gram[chosen, -1])
    return coefficients


class _Conditional(NamedTuple):
    """One coordinate given those before it."""

    location: np.ndarray  # coefficients of the terms
    log_scale: np.ndarray
    residual: _Margin

    @classmethod
    def of(cls, values: np.ndarray, terms: np.ndarray, earlier: int, weights: np.ndarray, effective: float) -> Self:
        log_scale, mean = np.zeros(len(terms)), weights @ values
        for _ in range(2):  # the second time, weighted by the scale that the first found
            scale = np.exp(log_scale @ terms)
            location = _regression(terms, 1 + earlier, values - mean, weights / scale**2, effective)
            location[0] += mean
            sizes = np.abs(values - location @ terms) / scale
            # Products of two scores could make a scale absurd in the corners.
            simple = slice(1 + 2 * earlier)
            log_scale[simple] += _regression(terms[simple], 1, sizes / (weights @ sizes) - 1, weights, effective)
        residuals = (values - location @ terms) / np.exp(log_scale @ terms)
        return cls(location, log_scale, _Margin.of(residuals, weights, effective))


class Proposal(NamedTuple):
    order: np.ndarray  # of the coordinates: the least normal first, since they shape the others
    margins: list[_Margin]
    conditionals: list[_Conditional]
    student: Student

    @classmethod
    def fitted(cls, points: np.ndarray, log_weights: np.ndarray, student: Student) -> Self:
        """To weighted points. `student` is the last proposal's, or the first proposal."""
        student, log_weights = student.adapted(points, log_weights), flattened(log_weights, points.shape[1])
        counting = softmax(log_weights) > _NEGLIGIBLE / len(points)
        columns, weights = points[counting].T, softmax(log_weights[counting])
        effective = effective_size(log_weights)
        margins = [_Margin.of(x, weights, effective) for x in columns]
        order = np.argsort([-np.std(np.log(np.diff(margin.knots))) for margin in margins])
        columns, margins = columns[order], [margins[k] for k in order]
        conditionals = [
            _Conditional.of(x, _terms(columns[:k], margins), k, weights, effective) for k, x in enumerate(columns)
        ]
        return cls(order, margins, conditionals, student)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        size, component = len(self.order), rng.choice(len(_SHARES), count, p=_SHARES)
        scores, leaving = rng.standard_normal((size, count)), np.flatnonzero(component == 1)
        scores[rng.integers(size, size=len(leaving)), leaving] = _EXCURSION * rng.standard_t(3, len(leaving))
        columns = np.zeros((size, count))
        for k, own in enumerate(self.conditionals):
            terms = _terms(columns[:k], self.margins)
            columns[k] = own.location @ terms + np.exp(own.log_scale @ terms) * own.residual.value(
                _WIDENING * scores[k]
            )
        return np.where(component[:, None] == 2, self.student.draw(count, rng), columns[np.argsort(self.order)].T)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        columns = points.T[self.order]
        scores, log_slope = np.zeros_like(columns), np.zeros(len(points))
        for k, own in enumerate(self.conditionals):
            terms = _terms(columns[:k], self.margins)
            log_scale = own.log_scale @ terms
            scores[k], slopes = own.residual.score((columns[k] - own.location @ terms) / np.exp(log_scale))
            log_slope += np.log(slopes / _WIDENING) - log_scale
        scores = np.clip(scores / _WIDENING, -1e4, 1e4)  # beyond, the difference of two logarithms loses its digits
        normal = -(scores**2 + np.log(2 * np.pi)) / 2
        far = np.log(2 / (np.pi * np.sqrt(3) * _EXCURSION)) - 2 * np.log1p((scores / _EXCURSION) ** 2 / 3)
        plain = normal.sum(axis=0) + log_slope
        leaving = plain + logsumexp(far - normal, axis=0) - np.log(len(scores))
        return logsumexp([plain, leaving, self.student.log_density(points)], axis=0, b=_SHARES[:, None])
