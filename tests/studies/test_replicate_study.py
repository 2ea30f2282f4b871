"""The exact likelihood of the Emax and Hill models, its maxima, and the figures that compare replicates with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

HILL = {"E0": 5.0, "Emax": 30.0, "ED50": 500.0, "omega2_E0": 0.09, "sigma": 0.1, "gamma": 3.0}
HILL |= {"Omega[0,0]": 0.49, "Omega[1,0]": 0.245, "Omega[1,1]": 0.49}
PAIRS = [(0, 1000), (100, 1000), (0, 300), (100, 300)]


@pytest.fixture
def exact(script):
    return script("exact.dose_response")


def parts(values, z0, z1, z2, dose):
    """E0 and the drug's effect, from standard normal effects: E0's, ED50's, and what is left of Emax's."""
    slope = values["Omega[1,0]"] / np.sqrt(values["Omega[1,1]"])
    top = values["Emax"] * np.exp(slope * z1 + np.sqrt(max(values["Omega[0,0]"] - slope**2, 0)) * z2)
    ratio = (dose / values["ED50"] / np.exp(np.sqrt(values["Omega[1,1]"]) * z1)) ** values.get("gamma", 1)
    return values["E0"] * np.exp(np.sqrt(values["omega2_E0"]) * z0), top * ratio / (1 + ratio)


def simulated(exact, values, schedules):
    rng, doses = np.random.default_rng(0), np.array(schedules, float).T
    predictions = sum(parts(values, *rng.normal(size=(3, len(schedules))), doses))
    responses = predictions * (1 + values["sigma"] * rng.normal(size=doses.shape))
    return exact.Subjects(doses, responses, np.ones(len(schedules)))


def normal_grid(nodes):
    z = np.linspace(-6, 6, nodes) if nodes > 1 else np.zeros(1)
    return z, stats.norm.pdf(z) / stats.norm.pdf(z).sum()


def assert_rules_give(exact, subjects, values, brute):
    for rule, tolerance in zip(exact.RULES[:2], (0.02, 1e-3), strict=True):
        np.testing.assert_allclose(subjects.log_likelihoods(exact.point_at(values), rule)[0], brute, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "schedules", "nodes"),
    [
        ({name: x for name, x in HILL.items() if name != "gamma"}, PAIRS * 2, (61, 61, 101)),
        (HILL, [(0, 100, 300, 1000)] * 3, (61, 151, 101)),
        (HILL | {"gamma": 10.0}, PAIRS * 2, (61, 401, 101)),
        (HILL | {"omega2_E0": 0.0}, PAIRS * 2, (1, 301, 201)),
        (HILL | {"Omega[1,0]": 0.49, "gamma": 10.0, "sigma": 0.07}, PAIRS * 50, (81, 1501, 1)),
    ],
    ids=["sparse Emax", "rich Hill", "steep", "a variance of 0", "steep, with a correlation of 1"],
)
def test_the_likelihood_is_a_plain_sum_over_a_fine_grid(exact, values, schedules, nodes):
    subjects, (z, weights) = simulated(exact, values, schedules), zip(*map(normal_grid, nodes), strict=True)
    inverses = {dose: 1 / sum(parts(values, *np.ix_(*z), dose)) for dose in np.unique(subjects.doses)}
    brute = []
    for doses, responses in zip(subjects.doses.T, subjects.responses.T, strict=True):
        density = 1.0
        for dose, y in zip(doses, responses, strict=True):
            residual = (y * inverses[dose] - 1) / values["sigma"]
            density = density * np.exp(-(residual**2) / 2) * inverses[dose] / values["sigma"] / np.sqrt(2 * np.pi)
        brute.append(np.log(density @ weights[2] @ weights[1] @ weights[0]))
    assert_rules_give(exact, subjects, values, brute)


@pytest.mark.parametrize("gamma", [3.0, 10.0])
def test_without_error_the_likelihood_is_a_change_of_variables(exact, gamma):
    """Two responses and ED50 then determine E0 and Emax."""
    values, (z, weights) = HILL | {"sigma": 0.0, "gamma": gamma}, normal_grid(8001)
    subjects = simulated(exact, values, [(0, 1000), (100, 1000)] * 6)
    (low, high), (first, second) = parts(values, 0, z, 0, subjects.doses[..., None])[1], subjects.responses[..., None]
    factor = (second - first) / (high - low)
    density = stats.lognorm.pdf(first - factor * low, 0.3, scale=5) * stats.lognorm.pdf(factor, np.sqrt(0.49 * 0.75))
    assert_rules_give(exact, subjects, values, np.log(density / (high - low) @ weights))


def test_the_score_is_the_slope_of_the_likelihood(exact):
    subjects, point, rule = simulated(exact, HILL, PAIRS * 2), exact.point_at(HILL), exact.RULES[1]
    ups, downs = ([subjects.deviance(point + step, rule)[0] for step in h * np.eye(9)] for h in (1e-4, -1e-4))
    np.testing.assert_allclose(subjects.deviance(point, rule)[1], np.subtract(ups, downs) / 2e-4, rtol=2e-3, atol=0.02)


@pytest.mark.parametrize("design", ["emax_rich", "hill_rich", "emax_sparse", "hill_sparse"])
def test_the_maximum_is_that_of_a_finer_rule_and_another_optimiser_and_is_kept(
    exact, script, design, tmp_path, monkeypatch
):
    maxima, subjects = (
        script("replicates.maxima"),
        exact.Subjects.of(script("replicates.data_sets").data_set(design, 87, 0)),
    )
    start = {name: x for name, x in HILL.items() if name != "gamma" or "hill" in design}
    stuck = start | {"omega2_E0": 0.0 if "sparse" in design else 0.2}
    found, shortfall = maxima.maximum(subjects, start, stuck, tmp_path)
    assert found.sure and not found.at_infinity and shortfall > 5
    further = minimize(subjects.deviance, exact.point_at(found.values), (exact.RULES[1],), jac=True, tol=1e-1)
    assert found.deviance == pytest.approx(further.fun, abs=0.06)
    monkeypatch.delattr(maxima, "_search")
    assert maxima.maximum(subjects, start, stuck, tmp_path) == (found, shortfall)


def test_a_subject_drawn_twice_counts_twice(exact, script):
    table = script("replicates.data_sets").data_set("hill_sparse", 0, 0).query("ID <= 5")
    once, twice = exact.Subjects.of(table), exact.Subjects.of(pd.concat([table, table.assign(ID=table["ID"] + 5)]))
    point = exact.point_at(HILL)
    assert len(twice.counts) == 5 and twice.digest() != once.digest()
    assert twice.deviance(point)[0] == pytest.approx(2 * once.deviance(point)[0])


def test_the_figures_show_replicates_that_shrink_toward_their_fit(script):
    scoring, found = script("replicates.scoring"), script("replicates.maxima").Exact

    def replicate(data_set, offset, status="ok", at_infinity=False):
        maximum = found({"a": 10 * data_set + offset, "b": offset}, 0.0, 0, 0.0, True, at_infinity)
        estimate = pd.Series({"a": 10 * data_set + offset / 2, "b": offset})
        return scoring.Judged(data_set, 0, status, estimate, maximum, 0.2, pd.Series({"a": 0.5, "b": 1.0}))

    replicates = [replicate(data_set, offset) for data_set in (0, 1) for offset in (-1.0, 1.0)]
    figures = scoring.figures([*replicates, replicate(0, 50.0, status="stalled"), replicate(1, 99.0, at_infinity=True)])
    assert figures["slopes"] == pytest.approx({"a": 0.5, "b": 1.0}) and not figures["holds"]
    assert figures["distance"] == pytest.approx(np.sqrt(1 / 2)) and figures["share_failed"] == pytest.approx(1 / 6)
    assert (figures["at_infinity"], figures["worst_shortfall_at_infinity"]) == (1, 0.2)


def test_a_replicate_on_a_lesser_maximum_misses_the_highest_and_is_judged_by_its_own_too(script):
    scoring, found = script("replicates.scoring"), script("replicates.maxima").Exact

    def replicate(estimate, highest, shortfall=0.0):
        own, best = (found({"a": x}, 0.0, 0, 0.0, True, False) for x in (estimate, highest))
        lesser = (own, 0.0) if shortfall else None
        return scoring.Judged(0, 0, "ok", pd.Series({"a": estimate}), best, shortfall, pd.Series({"a": 1.0}), lesser)

    figures = scoring.figures([replicate(-1.0, -1.0), replicate(1.0, 1.0), replicate(0.0, 3.0, shortfall=2.5)])
    assert not figures["holds"] and figures["distance"] == pytest.approx(np.sqrt(3)) and figures["ok_but_short"] == 1
    assert figures["on_a_lesser_maximum"] == 1 and figures["local"]["holds"] and figures["local"]["distance"] == 0
