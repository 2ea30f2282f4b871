"""The usual ways to write a hierarchical model in NumPyro all become the same program for one subject."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, plate, sample
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer.reparam import LocScaleReparam, TransformReparam
from numpyro.ops.indexing import Vindex
from scipy.stats import norm

import ppnlme
from ppnlme._data import load_table
from ppnlme._files import TableOptions
from ppnlme._program import Program

MEAN, SD, SIGMA = np.array([2.0, -1.0]), np.array([0.7, 0.4]), 0.5


def table():
    """Five subjects, whose rows are shuffled, and one of whose observations is missing."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(5), 3)
    frame = pd.DataFrame({"id": np.array(list("edcba"))[subject], "x": rng.normal(size=15), "y": rng.normal(size=15)})
    frame.loc[4, "y"] = np.nan
    return frame.assign(arm=subject % 2, size=1.5 + subject, code=subject).sample(frac=1, random_state=1)


def build(program, data=None, fixed=None, fitting=True, constants=None, **options):
    count = "n" if "n" in ppnlme.population(program).__signature__.parameters else None
    model = ppnlme.population(program, count=count, **constants or {})
    return Program.build(
        model, load_table(table() if data is None else data, TableOptions(**options)), None, fixed, fitting
    )


def top():
    return sample("mean", dist.Normal(jnp.zeros(2), 5)), sample("sd", dist.HalfNormal(jnp.ones(2)))


def observe(prediction, y):
    sample("y", dist.Normal(prediction, sample("sigma", dist.Exponential(1))), obs=y)


def plates_for_subjects_and_rows(id, x, y=None):
    mean, sd = top()
    with plate("subjects", len(np.unique(id))):
        a, b = sample("a", dist.Normal(mean[0], sd[0])), sample("b", dist.Normal(mean[1], sd[1]))
    sigma = sample("sigma", dist.Exponential(1))
    with plate("rows", len(id)):
        sample("y", dist.Normal(a[id] + b[id] * x, sigma), obs=y)


def sample_shape_and_take(id, n, x, y=None):
    line = jnp.take(sample("line", dist.Normal(*top()), sample_shape=(n,)), id, axis=0)
    observe(line[:, 0] + line[:, 1] * x, y)


def expanded_with_subjects_last(id, n, x, y=None):
    mean, sd = top()
    a, b = (mean[:, None] + sd[:, None] * sample("z", dist.Normal().expand([2, n]).to_event(2)))[:, id]
    observe(a + b * x, y)


def vindex(id, x, y=None):
    mean, sd = top()
    with plate("subjects", id.max() + 1):
        line = sample("line", dist.MultivariateNormal(mean, scale_tril=jnp.diag(sd)))
    observe(Vindex(line)[id, 0] + Vindex(line)[..., id, 1] * x, y)


@numpyro.handlers.reparam(config={"a": TransformReparam(), "b": LocScaleReparam(0)})
def reparametrised(id, n, x, y=None):
    mean, sd = top()
    with plate("subjects", n):
        a = sample("a", dist.TransformedDistribution(dist.Normal(), AffineTransform(mean[0], sd[0])))
        b = sample("b", dist.Normal(mean[1], sd[1]))
    observe(jnp.sum(jnp.stack([a[id], b[id]], axis=1) * jnp.stack([jnp.ones_like(x), x], axis=1), axis=1), y)


def design_matrix(id, n, x, y=None):
    (mean, sd), design = top(), jnp.stack([jnp.ones(len(x)), x], axis=-1)
    z = sample("z", dist.Normal(jnp.zeros((n, 2)), 1))
    observe(design @ mean + jnp.einsum("rk,rk->r", design, z[id] @ jnp.diag(sd)), y)


def one_long_vector(id, n, x, y=None):
    mean, sd = top()
    z = sample("z", dist.Normal().expand([2 * n]))
    observe(mean[0] + sd[0] * z[2 * id] + (mean[1] + sd[1] * z[2 * id + 1]) * x, y)


@pytest.mark.parametrize(
    "program",
    [
        plates_for_subjects_and_rows,
        *(
            pytest.param(program, marks=pytest.mark.slow)
            for program in (
                reparametrised,
                sample_shape_and_take,
                expanded_with_subjects_last,
                vindex,
                design_matrix,
                one_long_vector,
            )
        ),
    ],
)
def test_each_spelling_has_the_density_of_a_random_line(program):
    built, u = build(program), np.array([0.3, -1.2])
    assert built.parameters.layout.names == ("mean[0]", "mean[1]", "sd[0]", "sd[1]", "sigma") and built.density.fast
    for label, rows in table().groupby("id"):
        slot = built.batch.slots[built.table.labels.tolist().index(label)]
        subject = jax.tree.map(lambda x, slot=slot: x[slot], built.batch.groups[0])
        found = jax.jit(functools.partial(built.density.joint, 0))(
            {"mean": MEAN, "sd": SD, "sigma": np.array(SIGMA)}, u, subject
        )
        a, b = MEAN + SD * u
        assert found == pytest.approx(norm.logpdf(u).sum() + np.nansum(norm.logpdf(rows.y, a + b * rows.x, SIGMA)))
    lookups = [x for x in built.density.joint.jaxprs[0].eqns if x.primitive.name == "gather"]
    assert not any(3 in x.outvars[0].aval.shape for x in lookups)  # over the rows, whose derivative is slow


