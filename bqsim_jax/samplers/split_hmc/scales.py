"""The moves of sigma, and of the scales in the index's prior. None reads the data again."""

import jax
import jax.numpy as jnp
from jax import Array

from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import Lasso
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers.metropolis import metropolis
from bqsim_jax.samplers.split_hmc.state import State

# Random-walk step of log lam, times sqrt(p): between the best steps for Gaussian and for Laplace xi.
LAM_STEP = 2.0


def _named(posterior: Posterior, state: State) -> Named:
    return posterior.named(latent=state.latent, hyper=state.hyper, scales=state.scales)


def move_sigma(posterior: Posterior, state: State, loss: Array, noise: Named) -> State:
    """Leave p(sigma | the rest) invariant: an inverse gamma draw, corrected for the prior on lam, which moves too."""
    sigma, at = (posterior.sigma_prior.scale + loss) / noise["sigma_gamma"], _named(posterior, state)
    new, old = (posterior.index.log_scale_prior(at, each) for each in (sigma, state.sigma))
    return state._replace(sigma=jnp.where(metropolis(new - old, noise["sigma_accept"])[0], sigma, state.sigma))


def move_lam(posterior: Posterior, state: State, noise: Named) -> State:
    """Leave p(lam | beta, sigma) invariant: a gamma draw under the lasso, else a random walk on log lam."""
    term, at = posterior.index, _named(posterior, state)
    if type(term.prior) is Lasso:
        size = jnp.sum(jnp.abs(normalise(at["direction"], term.gram)))
        lam_per_scale = term.lam(at | {"xi_scale": 1.0}, state.sigma)
        at["xi_scale"] = noise["scale_gamma"] / (term.prior.b_lam * lam_per_scale + size)
    else:
        new = at["xi_scale"] * jnp.exp(LAM_STEP / term.predictors**0.5 * noise["scale_normal"])
        log_ratio = term.log_prior(at | {"xi_scale": new}, state.sigma) - term.log_prior(at, state.sigma)
        at["xi_scale"] = jnp.where(metropolis(log_ratio, noise["scale_accept"])[0], new, at["xi_scale"])
    return state._replace(scales=posterior.blocks["scales"].join(at))


def move_local(posterior: Posterior, state: State, noise: Named) -> State:
    """Leave p(local | beta, sigma, lam) invariant, under a prior that has local variances."""
    at, key = _named(posterior, state), jax.random.wrap_key_data(noise["key"], impl="threefry2x32")
    xi = at["xi_scale"] * posterior.direction(state.latent)
    at["local"] = posterior.index.prior.update_local(key, xi, at["local"])
    return state._replace(scales=posterior.blocks["scales"].join(at))
