"""The noise about a fitted curve, in location-scale form: y = curve + spread * error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.robust import weighted_quantile
from bqsim_jax.calibrate.censoring import completed
from bqsim_jax.calibrate.clusters import left_out_fit
from bqsim_jax.calibrate.problem import Problem
from bqsim_jax.calibrate.residuals import Residuals, residuals
from bqsim_jax.calibrate.spread import log_spread


class Noise(NamedTuple):
    """Each is (rows,), on the scale of the standardised response."""

    curve: np.ndarray
    spread: np.ndarray  # its geometric mean is 1
    errors: np.ndarray
    weights: np.ndarray  # by which the errors count
    leverage: np.ndarray  # that a row can expect, wherever its error falls. It sums to the number of parameters spent
    cluster_errors: np.ndarray | None = None  # had the row's cluster been left out, so that its effect is not hidden

    def error_quantile(self, tau: float) -> float:
        """Of all the rows' errors together."""
        return weighted_quantile(self.errors, tau, self.weights)


def _of_residuals(residual: Residuals, offset: float, spread: np.ndarray, weights: np.ndarray) -> Noise:
    leverage = weights * residual.variance / spread**2
    leverage *= residual.leverage.sum() / leverage.sum()
    return Noise(offset + residual.fitted, spread, residual.studentised / spread, weights, leverage)


def _deviations(residual: Residuals, counts: np.ndarray) -> np.ndarray:
    """Absolute deviations from the median residual. None shows below the fit's own error."""
    centred = residual.studentised - weighted_quantile(residual.studentised, 0.5, counts)
    variance = np.minimum(residual.variance, weighted_quantile(residual.variance, 0.5, counts))
    return np.hypot(centred, variance**0.5 / 2)


def noise_about(fit: Approximation, problem: Problem) -> Noise:
    """Of a fit at the central tau, in its heaviest mode."""
    (posterior, gaussians), tau = fit, problem.central_tau
    offset = problem.offset(tau)
    latent, counts = completed(offset + posterior.quantile(gaussians[0].mean), tau, problem.y, problem.limits)
    posterior = replace(posterior, loss=replace(posterior.loss, y=latent - offset))
    weights = problem.weights * counts
    counts = np.minimum(weights, 1)

    # A spread that came from one mode's residuals alone would favour it over its rivals.
    by_mode = [residuals(posterior, gaussian) for gaussian in gaussians]
    log_spreads = [
        log_spread(posterior, posterior.direction(gaussian.mean), _deviations(residual, counts), counts)
        for gaussian, residual in zip(gaussians, by_mode, strict=True)
    ]
    noise = _of_residuals(by_mode[0], offset, np.exp(np.mean(log_spreads, axis=0)), weights)
    if problem.groups is None:
        return noise
    left_out = left_out_fit(posterior, gaussians[0], problem.groups)
    return noise._replace(cluster_errors=(posterior.loss.y - left_out) / noise.spread)


def with_curve_of(fit: Approximation, tau: float, noise: Noise, problem: Problem) -> Noise:
    """The errors about a fit at another tau, under the spread that is known already."""
    own = _of_residuals(residuals(fit.posterior, fit.gaussians[0]), problem.offset(tau), noise.spread, noise.weights)
    return own._replace(cluster_errors=noise.cluster_errors)
