"""The recipe that turns a table into design columns, the same way at fitting and at every later prediction."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import counted, listing
from bqsim_jax.data.factors import Factor
from bqsim_jax.data.tables import as_frame, require_columns
from bqsim_jax.errors import InputError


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


@dataclass(frozen=True)
class Encoder:
    """Makes the columns of the index, the linear terms and the smooth terms from new rows.

    Attributes:
        columns: The table's columns that are read, in the order in which an array must hold them.
        named: Whether the names are the user's own. If so, a data frame must have them.
    """

    index: Block
    linear: Block
    columns: tuple[str, ...]
    named: bool
    smooth: Block = Block()  # a column may stand in one of the other blocks too
    offset: Block = Block()  # their sum is taken from the response, and added to predictions
    outcome: Block = Block()  # a formula's response

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The columns whose values are names and not numbers, each with the levels known of it."""
        factors = sorted(self.factors, key=lambda factor: factor.is_column)
        return {name: factor.levels * factor.is_column for factor in factors for name in factor.text_columns}

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Of all blocks."""
        return self.index.factors + self.linear.factors + self.smooth.factors + self.offset.factors

    @property
    def times(self) -> dict[str, str]:
        """The columns that are dates or durations, each with its kind."""
        return {
            name: kind for each in self.factors for name, kind in zip(each.sources, each.times, strict=False) if kind
        }

    @property
    def smooth_only(self) -> tuple[str, ...]:
        """The smooth terms that stand nowhere else."""
        return tuple(name for name in self.smooth.names if name not in self.index.names + self.linear.names)

    @property
    def _beside(self) -> Block:
        return self.linear.joined(self.smooth.take([self.smooth.names.index(name) for name in self.smooth_only]))

    @property
    def whole(self) -> Block:
        """The columns of x and z."""
        return self.index.joined(self._beside)

    def matrices(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """x; and z, which holds the linear terms and then `smooth_only`."""
        return self.index.matrix(frame), self._beside.matrix(frame)

    def encode(self, new: Any) -> tuple[np.ndarray, np.ndarray, pd.Series]:
        """Raw x (rows, p), raw z (rows, q), and the offsets by row label. Rows with gaps are kept, and hold NaN."""
        frame = self.table(new)
        return *self.matrices(frame), pd.Series(self.offset.matrix(frame).sum(axis=1), frame.index)

    def table(self, new: Any) -> pd.DataFrame:
        """New data as a frame that has the columns read."""
        if isinstance(new, pd.Series) and set(self.columns) <= set(map(str, new.index)):
            new = pd.DataFrame([new.to_dict()], index=[0 if new.name is None else new.name])  # one row of a frame
        frame, named = as_frame(new, "new")
        width = len(self.columns)
        if named and (self.named or set(self.columns) <= set(frame.columns)):
            require_columns(frame, self.columns, "the new data")
            return frame
        if not named and np.ndim(new) == 1 and len(frame) == width > 1:
            frame = as_frame(frame.to_numpy().T, "new")[0]
        if frame.shape[1] != width:
            raise InputError(
                f"The new data have {counted(frame.shape[1], 'column')}, but the fit reads {width}: "
                f"{listing(self.columns, most=20)}. Pass those, in that order."
            )
        frame.columns = pd.Index(self.columns, dtype=object)
        return frame

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Encoder":
        """The inverse of `to_dict`. Terms are checked against the safe set, and nothing in `state` is run as code."""
        try:
            index, linear = Block.from_dict(state["index"]), Block.from_dict(state["linear"])
            later = {name: Block.from_dict(state[name]) for name in ("smooth", "offset", "outcome") if name in state}
            encoder = cls(index, linear, tuple(map(str, state["columns"])), bool(state["named"]), **later)
            if not {name for factor in encoder.factors for name in factor.sources} <= set(encoder.columns):
                raise ValueError("a term reads an unlisted column")
            return encoder
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"The saved terms are damaged or not allowed ({error}). Fit the model again.") from error
