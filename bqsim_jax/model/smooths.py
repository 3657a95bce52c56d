"""Smooth terms: a curve of one column each, with the prior of a cubic smoothing spline (Wahba, 1978)."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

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


@dataclass(frozen=True, eq=False)
class Smooths(Term):
    """The sum of the curves, in features whose weights are standard normal. A curve is constant beyond its rows."""

    _: KW_ONLY
    columns: Array  # (curves,) places in the table
    axes: Array  # (curves, 4): a column's least and greatest value, and the centre and scale of its warp
    loadings: Array  # (size, curves * WIDTH): each feature in the curves' dictionaries
    variances: Array  # (curves,) of the prior, which the loadings include. 0 for a curve that has vanished
    degrees: Array  # (curves,) effective numbers of parameters
    size: int = static()

    def sizes(self) -> dict[str, Sizes]:
        return {"coefficients": {"smooth": self.size}, "latent": {"white": self.size}}

    def factor(self, at: Named) -> Array:
        return np.eye(self.size)

    def dictionary(self, curve: int, column: np.ndarray) -> np.ndarray:
        """One curve's functions at these values of its column, as (WIDTH, values)."""
        low, high, centre, scale = self.axes[curve]
        column = np.clip(column, low, high)
        first, warped, last = (np.arcsinh((each - centre) / scale) for each in (low, column, high))
        return np.vstack([np.ones(len(column)), column, shapes((warped - first) / (last - first))])

    def _own(self, curve: int) -> np.ndarray:
        return self.loadings[:, curve * WIDTH : (curve + 1) * WIDTH]

    def features(self, table: Array) -> Array:
        found = np.zeros((self.size, len(table)))
        for curve in np.flatnonzero(self.variances).tolist():
            used = self._own(curve).any(axis=1)
            found[used] += self._own(curve)[used] @ self.dictionary(curve, table[:, self.columns[curve]])
        return found

    def for_device(self) -> Self:
        return replace(self, columns=None, axes=None, loadings=None, variances=None, degrees=None)

    def watched(self, values: Named) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The first features, which are those that the data see best."""
        return [values["smooth"][..., :WATCHED]], []

    @property
    def present(self) -> dict[int, float]:
        """The columns that have a curve, each with its effective number of parameters."""
        return {int(self.columns[curve]): float(self.degrees[curve]) for curve in np.flatnonzero(self.variances)}

    def curve(self, values: Named, j: int, column: np.ndarray) -> np.ndarray:
        """Draws of the curve of the table's column j, at these values."""
        if j not in self.present:
            return np.zeros((len(values["smooth"]), len(column)))
        curve = list(self.columns).index(j)
        return values["smooth"] @ self._own(curve) @ self.dictionary(curve, column)

    def slopes(self, values: Named, table: np.ndarray) -> Iterator[np.ndarray]:
        for j in self.inputs:
            up, down = (self.curve(values, j, table[:, j] + step) for step in (DIFFERENCE, -DIFFERENCE))
            yield (up - down) / (2 * DIFFERENCE)
