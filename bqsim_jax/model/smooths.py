"""Smooth terms: a curve of one column each, with the prior of a cubic smoothing spline (Wahba, 1978)."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bqsim_jax.data.extras import Curve
from bqsim_jax.model import chebyshev
from bqsim_jax.model.constants import COSINES, END_SLOPE_SD
from bqsim_jax.model.terms import DIFFERENCE, Term
from bqsim_jax.numerics.arrays import Array, Named, Sizes
from bqsim_jax.runtime.pytrees import static

WIDTH = COSINES + 4  # a curve's dictionary: 1, its column, and the shapes
WATCHED = 8


def shapes(u: np.ndarray) -> np.ndarray:
    """Functions on [0, 1], along a new first axis, whose sum under standard normal weights is a spline's prior."""
    cosines = chebyshev.basis(np.cos(np.pi * u), COSINES + 1)[1:]
    return np.concatenate(
        [END_SLOPE_SD * np.array([u, (u - 0.5) ** 2]), (cosines.T / np.arange(1, COSINES + 1) ** 2).T]
    )


def cyclic_shapes(turns: np.ndarray) -> np.ndarray:
    """The same for a cycle of length 1: as many sines and cosines."""
    frequencies = np.arange(1, COSINES // 2 + 2)[:, None]
    angles = 2 * np.pi * frequencies * turns
    return (np.stack([np.cos(angles), np.sin(angles)], axis=1) / frequencies[..., None] ** 2).reshape(-1, len(turns))


@dataclass(frozen=True, eq=False)
class Smooths(Term):
    """The sum of the curves, in features whose weights are standard normal.

    Beyond its rows a curve is constant, unless it is a cycle.
    """

    _: KW_ONLY
    columns: Array  # (curves,) places in the table
    axes: Array  # (curves, 4): a column's least and greatest value, and the centre and scale of its warp
    loadings: Array  # (size, curves * WIDTH): each feature in the curves' dictionaries
    variances: Array  # (curves,) of the prior, which the loadings include. 0 for a curve that has vanished
    degrees: Array  # (curves,) effective numbers of parameters
    options: Array = None  # (curves, 2 + columns + 1): the rest of each `Curve`, if any has options
    size: int = static()

    def sizes(self) -> dict[str, Sizes]:
        return {"coefficients": {"smooth": self.size}, "latent": {"white": self.size}}

    def factor(self, at: Named) -> Array:
        return np.eye(self.size)

    @staticmethod
    def options_of(curves: Sequence[Curve], columns: int) -> np.ndarray | None:
        """The field for these curves of a table with so many columns."""
        if all(curve.variant < 0 for curve in curves):
            return None
        return np.array([[curve.variant, curve.period, *(curve.gate or [0] * (columns + 1))] for curve in curves])

    @cached_property
    def curves(self) -> list[Curve]:
        """What each is a curve of."""
        if self.options is None:
            return list(map(Curve, self.columns.tolist()))
        pairs = zip(self.columns.tolist(), self.options.tolist(), strict=True)
        return [Curve(j, int(variant), tuple(gate) * any(gate), period) for j, (variant, period, *gate) in pairs]

    def dictionary(self, curve: int, column: np.ndarray) -> np.ndarray:
        """One curve's functions at these values of its column, as (WIDTH, values)."""
        if period := self.curves[curve].period:
            return np.vstack([np.ones(len(column)), np.zeros(len(column)), cyclic_shapes(column / period)])
        low, high, centre, scale = self.axes[curve]
        column = np.clip(column, low, high)
        first, warped, last = (np.arcsinh((each - centre) / scale) for each in (low, column, high))
        return np.vstack([np.ones(len(column)), column, shapes((warped - first) / (last - first))])

    def gate(self, curve: int, table: np.ndarray) -> np.ndarray:
        """What the curve is multiplied by in each row."""
        gate = self.curves[curve].gate
        return table @ gate[:-1] + gate[-1] if gate else np.ones(len(table))

    def _gated(self, curve: int, table: np.ndarray) -> np.ndarray:
        return self.dictionary(curve, table[:, self.columns[curve]]) * self.gate(curve, table)

    def _own(self, curve: int) -> np.ndarray:
        return self.loadings[:, curve * WIDTH : (curve + 1) * WIDTH]

    def features(self, table: Array) -> Array:
        found = np.zeros((self.size, len(table)))
        for curve in np.flatnonzero(self.variances).tolist():
            used = self._own(curve).any(axis=1)
            found[used] += self._own(curve)[used] @ self._gated(curve, table)
        return found

    def for_device(self) -> Self:
        return replace(self, columns=None, axes=None, loadings=None, variances=None, degrees=None, options=None)

    def watched(self, values: Named) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The first features, which are those that the data see best."""
        return [values["smooth"][..., :WATCHED]], []

    @property
    def present(self) -> dict[Curve, float]:
        """The curves that have not vanished, each with its effective number of parameters."""
        return {self.curves[curve]: float(self.degrees[curve]) for curve in np.flatnonzero(self.variances)}

    def curve(self, values: Named, which: Curve, column: np.ndarray) -> np.ndarray:
        """Draws of one curve, without its gate, at these values of its column."""
        if which not in self.present:
            return np.zeros((len(values["smooth"]), len(column)))
        curve = self.curves.index(which)
        return values["smooth"] @ self._own(curve) @ self.dictionary(curve, column)

    def slopes(self, values: Named, table: np.ndarray) -> Iterator[np.ndarray]:
        for j in self.inputs:
            step, slope = DIFFERENCE * (np.arange(table.shape[1]) == j), np.zeros((len(values["smooth"]), 1))
            for curve, (column, _, gate, _) in enumerate(self.curves):
                if self.variances[curve] and (column == j or (gate and gate[j])):
                    rise = self._gated(curve, table + step) - self._gated(curve, table - step)
                    slope = slope + values["smooth"] @ self._own(curve) @ rise / (2 * DIFFERENCE)
            yield slope
