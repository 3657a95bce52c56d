"""The noise about a fitted curve, in location-scale form: y = curve + spread * error."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation, Gaussian
from bqsim_jax.calibrate.censoring import Completed
from bqsim_jax.calibrate.clusters import design_effects, left_out_fit
from bqsim_jax.calibrate.observed import Observed
from bqsim_jax.calibrate.residuals import Residuals, residuals
from bqsim_jax.calibrate.round import Round
from bqsim_jax.calibrate.spread import log_spread
from bqsim_jax.calibrate.window import Window, window_at
from bqsim_jax.model.constants import EVEN_TAIL_RATIO
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import TINY, Rows, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import branch, over, select
from bqsim_jax.numerics.robust import weighted_quantile


class Noise(NamedTuple):
    """On the scale of the standardised response."""

    spread: Rows  # its geometric mean is 1
    errors: Rows
    weights: Rows  # by which the errors count
    leverage: Rows  # that a row can expect, wherever its error falls. It sums to the number of parameters spent
    cluster_errors: Rows | None  # had the row's cluster been left out, so that its effect is not hidden


def even_noise(data: Observed) -> Noise:
    """What is assumed before any fit."""
    xp = namespace(data.y)
    return Noise(
        xp.ones_like(data.y), data.y, data.weights, xp.zeros_like(data.y), None if data.groups is None else data.y
    )


def _deviations(residual: Residuals, counts: Rows) -> Rows:
    """Absolute deviations from the median residual. None shows below the fit's own error."""
    xp = namespace(counts)
    centre, variance = over(
        lambda each: weighted_quantile(each, 0.5, counts), xp.stack([residual.studentised, residual.variance])
    )
    return xp.sqrt((residual.studentised - centre) ** 2 + xp.minimum(residual.variance, variance) / 4)


def _spread(posterior: Posterior, gaussians: list[Gaussian], by_mode: list[Residuals], weights: Rows) -> Rows:
    """The geometric mean over the modes. One that came from one mode's residuals alone would favour it."""
    xp = namespace(weights)
    counts = xp.minimum(weights, 1)
    log_spreads = [
        log_spread(posterior, posterior.direction(gaussian.mean), _deviations(residual, counts), counts)
        for gaussian, residual in zip(gaussians, by_mode, strict=True)
    ]
    return xp.exp(sum(log_spreads) / len(gaussians))


def noise_about(fit: Approximation, rows: Completed, spread: Rows, learns_spread: Scalar, data: Observed) -> Noise:
    """From the residuals of the heaviest mode, under this spread or one that they show."""
    posterior, gaussians = replace(fit.posterior, loss=replace(fit.posterior.loss, y=rows.y)), fit.gaussians
    by_mode = [residuals(posterior, gaussian) for gaussian in gaussians]
    spread = branch(learns_spread, lambda: _spread(posterior, gaussians, by_mode, rows.weights), lambda: spread)

    residual = by_mode[0]
    leverage = rows.weights * residual.variance / spread**2
    leverage *= residual.leverage.sum() / (leverage.sum() + TINY)
    noise = Noise(spread, residual.studentised / spread, rows.weights, leverage, None)
    if data.groups is None:
        return noise
    return noise._replace(cluster_errors=(rows.y - left_out_fit(posterior, gaussians[0], data.groups)) / spread)


def for_tail(noise: Noise, tau: Scalar, data: Observed) -> Noise:
    """The centre's noise; but with an even spread if the tail is far sharper so, as a second bump of rows may be."""
    xp, residual = namespace(noise.errors), noise.errors * noise.spread
    even = noise._replace(spread=xp.ones_like(residual), errors=residual)
    window_of = partial(
        window_at, tau=tau, weights=noise.weights, n=noise.weights.sum(), least_bandwidth=data.least_bandwidth
    )
    as_spread, as_even = over(window_of, xp.stack([noise.errors, residual])).bandwidth
    return select(as_spread > EVEN_TAIL_RATIO * as_even, even, noise)


def sharper(of_fit: Noise, of_centre: Noise, rows: Completed, this: Round, data: Observed) -> tuple[Noise, Window]:
    """A tail takes the centre's noise, unless its own fit has given a narrower window. Also returns that window.

    So a poor fit of the tail can never blunt its own loss, and calibration cannot run away.
    """

    def window_of(errors: Rows) -> Window:
        return window_at(errors, this.tau, rows.weights, rows.count, data.least_bandwidth)

    xp = namespace(of_fit.errors)
    windows = over(window_of, xp.stack([of_fit.errors, of_centre.errors]))
    is_of_fit = this.is_centre | (~this.is_first & (windows.bandwidth[0] < windows.bandwidth[1]))
    return select(is_of_fit, of_fit, of_centre), Window(*(select(is_of_fit, *part) for part in windows))


def cluster_effects(table: Table, noise: Noise, tau: Scalar, data: Observed) -> Vector:
    """The clusters' design effect on the level, and then on each column's slope."""
    xp = namespace(table)
    if data.groups is None or noise.cluster_errors is None:
        return np.ones(1)
    is_below = noise.cluster_errors < weighted_quantile(noise.cluster_errors, tau, noise.weights)
    score = is_below - xp.average(is_below, weights=data.counted)
    rates = noise.weights / noise.spread
    return design_effects(data.groups, data.counted, xp.vstack([rates, table.T * rates]), score)
