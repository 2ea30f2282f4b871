import inspect
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from filelock import FileLock

import ppnlme
from ppnlme._cli import analysis, main
from ppnlme._inference.bootstrap.replicates import Replicator

OWN_FILE = """\
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def level(DV=None):
    mean = numpyro.sample("mean_i", dist.Normal(numpyro.param("mean", 1.0), 1.0))
    numpyro.sample("y", {distribution}, obs={observed})
"""


def ppnlme_command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), prog_name="ppnlme", catch_exceptions=False)


def run(*options, model="oral", data="theo.csv"):
    return ppnlme_command("run", model, data, *options)


def contents(folder="ppnlme-results"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".lock"}


def replicates(method):
    return ppnlme.load(f"ppnlme-results/{method}.nc").replicates


def assert_refused(result, *parts):
    assert result.exit_code in (1, 2) and not result.stdout and "Traceback" not in result.stderr, result.output
    assert all(part in result.stderr for part in parts) and len(result.stderr.splitlines()) < 7, result.stderr


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty folder with the data. Only the demo's test pays for drawing a report."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    table = ppnlme.datasets.theophylline()
    table.assign(SIZE=table["WT"].gt(70).map({True: "large", False: "small"})).to_csv("theo.csv", index=False)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(analysis, "report", lambda path, *results, seed: path.write_text(f"{len(results)} results"))


@pytest.fixture(scope="module")
def finished_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("finished") / "results"


@pytest.fixture
def finished(no_report, finished_folder):
    """ppnlme-results, after one run."""
    if not finished_folder.exists():
        result = run("--method", "case,cnp", "--replicates", 12, "--strata", "SIZE", "--out", finished_folder)
        assert result.exit_code == 0, result.output
    shutil.copytree(finished_folder, "ppnlme-results")


@pytest.mark.slow
def test_the_demo_prints_one_table_and_saves_everything():
    result = ppnlme_command("demo")
    assert result.exit_code == 0 and "Warning" not in result.stderr, result.output
    table, advice = result.stdout.split("That was a model")
    assert table.count("estimate") == 1 and table.count(" cnp ") == 7
    assert str(Path("ppnlme-results/report.html")) in advice and "ppnlme run mine.py:oral" in advice
    saved = {path.name for path in contents() if path.parent.name == "ppnlme-results"}
    results = {f"{name}.nc" for name in ("fit", "confint", "case", "par", "np", "cnp")}
    assert saved == results | {"summary.csv", "report.html", "forest.png"}
    assert result.stdout.index(" confint ") < result.stdout.index(" cnp ") and "the rows of confint" in result.stdout
    page = Path("ppnlme-results/report.html").read_text(encoding="utf-8")
    assert page.index("Calibrated likelihood") < page.index("Conditional non-parametric bootstrap") < page.index("Wald")


@pytest.mark.filterwarnings("ignore:12 replicates are too few")
def test_a_run_gives_what_the_library_gives(finished):
    fit = ppnlme.fit(ppnlme.models.oral, "theo.csv", progress=False)
    case = ppnlme.bootstrap(fit, "case", replicates=12, strata="SIZE", progress=False)
    table = pd.read_csv("ppnlme-results/summary.csv")
    assert list(table) == ["method", "parameter", *case.summary()]
    assert table["method"].unique().tolist() == ["fit", "case", "cnp"]
    for result in (fit, case):
        written = table.set_index(["method", "parameter"]).loc[result.method, list(result.summary())]
        pd.testing.assert_frame_equal(written, result.summary(), check_dtype=False)
    assert ppnlme.load("ppnlme-results/cnp.nc").settings["strata"] == []


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_a_larger_one_extends(finished, monkeypatch):
    unbroken, computed, original = replicates("cnp"), [], Replicator._replicate
    shutil.rmtree("ppnlme-results")

    def watched(self, number, *arguments):
        computed.append(number)
        if len(computed) == 6:
            raise KeyboardInterrupt
        return original(self, number, *arguments)

    monkeypatch.setattr(Replicator, "_replicate", watched)
    result = run("--replicates", 9, "--workers", 1)
    assert result.exit_code == 130 and "run the same command to resume" in result.stderr
    monkeypatch.setattr(analysis.estimation, "fit", lambda *_, **__: pytest.fail("fitted again"))
    assert run("--replicates", 9).exit_code == 0 and len(replicates("cnp")) == 9
    assert run("--replicates", 12).exit_code == 0
    pd.testing.assert_frame_equal(replicates("cnp"), unbroken)
    assert sorted(computed) == sorted([5, *range(12)])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--seed", 1], "its seed is 0"),
        (["--kernel", "mh"], "its kernel is importance"),
        (["--precision", 0.1], "its precision is 0.03"),
        (["--init", "CL=2"], "the starting values differ"),
        (["--fixed", "CL=1"], "the fixed values differ"),
        (["--categories", "SIZE=small,large"], "the table options differ"),
        (["--method", "cnp,case"], "case.nc was made with strata ['SIZE']"),
    ],
)
def test_other_settings_are_refused_and_change_nothing(finished, options, reason):
    before = contents()
    assert_refused(run("--replicates", 20, *options), "holds another run", reason)
    assert contents() == before


