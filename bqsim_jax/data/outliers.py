"""Far values in a column: those of a heavy tail, and stray cells that look like a code or a wrong unit."""

import numpy as np

from bqsim_jax.numerics.arrays import Rows, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import branch, over
from bqsim_jax.numerics.robust import extremes, quantile

# The fences lie this many times as far from the median as nine tenths of the other values: 4.9 sds, for a normal.
FENCE = 3.0
# Stray cells make up at most this share of the values that differ from the median, and are at least this many times
# as far out as the next value.
STRAY_SHARE, STRAY_RATIO = 0.05, 3.0
# A Pareto tail like that of the values below would leave so wide a gap with at most this chance.
STRAY_CHANCE = 1e-3
# Hill's estimate of that tail is pulled up towards this moderate one, as if by this many more values.
USUAL_TAIL, USUAL_COUNT = 0.4, 8
# The tail is estimated from this many values, and from this share of them if that is more.
TAIL_COUNT, TAIL_SHARE = 10, 0.125


def fences(column: Rows, counted: Rows, multiple: float = FENCE) -> tuple[Scalar, Scalar]:
    """Where to winsorise. Values at the median do not count, so a rare indicator lies within its fences."""
    median = quantile(column, 0.5, counted)
    distances = abs(column - median)
    reach = multiple * quantile(distances, 0.9, counted & (distances > 0), interpolate=False)
    return median - reach, median + reach


def winsorised(table: Table, counted: Rows) -> Table:
    """Each column held within its fences."""
    return table.clip(*over(lambda column: fences(column, counted), table.T))


def _chance(spacings: Vector, logs: Rows, first: Vector, length: Vector) -> Vector:
    """Of such scaled spacings of logs. Under a Pareto tail each is exponential, with a mean that Hill estimates.

    His estimate for each comes from `length` of the falling logs, from `first` on.
    """
    xp, last, count = namespace(logs), first + length - 1, length - 1
    cumulative = xp.cumsum(logs)
    total = xp.maximum(cumulative[last] - cumulative[first - 1] - length * logs[last], 0)
    total += USUAL_COUNT * xp.maximum(USUAL_TAIL, total / xp.maximum(count, 1))
    return (1 + spacings / total) ** -(count + USUAL_COUNT)


def _nearest_stray(distances: Rows, is_gap: Vector) -> Scalar:
    """Given falling distances from the median, and which of the first are followed by a gap. Infinite if none is."""
    xp, beyond = namespace(distances), np.arange(1, len(is_gap) + 1)
    logs = xp.log(xp.where(distances > 0, distances, distances[0]))
    falls = xp.maximum(logs[beyond - 1] - logs[beyond], 0)
    spacings = xp.cumsum(falls > 0) * falls
    below = xp.maximum((distances > 0).sum() - beyond, 1)
    lengths = TAIL_COUNT, xp.maximum(TAIL_COUNT, (TAIL_SHARE * below).astype(int))
    chance = xp.maximum(*(_chance(spacings, logs, beyond, xp.minimum(1 + each, below)) for each in lengths))
    return xp.where(is_gap & (chance < STRAY_CHANCE), distances[beyond - 1], np.inf).min()


def stray_limits(column: Rows, counted: Rows | None = None) -> Vector:
    """The least and the greatest value that is no stray. A stray lies beyond a gap that the tail does not explain."""
    xp, counted = namespace(column), np.ones(len(column), bool) if counted is None else counted
    distances = xp.where(counted, abs(column - quantile(column, 0.5, counted)), 0)
    falling = xp.sort(distances)[::-1]
    beyond = np.arange(1, max(1, int(STRAY_SHARE * len(column))) + 1)
    are_few = beyond <= xp.maximum(1, STRAY_SHARE * (distances > 0).sum())
    is_gap = are_few & (falling[beyond] > 0) & (falling[beyond - 1] > STRAY_RATIO * falling[beyond])
    nearest = branch(is_gap.any(), lambda: _nearest_stray(falling, is_gap), lambda: xp.asarray(np.inf, column.dtype))
    return extremes(column, counted & (distances < nearest))
