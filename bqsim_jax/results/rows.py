"""Rows at which a fit is read: the fitted ones, a user's new ones, and changed copies of either."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.blocks import Sources
from bqsim_jax.data.checks import counted, name_rows
from bqsim_jax.impute.covariates import filled, gaps_in
from bqsim_jax.results.record import Record


class Rows(NamedTuple):
    """Raw values of the fit's terms, perhaps with gaps."""

    columns: np.ndarray  # (rows, terms)
    labels: pd.Index
    offset: np.ndarray  # (rows,) which predictions add
    sources: Sources
    gaps: Mapping[str, np.ndarray] = MappingProxyType({})  # each variable's cells that have been filled for now
    in_own_groups: bool = True  # or else in a typical group, whose random effects are 0

    @property
    def complete(self) -> np.ndarray:
        """The positions of the rows with no gap."""
        return np.flatnonzero(np.isfinite(self.columns).all(axis=1) & np.isfinite(self.offset))

    def take(self, chosen: Any) -> "Rows":
        """Some of the rows, by position."""
        sources = {name: values[chosen] for name, values in self.sources.items()}
        gaps = {name: mask[chosen] for name, mask in self.gaps.items()}
        return Rows(self.columns[chosen], self.labels[chosen], self.offset[chosen], sources, gaps, self.in_own_groups)

    @property
    def is_filled(self) -> np.ndarray:
        """Which rows have such a cell."""
        return np.any([np.zeros(len(self.offset), bool), *self.gaps.values()], axis=0)

    def which(self, chosen: np.ndarray) -> str:
        """'2 of 9 rows (rows 3, 4)'."""
        return f"{chosen.sum():,} of {counted(len(chosen), 'row')} ({name_rows(chosen, self.labels)})"


def stacked(parts: list[Rows]) -> Rows:
    """One after another, without their labels."""
    columns, offset = (np.concatenate([getattr(part, name) for part in parts]) for name in ("columns", "offset"))
    sources = {name: np.concatenate([part.sources[name] for part in parts]) for name in parts[0].sources}
    return Rows(columns, pd.RangeIndex(len(columns)), offset, sources, {}, parts[0].in_own_groups)


def fitted_rows(record: Record) -> Rows:
    """With any gaps as the fit has filled them."""
    design = record.design
    offset = np.zeros(len(design.y)) if design.offset is None else design.offset
    return Rows(record.tamed, design.rows, offset, design.sources)


def encoded(record: Record, new: Any) -> Rows:
    """A user's new data."""
    frame, variables = record.design.encoder.table(new), record.variables
    x, z, offset = record.design.encoder.encode(frame)
    columns, offset, sources = np.hstack([x, z]), offset.to_numpy(), variables.read(frame, variables.hidden)
    for term in record.design.encoder.random:  # a gap here leaves the row incomplete
        offset = offset + 0 * term.columns(sources).sum(axis=1)
    if not record.design.encoder.imputes or not (gaps := gaps_in({name: sources[name] for name in variables.names})):
        return Rows(columns, frame.index, offset, sources)
    sources |= filled(record.covariates, {name: sources[name] for name in variables.names}, 1)
    return Rows(variables.block.of_values(sources), frame.index, offset, sources, gaps)


def fills(record: Record, rows: Rows, count: int) -> np.ndarray:
    """The columns under so many imputations from the other predictors, (count, rows, terms)."""
    values = {name: rows.sources[name].copy() for name in record.variables.names}
    for name, mask in rows.gaps.items():
        values[name][mask] = None if values[name].dtype == object else np.nan
    block = record.variables.block_of(record.terms)
    return block.of_values(filled(record.covariates, values, count)).reshape(count, *rows.columns.shape)


def values_of(record: Record, rows: Rows, name: str) -> np.ndarray:
    """A variable in each row."""
    return record.variables.values(name, rows.columns, rows.sources)


def with_values(record: Record, rows: Rows, changes: Sources) -> Rows:
    """With new values for some variables, in every term that they enter."""
    variables, parts = record.variables, (rows.columns, rows.sources, changes)
    kept = {name: np.broadcast_to(changes[name], len(rows.offset)) for name in changes.keys() & rows.sources.keys()}
    columns, offset = variables.changed_columns(*parts), variables.changed_offset(rows.offset, *parts)
    return Rows(columns, rows.labels, offset, rows.sources | kept, {}, rows.in_own_groups)


def with_term(record: Record, rows: Rows, j: int, value: float) -> Rows:
    """With term j alone set. A row can be in one level only, so the factor's other columns are cleared."""
    changed = rows.columns.copy()
    changed[:, record.indicators.get(j, [])] = 0
    changed[:, j] = value
    return rows._replace(columns=changed, gaps={})
