import asyncio
import importlib
import os
import signal
import sys
import threading
import time
import uuid
from types import SimpleNamespace

import cloudpickle
import pytest

from ppnlme import ModelError
from ppnlme._execution import run_tasks

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed", reason="Dask is an extra")


@pytest.fixture(scope="module")
def client():
    # Without a dashboard the scheduler still serves HTTP, by default on a fixed port.
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": http}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def run(job, count, client, **options):
    return run_tasks(job, count, identity={}, client=client, progress=False, **options)


def leftovers(client):
    def on_worker(dask_worker):
        from ppnlme._execution.cluster import _prepared

        return [*_prepared, *(name for name in dask_worker.plugins if name.startswith("ppnlme"))]

    return [name for names in client.run(on_worker).values() for name in names]


def test_the_result_is_the_local_one_and_either_resumes_the_other(toy, client, tmp_path):
    run(toy(), 10, None, checkpoint=tmp_path)
    before = len(client.cluster.scheduler.transition_log)
    toy.check(run(toy(), 2000, client, checkpoint=tmp_path), 2000)
    assert len(client.cluster.scheduler.transition_log) - before < 2000  # A batch makes several transitions.
    job = toy()
    toy.check(run(job, 2000, None, checkpoint=tmp_path), 2000)
    assert job.prepared == 0
    assert leftovers(client) == []


def test_an_exception_propagates(toy, client):
    with pytest.raises(ArithmeticError, match="task 5 failed"):
        run(toy(fails_at=5), 50, client)
    toy.check(run(toy(), 3, client), 3)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_keeps_what_finished_and_clears_the_cluster(toy, client, tmp_path):
    def interrupt_once_something_is_kept():
        while not any(log.stat().st_size for log in tmp_path.glob("*.log")):
            if over.wait(0.01):
                return
        os.kill(os.getpid(), signal.SIGINT)

    over, watcher = threading.Event(), threading.Thread(target=interrupt_once_something_is_kept)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            watcher.start()
            run(toy(seconds=0.05), 2000, client, checkpoint=tmp_path)
    finally:
        over.set()
        watcher.join()
        signal.signal(signal.SIGINT, handler)
    assert leftovers(client) == []
    job = toy()
    toy.check(run(job, 2000, None, checkpoint=tmp_path), 2000)
    assert 0 < len(job.ran) < 2000


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_while_results_are_fetched_leaves_the_client_usable(toy, client, monkeypatch):
    async def interrupted(*args):
        monkeypatch.undo()
        os.kill(os.getpid(), signal.SIGINT)
        await asyncio.sleep(0.3)
        return await client._gather_remote(*args)

    monkeypatch.setattr(client, "_gather_remote", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(toy(), 3, client)
    finally:
        signal.signal(signal.SIGINT, handler)
    toy.check(run(toy(), 3, client), 3)


def test_a_batch_that_turns_slow_hands_back_the_rest(client):
    def task(number):
        time.sleep(1.05 if number == 100 else 0)
        return {"number": number}

    outcomes = run(SimpleNamespace(prepare=lambda: task), 400, client)
    assert [int(outcome["number"]) for outcome in outcomes] == list(range(400))


def test_modules_that_only_this_machine_has_travel_with_the_job(client, tmp_path, monkeypatch):
    files = {
        "my_study/__init__.py": "",
        "my_study/units.py": "import functools, my_study\n@functools.cache\ndef scale(): return 10",
        "my_folder/offsets.py": "OFFSET = 1",
        "my_study/model.py": "import my_study.units, my_folder.offsets\n"
        "def task(n): return {'value': n * my_study.units.scale() + my_folder.offsets.OFFSET}\n"
        "class Job:\n    def prepare(self): return task",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        job = importlib.import_module("my_study.model").Job()
        assert not any(client.run(lambda: __import__("importlib.util").util.find_spec("my_study")).values())
        assert [int(outcome["value"]) for outcome in run(job, 3, client)] == [1, 11, 21]
        assert cloudpickle.list_registry_pickle_by_value() == set()
    finally:
        for name in [name for name in sys.modules if name.startswith(("my_study", "my_folder"))]:
            del sys.modules[name]


def test_a_function_from_a_notebook_travels_with_the_job(client):
    cell = {"__name__": "__main__"}
    exec("dose = 4\ndef task(n): return {'value': n * dose}\ndef prepare(): return task", cell)
    assert [int(outcome["value"]) for outcome in run(SimpleNamespace(prepare=cell["prepare"]), 3, client)] == [0, 4, 8]


def test_a_job_that_cannot_travel_is_explained(client):
    with pytest.raises(ModelError, match=r"cannot be sent.*lock"):
        run(SimpleNamespace(lock=threading.Lock()), 3, client)


def test_a_closed_client_is_explained(toy, client):
    closed = distributed.Client(client.cluster, set_as_default=False)
    closed.close()
    with pytest.raises(ValueError, match="client is closed"):
        run(toy(), 3, closed)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_the_run_survives_the_death_of_every_worker_that_had_the_job(client):
    first_workers = set(client.run(os.getpid).values())

    def prepare():
        preparation = uuid.uuid4().hex

        def task(number):
            if number >= 30 and os.getpid() in first_workers:
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(0.002)
            return {"number": number, "process": os.getpid(), "preparation": preparation}

        return task

    outcomes = run(SimpleNamespace(prepare=prepare), 200, client)
    assert [int(outcome["number"]) for outcome in outcomes] == list(range(200))
    processes = [int(outcome["process"]) for outcome in outcomes]
    assert first_workers & set(processes[:30])
    assert not first_workers & set(processes[30:])
    assert len({outcome["preparation"] for outcome in outcomes}) == len(set(processes))
