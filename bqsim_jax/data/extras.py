"""What a fit's data hold beside an index and linear terms: curves, censoring, and hidden parts. NumPy only."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.data.checks import name_rows
from bqsim_jax.errors import InputError

SIDES = {"the lower limit": -np.inf, "the upper limit": np.inf}  # each with what stands for none


class Curve(NamedTuple):
    """A smooth function of one column, perhaps times a gate: a level's indicator, or another number."""

    column: int  # its place among x and z
    variant: int = -1  # its number among the curves that have options
    gate: tuple[float, ...] = ()  # the gate's coefficient on each column, and then its constant
    period: float = 0.0  # of a cycle

    def standardised(self, mean: np.ndarray, sd: np.ndarray) -> "Curve":
        """The same for columns that have been standardised."""
        gate = (*(self.gate[:-1] * sd), self.gate[-1] + self.gate[:-1] @ mean) if self.gate else ()
        return self._replace(gate=tuple(map(float, gate)), period=float(self.period / sd[self.column]))


class Extras(NamedTuple):
    """The defaults stand for none."""

    smooth: tuple[int, ...] = ()  # the places of the columns that have a plain curve, among x and z
    smooth_only: int = 0  # so many columns end z that are not linear terms
    limits: np.ndarray | None = None  # (2, n) lower and upper, in the response's units; infinite where there is none
    variants: tuple[Curve, ...] = ()  # the other curves
    is_survival: bool = False  # the limits are then each censored row's own time
    is_incomplete: bool = False  # whether censored times, groups' effects or missing cells are to be imputed
    is_additive: bool = False  # whether an offset or groups' effects are to keep their meaning, as linear terms do
    factors: tuple[tuple[int, ...], ...] = ()  # for each factor in the index, the columns that mark its levels

    @property
    def curves(self) -> tuple[Curve, ...]:
        """All that are asked for."""
        return (*map(Curve, self.smooth), *self.variants)


def sides(censored: Any) -> dict[str, Any]:
    """The lower and the upper limit of `censored=`, by name, where given."""
    if censored is not None and not (isinstance(censored, list | tuple) and len(censored) == 2):
        raise InputError(
            "censored must be a pair (lower, upper), each a number, a column's name, a vector or None, as in "
            "censored=(0, None). It holds the limits, and not which rows reached them."
        )
    pair = zip(SIDES, censored or (None, None), strict=True)
    return {name: limit for name, limit in pair if limit is not None}


def check_limits(y: np.ndarray, limits: np.ndarray, labels: Any = None) -> None:
    """Refuse limits that contradict each other, or that leave nothing to fit."""
    if (bad := ~(limits[0] < limits[1])).any():
        raise InputError(
            f"The lower limit is not below the upper one in {name_rows(bad, labels)}. Give (lower, upper)."
        )
    if len(np.unique(y[(limits[0] < y) & (y < limits[1])])) < 3:
        raise InputError(
            "Fewer than 3 values of the response lie within the limits of censored=. Give (lower, upper) in the "
            "units of the response: after log(y) in a formula, as logs."
        )


def check_curves(
    columns: np.ndarray, names: Sequence[str], predictors: int, smooth: Sequence[int], plain: Sequence[int]
) -> None:
    """Refuse a smooth term that could not be a curve."""
    for j in smooth:
        if len(np.unique(columns[:, j])) < 3:
            raise InputError(f"{names[j]!r} has two values, so it cannot have a curve. Put it in linear=.")
        if j == 0 and predictors == 1 and j in plain:
            raise InputError(f"{names[j]!r} is the index's one predictor, so the link is its curve. Leave s() out.")
