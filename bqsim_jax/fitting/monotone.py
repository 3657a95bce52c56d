"""A monotone link by the projection posterior (Lin and Dunson, 2014): each draw moves to the nearest rising curve."""

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.constants import MONOTONE_SIZE
from bqsim_jax.model.link import abscissae, mirrored, spline
from bqsim_jax.numerics.arrays import Named

GRID = np.clip(abscissae(MONOTONE_SIZE), -1, 1)


def _on_grid(values: Named) -> np.ndarray:
    link = values["link"] @ chebyshev.basis(GRID, values["link"].shape[-1])
    return link + spline(values["offset"], GRID[None, None]) if "offset" in values else link


def masses(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How much the data count at each point of the grid. Where there are no rows, a little."""
    mass = np.histogram(np.clip(places, -1, 1), MONOTONE_SIZE, (-1, 1), weights=weights)[0]
    return mass / mass.sum() + 0.01 / MONOTONE_SIZE


def turned(values: Named, mode: np.ndarray, mass: np.ndarray) -> Named:
    """The same fits, with each mode's sign such that its links rise on the whole."""
    trend = _on_grid(values) @ (mass * (GRID - np.average(GRID, weights=mass)))
    return mirrored(values, np.where(np.bincount(mode.ravel(), trend.ravel())[mode] < 0, -1.0, 1.0))


def project(values: Named, mass: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients of rising splines; and how far that moves the mean link, in its posterior sds."""
    from scipy.optimize import isotonic_regression

    free = _on_grid(values)
    rising = np.reshape([isotonic_regression(row, weights=mass).x for row in np.concatenate(free)], free.shape)
    moved = (rising - free).mean(axis=(0, 1)) ** 2 @ mass / (free.var(axis=(0, 1)) @ mass + 1e-300)
    return rising, float(np.sqrt(moved))
