"""The basis of every curve: a line, and Gaussian bumps on rungs. Each rung has twice the bumps at half the width.

That is the paper's Gaussian process, summed over length scales. The bumps lie along asinh of the variable, so that a
far row stretches them little.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bqsim_jax.numerics.arrays import TINY, Features, Rows, Scalar, Vector, fresh, namespace
from bqsim_jax.numerics.robust import extremes, interpolate

Rungs = tuple[int, ...]  # the number of spacings between the first row and the last, on each rung

LINES = 2  # functions before the bumps: the variable and its asinh
FEWEST_INNER = 5  # a rung with fewer spacings has one more bump beyond each end
EVEN_UP_TO = 8  # rungs with more spacings, and the finest, crowd where the rows are, and where the curve bends
CROWDING, TOWARDS_BENDS = 0.5, 0.6  # how far they do, and how much of that is towards the bends
OVERLAP = 1.3  # a bump's width over its spacing
NARROWEST = 0.2  # a crowded spacing over an even one
# The asinh is nearly a line over so many bulks, where a bulk is the distance between the 0.2 and 0.8 quantiles: this
# number over the rows' range in bulks, held within these limits. That is about 3.5 for a normal variable.
STRAIGHT_BULKS, STRAIGHT_LIMITS = 12.0, (1.5, 4.0)
LEAST_BULK = 0.3  # in sds. Most rows may share one value
FURTHEST = 60.0  # a squared distance in widths. Further bumps would be subnormal numbers, which are slow


def bump_counts(rungs: Rungs) -> list[int]:
    """On each rung."""
    return [spacings + 1 + 2 * (spacings < FEWEST_INNER) for spacings in rungs]


@cache
def _even_places(rungs: Rungs) -> tuple[np.ndarray, np.ndarray]:
    """Each bump's left edge, centre and right edge on [0, 1], as (3, bumps); and the spacings of its rung."""
    counts = bump_counts(rungs)
    centres = [
        (np.arange(count) - (count - 1) / 2) / spacings + 0.5 for spacings, count in zip(rungs, counts, strict=True)
    ]
    spacings = np.repeat(rungs, counts)
    return np.concatenate(centres) + np.array([[-0.5], [0], [0.5]]) / spacings, spacings


class Ladder(NamedTuple):
    """Where the bumps of one variable lie."""

    middle: Scalar
    scale: Scalar  # of the asinh
    centres: Vector  # along the asinh
    widths: Vector

    def warp(self, t: Rows) -> Rows:
        """The asinh."""
        return namespace(t).arcsinh((t - self.middle) / self.scale)

    def _distances(self, warped: Rows) -> Features:
        return (warped - self.centres[:, None]) * (1 / self.widths)[:, None]

    def basis(self, t: Rows) -> Features:
        """The lines and the bumps."""
        warped = self.warp(t)
        return namespace(t).concatenate([t[None], warped[None], _bumps(self._distances(warped))])

    def slopes(self, t: Rows) -> Features:
        """The derivatives of the basis."""
        xp, distances = namespace(t), self._distances(self.warp(t))
        along_warp = xp.concatenate([xp.ones((1, len(t))), -distances / self.widths[:, None] * _bumps(1 * distances)])
        return xp.concatenate([xp.ones((1, len(t))), along_warp / xp.sqrt(self.scale**2 + (t - self.middle) ** 2)])

    def basis_and_slope(self, t: Rows, coefficients: Vector) -> tuple[Features, Rows]:
        """With the derivative of the curve that has these coefficients."""
        xp = namespace(t, coefficients)
        warped = self.warp(t)
        bumps = _bumps(self._distances(warped))
        pulls = coefficients[LINES:] / self.widths**2
        towards_centres, total = xp.stack([pulls * self.centres, pulls]) @ bumps
        along_warp = coefficients[1] + towards_centres - total * warped
        slope = coefficients[0] + along_warp / xp.sqrt(self.scale**2 + (t - self.middle) ** 2)
        return xp.concatenate([t[None], warped[None], bumps]), slope


def _bumps(distances: Features) -> Features:
    """It overwrites NumPy's distances, since this is the largest array of a fit."""
    if (xp := namespace(distances)) is not np:
        return xp.exp(-0.5 * xp.minimum(distances**2, FURTHEST))
    np.square(distances, out=distances)
    np.minimum(distances, FURTHEST, out=distances)
    distances *= -0.5
    return np.exp(distances, out=distances)


def lay(t: Rows, counted: Rows, rungs: Rungs, slope: Rows | None = None) -> Ladder:
    """The ladder for these rows of a variable of sd about 1. `slope` is that of the curve so far, if there is one."""
    xp = namespace(t)
    lowest, highest = extremes(t, counted)
    order = xp.argsort(xp.where(counted, t, np.inf))
    ordered = t[order]
    ordered = xp.where(counted[order], ordered, highest)
    ranks = xp.minimum(np.arange(len(t)) / (counted.sum() - 1), 1).astype(t.dtype)
    low, middle, high = interpolate(np.array([0.2, 0.5, 0.8]), ranks, ordered)
    bulk = xp.maximum(high - low, LEAST_BULK)
    scale = bulk * xp.clip(STRAIGHT_BULKS * bulk / (highest - lowest + TINY), *STRAIGHT_LIMITS)
    warped = xp.arcsinh((ordered - middle) / scale)
    first = xp.arcsinh((lowest - middle) / scale)
    span = xp.maximum(warped[-1] - first, 1e-6)

    even, spacings = map(fresh, _even_places(rungs))
    crowding = ranks
    if slope is not None:
        turns = abs(xp.diff(slope[order], prepend=slope[order[:1]])) + 1e-9 / len(t)
        turned = xp.cumsum(turns * counted[order])
        crowding = (1 - TOWARDS_BENDS) * ranks + TOWARDS_BENDS * turned / (turned[-1] + TINY)
    shares = CROWDING * crowding + (1 - CROWDING) * (warped - first) / span
    crowded = interpolate(even, shares, warped) + span * (even - even.clip(0, 1))
    edges = xp.where(spacings > min(EVEN_UP_TO, max(rungs) / 2), crowded, first + span * even)
    left, centres, right = edges
    return Ladder(middle, scale, centres, OVERLAP * xp.maximum(right - left, NARROWEST * span / spacings))


def cyclic_basis(turns: Rows, rungs: Rungs) -> Features:
    """The bumps of a cycle of length 1, which are von Mises's. A rung has as many as it has spacings."""
    centres = np.concatenate([np.arange(spacings) / spacings for spacings in rungs])
    widths = OVERLAP / np.repeat(rungs, rungs)
    return _bumps(namespace(turns).sin(np.pi * (turns - centres[:, None])) / (np.pi * widths[:, None]))
