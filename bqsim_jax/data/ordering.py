"""An order of a table's rows that follows from their values, so that the order in a file means nothing."""

import numpy as np

from bqsim_jax.numerics.arrays import Rows, Table, namespace

# Multiples of it, modulo 1, are spread evenly over every run of consecutive numbers, and follow no cycle.
GOLDEN_RATIO = (5**0.5 - 1) / 2


def evenly_spread(count: int) -> np.ndarray:
    """This many numbers between 0 and 1, of which every run is nearly uniform."""
    return GOLDEN_RATIO * np.arange(1, count + 1) % 1


def projection(table: Table) -> Rows:
    """A number for each row, which equal rows share. No column's units can hide another's."""
    multipliers = np.sqrt(2 + GOLDEN_RATIO * np.arange(table.shape[1]))
    return (multipliers * namespace(table).arcsinh(table)).sum(axis=1)


def canonical_order(table: Table, y: Rows, weights: Rows) -> Rows:
    """The rows' numbers, sorted by their values. Those of weight 0 come last."""
    xp = namespace(table)
    return xp.lexsort((weights, y, xp.where(weights > 0, projection(table), np.inf)))


def subsample(rows: int, most: int) -> np.ndarray:
    """The numbers of about this many of the rows, spread evenly but in no cycle."""
    return np.flatnonzero(evenly_spread(rows) < most / rows)