@pytest.mark.slow
def test_other_data_and_an_edited_model_are_refused(finished):
    source = ppnlme_command("models", "oral").stdout
    Path("copy.py").write_text(source)
    Path("edited.py").write_text(source.replace("oral_curve(DOSE", "oral_curve(0.9 * DOSE"))
    pd.read_csv("theo.csv").head(119).to_csv("fewer.csv", index=False)
    before = contents()
    assert_refused(run(data="fewer.csv"), "the data differ")
    assert_refused(run(model="edited.py:oral"), "computes something else")
    assert contents() == before
    assert run("--replicates", 12, model="copy.py:oral").exit_code == 0


def test_an_unfinished_method_of_another_run_is_refused_before_the_others_are_extended(finished):
    Path("ppnlme-results/case.nc").unlink()
    before = contents()
    assert_refused(run("--method", "cnp,case", "--replicates", 20), "belongs to another run", "strata")
    assert contents() == before


def test_a_folder_in_use_or_with_a_foreign_summary_is_refused(finished):
    with FileLock("ppnlme-results/.ppnlme.lock"):
        assert_refused(run(), "in use by another run")
    Path("summary.csv").write_text("mine")
    assert_refused(run("--out", "."), "summary.csv but no fit.nc")
    assert_refused(run("--out", "summary.csv/results"), "Cannot write to")
    assert Path("summary.csv").read_text() == "mine"


@pytest.mark.slow
def test_bayes_is_sampled_once_and_its_warnings_are_repeated(finished, monkeypatch):
    posterior, calls = ppnlme.posterior, []

    def short(fit, **options):
        calls.append(options)
        return posterior(fit, draws=20, chains=2, **options)

    monkeypatch.setattr(analysis, "posterior", short)
    first, second = (run("--method", "bayes", "--workers", 1) for _ in range(2))
    assert calls[0].pop("checkpoint").is_dir()
    assert calls == [{"seed": 0, "progress": True, "workers": 1, "client": None}] and first.stdout == second.stdout
    doubts = ppnlme.load("ppnlme-results/bayes.nc").warnings
    assert doubts and all(result.stderr.count(f"Warning: {doubts[0]}") == 1 for result in (first, second))
    assert "ConvergenceWarning" not in first.stderr and ".py" not in first.stderr
    assert pd.read_csv("ppnlme-results/summary.csv")["r_hat"].count() == 7


@pytest.mark.parametrize("kernel", ["auto", "importance", "mh", "nuts"])
def test_every_kernel_reaches_the_fit(kernel, monkeypatch):
    def record(model, data, **options):
        raise ppnlme.ModelError(f"The kernel is {options['kernel']}.")

    monkeypatch.setattr(analysis.estimation, "fit", record)
    assert_refused(run("--kernel", kernel), f"The kernel is {kernel}.")


