"""The errors and warnings that users catch."""

_LONGEST_SHOWN = 60


class DataError(ValueError):
    """The table cannot be used as it is. The message names the file, row, column or subject, and the cure.

    In a text file the row is the line number, and in a workbook the sheet's row. In a DataFrame, Parquet or SAS file,
    rows count from 1 by position, whatever the index: row 17 is ``frame.iloc[16]``.

    Examples:
        >>> issubclass(DataError, ValueError)
        True
    """


class ModelError(ValueError):
    """The program cannot be used as it is. The message names the site or parameter, and the cure.

    Examples:
        >>> issubclass(ModelError, ValueError)
        True
    """


class ConvergenceWarning(UserWarning):
    """A result was produced, but there is a stated reason to doubt it.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)  # stop at a doubtful result
    """


class DataWarning(UserWarning):
    """The table was used, but not all of it in the way that its author may expect.

    Examples:
        >>> issubclass(DataWarning, UserWarning)
        True
    """


def brief(value: object) -> str:
    """A wrong argument, for a message. What prints at length, as a result or a table does, is named by its type.

    >>> brief(0.5), brief(list(range(1000))), brief("x" * 100)[-5:]
    ('0.5', 'a list', 'xx...')
    """
    text, kind = repr(value), type(value).__name__
    if len(text) <= _LONGEST_SHOWN and "\n" not in text:
        return text
    return f"{text[:_LONGEST_SHOWN]}..." if isinstance(value, str) else f"{'an' if kind[0] in 'AEIOU' else 'a'} {kind}"
