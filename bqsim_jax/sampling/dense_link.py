"""The paper's moves of beta, gamma and eta: all that needs an n-by-n matrix.

Each move sees some `Observation` of the link through normal noise. With eta integrated out that is y - k1 e, with the
noise E. The uncollapsed walks see eta itself, with the nugget as noise. So the same walks serve both samplers.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bqsim_jax.model.covariance import NUGGET, cholesky, correlation, log_normal, mean_features, sample_process
from bqsim_jax.model.density import log_beta_density
from bqsim_jax.model.likelihood import Data, loss
from bqsim_jax.model.mixture import error_moments
from bqsim_jax.model.spec import Model, log_gamma_density
from bqsim_jax.sampling.dense_state import DenseInfo, DenseState, metropolis, residuals

Tree = TypeVar("Tree")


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


def _choose(accept: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(accept, a, b), new, old)


def _features(index: Array, z: Array, model: Model) -> Array:
    return jnp.hstack([model.linear_sd * z, mean_features(index, model)])


def observe_response(state: DenseState, data: Data) -> Observation:
    """y - k1 e, which is normal given e."""
    shift, noise = error_moments(state.e, state.sigma / data.weight, data.tau)
    return Observation(data.y - shift, data.z, noise)


def factorise(state: DenseState, seen: Observation, data: Data, model: Model) -> Factored:
    """Factor C_n + E. This is where a sweep's time goes."""
    factor = cholesky(state.kernel, state.gamma, _features(data.x @ state.beta, seen.z, model), seen.noise)
    return Factored(state, factor, log_normal(seen.values, factor))


def walk_beta(
    key: Array, now: Factored, step: Array, seen: Observation, data: Data, model: Model
) -> tuple[Factored, Array]:
    """An isotropic random walk that leaves beta | observation, gamma, sigma, lam invariant."""
    jump_key, accept_key = jax.random.split(key)
    state = now.state
    beta = state.beta + step * jax.random.normal(jump_key, state.beta.shape, step.dtype)
    new = factorise(state._replace(beta=beta, kernel=correlation(data.x @ beta)), seen, data, model)

    def log_target(at: Factored) -> Array:
        return at.log_evidence + log_beta_density(at.state.beta, state.sigma / state.lam, state.local, data.x, model)

    accept, probability = metropolis(accept_key, log_target(new) - log_target(now))
    return _choose(accept, new, now), probability


def walk_gamma(
    key: Array, now: Factored, step: Array, seen: Observation, data: Data, model: Model
) -> tuple[Factored, Array]:
    """A random walk on log gamma that leaves gamma | observation, beta invariant."""
    jump_key, accept_key = jax.random.split(key)
    gamma = now.state.gamma * jnp.exp(step * jax.random.normal(jump_key, dtype=step.dtype))
    new = factorise(now.state._replace(gamma=gamma), seen, data, model)

    def log_target(at: Factored) -> Array:
        jacobian = jnp.log(at.state.gamma)
        return at.log_evidence + log_gamma_density(model, at.state.gamma) + jacobian

    accept, probability = metropolis(accept_key, log_target(new) - log_target(now))
    return _choose(accept, new, now), probability


def draw_eta(key: Array, now: Factored, seen: Observation, data: Data, model: Model, nugget: float = 0) -> DenseState:
    """Draw eta, theta | observation, beta, gamma. `now` holds the factor for the observation's noise plus `nugget`.

    By Matheron's rule, a draw from the prior becomes one from the conditional when it is moved by the regression on
    its misfit. That takes one solve, and no factor of the conditional covariance.
    """
    process_key, white_key = jax.random.split(key)
    state, (n, q) = now.state, seen.z.shape
    index = data.x @ state.beta
    features = _features(index, seen.z, model)
    k = features.shape[1]
    white = jax.random.normal(white_key, (k + n + n * bool(nugget),), index.dtype)
    signal = jnp.sqrt(state.gamma) * sample_process(process_key, index) + features @ white[:k]
    if nugget:
        signal += nugget**0.5 * white[k + n :]
    error = jnp.sqrt(seen.noise) * white[k : k + n]
    pull = cho_solve((now.factor, True), seen.values - signal - error)
    # Moving the error, whose covariance is diagonal, is cheaper than moving the signal. They add up to the values.
    signal = seen.values - (error + seen.noise * pull)
    theta = model.linear_sd * (white[:q] + pull @ features[:, :q])
    return state._replace(eta=signal - seen.z @ theta, theta=theta)


