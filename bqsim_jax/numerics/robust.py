"""Statistics that no far value can rule. Rows that are not `counted`, or have weight 0, are left out."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.numerics.arrays import TINY, Array, Features, Rows, Scalar, Vector, namespace, rounding
from bqsim_jax.numerics.control import repeat, traced_once
from bqsim_jax.numerics.linalg import solve

STEPS = 6
ROUNDED_SHARE = 0.2  # the absolute loss is rounded off within this share of the median absolute residual


def extremes(values: Array, counted: Rows) -> Array:
    """The least and the greatest value along the last axis."""
    xp = namespace(values, counted)
    return xp.stack([xp.where(counted, values, np.inf).min(-1), xp.where(counted, values, -np.inf).max(-1)])


def moments(values: Rows, counted: Rows) -> tuple[Scalar, Scalar]:
    """The mean and the sample sd."""
    xp, count = namespace(values, counted), counted.sum()
    mean = xp.where(counted, values, 0).sum() / count
    return mean, (xp.sum(xp.where(counted, values - mean, 0) ** 2) / (count - 1)) ** 0.5


def _at_places(ordered: Rows, places: Array) -> Array:
    """Linear interpolation between neighbouring values. Compiled, one sum is far quicker to make than any search."""
    if (xp := namespace(ordered, places)) is np:
        below = np.floor(places).astype(int)
        return ordered[below] + (places - below) * (ordered[np.ceil(places).astype(int)] - ordered[below])
    shares = 1 - abs(xp.arange(len(ordered)) - places[..., None])
    return xp.where(shares > 0, shares * ordered, 0).sum(axis=-1)


@traced_once
def quantile(values: Rows, tau: Array, counted: Rows, *, interpolate: bool = True) -> Array:
    """The sample quantile at one tau or several; or else the value just under it. 0 if no row is counted."""
    xp, count = namespace(values, counted), counted.sum()
    ordered = xp.sort(xp.where(counted | (count == 0), values, np.inf))
    places = xp.asarray(tau) * xp.maximum(count - 1, 0)
    return _at_places(ordered, places if interpolate else xp.floor(places)) * (count > 0)


def interpolate(points: Array, knots: Vector, values: Vector) -> Array:
    """`np.interp`. Compiled, it compares each point with every knot, as a search would be a loop of small kernels."""
    if (xp := namespace(points, knots, values)) is np:
        return np.interp(points, knots, values)
    points, knots, values = map(xp.asarray, (points, knots, values))
    left = xp.clip((knots <= points[..., None]).sum(axis=-1) - 1, 0, len(knots) - 2)
    share = (points - knots[left]) / xp.maximum(knots[left + 1] - knots[left], TINY)
    return values[left] + (values[left + 1] - values[left]) * share.clip(0, 1)


class Empirical(NamedTuple):
    """A weighted sample's distribution: its values in rising order, and the chance of a new one under each."""

    levels: Rows
    values: Rows

    def quantile(self, tau: Array) -> Array:
        """At one tau or several."""
        return interpolate(tau, self.levels, self.values)


@traced_once
def empirical(values: Rows, weights: Rows) -> Empirical:
    """By Weibull's plotting positions, which are k / (n + 1) under equal weights."""
    xp, counted = namespace(values, weights), weights > 0
    values = xp.where(counted, values, np.inf)
    order = xp.argsort(values)
    cumulative = xp.cumsum(weights[order])
    typical = weights @ weights / cumulative[-1]
    levels = (cumulative - weights[order] / 2 + typical / 2) / (cumulative[-1] + typical)
    return Empirical(levels, xp.minimum(values[order], xp.where(counted, values, -np.inf).max()))


def weighted_quantile(values: Rows, tau: Array, weights: Rows) -> Array:
    """The value that a new one falls under with probability tau, or one for each of several."""
    return empirical(values, weights).quantile(tau)


@traced_once
def mid_ranks(values: Rows, weights: Rows) -> Rows:
    """The share of the weight below each value, with half of that which ties with it."""
    xp = namespace(values, weights)
    order = xp.argsort(values)
    below = xp.append(0, xp.cumsum(weights[order]))
    first, last = (xp.searchsorted(values[order], values, side) for side in ("left", "right"))
    return (below[first] + below[last]) / (2 * below[-1])


def count_distinct(values: Rows, counted: Rows) -> Scalar:
    """How many different values there are."""
    xp = namespace(values, counted)
    ordered = xp.sort(xp.where(counted, values, np.inf))
    return 1 + xp.sum((ordered[1:] > ordered[:-1]) & (ordered[1:] < np.inf))


@traced_once
def median_regression(design: Features, y: Rows, weights: Rows, ridge: Array = 0.0) -> Vector:
    """Least absolute deviations by reweighted least squares. y should have a median near 0."""
    xp = namespace(design, y)

    def step(_: Scalar, coefficients: Vector) -> Vector:
        size = abs(y - coefficients @ design)
        weighted = design * (weights / (size + ROUNDED_SHARE * quantile(size, 0.5, weights > 0) + 1e-9))
        normal = weighted @ design.T
        jitter = max(1e-9, rounding(normal)) * normal.diagonal() + TINY
        return solve(normal + xp.diag(ridge + jitter), weighted @ y)

    return repeat(xp, step, xp.zeros(len(design)), STEPS)
