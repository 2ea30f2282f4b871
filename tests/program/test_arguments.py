"""What a program's arguments receive."""

import functools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample
from small_programs import build, decay, level, noise, ragged

from ppnlme._program import describe
from ppnlme._program.batch import bucket_lengths


def at_start(program):
    return program.probe.density(program.parameters.starts, program.start)


def test_shapes_types_and_defaults():
    seen = {}

    def model(T, weight, arm, y=None, z=None, power=2, *more, **others):
        seen.update({name: (x.ndim, x.dtype.name) for name, x in {"T": T, "w": weight, "arm": arm, "z": z}.items()})
        sample("y", noise(level() * weight**power + T + arm).mask(T < 4), obs=y)
        sample("z", dist.Poisson(1.0), obs=z)

    data = ragged().astype({"t": np.float32}).assign(arm=lambda d: np.where(d.ID < "c", "active", "placebo"))
    options = {"columns": {"weight": "w"}, "covariates": "weight", "categories": {"arm": ["placebo", "active"]}}
    program = build(functools.partial(model, power=3), data, **options)
    assert seen == {"T": (1, "float64"), "w": (0, "float64"), "arm": (1, "int64"), "z": (1, "int64")}
    assert program.columns.columns["arm"].tolist() == (data.arm == "active").tolist()
    observations = (data.y.notna() & (data.t < 4)).sum() + data.z.notna().sum()
    for line in (f"3 to 5 rows each, {observations} observations", "T (column t)", "power=3", "level ~ LogNormal"):
        assert line in describe(program)


@pytest.mark.parametrize("guarded", [False, True])
def test_an_endpoint_mapped_to_none_is_left_out_and_is_no_random_effect(guarded):
    def model(t, y=None, z=None, w=None):
        assert w is None
        decay(t, y)
        if z is not None or not guarded:
            sample("z", dist.Normal(t), obs=z)

    def other(t, y=None, z=None):
        model(t, y, z)

    program = build(other, columns={"z": None})
    assert list(program.structure.effects) == ["level"]
    np.testing.assert_allclose(at_start(program), at_start(build(decay)))


def test_a_covariate_mapped_to_none_is_none():
    def model(t, w=None, y=None):
        decay(t if w is None else t * w, y)

    np.testing.assert_allclose(at_start(build(model, columns={"w": None})), at_start(build(decay)))


def test_one_long_subject_does_not_make_the_others_long():
    counts = np.array([2] * 500 + [3] * 500 + [2000])
    assert bucket_lengths(counts).tolist() == [3] * 1000 + [2000]
    data = pd.DataFrame({"ID": np.repeat(np.arange(len(counts)), counts), "t": 1.0, "y": 1.0})
    assert sum(positions.size for positions in build(decay, data).batch.positions) < 10 * len(data)


def test_the_slots_of_a_pools_random_numbers_stay_those_of_the_first_format():
    """Commit b3e3176 laid these subjects out like this. A saved bootstrap draws its pools again, slot by slot."""
    subjects = np.repeat(np.arange(76), [3] * 67 + [14] * 9)
    batch = build(decay, pd.DataFrame({"ID": subjects, "t": 1.0, "y": 1.0})).batch.for_draws
    assert batch.chunk_size == 10
    assert batch.members.tolist() == [*range(67), 66, 66, 66, *range(67, 76), 75]
    assert [rows.shape for rows in batch.positions] == [(70, 3), (10, 14)]
