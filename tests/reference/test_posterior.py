"""The default posterior against the exact maximum-likelihood fit."""

import numpy as np
import pytest
from reference.cases import exact, fitted

import ppnlme

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")]


@pytest.mark.parametrize("case", ["theophylline", "hill_rich"])
def test_the_chains_mix_and_on_rich_data_agree_with_the_maximum(case):
    result = ppnlme.posterior(fitted(case), progress=False)
    table = result.summary()
    assert result.converged
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert result.sample_stats["diverging"].mean() < 0.01
    if case == "hill_rich":
        estimate, se = exact(case).estimate[table.index], exact(case).se[table.index]
        np.testing.assert_array_less(np.abs(table["estimate"] - estimate) / se, 0.6)
        np.testing.assert_allclose(table["se"], se, rtol=0.3)