def test_parameters_start_at_the_centres_of_their_priors_and_take_the_names_of_plates():
    def program(id, arm, x, arms, y=None):
        with plate("treatment", arms):
            level = sample("level", dist.Normal(jnp.nanmean(y), 10))
        sd, rate = sample("sd", dist.HalfCauchy(3)), sample("rate", dist.Gamma(4, 2))
        share = sample("share", dist.Uniform(2, 6)) * sample("flat", dist.LogNormal().mask(False))
        with plate("subjects", id.max() + 1, dim=-2), plate("effect", 2):
            eta = sample("eta", dist.Normal(0, sd))
        deterministic("centred", eta - eta.mean(axis=0))
        sample("y", dist.Normal(deterministic("mean", level[arm] + eta[id, 0] + share * eta[id, 1] * x), rate), obs=y)

    built = build(program, constants={"arms": 2})
    starts = built.parameters.layout.flatten(built.parameters.starts)
    assert starts == pytest.approx([table().y.mean()] * 2 + [3, 2, 4, 1], rel=0.1)
    assert built.priors["level"].loc == pytest.approx(table().y.mean())
    assert built.parameters.bounds[:, 2:5].tolist() == [[0, 0, 2], [np.inf, np.inf, 6]]
    assert isinstance(built.priors["flat"], dist.ImproperUniform)
    assert (built.entries["level"].dims, built.entries["eta"].dims) == (("treatment",), ("effect",))
    assert (built.structure.reported, built.structure.mixing) == (("mean",), ("centred",))


def test_a_covariate_arrives_for_each_subject_or_each_row_as_the_program_uses_it():
    def program(id, size, arm, x, y=None):
        with plate("subjects", len(size)):
            a = sample("a", dist.Normal(3 * size, 1))
        observe(deterministic("mean", a[id] + arm * x), y)

    data = table()
    found = ppnlme.predict(ppnlme.population(program), data, covariates=["size", "arm"])
    assert found["mean"].to_numpy() == pytest.approx(3 * data["size"] + data.arm * data.x)


def test_np_unique_counts_the_levels_of_the_whole_table_and_they_stay_with_its_options():
    def program(id, n, arm, y=None):
        level = sample("level", dist.InverseGamma(1, 1).expand([len(np.unique(arm))]))  # whose mean is infinite
        observe(deterministic("mean", effect(n)[id] + level[arm]), y)

    plain, data, model = np.unique, table(), ppnlme.population(program, count="n")
    built = build(program, data, fitting=False)
    assert built.parameters.starts["level"].tolist() == [1, 1] and np.unique is plain
    options = {"params": {"level": [3.0, 7.0]}, "levels": built.table.options.levels}
    assert ppnlme.predict(model, data[data.arm == 1], **options)["mean"].tolist() == pytest.approx([7] * 6)
    with pytest.raises(ppnlme.DataError, match=r"'arm' is -1, which is not among its levels \[0, 1\]"):
        ppnlme.predict(model, data.assign(arm=-1), **options)


@pytest.mark.slow
def test_a_curve_with_a_height_for_each_arm_is_not_taken_for_crossed_effects():
    def program(id, n, arm, x, y=None):
        height = sample("height", dist.Normal().expand([2]))[arm]
        observe(effect(n)[id] + height * jnp.exp(-sample("rate", dist.HalfNormal()) * x), y)

    assert build(program).parameters.size == 5


def literal(id, y=None):
    observe(sample("a", dist.Normal(0, sample("tau", dist.HalfNormal())).expand([5]))[id], y)


def literal_non_centred(id, y=None):
    observe(sample("tau", dist.HalfNormal()) * sample("z", dist.Normal().expand([5]))[id], y)


def literal_without_an_index(x, y=None):
    with plate("rows", 15):
        observe(sample("a", dist.Normal()) + x, y)


def effect(n):
    return sample("a", dist.Normal(0, sample("tau", dist.HalfNormal())).expand([n]))


