"""Rows of a delimited text file, whatever its encoding and separator."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

from bqsim_jax.data.files import code_pages
from bqsim_jax.data.files.header import Header, find_header
from bqsim_jax.data.files.options import HEAD_ROWS, LONGEST_LINE, Options, check_limit
from bqsim_jax.errors import InputError

BLOCK = 1 << 20  # bytes read at a time
SEPARATORS = ("\t", ",", ";", "|")  # the first wins in a file of one column, whose cells may hold the others
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# A file is binary if more than this share of its bytes are these. NULs alone may be damage to a text.
CONTROL_BYTES, CONTROL_SHARE = re.compile(rb"[\x01-\x08\x0e-\x1f]"), 0.002
# UTF-8's accented Latin letters and punctuation, which read as nonsense in a Western code page.
UTF8_TEXT = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\x88][\x80-\xbf]")
# One quoted cell, as far as its closing quote, and any padding before the separator.
PADDED_QUOTE = r'((?:^|{0}) *"(?:[^"]|"")*") +(?={0}|\r|\n|$)'


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(BLOCK), b"")


def _undecodable(path: Path, encoding: str) -> str | None:
    """Where the file first breaks the encoding, or None."""
    line = 1
    try:
        for text in codecs.iterdecode(_blocks(path), encoding):
            line += text.count("\n")
    except UnicodeDecodeError as error:
        line += error.object[: error.start].count(b"\n")
        return f"line {line} has the byte 0x{error.object[error.start]:02x}"
    except UnicodeError as error:
        return str(error)
    return None


def _refuse_nul(path: Path, encoding: str) -> None:
    line = 1
    for text in codecs.iterdecode(_blocks(path), encoding, "replace"):
        before, nul, _ = text.partition("\0")
        line += before.count("\n") or before.count("\r")
        if nul:
            raise InputError(
                f"Row {line} of {path.name} holds a NUL character, a sign of a damaged file. Remove it, or export the "
                "table again."
            )


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero byte, always on the same side.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def with_encoding(path: Path, wanted: Sequence[str], options: Options) -> Options:
    """The encoding given or marked, else UTF-8, else a legacy one with a note. The whole file is checked."""
    start = next(_blocks(path), b"")
    stated = options.encoding or _marked_encoding(start)
    try:
        "".encode(stated or "utf-8")
    except LookupError as error:
        raise InputError(f"Unknown encoding {stated!r}. Use a name such as utf-8, cp1252 or shift_jis.") from error
    if stated is None and b"\0" in start and len(CONTROL_BYTES.findall(start)) > CONTROL_SHARE * len(start):
        raise InputError(f"{path.name} is not text. Save it as CSV, TSV, .xlsx or Parquet.")
    fault = _undecodable(path, stated or "utf-8")
    if not (stated and fault):
        _refuse_nul(path, stated or "latin-1")
    if fault is None:
        return replace(options, encoding=stated or "utf-8")
    lines = b"\n".join(
        islice((line for block in _blocks(path) for line in block.splitlines() if not line.isascii()), 5000)
    )
    open_ones = (
        [] if stated else [name for name in code_pages.candidates(lines, wanted) if not _undecodable(path, name)]
    )
    western = not code_pages.foreign_words(lines)
    if stated or (western and (not open_ones or any(map(UTF8_TEXT.search, _blocks(path))))):
        raise InputError(
            f"{path.name} is not all {stated or 'UTF-8'}: {fault}. Save it as UTF-8, or name its code page, as in "
            "--encoding cp1250."
        )
    if len(open_ones) == 1:
        name = "Windows-1252" if open_ones == [code_pages.WESTERN] else open_ones[0]
        options.tell(
            f"{path.name} is not UTF-8 ({fault}), so it was read as {name}. Numbers are not affected; "
            "if names look wrong, give --encoding."
        )
        return replace(options, encoding=open_ones[0])
    word = max(code_pages.foreign_words(lines), key=len, default=b"")[:40]
    readings = (f"{word.decode(name, 'replace')!r} with --encoding {name}" for name in (*open_ones, code_pages.WESTERN))
    doubt = (
        f"{path.name} is not UTF-8, and its words do not show which encoding it has. One is {', or '.join(readings)}."
    )
    return replace(options, encoding="latin-1", garbled=f"{doubt} Name the encoding, or save the file as UTF-8.")


def read_rows(path: Path, encoding: str, separator: str, *, strict: bool = True) -> Iterator[list[str]]:
    """The file's rows. Unless `strict` is off, a stray quote, which could swallow rows, is an error."""
    padded = re.compile(PADDED_QUOTE.format(re.escape(separator)))

    def lines() -> Iterator[str]:
        with path.open(encoding=encoding, newline="") as file:
            for line in iter(lambda: file.readline(LONGEST_LINE + 1), ""):
                check_limit(path, len(line), LONGEST_LINE, "characters in a line")
                line = line.lstrip("\ufeff")
                yield padded.sub(r"\1", line) if '" ' in line and separator != " " else line

    reader, start = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=strict), 1
    try:
        for row in reader:
            yield row
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"Line {start} of {path.name} has a stray or unclosed quote, or a cell of over "
                f"{csv.field_size_limit():,} characters. Close the quote, and double any quote inside a quoted cell."
            ) from error


def find_separator(path: Path, encoding: str, wanted: Sequence[str]) -> str:
    """The separator under which a row looks most like a header with the wanted names."""

    def head(separator: str) -> list[list[str]]:
        return list(islice(read_rows(path, encoding, separator, strict=False), HEAD_ROWS))

    found: dict[str, Header] = {separator: find_header(head(separator), wanted) for separator in SEPARATORS}
    best = max(SEPARATORS, key=found.__getitem__)
    if found[best].matches < len(wanted):  # spaces come last, or the words of a title could pass for a header
        rows = head(" ")
        spaced = find_header(rows, wanted)
        below = rows[1 - spaced.earliness :][:1]
        if spaced.matches > found[best].matches and below and len(below[0]) >= spaced.filled:
            return " "
    return best
