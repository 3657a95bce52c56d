"""Whether a stray cell is false: a code or a wrong unit, and not a rare value.

A far value is judged by its row's residual from the fit of the other rows, as in Schweppe's weights. It is never moved
for being far.
"""

import numpy as np

from bqsim_jax.approximate.robust import median_regression
from bqsim_jax.data.outliers import stray_limits
from bqsim_jax.model.constants import AGREEING_NOISES, AGREEING_SHARE


def agrees(table: np.ndarray, y: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Which rows lie on the linear median regression of the trusted ones, or far nearer to it than to the median."""
    centred = table - np.median(table[trusted], axis=0)
    size = np.abs(centred[trusted]).max(axis=0)
    design = np.vstack([np.ones(len(y)), (centred / np.where(size > 0, size, np.inf)).T])
    distance = y - np.median(y[trusted])
    distance /= np.median(np.abs(distance[distance != 0]))
    residual = np.abs(distance - median_regression(design[:, trusted], distance[trusted], 1.0) @ design)
    return residual < AGREEING_SHARE * np.abs(distance) + AGREEING_NOISES * np.median(residual[trusted])


def believed_limits(table: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each column and then for y, the least and the greatest value that is taken to be true, as (2, columns + 1).

    Every response is: the check loss asks only on which side of the curve it lies.
    """
    limits = np.transpose([stray_limits(np.ascontiguousarray(column)) for column in table.T])
    beyond = np.array([table < limits[0], table > limits[1]])
    trusted = ~beyond.any(axis=(0, 2))
    if not trusted.all() and trusted.any():
        agreeing = agrees(table, y, trusted)[:, None]
        # The strays on one side of a column are judged together, since a code can agree in one row by chance.
        believed = 2 * (beyond & agreeing).sum(axis=1) > beyond.sum(axis=1)
        limits = np.where(believed, [table.min(axis=0), table.max(axis=0)], limits)
    return np.column_stack([limits, [y.min(), y.max()]])
