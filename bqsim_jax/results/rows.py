"""Rows at which a fit is read: the fitted ones, a user's new ones, and changed copies of either."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import counted, name_rows
from bqsim_jax.data.variables import Sources
from bqsim_jax.results.record import Record


class Rows(NamedTuple):
    """Raw values of the fit's terms, perhaps with gaps."""

    columns: np.ndarray  # (rows, terms)
    labels: pd.Index
    offset: np.ndarray  # (rows,) which predictions add
    sources: Sources

    @property
    def complete(self) -> np.ndarray:
        """The positions of the rows with no gap."""
        return np.flatnonzero(np.isfinite(self.columns).all(axis=1) & np.isfinite(self.offset))

    def take(self, chosen: Any) -> "Rows":
        """Some of the rows, by position."""
        sources = {name: values[chosen] for name, values in self.sources.items()}
        return Rows(self.columns[chosen], self.labels[chosen], self.offset[chosen], sources)

    def which(self, chosen: np.ndarray) -> str:
        """'2 of 9 rows (rows 3, 4)'."""
        return f"{chosen.sum():,} of {counted(len(chosen), 'row')} ({name_rows(chosen, self.labels)})"


def whole_rows(columns: np.ndarray) -> Rows:
    """Unlabelled rows with no offset."""
    return Rows(columns, pd.RangeIndex(len(columns)), np.zeros(len(columns)), {})


def stacked(parts: list[Rows]) -> Rows:
    """One after another, without their labels."""
    columns, offset = (np.concatenate([getattr(part, name) for part in parts]) for name in ("columns", "offset"))
    sources = {name: np.concatenate([part.sources[name] for part in parts]) for name in parts[0].sources}
    return Rows(columns, pd.RangeIndex(len(columns)), offset, sources)


def fitted_rows(record: Record) -> Rows:
    design = record.design
    offset = np.zeros(len(design.y)) if design.offset is None else design.offset
    return Rows(record.tamed, design.rows, offset, design.sources)


def encoded(record: Record, new: Any) -> Rows:
    """A user's new data."""
    frame, variables = record.design.encoder.table(new), record.variables
    x, z, offset = record.design.encoder.encode(frame)
    return Rows(np.hstack([x, z]), frame.index, offset.to_numpy(), variables.read(frame, variables.hidden))


def values_of(record: Record, rows: Rows, name: str) -> np.ndarray:
    """A variable in each row."""
    return record.variables.values(name, rows.columns, rows.sources)


def with_values(record: Record, rows: Rows, changes: Sources) -> Rows:
    """With new values for some variables, in every term that they enter."""
    variables, parts = record.variables, (rows.columns, rows.sources, changes)
    kept = {name: np.broadcast_to(changes[name], len(rows.offset)) for name in changes.keys() & rows.sources.keys()}
    columns, offset = variables.changed_columns(*parts), variables.changed_offset(rows.offset, *parts)
    return Rows(columns, rows.labels, offset, rows.sources | kept)


def with_term(record: Record, rows: Rows, j: int, value: float) -> Rows:
    """With term j alone set. A row can be in one level only, so the factor's other columns are cleared."""
    changed = rows.columns.copy()
    changed[:, record.indicators.get(j, [])] = 0
    changed[:, j] = value
    return rows._replace(columns=changed)
