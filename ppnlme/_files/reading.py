"""The one way in: a file of any supported format, or a DataFrame, becomes a clean sheet."""

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ppnlme._errors import DataError
from ppnlme._files.binary import read_parquet, read_transport, read_workbook
from ppnlme._files.delimited import read_delimited
from ppnlme._files.limits import check_limit
from ppnlme._files.options import TableOptions
from ppnlme._files.sheet import Sheet, clean, from_frame

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx without a password",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"%PDF": "a PDF document. Export the table as CSV",
    b"**COMPRESSED**": "a SAS CPORT file. Export it with the XPORT engine, or as CSV",
    b"HEADER RECORD*******LIBV8": "a SAS transport file of version 8. Export it as version 5, or as CSV",
    bytes(12) + b"\xc2\xea\x81\x60": "a .sas7bdat file. Export it as SAS transport (.xpt), or as CSV",
}


def read_table(
    path: str | os.PathLike[str], *, subject: str | None = None, sheet: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    r"""Read delimited text, an Excel workbook, Parquet or SAS transport (version 5), as `fit` would.

    The format comes from the content, so any extension will do. xls, sas7bdat and compressed files are not read.

    Args:
        path: The file.
        subject: The column whose labels stay as typed, so that 007 is not 7; by default id or subject. They become
            integers if all are plain integers.
        sheet: The worksheet; by default the one visible sheet that has a subject column.
        encoding: A code page. Without it, UTF-8 and UTF-16 are recognised, and UTF-32 by its byte-order mark. Anything
            else is read as Windows-1252, with a warning.

    **What is read**

    - Cells separated by commas, semicolons, tabs, bars or white space, with any line ends. Titles above the header,
      empty rows and spaces around cells are dropped.
    - Missing values: an empty cell, ``.``, ``NA``, ``N/A``, ``#N/A``, ``<NA>``, ``NaN`` or ``NULL``, in any case,
      unless it is a level in `categories`.
    - Decimal points or commas, and digits grouped by spaces or apostrophes. TRUE and FALSE count as 1 and 0.
    - A workbook's hidden and filtered rows, and the stored value of a formula.

    **What is left out**

    - Rows that begin with ``#``; with ``@`` under a header that begins with ``@``; with ``C`` under a first column
      named C. In a DataFrame, ``#`` needs a header that begins with ``#``.
    - With a warning, rows such as ``C12,…`` in a first column of numbers, or ``C,…`` in one that is otherwise empty.
      They are kept, with a warning, if they are over two and over a quarter of the rows, or may be data: CS01 beside
      S01, or a lone C among numbers that are not subjects. ``columns={"C": None}`` says that they are data.

    **What raises `DataError`**, since it could be read in two ways

    - Numbers like 1,250 or 1.250 whose mark may separate thousands. Numbers like 2,5 in the file settle it; without
      any, a file with semicolons has decimal commas and any other has points.
    - A row with more or fewer values than the header, numbers in an unnamed column, or an unclosed quote.
    - A column name twice, the header again further down, a row of units, or a subject labelled Total, Sum or Mean.
    - A formula that was never calculated: it has no stored value, or the 0 that a library such as XlsxWriter stores.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "study.csv")
        ...     _ = path.write_text("Study 12\nID;TIME;DV\n007;0,5;.\n7;1,5;2,25\n")
        ...     read_table(path)
            ID  TIME    DV
        0  007   0.5   NaN
        1    7   1.5  2.25
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not {type(path).__name__}.")
    options = TableOptions(subject=subject)
    return pd.DataFrame(clean(_read_file(Path(path), options.subject, sheet, encoding), options).columns)


def load_sheet(data: Data, options: TableOptions) -> Sheet:
    """A clean copy of the user's data."""
    if isinstance(data, pd.DataFrame):
        return clean(from_frame(data), options)
    if isinstance(data, str | os.PathLike):
        return clean(_read_file(Path(data), options.subject), options)
    raise DataError(f"The data must be a pandas DataFrame or the path of a file, not {type(data).__name__}.")


def _read_file(path: Path, subject: str | None, sheet: str | None = None, encoding: str | None = None) -> Sheet:
    """Choose the reader by the file's content, since NONMEM files have any extension."""
    path = Path(os.path.expanduser(path))
    try:
        if not path.is_file():
            problem = "is not a regular file" if path.exists() else "does not exist"
            raise DataError(f"The data file {str(path)!r:.300} {problem}. Check the path and the working directory.")
        check_limit(path.name, "bytes", path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise DataError(f"The data file {str(path)!r:.300} cannot be opened: {error.strerror}.") from None
    for signature, description in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise DataError(f"{path.name} is {description}.")
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(path, subject, sheet)
    if sheet is not None:
        raise DataError(f"{path.name} is not a workbook, so it has no sheet {sheet!r}. Leave out sheet=.")
    if start.startswith(b"PAR1\x15"):
        return read_parquet(path)
    if start.startswith(b"HEADER RECORD*******LIBRARY"):
        return read_transport(path, encoding)
    return read_delimited(path, subject, encoding)