def test_table_options_starts_and_fixed_values_reach_the_fit(no_report, monkeypatch):
    calls = []

    def record(model, data, **options):
        calls.append(options)
        raise ppnlme.ModelError("Far enough.")

    monkeypatch.setattr(analysis.estimation, "fit", record)
    pd.read_csv("theo.csv").rename(columns={"ID": "Patient", "DV": "Conc"}).to_csv("named.csv", index=False)
    options = "--subject Patient --column DV=Conc --column RATE= --categories SIZE=small,large --covariate DOSE"
    options += " --occasion SIZE --repeated-ids merge --init CL=2.5 --fixed sigma=.7 --seed 3"
    assert_refused(run(*options.split(), data="named.csv"), "Far enough.")
    assert calls[0].items() >= {"subject": "Patient", "covariates": ("DOSE",), "occasion": "SIZE", "seed": 3}.items()
    assert calls[0]["columns"] == {"DV": "Conc", "RATE": None} and calls[0]["repeated_ids"] == "merge"
    assert calls[0]["categories"] == {"SIZE": ["small", "large"]}
    assert (calls[0]["init"], calls[0]["fixed"]) == ({"CL": 2.5}, {"sigma": 0.7})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("orall theo.csv", "Did you mean oral?"),
        ("absent.py:f theo.csv", "no model file absent.py"),
        ("oral absent.csv", "absent.csv"),
        ("oral theo.csv --subject Patient", "'Patient'"),
        ("oral_censored theo.csv", "--column ARGUMENT=COLUMN"),
        ("oral theo.csv --method cnp,jackknife", "'jackknife' is not one of"),
        ("oral theo.csv --strata SIZE", "case bootstrap only"),
        ("oral theo.csv --method case --strata SEX", "'SEX'"),
        ("oral theo.csv --replicates 0", "--replicates"),
        ("oral theo.csv --init CL", "NAME=NUMBER"),
        ("oral theo.csv --init CL=fast", "NAME=NUMBER"),
        ("oral theo.csv --init CL=1 --init CL=2", "CL is given twice"),
        ("oral theo.csv --init CL=-1", "CL"),
        ("oral theo.csv --fixed Cl=1", "CL"),
        ("oral theo.csv --out theo.csv", "is a file"),
    ],
)
def test_bad_input_gets_a_short_message_and_leaves_no_folder(arguments, message):
    assert_refused(ppnlme_command("run", *arguments.split()), message)
    assert not Path("ppnlme-results").exists()


@pytest.mark.parametrize(
    ("source", "model", "messages"),
    [
        ("x = 1\ndef level(:\n", "own.py:level", ["own.py, line 2", "SyntaxError"]),
        ("import not_installed\n", "own.py:level", ["own.py, line 1", "No module named 'not_installed'"]),
        ("raise SystemExit\n", "own.py:level", ["own.py, line 1", "SystemExit"]),
        ({}, "own.py:levels", ["no function 'levels'", "It defines level."]),
        ({}, "own.py", ["own.py:function", "It defines level."]),
        ({"distribution": "dist.Normal(maen, 1.0)"}, "own.py:level", ["own.py, line 8", "NameError", "'maen'"]),
        ({"distribution": "dist.Normal(mean * jnp.ones(3), 1.0)"}, "own.py:level", ["shape"]),
        ({"observed": "jnp.log(DV)"}, "own.py:level", ["The cnp bootstrap", "case bootstrap needs none"]),
    ],
)
def test_a_fault_in_the_model_file_is_refused_before_the_fit(source, model, messages):
    if isinstance(source, dict):
        source = OWN_FILE.format(**{"distribution": "dist.Normal(mean, 1.0)", "observed": "DV"} | source)
    Path("own.py").write_text(source)
    assert_refused(run(model=model), *messages)
    assert not Path("ppnlme-results").exists()


@pytest.mark.slow
def test_a_cluster_gives_the_same_replicates_for_a_model_from_a_file(finished):
    distributed = pytest.importorskip("distributed")
    Path("own.py").write_text(inspect.getsource(inspect.getmodule(ppnlme.models.oral)))
    local = replicates("cnp")
    shutil.rmtree("ppnlme-results")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        result = run("--replicates", 12, "--scheduler", cluster.scheduler_address, model="own.py:oral")
        assert result.exit_code == 0 and cluster.workers[0].state.executed_count > 0, result.output
    pd.testing.assert_frame_equal(replicates("cnp"), local)


def test_a_scheduler_that_is_not_running_is_refused():
    dask = pytest.importorskip("dask")
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        silent.bind(("127.0.0.1", 0))
        assert_refused(run("--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}"), "Cannot connect")


def test_python_dash_m_lists_the_catalogue():
    listing = subprocess.run([sys.executable, "-m", "ppnlme", "models"], capture_output=True, text=True, check=True)
    assert [line.split()[0] for line in listing.stdout.splitlines() if line[0] != " "] == ppnlme.models.__all__
    assert "Columns: DOSE, TIME, DV." in " ".join(listing.stdout.split())
