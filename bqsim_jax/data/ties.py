"""Tied responses: a point mass at either end, and counts or rounded values."""

from collections.abc import Callable

import numpy as np

from bqsim_jax.data.ordering import evenly_spread
from bqsim_jax.numerics.arrays import Array, Rows, Scalar, namespace, put
from bqsim_jax.numerics.robust import extremes

Limits = tuple[Array, Array]  # a floor and a ceiling: each a number, or one for each row. Infinite where there is none
NO_LIMITS = (-np.inf, np.inf)

# The lowest or highest value is a point mass when this many rows have it, and this share.
MASS_ROWS, MASS_SHARE = 5, 0.02
# A tie's neighbours on one side begin where they have this share of its own rows.
NEIGHBOUR_SHARE = 0.125
WIDEST_JITTER = 2.0  # in sds of the response. A tie that lies further from all else is a value of its own


def point_masses(y: Rows, counted: Rows) -> Limits:
    """The floor and the ceiling of a response, where it has them."""
    xp, ends = namespace(y), extremes(y, counted)
    is_mass = xp.sum(counted & (y == ends[:, None]), axis=1) >= xp.maximum(MASS_ROWS, MASS_SHARE * counted.sum())
    floor, ceiling = xp.where(is_mass, ends, np.array(NO_LIMITS))
    return floor, ceiling


def at_limits(y: Rows, limits: Limits) -> Array:
    """Which values are at or past the floor, and which the ceiling: (2, rows)."""
    floor, ceiling = limits
    return namespace(y).stack([y <= floor, y >= ceiling])


def _resolution(ordered: Rows, rows: Scalar, first: Rows, last: Rows) -> Rows:
    """For each run of ties in sorted values, the distance to the nearest neighbours that are not a few odd rows."""
    xp, count = namespace(ordered), last + 1 - first
    needed = xp.ceil(NEIGHBOUR_SHARE * xp.minimum(count, rows - count)).astype(int)
    below = xp.where(first >= needed, ordered - ordered[xp.maximum(first - needed, 0)], np.inf)
    above = xp.where(last + needed < rows, ordered[xp.minimum(last + needed, rows - 1)] - ordered, np.inf)
    return xp.minimum(below, above)


def tied_values(y: np.ndarray, forward: Callable[[Array], Array], sd: float) -> tuple[np.ndarray, np.ndarray]:
    """The values that several rows share, and how far `untied` would spread each on the modelled scale, of this sd."""
    values, first, counts = np.unique(np.sort(y), return_index=True, return_counts=True)
    ordered = forward(np.repeat(values, counts))
    widths = _resolution(ordered, len(y), np.repeat(first, counts), np.repeat(first + counts - 1, counts))[first]
    return values[counts > 1], np.minimum(widths, WIDEST_JITTER * sd)[counts > 1] / 2


def untied(y: Rows, limits: Limits, counted: Rows) -> Rows:
    """Jitter a standardised response (Machado and Santos Silva, 2005), but for the values at a limit.

    Equal values are spread evenly, halfway to their neighbours. The rows should be in canonical order.
    """
    xp = namespace(y)
    values = xp.where(counted, y, extremes(y, counted)[1] + WIDEST_JITTER)
    order = xp.lexsort((xp.asarray(evenly_spread(len(y))), values))
    ordered = values[order]
    first = xp.searchsorted(ordered, ordered, "left")
    last = xp.searchsorted(ordered, ordered, "right") - 1
    uniform = (np.arange(len(y)) - first + 0.5) / (last - first + 1)
    width = xp.minimum(_resolution(ordered, counted.sum(), first, last), WIDEST_JITTER)
    jitter = put(xp.zeros(len(y)), order, (uniform - 0.5) * width)
    return xp.where(counted & ~at_limits(y, limits).any(axis=0), y + jitter, y)
