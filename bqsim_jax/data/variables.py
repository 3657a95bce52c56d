"""The user's own columns, the variables, behind a design's columns: reading them back, and changing them.

Most variables can be read off the design's columns. The others, such as x in log(x), are kept beside them as `Sources`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from bqsim_jax.data import times
from bqsim_jax.data.blocks import Block, Sources, level_names
from bqsim_jax.data.encoder import Encoder
from bqsim_jax.data.factors import Factor
from bqsim_jax.data.tables import level_name


@dataclass(frozen=True)
class Variables:
    """What an encoder makes of each variable."""

    encoder: Encoder

    @cached_property
    def block(self) -> Block:
        """All the design's columns in their order, made from `Sources`."""
        return self.encoder.whole.in_days()

    def block_of(self, terms: Sequence[str]) -> Block:
        """Some of them. A refit leaves out those that are constant in its rows."""
        return self.block.take([self.block.names.index(term) for term in terms])

    def gates(self, name: str, terms: Sequence[str]) -> dict[str, tuple[float, ...]]:
        """A number, or each level's indicator, by name: its coefficient on each of these terms, and its constant."""
        factor, places = self._plain[name]
        rows = {
            part: 1.0 * np.array([self.block.names[j] == term for term in (*terms, None)]) for part, j in places.items()
        }
        left_out = np.eye(len(terms) + 1)[-1] - sum(rows.values())
        return {factor.part_name(part): tuple(rows.get(part, left_out).tolist()) for part in range(factor.parts)}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those that the quantile depends on."""
        used = {name for factor in self.encoder.factors for name in factor.sources}
        return tuple(name for name in self.encoder.columns if name in used)

    def factors(self, name: str) -> list[Factor]:
        """Those that read a variable."""
        return [factor for factor in self.encoder.factors if name in factor.sources]

    def is_text(self, name: str) -> bool:
        """Whether its values are only ever matched as names."""
        return all(name in factor.text_columns for factor in self.factors(name))

    @cached_property
    def of_terms(self) -> list[set[str]]:
        """For each of the design's columns, the variables that it reads."""
        factors = self.block.factors
        return [{name for factor, _ in pairs for name in factors[factor].sources} for pairs in self.block.products]

    def terms(self, names: Iterable[str]) -> list[int]:
        """The design's columns that read any of these variables."""
        return [j for j, read in enumerate(self.of_terms) if not read.isdisjoint(names)]

    @cached_property
    def _plain(self) -> dict[str, tuple[Factor, dict[int, int]]]:
        """The variables that the design's columns show, each with its factor and the column of each of its parts."""
        places: dict[int, dict[int, int]] = {}
        for j, ((factor, part), *others) in enumerate(self.block.products):
            if not others and self.block.factors[factor].is_column:
                places.setdefault(factor, {})[part] = j
        shown = [(self.block.factors[number], columns) for number, columns in places.items()]
        return {
            factor.sources[0]: (factor, columns)
            for factor, columns in shown
            if len(columns) >= factor.parts - 1 and (factor.kind == "levels") == self.is_text(factor.sources[0])
        }

    @property
    def hidden(self) -> tuple[str, ...]:
        """The columns that are kept as sources. Imputation needs all."""
        if self.encoder.random or self.encoder.imputes:
            return self.encoder.columns
        return tuple(name for name in self.encoder.columns if name not in self._plain)

    def read(self, frame: pd.DataFrame, names: Iterable[str]) -> Sources:
        """These columns of a user's table."""
        kinds = self.encoder.times
        return {
            name: level_names(frame[name]) if self.is_text(name) else times.as_input(frame[name], kinds.get(name, ""))
            for name in names
        }

    def values(self, name: str, columns: np.ndarray, sources: Sources) -> np.ndarray:
        """One variable in these rows."""
        if name in sources:
            return sources[name]
        factor, places = self._plain[name]
        if factor.kind != "levels":
            return columns[:, places[0]]
        indicators, left_out = columns[:, list(places.values())], set(range(factor.parts)) - set(places)
        codes = np.where(indicators.any(axis=1), np.take(list(places), indicators.argmax(axis=1)), min(left_out or {0}))
        codes = np.where(np.isnan(indicators[:, 0]), -1, codes)
        return np.array([*factor.levels, None], dtype=object)[codes]

    def needed(self, names: Iterable[str]) -> set[str]:
        """The variables that it takes to encode rows again after a change of these."""
        offset = {name for factor in self.encoder.offset.factors for name in factor.sources}
        together = [read for read in (*self.of_terms, offset) if not read.isdisjoint(names)]
        return set(names).union(*together)

    def can_change(self, name: str, sources: Sources) -> bool:
        """Files of formats 1 and 2 hold no sources."""
        return self.needed([name]) <= {*sources, *self._plain}

    def _changed(self, columns: np.ndarray, sources: Sources, changes: Sources) -> Sources:
        return {name: self.values(name, columns, sources) for name in self.needed(changes) - set(changes)} | changes

    def changed_columns(self, columns: np.ndarray, sources: Sources, changes: Sources) -> np.ndarray:
        """The design's columns, with new values for some variables: one for all rows, or one for each."""
        terms, changed = self.terms(changes), columns.copy()
        if terms:
            changed[:, terms] = self.block.take(terms).of_values(self._changed(columns, sources, changes))
        return changed

    def changed_offset(self, offset: np.ndarray, columns: np.ndarray, sources: Sources, changes: Sources) -> np.ndarray:
        """The same for the offset."""
        block = self.encoder.offset.in_days()
        if all(changes.keys().isdisjoint(factor.sources) for factor in block.factors):
            return offset
        return np.broadcast_to(block.of_values(self._changed(columns, sources, changes)).sum(axis=1), len(offset))

    def levels(self, name: str, values: np.ndarray) -> list:
        """The distinct values, in the order of any factor that is made of them."""
        distinct = sorted(set(values[pd.notna(values)].tolist()))
        orders = [each.levels for each in self.factors(name) if each.kind == "levels" and each.is_column]
        orders += [
            tuple(key[term.by.index(name)] for key in term.levels) for term in self.encoder.random if name in term.by
        ]
        places = {level: place for place, level in enumerate(dict.fromkeys(chain(*orders)))}
        return sorted(distinct, key=lambda value: places.get(level_name(value), len(places)))

    def jumps(self, name: str, values: np.ndarray) -> bool:
        """Whether a term steps as this number runs over its values, so that it has no derivative."""
        return any(replace(factor, times=()).jumps(name, values) for factor in self.factors(name))
