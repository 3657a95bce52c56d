"""The loss: the check loss, smoothed over a window, at the rate that makes its curvature its score's variance.

The posterior is exp(-sum(rate * loss)) times the prior. Its covariance is the inverse of the loss's curvature, and its
mean's sampling covariance is a sandwich. The two agree when

    rate = weight * density / (spread * variance of the score * inflation)

where the density is that of the errors at their quantile. The inflation holds what that first-order result leaves out.
"""

from typing import NamedTuple

from bqsim_jax.numerics.arrays import Array, Rows, Scalar, namespace, rounding
from bqsim_jax.numerics.robust import weighted_quantile

# At a tau the window holds WINDOW * sqrt(tau (1 - tau)) / n^(1/3) of the errors. At this order in n its bias vanishes
# faster than the sd.
WINDOW, LARGEST_WINDOW, FEWEST_IN_WINDOW = 5.0, 0.6, 15
NARROWEST_WINDOW = 0.02  # over the upper quartile of the errors' distances
# It is at most this many times as wide as a window that holds a third as many. Under an even density that would be 3.
WIDEST_WINDOW = 4.5
TAIL_STEP = 1.0  # the slope of the errors' quantile function is measured over this distance in logit(tau), each way
# Variances are raised by this times sqrt(parameters) over the independent rows in the window. Set by simulation.
SECOND_ORDER = 1.6
# In a heavy tail the window leans on its dense side, and claims far less variance than the quantile itself has. Past
# this ratio of the two, variances are raised by the cube root of the excess. Both were set by simulation.
HEAVY_TAIL_RATIO = 1.5
FAR_ERRORS = 3.0  # in bandwidths or spreads. A row with such an error has 0.7 of the curvature of one with none


class Window(NamedTuple):
    """The stretch of the errors over which the check loss is smoothed, and what it says of them."""

    quantile: Scalar  # at which it is centred
    bandwidth: Scalar  # its half-width
    density: Scalar
    level: Scalar  # that puts the smoothed loss's minimum at the quantile
    score_variance: Scalar
    unsmoothed_variance: Scalar  # n times that of the sample quantile

    @property
    def variance(self) -> Scalar:
        """n times that of the smoothed loss's minimiser."""
        return self.score_variance / self.density**2

    @property
    def heavy_tail_factor(self) -> Scalar:
        """By which variances are raised."""
        return namespace(self.density).maximum(self.unsmoothed_variance / self.variance / HEAVY_TAIL_RATIO, 1) ** (
            1 / 3
        )


def share_in_window(tau: Scalar, n: Scalar) -> Scalar:
    """Of the errors, at a tau."""
    xp = namespace(tau, n)
    return xp.minimum(xp.maximum(WINDOW * xp.sqrt(tau * (1 - tau)) / xp.cbrt(n), FEWEST_IN_WINDOW / n), LARGEST_WINDOW)


def small_sample_factor(parameters: Scalar, independent_rows: Scalar) -> Scalar:
    """The second-order growth of the variance, when the window holds few rows for the parameters."""
    return 1 + namespace(parameters).minimum(SECOND_ORDER * parameters**0.5 / independent_rows, 1)


def quantile_and_slope(errors: Rows, weights: Rows, tau: Scalar) -> tuple[Scalar, Scalar]:
    """The slope, in logit(tau), is nearly constant in any tail. Past the last error the quantile follows it."""
    xp, logit = namespace(errors), namespace(tau).log(tau / (1 - tau))
    furthest = xp.log(xp.maximum(weights.sum(), 10))
    middle = xp.clip(logit, TAIL_STEP - furthest, furthest - TAIL_STEP)
    held = xp.clip(logit, -furthest, furthest)
    logits = xp.stack([middle - TAIL_STEP, middle + TAIL_STEP, held])
    low, high, quantile = weighted_quantile(errors, 1 / (1 + xp.exp(-logits)), weights)
    slope = (high - low) / (2 * TAIL_STEP)
    return quantile + slope * (logit - held), slope


def window_at(errors: Rows, weights: Rows, tau: Scalar, share: Scalar) -> Window:
    """The window about the errors' tau quantile that holds this share of them."""
    xp, n = namespace(errors), weights.sum()
    mass = weights / n
    quantile, slope = quantile_and_slope(errors, weights, tau)
    unsmoothed_variance = slope**2 / (tau * (1 - tau))

    distance = abs(errors - quantile)
    core, bandwidth, upper_quartile = weighted_quantile(distance, xp.array([share / 3, share, 0.75]), weights)
    bandwidth = xp.minimum(bandwidth, WIDEST_WINDOW * core)  # so that it does not span a gap
    bandwidth = xp.maximum(bandwidth, NARROWEST_WINDOW * upper_quartile + least_noise(errors))
    within = mass @ xp.clip((1.25 - distance / bandwidth) / 0.5, 0, 1)  # a trapezoid, which steadies the count
    density = xp.maximum(within / 2, 1 / n) / bandwidth
    below = 0.5 - 0.5 * xp.clip((errors - quantile) / bandwidth, -1, 1)
    level = xp.clip(mass @ below, 0.25 / n, 1 - 0.25 / n)
    score_variance = xp.maximum(mass @ (level - below) ** 2, 0.1 * level * (1 - level))
    return Window(quantile, bandwidth, density, level, score_variance, unsmoothed_variance)


def least_noise(array: Array) -> float:
    """What counts as none, in the precision of this array."""
    return max(1e-6, 100 * rounding(array))


class Loss(NamedTuple):
    """Its methods take residuals, and give a value for each row."""

    level: Scalar
    bandwidth: Rows
    rate: Rows
    information: Rows  # the curvature that a row has on average

    @classmethod
    def of(cls, window: Window, errors: Rows, spread: Rows, weights: Rows) -> "Loss":
        """`weights` are divided by any inflation. A row that has a far error steers a step less."""
        xp = namespace(errors)
        rate = weights * window.density / (spread * window.score_variance)
        nearness = (1 + (errors / (FAR_ERRORS * xp.maximum(window.bandwidth, 1))) ** 2) ** -0.5
        nearness *= weights.sum() / (nearness @ weights)
        return cls(window.level, window.bandwidth * spread, rate, rate * window.density / spread * nearness)

    def take(self, rows: Rows | slice) -> "Loss":
        """Of some of the rows."""
        return Loss(self.level, self.bandwidth[rows], self.rate[rows], self.information[rows])

    def value(self, residual: Array) -> Array:
        """With the rate."""
        inside = namespace(residual).maximum(self.bandwidth - abs(residual), 0)
        return self.rate * (residual * (self.level - (residual < 0)) + inside**2 / (4 * self.bandwidth))

    def score(self, residual: Array) -> Array:
        """Its derivative."""
        return self.rate * (self.level - 0.5 + 0.5 * (residual / self.bandwidth).clip(-1, 1))
