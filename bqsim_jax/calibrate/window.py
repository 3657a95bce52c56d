"""What standardised errors say of one of their quantiles: its density, and the variance of its estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import constants as c
from bqsim_jax.numerics.arrays import Rows, Scalar, namespace
from bqsim_jax.numerics.robust import weighted_quantile


def quantile_with_variance(errors: Rows, tau: Scalar, weights: Rows) -> tuple[Scalar, Scalar]:
    """The variance, times n, comes from the quantile's slope in logit(tau), which is nearly constant in any tail."""
    xp = namespace(errors)
    furthest = xp.log(1.0 * (weights > 0).sum()) - c.TAIL_STEP
    logits = xp.clip(xp.log(tau / (1 - tau)), -furthest, furthest) + np.array([-c.TAIL_STEP, c.TAIL_STEP])
    low, high, quantile = weighted_quantile(errors, xp.append(1 / (1 + xp.exp(-logits)), tau), weights)
    return quantile, ((high - low) / (2 * c.TAIL_STEP)) ** 2 / (tau * (1 - tau))


class Window(NamedTuple):
    """The stretch of the errors over which the check loss is smoothed, and what it says of them."""

    quantile: Scalar  # at which it is centred
    bandwidth: Scalar  # its half-width
    rows: Scalar  # that it is meant to hold
    density: Scalar
    tau: Scalar  # the level that puts the smoothed loss's minimum at the quantile
    score: Rows  # minus the derivative of the smoothed loss
    score_variance: Scalar
    unsmoothed_variance: Scalar  # n times that of the sample quantile

    @property
    def variance(self) -> Scalar:
        """n times that of the smoothed loss's minimiser."""
        return self.score_variance / self.density**2


def window_at(errors: Rows, tau: Scalar, weights: Rows, n: Scalar, least_bandwidth: Scalar) -> Window:
    """The window about the tau quantile of errors that count for n rows."""
    xp, mass = namespace(errors), weights / weights.sum()
    quantile, unsmoothed_variance = quantile_with_variance(errors, tau, weights)
    distance = abs(errors - quantile)
    share = xp.clip(c.WINDOW * xp.sqrt(tau * (1 - tau)) / xp.cbrt(n), c.FEWEST_IN_WINDOW / n, c.LARGEST_WINDOW)
    core, bandwidth, upper_quartile = weighted_quantile(distance, xp.array([share / 3, share, 0.75]), weights)
    bandwidth = xp.minimum(bandwidth, c.WIDEST_WINDOW * core)  # so that it does not span a gap
    bandwidth = xp.maximum(bandwidth, c.NARROWEST_WINDOW * upper_quartile + least_bandwidth)
    within = mass @ xp.clip((1.25 - distance / bandwidth) / 0.5, 0, 1)  # a trapezoid, which steadies the count
    density = xp.maximum(within / 2, 1 / n) / bandwidth
    below = 0.5 - 0.5 * xp.clip((errors - quantile) / bandwidth, -1, 1)
    level = xp.clip(mass @ below, 0.25 / n, 1 - 0.25 / n)
    score_variance = xp.maximum(mass @ (level - below) ** 2, 0.1 * level * (1 - level))
    return Window(quantile, bandwidth, share * n, density, level, level - below, score_variance, unsmoothed_variance)


def composite(windows: Sequence[Window], weights: Rows) -> Window:
    """That of the mean of several losses. Their scores are added before they are squared, so a row counts once."""
    mean = Window._make(sum(parts) / len(parts) for parts in zip(*windows, strict=True))
    return mean._replace(score_variance=weights @ mean.score**2 / weights.sum())
