"""Draws of a link as tables along each draw's own index, for those that are not linear in the coefficients.

NUTS's draws are such, since its directions may turn far. So are a monotone link's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.link import Link
from bqsim_jax.model.index import normalise

INNER_POINTS, OUTER_POINTS = 200, 24  # between the link's ends, and beyond each
FURTHEST = 1e6  # in ranges of the index. Beyond that a table is constant
EMPTY_MASS, OUTER_MASS = (
    0.01,
    1e-15,
)  # of the rows: what is spread evenly between the ends, and put at each point beyond


def grid_of(link: Link) -> np.ndarray:
    """Even along the ladder's asinh between the link's ends, and ever wider beyond."""
    assert link.extension is not None
    lowest, highest = link.ladder.warp(link.extension.ends)
    inner = link.ladder.middle + link.ladder.scale * np.sinh(np.linspace(lowest, highest, INNER_POINTS))
    beyond = np.ptp(inner) * np.geomspace(0.1, FURTHEST, OUTER_POINTS)
    return np.r_[inner[0] - beyond[::-1], inner, inner[-1] + beyond]


def table_of(link: Link, mean: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Each draw's link on the grid."""
    value, columns, _ = link.curve(mean, grid_of(link))
    return value + deviations[..., : len(columns)] @ columns


def made_monotone(link: Link, table: np.ndarray, t: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The projection posterior (Lin and Dunson, 2014): each draw moves to the nearest monotone curve over the rows t.

    Also returns the sign of its trend, and how far that moves the mean link, in its posterior sds.
    """
    from scipy.optimize import isotonic_regression

    grid, inner = grid_of(link), slice(OUTER_POINTS, -OUTER_POINTS)
    mass = np.bincount(np.searchsorted((grid[1:] + grid[:-1]) / 2, t), weights / weights.sum(), len(grid)) + OUTER_MASS
    mass[inner] += EMPTY_MASS / INNER_POINTS
    free, inner_mass = table[:, inner], mass[inner]
    rises = bool(np.cov(grid[inner], free.mean(axis=0), aweights=inner_mass)[0, 1] >= 0)
    projected = np.array([isotonic_regression(row, weights=mass, increasing=rises).x for row in table])
    variances = (free - np.average(free, 1, inner_mass)[:, None]).var(axis=0)  # the level is another term's
    moved = (projected[:, inner] - free).mean(axis=0) ** 2 @ inner_mass / (variances @ inner_mass + 1e-300)
    return projected, 1.0 if rises else -1.0, float(np.sqrt(moved))


class Tabulated(NamedTuple):
    """Broken lines, one for each draw."""

    grid: np.ndarray
    table: np.ndarray  # (draws, grid)
    directions: np.ndarray  # (draws, predictors), of sd 1

    @classmethod
    def of(cls, link: Link, coefficients: np.ndarray, table: np.ndarray) -> "Tabulated":
        """Given draws of the link's coefficients."""
        return cls(grid_of(link), table, normalise(link.direction(coefficients), link.gram) @ link.loadings.T)

    def _pieces(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the slope, as (draws, rows)."""
        t = np.clip(self.directions @ rows[:, : self.directions.shape[1]].T, self.grid[0], self.grid[-1])
        left = np.searchsorted(self.grid[1:-1], t)
        low, high = (np.take_along_axis(self.table, place, axis=1) for place in (left, left + 1))
        slope = (high - low) / np.diff(self.grid)[left]
        return np.clip(low + slope * (t - self.grid[left]), np.minimum(low, high), np.maximum(low, high)), slope

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The link at these rows of the standardised table."""
        return self._pieces(rows)[0]

    def slopes(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Its derivative in each column."""
        slope = self._pieces(rows)[1]
        yield from (slope * beta[:, None] for beta in self.directions.T)
        yield from np.zeros((rows.shape[1] - self.directions.shape[1], 1, 1))
