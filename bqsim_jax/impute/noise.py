"""The working model's errors: a mixture of normals, so that skew and heavy tails survive imputation.

    shares ~ Dirichlet(1),  mean_k ~ Normal(0, MEAN_VARIANCE * variance_k),
    variance_k ~ InverseGamma(SHAPE, scale),  scale ~ Exponential(1)

The common scale follows Richardson and Green (1997), and lets the errors be of any size.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

COMPONENTS, SHAPE, MEAN_VARIANCE = 3, 2.0, 2.0
LEAST_SCALE = 1e-12  # a response that the model fits exactly would take the scale to 0


def categorical(rng: np.random.Generator, log_masses: np.ndarray) -> np.ndarray:
    """One draw for each column."""
    cumulative = np.cumsum(np.exp(log_masses - log_masses.max(axis=0)), axis=0)
    return np.sum(cumulative < rng.random(cumulative.shape[1]) * cumulative[-1], axis=0)


class Mixture(NamedTuple):
    """Each array has an entry for each component."""

    shares: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    scale: float

    @classmethod
    def first(cls, errors: np.ndarray) -> "Mixture":
        """A start that is near one normal."""
        variance = errors.var() + LEAST_SCALE
        return cls(
            np.full(COMPONENTS, 1 / COMPONENTS),
            np.zeros(COMPONENTS),
            variance * np.geomspace(0.5, 2, COMPONENTS),
            variance,
        )

    def _deviates(self, errors: np.ndarray) -> np.ndarray:
        return (errors - self.means[:, None]) / np.sqrt(self.variances)[:, None]

    def log_masses(self, errors: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Of each component and error, up to a constant. A side of 1 means at least this error, and -1 at most."""
        deviates, is_censored = self._deviates(errors), sides != 0
        log_masses = -0.5 * (deviates**2 + np.log(self.variances)[:, None])
        log_masses[:, is_censored] = log_ndtr(-sides[is_censored] * deviates[:, is_censored])
        return np.log(self.shares)[:, None] + log_masses

    def draw_rows(
        self, rng: np.random.Generator, errors: np.ndarray, sides: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's component, and its error: for a censored row, a draw from beyond its limit."""
        labels, rows = categorical(rng, self.log_masses(errors, sides)), np.flatnonzero(sides)
        components = labels[rows]
        mean, sd, side = self.means[components], self.variances[components] ** 0.5, sides[rows]
        log_beyond = log_ndtr(-side * (errors[rows] - mean) / sd) - rng.exponential(size=len(rows))
        drawn = errors.copy()
        drawn[rows] = mean - side * sd * ndtri_exp(log_beyond)
        return labels, drawn

    def draw_given(self, rng: np.random.Generator, labels: np.ndarray, errors: np.ndarray) -> "Mixture":
        """Its conjugate updates."""
        counts, sums, squares = (np.bincount(labels, each, COMPONENTS) for each in (None, errors, errors**2))
        precisions = counts + 1 / MEAN_VARIANCE
        variances = (self.scale + (squares - sums**2 / precisions) / 2) / rng.gamma(SHAPE + counts / 2)
        means = rng.normal(sums / precisions, np.sqrt(variances / precisions))
        scale = rng.gamma(1 + COMPONENTS * SHAPE) / (1 + np.sum(1 / variances))
        return Mixture(rng.dirichlet(1 + counts), means, variances, max(scale, LEAST_SCALE))