def centres_a_column(id, n, x, y=None):
    observe(effect(n)[id] + sample("slope", dist.Normal()) * (x - x.mean()), y)


def centres_the_effects(id, n, y=None):
    a = effect(n)
    observe((a - a.mean())[id], y)


def correlates_subjects(id, n, y=None):
    observe(sample("a", dist.MultivariateNormal(jnp.zeros(n), jnp.eye(n) + 0.5))[id], y)


def indexes_a_column_by_subject(id, n, size, y=None):
    observe(effect(n)[id] + size[id], y)


def crossed(id, n, arm, y=None):
    observe(effect(n)[id] + sample("b", dist.Normal(0, sample("tau_b", dist.HalfNormal())).expand([2]))[arm], y)


def crossed_non_centred(id, n, arm, y=None):
    observe(effect(n)[id] + jnp.exp(sample("log_sd", dist.Normal())) * sample("z", dist.Normal().expand([2]))[arm], y)


def crossed_by_a_handler(id, n, arm, y=None):
    sd = sample("sd", dist.HalfNormal())
    with plate("arms", 2), numpyro.handlers.reparam(config={"b": LocScaleReparam(0)}):
        b = sample("b", dist.Normal(1, sd))
    observe(effect(n)[id] + b[arm], y)


def crossed_with_one_scale(id, n, arm, y=None):
    sd = sample("sd", dist.HalfNormal())
    observe(sd * (sample("a", dist.Normal().expand([n]))[id] + sample("z", dist.Normal().expand([2]))[arm]), y)


def crossed_with_the_residual_scale(id, n, arm, y=None):
    sd = sample("sd", dist.HalfNormal())
    sample("y", dist.Normal(effect(n)[id] + sd * sample("z", dist.Normal().expand([2]))[arm], sd), obs=y)


def crossed_with_a_sum_of_zero(id, n, code, y=None):
    z = sample("z", dist.ZeroSumNormal(1.0, (3,)))
    observe(effect(n)[id] + sample("sd", dist.HalfNormal()) * z[code.astype(int) % 3], y)


def crossed_twice_with_one_scale(id, n, arm, x, y=None):
    level, slope = (sample(name, dist.Normal().expand([2]))[arm] for name in ("level", "slope"))
    observe(effect(n)[id] + sample("sd", dist.HalfNormal()) * (level + slope * x), y)


def penalised(id, n, y=None):
    numpyro.factor("penalty", -(sample("b", dist.Normal()) ** 2))
    observe(effect(n)[id], y)


def loops(id, n, y=None):
    observe(jnp.stack([sample(f"a{i}", dist.Normal()) for i in range(n)])[id], y)


def all_but_one(id, n, y=None):
    observe(jnp.append(effect(n + 1), 0)[id], y)


def sized_by_a_column(id, n, arm, y=None):
    observe(effect(n)[id] + sample("b", dist.Normal().expand([arm.max() + 1]))[arm], y)


def counts_another_code_for_subjects(code, y=None):
    observe(sample("a", dist.Normal().expand([len(np.unique(code))]))[code], y)


def counts_measurements(id, n, x, y=None):
    observe(effect(n)[id] / len(np.unique(x)), y)


def forgets_a_covariate(id, n, size, y=None):
    observe((effect(n) + size)[id], y)


def dosed(id, events, y=None):
    observe(0.0, y)


REFUSED = {
    literal: "'a' has 5 entries.*count=",
    literal_non_centred: "'z' has 5 entries.*count=",
    literal_without_an_index: "runs on the whole table, but not on a few subjects.*len()",
    centres_a_column: "'y' couples the subjects.*beforehand",
    centres_the_effects: "'y' couples the subjects",
    correlates_subjects: "'y' couples the subjects",
    indexes_a_column_by_subject: "'y' couples the subjects.*covariates=",
    crossed: "'b' does not grow.*depends on 'tau_b'.*one level",
    crossed_non_centred: "'z' does not grow.*'log_sd' scales it",
    crossed_by_a_handler: "'b_decentered' does not grow.*'sd' scales it",
    crossed_with_one_scale: "'z' does not grow.*'sd' scales it",
    crossed_with_the_residual_scale: "'z' does not grow.*'sd' scales it",
    crossed_with_a_sum_of_zero: "'z' does not grow.*'sd' scales it",
    crossed_twice_with_one_scale: "'level' does not grow.*'sd' scales it",
    penalised: "'penalty' counts once for the whole population",
    loops: "'a[12]' is there for some numbers of subjects only.*plate",
    all_but_one: r"'a' takes the shapes \(2,\), \(3,\), \(4,\)",
    sized_by_a_column: "concrete value.*np.unique.*as a constant",
    counts_another_code_for_subjects: "subject='code' in place of 'id'",
    counts_measurements: "np.unique of 'x', which is no column of whole numbers",
    forgets_a_covariate: "fails on these columns.*covariates=",
    dosed: "`events` holds one subject's",
}
SLOW = (
    literal_non_centred,
    centres_the_effects,
    correlates_subjects,
    indexes_a_column_by_subject,
    crossed_by_a_handler,
    crossed_with_one_scale,
    crossed_with_a_sum_of_zero,
    crossed_twice_with_one_scale,
)


