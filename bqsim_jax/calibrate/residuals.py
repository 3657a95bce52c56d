"""What a pilot fit's residuals say about the noise: their own size, and their dependence within clusters."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Gaussian, fitted_variance, square_root
from bqsim_jax.model.arrays import Array, namespace
from bqsim_jax.model.constants import MOST_LEVERAGE
from bqsim_jax.model.posterior import Posterior


class Residuals(NamedTuple):
    """Residuals at a Gaussian's mean."""

    own: np.ndarray
    left_out: np.ndarray  # had the row's cluster been left out, by one Newton step
    variance: np.ndarray  # of each fitted value
    degrees: float  # effective number of parameters

    @property
    def honest(self) -> np.ndarray:
        """Fitting shrinks residuals and leaving out inflates them. Halfway between, they have the noise's spread."""
        return (self.own + self.left_out) / 2


def residuals(posterior: Posterior, gaussian: Gaussian, groups: np.ndarray | None) -> Residuals:
    """Residuals with and without the influence of each row, or of its cluster."""
    xp, parts = namespace(gaussian.mean), []
    pulls = np.zeros((0 if groups is None else groups.max() + 1, len(gaussian.mean)))

    def of_chunk(rows: slice, part: Posterior) -> tuple[Array, ...]:
        fitted, gradients = part.linearise(gaussian.mean)
        variance, rate = fitted_variance(gaussian.covariance, gradients), part.loss.weight / gaussian.sigma
        score, curvature = part.loss.expected_derivatives(fitted, variance)
        found = part.loss.y - fitted, variance, variance * rate * curvature, variance * rate * score
        return found, rows, None if groups is None else (gradients * (rate * score)).T

    for found, rows, each in posterior.over_chunks(of_chunk):
        parts.append(found)
        if groups is not None:
            np.add.at(pulls, groups[rows], each)
    own, variances, leverage, influence = map(xp.concatenate, zip(*parts, strict=True))
    degrees = leverage.sum()
    if groups is not None:
        moves = pulls @ gaussian.covariance
        for rows, part in posterior.chunks():
            influence[rows] = np.einsum("ij,ji->i", moves[groups[rows]], part.linearise(gaussian.mean)[1])
        leverage = np.bincount(groups, leverage)[groups]
    return Residuals(own, own + influence / (1 - xp.minimum(leverage, MOST_LEVERAGE)), variances, degrees)


def design_effect(
    posterior: Posterior, gaussian: Gaussian, groups: np.ndarray, weight: np.ndarray, score: np.ndarray
) -> float:
    """How much clustering inflates the variance of the weighted scores, for the worst-affected part of the fit.

    It is the larger of two estimates: the worst case over directions if scores are equally correlated within a cluster,
    which is stable, and the average from the clusters' own summed scores, which assumes nothing.
    """
    axes, count, width = square_root(gaussian.covariance), groups.max() + 1, len(gaussian.mean)
    summed, summed_scores, apart = np.zeros((count, width)), np.zeros((count, width)), np.zeros((width, width))
    apart_scores = 0.0
    for rows, part in posterior.chunks():
        terms = part.linearise(gaussian.mean)[1].T @ axes * weight[rows, None]
        np.add.at(summed, groups[rows], terms)
        np.add.at(summed_scores, groups[rows], terms * score[rows, None])
        apart += terms.T @ terms
        apart_scores += np.sum(terms**2, axis=1) @ score[rows] ** 2
    sizes = np.bincount(groups)
    pairs = max(np.sum(sizes * (sizes - 1.0)), 1.0)
    correlation = np.clip((np.sum(np.bincount(groups, score) ** 2) - score @ score) / (pairs * np.mean(score**2)), 0, 1)
    # The ridge passes over the parts of the fit that the prior determines.
    root = np.linalg.cholesky(apart + 0.01 * np.linalg.eigvalsh(apart)[-1] * np.eye(width))
    whitened = np.linalg.solve(root, summed.T)
    equicorrelated = 1 - correlation + correlation * np.linalg.eigvalsh(whitened @ whitened.T)[-1]
    return float(max(1.0, equicorrelated, np.sum(summed_scores**2) / apart_scores))
