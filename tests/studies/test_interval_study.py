"""The study of `confint`: its scoring, its shortcut, and the tables of the manual."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linear_models import DESIGN, one_way
from scipy.stats import norm

import ppnlme
from ppnlme._runtime import double_precision


def test_a_missing_root_is_a_miss_and_a_positive_one_an_interval_that_lies_too_high(script):
    rows = pd.DataFrame({"parameter": "a", "root": [1.7, 1.9, -2.5, -2.3, np.nan], "mean": -0.2, "sd": 1.0})
    found = script("interval.tables").shares(rows.assign(widening=[1.2, 1.0, 1.0, 1.0, 1.0]), 0.9)
    assert found.loc["a"].to_dict() == {"covers": 20.0, "too_low": 40.0, "too_high": 20.0}


def test_the_manual_has_the_figures_of_the_records(script):
    study = script("run_interval")
    page = "".join(page.read_text("utf-8") for page in study.PAGES)
    tables = study.tables(*(study.RESULTS / f"seed-{seed}" for seed in (study.SEED, study.TUNING_SEED)))
    assert len(tables) == page.count("<!-- table:") and study.filled(page, tables) == page


@pytest.mark.slow
def test_the_shortcut_decides_as_whole_runs_do_and_a_run_carries_on(script, tmp_path, monkeypatch):
    records, tables = script("interval.records"), script("interval.tables")
    monkeypatch.setattr("ppnlme._inference.confint.replicates._MOST", 28)
    problem = script("interval.problems").Problem("one-way", "One way", one_way, DESIGN[["ID"]], {"omega2": 2.0})
    added = [records.extend(tmp_path, problem, "test", 0, count, 1) for count in (1, 3, 2)]
    records.extend(tmp_path, problem, "whole", 0, 3, 1)
    own, whole = (records.read(tmp_path, problem, kind) for kind in ("test", "whole"))
    assert (
        added == [True, True, False] and own["root"].equals(whole["root"]) and own["used"].sum() < whole["used"].sum()
    )
    for level in (0.9, 0.95):
        assert tables.verdicts(own, level).equals(tables.verdicts(whole, level))
    holds = whole["truth"].between(whole["lower"], whole["upper"])
    assert holds.tolist() == (tables.verdicts(whole, 0.9)["covers"] > 0).tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
@pytest.mark.parametrize(("number", "name"), [(41, "Omega[1,0]"), (93, "Omega[1,0]"), (52, "Omega[1,1]")])
def test_from_a_singular_matrix_the_profile_and_the_test_find_what_a_fit_with_the_value_fixed_does(
    script, number, name
):
    """In these data sets the rest has two maxima, or is level over a long way."""
    problem = replace(script("interval.problems").PROBLEMS["emax-small"], skipped=0)
    with double_precision():
        fit, index = problem.fit(2, number), problem.names.index(name)
        if not fit.singular:  # data set 52 has another maximum inside, and chance decides which a fit finds
            fit = fit.update(init=problem.params | {"Omega": [[0.21, -0.024], [-0.024, 0.0028]]}, progress=False)
        tested = problem.roots(fit)[index]
    assert fit.singular and abs(fit.basis.maximum.restart[problem.names.index("Omega[1,0]")]) < 3
    truth = problem.truth[index]
    held = fit.update(init=problem.params, fixed={name: truth}, precision=0.02, progress=False)
    root = np.sqrt(2 * (fit.log_likelihood - held.log_likelihood))
    upper = ppnlme.profile(fit, name, progress=False).summary(2 * norm.cdf(root) - 1).loc[name, "upper"]
    assert -tested == pytest.approx(root, abs=0.15) and upper == pytest.approx(truth, rel=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
def test_a_profile_that_leaps_to_a_higher_maximum_walks_back_along_it(script):
    """With these seeds no correlation reaches its bound, and the walk keeps to the lesser maximum past the truth."""
    problem, name = replace(script("interval.problems").PROBLEMS["emax-small"], skipped=0), "Omega[1,0]"
    with double_precision():
        fit, truth = problem.fit(2, 41), problem.truth[problem.names.index(name)]
    fit = fit.update(init=problem.params, seed=1, progress=False)
    held = fit.update(init=problem.params, fixed={name: truth}, precision=0.02, progress=False)
    level = 2 * norm.cdf(np.sqrt(2 * (fit.log_likelihood - held.log_likelihood))) - 1
    limits = ppnlme.profile(fit, name, seed=2, progress=False).summary(level)
    assert limits.loc[name, "upper"] == pytest.approx(truth, rel=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
def test_a_profile_has_its_limits_where_the_hill_coefficient_runs_off_and_overflows(script):
    """As ED50's variance goes to 0, the best curve becomes a step at the dose of 300, and fits nearly as well."""
    with double_precision():
        fit = script("interval.problems").PROBLEMS["hill-rich-0.5"].fit(2, 7)
    limits = ppnlme.profile(fit, ["ED50", "Omega[1,1]"], progress=False).summary()
    assert limits[["lower", "upper"]].notna().all(axis=None)
    assert 280 < limits.loc["ED50", "lower"] < 320 and limits.loc["Omega[1,1]", "lower"] < 0.002