def _walks(
    key: Array, state: DenseState, steps: Array, seen: Observation, data: Data, model: Model, reversible: bool
) -> tuple[Factored, Array]:
    """Walk beta, then gamma. Taken in a random order, the pair is reversible."""
    beta_key, gamma_key, order_key = jax.random.split(key, 3)

    def beta_first(now: Factored) -> tuple[Factored, Array]:
        now, beta_rate = walk_beta(beta_key, now, steps[0], seen, data, model)
        now, gamma_rate = walk_gamma(gamma_key, now, steps[1], seen, data, model)
        return now, jnp.stack([beta_rate, gamma_rate])

    def gamma_first(now: Factored) -> tuple[Factored, Array]:
        now, gamma_rate = walk_gamma(gamma_key, now, steps[1], seen, data, model)
        now, beta_rate = walk_beta(beta_key, now, steps[0], seen, data, model)
        return now, jnp.stack([beta_rate, gamma_rate])

    now = factorise(state, seen, data, model)
    return (
        jax.lax.cond(jax.random.bernoulli(order_key), beta_first, gamma_first, now) if reversible else beta_first(now)
    )


def _settle(key: Array, new: DenseState, old: DenseState, data: Data, model: Model) -> tuple[DenseState, Array]:
    """Keep or drop the outcome of a move that is reversible under the kinked loss.

    The mixture over e gives the kinked loss. A second Metropolis stage on the difference makes the move exact for
    the calibrated model's rounded one. Under any model, the old link stays if the factorisation failed.
    """
    if not model.calibrated:
        # A failure rejects both walks, so only eta and theta can differ.
        sound = jnp.all(jnp.isfinite(new.eta))
        eta, theta = _choose(sound, (new.eta, new.theta), (old.eta, old.theta))
        return new._replace(eta=eta, theta=theta), sound.astype(eta.dtype)

    def rounding(state: DenseState) -> Array:
        residual = residuals(state, data)
        excess = loss(residual, data.tau, data.band) - loss(residual, data.tau, 0 * data.band)
        return data.weight @ excess / state.sigma

    accept, probability = metropolis(key, rounding(old) - rounding(new))
    return _choose(accept, new, old), probability


def move_collapsed(
    key: Array, state: DenseState, steps: Array, data: Data, model: Model
) -> tuple[DenseState, DenseInfo]:
    """Leave beta, gamma, eta, theta | e, sigma, lam, y invariant, with eta and theta integrated out of the walks.

    It takes three factorisations: one because E is new, and one for each proposal. The draw reuses the accepted one.
    """
    walk_key, eta_key, settle_key = jax.random.split(key, 3)
    seen = observe_response(state, data)
    now, rates = _walks(walk_key, state, steps, seen, data, model, reversible=model.calibrated)
    state, kept = _settle(settle_key, draw_eta(eta_key, now, seen, data, model), state, data, model)
    return state, DenseInfo(rates, kept)


def move_uncollapsed(
    key: Array, state: DenseState, steps: Array, data: Data, model: Model
) -> tuple[DenseState, DenseInfo]:
    """Leave the same conditional invariant, but for the nugget in C_n, with the walks conditioned on eta."""
    walk_key, eta_key, settle_key = jax.random.split(key, 3)
    link = Observation(state.eta, data.z[:, :0], jnp.full_like(state.eta, NUGGET))
    now, rates = _walks(walk_key, state, steps, link, data, model, reversible=False)
    seen = observe_response(state, data)
    now = factorise(now.state, seen._replace(noise=seen.noise + NUGGET), data, model)
    state, kept = _settle(settle_key, draw_eta(eta_key, now, seen, data, model, NUGGET), now.state, data, model)
    return state, DenseInfo(rates, kept)
