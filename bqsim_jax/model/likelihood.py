"""The working likelihood: the check loss, perhaps with its kink rounded.

Under the paper's model the log likelihood is -n log(sigma) - sum(weight * loss) / sigma with band 0: each row is
asymmetric Laplace with scale sigma / weight. Under the calibrated model sigma is held at a constant
and the weights carry the learning rate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# Stands in for a band of zero, so that one formula serves both losses.
NARROWEST_BAND = 1e-30


class Data(NamedTuple):
    """Standardised data and the constants of its loss."""

    x: Array  # (n, p) predictors in the index
    y: Array  # (n,)
    z: Array  # (n, q) linear terms; q may be 0
    weight: Array  # (n,) multiplies each row's loss
    band: Array  # (n,) half-width over which the kink is rounded
    tau: Array  # () level of the loss


def check_loss(residual: Any, tau: Any) -> Any:
    """Koenker's check function, for NumPy or JAX arrays."""
    return residual * (tau - (residual < 0))


def loss(residual: Array, tau: Array, band: Array) -> Array:
    """The check loss, averaged over a uniform shift of the residual within the band."""
    inside = jnp.maximum(band - jnp.abs(residual), 0)
    return check_loss(residual, tau) + inside**2 / (4 * jnp.maximum(band, NARROWEST_BAND))


def loss_slope(residual: Array, tau: Array, band: Array) -> Array:
    """The derivative of `loss` in the residual."""
    return tau - 0.5 + 0.5 * jnp.clip(residual / jnp.maximum(band, NARROWEST_BAND), -1, 1)
