"""Programs that were written for MCMC reach the exact maximum of their likelihood."""

import pytest
from reference.cases import exact
from reference.populations import as_in_the_case, fitted_whole

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("case", ["binary", "growth"])
def test_a_program_reaches_the_exact_maximum(case):
    fit, known = fitted_whole(case), exact(case)
    assert ((as_in_the_case(case, fit) - known.estimate).abs() < 0.1 * known.se).all()
    assert -2 * fit.log_likelihood == pytest.approx(known.deviance, abs=0.2)
