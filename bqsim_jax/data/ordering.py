"""An order of a table's rows that follows from their values, so that the order in a file means nothing. NumPy only."""

import numpy as np

# Multiples of it, modulo 1, are spread evenly over every run of consecutive numbers.
GOLDEN_RATIO = (5**0.5 - 1) / 2


def projection(table: np.ndarray) -> np.ndarray:
    """A number for each row, which equal rows share. No column's units can hide another's."""
    multipliers = np.sqrt(2 + GOLDEN_RATIO * np.arange(table.shape[1]))
    return sum(multiplier * np.arcsinh(column) for multiplier, column in zip(multipliers, table.T, strict=True))


def canonical_order(table: np.ndarray, *tie_breakers: np.ndarray) -> np.ndarray:
    """The rows' numbers, sorted by their values."""
    return np.lexsort((*reversed(tie_breakers), projection(table)))


def subsample(table: np.ndarray, most: int) -> np.ndarray | slice:
    """At most this many rows: a systematic sample in canonical order."""
    if len(table) <= most:
        return slice(None)
    stride = -(-len(table) // most)
    return canonical_order(table)[stride // 2 :: stride]
