"""Run tasks on a Dask cluster.

The job travels as a worker plugin. The scheduler keeps it and hands it to each worker once, also to one that joins or
restarts later; scattered data would be lost with the worker that held it.
"""

import asyncio
import math
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker

from ppnlme._errors import ModelError
from ppnlme._execution.ledger import Ledger
from ppnlme._execution.shipping import pack, unpack
from ppnlme._execution.tasks import Job, Outcome, Task, perform
from ppnlme._runtime import one_blas_thread

# Long enough to hide Dask's few milliseconds per batch; short enough that a lost worker or Ctrl-C costs little.
_BATCH_SECONDS = 0.5
_POLL_SECONDS = 0.02
_DELIVERY_ATTEMPTS = 3

_prepared: dict[str, Task] = {}  # On a worker process: the task of each job that is running.
_preparing = threading.Lock()


class _Delivery(WorkerPlugin):
    def __init__(self, name: str, payload: bytes) -> None:
        self.name, self.payload = name, payload

    def task(self) -> Task:
        """Prepared by the first batch and not in `setup`, which would block the worker's event loop."""
        with _preparing:
            if self.name not in _prepared:
                try:
                    job = unpack(self.payload)
                except ImportError as error:
                    raise ModelError(
                        f"A Dask worker cannot load the program: {error}. Install the same libraries there as here."
                    ) from error
                _prepared[self.name] = job.prepare()
            return _prepared[self.name]

    def teardown(self, worker: Any) -> None:
        _prepared.pop(self.name, None)


@one_blas_thread()
def _run_batch(name: str, numbers: list[int]) -> tuple[list[Outcome], float]:
    """The outcomes of the first tasks, as many as fit in a batch's time, and the seconds that they took."""
    plugins: dict[str, Any] = get_worker().plugins
    if name not in plugins:  # The run ended while this batch was on its way.
        raise RuntimeError(f"This Dask worker does not hold the job {name}.")
    outcomes = []
    try:
        task = plugins[name].task()
        started = time.perf_counter()
        for number in numbers:
            outcomes.append(perform(task, number))
            if time.perf_counter() - started > 2 * _BATCH_SECONDS:
                break
    finally:
        if name not in plugins:  # The run ended while the job was being prepared.
            _prepared.pop(name, None)
    return outcomes, time.perf_counter() - started


def check_client(client: Client) -> None:
    """Raise a clear error unless tasks can be sent to this client."""
    if client.asynchronous:
        raise ValueError("client must be an ordinary Dask client. Create it without asynchronous=True.")
    if client.status in ("closing", "closed"):
        raise ValueError("The Dask client is closed. Create a new one, or run without a client.")


def run_on_cluster(job: Job, ledger: Ledger, client: Client) -> None:
    """Do the ledger's waiting tasks. Only this process writes the checkpoint, so workers need no shared disk."""
    delivery = _Delivery(f"ppnlme-{uuid.uuid4().hex}", pack(job))
    batches: dict[Future, list[int]] = {}
    try:
        _deliver(client, delivery)
        _dispatch(client, delivery.name, ledger, batches)
    except KilledWorker as error:
        error.add_note("Several workers died on the same batch. Give them more memory or a longer time limit.")
        raise
    finally:
        # The cluster may be gone, and that must not hide the outcomes or the first error.
        with suppress(Exception):
            client.cancel(list(batches))
        with suppress(Exception):
            client.unregister_worker_plugin(delivery.name)


def _deliver(client: Client, delivery: _Delivery) -> None:
    for attempt in range(1, _DELIVERY_ATTEMPTS + 1):
        try:
            client.register_plugin(delivery, name=delivery.name)
            return
        except ImportError as error:
            raise ModelError(f"The Dask cluster cannot import ppnlme: {error}. Install it there as here.") from error
        except OSError:  # A worker died as the job was being handed round.
            if attempt == _DELIVERY_ATTEMPTS:
                raise


async def _gathered(client: Client, futures: list[Future]) -> list[Any]:
    """A client's gatherings share one request. If Ctrl-C cancelled that, every later one would fail too."""
    return await asyncio.shield(client.gather(futures, asynchronous=True))


def _dispatch(client: Client, name: str, ledger: Ledger, batches: dict[Future, list[int]]) -> None:
    """Keep a few batches per thread in flight, sized by the speed seen so far. Dask reruns those of a lost worker."""
    size, finished, seconds = 1, 0, 0.0
    threads, counted = 0, -math.inf
    while ledger.waiting or batches:
        if time.monotonic() - counted > 1:
            threads, counted = sum(client.nthreads().values()), time.monotonic()
        # More than can run at once, so that an adaptive cluster sees a backlog and grows.
        in_flight = 3 * threads + 4
        while ledger.waiting and len(batches) < in_flight:
            share = math.ceil(len(ledger.waiting) / in_flight)  # Shrinks near the end, so that workers finish together.
            numbers = [ledger.waiting.popleft() for _ in range(min(size, share))]
            batches[client.submit(_run_batch, name, numbers, key=(name, uuid.uuid4().hex))] = numbers

        ended = [future for future in batches if future.done()]
        succeeded = [future for future in ended if future.status == "finished"]
        for future, (outcomes, elapsed) in zip(succeeded, client.sync(_gathered, client, succeeded), strict=True):
            numbers = batches.pop(future)
            for number, outcome in zip(numbers, outcomes, strict=False):
                ledger.record(number, outcome)
            ledger.waiting.extendleft(reversed(numbers[len(outcomes) :]))
            finished, seconds = finished + len(outcomes), seconds + elapsed
            size = max(1, int(min(4 * finished, _BATCH_SECONDS * finished / max(seconds, 1e-9))))
        for future in ended:
            if future.status in ("error", "cancelled"):
                future.result()

        ledger.tick("waiting for workers" if not threads else "" if finished else "compiling")
        if not succeeded:
            time.sleep(_POLL_SECONDS)
