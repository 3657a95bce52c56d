"""Whether a stray cell is false: a code or a wrong unit, and not a rare value.

A far value is judged by its row's residual from the fit of the other rows, as in Schweppe's weights. It is never moved
for being far, and no response is ever false: the check loss asks only on which side of the curve it lies.
"""

import numpy as np

from bqsim_jax.data.outliers import stray_limits
from bqsim_jax.model.constants import AGREEING_NOISES, AGREEING_SHARE
from bqsim_jax.numerics.arrays import TINY, Array, Rows, Table, namespace
from bqsim_jax.numerics.control import branch, over
from bqsim_jax.numerics.robust import extremes, median_regression, quantile

FALSE_ROW_WEIGHT = 1e-12  # of a row with a false cell


def agrees(table: Table, y: Rows, trusted: Rows) -> Rows:
    """Which rows lie on the linear median regression of the trusted ones, or far nearer to it than to the median."""
    xp = namespace(table)
    centred = table - over(lambda column: quantile(column, 0.5, trusted), table.T)
    size = abs(extremes(centred.T, trusted)).max(axis=0)
    design = xp.vstack([xp.ones(len(y)), (centred / xp.where(size > 0, size, np.inf)).T])
    distance = y - quantile(y, 0.5, trusted)
    distance /= quantile(abs(distance), 0.5, trusted & (distance != 0)) + TINY
    residual = abs(distance - median_regression(design * trusted, distance * trusted, 1.0 * trusted) @ design)
    return residual < AGREEING_SHARE * abs(distance) + AGREEING_NOISES * quantile(residual, 0.5, trusted)


def believed_limits(table: Table, y: Rows, counted: Rows) -> Array:
    """For each column, the least and the greatest value that is taken to be true, as (2, columns)."""
    xp = namespace(table)
    limits = over(lambda column: stray_limits(column, counted), table.T).T
    is_beyond = xp.stack([table < limits[0], table > limits[1]]) & counted[:, None]
    trusted = counted & ~is_beyond.any(axis=(0, 2))

    def judged() -> Array:
        # The strays on one side of a column are judged together, since a code can agree in one row by chance.
        agreeing = (is_beyond & agrees(table, y, trusted)[:, None]).sum(axis=1)
        return xp.where(2 * agreeing > is_beyond.sum(axis=1), extremes(table.T, counted), limits)

    return branch(is_beyond.any() & trusted.any(), judged, lambda: limits)


def without_false_rows(table: Table, weights: Rows, limits: Array) -> tuple[Table, Rows]:
    """The table with the nearest true value in each false cell; and weights of mean 1 that leave those rows out."""
    tamed = table.clip(*limits)
    weights = weights * namespace(table).where((tamed != table).any(axis=1), FALSE_ROW_WEIGHT, 1)
    return tamed, weights * (weights > 0).sum() / weights.sum()
