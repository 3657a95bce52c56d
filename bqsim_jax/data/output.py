"""Writing files: whole or not at all, and with users' text still text in a spreadsheet."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bqsim_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA_STARTS = ("=", "+", "-", "@")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block ends without an error.

    Missing folders are made. A crash or a full disk leaves an existing file as it was.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))  # write through a link, not over it
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    temporary = target.with_name(f".{secrets.token_hex(6)}.tmp{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from error
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _as_text(cell: Any) -> Any:
    dangerous = isinstance(cell, str) and (cell.lstrip().startswith(FORMULA_STARTS) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if dangerous else cell


def csv_text(frame: "pd.DataFrame") -> str:
    """A table at full precision. Named index levels become columns; an unnamed index is left out.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    table = frame.reset_index(drop=all(name is None for name in frame.index.names))
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            table.isetitem(position, table.iloc[:, position].astype(object).map(_as_text))
    # With CRLF, as RFC 4180 has it, a cell that holds either character is quoted and cannot start a new row.
    return table.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Write `csv_text` atomically. Non-ASCII text gets a byte-order mark, without which Excel misreads it."""
    text = csv_text(frame)
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
