"""Columns of a Parquet file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bqsim_jax.data.files.cells import Cells
from bqsim_jax.data.files.header import column_names
from bqsim_jax.data.files.options import MOST_BYTES, MOST_CELLS, MOST_COLUMNS, MOST_ROWS, Options, check_limit
from bqsim_jax.data.tables import parse_numbers
from bqsim_jax.errors import InputError

TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())


class Parquet:
    """The same face as `Grid`. Columns keep their types, and only text is read as a text file's would be."""

    def __init__(self, path: Path, wanted: Sequence[str], options: Options) -> None:
        self.path, self._options = path, options
        with self._open() as file:
            self._stored = file.schema_arrow.names
            check_limit(path, file.metadata.num_rows, MOST_ROWS, "rows")
        check_limit(path, len(self._stored), MOST_COLUMNS, "columns")
        self.names = column_names(self._stored, wanted)

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            with self.path.open("rb") as raw, pq.ParquetFile(raw) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{self.path.name} is a damaged Parquet file ({error}). Write it again.") from error

    def marks(self) -> set[str]:
        """Typed columns say nothing about how text is written."""
        return set()

    def cells(self, names: Sequence[str]) -> list[Cells | pd.Series]:
        """The named columns, with rows numbered from 1."""
        stored = [self._stored[self.names.index(name)] for name in names]
        with self._open() as file:
            groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
            chunks = (group.column(j) for group in groups for j in range(group.num_columns))
            size = sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in stored)
            check_limit(self.path, size, MOST_BYTES, "bytes once unpacked")
            check_limit(self.path, file.metadata.num_rows * len(names), MOST_CELLS, "cells in use")
            table = file.read(stored)
        if not len(table):
            raise InputError(f"{self.path.name} has columns but no rows.")
        return [typed_column(name, table[source], self._options) for name, source in zip(names, stored, strict=True)]


def typed_column(name: str, column: pa.ChunkedArray, options: Options) -> Cells | pd.Series:
    """Text as cells, and anything else in its own type."""
    rows = pd.RangeIndex(1, len(column) + 1)
    if column.type in TEXT_TYPES:
        return Cells(name, column.cast(pa.large_string()).combine_chunks(), np.full(len(rows), np.nan), rows, options)
    if pa.types.is_nested(column.type):
        raise InputError(f"Column {name!r} holds {column.type}, not one value a row. Flatten it, or leave it out.")
    series = column.to_pandas().set_axis(rows).rename(name)
    codes = parse_numbers(pd.Series(options.na or (), dtype=object))
    return series.mask(series.isin(codes)) if len(codes) else series
