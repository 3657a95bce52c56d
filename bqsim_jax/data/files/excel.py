"""Rows of an Excel workbook's sheet."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from bqsim_jax.data.checks import listing
from bqsim_jax.data.files.header import find_header
from bqsim_jax.data.files.options import HEAD_ROWS, MOST_BYTES, Options, check_limit
from bqsim_jax.errors import InputError


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_limit(path, sum(member.file_size for member in archive.infolist()), MOST_BYTES, "bytes once unpacked")
        with path.open("rb") as file:  # an open file, because openpyxl judges a path by its suffix
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            with closing(book):
                yield book
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{path.name} is damaged, or is an archive but no Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from error


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    return sheet.iter_rows(values_only=True)


def find_sheet(path: Path, wanted: Sequence[str], options: Options) -> str:
    """The sheet asked for, or else the only one with the wanted columns."""
    with _workbook(path) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if options.sheet is not None:
            if options.sheet not in sheets:
                raise InputError(f"{path.name} has no sheet {options.sheet!r}, only {listing(sheets, most=20)}.")
            return options.sheet
        found = {name: find_header(list(islice(_rows(sheet), HEAD_ROWS)), wanted) for name, sheet in sheets.items()}
        best = max(found, key=found.__getitem__)
    complete = [name for name, header in found.items() if header.matches == len(wanted)]
    if len(complete) > 1:
        raise InputError(f"The sheets {listing(complete)} of {path.name} all have the columns. Pick one with --sheet.")
    if len(sheets) > 1:
        options.tell(f"Read the sheet {best!r} of {path.name}.")
    return best


def read_rows(path: Path, sheet: str) -> Iterator[Sequence[Any]]:
    """The sheet's rows from the top. A formula gives the value that it had when the file was saved."""
    with _workbook(path) as book:
        yield from _rows(book[sheet])
