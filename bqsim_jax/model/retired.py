"""What evaluates the default model's fits in files up to format 3. Nothing fits these terms.

Such a quantile is a sum of indices, linear terms and smooth terms. Each link is a Chebyshev series, as the paper's is.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np

from bqsim_jax.data.extras import Curve
from bqsim_jax.model import chebyshev
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.constants import COSINES, END_SLOPE_SD
from bqsim_jax.model.index import Index
from bqsim_jax.model.link import Links
from bqsim_jax.model.losses import SmoothedCheckLoss
from bqsim_jax.model.terms import DIFFERENCE, Term
from bqsim_jax.numerics.arrays import Array, Named
from bqsim_jax.runtime.pytrees import static

MARKOV_NODES = 24
WIDTH = COSINES + 4  # a curve's dictionary: 1, its column, and the shapes


def spline(coefficients: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Each draw's uniform quadratic B-spline at its own row of s, held at the ends of [-1, 1]."""
    pieces = coefficients.shape[-1] - 2
    place = (np.clip(s, -1, 1) + 1) * pieces / 2
    piece = np.minimum(place.astype(int), pieces - 1)
    left, middle, right = (np.take_along_axis(coefficients, piece + k, -1) for k in range(3))
    return middle + ((left - middle) * (1 - place + piece) ** 2 + (right - middle) * (place - piece) ** 2) / 2


class RetiredLinks(Links):
    """Links whose GP may be rough, and whose values may have three more entries.

    offset            a spline that is added to the link
    monotone          a spline that replaces both
    link_correction   the part of `link` that is no draw of the GP. It is held constant beyond the interval
    """

    @property
    def _splined(self) -> bool:
        return "monotone" in self.values or "offset" in self.values

    def at(self, t: Array) -> Array:
        if (rising := self.values.get("monotone")) is not None:
            s, trend = self.place(t), (rising[:, -1:] - rising[:, :1]) / 2 * bool(self.mean_sds[1])
            return spline(rising, s) + trend * (s - s.clip(-1, 1))
        series = super().at(t)
        return series + spline(self.values["offset"], self.place(t)) if "offset" in self.values else series

    def _quick_mean(self, x: np.ndarray) -> np.ndarray:
        return np.full(len(x), np.nan) if self._splined else super()._quick_mean(x)

    def slope(self, t: np.ndarray) -> np.ndarray:
        return self._difference(t) if self._splined else super().slope(t)

    def _kernel(self, first: Array, second: Array) -> Array:
        """A rough one is the Matérn 3/2 correlation that has the curvature of exp(-distance^2) at 0."""
        if not self.basis.rough:
            return super()._kernel(first, second)
        scaled = 2**0.5 * abs(first[..., :, None] - second[..., None, :])
        return (1 + scaled) * np.exp(-scaled)

    def _known(self, link: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A rough GP is Markov in its value and slope, so a few values that crowd the ends say enough."""
        if not self.basis.rough:
            return super()._known(link)
        nodes = np.polynomial.chebyshev.chebpts2(MARKOV_NODES)
        return nodes, np.eye(MARKOV_NODES), link @ chebyshev.basis(nodes, link.shape[1])

    def _beyond(self, link: Array, s: Array, draws: Array) -> Array:
        if "link_correction" not in self.values:
            return super()._beyond(link, s, draws)
        correction = self.values["link_correction"][draws]
        left, right = (correction @ chebyshev.basis(np.array([-1.0, 1.0]), link.shape[1])).T[..., None]
        return np.where(s < 0, left, right) + super()._beyond(link - correction, s, draws)


@dataclass(frozen=True, eq=False, kw_only=True)
class RetiredIndex(Index):
    """One of perhaps several indices."""

    level_sd: float = static()  # of a constant added to the link
    tag: str = static(default="")  # ends the names of its values

    def links(self, values: Named) -> Links:
        own = {name.removesuffix(self.tag): part for name, part in values.items() if name.endswith(self.tag)}
        return RetiredLinks(values | own, (self.level_sd, self.slope_sd), self.basis or Basis(0, 0, 0))


@dataclass(frozen=True, eq=False)
class CompositeLoss(SmoothedCheckLoss):
    """The mean of smoothed check losses at several levels (Zou and Yuan, 2008), whose curves move together."""

    kinks: Array = field(metadata={"shared": True})  # (levels, 3): a tau, and its offset and half-width in bandwidths

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        y, unit = self.y, self.bandwidth
        parts = [
            SmoothedCheckLoss(y - shift * unit, self.weight, tau, width * unit) for tau, shift, width in self.kinks
        ]
        score, curvature = np.mean([part.expected_derivatives(fitted, variance) for part in parts], axis=0)
        return score, curvature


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
    """A sum of curves of one column each, with the prior of a cubic smoothing spline (Wahba, 1978).

    Beyond its rows a curve is constant, unless it is a cycle.
    """

    _: KW_ONLY
    columns: Array  # (curves,) places in the table
    axes: Array  # (curves, 4): a column's least and greatest value, and the centre and scale of its warp
    loadings: Array  # (size, curves * WIDTH): each feature in the curves' dictionaries
    variances: Array  # (curves,) of the prior, which the loadings include. 0 for a curve that has vanished
    degrees: Array  # (curves,) effective numbers of parameters
    options: Array = None  # (curves, 2 + columns + 1): the rest of each `Curve`, if any has options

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

    def predict(self, values: Named, table: np.ndarray) -> np.ndarray:
        features = np.zeros((len(self.loadings), len(table)))
        for curve in np.flatnonzero(self.variances).tolist():
            used = self._own(curve).any(axis=1)
            features[used] += self._own(curve)[used] @ self._gated(curve, table)
        return values["smooth"] @ features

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
