"""Ridges that are too thin for a mixture. Given b, these models are normal, so one trapezoid rule is exact."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import param, sample
from numpyro.distributions.constraints import positive
from scipy import optimize, stats

import ppnlme
from ppnlme._data import load_table
from ppnlme._estimation import Likelihood, contest, frames_at
from ppnlme._files import TableOptions
from ppnlme._program import Program
from ppnlme._runtime import double_precision
from ppnlme._sampling import first_frame

pytestmark = pytest.mark.filterwarnings("ignore::ppnlme.ConvergenceWarning")
GRID, SHIFT, SUBJECTS = np.linspace(-8, 8, 1601), 0.2, 40


def gentle(b):
    return jnp.logaddexp(0, 2 * b) if isinstance(b, jax.Array) else np.logaddexp(0, 2 * b)


def hairpin(b):
    return 0.7 * b**2 + 0.5 * b


def model(bend):
    def ridge(y=None):
        a, b = sample("a", dist.Normal(param("shift", SHIFT))), sample("b", dist.Normal())
        sample("y", dist.Normal(a + bend(b), param("sigma", 0.4, constraint=positive)), obs=y)

    return ridge


ridge = model(gentle)


def exact(y, shift, sigma, bend=gentle):
    """Each subject's log-likelihood, and its score in (shift, log sigma)."""
    variance, gap = 1 + sigma**2, y[:, None] - shift - bend(GRID)
    joint = stats.norm.pdf(GRID) * stats.norm.pdf(gap, scale=np.sqrt(variance))
    slopes = gap / variance, (gap**2 / variance - 1) * sigma**2 / variance
    scores = np.stack([np.sum(joint * x, axis=1) / joint.sum(axis=1) for x in slopes], axis=1)
    return np.log(joint.sum(axis=1) * (GRID[1] - GRID[0])), scores


def maximum(y):
    """The shift, and sigma."""
    found = optimize.minimize(
        lambda x: -exact(y, x[0], np.sqrt(x[1]))[0].sum(), [SHIFT, 0.1], bounds=[(None, None), (0, None)]
    )
    return np.array([found.x[0], np.sqrt(found.x[1])])


def table(bend=gentle):
    """Evenly spread, and a little less than the random effects alone would make them: the maximum has a sigma of 0."""
    a, b = np.random.default_rng(0).standard_normal((2, 100_000))
    y = np.quantile(SHIFT + 0.93 * a + bend(b), (np.arange(SUBJECTS) + 0.5) / SUBJECTS)
    return pd.DataFrame({"ID": range(SUBJECTS), "y": y})


@functools.cache
def thin_fit():
    return ppnlme.fit(ridge, table(), progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.1, 1e-3])
@double_precision()
def test_slices_give_the_likelihood_and_the_score_however_thin_the_ridge(sigma):
    program, point = Program.build(ridge, load_table(table(), TableOptions())), np.array([SHIFT, np.log(sigma)])
    likelihood = Likelihood(program, frames_at(program.batch, program.start), np.random.default_rng(0))
    likelihood.contested = np.nan
    likelihood.frames = likelihood.frames.sliced(True)
    for _ in range(5):
        likelihood.start(point, 3)
    repeats = [likelihood.start(point, 4) for _ in range(30)]
    values, scores = exact(table()["y"].to_numpy(), SHIFT, sigma)
    for found, expected, largest in (
        ([x.value for x in repeats], values.sum(), 0.02),
        ([x.gradient for x in repeats], scores.sum(axis=0), [0.02, 0.1 * sigma]),
    ):
        error = np.std(found, axis=0, ddof=1) / np.sqrt(len(repeats))
        assert np.all(error < largest)
        assert np.all(np.abs(np.mean(found, axis=0) - expected) < 4.5 * error)
    claimed = np.sqrt(np.mean([np.sum(x.errors[:, 0] ** 2) for x in repeats]))
    assert 0.5 < claimed / np.std([x.gradient[0] for x in repeats]) < 2


