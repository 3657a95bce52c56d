"""Directions with few predictors, by forward selection with a beam. They serve tables that are wide for their rows."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.polynomial import FEW_TERMS, Sample, polynomials, roughness_penalty, slope
from bqsim_jax.model.index import normalise
from bqsim_jax.numerics.arrays import Array, Scalar, Vector, namespace
from bqsim_jax.numerics.control import iterate, over, select
from bqsim_jax.numerics.linalg import solve

BEAM, MOST_PREDICTORS = 4, 8
# Each direction of the beam tries this many more predictors, at each of these sizes.
TRIED, SIZES = 12, (0.3, 0.7)


class Beam(NamedTuple):
    """Directions of sd 1, best first."""

    directions: Array  # (BEAM, p)
    squared_errors: Array  # (BEAM,)
    gradients: Array  # (BEAM, p) in which the squared error falls


def _fitted(sample: Sample, direction: Vector) -> Beam:
    xp, loss, index = namespace(direction), sample.loss, sample.table @ direction
    basis = polynomials(index, FEW_TERMS)
    design = xp.concatenate([basis, sample.linear.T])
    ridge = sample.rows * np.diag(roughness_penalty(np.arange(len(design))))
    coefficients = solve((design * loss.weight) @ design.T + ridge, design @ (loss.weight * loss.y))
    residual = loss.y - coefficients @ design
    gradient = (loss.weight * residual * slope(index, basis, coefficients[:FEW_TERMS])) @ sample.table
    return Beam(direction, loss.weight @ residual**2 + 1e-12, gradient)


def _best_of(sample: Sample, directions: Array) -> Beam:
    fits = over(partial(_fitted, sample), normalise(directions, sample.gram), cells=sample.table.size)
    best = namespace(directions).argsort(fits.squared_errors)[:BEAM]
    return Beam(*(part[best] for part in fits))


def forward_selection(sample: Sample) -> Array:
    """Grow directions from the single predictors, and from the pairs whose product follows the response."""
    x, loss = sample.table, sample.loss
    xp, p = namespace(x), x.shape[1]
    units = xp.eye(p)
    products = xp.triu((x.T * (loss.weight * loss.y)) @ x, 1)
    first, second = divmod(xp.argsort(-abs(products).ravel())[:p], p)
    pairs = [units[first] + sign * 0.99 * units[second] for sign in (1, -1)]

    def grow(_: Scalar, beam: Beam) -> tuple[Beam, Scalar]:
        added = xp.argsort(-abs(beam.gradients), axis=1)[:, :TRIED]
        moves = xp.sign(xp.take_along_axis(beam.gradients, added, 1))[..., None] * units[added]
        tried = xp.stack([beam.directions[:, None] + size * moves for size in SIZES])
        grown = _best_of(sample, tried.reshape(-1, p))
        is_chance = sample.rows / 2 * xp.log(beam.squared_errors[0] / grown.squared_errors[0]) < np.log(2 * p)
        return select(is_chance, beam, grown), is_chance

    beam = _best_of(sample, xp.concatenate([units, *pairs]))
    return iterate(xp, grow, beam, min(MOST_PREDICTORS, p) - 1).directions
