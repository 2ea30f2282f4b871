"""Progress and time left on standard error: a bar for a person, an occasional line for a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tqdm import tqdm

from ppnlme._compiling import WATCHERS

_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 600.0
_COUNTS = "{n_fmt}/{total_fmt} [{elapsed} elapsed, {remaining} left{postfix}]"


class Progress:
    """Shows how many of `total` tasks are done. The `initial` ones, from a checkpoint, do not count towards speed."""

    def __init__(self, total: int, initial: int, label: str, enabled: bool) -> None:
        self._total, self._initial = total, initial
        self._prefix = f"{label}: " if label else ""
        self._enabled = enabled and sys.stderr is not None
        self._started, self._pause = time.monotonic(), _FIRST_PAUSE
        self._next_line = self._started + self._pause
        self._bar, self._waiting = None, ""
        if self._enabled and _is_interactive():
            self._bar = tqdm(
                total=total,
                initial=initial,
                desc=self._prefix,
                bar_format="{desc}{percentage:3.0f}%|{bar}| " + _COUNTS,
                file=sys.stderr,
                dynamic_ncols=sys.stderr.isatty(),
                miniters=0,
                smoothing=0,  # Tasks vary at random, so the mean speed predicts best.
            )
            WATCHERS.append(self._watch)

    def restart_clock(self) -> None:
        """Leave the time spent so far, on compiling, out of the estimate of the time left."""
        self._started = time.monotonic()
        if self._bar is not None:
            self._bar.start_t = self._bar.last_print_t = time.time()

    def show(self, done: int, note: str = "") -> None:
        """Report that `done` tasks are finished in all."""
        if self._bar is not None:
            _set_note(self._bar, self._waiting or note)
            self._bar.update(done - self._bar.n)
        elif self._enabled and time.monotonic() >= self._next_line:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            self._next_line = time.monotonic() + self._pause
            self._write_line(done, note)

    def close(self, done: int) -> None:
        """Leave the final count on the screen, or in the log."""
        if self._bar is not None:
            WATCHERS.remove(self._watch)
            self._waiting = ""
            self.show(done)
            self._bar.close()
        elif self._enabled:
            self._write_line(done, "")

    def _watch(self, doing: str) -> None:
        self._waiting = doing
        _set_note(self._bar, doing)

    def _write_line(self, done: int, note: str) -> None:
        elapsed = time.monotonic() - self._started
        counts = tqdm.format_meter(done, self._total, elapsed, bar_format=_COUNTS, postfix=note, initial=self._initial)
        with suppress(OSError):  # A closed pipe or a full log must not end the run.
            print(self._prefix + counts, file=sys.stderr, flush=True)


@contextmanager
def passing_line(label: str, enabled: bool, unit: str = "", total: int | None = None) -> Iterator[tqdm]:
    """A line on a terminal, gone when the work is done, that counts in `unit`s and says when JAX traces or compiles."""
    form, disable = None if unit else "{desc}: [{elapsed}{postfix}]", None if enabled else True
    with tqdm(desc=label, total=total, unit=f" {unit}", bar_format=form, disable=disable, leave=False) as bar:
        WATCHERS.append(watch := lambda doing: None if bar.disable else _set_note(bar, doing))
        try:
            yield bar
        finally:
            WATCHERS.remove(watch)


def _set_note(bar: tqdm, note: str) -> None:
    if note != (bar.postfix or ""):
        bar.set_postfix_str(note)


def _is_interactive() -> bool:
    # A notebook's stream is no terminal, but redraws a line after a carriage return as one does.
    return sys.stderr.isatty() or "ipykernel" in sys.modules