@pytest.mark.slow
def test_a_fit_and_its_replicates_reach_a_residual_error_of_zero():
    fit = thin_fit()
    expected, se = maximum(table()["y"].to_numpy()), fit.summary().loc["shift", "se"]
    assert expected[1] == 0 and fit.converged and fit.boundary == ("sigma",)
    assert abs(fit.estimates["shift"] - expected[0]) < 0.1 * se
    boot = ppnlme.bootstrap(fit, "case", replicates=20, progress=False)
    tops = np.array([maximum(boot.dataset(number)["y"].to_numpy()) for number in range(20)])
    assert 0 < np.sum(tops[:, 1] == 0) < 20 and set(boot.replicates["status"]) == {"ok"}
    for number, (top, own) in enumerate(zip(tops, boot.replicates[["shift", "sigma"]].to_numpy(), strict=True)):
        y = boot.dataset(number)["y"].to_numpy()
        assert 2 * (exact(y, *top)[0].sum() - exact(y, *own)[0].sum()) < 0.15  # two parameters, each 0.27 SE off
    assert np.all(boot.replicates["sigma"][tops[:, 1] == 0] < 0.1)


@pytest.mark.slow
def test_auto_takes_slices_and_no_chains_where_a_ridge_is_too_thin_for_the_mixture():
    fit = ppnlme.fit(ridge, table(), fixed={"sigma": 1e-3}, progress=False)
    y, shift = table()["y"].to_numpy(), fit.estimates["shift"].item()
    assert fit.converged and fit.settings["kernel"] == "importance"
    assert abs(shift - maximum(y)[0]) < 0.1 * fit.summary().loc["shift", "se"]
    assert fit.log_likelihood == pytest.approx(exact(y, shift, 1e-3)[0].sum(), abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "stalls"), [(1e-3, True), (0.4, False)])
def test_chains_that_were_asked_for_reach_the_maximum_or_say_that_they_stalled(sigma, stalls):
    fit = ppnlme.fit(ridge, table(), fixed={"sigma": sigma}, kernel="mh", progress=False)
    top = optimize.minimize_scalar(lambda x: -exact(table()["y"].to_numpy(), x, sigma)[0].sum(), (0, 1)).x
    assert (abs(fit.estimates["shift"] - top) > 0.2 * fit.summary().loc["shift", "se"]) == stalls
    assert fit.converged != stalls and any("chains have stalled" in text for text in fit.warnings) == stalls


@pytest.mark.slow
def test_a_saved_fit_keeps_its_spines_and_so_its_replicates(tmp_path):
    thin_fit().save(tmp_path / "fit.nc")
    loaded = ppnlme.load(tmp_path / "fit.nc", model=ridge)
    assert loaded.basis.anchor.frame.spine is not None
    own, again = (ppnlme.bootstrap(x, "par", replicates=3, progress=False).replicates for x in (thin_fit(), loaded))
    pd.testing.assert_frame_equal(own, again)


@pytest.mark.slow
def test_a_fit_does_not_keep_slices_that_lose_the_far_arm_of_a_hairpin():
    y = np.concatenate([table(hairpin)["y"][:-4], [4.0, 4.5, 5.0, 6.0]])  # these four lose 0.7 between them
    fit = ppnlme.fit(model(hairpin), table().assign(y=y), fixed={"sigma": 0.2}, progress=False)
    expected = exact(y, fit.estimates["shift"].item(), 0.2, hairpin)[0].sum()
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=0.2)


def frames(width, turn=None):
    """Of four subjects with two effects. A spine has two straight arms, at an angle of `turn` degrees."""
    frame = first_frame(np.zeros((1, 2, 4)))
    frame = frame._replace(root=frame.root / frame.root.max() * width)
    if turn is None:
        return frame
    angles = np.radians(np.repeat([0, turn], 8))
    return frame._replace(spine=np.cumsum([np.cos(angles), np.sin(angles)], axis=1)[None, :, :, None] * np.ones(4))


@pytest.mark.parametrize(
    ("width", "turn", "last", "due"),
    [
        (0.2, None, 5.5, False),
        (0.1, None, 5.5, True),
        (0.6, None, 1.0, False),  # too wide for slices to be of use
        (0.2, 100, 5.5, False),
        (0.1, 100, 5.5, True),
        (0.4, 100, 5.5, True),
        (0.1, 80, 5.5, False),  # slices are sure on a gentle bend
        (0.01, 100, 5.5, False),  # too thin for a mixture
    ],
)
def test_a_contest_is_due_when_a_change_of_the_ridges_may_change_its_winner(width, turn, last, due):
    assert contest.is_due(frames(width, turn), last) is due
