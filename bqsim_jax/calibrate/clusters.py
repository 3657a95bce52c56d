"""What dependence within clusters does to a fit's variance."""

import numpy as np

from bqsim_jax.approximate.gaussian import Gaussian, fitted_variance
from bqsim_jax.model.constants import JACKKNIFE_STEPS
from bqsim_jax.model.posterior import Posterior


def sums_by(groups: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """From (columns, rows) to (columns, clusters)."""
    return np.array([np.bincount(groups, column) for column in columns])


def design_effects(groups: np.ndarray, columns: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Moulton's factor for each slope, were the scores equally correlated in a cluster."""
    sizes = np.bincount(groups)
    pairs = max(sizes @ (sizes - 1.0), 1.0)
    covariance = (np.sum(np.bincount(groups, score) ** 2) - score @ score) / pairs
    correlation = np.clip(covariance / (np.mean(score**2) + 1e-300), 0, 1)
    alike = np.sum(sums_by(groups, columns) ** 2, axis=1) / (np.sum(columns**2, axis=1) + 1e-300)
    return np.maximum(1 + correlation * (alike - 1), 1)


class Linearised:
    """A posterior's log likelihood near a mean, row by row."""

    def __init__(self, posterior: Posterior, mean: np.ndarray, covariance: np.ndarray, sigma: float) -> None:
        loss, rate = posterior.loss, posterior.loss.weight / sigma
        self.covariance = covariance
        self.fitted, self.gradients = posterior.linearise(mean)
        variance = fitted_variance(covariance, self.gradients)
        self.score = rate * loss.score(self.fitted, 0.0)
        self.curvature = rate * loss.expected_derivatives(self.fitted, variance)[1]

    def information(self, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """Minus the Hessian, with each row's part multiplied by its factor."""
        return (self.gradients * (factors * self.curvature)) @ self.gradients.T

    def left_out_scores(self, groups: np.ndarray) -> np.ndarray:
        """Each cluster's summed gradient at the fit that leaves it out, as (coefficients, clusters).

        That is (I - information_g covariance)^-1 times its gradient at the whole fit. The inverse's power series is
        cut short, which bounds the influence of a cluster that determines a part of the fit alone.
        """
        scores = sums_by(groups, self.gradients * self.score)
        for _ in range(JACKKNIFE_STEPS):
            scores = sums_by(groups, self.gradients * (self.score + self.curvature * self.influence(groups, scores)))
        return scores

    def influence(self, groups: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """How far each row's fitted value is moved by its cluster's score."""
        return np.einsum("ij,ij->j", (self.covariance @ scores)[:, groups], self.gradients)


def left_out_fit(posterior: Posterior, gaussian: Gaussian, groups: np.ndarray) -> np.ndarray:
    """Each row's fitted value, had its cluster been left out."""
    rows = Linearised(posterior, gaussian.mean, gaussian.covariance, gaussian.sigma)
    return rows.fitted - rows.influence(groups, rows.left_out_scores(groups))
