"""What a pilot fit's residuals say about the noise: its spread, row by row, and its dependence within clusters."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.tuning import standin as standins
from bqsim_jax.tuning.layout import Layout
from bqsim_jax.tuning.peak import Peak
from bqsim_jax.tuning.standin import Problem

# No row counts as determining more than this share of its own fitted value.
MOST_LEVERAGE = 0.7
# The regression of the spread caps residuals at this many times their fitted size, and features at this many sds.
OUTLIER, FEATURE_LIMIT = 4.0, 2.5
SPREAD_STEPS = 4
MOST_ROWS = 50_000
# A block of features is used only as far as its chi-square exceeds its count by this many of its sds.
EVIDENCE_SDS = 1.0


class Residuals(NamedTuple):
    """Residuals of a peak."""

    own: np.ndarray
    left_out: np.ndarray  # had the row's cluster been left out, by one Newton step
    degrees: float  # effective number of parameters

    @property
    def honest(self) -> np.ndarray:
        """Fitting shrinks residuals and leaving out inflates them. Halfway between, they have the noise's spread."""
        return (self.own + self.left_out) / 2


def residuals(problem: Problem, layout: Layout, peak: Peak, groups: np.ndarray | None) -> Residuals:
    """Residuals with and without the influence of each row, or of its cluster."""
    own, leverage, influence = np.empty((3, len(problem.y)))
    pulls = np.zeros((0 if groups is None else groups.max() + 1, len(peak.position)))
    for rows, residual, gradients in standins.linearise(problem, layout, peak.position):
        variance, rate = standins.fitted_variance(peak.covariance, gradients), problem.weight[rows] / peak.sigma
        slope, curvature = standins.smoothed_slopes(
            residual, problem.tau, np.sqrt(variance + problem.band[rows] ** 2 / 3)
        )
        own[rows], leverage[rows], influence[rows] = residual, variance * rate * curvature, variance * rate * slope
        if groups is not None:
            np.add.at(pulls, groups[rows], (gradients * (rate * slope)).T)
    degrees = float(leverage.sum())
    if groups is not None:
        moves = pulls @ peak.covariance
        for rows, _, gradients in standins.linearise(problem, layout, peak.position):
            influence[rows] = np.einsum("ij,ji->i", moves[groups[rows]], gradients)
        leverage = np.bincount(groups, leverage)[groups]
    return Residuals(own, own + influence / (1 - np.minimum(leverage, MOST_LEVERAGE)), degrees)


def _feature_blocks(problem: Problem, direction: np.ndarray) -> list[np.ndarray]:
    """Trend along the index, curvature along it, and trends across it."""
    index = problem.x @ direction
    across = np.c_[
        np.delete(problem.x - np.outer(index, problem.gram @ direction), np.argmax(np.abs(direction)), 1), problem.z
    ]
    index = np.clip(index, -FEATURE_LIMIT, FEATURE_LIMIT)[:, None]
    blocks = [index, index**2]
    if 0 < across.shape[1] <= len(index) / 10:
        blocks.append(np.clip(across / (across.std(axis=0) + 1e-9), -FEATURE_LIMIT, FEATURE_LIMIT))
    return [block - block.mean(axis=0) for block in blocks]


def spread(problem: Problem, direction: np.ndarray, residual: np.ndarray, rows_per_draw: float) -> np.ndarray:
    """Each row's spread relative to the others': a log-linear fit to |residual|, shrunk to what the data show.

    `rows_per_draw` is how many rows carry the information of one independent row.
    """
    blocks = _feature_blocks(problem, direction)
    some = slice(None, None, -(-len(residual) // MOST_ROWS))
    size = np.abs(residual[some]) + 1e-12
    design = np.concatenate([np.ones((len(size), 1)), *(block[some] for block in blocks)], axis=1)
    inverse = np.linalg.inv(design.T @ design + np.diag(np.arange(design.shape[1]) > 0))
    slopes = np.r_[np.log(size.mean()), np.zeros(design.shape[1] - 1)]
    for _ in range(SPREAD_STEPS):
        ratio = np.minimum(size * np.exp(-design @ slopes), OUTLIER)
        slopes += inverse @ ((ratio - 1) @ design)

    log_spread, first = np.zeros(len(residual)), 1
    for block in blocks:
        count = block.shape[1]
        own = slice(first, first + count)
        chi_square = (
            slopes[own] @ np.linalg.solve(inverse[own, own], slopes[own]) / (ratio.var() * rows_per_draw + 1e-12)
        )
        chance = count + EVIDENCE_SDS * np.sqrt(2 * count)
        log_spread += block @ slopes[own] * (1 - chance / max(chi_square, chance))
        first += count
    return np.exp(log_spread)


def design_effect(
    problem: Problem, layout: Layout, peak: Peak, groups: np.ndarray, weight: np.ndarray, score: np.ndarray
) -> float:
    """How much clustering inflates the variance of the weighted scores, for the worst-affected part of the fit.

    It is the larger of two estimates: the worst case over directions if scores are equally correlated within a cluster,
    which is stable, and the average from the clusters' own summed scores, which assumes nothing.
    """
    variances, vectors = np.linalg.eigh(peak.covariance)
    axes = vectors * np.sqrt(np.maximum(variances, 0))
    count, width = groups.max() + 1, len(variances)
    summed, summed_scores, apart = np.zeros((count, width)), np.zeros((count, width)), np.zeros((width, width))
    apart_scores = 0.0
    for rows, _, gradients in standins.linearise(problem, layout, peak.position):
        terms = gradients.T @ axes * weight[rows, None]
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
