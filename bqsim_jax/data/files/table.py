"""Opening a file by what it holds, whatever its suffix, and reading the columns that are asked for."""

import gzip
import os
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from bqsim_jax.data.files import excel, text
from bqsim_jax.data.files.cells import Cells
from bqsim_jax.data.files.grid import Grid
from bqsim_jax.data.files.labelled import Labelled, program_of
from bqsim_jax.data.files.options import MOST_BYTES, Options, check_limit
from bqsim_jax.data.files.parquet import Parquet
from bqsim_jax.data.tables import require_columns
from bqsim_jax.errors import InputError

GZIP = b"\x1f\x8b"
# First bytes of files that users may take for tables.
UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx without a password",
    b"RDX": "an R data file. Write it as CSV",
    b"X\n\0\0\0": "an R data file. Write it as CSV",
    GZIP: "compressed twice. Unpack it",
    b"\x89HDF": "a netCDF or HDF5 file, such as a saved fit, and not a table. Check the order of the arguments",
    b"%PDF": "a PDF document. Export the table as CSV",
}


@dataclass(frozen=True)
class Table:
    """A file whose header has been found. Only columns that are read can cause an error."""

    source: Grid | Parquet | Labelled
    commas: bool  # whether commas separate the cells
    folder: TemporaryDirectory | None = None  # holds an unpacked file for as long as the table lives

    @property
    def empty(self) -> pd.DataFrame:
        """The named columns, without rows. Unnamed ones, such as R's row names, are no data."""
        return pd.DataFrame(columns=pd.Index([name for name in self.source.names if name], dtype=object), dtype=float)

    def read(
        self,
        names: Sequence[str],
        *,
        numbers: Collection[str] = (),
        factors: Mapping[str, Sequence[str]] | None = None,
        labels: Collection[str] = (),
        codes: Collection[str] = (),
    ) -> pd.DataFrame:
        """The columns `names`, with the file's row numbers as labels.

        Args:
            numbers: Columns that must hold numbers, dates or durations.
            factors: Columns that hold levels, each with the levels known so far.
            labels: Columns to keep as text. Any other is numbers if most of its cells are, and else a factor.
            codes: Columns of a Stata or SPSS file that keep their codes, as `numbers` do, and not their labels.
        """
        require_columns(self.empty, names, self.source.path.name)
        source = self.source
        columns: Sequence[Cells | pd.Series]
        columns = source.cells(names, [*numbers, *codes]) if isinstance(source, Labelled) else source.cells(names)
        found = self.source.marks().union(*(cells.marks for cells in columns if isinstance(cells, Cells)))

        def convert(cells: Cells | pd.Series) -> pd.Series:
            if isinstance(cells, pd.Series):
                return cells
            # Between commas 1.234 has a decimal point, unless a decimal comma elsewhere casts doubt on that.
            marks = found | {"."} if self.commas and not cells.has_commas else found
            if cells.name in numbers:
                return cells.numbers(marks)
            if factors and cells.name in factors:
                return cells.levels(factors[cells.name], marks)
            return cells.names() if cells.name in labels else cells.guess(marks)

        return pd.DataFrame(dict(zip(names, map(convert, columns), strict=True)))


def _start(path: Path) -> bytes:
    with path.open("rb") as raw:
        return raw.read(8)


def _unpacked(path: Path, folder: Path) -> Path:
    """A copy of a gzipped file under the same name."""
    try:
        with gzip.open(path) as packed, (folder / path.name).open("wb") as copy:
            while block := packed.read(text.BLOCK):
                check_limit(path, copy.tell() + len(block), MOST_BYTES, "bytes once unpacked")
                copy.write(block)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"{path.name} is a gzip file that is damaged or cut short ({error}). Write it again."
        ) from error
    return folder / path.name


def open_table(file: str | os.PathLike[str], wanted: Sequence[str], options: Options) -> Table:
    """Open a CSV, TSV, Excel, Parquet, Stata or SPSS file, gzipped or not. Its header has the `wanted` names."""
    path = Path(file)
    if not path.is_file():
        raise InputError(f"{path} is not a file." if path.exists() else f"There is no file {path}.")
    check_limit(path, path.stat().st_size, MOST_BYTES, "bytes")
    folder = TemporaryDirectory() if _start(path).startswith(GZIP) else None
    path = _unpacked(path, Path(folder.name)) if folder else path
    start = _start(path)
    for magic, what in UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"{path.name} is {what}.")
    source: Grid | Parquet | Labelled
    separator = None
    if start.startswith((b"PAR1\x15", b"PAR1\x00")):  # with the next byte, since PAR1 can be a column's name
        source = Parquet(path, wanted, options)
    elif program := program_of(start):
        source = Labelled(path, program, wanted, options)
    elif start.startswith(b"PK\x03\x04"):
        source = Grid(
            path, partial(excel.read_rows, path, excel.find_sheet(path, wanted, options)), wanted, options, None
        )
    else:
        options = text.with_encoding(path, wanted, options)
        encoding = str(options.encoding)
        separator = options.separator or text.find_separator(path, encoding, wanted)
        source = Grid(path, partial(text.read_rows, path, encoding, separator), wanted, options, separator)
    table = Table(source, separator == ",", folder)
    require_columns(table.empty, wanted, path.name)
    return table
