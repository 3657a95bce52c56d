"""What standardised errors say of one of their quantiles: its density, and the variance of its estimate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.robust import weighted_quantile
from bqsim_jax.model import constants as c
from bqsim_jax.model.arrays import Array, namespace


def quantile_variance(errors: Array, tau: Array, weights: Array) -> Array:
    """n times that of the sample quantile, from its slope in logit(tau), which is nearly constant in any tail."""
    xp, last = namespace(errors), np.log(len(errors)) - c.TAIL_STEP
    logits = xp.clip(xp.log(tau / (1 - tau)), -last, last) + np.array([-c.TAIL_STEP, c.TAIL_STEP])
    low, high = weighted_quantile(errors, 1 / (1 + xp.exp(-logits)), weights)
    return ((high - low) / (2 * c.TAIL_STEP)) ** 2 / (tau * (1 - tau))


class Window(NamedTuple):
    """The stretch of the errors over which the check loss is smoothed, and what it says of them."""

    quantile: Array  # at which it is centred
    bandwidth: Array  # its half-width
    rows: Array  # that it is meant to hold
    density: Array
    tau: Array  # the level that puts the smoothed loss's minimum at the quantile
    score: Array  # (rows,) minus the derivative of the smoothed loss
    score_variance: Array

    @property
    def variance(self) -> Array:
        """n times that of the smoothed loss's minimiser."""
        return self.score_variance / self.density**2


def window_at(errors: Array, tau: Array, weights: Array, n: Array, least_bandwidth: Array) -> Window:
    """The window for this quantile, from errors that count for n rows."""
    xp, mass = namespace(errors), weights / weights.sum()
    quantile = weighted_quantile(errors, tau, weights)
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
    return Window(quantile, bandwidth, share * n, density, level, level - below, score_variance)


def composite(windows: Sequence[Window], weights: Array) -> Window:
    """That of the mean of several losses. Their scores are added before they are squared, so a row counts once."""
    mean = Window._make(sum(parts) / len(parts) for parts in zip(*windows, strict=True))
    return mean._replace(score_variance=weights @ mean.score**2 / weights.sum())
