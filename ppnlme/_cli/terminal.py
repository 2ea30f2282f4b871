"""What the command line prints: warnings and errors as plain sentences."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ppnlme._cli.model_file import in_brief, place_in
from ppnlme._errors import ConvergenceWarning, DataError, DataWarning, ModelError
from ppnlme._printable import spell_on_standard_streams

_INTERRUPTED = 130  # what a shell reports after Ctrl-C
# The library's messages give cures in Python.
_FLAGS = {
    "subject=": "--subject COLUMN",
    "covariates=": "--covariate COLUMN",
    "columns=": "--column ARGUMENT=COLUMN (for None, leave COLUMN empty)",
    "categories=": "--categories COLUMN=FIRST,SECOND",
    "occasion=": "--occasion COLUMN",
    "repeated_ids": "--repeated-ids merge or split",
    "routes=": "--route ADM=COMPARTMENT",
    "init=": "--init NAME=VALUE",
    "fixed=": "--fixed NAME=VALUE",
    "strata=": "--strata COLUMN",
}


class Commands(click.Group):
    """Commands whose output, and help, can be written in any encoding."""

    def main(self, *args: Any, **options: Any) -> Any:
        spell_on_standard_streams()
        return super().main(*args, **options)


@contextmanager
def plain_messages(model_file: Path | None = None) -> Iterator[None]:
    """Print each warning once, and end on bad input with one message. Only a fault of ppnlme's keeps its traceback."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            click.echo(f"Warning: {with_flags(str(message))}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        try:
            yield
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Finished work is kept: run the same command to resume.", err=True)
            raise SystemExit(_INTERRUPTED) from None
        except BrokenPipeError:  # click ends quietly, as after `| head`
            raise
        except Exception as error:
            place = place_in(model_file, error)
            if isinstance(error, DataError | ModelError):
                message = with_flags(str(error))
            elif isinstance(error, OSError) and not place:
                message = error.strerror if error.strerror and not error.filename else str(error)
            elif place or isinstance(error, ValueError | MemoryError):
                message = in_brief(error)
            else:
                raise
            raise click.ClickException(f"{place}: {message}" if place else message) from error


def with_flags(message: str) -> str:
    """A message, with the flags for the Python options that it mentions.

    >>> print(with_flags("Try other starts (init=)."))
    Try other starts (init=).
    On the command line, init is --init NAME=VALUE.
    """
    flags = [f"{option.rstrip('=')} is {flag}" for option, flag in _FLAGS.items() if option in message]
    return f"{message}\nOn the command line, {'; '.join(flags)}." if flags else message
