"""A fit's residuals, with and without each row's own influence."""

from typing import NamedTuple

from bqsim_jax.approximate.gaussian import Gaussian, fitted_variance
from bqsim_jax.model.constants import MOST_LEVERAGE
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Rows, namespace
from bqsim_jax.numerics.control import traced_once


class Residuals(NamedTuple):
    """At a Gaussian's mean."""

    fitted: Rows
    in_sample: Rows
    left_out: Rows  # had the row been left out, by one Newton step
    variance: Rows  # of the fitted value
    leverage: Rows

    @property
    def studentised(self) -> Rows:
        """Fitting shrinks residuals and leaving out inflates them. Halfway between, they have the noise's spread."""
        return (self.in_sample + self.left_out) / 2


@traced_once
def residuals(posterior: Posterior, gaussian: Gaussian) -> Residuals:
    """Of the response in the posterior's loss."""
    xp = namespace(gaussian.mean)

    def of_chunk(_: slice, part: Posterior) -> Residuals:
        fitted, gradients = part.linearise(gaussian.mean)
        variance = fitted_variance(gaussian.covariance, gradients)
        score, curvature = part.loss.expected_derivatives(fitted, variance)
        rate = part.loss.weight / gaussian.sigma
        leverage = variance * rate * curvature
        influence = variance * rate * score / (1 - xp.minimum(leverage, MOST_LEVERAGE))
        return Residuals(fitted, part.loss.y - fitted, part.loss.y - fitted + influence, variance, leverage)

    return Residuals(*map(xp.concatenate, zip(*posterior.over_chunks(of_chunk), strict=True)))
