"""Design columns as products of factors, and the plain values from which they can be made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.factors import Factor
from bqsim_jax.data.tables import level_name

# Each variable's value in each row: numbers, with dates in days and NaN for a gap; or levels' names, with None.
Sources = dict[str, np.ndarray]


def level_names(column: pd.Series) -> np.ndarray:
    """A factor's values as `Sources` hold them."""
    codes, distinct = pd.factorize(column)
    return np.array([*map(level_name, distinct), None], dtype=object)[codes]


@dataclass(frozen=True)
class Block:
    """Design columns. Each is a product of (factor, part) pairs, where a part is a level or a column of a basis."""

    names: tuple[str, ...] = ()
    factors: tuple[Factor, ...] = ()
    products: tuple[tuple[tuple[int, int], ...], ...] = ()

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Block":
        """The block that `dataclasses.asdict` described."""
        factors = tuple(map(Factor.from_dict, state["factors"]))
        products = tuple(tuple((int(factor), int(part)) for factor, part in pairs) for pairs in state["products"])
        known = all(0 <= f < len(factors) and 0 <= part < factors[f].parts for pairs in products for f, part in pairs)
        if not known or len(products) != len(state["names"]):
            raise ValueError("the columns do not match the terms")
        return cls(tuple(map(str, state["names"])), factors, products)

    def take(self, columns: Sequence[int]) -> "Block":
        """These columns alone, with the factors that they need."""
        used = sorted({factor for j in columns for factor, _ in self.products[j]})
        products = tuple(tuple((used.index(factor), part) for factor, part in self.products[j]) for j in columns)
        return Block(tuple(self.names[j] for j in columns), tuple(self.factors[factor] for factor in used), products)

    def joined(self, other: "Block") -> "Block":
        """With another's columns after its own."""
        later = tuple(tuple((len(self.factors) + factor, part) for factor, part in pairs) for pairs in other.products)
        return Block(self.names + other.names, self.factors + other.factors, self.products + later)

    def in_days(self) -> "Block":
        """The same for a table whose dates and durations are numbers of days already."""
        return replace(self, factors=tuple(replace(factor, times=()) for factor in self.factors))

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The columns for the rows of `frame`, NaN where a value they need is missing."""
        values = [factor.evaluate(frame) for factor in self.factors]
        matrix = np.ones((len(frame), len(self.names)))
        for j, pairs in enumerate(self.products):
            for factor, part in pairs:
                matrix[:, j] *= self.factors[factor].part(values[factor], part)
        return matrix

    def of_values(self, values: Sources) -> np.ndarray:
        """`matrix`, for a block `in_days`. A value that is given once serves all rows."""
        rows, read = max(map(len, values.values())), {name for factor in self.factors for name in factor.sources}
        columns = {name: pd.Series(np.broadcast_to(values[name], rows), dtype=values[name].dtype) for name in read}
        return self.matrix(pd.DataFrame(columns, pd.RangeIndex(rows)))
