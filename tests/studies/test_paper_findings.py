"""The tables behind the advice and the verdicts, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_1samp


def cell(scenario, method, hits, used, **others):
    defaults = {"parameter": "E0", "interval": "percentile", "level": 0.9, "K": used}
    biases = {"relative_bias": 0.0, "se_relative_bias": 0.0}
    return {"scenario": scenario, "method": method, "coverage": hits / used, "used": used} | defaults | biases | others


def test_pooling_adds_up_hits_and_leaves_out_what_has_no_label(script):
    cells = [
        cell("emax-rich-0.3", "cnp", 9, 10, relative_bias=4.0),
        cell("hill-rich-0.5", "cnp", 15, 30, relative_bias=-4.0, K=32),
        cell("hill-rich-0.5", "cnp", 30, 30, parameter="gamma"),
        cell("emax-sparse-0.5", "cnp", 0, 50),
        cell("my-own", "cnp", 0, 50),
    ]
    table = script("paper.tables").pooled(pd.DataFrame(cells), lambda s: "noisy" if s.situation == "noisy" else None)
    found = table.set_index("parameter")[["coverage", "relative_bias", "used", "K"]]
    np.testing.assert_allclose(found.loc[["E0", "gamma"]], [[24 / 40, -2, 40, 42], [1, 0, 30, 30]])
    assert len(table) == 2


def test_a_drift_is_counted_from_the_fit_of_the_same_scenario(script):
    biases = {("a", "observed"): -10, ("a", "par"): -25, ("b", "observed"): 5, ("b", "par"): 7}
    rows = pd.DataFrame([cell(*key, 9, 10, relative_bias=bias) for key, bias in biases.items()])
    found = script("paper.findings").drifts(rows).set_index(["scenario", "method"])["E0"].to_dict()
    assert found == {("a", "fit"): -10, ("a", "par"): -15, ("b", "fit"): 5, ("b", "par"): 2}


def test_the_advantage_is_a_paired_t_interval_that_weighs_scenarios_by_their_size(script):
    def advantage(sizes, gaps):
        cells = [
            cell(f"s{number}", method, size * (0.9 - gap / 100 * (method == "np")), size)
            for number, (size, gap) in enumerate(zip(sizes, gaps, strict=True))
            for method in ("case", "par", "np", "cnp")
        ]
        table = script("paper.findings").advantage(pd.DataFrame(cells))
        return table.set_index("cnp less").loc["np", ["difference", "from", "to"]].to_numpy(float)

    gaps = [2, 7, -1, 4]
    np.testing.assert_allclose(advantage([100] * 4, gaps), [3, *ttest_1samp(gaps, 0).confidence_interval()])
    assert advantage([300, 100], [2, 6])[0] == pytest.approx(3)
    np.testing.assert_allclose(advantage([100], [2]), [2, np.nan, np.nan])


def test_the_extra_cost_is_over_the_papers_scenarios(script):
    def run(name, cnp):
        return {"run": name, "seconds": {"case": 10, "par": 20, "np": 40, "cnp": cnp}}

    facts = [run("emax-low", 20), run("emax-high", 40), run("hill-low", 22), run("emax-small", 900)]
    table = script("paper.findings").extra_cost(facts).set_index("cnp against")
    np.testing.assert_allclose(table.loc[["case", "par"]], [[100, 120, 300], [0, 10, 100]])


def test_the_recommended_intervals_are_one_family_of_tests(script, monkeypatch):
    """Of 200, 171 hits have p = 0.044: a miss alone, and none beside a second test."""
    advice = script("paper.advice")
    monkeypatch.setattr(advice, "RECOMMENDED", {"rich": ("cnp", "percentile"), "small": ("profile", "own")})
    rich = [cell("emax-low", "cnp", 171, 200, K=250), cell("emax-low", "cnp", 0, 200, interval="bca")]
    small = [cell("emax-small", "profile", 181, 200, interval="own"), cell("emax-small", "cnp", 0, 200)]
    assert advice.recommended(pd.DataFrame(rich))["missed"].tolist() == [1, 1]
    table = advice.recommended(pd.DataFrame(rich + small)).set_index("situation")
    columns = ["data sets", "tests", "missed", "mean coverage", "mean distance", "no interval, %"]
    np.testing.assert_allclose(table.loc["all", columns].astype(float), [450, 2, 0, 88, 2.5, 100 / 9])


def test_bayesian_runs_show_their_failures_and_warnings(script):
    counts = {"interval": "own", "K": 101, "failed": 1, "doubtful": 7, "unmixed": 6, "stuck": 2, "diverged": 3}
    cells = [cell("s", "bayes", 90, 100, **counts), cell("s", "bayes", 60, 100, parameter="sigma", **counts)]
    table = script("paper.findings").posteriors(pd.DataFrame([*cells, cell("s", "cnp", 0, 100, **counts)]))
    assert table.to_numpy().tolist() == [["s", "bayes", "NUTS", 101, 1, 7, 6, 2, 3, 75, 60, 1]]
