"""The recipe that turns a table into design columns, the same way at fitting and at every later prediction."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.blocks import Block
from bqsim_jax.data.checks import counted, listing
from bqsim_jax.data.factors import Factor
from bqsim_jax.data.grouping import Grouped
from bqsim_jax.data.tables import as_frame, require_columns
from bqsim_jax.errors import InputError


class Variant(NamedTuple):
    """A smooth term that has options."""

    term: str
    by: str = ""
    period: float = 0.0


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
    variants: tuple[Variant, ...] = ()
    random: tuple[Grouped, ...] = ()
    imputes: bool = False  # whether gaps are filled

    @property
    def plain_curves(self) -> list[str]:
        """The smooth terms that have no options."""
        return [name for name in self.smooth.names if all(name != variant.term for variant in self.variants)]

    @property
    def has_plain_outcome(self) -> bool:
        """Whether the response is a column as it is."""
        return all(factor.is_column for factor in self.outcome.factors)

    @property
    def grouping_only(self) -> list[str]:
        """The columns that do nothing but mark the groups of random effects."""
        read = {name for factor in self.factors for name in factor.sources}
        return [name for name in self.columns if name not in read and any(name in term.by for term in self.random)]

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The columns whose values are names and not numbers, each with the levels known of it."""
        factors = sorted(self.factors, key=lambda factor: factor.is_column)
        return {name: factor.levels * factor.is_column for factor in factors for name in factor.text_columns}

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Of all blocks."""
        blocks = self.index, self.linear, self.smooth, self.offset, *(term.slopes for term in self.random)
        return tuple(factor for block in blocks for factor in block.factors)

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
            frame = frame.assign(**{name: None for name in self.grouping_only if name not in frame})  # a new group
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
            later: dict[str, Any] = {
                name: Block.from_dict(state[name]) for name in ("smooth", "offset", "outcome") if name in state
            }
            later["variants"] = tuple(Variant(str(a), str(b), float(c)) for a, b, c in state.get("variants", ()))
            later |= {
                "random": tuple(map(Grouped.from_dict, state.get("random", ()))),
                "imputes": bool(state.get("imputes")),
            }
            encoder = cls(index, linear, tuple(map(str, state["columns"])), bool(state["named"]), **later)
            if not {name for factor in encoder.factors for name in factor.sources} <= set(encoder.columns):
                raise ValueError("a term reads an unlisted column")
            return encoder
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"The saved terms are damaged or not allowed ({error}). Fit the model again.") from error
