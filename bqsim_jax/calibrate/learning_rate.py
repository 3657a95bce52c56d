"""The default model's loss: a smoothed check loss whose weights are learning rates.

The posterior is exp(-sum(rate_i * loss_i)) times the prior. Its covariance is the inverse of the loss's curvature, and
its mean's sampling covariance is a sandwich. The two agree when

    rate_i = weight_i * density / (spread_i * variance of the score * inflation)

where the density is that of the errors at their quantile. The inflation holds what that first-order result leaves out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.robust import weighted_quantile
from bqsim_jax.calibrate.censoring import completed
from bqsim_jax.calibrate.clusters import design_effects
from bqsim_jax.calibrate.noise import Noise
from bqsim_jax.calibrate.problem import Problem
from bqsim_jax.calibrate.window import Window, composite, quantile_variance, window_at
from bqsim_jax.model import constants as c
from bqsim_jax.model.losses import CompositeLoss, SmoothedCheckLoss
from bqsim_jax.model.posterior import Posterior


class Calibration(NamedTuple):
    """A loss, and the part of the level's sd that smoothing it takes away."""

    loss: SmoothedCheckLoss
    level_sd: float


def cluster_effects(table: np.ndarray, noise: Noise, tau: float, groups: np.ndarray | None) -> np.ndarray:
    """The clusters' design effect on the level, and then on each column's slope."""
    if groups is None or noise.cluster_errors is None:
        return np.ones(1)
    below = noise.cluster_errors < weighted_quantile(noise.cluster_errors, tau, noise.weights)
    rates = noise.weights / noise.spread
    return design_effects(groups, np.vstack([rates, table.T * rates]), below - below.mean())


def small_sample_factor(noise: Noise, window: Window, design_effect: float) -> float:
    """The second-order growth of the variance, when the window holds few rows for the parameters."""
    return 1 + min(c.SECOND_ORDER * noise.leverage.sum() ** 0.5 * design_effect / window.rows, 1)


def heavy_tail_factor(unsmoothed_variance: float, window: Window) -> float:
    """In a heavy tail the window leans on its dense side, and claims less variance than the quantile itself has."""
    return np.cbrt(max(unsmoothed_variance / window.variance / c.HEAVY_TAIL_RATIO, 1))


def leverage_factor(posterior: Posterior, noise: Noise) -> np.ndarray:
    """A rough link can bend to a few rows, which would then pin the index down too firmly."""
    is_rough = any(term.basis.rough for _, term in posterior.indices)
    return 1 + is_rough * c.ROUGH_LEVERAGE * np.minimum(noise.leverage, 1)


def _smoothed_loss(
    y: np.ndarray, rate: np.ndarray, spread: np.ndarray, window: Window, others: Sequence[Window]
) -> SmoothedCheckLoss:
    """The loss with this window; or, given others, their composite, whose curves keep their distances from it."""
    parts = y, c.FIXED_SIGMA * rate, window.tau, window.bandwidth * spread
    if not others:
        return SmoothedCheckLoss(*parts)
    kinks = [
        (other.tau, (other.quantile - window.quantile) / window.bandwidth, other.bandwidth / window.bandwidth)
        for other in others
    ]
    return CompositeLoss(*parts, np.array(kinks))


def calibration(
    posterior: Posterior, noise: Noise, curve: np.ndarray, tau: float, levels: Sequence[float], problem: Problem
) -> Calibration:
    """For the tau quantile, of which `curve` is a guess. With `levels`, the loss is their composite."""
    latent, counts = completed(curve, tau, problem.y, problem.limits)
    weights, n = problem.weights * counts, counts.sum()
    own, *others = (window_at(noise.errors, level, weights, n, problem.least_bandwidth) for level in (tau, *levels))
    window = composite(others, weights) if others else own
    unsmoothed_variance = quantile_variance(noise.errors, tau, weights)

    # The rate suits the direction that clusters and weights affect least. The sandwich then corrects the others.
    kish = np.mean(problem.weights**2)
    design_effect = kish * cluster_effects(posterior.table, noise, tau, problem.groups)
    of_level, least_design_effect = design_effect[0], design_effect.min()
    small_sample = small_sample_factor(noise, window, least_design_effect)
    heavy_tail = heavy_tail_factor(unsmoothed_variance, own)
    inflation = least_design_effect * small_sample * heavy_tail * leverage_factor(posterior, noise)
    rate = weights * window.density / (noise.spread * window.score_variance * inflation)

    reach = c.FURTHEST_RESIDUAL * own.bandwidth * noise.spread
    y = np.clip(latent, curve - reach, curve + reach) - problem.offset(tau)
    level_variance = max(unsmoothed_variance - own.variance, 0) * of_level * small_sample / n
    level_sd = level_variance**0.5 / np.average(1 / noise.spread, weights=weights)
    return Calibration(_smoothed_loss(y, rate, noise.spread, own, others), level_sd)
