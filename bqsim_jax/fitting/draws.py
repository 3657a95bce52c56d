"""The draws of one posterior, and the quantile curves that they define."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bqsim_jax.model.index import Index
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.smooths import Smooths
from bqsim_jax.model.terms import Linear, Term
from bqsim_jax.numerics.arrays import Named

Thin = int | slice  # every so many draws, or these


@dataclass(frozen=True)
class Draws:
    """Plain NumPy on the standardised scale. Arrays are led by (chain, draw).

    A draw's quantile is its `level` plus what each term makes of its values.
    """

    posterior: Posterior  # without its table
    values: Named
    stats: Named
    info: dict[str, Any]

    @property
    def count(self) -> int:
        """The number of draws in all chains."""
        return self.values["sigma"].size

    @cached_property
    def pooled(self) -> Named:
        """The values with their chains end to end, and a standard normal `deviate` for what a draw leaves open."""
        pooled = {name: part.reshape(self.count, *part.shape[2:]) for name, part in self.values.items()}
        return pooled | {"deviate": np.random.default_rng(0).standard_normal(self.count)}

    @cached_property
    def _means(self) -> Named:
        return {name: part.mean(axis=0, keepdims=True) for name, part in self.pooled.items()}

    def parts(self, table: np.ndarray, thin: Thin = 1) -> list[np.ndarray]:
        """Each term's part of the quantile at each row, as (draws, rows). The level goes with the first."""
        chosen = thin if isinstance(thin, slice) else slice(None, None, thin)
        values = {name: part[chosen] for name, part in self.pooled.items()}
        first, *others = (term.predict(values, table) for term in self.posterior.terms if term.inputs)
        first += values["level"][:, None]
        return [first, *others]

    def places(self, table: np.ndarray, thin: int = 1) -> np.ndarray:
        """Where each row lies in the leading link's interval, as (draws, rows) for the heaviest mode."""
        chosen, index = np.flatnonzero(self.stats["mode"].ravel() == 0)[::thin], self.posterior.index
        values = {name: part[chosen] for name, part in self.pooled.items()}
        return index.links(values).place(index.along(values, table))

    def component(self, number: int) -> "Draws":
        """The same draws with one of several indices in the lead, so that what reports the leading index reports it."""
        if not number:
            return self
        (k, term), terms, values = self.posterior.indices[number], list(self.posterior.terms), dict(self.values)
        terms[0], terms[k] = replace(term, tag=""), replace(self.posterior.index, tag=term.tag)
        for name in (name for name in self.values if name.endswith(term.tag)):
            plain = name.removesuffix(term.tag)
            values[plain], values[name] = values[name], values[plain]
        stats, info = self.stats | {"mode": 0 * self.stats["mode"]}, self.info | {"modes": [{"weight": 1.0}]}
        return Draws(replace(self.posterior, terms=tuple(terms)), values, stats, info)

    def quantile(self, table: np.ndarray, thin: Thin = 1) -> np.ndarray:
        """The quantile at each row, as (draws, rows)."""
        first, *others = self.parts(table, thin)
        return sum(others, first)

    def mean(self, table: np.ndarray) -> np.ndarray:
        """The mean of `quantile` over the draws."""

        def of(term: Term) -> np.ndarray:
            if isinstance(term, Index):
                return term.links(self.pooled).mean(term.read(table))
            return term.predict(self._means if isinstance(term, Linear | Smooths) else self.pooled, table).mean(axis=0)

        return sum((of(term) for term in self.posterior.terms if term.inputs), self._means["level"])

    def slopes(self, table: np.ndarray, thin: int = 1) -> Iterator[np.ndarray]:
        """The quantile's derivative in each column, as (draws, rows)."""
        values = {name: part[::thin] for name, part in self.pooled.items()}
        each = [(term.inputs, term.slopes(values, table)) for term in self.posterior.terms]
        for j in range(table.shape[1]):
            first, *others = [next(slopes) for inputs, slopes in each if j in inputs]
            yield sum(others, first)
