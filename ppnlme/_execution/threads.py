"""Run tasks on threads of this process. Compiled calls release the GIL, so threads fill the cores."""

import threading
import time
from queue import Empty, SimpleQueue

from ppnlme._execution.ledger import Ledger
from ppnlme._execution.tasks import Job, perform
from ppnlme._runtime import one_blas_thread

_TICK_SECONDS = 0.1
_GRACE_SECONDS = 1.0


@one_blas_thread()
def run_on_threads(job: Job, ledger: Ledger, workers: int) -> None:
    """Do the ledger's waiting tasks. Each thread takes the next number itself: there is no future or queue per task."""
    ledger.tick("compiling")
    task = job.prepare()
    ledger.progress.restart_clock()
    stop = threading.Event()
    endings: SimpleQueue[BaseException | None] = SimpleQueue()

    def work() -> None:
        try:
            while not stop.is_set():
                try:
                    number = ledger.waiting.popleft()
                except IndexError:
                    break
                ledger.record(number, perform(task, number))
        except BaseException as error:
            stop.set()
            endings.put(error)
        else:
            endings.put(None)

    # A compiled call cannot be interrupted and may last minutes. As daemons, the threads do not hold up an exit.
    running = min(workers, len(ledger.waiting))
    threads = [threading.Thread(target=work, name=f"ppnlme-{index}", daemon=True) for index in range(running)]
    try:
        for thread in threads:
            thread.start()
        while running:
            try:
                error = endings.get(timeout=_TICK_SECONDS)
            except Empty:
                ledger.tick()
                continue
            if error is not None:
                raise error
            running -= 1
    finally:
        stop.set()
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(deadline - time.monotonic(), 0))
