"""The stress study's problems, exact likelihoods and verdicts."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture
def find(script):
    """The first problem of a family that has some traits, and lacks others."""
    problems = script("stress.problems")

    def first(family, *traits, without=("outlier", "zero variance")):
        numbers = (n for n in range(10_000) if problems.family_of(n).name == family)
        found = (problems.problem(0, n) for n in numbers)
        return next(
            one
            for one in found
            if set(traits) <= set(one.traits) and not (set(without) - set(traits)) & set(one.traits)
        )

    return first


def test_a_problem_depends_on_its_seed_and_number_alone(script):
    problem = script("stress.problems").problem
    first, other, again = problem(1, 2), problem(2, 2), problem(1, 2)
    assert first.table.equals(again.table) and not first.table.equals(other.table)
    np.testing.assert_equal(first.init, again.init)


def test_the_users_values_and_plain_points_map_to_each_other(script):
    for number in range(42):
        one = script("stress.problems").problem(0, number)
        back = one.family.point(one.family.values(one.truth, one.scales), one.scales)
        np.testing.assert_allclose(back, one.truth, atol=1e-3, err_msg=str(number))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "traits", "sites", "nodes"),
    [
        ("intercept", ("far response", "far covariate"), {"a_i": "a"}, 601),
        ("non-centred", ("far covariate",), {"z": None}, 601),
        ("slope", (), {"line": "line"}, 301),
        ("poisson", ("far covariate", "outlier"), {"a_i": "a"}, 4001),
        ("bernoulli", ("far covariate", "outlier"), {"a_i": "a"}, 201),
        ("bolus", ("far covariate",), {"eta_CL": "CL", "V_i": "V"}, 401),
        ("oral", (), {"CL_i": "CL", "V_i": "V", "ka_i": "ka"}, 75),
    ],
)
def test_the_exact_likelihood_is_the_programs_own_summed_over_a_grid(find, family, traits, sites, nodes):
    one = find(family, "units", *traits)
    point = one.truth.copy()
    if family not in ("poisson", "bernoulli"):
        # A σ that a plain grid can resolve. A proportional one stays in the study's range, or its tails leave the grid.
        point[-1] = max(point[-1], -1.7 if family == "bolus" else -1.0)
    values = one.family.values(point, one.scales)
    line = np.linspace(-1, 1, nodes) * (12 if "outlier" in traits else 6)
    grid = np.stack(np.meshgrid(*[line] * one.family.effects), axis=-1).reshape(-1, one.family.effects)

    def effects(z):
        if family == "slope":
            return {"line": np.array([values["a"], values["b"]]) + np.linalg.cholesky(values["Omega"]) @ z}
        if family in ("bolus", "oral"):
            etas = {site: z[i] * values[f"omega2_{name}"] ** 0.5 for i, (site, name) in enumerate(sites.items())}
            return {s: eta if s == "eta_CL" else values[sites[s]] * jax.numpy.exp(eta) for s, eta in etas.items()}
        return {"z": z[0]} if "z" in sites else {"a_i": values["a"] + values["omega2"] ** 0.5 * z[0]}

    def height(z, columns):
        model = handlers.block(handlers.substitute(one.family.program, values | effects(z)), hide=list(sites))
        return log_density(model, (), columns, {})[0] - z @ z / 2

    with jax.enable_x64(True):
        heights = jax.jit(jax.vmap(height, (0, None)))
        subjects = [{name: rows[name].to_numpy() for name in one.rows} for _, rows in one.table.groupby("id")]
        cell = one.family.effects * np.log((line[1] - line[0]) / np.sqrt(2 * np.pi))
        brute = -2 * sum(logsumexp(np.asarray(heights(grid, columns))) + cell for columns in subjects)
    exact = one.family.deviance(one.rows, one.family.rules[1])(point)[0]
    assert exact + one.deviance_offset == pytest.approx(brute, abs=0.005)


def test_a_variance_stuck_at_zero_is_no_maximum(script, find):
    one, judge = find("intercept", "units"), script("stress.judging").judge
    design = np.column_stack([np.ones(one.rows["y"].size), one.rows["x"].ravel(), one.rows["w"].ravel()])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, one.rows["y"].ravel())
    stuck = np.array([*coefficients, 0.0, np.log(squares / len(design)) / 2])
    assert np.abs(one.family.deviance(one.rows, 0)(stuck)[1]).max() < 1e-8
    verdict = judge(one, one.family.values(stuck, one.scales))
    assert verdict.shortfall == pytest.approx(verdict.shortfall_from_best, abs=1e-3) and verdict.shortfall > 0.5
    assert judge(one, verdict.local).shortfall < 1e-3


def test_polishing_leaves_a_plateau_but_not_a_lower_hill(script):
    def two_hills(point):
        near, far = 3 * np.exp(-(point[0] ** 2)), 9 * np.exp(-((point[0] - 6) ** 2))
        slope = 2 * point[0] * near + 2 * (point[0] - 6) * far
        return 50 * point[1] ** 2 - near - far, np.array([slope, 100 * point[1]])

    polish = script("exact.polish").polish
    ends = [polish(two_hills, np.array([start, 1.0])).deviance for start in (0.7, 40.0, -40.0)]
    np.testing.assert_allclose(ends, [-3, -9, -3], atol=1e-3)


def test_the_study_tells_the_outcomes_apart_and_carries_on(script, monkeypatch, tmp_path):
    run, judge, fitted = script("run_stress"), script("stress.judging").judge, []

    def fit(one):
        fitted.append(one.number)
        while one.number == 28:
            pass
        if one.number == 21:
            raise ValueError("refused")
        verdict = judge(one, one.family.values(one.truth, one.scales))
        values = verdict.best | {"sigma": verdict.best["sigma"] * (1 if one.number == 0 else 2)}
        report = {"log_likelihood": -judge(one, values).deviance / 2, "log_likelihood_se": 0.0}
        flags = dict.fromkeys(["boundary", "unidentified", "warnings"], ())
        return SimpleNamespace(estimates=xr.Dataset(values), converged=one.number != 14, **report, **flags)

    one = script("stress.problems").problem(0, 0)
    judge(one, one.init)  # compiled here, outside the limit
    monkeypatch.setattr(script("stress.problems").Problem, "fit", fit)
    monkeypatch.setattr(run, "STUDIES", tmp_path)
    for _ in range(2):
        arguments = ["--only", "0,7,14,21,28", "--limit", "1", "--out", str(tmp_path / "summary.json")]
        assert CliRunner().invoke(run.main, arguments).exit_code == 1
        found = json.loads((tmp_path / "summary.json").read_text())
        wrong = {"wrong while converged": [7], "wrong and said so": [14, 21], "out of time": [28]}
        assert found["noted"] == wrong | {"raised": [21]} and found["counts"]["all"]["right"] == 1
    assert fitted == [0, 7, 14, 21, 28]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
@pytest.mark.parametrize("problem", [(1, 411), (3, 247)], ids=["modes that overflow", "a matrix of rank one, near 0"])
def test_a_hard_problem_reaches_its_maximum(script, problem):
    judging = script("stress.judging")
    assert judging.trial(*problem, limit=600.0)["outcome"] == judging.RIGHT


@pytest.mark.slow
def test_the_exact_likelihood_finds_a_mode_that_newtons_method_leaps_past(script):
    """From 0 it reaches the flip-flop mode of the second subject, which is 36 lower. The reference is a plain grid."""
    one = script("stress.problems").problem(8, 174)
    rows = {name: x[1:2] for name, x in one.rows.items()}
    point = np.array([*np.log([1.06, 0.1505, 0.863]), *np.sqrt([0.119, 0.506, 0.1315]), np.log(0.0288)])
    line = np.linspace(-0.8, 0.8, 81)
    z = np.stack(np.meshgrid(line - 0.94, line - 1.75, line - 0.63)).reshape(3, -1, 1)
    mean, sd = one.family.moments(point, z, rows, np)
    heights = stats.norm.logpdf(rows["y"], mean, sd).sum(axis=1) + stats.norm.logpdf(z[..., 0]).sum(axis=0)
    expected = -2 * (logsumexp(heights) + 3 * np.log(line[1] - line[0]))
    assert float(one.family.deviance(rows, 11)(point)[0]) == pytest.approx(expected, abs=0.02)
