import numpy as np
import pytest
from reference.cases import exact, fitted
from scipy.optimize import minimize

import ppnlme

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("case", ["theophylline", "binary", "count", "growth", "hill_rich"])
def test_sandwich_errors(case):
    se = ppnlme.asymptotic(fitted(case), "sandwich").summary()["se"]
    np.testing.assert_allclose(se / exact(case).sandwich(), 1, rtol=0.15)


def test_linearised_errors_of_the_means_of_a_linear_model():
    ratios = ppnlme.asymptotic(fitted("growth"), "linearised").summary()["se"] / exact("growth").se
    np.testing.assert_allclose(ratios[["mean[0]", "mean[1]"]], 1, rtol=0.02)


def test_profile_of_a_linear_model():
    fit, known = fitted("growth"), exact("growth")
    table = ppnlme.profile(fit, progress=False).summary().loc[known.se.index]
    age, height = (fit.data[column].to_numpy().reshape(26, 9) for column in ("TIME", "DV"))
    x, estimate, se = np.stack([np.ones_like(age), age], axis=-1), known.estimate.to_numpy(), known.se.to_numpy()

    def deviance(scalars):
        covariance = x @ scalars[[2, 3, 3, 4]].reshape(2, 2) @ x.mT + scalars[5] ** 2 * np.eye(9)
        residuals, (sign, log_determinant) = (height - x @ scalars[:2])[..., None], np.linalg.slogdet(covariance)
        value = log_determinant.sum() + np.sum(residuals * np.linalg.solve(covariance, residuals))
        return value if (sign > 0).all() else 1e6

    def profiled(index, value):
        def held(moves):
            return deviance(np.where(np.arange(6) == index, value, estimate + se * moves))

        return minimize(held, [0, 0, 1, 0, 1, 0]).fun - deviance(estimate)

    for index, (lower, upper) in enumerate(table[["lower", "upper"]].to_numpy()):
        for limit, outward in ((lower, -0.15 * se[index]), (upper, 0.15 * se[index])):
            assert profiled(index, limit - outward) < 1.96**2 < profiled(index, limit + outward)


def test_sir_agrees_with_the_standard_errors_of_a_rich_design():
    se = ppnlme.sir(fitted("hill_rich"), draws=400, samples=500, progress=False).summary()["se"]
    np.testing.assert_allclose(se / exact("hill_rich").se, 1, rtol=0.3)


@pytest.mark.parametrize(
    ("case", "effects"),
    [
        ("binary", ["intercept", "slope", "beta_TRT"]),
        ("count", ["baseline", "slope", "beta_TRT"]),
        ("hill_rich", ["E0", "Emax", "ED50", "gamma", "omega2_E0", "sigma"]),
    ],
)
def test_the_spread_of_cnp_matches_the_information(case, effects):
    boot = ppnlme.bootstrap(fitted(case), "cnp", replicates=100, precision=0.3, progress=False)
    np.testing.assert_allclose(
        boot.replicates.query("status == 'ok'")[effects].std(), exact(case).se[effects], rtol=0.3
    )
