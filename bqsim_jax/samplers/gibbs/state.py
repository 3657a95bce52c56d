"""The state of the paper's samplers, and what all their moves share."""

from typing import NamedTuple

import jax
from jax import Array

from bqsim_jax.model.posterior import Posterior
from bqsim_jax.samplers.metropolis import metropolis


class DenseState(NamedTuple):
    """One point of the paper's chain, on the standardised scale."""

    beta: Array  # (p,)
    gamma: Array  # ()
    sigma: Array  # ()
    lam: Array  # ()
    local: Array  # (p,) the prior's local variances; ones if it has none
    eta: Array  # (n,) the link at the data, its mean included
    theta: Array  # (q,)
    e: Array  # (n,) latent scales
    kernel: Array  # (n, n) the GP's correlations at x @ beta, kept to save n^2 exponentials a sweep


class DenseInfo(NamedTuple):
    """Acceptance probabilities of one sweep."""

    walks: Array  # (2,) of the walks on beta and on log gamma
    link: Array  # () of the new link: 1, or 0 if the factorisation failed


def fitted(state: DenseState, posterior: Posterior) -> Array:
    """eta + z'theta."""
    return state.eta + posterior.z @ state.theta


def decide(key: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Whether to accept, and with what probability."""
    return metropolis(log_ratio, jax.random.uniform(key, dtype=log_ratio.dtype))
