"""Warps of the index that put a link's resolution where the rows are, or where it bends most."""

from dataclasses import replace

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.basis import Basis, Warp, no_warp
from bqsim_jax.model.constants import SKEWED_INDEX, WARP_SCALES
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import TINY, Array, Rows, Scalar, Vector, namespace
from bqsim_jax.numerics.control import branch
from bqsim_jax.numerics.robust import moments, quantile, weighted_quantile

MOST_ROWS, QUANTILES = 20_000, 25


def around(posterior: Posterior, direction: Vector, centre: Scalar, scale: Scalar) -> Basis:
    """The basis with a warp about this value of the index. Its interval is still to be chosen."""
    xp, some = namespace(direction), posterior.some(MOST_ROWS)
    t = some.x @ direction - centre
    # Pivot on the rows that the warp magnifies, so that they stay in its focus when the direction moves.
    pivot = xp.average(some.x, axis=0, weights=some.counted / (1 + (t / scale) ** 2) ** 2)
    shift = pivot + (centre - pivot @ direction) * posterior.index.gram @ direction
    _, sd = moments(xp.arcsinh(t / scale), some.counted)
    return replace(posterior.index.basis, shift=shift, warp=Warp(xp.asarray(scale, t.dtype)[()], 1 / sd))


def unwarped(basis: Basis) -> Basis:
    """The basis with no warp. Its interval is still to be chosen."""
    return replace(basis, warp=no_warp(namespace(basis.shift)))


def _normal_scores(rows: Scalar) -> tuple[Vector, Vector]:
    """Evenly spaced ones, out to that of the furthest row, and their levels; by Tukey's and Page's approximations."""
    tail = 0.5 / rows
    scores = np.linspace(-1, 1, QUANTILES) * 4.91 * ((1 - tail) ** 0.14 - tail**0.14)
    return scores, (1 + namespace(scores).tanh(0.7988 * scores * (1 + 0.04417 * scores**2))) / 2


def johnson(t: Rows, counted: Rows) -> tuple[Scalar, Scalar, Scalar]:
    """Johnson's SU transformation to normality, fitted to quantiles: whether t needs it, its centre and its scale."""
    xp, (scores, levels) = namespace(t), _normal_scores(counted.sum())
    quantiles = quantile(t, levels, counted)
    lower, upper = quantile(t, np.array([0.25, 0.75]), counted)

    def misfit(values: Array) -> Array:
        return 1 - (values @ scores / QUANTILES) ** 2 / (values.var(axis=-1) * scores.var() + TINY)

    scales = xp.where(upper > lower + 1e-6, upper - lower, moments(t, counted)[1] + 1e-6) * np.array(WARP_SCALES)
    misfits = misfit(xp.arcsinh((quantiles - quantiles[:, None]) / scales[:, None, None]))
    mildest = xp.argmax(misfits.min(axis=1) < misfits.min() + SKEWED_INDEX / 10)
    is_needed = misfit(quantiles) >= xp.maximum(SKEWED_INDEX, 2 * misfits.min())
    return is_needed, quantiles[misfits[mildest].argmin()], scales[mildest]


def of_rows(posterior: Posterior, direction: Vector) -> Basis:
    """The basis with the warp that makes the index about normal, if it needs one."""
    some = posterior.some(MOST_ROWS)
    is_needed, centre, scale = johnson(some.x @ direction, some.counted)
    return branch(is_needed, lambda: around(some, direction, centre, scale), lambda: unwarped(posterior.index.basis))


def sharpest(posterior: Posterior, coefficients: Vector) -> Scalar:
    """The value of the index, among the rows', at which the link's highest terms gather."""
    some, term = posterior.some(MOST_ROWS), posterior.index
    at = posterior.named(coefficients=coefficients)[0]
    high_terms = chebyshev.evaluate(at["link"] * np.arange(term.basis.size) ** 2, term.place(at, some.features[0])[0])
    energy = high_terms**2 / (abs(high_terms).max() ** 2 + TINY) + 1e-12
    return weighted_quantile(some.x @ posterior.direction(coefficients), 0.5, some.counted * energy)
