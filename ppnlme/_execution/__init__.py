"""Numbered tasks run on threads or Dask, with checkpoints."""

from ppnlme._execution.checkpoint import MADE_BY, Checkpoint, Identity, differences
from ppnlme._execution.cores import usable_cores
from ppnlme._execution.memory import usable_memory
from ppnlme._execution.progress import Progress, passing_line
from ppnlme._execution.runner import MAX_TASKS, MAX_WORKERS, check_count, check_places, check_workers, run_tasks
from ppnlme._execution.shipping import Parcel
from ppnlme._execution.tasks import Job, Outcome, Task, perform

__all__ = [
    "MADE_BY",
    "MAX_TASKS",
    "MAX_WORKERS",
    "Checkpoint",
    "Identity",
    "Job",
    "Outcome",
    "Parcel",
    "Progress",
    "Task",
    "check_count",
    "check_places",
    "check_workers",
    "differences",
    "passing_line",
    "perform",
    "run_tasks",
    "usable_cores",
    "usable_memory",
]
