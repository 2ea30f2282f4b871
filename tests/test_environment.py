"""ppnlme in other surroundings: a clone, another encoding, the user's own JAX settings, a damaged cache."""

import ast
import contextlib
import gc
import io
import os
import pickle
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ppnlme
from ppnlme import _cache, _compiling, _estimation, _execution, _sampling
from ppnlme._cli import analysis, commands, main
from ppnlme._execution.shipping import pack, unpack
from ppnlme._lanes import store
from ppnlme._runtime import compiled, compiled_quickly, double_precision, one_blas_thread

ROOT = Path(__file__).resolve().parents[1]


def test_the_catalogue_is_found_from_the_folder_of_a_clone(tmp_path):
    for folder in ("ppnlme", "models"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    # An editable installation would find the catalogue by a hook of its own.
    script = """import sys
sys.meta_path[:] = [hook for hook in sys.meta_path if "editable" not in repr(hook).lower()]
import ppnlme
from ppnlme.models.parts import lognormal
print(ppnlme.models.oral.__code__.co_filename)"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert Path(done.stdout.strip()) == tmp_path.resolve() / "models" / "oral.py"


def test_a_small_loop_with_a_stored_value_compiles_on_every_version_of_jax():
    def halvings(x):
        return jax.lax.while_loop(lambda loop: loop[1] > 1, lambda loop: store((loop[0] + 1, loop[1] / 2)), (0, x))

    count, rest = compiled(halvings)(np.float32(48))
    assert (count, rest) == (6, 0.75)


def in_cp1252(monkeypatch, work):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        work()
    stream.flush()
    return stream.buffer.getvalue()


@pytest.mark.parametrize("name", ppnlme.models.__all__)
def test_a_model_that_is_redirected_on_windows_is_its_own_file(monkeypatch, name):
    written = in_cp1252(monkeypatch, lambda: main(["models", name], standalone_mode=False))
    assert written.decode("utf-8").splitlines() == (ROOT / "models" / f"{name}.py").read_text("utf-8").splitlines()


@pytest.mark.parametrize("command", ["", *main.commands])
def test_help_can_be_written_in_cp1252(monkeypatch, command):
    assert b"Usage" in in_cp1252(monkeypatch, lambda: main([*command.split(), "--help"], standalone_mode=False))


def test_the_command_line_spells_out_what_the_stream_lacks(monkeypatch):
    def run():
        with pytest.raises(SystemExit):
            main(["models", "ω₂−é漢"])

    assert "omega2-é\\u6f22" in in_cp1252(monkeypatch, run).decode("cp1252")


def test_a_result_prints_in_cp1252_whatever_its_names(monkeypatch):
    fit = ppnlme.load(ROOT / "tests/results/format_1/fit.nc")
    monkeypatch.setattr(type(fit), "heading", lambda _: "Fit of Ω²")
    assert in_cp1252(monkeypatch, lambda: print(fit)).decode("cp1252").startswith("Fit of Omega²")
    assert repr(fit).startswith("Fit of Ω²")


def test_messages_use_only_characters_of_cp1252():
    """Python writes a warning or an error with escapes for the others, and nobody reads \\u22122 as -2."""
    no_messages = ("_figures", "page.py", "spreadsheet.py", "_printable.py", "_files", "_data")
    foreign = {}
    for path in (ROOT / "ppnlme").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes if not set(path.relative_to(ROOT).parts) & set(no_messages) else ():
            text = node.value if isinstance(node, ast.Constant) and node not in docstrings else None
            if isinstance(text, str) and text.encode("cp1252", "ignore").decode("cp1252") != text:
                foreign[f"{path.name}:{node.lineno}"] = text
    assert not foreign


def test_arrays_reach_a_worker_in_their_own_precision():
    with double_precision():
        arrays = [jnp.array([0.1]), jnp.array([0.1], jnp.float32), jnp.array(2**40), jnp.asarray(0.1)]
        payload = pack(lambda: arrays)
    arrived = unpack(payload)()
    assert [(x.dtype, x.weak_type, x.tolist()) for x in arrived] == [(x.dtype, x.weak_type, x.tolist()) for x in arrays]


class PrecisionOnArrival:
    def __reduce__(self):
        return lambda: jnp.zeros(1).dtype, ()


@pytest.mark.parametrize("turned_on", [False, True])
def test_a_worker_imports_modules_in_the_precision_that_the_user_chose(turned_on):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", turned_on)
    try:
        with double_precision():
            payload = pack(PrecisionOnArrival())
    finally:
        jax.config.update("jax_enable_x64", before)
    assert unpack(payload) == (np.float64 if turned_on else np.float32)


FOLDER, THRESHOLD, ENABLED = _cache._FOLDER, _cache._THRESHOLD, "jax_enable_compilation_cache"


@pytest.fixture
def own_folder(monkeypatch, tmp_path):
    """JAX's settings at their defaults, and an empty folder of ppnlme's."""
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / name)
    monkeypatch.delenv(THRESHOLD.upper(), raising=False)
    before = _cache._set({FOLDER: None, THRESHOLD: 1.0, ENABLED: True})
    yield tmp_path / "ppnlme" / "compiled"
    _cache._set(before)


def settings():
    return {name: jax.config.values[name] for name in (FOLDER, THRESHOLD, ENABLED)}


def compile_something(constant):
    return float(compiled_quickly(lambda x: x + constant)(np.float32(1)))


def test_defaults_are_filled_in_only_while_ppnlme_runs(own_folder):
    before = settings()
    with double_precision():
        with double_precision():
            pass
        assert settings() == {FOLDER: str(own_folder), THRESHOLD: 0.1, ENABLED: True}
    assert settings() == before


@pytest.mark.parametrize("chosen", [{THRESHOLD: 5.0}, {ENABLED: False}, {FOLDER: "theirs"}])
def test_a_setting_that_the_user_chose_is_never_changed(own_folder, monkeypatch, tmp_path, chosen):
    monkeypatch.chdir(tmp_path)
    _cache._set(chosen)
    before = settings()
    with double_precision():
        assert chosen.items() <= settings().items()
    assert settings() == before
    assert own_folder.exists() == (THRESHOLD in chosen)


def test_the_users_own_code_goes_to_the_folder_that_they_choose_later(own_folder, tmp_path):
    jax.config.update(THRESHOLD, 0.0)
    with double_precision():
        compile_something(1)
    ours = set(own_folder.iterdir())
    compile_something(2)
    jax.config.update(FOLDER, str(tmp_path / "theirs"))
    compile_something(3)
    assert len(ours) == len(list((tmp_path / "theirs").iterdir())) == 1
    assert set(own_folder.iterdir()) == ours


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: bytes(len(x))])
def test_a_torn_entry_is_written_again_and_a_whole_one_is_kept(own_folder, damage):
    jax.config.update(THRESHOLD, 0.0)
    with double_precision():
        compile_something(4)
        (entry,) = own_folder.iterdir()
        compile_something(5)
    (other,) = set(own_folder.iterdir()) - {entry}
    size, written = entry.stat().st_size, os.stat(other).st_mtime_ns
    entry.write_bytes(damage(entry.read_bytes()))
    _cache._heal.cache_clear()  # as in a new process
    with double_precision():
        assert (compile_something(4), compile_something(5)) == (5, 6)
    assert entry.stat().st_size == pytest.approx(size, rel=0.1)
    assert os.stat(other).st_mtime_ns == written


@pytest.mark.parametrize("compress", [zlib.compress, lambda x: pyarrow.compress(x, "zstd", asbytes=True)])
def test_either_of_jaxs_formats_is_checked(compress):
    entry = compress(np.random.default_rng(0).bytes(5000))
    assert (_cache._is_whole(entry), _cache._is_whole(entry[:-10])) == (True, False)


@pytest.mark.skipif(not _compiling._MAPS.exists(), reason="only Linux limits a process's memory maps")
def test_compiled_code_is_let_go_before_the_memory_maps_run_out(tmp_path):
    script = """
import jax, jax.numpy as jnp
from ppnlme import _compiling
maps = lambda: _compiling._MAPS.read_bytes().count(b"\\n")
scaled = jax.jit(lambda x, k: jnp.sin(k * x), static_argnums=1)
counts = [maps() for k in range(31) if scaled(1.0, k) < 2]
_compiling.make_room()
assert maps() >= counts[-1] > counts[0] + 30
_compiling._CROWDED = 0.0
_compiling.make_room()
assert maps() < (counts[0] + counts[-1]) / 2
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("is_on", [True, False])
def test_the_cycle_collector_rests_while_jax_works_and_is_left_as_it_was(is_on):
    try:
        gc.enable() if is_on else gc.disable()
        with contextlib.suppress(KeyError), _compiling.busy("tracing"):
            with _compiling.busy("compiling"):
                pass
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() is is_on
    finally:
        gc.enable()


@pytest.mark.parametrize("before", ["gc.freeze()", "gc.disable()", ""])
def test_an_import_leaves_the_cycle_collector_as_it_was(before):
    script = f"""import gc, ppnlme
{before}
state = gc.isenabled(), gc.get_freeze_count() > 1000
ppnlme.fit
assert state == (gc.isenabled(), gc.get_freeze_count() > 1000)"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_help_imports_no_numerical_library_and_offers_what_the_library_has():
    script = """import sys
from ppnlme._cli import main
for command in ("", *main.commands):
    main([*command.split(), "--help"], standalone_mode=False)
assert not {"jax", "numpy", "pandas"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    assert (commands.METHODS, set(commands.KERNELS)) == (analysis.METHODS, set(_sampling.KERNELS))
    assert commands.PRECISION == _estimation.PRECISION
    assert (commands.MAX_TASKS, commands.MAX_WORKERS) == (_execution.MAX_TASKS, _execution.MAX_WORKERS)


def test_every_public_name_is_there_when_it_is_asked_for():
    exec("from ppnlme import *", found := {})
    assert {"fit", "Fit", "models", "pk", "plots"} <= set(ppnlme.__all__) == found.keys() - {"__builtins__"}
    assert {*ppnlme.__all__, "__version__"} == set(dir(ppnlme))
    with pytest.raises(AttributeError, match="has no attribute 'fitt'"):
        ppnlme.fitt  # noqa: B018


def test_load_knows_every_kind_of_result_in_a_process_that_was_only_sent_the_function():
    """As a worker of multiprocessing or Dask is."""
    command = [sys.executable, "-c", "import pickle, sys; print(pickle.load(sys.stdin.buffer)(sys.argv[1]).kind)"]
    path = ROOT / "tests" / "results" / "format_1" / "fit.nc"
    assert subprocess.check_output([*command, path], input=pickle.dumps(ppnlme.load)).split() == [b"fit"]


@pytest.mark.parametrize("counted", [False, True])
def test_the_progress_line_says_when_jax_traces_and_compiles(monkeypatch, counted):
    monkeypatch.setattr(sys, "stderr", screen := type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    with double_precision(), contextlib.ExitStack() as stack:
        if counted:
            stack.callback(_execution.Progress(3, 0, "work", True).close, 3)
        else:
            stack.enter_context(_execution.passing_line("work", True))
        compile_something(6)
    said = [line.strip().rstrip("]").split()[-1] for line in screen.getvalue().split("\r") if line.strip()]
    assert [word for word in said if word.endswith("ing")] == ["tracing", "compiling"] and said[-1] != "compiling"
    assert not _compiling.WATCHERS


def test_a_long_sum_does_not_depend_on_blas_threads_and_their_number_is_restored():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    x, sums = np.random.default_rng(0).normal(size=(20, 90_000)), []
    for count in (1, 2):
        with threadpool_limits(count, "blas"):
            before = threads()
            with one_blas_thread():
                with one_blas_thread():
                    pass
                sums.append([row @ row for row in x])
            assert threads() == before
    assert sums[0] == sums[1]
