"""Draws of a link as functions: a Chebyshev series on its interval, and the GP's conditional distribution beyond."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev, series
from bqsim_jax.model.axes import Axes
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.terms import DIFFERENCE
from bqsim_jax.numerics.arrays import Array, Named, namespace

# Relative variance added to the coefficients before conditioning on them, as their covariance is nearly singular.
JITTER = 1e-11
MARKOV_NODES = 24


def kernel(first: Array, second: Array, rough: bool = False) -> Array:
    """The GP's correlation between each pair of points, along the last axes."""
    distance = first[..., :, None] - second[..., None, :]
    return 1 - chebyshev.matern_fall(distance) if rough else namespace(distance).exp(-(distance**2))


@cache
def _distances(nodes: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct distances between nodes, and each pair's place among them. Symmetry leaves a quarter."""
    distances, places = np.unique(np.abs(np.subtract.outer(nodes, nodes)), return_inverse=True)
    return distances, places.reshape(len(nodes), -1)


def mirrored(values: Named, sign: np.ndarray) -> Named:
    """The same fits, with the index and the link reversed wherever the sign is -1."""
    of_terms = namespace(sign).where(np.arange(values["link"].shape[-1]) % 2, sign[..., None], 1)
    series = {name: values[name] * of_terms for name in ("link", "link_correction") if name in values}
    return values | series | {"beta": values["beta"] * sign[..., None], "link_centre": values["link_centre"] * sign}


def spline(coefficients: Array, s: Array) -> Array:
    """Each draw's uniform quadratic B-spline at its own row of s, held at the ends of [-1, 1].

    It rises if its coefficients do, and lies above another if they do. They belong to the places of `abscissae`.
    """
    xp, pieces = namespace(s), coefficients.shape[-1] - 2
    place = (xp.clip(s, -1, 1) + 1) * pieces / 2
    piece = xp.minimum(place.astype(int), pieces - 1)
    left, middle, right = (xp.take_along_axis(coefficients, piece + k, -1) for k in range(3))
    return middle + ((left - middle) * (1 - place + piece) ** 2 + (right - middle) * (place - piece) ** 2) / 2


def spline_basis(places: np.ndarray, size: int) -> np.ndarray:
    """Each of a `spline`'s basis functions, as (places, size)."""
    xp = namespace(places)
    return spline(xp.eye(size), xp.broadcast_to(places, (size, len(places)))).T


def abscissae(size: int) -> np.ndarray:
    """Greville's places for a spline with this many coefficients."""
    return np.linspace(-1, 1, size) * (size - 1) / (size - 2)


class Links(NamedTuple):
    """Methods take t = x'beta as (draws, rows)."""

    # Beside what `Index.report` gives, a standard normal `deviate` for each draw. With one a draw, whatever the rows,
    # each row beyond the interval has its exact distribution, and curves are smooth.
    # Two splines may be there too: `offset` is added to the link, and `monotone` replaces both.
    # `link_correction` is the part of `link` that is no draw of the GP. It is held constant beyond the interval.
    values: Named
    mean_sds: tuple[float, float]
    basis: Basis  # of which each draw has its own interval

    @property
    def _axes(self) -> Axes:
        numbers = [self.values[name] for name in ("link_centre", "link_half_width", "norm")]
        return Axes(np.stack(numbers, axis=1), self.basis.warp)

    @property
    def _splined(self) -> bool:
        return "monotone" in self.values or "offset" in self.values

    def place(self, t: np.ndarray) -> np.ndarray:
        """Where t lies, with each draw's interval as [-1, 1]."""
        return self._axes.place(t)

    def at(self, t: Array) -> Array:
        """Each draw's link."""
        if (rising := self.values.get("monotone")) is not None:
            s, trend = self.place(t), (rising[:, -1:] - rising[:, :1]) / 2 * bool(self.mean_sds[1])
            return spline(rising, s) + trend * (s - s.clip(-1, 1))
        found = self._series(t)
        return found + spline(self.values["offset"], self.place(t)) if "offset" in self.values else found

    def _series(self, t: np.ndarray) -> np.ndarray:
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
                beyond = self._beyond(s[some, rows], draws)
                found[cells] = np.where(outside[some, rows], beyond, found[cells])
        return found

    def mean(self, x: np.ndarray) -> np.ndarray:
        """The mean of `at` over the draws, at these rows of the index's columns."""
        beta, found = self.values["beta"], np.full(len(x), np.nan)
        if not self._splined:
            found = series.mean(self.values["link"], self._axes, beta, x, self.basis.clamped)
        left, step = np.flatnonzero(np.isnan(found)), series.TILE[1]
        for rows in (left[first : first + step] for first in range(0, len(left), step)):
            found[rows] = self.at(beta @ x[rows].T).mean(axis=0)
        return found

    def slope(self, t: np.ndarray) -> np.ndarray:
        """Its derivative."""
        axes, link = self._axes, self.values["link"]
        reach = axes.reach(t)
        slope = series.evaluate(link @ chebyshev.derivative(link.shape[1]).T, axes, t, reach)
        slope *= axes.stretch(t)
        if self._splined or np.abs(reach).max() > 1:
            outside = (np.abs(axes.place(t)) > 1) | self._splined
            rows = outside.any(axis=0)
            rise = self.at(t[:, rows] + DIFFERENCE) - self.at(t[:, rows] - DIFFERENCE)
            slope[outside] = rise[outside[:, rows]] / (2 * DIFFERENCE)
        return slope

    def _beyond(self, s: Array, draws: Array) -> Array:
        """The GP at each draw's row of places, given that draw's coefficients."""
        link, (level_variance, slope_variance) = self.values["link"][draws], np.square(self.mean_sds)
        centre, half_width, gamma, norm, deviate = (
            self.values[name][draws, None] for name in ("link_centre", "link_half_width", "gamma", "norm", "deviate")
        )
        at_ends = 0
        if "link_correction" in self.values:
            correction = self.values["link_correction"][draws]
            left, right = (correction @ chebyshev.basis(np.array([-1.0, 1.0]), link.shape[1])).T[..., None]
            link, at_ends = link - correction, np.where(s < 0, left, right)
        nodes, project = chebyshev.projection(link.shape[1])
        if self.basis.rough:  # it is Markov in its value and slope, so a few values that crowd the ends say enough
            nodes, project = np.polynomial.chebyshev.chebpts2(MARKOV_NODES), np.eye(MARKOV_NODES)
            link = link @ chebyshev.basis(nodes, link.shape[1])
        (distances, places), nodes, t = _distances(tuple(nodes)), centre + half_width * nodes, centre + half_width * s
        among = kernel(np.zeros(1), half_width * distances, self.basis.rough)[:, 0].take(places, axis=1)

        def with_coefficients(points: Array, correlation: Array) -> Array:
            """The prior covariance of the coefficients with the link at these points, given the nodes' kernel there."""
            line = (nodes @ project.T * slope_variance / norm**2)[..., None] * points[:, None]
            return gamma[..., None] * (project @ correlation) + line + level_variance * project.sum(axis=1)[:, None]

        covariance = with_coefficients(nodes, among) @ project.T
        cross = with_coefficients(t, kernel(nodes, t, self.basis.rough))
        covariance += JITTER * covariance.max(axis=(1, 2), keepdims=True) * np.eye(link.shape[1])
        solved = np.linalg.solve(covariance, cross)
        variance = gamma + level_variance + slope_variance * (t / norm) ** 2 - np.sum(solved * cross, axis=1)
        return at_ends + (link[:, None] @ solved)[:, 0] + deviate * np.sqrt(np.maximum(variance, 0))
