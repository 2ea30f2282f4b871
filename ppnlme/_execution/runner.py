"""The one entry point: run a job's numbered tasks, here or on a cluster, and resume them from a checkpoint."""

import os
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from numbers import Integral
from typing import Any

from ppnlme._errors import brief
from ppnlme._execution.checkpoint import Checkpoint, Objections
from ppnlme._execution.cores import usable_cores
from ppnlme._execution.interrupts import remembering_interrupts
from ppnlme._execution.ledger import Ledger
from ppnlme._execution.tasks import Job, Outcome
from ppnlme._execution.threads import run_on_threads

MAX_TASKS = 1_000_000
MAX_WORKERS = 4096
_SPARE_THREADS = 2  # in a run on every core, they fill the gaps while others wait for the GIL


def check_count(count: Any, name: str, limit: int = MAX_TASKS, least: int = 1) -> int:
    """`count` as an int, or a ValueError that names the argument.

    >>> check_count(0, "replicates")
    Traceback (most recent call last):
    ValueError: replicates must be a whole number from 1 to 1,000,000, not 0.
    """
    if isinstance(count, bool) or not isinstance(count, Integral) or not least <= int(count) <= limit:
        raise ValueError(f"{name} must be a whole number from {least} to {limit:,}, not {brief(count)}.")
    return int(count)


def check_workers(workers: Any) -> int:
    """None stands for all cores."""
    return usable_cores() if workers is None else check_count(workers, "workers", MAX_WORKERS)


def check_places(client: Any, checkpoint: Any) -> None:
    """Raise unless each is None, or what `run_tasks` takes."""
    if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and os.fspath(checkpoint)):
        raise ValueError(f"checkpoint must be the path of a folder, not {brief(checkpoint)}.")
    if client is not None:
        # Whoever has a client has imported distributed, which is an extra.
        if "distributed" not in sys.modules or not isinstance(client, sys.modules["distributed"].Client):
            raise ValueError(
                f"client must be a Dask client, not {brief(client)}. Make one with "
                "distributed.Client(cluster or address)."
            )
        from ppnlme._execution import cluster

        cluster.check_client(client)


def run_tasks(
    job: Job,
    count: int,
    *,
    identity: Mapping[str, Any],
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    label: str = "",
    objections: Objections | None = None,
) -> list[Outcome]:
    """The outcomes of tasks 0 to `count` - 1, in that order.

    An outcome must depend only on the task's number and on `identity`, which is JSON and tells this run's checkpoint
    from any other. Tasks run on `workers` threads (default: every usable core) or, given a Dask `client`, on its
    cluster alone. The first exception in a task stops the run and is raised here. `objections` is as in `Checkpoint`.

    >>> class Squares:
    ...     def prepare(self):
    ...         return lambda number: {"square": number**2}
    >>> [int(outcome["square"]) for outcome in run_tasks(Squares(), 4, identity={}, progress=False)]
    [0, 1, 4, 9]
    """
    count = check_count(count, "count")
    workers = check_workers(workers)
    check_places(client, checkpoint)
    keeping = nullcontext() if checkpoint is None else Checkpoint(checkpoint, identity, objections)
    with remembering_interrupts(), keeping as folder:
        ledger = Ledger(count, folder, label, progress)
        try:
            if ledger.waiting and client is not None:
                from ppnlme._execution import cluster

                cluster.run_on_cluster(job, ledger, client)
            elif ledger.waiting:
                run_on_threads(job, ledger, workers + _SPARE_THREADS * (1 < workers == usable_cores()))
        except KeyboardInterrupt as interruption:
            if folder is not None:
                interruption.add_note(
                    f"{len(ledger.outcomes)} of {count} are kept in {checkpoint}. Run again to resume."
                )
            raise
        finally:
            ledger.progress.close(len(ledger.outcomes))
    return [ledger.outcomes[number] for number in range(count)]
