"""Fits against the exact maximum, which a quadrature finds without ppnlme."""

import numpy as np
import pytest
from reference.cases import CASES, exact, fitted

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "kernel"),
    [
        *((case, None) for case in [*CASES, "emax_rich", "hill_rich", "emax_sparse"]),
        ("theophylline", "nuts"),
        ("count", "mh"),
        *(pytest.param(*x, marks=pytest.mark.exhaustive) for x in [("theophylline", "mh"), ("count", "nuts")]),
    ],
)
def test_fit_reaches_the_exact_maximum(case, kernel):
    fit, known = fitted(case, kernel=kernel) if kernel else fitted(case), exact(case)
    table = fit.summary()
    errors = (table["estimate"] - known.estimate) / known.se
    assert fit.converged and not fit.warnings
    assert np.sqrt(np.mean(errors.to_numpy() ** 2)) < 0.1 and errors.abs().max() < 0.3
    np.testing.assert_allclose(table["se"] / known.se, 1, rtol=0.3 if "sparse" in case else 0.1)
    assert -2 * fit.log_likelihood == pytest.approx(known.deviance, abs=1)
