"""Finding the header among a file's first rows, by the names that the caller is after."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from bqsim_jax.data.checks import listing
from bqsim_jax.errors import InputError

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
# What pandas, readr and Arrow call a column of row names that had no name.
NO_NAME = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__")


class Header(NamedTuple):
    """A candidate for the header. Of two, the greater is the likelier."""

    matches: int
    filled: int
    earliness: int  # minus the row's position


def tidy(cell: Any) -> str:
    """A name without padding or invisible characters, and with single plain spaces inside."""
    text = "" if cell is None else unicodedata.normalize("NFC", str(cell))
    name = " ".join(text.translate(INVISIBLE).split())
    return "" if NO_NAME.fullmatch(name) else name


def fold(cell: Any) -> str:
    """A name without regard to case, padding or the width of its letters."""
    return unicodedata.normalize("NFKC", tidy(cell)).casefold()


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> Header:
    """The first of the rows that hold most of the wanted names and, among those, most cells."""
    folded = [fold(name) for name in wanted]
    best = Header(0, 0, 0)
    for position, row in enumerate(rows):
        cells = [name for cell in row if isinstance(cell, str | int) and (name := fold(cell))]
        matches = sum(map(set(cells).__contains__, folded))
        best = max(best, Header(matches, len(cells), -position))
    return best


def column_names(header: Sequence[Any], wanted: Sequence[str]) -> list[str]:
    """The header's names, spelt as in `wanted` where they differ only in case or padding. Unnamed ones are empty."""
    names = [tidy(cell) for cell in header]
    exact = {tidy(name): name for name in wanted}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        if name not in exact:
            loose.setdefault(fold(name), []).append(position)
    present = set(names)
    names = [exact.get(name, name) for name in names]
    for name in wanted:
        positions = [] if tidy(name) in present else loose.pop(fold(name), [])
        if len(positions) > 1:
            raise InputError(f"{name!r} could be any of {listing(names[j] for j in positions)}. Spell it as one is.")
        for position in positions:
            names[position] = name
    return names
