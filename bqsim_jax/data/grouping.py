"""A term of random effects, such as (1 + days | subject), with the levels that it has learnt."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.blocks import Block, Sources, level_names

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Grouped:
    """Each level has an effect for each column. A level's effects are correlated."""

    by: tuple[str, ...]  # the columns whose values together make a level
    intercept: bool
    slopes: Block
    levels: tuple[tuple[str, ...], ...] = ()

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "Grouped":
        """The term that `dataclasses.asdict` described."""
        levels = tuple(tuple(map(str, level)) for level in state["levels"])
        return cls(tuple(map(str, state["by"])), bool(state["intercept"]), Block.from_dict(state["slopes"]), levels)

    @property
    def label(self) -> str:
        """'subject', or 'school:class'."""
        return ":".join(self.by)

    @property
    def names(self) -> tuple[str, ...]:
        """Of its columns."""
        return (INTERCEPT,) * self.intercept + self.slopes.names

    @cached_property
    def _places(self) -> dict[tuple[str, ...], int]:
        return {level: place for place, level in enumerate(self.levels)}

    def keys(self, values: Sources) -> list[tuple[str, ...]]:
        """Each row's level."""
        parts = [
            values[name] if values[name].dtype == object else level_names(pd.Series(values[name])) for name in self.by
        ]
        return list(zip(*parts, strict=True))

    def codes(self, values: Sources) -> np.ndarray:
        """Each row's place among the levels, or -1 for a level that is new or not given."""
        return np.array([self._places.get(key, -1) for key in self.keys(values)], int)

    def columns(self, values: Sources) -> np.ndarray:
        """What a level's effects multiply, (rows, q)."""
        ones = np.ones((len(values[self.by[0]]), int(self.intercept)))
        return np.hstack([ones, self.slopes.in_days().of_values(values)]) if self.slopes.names else ones
