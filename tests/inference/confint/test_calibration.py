"""The moments of the root and the test of the model's distributions, on made-up replicates."""

from types import SimpleNamespace

import numpy as np
import pytest

from ppnlme._inference.confint.calibration import Calibration, calibrate
from ppnlme._inference.confint.contradiction import allowance_for, contradictions, scatter_of

MEAN, SD, RUNS = -0.4, 1.25, 400


def replicates(count, floor=-np.inf):
    """`RUNS` independent scalars, whose roots follow the influences of 20 subjects, and are cut off at `floor`."""
    rng = np.random.default_rng(0)
    influences = rng.standard_normal((20, count, RUNS)) / np.sqrt(20)
    total = influences.sum(axis=0)
    root = np.maximum(MEAN + SD * (0.96 * total + 0.28 * rng.standard_normal(total.shape)), floor)
    found = {"side": np.sign(root), "deviance": root**2 + 0.3 * rng.standard_normal(total.shape) * (root > floor)}
    return found | {
        "at_end": root == floor,
        "cramped": np.zeros(root.shape, bool),
        "sum": total,
        "squares": np.sum(influences**2, axis=0),
    }


def test_the_moments_are_right_and_their_errors_are_those_over_repeats():
    found = calibrate(replicates(100), np.ones(RUNS))
    roots, errors = found.accepted(0.95)
    np.testing.assert_allclose(roots.mean(axis=1), MEAN + np.array([1.96, -1.96]) * SD, atol=0.03)
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, axis=1)), roots.std(axis=1), rtol=0.15)
    assert roots.std(axis=1).max() < 0.65 * SD * np.sqrt((1 + 1.96**2 / 2) / 100)  # that without the influences


def test_estimates_on_a_boundary_do_not_shorten_the_other_limit():
    cut = replicates(200, floor=-0.8)
    assert np.mean(calibrate(cut, np.ones(RUNS)).accepted(0.9)[0][1]) == pytest.approx(MEAN - 1.645 * SD, abs=0.06)
    naive = calibrate(cut | {"at_end": np.zeros_like(cut["at_end"])}, np.ones(RUNS))
    assert np.mean(naive.accepted(0.9)[0][1]) > MEAN - 1.645 * SD + 0.5


def test_a_few_mostly_censored_replicates_cannot_run_away():
    found = calibrate(replicates(24, floor=-0.4), np.ones(RUNS))
    assert np.abs(found.mean).max() < 2 and found.sd.max() < 2.5


def test_replicates_that_a_boundary_cramps_lengthen_a_limit_but_never_shorten_one():
    free = replicates(100)
    roots = calibrate(free | {"cramped": free["sum"] < -0.2}, np.ones(RUNS)).accepted(0.9)[0]
    usual = calibrate(free, np.ones(RUNS)).accepted(0.9)[0]
    np.testing.assert_allclose(roots, [np.maximum(usual[0], 1.64485), usual[1]], rtol=1e-5)
    assert np.mean(usual[0] < 1.6) > 0.2


def test_without_replicates_the_root_is_standard_normal():
    failed = replicates(30) | {"deviance": np.full((30, RUNS), np.nan)}
    found = calibrate(failed, np.ones(RUNS))
    assert not found.used.any()
    np.testing.assert_allclose(np.abs(found.accepted(0.95)[0]), 1.95996, rtol=1e-5)


def fit_of_a_variance(subjects):
    basis = SimpleNamespace(program=SimpleNamespace(subjects=subjects), layout=SimpleNamespace(names=["omega2"]))
    basis.maximum = SimpleNamespace(held=np.zeros(1, bool), covariance=np.eye(1))
    return SimpleNamespace(basis=basis)


def influences(x):
    own = (x[..., None] ** 2 - 1) / np.sqrt(2 * x.shape[-1])
    sums = {name: np.sum(own**k, axis=-2) for k, name in enumerate(["sum", "squares", "cubes", "fourth_powers"], 1)}
    return sums | {f"own_{name}": value for name, value in sums.items()}


def test_the_skewness_evens_the_tails_of_a_variance_whose_effects_have_heavy_ones():
    rng, subjects = np.random.default_rng(2), 100
    fit, normal = fit_of_a_variance(subjects), influences(rng.standard_normal((80, subjects)))
    samples = rng.laplace(size=(4000, subjects)) / np.sqrt(2)
    variances = np.mean(samples**2, axis=1)
    roots = np.sign(variances - 1) * np.sqrt(subjects * (variances - 1 - np.log(variances)))
    allowances = [allowance_for(fit, "par", influences(x), normal) for x in samples / np.sqrt(variances)[:, None]]
    widening, skewness = np.array(allowances)[..., 0].T
    normal_root = Calibration(*np.outer([0, 1, 0, 0, 0, 0], np.ones(len(roots))), widening, skewness, 0 * roots)

    def tails(calibration):
        highest, lowest = calibration.accepted(0.9)[0]
        return np.array([np.mean(roots < lowest), np.mean(roots > highest)])

    assert tails(normal_root._replace(skewness=0.0))[0] > 0.075  # the Monte Carlo error of a tail is 0.004
    np.testing.assert_allclose(tails(normal_root), 0.05, atol=0.015)


@pytest.mark.parametrize(("freedom", "least", "most"), [(np.inf, 0.0, 0.08), (4, 0.7, 1.0)])
def test_heavy_tails_widen_the_interval_of_a_variance_and_normal_ones_seldom_do(freedom, least, most):
    rng, subjects = np.random.default_rng(1), 200
    fit, factors, warned = fit_of_a_variance(subjects), [], []
    for _ in range(150):
        x = rng.standard_t(freedom, subjects) if freedom < np.inf else rng.standard_normal(subjects)
        parts = influences(x / np.sqrt(np.mean(x**2))), influences(rng.standard_normal((80, subjects)))
        factors.append(allowance_for(fit, "par", *parts).widening[0])
        warned.append(bool(contradictions(fit, scatter_of(fit, "par", *parts))))
        if factors[-1] > 1:  # the sandwich's factor for a variance follows from the kurtosis
            assert 1 < factors[-1] / np.sqrt((np.mean(x**4) / np.mean(x**2) ** 2 - 1) / 2) < 1.5
    assert least <= np.mean(np.array(factors) > 1) <= most
    assert np.mean(warned) > 0.5 if least else np.mean(warned) < 0.03
