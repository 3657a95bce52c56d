"""The draws of one posterior, and the quantile curves that they define."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bqsim_jax.model import chebyshev

# Relative variance added to the coefficients before conditioning on them, as their covariance is nearly singular.
JITTER = 1e-11
# Beyond the interval, slopes are central differences over this many kernel units.
DIFFERENCE = 1e-3
BLOCK_CELLS = 2**15  # draws times rows evaluated at once, so that the recurrence stays in cache


@dataclass(frozen=True)
class Draws:
    """Plain NumPy on the standardised scale. Arrays are led by (chain, draw).

    A draw's link is the Chebyshev series `link` in (x'beta - link_centre) / link_reach, and the GP's conditional
    distribution where that leaves [-1, 1].
    """

    values: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    info: dict[str, Any]

    def _pooled(self, name: str, thin: int) -> np.ndarray:
        values = self.values[name]
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])[::thin]

    def quantile(self, x: np.ndarray, z: np.ndarray | None = None, *, thin: int = 1) -> np.ndarray:
        """Draws of the quantile at each row, as (draws, rows)."""
        link = self._link(self._pooled("beta", thin) @ x.T, thin)
        return link if z is None else link + self._pooled("theta", thin) @ z.T

    def slope(self, x: np.ndarray, *, thin: int = 1) -> np.ndarray:
        """Draws of the link's derivative at each row's x'beta."""
        t = self._pooled("beta", thin) @ x.T
        s, link = self._scaled(t, thin), self._pooled("link", thin)
        slope = _series(link @ chebyshev.derivative(link.shape[1]).T, s) / self._pooled("link_reach", thin)[:, None]
        outside = np.abs(s) > 1
        rows = outside.any(axis=0)
        if rows.any():
            rise = self._link(t[:, rows] + DIFFERENCE, thin) - self._link(t[:, rows] - DIFFERENCE, thin)
            slope[outside] = rise[outside[:, rows]] / (2 * DIFFERENCE)
        return slope

    def _scaled(self, t: np.ndarray, thin: int) -> np.ndarray:
        return (t - self._pooled("link_centre", thin)[:, None]) / self._pooled("link_reach", thin)[:, None]

    def _link(self, t: np.ndarray, thin: int) -> np.ndarray:
        s = self._scaled(t, thin)
        values = _series(self._pooled("link", thin), s)
        outside = np.abs(s) > 1
        if outside.any() and not self.info["clamped"]:
            # One deviate a draw, whatever the rows: each row then has its exact distribution, and curves are smooth.
            deviates = np.random.default_rng(0).standard_normal(self.values["gamma"].size)[::thin]
            affected = np.flatnonzero(outside.any(axis=1))
            step = max(1, BLOCK_CELLS // (outside.any(axis=0).sum() + 8 * self.values["link"].shape[-1]))
            for first in range(0, len(affected), step):
                draws = affected[first : first + step]
                cells = np.ix_(draws, np.flatnonzero(outside[draws].any(axis=0)))
                mean, sd = self._beyond(t[cells], draws * thin)
                values[cells] = np.where(outside[cells], mean + sd * deviates[draws, None], values[cells])
        return values

    def _beyond(self, t: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The GP's mean and sd at each draw's row of t, given that draw's coefficients."""
        link = self._pooled("link", 1)[draws]
        centre, reach, gamma, spread = (
            self._pooled(name, 1)[draws, None] for name in ("link_centre", "link_reach", "gamma", "spread")
        )
        level_variance, slope_variance = self.info["mean_variances"]
        nodes, project = chebyshev.projection(link.shape[1])
        nodes = centre + reach * nodes

        def with_coefficients(points: np.ndarray) -> np.ndarray:
            """The prior covariance of the coefficients with the link at these points."""
            smooth = project @ np.exp(-((nodes[:, :, None] - points[:, None]) ** 2))
            line = (nodes @ project.T * slope_variance / spread**2)[..., None] * points[:, None]
            return gamma[..., None] * smooth + line + level_variance * project.sum(axis=1)[:, None]

        covariance, cross = with_coefficients(nodes) @ project.T, with_coefficients(t)
        covariance += JITTER * covariance.max(axis=(1, 2), keepdims=True) * np.eye(link.shape[1])
        solved = np.linalg.solve(covariance, cross)
        variance = gamma + level_variance + slope_variance * (t / spread) ** 2 - np.sum(solved * cross, axis=1)
        offset = self.info["prior_mean"]
        return offset * (1 - solved[:, 0]) + (link[:, None] @ solved)[:, 0], np.sqrt(np.maximum(variance, 0))


def _series(coefficients: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Each draw's series at its own row of s, held at the ends of the interval."""
    values = np.empty_like(s)
    step = max(1, BLOCK_CELLS // max(1, s.shape[1]))
    for first in range(0, len(s), step):
        draws = slice(first, first + step)
        values[draws] = chebyshev.series(coefficients[draws].T[..., None], np.clip(s[draws], -1, 1))
    return values
