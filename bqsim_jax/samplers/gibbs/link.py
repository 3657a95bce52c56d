"""The paper's moves of beta, gamma and eta: all that needs an n-by-n matrix.

Each move sees some `Observation` of the link through normal noise. With eta integrated out that is y - k1 e, with the
noise E. The uncollapsed walks see eta itself, with the nugget as noise. So the same walks serve both samplers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bqsim_jax.model import dense
from bqsim_jax.model.constants import NUGGET
from bqsim_jax.model.link import kernel
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.samplers.gibbs.state import DenseInfo, DenseState, decide
from bqsim_jax.samplers.metropolis import choose


class Observation(NamedTuple):
    """values = link + z'theta + noise."""

    values: Array  # (n,)
    z: Array  # (n, q), or (n, 0) if the values leave the linear terms out
    noise: Array  # (n,) variances


class Factored(NamedTuple):
    """A state with the Cholesky factor of an observation's covariance, and its log density."""

    state: DenseState
    factor: Array
    log_evidence: Array


def observe_response(state: DenseState, posterior: Posterior) -> Observation:
    """y - k1 e, which is normal given e."""
    shift, noise = dense.error_moments(state.e, state.sigma / posterior.loss.weight, posterior.loss.tau)
    return Observation(posterior.loss.y - shift, posterior.z, noise)


def factorise(state: DenseState, seen: Observation, posterior: Posterior) -> Factored:
    """Factor C_n + E. This is where a sweep's time goes."""
    factor = dense.cholesky(state.kernel, state.gamma, dense.features(posterior, state.beta, seen.z), seen.noise)
    return Factored(state, factor, dense.log_normal(seen.values, factor))


def walk_beta(
    key: Array, now: Factored, step: Array, seen: Observation, posterior: Posterior
) -> tuple[Factored, Array]:
    """An isotropic random walk that leaves beta | observation, gamma, sigma, lam invariant."""
    jump_key, accept_key = jax.random.split(key)
    state = now.state
    beta = state.beta + step * jax.random.normal(jump_key, state.beta.shape, step.dtype)
    index = posterior.x @ beta
    new = factorise(state._replace(beta=beta, kernel=kernel(index, index)), seen, posterior)

    def log_target(at: Factored) -> Array:
        return at.log_evidence + dense.log_beta_prior(posterior, at.state.beta, state.sigma / state.lam, state.local)

    accept, probability = decide(accept_key, log_target(new) - log_target(now))
    return choose(accept, new, now), probability


def walk_gamma(
    key: Array, now: Factored, step: Array, seen: Observation, posterior: Posterior
) -> tuple[Factored, Array]:
    """A random walk on log gamma that leaves gamma | observation, beta invariant."""
    jump_key, accept_key = jax.random.split(key)
    gamma = now.state.gamma * jnp.exp(step * jax.random.normal(jump_key, dtype=step.dtype))
    new = factorise(now.state._replace(gamma=gamma), seen, posterior)

    def log_target(at: Factored) -> Array:
        jacobian = jnp.log(at.state.gamma)
        return at.log_evidence + posterior.index.gamma_prior.log_density(at.state.gamma) + jacobian

    accept, probability = decide(accept_key, log_target(new) - log_target(now))
    return choose(accept, new, now), probability


def draw_eta(key: Array, now: Factored, seen: Observation, posterior: Posterior, nugget: float = 0) -> DenseState:
    """Draw eta, theta | observation, beta, gamma. `now` holds the factor for the observation's noise plus `nugget`.

    By Matheron's rule, a draw from the prior becomes one from the conditional when it is moved by the regression on
    its misfit. That takes one solve, and no factor of the conditional covariance.
    """
    process_key, white_key = jax.random.split(key)
    state, (n, q) = now.state, seen.z.shape
    index = posterior.x @ state.beta
    features = dense.features(posterior, state.beta, seen.z)
    k = features.shape[1]
    white = jax.random.normal(white_key, (k + n + n * bool(nugget),), index.dtype)
    signal = jnp.sqrt(state.gamma) * dense.sample_process(process_key, index) + features @ white[:k]
    if nugget:
        signal += nugget**0.5 * white[k + n :]
    error = jnp.sqrt(seen.noise) * white[k : k + n]
    potential = cho_solve((now.factor, True), seen.values - signal - error)
    # Moving the error, whose covariance is diagonal, is cheaper than moving the signal. They add up to the values.
    signal = seen.values - (error + seen.noise * potential)
    theta = posterior.linear.sd * (white[:q] + potential @ features[:, :q])
    return state._replace(eta=signal - seen.z @ theta, theta=theta)


def _walks(
    key: Array, state: DenseState, steps: Array, seen: Observation, posterior: Posterior
) -> tuple[Factored, Array]:
    """Walk beta, then gamma."""
    beta_key, gamma_key = jax.random.split(key)
    now = factorise(state, seen, posterior)
    now, beta_rate = walk_beta(beta_key, now, steps[0], seen, posterior)
    now, gamma_rate = walk_gamma(gamma_key, now, steps[1], seen, posterior)
    return now, jnp.stack([beta_rate, gamma_rate])


def _if_sound(new: DenseState, old: DenseState) -> tuple[DenseState, Array]:
    """The old link stays if the factorisation failed. That rejects both walks, so only eta and theta can differ."""
    sound = jnp.all(jnp.isfinite(new.eta))
    eta, theta = choose(sound, (new.eta, new.theta), (old.eta, old.theta))
    return new._replace(eta=eta, theta=theta), sound.astype(eta.dtype)


def move_collapsed(key: Array, state: DenseState, steps: Array, posterior: Posterior) -> tuple[DenseState, DenseInfo]:
    """Leave beta, gamma, eta, theta | e, sigma, lam, y invariant, with eta and theta integrated out of the walks.

    It takes three factorisations: one because E is new, and one for each proposal. The draw reuses the accepted one.
    """
    walk_key, eta_key = jax.random.split(key)
    seen = observe_response(state, posterior)
    now, rates = _walks(walk_key, state, steps, seen, posterior)
    state, kept = _if_sound(draw_eta(eta_key, now, seen, posterior), state)
    return state, DenseInfo(rates, kept)


def move_uncollapsed(key: Array, state: DenseState, steps: Array, posterior: Posterior) -> tuple[DenseState, DenseInfo]:
    """Leave the same conditional invariant, but for the nugget in C_n, with the walks conditioned on eta."""
    walk_key, eta_key = jax.random.split(key)
    link = Observation(state.eta, posterior.z[:, :0], jnp.full_like(state.eta, NUGGET))
    now, rates = _walks(walk_key, state, steps, link, posterior)
    seen = observe_response(state, posterior)
    now = factorise(now.state, seen._replace(noise=seen.noise + NUGGET), posterior)
    state, kept = _if_sound(draw_eta(eta_key, now, seen, posterior, NUGGET), now.state)
    return state, DenseInfo(rates, kept)
