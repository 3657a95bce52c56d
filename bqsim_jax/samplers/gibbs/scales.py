"""The paper's moves of sigma, lam and e, and the move of a prior's local variances."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from bqsim_jax.model.dense import log_beta_prior, mixture_constants
from bqsim_jax.model.gig import sample_gig
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import Lasso
from bqsim_jax.runtime.fusion import one_kernel
from bqsim_jax.samplers.gibbs.state import DenseState, decide, fitted

# The best random-walk step on a normal target in one dimension, in sds.
BEST_STEP = 2.4


def _walk_log(key: Array, value: Array, log_target: Callable[[Array], Array], shape: float) -> Array:
    """A random walk on log(value). The step suits a gamma law of this shape, whose log has variance near 1 / shape."""
    jump_key, accept_key = jax.random.split(key)
    jump = BEST_STEP * shape**-0.5 * jax.random.normal(jump_key, dtype=value.dtype)
    new = value * jnp.exp(jump)
    accept, _ = decide(accept_key, log_target(new) - log_target(value) + jump)
    return jnp.where(accept, new, value)


def draw_sigma(key: Array, state: DenseState, posterior: Posterior) -> DenseState:
    """Leave sigma | eta, theta, e, beta, lam, y invariant. Under the lasso it is inverse gamma, and drawn exactly."""
    loss, (n, p), (k1, k2) = posterior.loss, posterior.x.shape, mixture_constants(posterior.loss.tau)
    misfit = (loss.y - fitted(state, posterior) - k1 * state.e) ** 2 / (2 * k2 * state.e)
    law = posterior.sigma_prior.updated(1.5 * n, loss.weight @ (misfit + state.e))
    if type(posterior.index.prior) is Lasso:
        shape, scale = law.updated(p, state.lam * jnp.sum(jnp.abs(state.beta)))
        return state._replace(sigma=scale / jax.random.gamma(key, shape, dtype=scale.dtype))

    def log_target(sigma: Array) -> Array:
        return log_beta_prior(posterior, state.beta, sigma / state.lam, state.local) + law.log_density(sigma)

    return state._replace(sigma=_walk_log(key, state.sigma, log_target, law.shape + p))


def draw_lam(key: Array, state: DenseState, posterior: Posterior) -> DenseState:
    """Leave lam | beta, sigma invariant. Under the lasso it is gamma, and drawn exactly.

    The paper prints this rate with sigma^2, and with the hyperparameters of gamma. Its joint density gives these.
    """
    prior, p = posterior.index.prior, state.beta.size
    if type(prior) is Lasso:
        rate = prior.b_lam + jnp.sum(jnp.abs(state.beta)) / state.sigma
        return state._replace(lam=jax.random.gamma(key, prior.a_lam + p, dtype=rate.dtype) / rate)

    def log_target(lam: Array) -> Array:
        return log_beta_prior(posterior, state.beta, state.sigma / lam, state.local) + prior.log_rate_density(lam)

    return state._replace(lam=_walk_log(key, state.lam, log_target, prior.a_lam + p))


def draw_local(key: Array, state: DenseState, posterior: Posterior) -> DenseState:
    """Leave the local variances | beta, sigma, lam invariant, if the prior has any."""
    prior = posterior.index.prior
    if not prior.has_local:
        return state
    return state._replace(local=prior.update_local(key, state.beta * state.lam / state.sigma, state.local))


@one_kernel
def draw_e(key: Array, state: DenseState, posterior: Posterior) -> DenseState:
    """Draw e | eta, theta, sigma, y, which is GIG in each row."""
    k1, k2 = mixture_constants(posterior.loss.tau)
    scale, residual = state.sigma / posterior.loss.weight, posterior.loss.y - fitted(state, posterior)
    return state._replace(e=sample_gig(key, 0.5, (k1**2 / k2 + 2) / scale, residual**2 / (k2 * scale)))
