"""Draws of a link as functions: a Chebyshev series on its interval, and the GP's conditional distribution beyond."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bqsim_jax.model import chebyshev, series
from bqsim_jax.model.axes import Axes
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.terms import DIFFERENCE
from bqsim_jax.numerics.arrays import Array, Named, namespace

# Relative variance added to the coefficients before conditioning on them, as their covariance is nearly singular.
JITTER = 1e-11


def kernel(first: Array, second: Array) -> Array:
    """The GP's correlation between each pair of points, along the last axes."""
    distance = first[..., :, None] - second[..., None, :]
    return namespace(distance).exp(-(distance**2))


@cache
def _distances(nodes: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct distances between nodes, and each pair's place among them. Symmetry leaves a quarter."""
    distances, places = np.unique(np.abs(np.subtract.outer(nodes, nodes)), return_inverse=True)
    return distances, places.reshape(len(nodes), -1)


def mirrored(values: Named, sign: np.ndarray) -> Named:
    """The same fits, with the index and the link reversed wherever the sign is -1."""
    of_terms = namespace(sign).where(np.arange(values["link"].shape[-1]) % 2, sign[..., None], 1)
    return values | {
        "link": values["link"] * of_terms,
        "beta": values["beta"] * sign[..., None],
        "link_centre": values["link_centre"] * sign,
    }


@dataclass(frozen=True)
class Links:
    """Methods take t = x'beta as (draws, rows)."""

    # Beside what `Index.report` gives, a standard normal `deviate` for each draw. With one a draw, whatever the rows,
    # each row beyond the interval has its exact distribution, and curves are smooth.
    values: Named
    mean_sds: tuple[float, float]  # of the level and of the slope of the GP's mean
    basis: Basis  # of which each draw has its own interval

    @property
    def _axes(self) -> Axes:
        numbers = [self.values[name] for name in ("link_centre", "link_half_width", "norm")]
        return Axes(np.stack(numbers, axis=1), self.basis.warp)

    def place(self, t: np.ndarray) -> np.ndarray:
        """Where t lies, with each draw's interval as [-1, 1]."""
        return self._axes.place(t)

    def at(self, t: Array) -> Array:
        """Each draw's link."""
        axes, link = self._axes, self.values["link"]
        reach = axes.reach(t)
        found, affected = series.evaluate(link, axes, t, reach), np.flatnonzero((np.abs(reach) > 1).any(axis=1))
        if len(affected) and not self.basis.clamped:
            s = axes.take(affected).place(t[affected])
            outside = np.abs(s) > 1
            step = max(1, series.BLOCK_CELLS // (outside.any(axis=0).sum() + 8 * link.shape[-1]))
            for first in range(0, len(affected), step):
                some = slice(first, first + step)
                draws, rows = affected[some], np.flatnonzero(outside[some].any(axis=0))
                cells = np.ix_(draws, rows)
                beyond = self._beyond(link[draws], s[some, rows], draws)
                found[cells] = np.where(outside[some, rows], beyond, found[cells])
        return found

    def mean(self, x: np.ndarray) -> np.ndarray:
        """The mean of `at` over the draws, at these rows of the index's columns."""
        beta = self.values["beta"]
        found = self._quick_mean(x)
        left, step = np.flatnonzero(np.isnan(found)), series.TILE[1]
        for rows in (left[first : first + step] for first in range(0, len(left), step)):
            found[rows] = self.at(beta @ x[rows].T).mean(axis=0)
        return found

    def _quick_mean(self, x: np.ndarray) -> np.ndarray:
        """NaN at the rows that need `at`."""
        return series.mean(self.values["link"], self._axes, self.values["beta"], x, self.basis.clamped)

    def slope(self, t: np.ndarray) -> np.ndarray:
        """Its derivative."""
        axes, link = self._axes, self.values["link"]
        reach = axes.reach(t)
        slope = series.evaluate(link @ chebyshev.derivative(link.shape[1]).T, axes, t, reach)
        slope *= axes.stretch(t)
        if np.abs(reach).max() > 1:
            outside = np.abs(axes.place(t)) > 1
            rows = outside.any(axis=0)
            slope[outside] = self._difference(t[:, rows])[outside[:, rows]]
        return slope

    def _difference(self, t: np.ndarray) -> np.ndarray:
        return (self.at(t + DIFFERENCE) - self.at(t - DIFFERENCE)) / (2 * DIFFERENCE)

    def _kernel(self, first: Array, second: Array) -> Array:
        return kernel(first, second)

    def _known(self, link: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the GP is conditioned on: nodes, a matrix, and that matrix times each draw's values at the nodes."""
        return *chebyshev.projection(link.shape[1]), link

    def _beyond(self, link: Array, s: Array, draws: Array) -> Array:
        """The GP at each draw's row of places, given that draw's coefficients."""
        level_variance, slope_variance = np.square(self.mean_sds)
        centre, half_width, gamma, norm, deviate = (
            self.values[name][draws, None] for name in ("link_centre", "link_half_width", "gamma", "norm", "deviate")
        )
        nodes, project, known = self._known(link)
        (distances, places), nodes, t = _distances(tuple(nodes)), centre + half_width * nodes, centre + half_width * s
        among = self._kernel(np.zeros(1), half_width * distances)[:, 0].take(places, axis=1)

        def with_coefficients(points: Array, correlation: Array) -> Array:
            """The prior covariance of the coefficients with the link at these points, given the nodes' kernel there."""
            line = (nodes @ project.T * slope_variance / norm**2)[..., None] * points[:, None]
            return gamma[..., None] * (project @ correlation) + line + level_variance * project.sum(axis=1)[:, None]

        covariance = with_coefficients(nodes, among) @ project.T
        cross = with_coefficients(t, self._kernel(nodes, t))
        covariance += JITTER * covariance.max(axis=(1, 2), keepdims=True) * np.eye(known.shape[1])
        solved = np.linalg.solve(covariance, cross)
        variance = gamma + level_variance + slope_variance * (t / norm) ** 2 - np.sum(solved * cross, axis=1)
        return (known[:, None] @ solved)[:, 0] + deviate * np.sqrt(np.maximum(variance, 0))
