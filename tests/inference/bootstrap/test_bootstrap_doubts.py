"""A bootstrap that cannot work says so, and degenerate fits and replicates give no misleading numbers."""

import dataclasses
import functools
import warnings

import linear_models
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import param, sample
from numpyro.distributions.constraints import positive
from small_fits import bootstrap, fit_trial, survey_fit, trial, trial_fit

import ppnlme
from ppnlme import ConvergenceWarning, DataError
from ppnlme._data import load_table
from ppnlme._estimation import RESAMPLES, Paths, run_chains
from ppnlme._files import TableOptions
from ppnlme._inference.bootstrap import INTERVALS, replicator
from ppnlme._inference.bootstrap.schemes.requirements import resamples_fewer
from ppnlme._program import Program
from ppnlme._report.page import _method
from ppnlme._runtime import double_precision, random_stream

pytestmark = [
    pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def said(action):
    with warnings.catch_warnings(record=True, action="always", category=ConvergenceWarning) as caught:
        action()
    return " ".join(str(warning.message) for warning in caught)


@functools.cache
def plain():
    return bootstrap(survey_fit(), "case", 199, standard_errors=True)


def altered(boot, name, values, boundary=""):
    """With other values of one parameter in its first replicates."""
    outcomes = {key: x.astype("U40") if key == "boundary" else x.copy() for key, x in boot._outcomes.items()}
    column = boot.fit.basis.layout.names.index(name)
    outcomes["estimate"][: len(values), column] = values
    if boundary:
        outcomes["boundary"][: len(values)], outcomes["se"][: len(values), column] = boundary, np.nan
    return dataclasses.replace(boot, _outcomes=outcomes)


def with_fit(boot, **changes):
    return dataclasses.replace(boot, _job=dataclasses.replace(boot._job, fit=dataclasses.replace(boot.fit, **changes)))


# Too few subjects


def test_too_few_subjects_are_refused_unless_none_is_resampled(tmp_path):
    data = linear_models.DESIGN.assign(y=linear_models.responses("one_way").ravel(), ID=lambda d: d["ID"] // 4)
    fit = ppnlme.fit(linear_models.one_way, data, progress=False)
    for method in ("case", "np", "cnp"):
        with pytest.raises(DataError, match=r"too few subjects: 3, where it needs at least 4\. Use the par"):
            bootstrap(fit, method, 2, checkpoint=tmp_path / "run")
    with pytest.raises(DataError, match="too few subjects"):
        ppnlme.coverage_study(linear_models.one_way, data, methods="cnp")
    assert not (tmp_path / "run").exists()
    assert "few to resample" not in repr(bootstrap(fit, "par", 2))


def regression(t, y=None):
    sample("obs", dist.Normal(param("slope", 0.0) * t, param("sigma", 1.0, constraint=positive)), obs=y)


def test_the_residuals_of_one_subject_can_be_resampled():
    t = np.linspace(0, 1, 60)
    data = pd.DataFrame({"ID": 1, "t": t, "y": 2 * t + np.random.default_rng(0).standard_normal(60)})
    fit = ppnlme.fit(regression, data, progress=False)
    boot = bootstrap(fit, "cnp", 100)
    assert boot.summary().se["slope"] == pytest.approx(fit.summary().se["slope"], rel=0.25)
    assert "few to resample" not in repr(boot)
    with pytest.raises(DataError, match="too few subjects: 1"):
        bootstrap(fit, "case", 2)


@pytest.mark.parametrize("step", [1, 2])
def test_crossed_effects_in_one_subject_are_refused_unless_each_is_pooled_over_its_levels(step):
    """A column that indexes an effect as it is counts as that effect's occasions."""

    def crossed(rater, item, y=None):
        by_rater = sample("by_rater", dist.Normal(0.0, param("sd", 1.0, constraint=positive)).expand([5]))
        by_item = sample("by_item", dist.Normal().expand([4]))
        sample("obs", dist.Normal(by_rater[rater.astype(int)] + by_item[item.astype(int) // step]), obs=y)

    rater, item = np.indices((5, 4)).reshape(2, -1)
    data = pd.DataFrame({"ID": 1, "rater": rater, "item": step * item, "y": np.sin(rater + 5 * item)})
    with double_precision():
        assert resamples_fewer(Program.build(crossed, load_table(data, TableOptions())), "cnp", 4) == (step == 2)


def test_few_subjects_are_warned_of(monkeypatch, tmp_path):
    assert "few to resample" not in repr(plain())
    monkeypatch.setattr("ppnlme._inference.bootstrap.result._FEW_SUBJECTS", 41)
    bootstrap(survey_fit(), "case", 2).save(tmp_path / "boot.nc")
    assert "subjects (40) are few to resample" in said(ppnlme.load(tmp_path / "boot.nc").summary)


# Intervals that leave out their estimate


@pytest.mark.parametrize("interval", INTERVALS)
def test_an_interval_that_leaves_out_its_estimate_warns(interval):
    assert "leaves out" not in said(lambda: plain().summary(0.95, interval))
    row = plain().summary().loc["mean"]
    low = plain().replicates["mean"] - 2.2 * row["se"]
    biased = altered(plain(), "mean", low)
    table = biased.summary(0.9, interval)
    outside = not table.lower["mean"] <= row["estimate"] <= table.upper["mean"]
    assert outside == (interval != "normal")  # which is centred on the estimate
    expected = f"90% {interval} interval leaves out its own estimate for mean ("
    assert (expected in said(lambda: biased.summary(0.9, interval))) == outside


def test_so_does_a_derived_one_and_the_printed_result():
    shifted = altered(plain(), "sd", plain().replicates["sd"] / 3)
    derived = shifted.derive(variance=lambda p: p["sd"] ** 2, level=lambda p: p["mean"])
    assert "leaves out its own estimate for variance (" in said(derived.summary)
    assert "level (" not in said(derived.summary)
    assert "leaves out its own estimate for sd (" in repr(shifted)


def test_an_estimate_on_a_boundary_is_not_left_out_by_rounding(tmp_path):
    boot = bootstrap(linear_models.fitted("level"), "par", 60)
    near = float(boot.fit.estimates["omega2"]) + np.linspace(1e-5, 1e-4, 60)
    for result, warns in (
        (altered(boot, "omega2", near, "omega2"), False),
        (altered(boot, "omega2", 0.1 + near), True),
    ):
        if warns:
            result._outcomes["boundary"][:] = ""
        result.derive(sd=lambda p: np.sqrt(p["omega2"])).save(tmp_path / "derived.nc")
        for each in (result, ppnlme.load(tmp_path / "derived.nc")):
            assert each.summary().lower.iloc[0] > each.summary().estimate.iloc[0]
            assert ("leaves out" in said(each.summary)) == warns


def test_an_estimate_on_a_bound_has_no_relative_error():
    boot = bootstrap(linear_models.fitted("level"), "par", 60)
    assert boot.summary()["se"].gt(0).all() and boot.summary()["rse"].isna().tolist() == [True, False, False]
    assert boot.printed()["estimate"].equals(boot.fit.printed()["estimate"])


# Confounded parameters


@functools.cache
def confounded():
    """Everyone has sex 1, so the data determine only median × exp(beta)."""
    return bootstrap(fit_trial(trial().assign(sex=1)), "par", 45)


def test_confounded_parameters_have_no_interval_anywhere():
    boot, arbitrary = confounded(), ["median", "beta"]
    for interval in INTERVALS[:-1]:
        table = boot.summary(0.5, interval).drop(columns=["estimate", "used"])
        assert table.loc[arbitrary].isna().all(axis=None) and table.loc["sigma"].notna().all()
    for data in (ppnlme.compare(boot), ppnlme.diagnostics.limits(boot), ppnlme.diagnostics.distributions(boot)):
        shown = data[[name for name in ("lower", "upper", "density") if name in data]]
        assert shown.sel(parameter=arbitrary).isnull().to_dataarray().all()
        assert shown.sel(parameter="sigma").notnull().to_dataarray().all()
    for plot in (ppnlme.plots.forest, ppnlme.plots.distributions, ppnlme.plots.limits):
        marked = [axes.get_title() for axes in plot(boot).axes if "no interval" in [x.get_text() for x in axes.texts]]
        assert marked == arbitrary
    cells = _method(boot, "par", boot.fit, 0.95).cells  # of the report
    assert [name for name, cell in cells.items() if cell == ["no interval"]] == arbitrary


def test_a_function_of_them_has_an_interval_only_if_the_data_determine_it(tmp_path):
    confounded().derive(
        twice=lambda p: 2 * p["median"],
        large=lambda p: p["beta"] > 50,
        typical=lambda p: p["median"] * np.exp(p["beta"]),
        other=lambda p: [p["rate"], p["rate"] + p["beta"]],
    ).save(tmp_path / "derived.nc")
    derived = ppnlme.load(tmp_path / "derived.nc")
    table = derived.summary()
    assert table.index[table["lower"].isna()].tolist() == ["twice", "large", "other[1]"]
    assert "no interval for twice, large, other[1]" in said(derived.summary)
    again = derived.derive(a=lambda p: p["twice"], b=lambda p: p["typical"]).summary()
    assert again["lower"].isna().tolist() == [True, False]


def test_a_matrix_may_be_named_as_a_whole():
    boot = bootstrap(linear_models.fitted("line"), "par", 40)
    entries, expected = ["Omega[0,0]", "Omega[1,0]", "Omega[1,1]"], boot.summary(0.5)
    singular = with_fit(altered(boot, "Omega[0,0]", boot.replicates["Omega[0,0]"], "Omega"), boundary=("Omega",))
    pd.testing.assert_frame_equal(singular.summary(0.5), expected)
    assert "On a boundary, and kept: Omega (40×)" in repr(singular)
    assert np.isfinite(altered(boot, "Omega[1,0]", np.full(5, 99.0), "Omega[1,0]").summary(0.9)).all(axis=None)
    table = with_fit(boot, unidentified=("Omega",)).summary(0.5)
    assert table.index[table["lower"].isna()].tolist() == entries


# Maxima at infinity


@pytest.mark.parametrize(("name", "huge", "side"), [("sd", 1e9, "upper"), ("old", -25.0, "lower")])
def test_replicates_at_infinity_count_as_infinite(name, huge, side):
    other, infinity = {"upper": "lower", "lower": "upper"}[side], np.copysign(np.inf, huge)
    for count in (2, 20):
        values = huge * (1 + np.arange(count))
        boot = altered(plain(), name, values, boundary=name)
        row, ordered = boot.summary().loc[name], np.sort(boot.replicates[name])
        expected = {"lower": ordered[4], "upper": ordered[194]} | ({side: infinity} if count == 20 else {})
        assert row[["lower", "upper"]].to_dict() == pytest.approx(expected)
        assert (row["mean"], row["se"], row["used"]) == (infinity, np.inf, 199)
        assert 0 < row[f"{other}_mcse"] < plain().summary().se[name]
        assert f"at infinity for {name} in {count} of 199 replicates. They are kept" in said(boot.summary)
        assert not boot.replicates["aberrant"].str.contains(name).any()
        for interval in INTERVALS:
            table = boot.summary(0.95, interval)
            limits = table.loc[name, ["lower", "upper"]].to_numpy(float)
            assert np.all(np.isinf(limits) | (np.abs(limits) < 5))
            pd.testing.assert_series_equal(table.loc["mean"], plain().summary(0.95, interval).loc["mean"])
        shown = ppnlme.diagnostics.distributions(boot, parameters=name)
        assert np.abs(shown["edges"]).max() < 5 and (shown["below"] + shown["above"]).item() >= count


def test_a_bound_of_zero_is_not_taken_for_infinity_and_all_at_infinity_give_no_interval():
    assert np.isfinite(altered(plain(), "sd", np.full(20, 1e-9), boundary="sd").summary()).all(axis=None)
    lost = altered(plain(), "old", np.full(199, -25.0), boundary="old")
    assert lost.summary().loc["old", ["lower", "upper"]].isna().all()
    assert "no percentile limits for old" in said(lost.summary)


# The draws of cnp


def test_independent_draws_pass_for_mixed_and_slow_chains_do_not():
    rng, labels = np.random.default_rng(0), np.arange(2000)
    shape = (4, 32, len(labels), 3)
    for draws in (rng.standard_normal(shape), rng.standard_t(2, shape), rng.lognormal(size=shape)):
        assert np.mean(Paths(draws).r_hat() > 1.3) < 0.001
    slow = rng.standard_normal(shape)
    slow[:, :, :50, 1] += 2 * rng.standard_normal((32, 50))
    (doubt,) = Paths(slow).doubts(labels)
    assert "50 of 2000 subjects have not mixed" in doubt


def two_signs(y=None):
    """The data give each subject's square, so its effect has two modes with a gulf between them."""
    sample("obs", dist.Normal(sample("u", dist.Normal(param("mu", 0.0))) ** 2, 0.05), obs=y)


@pytest.mark.slow
def test_cnp_warns_when_its_chains_keep_to_separate_modes(tmp_path):
    assert "not mixed" not in repr(bootstrap(trial_fit(), "cnp", 2))
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"ID": range(20), "y": rng.normal(0, 1, 20) ** 2 + rng.normal(0, 0.05, 20)})
    fit = ppnlme.fit(two_signs, data, progress=False)
    with double_precision():  # resampling shares the draws out, here evenly, and needs no chains
        signs = np.sign(replicator(fit, "cnp").scheme.effects[0][1].values.reshape(20, 100))
    assert abs(fit.estimates["mu"]) < 0.1 and np.sqrt(np.mean(signs.mean(axis=1) ** 2)) < 2 / np.sqrt(100)
    by_chains = dataclasses.replace(fit.basis, settings={**fit.basis.settings, RESAMPLES: False})
    bootstrap(dataclasses.replace(fit, basis=by_chains), "cnp", 2).save(tmp_path / "cnp.nc")
    assert "of 20 subjects have not mixed" in said(ppnlme.load(tmp_path / "cnp.nc").summary)


@pytest.mark.slow
def test_divergences_in_the_draws_are_reported():
    """In a frame that is far wider than the distribution, every step runs away."""
    fit = linear_models.fitted("one_way")
    with double_precision():
        calm, wide = (
            run_chains(
                fit.basis.program,
                fit.basis.anchor._replace(
                    frame=fit.basis.anchor.frame._replace(root=scale * fit.basis.anchor.frame.root)
                ),
                100,
                random_stream(0),
                "nuts",
            )
            for scale in (1, 300)
        )
    assert (calm.divergences, calm.transitions, calm.doubts(fit.basis.table.labels)) == (0, 4 * 5 * 32 * 12, [])
    assert f"{wide.divergences} of the 7680 NUTS transitions" in " ".join(wide.doubts(fit.basis.table.labels))
