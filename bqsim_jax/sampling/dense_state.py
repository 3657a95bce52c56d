"""The state of the paper's samplers, and what all their moves share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bqsim_jax.model.likelihood import Data


class DenseState(NamedTuple):
    """One point of the paper's chain, on the standardised scale."""

    beta: Array  # (p,)
    gamma: Array  # ()
    sigma: Array  # () held fixed under the calibrated model
    lam: Array  # ()
    local: Array  # (p,) the prior's local variances; ones if it has none
    eta: Array  # (n,) the link at the data, its mean included
    theta: Array  # (q,)
    e: Array  # (n,) latent scales
    kernel: Array  # (n, n) correlation(x @ beta), kept to save n^2 exponentials a sweep


class DenseInfo(NamedTuple):
    """Acceptance probabilities of one sweep."""

    walks: Array  # (2,) of the walks on beta and on log gamma
    link: Array  # () of the new link; 1 unless the loss is rounded


def residuals(state: DenseState, data: Data) -> Array:
    """y - eta - z'theta."""
    return data.y - state.eta - data.z @ state.theta


def metropolis(key: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Whether to accept, and with what probability. NaN, as from a failed factorisation, is a rejection."""
    probability = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return jax.random.uniform(key, dtype=probability.dtype) < probability, probability
