"""Compiled code that is kept on disk by a program's trace: it is found again, and never when anything has changed."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

from ppnlme import _cache, _compiling
from ppnlme._lanes import Staged, interpreter, lanes
from ppnlme._runtime import double_precision

SCALE, TABLE = 2.0, np.array([1.0, 5.0])


def helper(x):
    return x + 1


def program(x):
    return SCALE * helper(x) + jnp.asarray(TABLE)[1]


@pytest.fixture
def folder(tmp_path):
    before = _cache._set(
        {_cache._FOLDER: str(tmp_path), _cache._THRESHOLD: 100.0, "jax_enable_compilation_cache": True}
    )
    yield tmp_path / "ppnlme"
    _cache._set(before)


@double_precision()
def result(function=program, anew=True):
    """The value at 1, and whether it had to be compiled; with `anew`, as in a new process."""
    if anew:
        interpreter._compiled.forget()
    _compiling.WATCHERS.append((said := []).append)
    try:
        return float(interpreter._compiled(Staged(function, [(np.ones(()),)]), 0, (), np.ones(()))), "compiling" in said
    finally:
        _compiling.WATCHERS.pop()


@pytest.mark.parametrize("anew", [False, True], ids=["in memory", "on disk"])
@pytest.mark.parametrize(
    ("name", "new", "expected"),
    [
        ("SCALE", 2.0 + 2**-48, 9.0 + 2**-47),
        ("TABLE", np.array([1.0, 6.0]), 10.0),
        ("helper", lambda x: x * 1, 7.0),
        ("helper", lambda x: x + 2, 11.0),
    ],
    ids=["global", "array", "helper", "constant"],
)
def test_a_changed_program_is_compiled_again(folder, monkeypatch, anew, name, new, expected):
    assert [result(), result(anew=anew)] == [(9.0, True), (9.0, False)]
    monkeypatch.setitem(globals(), name, new)
    assert result(anew=anew) == (expected, True)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "9.9"),
        lambda patch: patch.setattr(numpyro, "__version__", "9.9"),
        lambda patch: patch.setattr(_cache, "_SOURCE", "as it was before the files were edited"),
        lambda patch: patch.setitem(_cache._STAMPS, _cache.__file__, (1, 1)),
        lambda patch: patch.setattr(lanes, "_COST_OF_STORING", 11),
        lambda patch: patch.setitem(lanes._COSTS, "log", 31),
        lambda patch: patch.setenv("XLA_FLAGS", ""),
    ],
    ids=["jax", "numpyro", "source", "edited since the import", "our constant", "our table", "flags"],
)
def test_code_from_other_software_is_not_used(folder, monkeypatch, change):
    result()
    with monkeypatch.context() as patch:
        change(patch)
        assert result() == (9.0, True)
    assert result() == (9.0, False)


def test_code_that_calls_python_is_not_kept(folder):
    def calling(x):
        return jax.pure_callback(lambda x: SCALE * x, x, x)

    assert result(calling) == (2.0, True)
    assert not folder.exists()


def test_a_torn_entry_is_written_again(folder):
    result()
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [result(), result()] == [(9.0, True), (9.0, False)]


def test_what_came_from_jaxs_own_cache_is_not_kept(folder):
    """It would be saved without its machine code."""
    jax.config.update(_cache._THRESHOLD, 0.0)
    result(lambda x: jnp.sin(1.2345 * x))
    next(folder.iterdir()).unlink()
    jax.clear_caches()
    assert result(lambda x: jnp.sin(1.2345 * x)) == (pytest.approx(np.sin(1.2345)), True)
    assert not list(folder.iterdir())


@pytest.mark.parametrize("is_ours", [False, True])
def test_the_least_used_entries_go_at_the_limit_and_a_users_own_stay(folder, monkeypatch, is_ours):
    monkeypatch.setattr(_cache, "_MOST_BYTES", 2500)
    monkeypatch.setattr(_cache, "_own_folder", lambda: folder.parent if is_ours else None)
    (theirs := folder.parent / "jit_f-cache").write_bytes(bytes(1000))
    os.utime(theirs, (0, 0))
    folder.mkdir()
    (notes := folder / "notes.txt").write_bytes(bytes(3000))
    for age, name in enumerate("ab"):
        _cache.keep(name, os.urandom(1000))
        os.utime(_cache._entry(name), (age + 1, age + 1))
    _cache.recall("a")
    _cache.keep("c", os.urandom(1000))
    assert [name for name in "abc" if _cache.recall(name)] == ["a", "c"]
    assert theirs.exists() != is_ours
    assert notes.exists()


def test_settings_with_the_same_digits_are_told_apart():
    def padded(*widths):
        return Staged(lambda x: jax.lax.pad(x, 0.0, [(*widths, 0)]), [(np.ones(3),)])

    assert padded(1, 10) == padded(1, 10) != padded(11, 0)


@pytest.mark.slow
@pytest.mark.both_lines
def test_another_process_traces_no_e_step_and_gets_the_same_fit(tmp_path):
    """The covariance needs LAPACK, which JAX sets up only when it traces such code itself."""
    script = """
import numpy as np, numpyro, numpyro.distributions as dist, pandas as pd, ppnlme
from ppnlme._compiling import WATCHERS
def model(y=None):
    spread = numpyro.param("spread", np.eye(2), constraint=dist.constraints.positive_definite)
    numpyro.sample("y", dist.MultivariateNormal(np.zeros(2), spread), obs=y)
WATCHERS.append((said := []).append)
table = pd.DataFrame({"ID": np.arange(40) // 2, "y": np.random.default_rng(0).normal(size=40)})
print(ppnlme.fit(model, table, progress=False).log_likelihood, "compiling" in said)
"""
    command, environment = [sys.executable, "-c", script], os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output(command, env=environment, text=True).split() for _ in range(2))
    assert (first[1], second) == ("True", [first[0], "False"])


@double_precision()
def test_a_result_of_code_from_disk_can_be_carried_through_a_new_loop(folder):
    staged = Staged(lambda x: x + 1, [(np.ones(3),)])
    for _ in range(2):  # the second time it comes from disk
        interpreter._compiled.forget()
        twos = interpreter._compiled(staged, 0, (), np.ones(3))

    def squares(x, count):
        return jax.lax.fori_loop(0, count, lambda i, x: jax.lax.dynamic_update_index_in_dim(x, x[i] ** 2, i, 0), x)

    assert _compiling.Compiled(squares, 0, lambda *_: {})(twos, 2).tolist() == [4, 4, 2]
