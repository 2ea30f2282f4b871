"""The posterior study keeps its rows, resumes from them, and has what the manual says of it."""

import json

import pytest
from click.testing import CliRunner


@pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
def test_a_part_makes_only_the_rows_that_are_missing(script, tmp_path, monkeypatch):
    study, made = script("run_posterior"), []

    def work():
        for number in range(3):
            yield str(number), lambda number=number: made.append(number) or {"top": 45 * number}

    monkeypatch.setitem(study.PARTS, "calibration", (work, study.tables.calibration))
    for limit in (["--rows", "2"], ["--minutes", "0"], []):
        assert CliRunner().invoke(study.main, ["calibration", "--out", str(tmp_path), *limit]).exit_code == 0
    assert made == [0, 1, 2]
    counts = study.tables.calibration(json.loads((tmp_path / "calibration.json").read_text())).loc["top"]
    assert counts.iloc[:10].tolist() == [1, 0, 0, 0, 1, 0, 0, 0, 0, 1]


def test_the_stored_results_show_the_same_posterior(script):
    study = script("run_posterior")
    agreement, calibration = (
        study.PARTS[part][1](json.loads((study.STUDIES / "results" / "posterior" / f"{part}.json").read_text()))
        for part in ("agreement", "calibration")
    )
    assert len(agreement) == 3 and agreement["largest"].max() < 3.5 and agreement["root mean square"].max() < 1.5
    assert calibration["p"].min() > 0.005


def test_the_stored_results_are_whole_and_few_have_a_warning(script):
    study = script("run_posterior")
    rows = {
        part: json.loads((study.STUDIES / "results" / "posterior" / f"{part}.json").read_text())
        for part in ("scenarios", "speed")
    }
    assert all(list(own) == [name for name, _ in study.PARTS[part][0]()] for part, own in rows.items())
    clean = study.tables.scenarios(rows["scenarios"])["no warning"]
    assert clean.sum() >= 0.95 * len(rows["scenarios"]) and clean.min() >= 17