@pytest.mark.parametrize("program", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in REFUSED])
def test_a_program_that_does_not_split_is_refused_with_the_site_and_the_cure(program):
    with pytest.raises(ppnlme.ModelError, match=REFUSED[program]):
        build(program, table().assign(AMT=0, TIME=0) if program is dosed else None)


def test_a_latent_site_for_each_of_unequal_rows_is_refused():
    def program(id, y=None):
        observe(sample("a", dist.Normal().expand([len(id)])), y)

    with pytest.raises(ppnlme.ModelError, match=r"'a'.*rows"):
        build(program, table().iloc[1:])


def without_an_index(x, y=None):
    mean = sample("mean", dist.Normal(0, 5))
    with plate("subjects", len(x)):
        sample("y", dist.Normal(sample("a", dist.Normal(mean, numpyro.param("sd", 1.0))), 1), obs=y)


@pytest.mark.parametrize(
    ("program", "line"),
    [
        (plates_for_subjects_and_rows, "ppnlme.population(plates_for_subjects_and_rows)"),
        (vindex, "ppnlme.population(vindex)"),
        (literal, "ppnlme.population(literal)"),
        (reparametrised, 'ppnlme.population(reparametrised, count="n")'),
        (ppnlme.population(design_matrix), 'ppnlme.population(design_matrix, count="n")'),
    ],
)
def test_without_the_wrapper_the_error_shows_the_line_to_write(program, line):
    with pytest.raises(ppnlme.ModelError) as error:
        ppnlme.fit(program, table().dropna().drop_duplicates("id"))
    assert line in str(error.value)


def test_a_program_that_may_be_for_one_subject_or_for_all_is_warned_of():
    with pytest.warns(ppnlme.DataWarning, match=r"'mean' is a random effect too.*population\(without_an_index\)"):
        built = Program.build(without_an_index, load_table(table().dropna().drop_duplicates("id"), TableOptions()))
    assert built.dimension == 2


def test_a_program_for_one_subject_with_one_row_is_not_taken_for_a_population():
    def program(x, y=None):
        level = sample("a", dist.Normal(numpyro.param("slope", 1.0) * x)) + sample("b", dist.Normal())
        sample("y", dist.Normal(level), obs=y)

    assert Program.build(program, load_table(table().dropna().drop_duplicates("id"), TableOptions())).dimension == 2


@pytest.mark.slow
def test_a_long_vector_is_a_subjects_own_unless_each_subject_reads_one_entry():
    def own(code, x, y=None):
        terms = sample("a", dist.Normal(0, numpyro.param("sd", 1.0)).expand([5]))
        sample("y", dist.Normal(jnp.polyval(terms, x) + (code == 3)), obs=y)

    def shared(code, y=None):
        terms = sample("a", dist.Normal(0, numpyro.param("sd", 1.0)).expand([5]))
        sample("y", dist.Normal(terms[code.astype(int)]), obs=y)

    data = load_table(table(), TableOptions(subject="code"))
    assert Program.build(own, data).dimension == 5
    with pytest.raises(ppnlme.ModelError, match=r"'a' has an entry for every subject.*population\(shared\)"):
        Program.build(shared, data)


@pytest.mark.parametrize("centred", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_program_for_one_subject_keeps_its_plate_over_a_single_row(centred):
    def program(y=None):
        sd = numpyro.param("sd", 1.0)
        own = sample("own", dist.Normal(0, sd)) if centred else sd * sample("own", dist.Normal())
        with plate("rows", len(y)):
            sample("y", dist.Normal(sample("noise", dist.Normal(own))), obs=y)

    # A standard normal may also be a prior, and nothing in the program says which it is.
    with contextlib.nullcontext() if centred else pytest.warns(ppnlme.DataWarning, match="'own' is a random effect"):
        built = Program.build(program, load_table(table().dropna().drop_duplicates("id"), TableOptions()))
    assert built.dimension == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": "m"}, "no argument 'm'"),
        ({"count": 5}, "names the argument"),
        ({"count": "n", "n": 5}, "constant too"),
    ],
)
def test_the_wrapper_checks_its_arguments(options, message):
    with pytest.raises(ppnlme.ModelError, match=message):
        ppnlme.population(design_matrix, **options)
