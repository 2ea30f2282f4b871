"""Whatever fits also simulates rightly, or is refused with the cure.

If draws come from the density that a fit uses, the derivative of its logarithm has a mean of zero at the true values.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import param, sample
from observable_families import FAMILIES, PER_ROW
from scipy import stats
from small_programs import build

import ppnlme
from ppnlme import ModelError
from ppnlme._distributions.drawing import draw
from ppnlme._program import observations
from ppnlme._program.tracing import execute, typical
from ppnlme._runtime import compiled_quickly, sole_use_of_numpyro

SUBJECTS, ROWS = 500, 3
CHANCE = 4.0  # standard errors: the chance that any of these means lies further out is 1%
# One of each way in which a family is drawn or scored.
IN_CI = """Normal Gamma StudentT Weibull Poisson BinomialLogits OrderedLogistic NegativeBinomial2 ZeroInflatedPoisson
    TwoSidedTruncatedDistribution TransformedDistribution Censored MultivariateNormal Dirichlet""".split()  # noqa: SIM905

each_family = pytest.mark.parametrize(
    "family", IN_CI + [pytest.param(x, marks=pytest.mark.exhaustive) for x in FAMILIES if x not in IN_CI]
)


def standardised_mean_scores(make, independent=True):
    """Independent rows are those of one long subject, since a sampler takes much longer to compile under vmap."""
    rows = SUBJECTS * ROWS if independent else ROWS
    present, totals = np.ones(rows, bool), np.full(rows, 12.0)

    def of_subject(totals, key, normal):
        def site(point, value):
            return execute(lambda: sample("y", make(*point, totals), obs=value), {}, {}, typical, {}, "").observations[
                "y"
            ]

        def terms(point):
            found = observations.log_terms("y", site(point, drawn), present, mended=True)
            return (found if independent else jnp.sum(found),) * 2

        empty = site(jnp.zeros(2), jnp.zeros(rows))
        if observations.classify(empty, single=False) == "residual":
            drawn = observations.from_residuals(empty, present, normal)
        else:
            drawn = observations.draw("y", empty, key).astype(int if empty.distribution.is_discrete else float)
        return jax.jacfwd(terms, has_aux=True)(jnp.zeros(2))

    def of_all(totals, key, normal):
        if independent:
            return of_subject(totals, key, normal.ravel())
        return jax.lax.map(lambda own: of_subject(totals, *own), (jax.random.split(key, SUBJECTS), normal))

    with sole_use_of_numpyro(validate=True):
        normal = np.random.default_rng(0).standard_normal((SUBJECTS, ROWS))
        scores, values = jax.device_get(compiled_quickly(of_all)(totals, jax.random.key(0), normal))
    assert np.isfinite(values).all()
    return np.mean(scores, axis=0) / stats.sem(scores)


@pytest.mark.slow
@each_family
def test_the_mean_score_of_draws_is_zero(family):
    np.testing.assert_array_less(np.abs(standardised_mean_scores(FAMILIES[family], family in PER_ROW)), CHANCE)


def test_the_mean_score_shows_up_a_sampler_that_ignores_censoring():
    scores = standardised_mean_scores(lambda a, b, n: dist.RightCensoredDistribution(dist.Normal(a, 1 + b), n > 0))
    assert scores[0] > 5 * CHANCE


@pytest.mark.slow
@each_family
def test_a_fit_to_simulated_data_finds_the_true_values(family):
    def model(n, y=None):
        sample("y", FAMILIES[family](param("a", 0.0), param("b", 0.0), n), obs=y)

    data = ppnlme.simulate(model, pd.DataFrame({"ID": np.repeat(range(SUBJECTS), ROWS), "n": 12}))
    fitted = ppnlme.fit(model, data, init={"a": 0.1, "b": -0.1}, progress=False)
    assert fitted.converged
    np.testing.assert_array_less(fitted.summary().eval("abs(estimate) / se"), CHANCE)


def test_no_family_is_left_out():
    no_column = {  # of matrices or pairs
        *("GaussianStateSpace", "MatrixNormal", "LKJ", "LKJCholesky", "SineBivariateVonMises", "SineSkewed"),
        *("Wishart", "WishartCholesky", "InverseWishart", "InverseWishartCholesky"),
    }
    nothing_to_fit = {"Delta", "ImproperUniform", "TruncatedPolyaGamma", "GaussianCopulaBeta", "Unit"}
    wrappers = {"Distribution", "ExpandedDistribution", "MaskedDistribution"}
    refused = {"LeftCensoredDistribution", "RightCensoredDistribution", "IntervalCensoredDistribution"}
    classes = {name for name in dist.__all__ if isinstance(getattr(dist, name), type)}
    assert classes - FAMILIES.keys() == no_column | nothing_to_fit | wrappers | refused


TABLE = pd.DataFrame({"ID": [1, 1, 2, 2], "flag": [0, 1, 0, 0], "y": [1.0, 6.0, 2.0, 3.0]})


class Skewed(dist.Normal):
    def __init__(self, loc, skew):
        self.skew = skew
        super().__init__(loc)

    def log_prob(self, value):
        return super().log_prob(value) + jnp.log(2 * jax.scipy.special.ndtr(self.skew * (value - self.loc)))


class Checked(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(jnp.asarray(value, float))


@pytest.mark.parametrize(
    "make",
    [
        lambda flag: dist.RightCensoredDistribution(dist.Exponential(1.0), flag > 0),  # its density is its tail
        lambda flag: dist.LeftCensoredDistribution(dist.Normal(), flag > 0),
        lambda flag: dist.Mixture(
            dist.Categorical(np.full(2, 0.5)),
            [dist.RightCensoredDistribution(dist.Exponential(rate), flag > 0) for rate in (0.1, 1.0)],
        ),
        lambda flag: Skewed(flag, param("skew", 0.0)),
    ],
    ids=["right", "left", "in a mixture", "a subclass"],
)
def test_a_sampler_that_draws_something_else_is_refused(make):
    with pytest.raises(ModelError, match=r"site 'y'.*does not draw what its `log_prob` scores.*ppnlme.Censored"):
        ppnlme.simulate(lambda flag, y=None: sample("y", make(flag), obs=y), TABLE)


def test_interval_censoring_fits_and_is_refused_by_the_bootstraps_that_draw():
    def model(flag, y=None):
        law = dist.IntervalCensoredDistribution(dist.Exponential(param("rate", 0.1)), False, flag > 0)
        sample("y", law, obs=jnp.stack([y, y + 1], axis=-1))

    with pytest.raises(ModelError, match=r"The par bootstrap.*ppnlme.Censored"):
        build(model, TABLE).require_generator("The par bootstrap")


@pytest.mark.parametrize(
    "make",
    [lambda flag: dist.RightCensoredDistribution(dist.Normal(5.0, 1e-9), flag > 1), lambda flag: Checked(5.0, 1e-9)],
    ids=["no row is flagged", "a subclass with the same density"],
)
def test_a_doubtful_sampler_that_is_right_on_this_table_is_used(make):
    np.testing.assert_allclose(ppnlme.simulate(lambda flag, y=None: sample("y", make(flag), obs=y), TABLE).y, 5.0)


def test_totals_may_be_a_column():
    def model(size, y=None):
        sample("y", dist.Binomial(size, logits=sample("u", dist.Normal(param("a", 40.0)))), obs=y)

    assert ppnlme.simulate(model, pd.DataFrame({"ID": [1, 2, 3], "size": [0, 20, 500]})).y.tolist() == [0, 20, 500]


def test_the_total_of_a_multinomial_may_be_a_column():
    def model(flag, y=None):
        sample("y", dist.Multinomial(5 + 20 * flag[1], np.array([0.0, 1.0])), obs=y)

    assert ppnlme.simulate(model, TABLE).y.tolist() == [0, 25, 0, 5]


@pytest.mark.parametrize(
    "make",
    [lambda x: dist.HurdlePoisson(0.0, 1e-12 * x), lambda x: dist.Binomial(1, 3 - 2 * x)],
    ids=["rate", "chance"],
)
def test_a_masked_row_cannot_keep_a_sampler_from_ending(make):
    def model(flag, y=None):
        sample("y", make(flag).mask(flag > 0), obs=y)

    assert ppnlme.simulate(model, TABLE).y.tolist() == [1, 1, 2, 3]


@pytest.mark.parametrize("rate", [2e4, 1e7, 1e11])
def test_large_counts_are_poisson(rate):
    counts = compiled_quickly(lambda rate: draw("y", dist.Poisson(rate), jax.random.key(0), (20_000,)))(rate)
    shares = stats.poisson.cdf(np.asarray(counts), rate)
    assert stats.kstest(shares, "uniform").pvalue > 0.001
