"""Columns of a Stata or SPSS file, with their value labels and missing codes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bqsim_jax.data.checks import listing
from bqsim_jax.data.files.cells import Cells
from bqsim_jax.data.files.header import column_names
from bqsim_jax.data.files.options import MOST_CELLS, MOST_COLUMNS, MOST_ROWS, Options, check_limit
from bqsim_jax.data.files.parquet import typed_column
from bqsim_jax.data.tables import level_name, widened
from bqsim_jax.errors import InputError

OLD_STATA = range(102, 116)  # the first byte of a file from before Stata 13


def program_of(start: bytes) -> str | None:
    """The program that wrote a file which starts so, if it is one of the two."""
    if start.startswith((b"$FL2", b"$FL3")):
        return "SPSS"
    is_old = len(start) > 3 and start[0] in OLD_STATA and start[1] <= 2 and start[2:4] == b"\1\0"
    return "Stata" if is_old or start.startswith(b"<stata_d") else None


class Labelled:
    """The same face as `Grid`. A value that the file declares as missing is a gap."""

    def __init__(self, path: Path, program: str, wanted: Sequence[str], options: Options) -> None:
        self.path, self._program, self._options = path, program, options
        self._about = self._read(metadataonly=True)[1]
        check_limit(path, self._about.number_rows or 0, MOST_ROWS, "rows")
        check_limit(path, len(self._about.column_names), MOST_COLUMNS, "columns")
        self.names = column_names(self._about.column_names, wanted)

    def _read(self, **options: Any) -> tuple:
        import pyreadstat

        read = pyreadstat.read_sav if self._program == "SPSS" else pyreadstat.read_dta
        try:
            return read(str(self.path), encoding=self._options.encoding, dates_as_pandas_datetime=True, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            raise InputError(
                f"{self.path.name} cannot be read as a file of {self._program} ({error}). If its text is in another "
                "encoding, name that, as in --encoding cp1251. Or else save it again, or as CSV."
            ) from error

    def marks(self) -> set[str]:
        """Typed columns say nothing about how text is written."""
        return set()

    def cells(self, names: Sequence[str], numbers: Sequence[str] = ()) -> list[Cells | pd.Series]:
        """The named columns, with rows numbered from 1. Those among `numbers` keep their codes."""
        stored = [self._about.column_names[self.names.index(name)] for name in names]
        check_limit(self.path, (self._about.number_rows or 0) * len(names), MOST_CELLS, "cells in use")
        frame = self._read(usecols=stored)[0]
        if frame.empty:
            raise InputError(f"{self.path.name} has columns but no rows.")
        columns = [self._values(frame[source], name in numbers) for name, source in zip(names, stored, strict=True)]
        self._note_encoding(columns)
        arrays = (pa.chunked_array([pa.array(column, from_pandas=True)]) for column in columns)
        return [typed_column(name, array, self._options) for name, array in zip(names, arrays, strict=True)]

    def _values(self, column: pd.Series, keeps_codes: bool) -> pd.Series:
        if self._about.readstat_variable_types[column.name] == "float" and column.dtype.kind == "f":
            column = pd.Series(widened(column.to_numpy(np.float32)), name=column.name)
        labels = self._about.variable_value_labels.get(column.name, {})
        is_labelled = column.isin(list(labels))
        if not is_labelled.any():
            return column
        if is_labelled[column.notna()].all() and not keeps_codes:
            return column.map(labels).astype(object)
        shown = (f"{level_name(code)} = {labels[code]}" for code in sorted(column[is_labelled].unique()))
        self._options.tell(
            f"Column {column.name!r} is read as its codes, though some have labels ({listing(shown, quote=False)}). "
            "If one stands for a missing value, give it with --na."
        )
        return column

    def _note_encoding(self, columns: list[pd.Series]) -> None:
        """Before Stata 14 a file does not say which encoding it has."""
        texts = (cell for column in columns if column.dtype.kind == "O" for cell in column.dropna().unique())
        with self.path.open("rb") as file:
            start = file.read(64)
        is_unstated = self._program == "Stata" and (start[0] in OLD_STATA or b"<release>117" in start)
        if is_unstated and not self._options.encoding and not all(str(cell).isascii() for cell in texts):
            self._options.tell(
                f"{self.path.name} does not state its encoding, so it was read as Windows-1252. Numbers are not "
                "affected; if names look wrong, give --encoding."
            )
