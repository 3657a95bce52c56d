"""The tuned sampler's moves of sigma, lam and the prior's local variances. None reads the data again."""

import jax
import jax.numpy as jnp
from jax import Array

from bqsim_jax.model.priors import Lasso
from bqsim_jax.model.spec import Model, prior_of
from bqsim_jax.sampling import geometry
from bqsim_jax.sampling.state import LAM_ACCEPT, SIGMA_ACCEPT, Noise, State, Target

# Random-walk step of log lam, times sqrt(p): between the best steps for Gaussian and for Laplace xi.
LAM_STEP = 2.0


def _xi(target: Target, state: State) -> Array:
    return geometry.unit_direction(target, state.latent[: len(target.gram)])[0] * geometry.xi_scale(state)


def move_sigma(state: State, loss: Array, noise: Noise, model: Model) -> State:
    """Leave p(sigma | lam / sigma, beta, eta, y) invariant: an inverse gamma draw, corrected for the prior on lam."""
    if model.calibrated:
        return state
    sigma = (model.b_sigma + loss) / noise.gamma[0]
    lam = state.lam * sigma / state.sigma
    density = prior_of(model).log_rate_density
    log_ratio = density(lam) - density(state.lam) + jnp.log(sigma / state.sigma)
    accept, _ = geometry.metropolis(log_ratio, noise.uniform[SIGMA_ACCEPT])
    return state._replace(sigma=jnp.where(accept, sigma, state.sigma), lam=jnp.where(accept, lam, state.lam))


def move_lam(target: Target, state: State, noise: Noise, model: Model) -> State:
    """Leave p(lam | beta, sigma) invariant: a gamma draw under the lasso, else a random walk on log lam."""
    prior, xi = prior_of(model), _xi(target, state)
    if type(prior) is Lasso:
        return state._replace(lam=noise.gamma[1] / (prior.b_lam + jnp.sum(jnp.abs(xi)) / state.lam))

    def density(factor: Array | float) -> Array:
        return prior.log_density(factor * xi, state.local, target.gram) + prior.log_rate_density(factor * state.lam)

    shift = LAM_STEP / len(xi) ** 0.5 * noise.normal
    log_ratio = density(jnp.exp(shift)) - density(1.0) + (len(xi) + 1) * shift
    accept, _ = geometry.metropolis(log_ratio, noise.uniform[LAM_ACCEPT])
    return state._replace(lam=jnp.where(accept, jnp.exp(shift), 1) * state.lam)


def move_local(target: Target, state: State, noise: Noise, model: Model) -> State:
    """Leave p(local | beta, sigma, lam) invariant."""
    if not prior_of(model).has_local:
        return state
    key = jax.random.wrap_key_data(noise.key, impl="threefry2x32")
    return state._replace(local=prior_of(model).update_local(key, _xi(target, state), state.local))
