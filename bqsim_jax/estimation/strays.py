"""Whether a stray cell is false: a code or a wrong unit, and not a rare value.

A code leaves its row's response as ordinary as any. So far values are true if their rows lie on the line of the other
rows, or if their responses stand apart, as on a curve that has gone on and bent. A cell is never moved for being far,
and no response is ever false: the check loss asks only on which side of the curve it lies.
"""

from functools import partial

import numpy as np

from bqsim_jax.data.outliers import stray_limits
from bqsim_jax.numerics.arrays import TINY, Array, Rows, Table, namespace, special
from bqsim_jax.numerics.control import over, when
from bqsim_jax.numerics.robust import extremes, median_regression, mid_ranks, quantile

FALSE_ROW_WEIGHT = 1e-12  # of a row with a false cell
# A row lies on the line if its residual is under this share of its response's distance from the median, plus this many
# median absolute residuals.
AGREEING_SHARE, AGREEING_NOISES = 0.5, 3.0
APART_SDS = 3.3  # the sum of the rows' normal scores must be this far from 0, which it is by chance once in 1,000


def _median_line(table: Table, y: Rows, trusted: Rows) -> tuple[Rows, Array]:
    """The response about its median; and the level's and each column's part of the trusted rows' median regression."""
    xp = namespace(table)
    centred = table - over(lambda column: quantile(column, 0.5, trusted), table.T)
    size = abs(extremes(centred.T, trusted)).max(axis=0)
    design = xp.vstack([xp.ones(len(y)), (centred / xp.where(size > 0, size, np.inf)).T])
    distance = y - quantile(y, 0.5, trusted)
    distance /= quantile(abs(distance), 0.5, trusted & (distance != 0)) + TINY
    return distance, median_regression(design * trusted, distance * trusted, 1.0 * trusted)[:, None] * design


def _is_on_line(distance: Rows, parts: Array, trusted: Rows) -> Rows:
    residual = abs(distance - parts.sum(axis=0))
    return residual < AGREEING_SHARE * abs(distance) + AGREEING_NOISES * quantile(residual, 0.5, trusted)


def agrees(table: Table, y: Rows, trusted: Rows) -> Rows:
    """Which rows lie on the linear median regression of the trusted ones, or far nearer to it than to the median."""
    return _is_on_line(*_median_line(table, y, trusted), trusted)


def _stand_apart(partial_residuals: Rows, is_beyond: Array, trusted: Rows) -> Array:
    """Whether the rows beyond each side of a column differ from the others, by van der Waerden's test."""
    xp, ranked = namespace(partial_residuals), trusted | is_beyond.any(axis=0)
    ranks = xp.where(ranked, mid_ranks(partial_residuals, 1.0 * ranked), 0.5)
    return abs(is_beyond @ special(ranks).ndtri(ranks)) > APART_SDS * is_beyond.sum(axis=1) ** 0.5


def believed_limits(table: Table, y: Rows, counted: Rows) -> Array:
    """For each column, the least and the greatest value that is taken to be true, as (2, columns)."""
    xp = namespace(table)
    if not table.shape[1]:
        return xp.zeros((2, 0))
    limits = over(lambda column: stray_limits(column, counted), table.T).T
    is_beyond = xp.stack([table < limits[0], table > limits[1]]) & counted[:, None]
    trusted = counted & ~is_beyond.any(axis=(0, 2))

    def judged(limits: Array) -> Array:
        # The strays on one side of a column are judged together, since a code can agree in one row by chance.
        distance, parts = _median_line(table, y, trusted)
        on_line = (is_beyond & _is_on_line(distance, parts, trusted)[:, None]).sum(axis=1)
        partial_residuals = distance - parts.sum(axis=0) + parts[1:]
        are_apart = over(partial(_stand_apart, trusted=trusted), partial_residuals, is_beyond.transpose(2, 0, 1)).T
        return xp.where((2 * on_line > is_beyond.sum(axis=1)) | are_apart, extremes(table.T, counted), limits)

    return when(is_beyond.any() & trusted.any(), judged, limits)


def without_false_rows(table: Table, weights: Rows, limits: Array) -> tuple[Table, Rows]:
    """The table with the nearest true value in each false cell; and weights of mean 1 that leave those rows out."""
    tamed = table.clip(*limits)
    weights = weights * namespace(table).where((tamed != table).any(axis=1), FALSE_ROW_WEIGHT, 1)
    return tamed, weights * (weights > 0).sum() / weights.sum()
