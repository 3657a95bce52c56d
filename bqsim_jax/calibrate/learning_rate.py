"""The default model's loss: a smoothed check loss whose weights are learning rates.

The posterior is exp(-sum(rate_i * loss_i)) times the prior. Its covariance is the inverse of the loss's curvature, and
its mean's sampling covariance is a sandwich. The two agree when

    rate_i = weight_i * density / (spread_i * variance of the score * inflation)

where the density is that of the errors at their quantile. The inflation holds what that first-order result leaves out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqsim_jax.calibrate.censoring import Completed
from bqsim_jax.calibrate.noise import Noise, cluster_effects
from bqsim_jax.calibrate.observed import Observed
from bqsim_jax.calibrate.sandwich import kish_factor
from bqsim_jax.calibrate.window import Window, composite, window_at
from bqsim_jax.model import constants as c
from bqsim_jax.model.losses import CompositeLoss, SmoothedCheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Rows, Scalar, namespace


class Calibration(NamedTuple):
    """What follows from a loss's window."""

    bandwidth: Scalar  # where the spread is 1
    level_sd: Scalar  # the part of the level's sd that smoothing takes away


def small_sample_factor(noise: Noise, window: Window, design_effect: Scalar) -> Scalar:
    """The second-order growth of the variance, when the window holds few rows for the parameters."""
    parameters = noise.leverage.sum()
    return 1 + namespace(parameters).minimum(c.SECOND_ORDER * parameters**0.5 * design_effect / window.rows, 1)


def heavy_tail_factor(window: Window) -> Scalar:
    """In a heavy tail the window leans on its dense side, and claims less variance than the quantile itself has."""
    return (window.unsmoothed_variance / window.variance / c.HEAVY_TAIL_RATIO).clip(1) ** (1 / 3)


def leverage_factor(posterior: Posterior, noise: Noise) -> Rows:
    """A rough link can bend to a few rows, which would then pin the index down too firmly."""
    xp = namespace(noise.leverage)
    is_rough = xp.array([term.basis.rough for _, term in posterior.indices]).any()
    return 1 + is_rough * c.ROUGH_LEVERAGE * xp.minimum(noise.leverage, 1)


def _smoothed_loss(y: Rows, rate: Rows, spread: Rows, window: Window, others: Sequence[Window]) -> SmoothedCheckLoss:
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
    posterior: Posterior,
    noise: Noise,
    at_tau: Window,
    rows: Completed,
    tau: Scalar,
    levels: Sequence[float],
    data: Observed,
) -> tuple[SmoothedCheckLoss, Calibration]:
    """The loss for the tau quantile, given the noise's window there. With `levels`, it is their composite."""
    xp, weights = namespace(rows.y), rows.weights
    at_levels = [window_at(noise.errors, level, weights, rows.count, data.least_bandwidth) for level in levels]
    window = composite(at_levels, weights) if levels else at_tau

    # The rate suits the direction that clusters and weights affect least. The sandwich then corrects the others.
    effects = kish_factor(data.weights) * cluster_effects(posterior.table, noise, tau, data)
    small_sample = small_sample_factor(noise, window, effects.min())
    inflation = effects.min() * small_sample * heavy_tail_factor(at_tau) * leverage_factor(posterior, noise)
    rate = weights * window.density / (noise.spread * window.score_variance * inflation)

    reach = c.FURTHEST_RESIDUAL * at_tau.bandwidth * noise.spread
    loss = _smoothed_loss(rows.y.clip(rows.fitted - reach, rows.fitted + reach), rate, noise.spread, at_tau, at_levels)
    level_variance = (
        xp.maximum(at_tau.unsmoothed_variance - at_tau.variance, 0) * effects[0] * small_sample / rows.count
    )
    level_sd = level_variance**0.5 * weights.sum() / (weights / noise.spread).sum()
    return loss, Calibration(at_tau.bandwidth, level_sd)
