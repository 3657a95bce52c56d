"""The default model's loss: a smoothed check loss whose weights are learning rates.

The posterior is exp(-sum(rate_i * loss_i)) times the prior. Its covariance is the inverse of the loss's curvature, and
its mean's sampling covariance is a sandwich. The two agree when rate_i is the noise density at the quantile over the
variance of the loss's slope. Both are estimated here from a pilot fit, without the user's seed, so every seed samples
the same posterior.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation, Gaussian
from bqsim_jax.calibrate.residuals import design_effect, residuals
from bqsim_jax.calibrate.spread import richness, spread
from bqsim_jax.model import constants as c
from bqsim_jax.model.arrays import Array, namespace
from bqsim_jax.model.losses import CompositeLoss, Loss, SmoothedCheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.runtime.stages import on_host, stage


def weighted_quantile(values: Array, tau: Array, weights: Array) -> Array:
    """The weighted quantile that a new value falls under with probability tau, or one for each of several."""
    xp = namespace(values)
    order = xp.argsort(values)
    cumulative = xp.cumsum(weights[order])
    typical = weights @ weights / cumulative[-1]
    positions = (cumulative - weights[order] / 2 + typical / 2) / (cumulative[-1] + typical)
    return xp.interp(tau, positions, values[order])


def quantile_variance(errors: Array, tau: Array, weights: Array) -> Array:
    """n times that of the sample quantile, from its slope in logit(tau), which is nearly constant in any tail."""
    xp, last = namespace(errors), np.log(len(errors)) - c.TAIL_STEP
    logits = xp.clip(xp.log(tau / (1 - tau)), -last, last) + np.array([-c.TAIL_STEP, c.TAIL_STEP])
    low, high = weighted_quantile(errors, 1 / (1 + xp.exp(-logits)), weights)
    return ((high - low) / (2 * c.TAIL_STEP)) ** 2 / (tau * (1 - tau))


class Kink(NamedTuple):
    """A smoothed check loss for standardised errors."""

    centre: Array  # their quantile
    share: Array  # of them that the window is meant to hold
    window: Array
    density: Array  # within the window
    level: Array  # the tau that puts the loss's minimum at the quantile
    score: Array

    @classmethod
    def at(cls, errors: Array, tau: Array, weights: Array, n: Array, least_window: Array) -> "Kink":
        """The one for this quantile, from errors that count for n rows."""
        xp, centre, mass = namespace(errors), weighted_quantile(errors, tau, weights), weights / weights.sum()
        share = xp.clip(c.WINDOW * xp.sqrt(tau * (1 - tau)) / xp.cbrt(n), c.FEWEST_IN_WINDOW / n, c.LARGEST_WINDOW)
        window, quartile = weighted_quantile(abs(errors := errors - centre), xp.array([share, 0.75]), weights)
        window = xp.maximum(window, c.NARROWEST_WINDOW * quartile + least_window)
        density = mass @ xp.clip((1.25 - abs(errors) / window) / 0.5, 0, 1) / (2 * window)
        below = 0.5 - 0.5 * xp.clip(errors / window, -1, 1)
        level = xp.clip(mass @ below, 0.25 / n, 1 - 0.25 / n)
        return cls(centre, share, window, xp.maximum(density, 1 / (n * window)), level, level - below)

    def variance(self, weights: Array) -> Array:
        """Of the score."""
        return namespace(weights).maximum(weights @ self.score**2 / weights.sum(), 0.1 * self.level * (1 - self.level))


@stage
def _learn(
    posterior: Posterior,
    gaussians: list[Gaussian],
    given: Loss,
    counts: Array,
    groups: np.ndarray | None,
    least_window: Array,
    levels: Sequence[Array],
    *,
    rich: tuple[int, bool],
) -> tuple[SmoothedCheckLoss, Array]:
    xp, tau, weights, n = namespace(counts), given.tau, given.weight * counts, counts.sum()
    found = [residuals(posterior, each, groups) for each in gaussians]
    rows_per_draw = 1.0 if groups is None else np.sqrt(len(groups) / (groups.max() + 1))
    # Weights taken from one direction's residuals alone would favour it over its rivals.
    spreads = [
        spread(posterior, posterior.direction(each.mean), own, xp.minimum(weights, 1), rows_per_draw, rich)
        for each, own in zip(gaussians, found, strict=True)
    ]
    scale = xp.exp(sum(log_spread for _, log_spread in spreads) / len(spreads))
    errors = (found[0].honest - spreads[0][0]) / scale
    own, *others = (Kink.at(errors, each, weights, n, least_window) for each in (tau, *levels))
    kink = Kink._make(sum(part) / len(part) for part in zip(*others, strict=True)) if others else own
    density, variance = kink.density, kink.variance(weights)

    inflation = xp.mean(given.weight**2)
    if groups is not None:
        inflation *= design_effect(posterior, gaussians[0], groups, weights / scale, kink.score)
    inflation *= 1 + xp.minimum(c.SECOND_ORDER * xp.sqrt(found[0].degrees) * inflation / (kink.share * n), 1)
    smoothed, unsmoothed = own.variance(weights) / own.density**2, quantile_variance(errors, tau, weights)
    rate = (
        density / variance / inflation * weights / scale / xp.cbrt(xp.maximum(unsmoothed / smoothed / c.BORROWING, 1))
    )
    rough = xp.array([term.basis.rough for _, term in posterior.indices]).any()
    rate /= 1 + rough * c.LEVERAGE * xp.minimum(found[0].variance * (density / scale) ** 2 / variance, 1)
    parts = given.y, c.FIXED_SIGMA * rate, own.level, own.window * scale
    if others:
        kinks = [(each.level, (each.centre - own.centre) / own.window, each.window / own.window) for each in others]
        return CompositeLoss(*parts, xp.array(kinks)), 0.0
    left_over = xp.sqrt(xp.maximum(unsmoothed - smoothed, 0) * inflation / n) * weights.sum() / (weights @ (1 / scale))
    return SmoothedCheckLoss(*parts), left_over


def learn(
    pilot: Approximation,
    given: Loss,
    counts: np.ndarray,
    groups: np.ndarray | None,
    least_window: float,
    levels: Sequence[float] = (),
) -> tuple[SmoothedCheckLoss, float]:
    """The loss that a pilot's residuals call for, and the part of the level's sd that it leaves out.

    With `levels` it is their composite. Its rate follows from their summed score, so a row counts once.
    """
    posterior, gaussians = pilot
    rich = richness(posterior, posterior.direction(gaussians[0].mean), np.minimum(given.weight * counts, 1))
    with nullcontext() if groups is None else on_host():  # clusters have no fixed shapes
        return _learn(posterior, gaussians, given, counts, groups, least_window, levels, rich=rich)
