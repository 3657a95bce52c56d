"""Far values in a column: those of a heavy tail, and stray cells that look like a code or a wrong unit. NumPy only."""

import numpy as np

# The fences lie this many times as far from the median as nine tenths of the other values: 4.9 sds, for a normal.
FENCE = 3.0
# Stray cells make up at most this share of the values that differ from the median, and are at least this many times
# as far out as the next value.
STRAY_SHARE, STRAY_RATIO = 0.05, 3.0
# A Pareto tail like that of the values below would leave so wide a gap with at most this chance.
STRAY_CHANCE = 1e-3
# Hill's estimate of that tail is pulled up towards this moderate one, as if by this many more values.
USUAL_TAIL, USUAL_COUNT = 0.4, 8


def fences(column: np.ndarray, multiple: float = FENCE) -> tuple[float, float]:
    """Where to winsorise. Values at the median do not count, so a rare indicator lies within its fences."""
    median = np.median(column)
    distances = np.abs(column - median)
    reach = multiple * np.quantile(distances[distances > 0], 0.9, method="lower") if distances.any() else 0.0
    return median - reach, median + reach


def winsorised(table: np.ndarray) -> np.ndarray:
    """Each column held within its fences."""
    return np.clip(table, *np.transpose([fences(column) for column in table.T]))


def _chance(spacing: float, tail: np.ndarray) -> float:
    """Of so large a scaled spacing of logs. Under a Pareto tail that is exponential, and Hill estimates its mean."""
    total, count = np.sum(tail - tail[-1]), len(tail) - 1
    total += USUAL_COUNT * max(USUAL_TAIL, total / max(count, 1))
    return (1 + spacing / total) ** -(count + USUAL_COUNT)


def stray_limits(column: np.ndarray) -> tuple[float, float]:
    """The least and the greatest value that is no stray. A stray lies beyond a gap that the tail does not explain."""
    ordered, n = np.sort(column), len(column)
    distances = np.abs(column - (ordered[(n - 1) // 2] + ordered[n // 2]) / 2)
    most = max(1, int(STRAY_SHARE * np.count_nonzero(distances)))
    furthest = np.sort(distances)[-1 - most :]
    if np.all(furthest[1:] <= STRAY_RATIO * furthest[:-1]):  # as in nearly every column
        return ordered[0], ordered[-1]
    distinct, counts = (each[::-1] for each in np.unique(distances[distances > 0], return_counts=True))
    logs, beyond = np.log(distinct), np.cumsum(counts)
    few = beyond[:-1] <= most
    for last in np.flatnonzero(few & (-np.diff(logs) > np.log(STRAY_RATIO)))[::-1]:
        below = np.repeat(logs, counts)[beyond[last] :]
        tails = below[:11], below[: 1 + max(10, len(below) // 8)]
        if max(_chance((last + 1) * (logs[last] - below[0]), tail) for tail in tails) < STRAY_CHANCE:
            column = column[distances < distinct[last]]
            break
    return column.min(), column.max()
