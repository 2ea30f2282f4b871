"""The density that the estimator sees is NumPyro's own, for the program called on each subject's own rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, factor, handlers, param, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.infer.reparam import LocScaleReparam, TransformReparam
from numpyro.infer.util import log_density
from scipy import stats
from small_programs import build, decay, level, noise, ragged

import ppnlme
from ppnlme._program import Density, name_of
from ppnlme._runtime import compiled_quickly

STEP = 1e-5
SINGLE = jnp.array([0.5, 0.25], jnp.float32)  # as a module makes its constants while float64 is off


def centred_time(t, y=None):
    sample("y", noise(level() + 0.3 * (t - t.mean())), obs=y)


def last_time(t, y=None):
    sample("y", noise(level() * t / t[-1]), obs=y)


def sum_over_rows(t, y=None):
    sample("y", noise(level() * jnp.sum(jnp.exp(-jnp.abs(t[:, None] - t)), axis=1)), obs=y)


def handled(t, w, y=None, z=None):
    """Two endpoints, a plate, both kinds of mask, weights, and a factor."""
    height = level() * w
    with plate("rows", len(t)), handlers.mask(mask=t < 4), handlers.scale(scale=1 + t):
        sample("y", noise(height), obs=y)
    sample("z", dist.Poisson(height * t).mask(t > 0.5), obs=z)
    factor("penalty", -0.3 * height**2)


def factors(t, y=None):
    height = level()
    factor("by_hand", noise(height).log_prob(y))
    factor("per_row", -0.1 * height * t)


def matrices(t, y=None):
    mean = param("mean", jnp.array([1.0, 0.2, 0.0]))
    omega = param("Omega", 0.2 * jnp.eye(3) + 0.05, constraint=constraints.positive_definite)
    mixing = param("mixing", lambda key: jnp.ones((2, 3)))
    line = mixing @ sample("line", dist.MultivariateNormal(mean, omega))
    with plate("bumps", 2):
        bumps = sample("bump", dist.Normal(0.1 * line[0], 0.5))
    sample("y", noise(line[0] + line[1] * t + bumps[0] * bumps[1]), obs=y)


def not_normal(t, y=None):
    a = param("a", 2.0, constraint=constraints.greater_than(1.0))
    total = (
        sample("gamma", dist.Gamma(a, 2.0))
        + sample("beta", dist.Beta(a, 3.0))
        + sample("student", dist.StudentT(4.0, 0.1, 0.2 * a))
        + sample("truncated", dist.TruncatedNormal(0.5, a, low=0.0))
        + sample("uniform", dist.Uniform(0.0, a))
        + sample("folded", dist.FoldedDistribution(dist.Normal(0.3, a)))
    )
    shares = sample("shares", dist.Dirichlet(a * jnp.array([1.0, 2.0, 3.0])))
    sample("y", dist.StudentT(3 + a, 0.3 * total + shares[0] * t + shares[1], 1.0), obs=y)


@handlers.reparam(config={"slope": LocScaleReparam(0), "height": TransformReparam()})
def reparametrised(t, y=None):
    slope = sample("slope", dist.Normal(param("mean", 0.2), jnp.sum(SINGLE**2)))
    height = sample("height", dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform()))
    sample("y", noise(height + slope * t), obs=y)


def singular_where_masked(t, visit, y=None):
    """At the first visit the prediction and the scale are 0, and their logarithms infinite."""
    prediction = level() * visit ** param("power", 0.7)
    sample("y", dist.LogNormal(jnp.log(prediction), 0.5 * jnp.sqrt(prediction)).mask(visit > 0), obs=y)


def transformed(t, y=None, z=None):
    height = level()
    sample("y", noise(jnp.log(height)), obs=jnp.log(y))
    sample("z", dist.Categorical(logits=height * t[:, None] * jnp.arange(3.0) / 5), obs=2 - z)


def scanned(t, y=None):
    height, sigma = level(), param("sigma", 0.8, constraint=constraints.positive)

    def step(state, row):
        state = 0.5 * state + height * row[0]
        sample("y", dist.Normal(state, sigma), obs=row[1])
        return state, None

    scan(step, 0.0, (t, y))


ENDPOINTS = {"y": "y", "z": "z", "by_hand": "y"}


def numpyro_density(model, names):
    """A function of one subject. NumPyro is told which rows are missing by a mask on those sites alone."""

    class Missing(numpyro.primitives.Messenger):
        def __init__(self, present):
            self.present = present
            super().__init__()

        def process_message(self, msg):
            if msg["type"] == "sample" and msg["name"] in ENDPOINTS:
                msg["fn"] = msg["fn"].mask(self.present[ENDPOINTS[msg["name"]]])

    def density(values, columns):
        present = {name: ~jnp.isnan(columns[name]) for name in "yz"}
        columns = columns | {"y": jnp.nan_to_num(columns["y"], nan=1.0), "z": jnp.nan_to_num(columns["z"]).astype(int)}
        with numpyro.validation_enabled(False), handlers.seed(rng_seed=0), Missing(present):
            return log_density(model, (), {name: columns[name] for name in names}, values)[0]

    return compiled_quickly(density)


def effects_and_log_jacobian(program, values, coordinates):
    """The random effects at these coordinates, and the change of variables to them, by central differences."""
    steps = STEP * np.eye(program.dimension)[:, None]
    points = np.concatenate([coordinates[None], coordinates + steps, coordinates - steps])
    found = program.inspect(values, points, "individual")["individual"]
    effects = program.structure.effects
    free = [
        found[name].reshape(*points.shape[:2], -1)[..., : np.prod(e.shape, dtype=int)] for name, e in effects.items()
    ]
    up, down = np.split(np.concatenate(free, axis=2)[1:], 2)
    return {name: found[name][0] for name in effects}, np.linalg.slogdet((up - down).swapaxes(0, 1) / (2 * STEP))[1]


def _hot(density, chunk_size, point, groups, positions):
    targets = density.at(point, groups, chunk_size)

    def of_chunk(arguments):
        target = targets(arguments[0])
        value, force, score = target.value_force_and_score(arguments[1].T[..., None])
        return value[:, 0], force[..., 0].T, score[..., 0].T @ target.chain_rule

    return jax.lax.map(of_chunk, (jnp.arange(len(positions)), positions))


def hot_density(program, point, coordinates):
    """Per subject, the value and both gradients, as the estimator computes them."""
    batch = program.batch
    positions = coordinates[batch.members].reshape(-1, batch.chunk_size, program.dimension)
    results = compiled_quickly(_hot, static=2)(program.density, batch.chunk_size, point, batch.arrays, positions)
    return [np.reshape(x, (len(batch.members), *x.shape[2:]))[batch.slots] for x in results]


def somewhere(program):
    rng, start = np.random.default_rng(2), program.parameters.point(program.parameters.starts)
    return start + 0.2 * rng.standard_normal(len(start)), 0.7 * rng.standard_normal(program.start.shape)


def check_gradients(program):
    point, coordinates = somewhere(program)
    value, force, score = hot_density(program, point, coordinates)
    compiled = compiled_quickly(Density.shared, static=1)(program.density, point)  # a fit takes these from NumPy
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-12), program.density.shared(point, 1), compiled)

    def at(point, coordinates):
        return program.probe.density(program.parameters.values(point), coordinates)

    np.testing.assert_allclose(value, at(point, coordinates), rtol=1e-11)
    slopes = [at(point, coordinates + h) - at(point, coordinates - h) for h in STEP * np.eye(program.dimension)]
    np.testing.assert_allclose(force, np.transpose(slopes) / (2 * STEP), rtol=1e-5, atol=1e-6)
    slopes = [at(point + h, coordinates) - at(point - h, coordinates) for h in STEP * np.eye(len(point))]
    np.testing.assert_allclose(score, np.transpose(slopes) / (2 * STEP), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "padded"),
    [
        (decay, True),
        (centred_time, False),
        (last_time, True),
        (sum_over_rows, False),
        (handled, True),
        (factors, False),
        (matrices, True),
        (not_normal, True),
        (reparametrised, True),
        (singular_where_masked, True),
        (transformed, True),
        (scanned, True),
    ],
    ids=lambda value: name_of(value) if callable(value) else None,
)
def test_the_density_and_its_gradients_are_numpyros_subject_by_subject(model, padded):
    program = build(model, covariates="w")
    assert (len(program.batch.groups) == 1) == padded
    point, coordinates = somewhere(program)
    values = program.parameters.values(point)
    effects, log_jacobian = effects_and_log_jacobian(program, values, coordinates)
    oracle, expected = (
        numpyro_density(model, (*program.structure.binding.rows, *program.structure.binding.covariates)),
        [],
    )
    for index, (_, rows) in enumerate(ragged().groupby("ID")):
        columns = {name: rows[name].to_numpy(float) for name in ("t", "visit", "y", "z")} | {"w": rows.w.iloc[0]}
        expected.append(oracle(values | {name: x[index] for name, x in effects.items()}, columns))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(program.probe.density(values, coordinates), expected + log_jacobian, atol=1e-7)
    check_gradients(program)


def test_forward_mode_gives_the_same_gradients():
    program = build(singular_where_masked)
    program.use_forward_mode(True)
    check_gradients(program)


def test_a_variance_fixed_at_zero_does_not_silence_its_neighbours():
    def model(t, y=None):
        sd = jnp.sqrt(param("variances", jnp.array([0.5, 0.5]), constraint=constraints.positive))
        sample("y", dist.Normal(level(), sd[0] + sd[1]), obs=y)

    check_gradients(build(model, fixed={"variances[1]": 0.0}))


@pytest.mark.parametrize("low_rank", [False, True])
def test_correlated_errors_integrate_out_the_missing_rows(low_rank):
    def model(t, y=None):
        rho = param("rho", 0.6, constraint=constraints.unit_interval)
        if low_rank:
            errors = dist.LowRankMultivariateNormal(level() * t, rho * t[:, None], jnp.ones(len(t)))
        else:
            errors = dist.MultivariateNormal(level() * t, rho ** jnp.abs(t[:, None] - t))
        sample("y", errors, obs=y)

    program, data = build(model), ragged()
    values, zero = program.parameters.starts, np.zeros((5, 1))
    residuals = program.inspect(values, zero[None], "residuals")["residuals"]["y"][0]
    assert np.array_equal(np.isnan(residuals), data.y.isna())
    for found, (_, rows) in zip(
        program.probe.density(values, zero), data.dropna(subset="y").groupby("ID"), strict=True
    ):
        t = rows.t.to_numpy()
        covariance = 0.36 * np.outer(t, t) + np.eye(len(t)) if low_rank else 0.6 ** np.abs(t[:, None] - t)
        assert found == pytest.approx(
            stats.multivariate_normal(1.5 * t, covariance).logpdf(rows.y) + stats.norm.logpdf(0)
        )
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), rows.y - 1.5 * t)
        np.testing.assert_allclose(residuals[rows.index], whitened)
    check_gradients(program)


def test_rows_that_are_no_observations_reach_the_program_but_not_the_density():
    def model(t, y=None):
        sample("y", noise(deterministic("prediction", level() * jnp.cumsum(t))), obs=y)

    data = ragged(missing=False).assign(EVID=lambda d: 2 * (d.visit == 1), MDV=lambda d: 1 * (d.visit == 2))
    program = build(model, data)
    data["term"] = stats.norm(1.5 * data.groupby("ID").t.cumsum(), 0.8).logpdf(data.y) * (data.EVID + data.MDV == 0)
    found = program.probe.density(program.parameters.starts, np.zeros((5, 1)))
    np.testing.assert_allclose(found, data.groupby("ID").term.sum() + stats.norm.logpdf(0))


def test_a_censored_value_may_be_a_code_outside_the_support():
    def model(t, y=None):
        sample("y", ppnlme.Censored(dist.LogNormal(jnp.log(level()), 0.5), lower=1.0), obs=y)

    data = ragged().assign(y=lambda d: d.y.mask(d.y < 1, 0.0))
    law = stats.lognorm(0.5, scale=1.5)
    terms = data.y.map(lambda y: law.logcdf(1.0) if y == 0 else law.logpdf(y))
    program = build(model, data)
    found = program.probe.density(program.parameters.starts, np.zeros((5, 1)))
    np.testing.assert_allclose(found, terms.groupby(data.ID).sum() + stats.norm.logpdf(0))


def test_padding_is_refused_when_only_a_reported_quantity_changes():
    def model(t, y=None):
        sample("y", noise(level()), obs=y)
        deterministic("rows", jnp.sum(t > 0))
        deterministic("pairs", t[:, None] - t)

    program = build(model)
    found = program.inspect(program.parameters.starts, np.zeros((1, 5, 1)), "individual")["individual"]
    assert found["rows"][0].tolist() == [5, 3, 5, 4, 3]


def test_a_program_too_large_to_try_at_every_length_is_still_checked(monkeypatch):
    def tabulated(t, y=None):
        """It cannot run on a subject longer than the longest."""
        sample("y", noise(level() * t * jnp.arange(6.0)[: len(t)]), obs=y)

    def only_at_three_rows(t, y=None):
        sample("y", noise(level() + jnp.where(t[-1] // 1 == 2, t.mean(), 0.0)), obs=y)

    monkeypatch.setattr("ppnlme._program.building.padding._TRACING_BUDGET", 0)
    lengths = [6] * 6 + [2, 3, 4]
    visit = np.concatenate([*map(np.arange, lengths)])
    data = ragged().iloc[:0].reindex(range(len(visit))).assign(ID=np.repeat(range(9), lengths), t=visit + 0.5, y=1.0)
    assert [len(build(model, data).batch.groups) for model in (decay, tabulated, only_at_three_rows)] == [1, 4, 4]


def test_each_of_many_draws_keeps_its_place_though_they_are_inspected_in_pieces(monkeypatch):
    def model(t, y=None):
        sample("y", dist.Normal(sample("z", dist.Normal()) * t, param("sigma", 2.0)), obs=y)

    monkeypatch.setattr("ppnlme._program.mapping._CELLS", 150)
    program, data, z = build(model), ragged(), np.random.default_rng(0).normal(size=(11, 5, 1))
    found = program.inspect(program.parameters.starts, z, "residuals")["residuals"]["y"]
    slopes = z[:, data.ID.factorize()[0], 0]
    np.testing.assert_allclose(found, (data.y.to_numpy() - slopes * data.t.to_numpy()) / 2)


def test_powers_of_numbers_data_and_parameters_keep_the_fast_path():
    def model(dose, y=None):
        base, z = param("base", 1.5), sample("z", dist.Normal())
        sample("y", dist.Normal(10.0**z + dose**base + base**dose + (1 + z**2) ** 0.7 + 2**base), obs=y)

    program = build(model, pd.DataFrame({"ID": [1, 1, 2, 2], "dose": [0.0, 2, 0, 3], "y": [4.0, 9, 5, 12]}))
    assert program.density.fast
    check_gradients(program)
