"""Tied responses: a point mass at either end, and counts or rounded values. NumPy only."""

from typing import Any

import numpy as np

from bqsim_jax.data.ordering import GOLDEN_RATIO

Limits = tuple[Any, Any]  # a floor and a ceiling: each None, a number, or a number for each row

# The lowest or highest value is a point mass when this many rows have it, and this share.
MASS_ROWS, MASS_SHARE = 5, 0.02
# A tie's neighbours on one side begin where they have this share of its own rows.
NEIGHBOUR_SHARE = 0.125
WIDEST_JITTER = 2.0  # in sds of the response. A tie that lies further from all else is a value of its own


def point_masses(y: np.ndarray) -> Limits:
    """The floor and the ceiling of a response, where it has them."""
    enough = max(MASS_ROWS, MASS_SHARE * len(y))
    floor, ceiling = (float(end) if np.sum(y == end) >= enough else None for end in (y.min(), y.max()))
    return floor, ceiling


def at_limits(y: np.ndarray, limits: Limits) -> np.ndarray:
    """Which values are at or past the floor, and which the ceiling: (2, n)."""
    floor, ceiling = limits
    return np.array([y <= (-np.inf if floor is None else floor), y >= (np.inf if ceiling is None else ceiling)])


def _resolution(ordered: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """For each run of ties in sorted values, the distance to the nearest neighbours that are not a few odd rows."""
    n, count = len(ordered), last + 1 - first
    needed = np.ceil(NEIGHBOUR_SHARE * np.minimum(count, n - count)).astype(int)
    padded = np.r_[-np.inf, ordered, np.inf]
    below = padded[np.maximum(first - needed, -1) + 1]
    above = padded[np.minimum(last + needed, n) + 1]
    return np.minimum(ordered - below, above - ordered)


def untied(y: np.ndarray) -> np.ndarray:
    """Jitter a standardised response (Machado and Santos Silva, 2005).

    Equal values are spread evenly, halfway to their neighbours. The rows should be in canonical order.
    """
    order = np.lexsort((GOLDEN_RATIO * np.arange(len(y)) % 1, y))
    ordered = y[order]
    first = np.searchsorted(ordered, ordered, "left")
    last = np.searchsorted(ordered, ordered, "right") - 1
    uniform = (np.arange(len(y)) - first + 0.5) / (last - first + 1)
    jitter = np.empty(len(y))
    jitter[order] = (uniform - 0.5) * np.minimum(_resolution(ordered, first, last), WIDEST_JITTER)
    return y + jitter
