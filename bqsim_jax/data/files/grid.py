"""The table inside the rows of a text file or a sheet: below any title, without blank rows or row names."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bqsim_jax.data.checks import counted
from bqsim_jax.data.files.cells import PADDING, Cells
from bqsim_jax.data.files.header import column_names, find_header
from bqsim_jax.data.files.options import HEAD_ROWS, MOST_CELLS, MOST_COLUMNS, MOST_ROWS, Options, check_limit
from bqsim_jax.data.tables import level_name
from bqsim_jax.errors import InputError

# Cells held as Python strings at a time; Arrow then keeps them in a fifth of the memory.
BATCH_CELLS = 200_000
TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average)\s*:?\s*", re.IGNORECASE)

Row = Sequence[Any]


def _blank(row: Row) -> bool:
    return not any(cell is not None and str(cell).strip(PADDING) for cell in row)


class Grid:
    """A header and the rows below it. `separator` is None for a sheet, whose cells are typed and may be left out."""

    def __init__(
        self,
        path: Path,
        rows: Callable[[], Iterator[Row]],
        wanted: Sequence[str],
        options: Options,
        separator: str | None,
    ) -> None:
        self.path, self._rows, self._options, self._separator = path, rows, options, separator
        head = list(islice(rows(), HEAD_ROWS))
        if all(map(_blank, head)):
            raise InputError(f"{path.name} is empty, or has no header in its first {HEAD_ROWS} rows.")
        check_limit(path, max(map(len, head)), MOST_COLUMNS, "columns")
        self._top = 1 - find_header(head, wanted).earliness  # rows down to the header
        self.names = column_names(head[self._top - 1], wanted)
        while self.names and not self.names[-1]:
            self.names.pop()
        self._width = len(head[self._top - 1])
        self._sample = [row for row in head[self._top :] if not _blank(row)]
        if self._row_names_lack_a_header():
            self.names.insert(0, "")
            self._width += 1
        if not all(map(_blank, head[: self._top - 1])):
            options.tell(f"Skipped the text above the header, which is in row {self._top} of {path.name}.")

    def _row_names_lack_a_header(self) -> bool:
        """R's write.table gives every row one more cell than the header: a name of its own, in front."""
        rows = self._sample
        if self._separator is None or not rows or any(len(row) != self._width + 1 for row in rows):
            return False
        if _blank([row[-1] for row in rows]) or len({row[0] for row in rows}) < len(rows):
            return False
        # With commas, a first column of 1,5 or 12,345 without quotes looks the same. R's row numbers rise.
        first = [row[0] for row in rows]
        if self._separator == "," and all(re.fullmatch(r"-?\d+", cell) for cell in first):
            return first == sorted(first, key=int)
        return True

    def marks(self) -> set[str]:
        """The decimal marks that the first rows need, in any column."""
        sample = [self._padded(row) for row in self._sample]
        if self._separator == "," and not any("," in cell for row in sample for cell in row):
            return set()  # nothing to learn, as the point is the rule here
        rows = pd.RangeIndex(len(sample))
        columns = ([row[j] for row in sample] for j in range(len(self.names)))
        return set().union(*(Cells("", *self._arrays(cells), rows, self._options).marks for cells in columns))

    def cells(self, names: Sequence[str]) -> list[Cells]:
        """The named columns, labelled by row as a spreadsheet would show them."""
        positions = [self.names.index(name) for name in names]
        pieces: list[list[tuple[pa.Array, np.ndarray]]] = [[] for _ in names]
        labels: list[int] = []
        body = self._body()
        while batch := list(islice(body, max(1, BATCH_CELLS // len(self.names)))):
            numbers, rows = zip(*batch, strict=True)
            labels += numbers
            check_limit(self.path, len(labels), MOST_ROWS, "rows")
            check_limit(self.path, len(labels) * len(names), MOST_CELLS, "cells in use")
            for piece, j in zip(pieces, positions, strict=True):
                piece.append(self._arrays([row[j] for row in rows]))
        if not labels:
            raise InputError(f"{self.path.name} has a header but no rows.")
        index = pd.Index(labels)
        return [
            Cells(
                name,
                pa.concat_arrays([t for t, _ in piece]),
                np.concatenate([s for _, s in piece]),
                index,
                self._options,
            )
            for name, piece in zip(names, pieces, strict=True)
        ]

    def _padded(self, row: Row) -> Row:
        return row if len(row) >= len(self.names) else [*row, *[""] * (len(self.names) - len(row))]

    def _body(self) -> Iterator[tuple[int, Row]]:
        least, blanks, labelled = len(self.names), 0, set()
        last: tuple[int, Row] = (0, ())
        for number, row in enumerate(islice(self._rows(), self._top, None), self._top + 1):
            if _blank(row):
                check_limit(self.path, number, 2 * MOST_ROWS, "rows")
                continue
            if self._separator and len(row) != self._width and (len(row) < least or not _blank(row[self._width :])):
                raise InputError(
                    f"Row {number} of {self.path.name} has {counted(len(row), 'cell')}, but the header has "
                    f"{self._width}: {self._separator.join(row)[:60]!r}. Remove notes, complete the row, and put "
                    f"quotes around cells that hold {self._separator!r}."
                )
            blanks += number - max(last[0], self._top) - 1
            if number <= HEAD_ROWS and last[0]:
                labelled |= self._total_labels(last[1])
            last = (number, self._padded(row))
            yield last
        for label in self._total_labels(last[1]) - labelled:  # a word that other rows have is a level
            raise InputError(f"Row {last[0]} of {self.path.name} says {label!r}, so it is no observation. Remove it.")
        if blanks:
            self._options.tell(f"Skipped {counted(blanks, 'blank row')} in {self.path.name}.")

    @staticmethod
    def _total_labels(row: Row) -> set[str]:
        return {cell for cell in row if isinstance(cell, str) and TOTAL.fullmatch(cell)}

    def _arrays(self, cells: list[Any]) -> tuple[pa.Array, np.ndarray]:
        if self._separator:
            return pa.array(cells, pa.large_string()), np.full(len(cells), np.nan)
        text = pa.array(["" if cell is None else level_name(cell) for cell in cells], pa.large_string())
        return text, np.array([cell if type(cell) in (int, float) else np.nan for cell in cells], np.float64)
