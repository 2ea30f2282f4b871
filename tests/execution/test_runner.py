import io
import math
import signal
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from ppnlme._execution import check_count, progress, run_tasks, usable_cores
from ppnlme._execution.cores import cpu_quota


def job_of(task):
    return SimpleNamespace(prepare=lambda: task)


@pytest.mark.parametrize("workers", [1, 2, 50, None])
def test_each_task_runs_once_and_outcomes_come_in_order(toy, workers, capsys):
    job = toy()
    toy.check(run_tasks(job, 30, identity={}, workers=workers, progress=False), 30)
    assert (job.prepared, sorted(job.ran)) == (1, list(range(30)))
    assert capsys.readouterr() == ("", "")


def test_workers_run_side_by_side():
    meeting = threading.Barrier(3, timeout=30)
    outcomes = run_tasks(job_of(lambda _: {"place": meeting.wait()}), 3, identity={}, workers=3, progress=False)
    assert sorted(int(outcome["place"]) for outcome in outcomes) == [0, 1, 2]


def test_a_long_sum_in_a_task_does_not_depend_on_blas_threads():
    x, sums = np.random.default_rng(0).normal(size=(20, 90_000)), []
    for count in (1, 2):
        with threadpool_limits(count, "blas"):
            sums.append(run_tasks(job_of(lambda k: {"sum": x[k] @ x[k]}), len(x), identity={}, progress=False))
    assert sums[0] == sums[1]


def test_an_exception_propagates_and_stops_the_rest(toy):
    job = toy(fails_at=3, seconds=0.005)
    with pytest.raises(ArithmeticError, match="task 3 failed"):
        run_tasks(job, 5000, identity={}, workers=2, progress=False)
    assert len(job.ran) < 1000
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("ppnlme-")]


def test_outcomes_do_not_share_a_buffer_that_the_task_reuses():
    buffer = np.zeros(1)

    def task(number):
        buffer[0] = number
        return {"value": buffer}

    outcomes = run_tasks(job_of(task), 3, identity={}, workers=1, progress=False)
    assert [outcome["value"][0] for outcome in outcomes] == [0, 1, 2]


@pytest.mark.parametrize("outcome", [{"value": None}, {1: "text"}])
def test_an_outcome_that_a_checkpoint_could_not_hold_is_refused(outcome):
    with pytest.raises(TypeError, match="Task 0 returned"):
        run_tasks(job_of(lambda _: outcome), 1, identity={}, progress=False)


@pytest.mark.parametrize("count", [0, -1, 2.5, True, "10", None, 1_000_001, 10**30])
def test_bad_counts(count):
    with pytest.raises(ValueError, match="replicates must be a whole number from 1 to 1,000,000"):
        check_count(count, "replicates")


@pytest.mark.parametrize(
    ("name", "value"),
    [("workers", 0), ("workers", 1.5), ("client", "cluster"), ("checkpoint", True), ("checkpoint", "")],
)
def test_bad_arguments_are_named_before_any_work(toy, name, value):
    job = toy()
    with pytest.raises(ValueError, match=f"^{name} must be"):
        run_tasks(job, np.int64(3), identity={}, **{name: value})
    assert job.prepared == 0


def test_a_terminal_gets_a_bar(toy, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    run_tasks(toy(), 5, identity={}, label="cnp")
    frames = terminal.getvalue().split("\r")
    assert "compiling" in "".join(frames[:-1])
    assert frames[-1].startswith("cnp: 100%|")
    assert "5/5 [" in frames[-1]
    assert "00:00 left]" in frames[-1]


def test_a_log_gets_few_lines_and_a_true_time_left(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    meter = progress.Progress(total=4600, initial=1000, label="cnp", enabled=True)
    for second in range(1, 3601):
        clock.now = second
        meter.show(1000 + second)
    meter.close(4600)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "cnp: 1010/4600 [00:10 elapsed, 59:50 left]"
    assert lines[-1] == "cnp: 4600/4600 [1:00:00 elapsed, 00:00 left]"
    assert len(lines) < 15


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("2:cpuset:/\n1:cpu:/hidden", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_cgroup_quota(tmp_path, membership, files, cores):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path / "membership", tmp_path) == cores


@pytest.mark.parametrize(("quota", "cores"), [(math.inf, 4), (2.5, 3), (0.1, 1)])
def test_cores_follow_affinity_and_quota(monkeypatch, quota, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 2, 4, 6}, raising=False)
    monkeypatch.setattr("ppnlme._execution.cores.cpu_quota", lambda: quota)
    assert usable_cores() == cores


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_inside_a_finaliser_still_stops_the_run():
    class Garbage:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def prepare():
        Garbage()
        return lambda number: time.sleep(0.01) or {}

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_tasks(SimpleNamespace(prepare=prepare), 2000, identity={}, workers=1, progress=False)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert len(run_tasks(job_of(lambda number: {}), 3, identity={}, progress=False)) == 3
    finally:
        signal.signal(signal.SIGINT, handler)
