"""The paper's two samplers, as in its appendix. A sweep costs O(n^3)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bqsim_jax.model.covariance import cholesky, correlation, mean_features
from bqsim_jax.model.likelihood import Data, loss
from bqsim_jax.model.spec import FIXED_SIGMA, Model
from bqsim_jax.sampling.dense_link import move_collapsed, move_uncollapsed
from bqsim_jax.sampling.dense_scales import draw_e, draw_lam, draw_local, draw_sigma
from bqsim_jax.sampling.dense_state import DenseInfo, DenseState

# The first link is a GP regression that takes this share of the standardised response's variance for noise.
START_NOISE = 0.25


def init(data: Data, beta: Array, model: Model) -> DenseState:
    """A state at `beta`, which must not be 0, with a link and scales that suit the data there."""
    index, one = data.x @ beta, jnp.ones((), beta.dtype)
    kernel, noise = correlation(index), jnp.full_like(data.y, START_NOISE)
    residual = noise * cho_solve((cholesky(kernel, one, mean_features(index, model), noise), True), data.y)
    residual -= jnp.quantile(residual, data.tau)
    summed_loss = data.weight @ loss(residual, data.tau, data.band)
    sigma = FIXED_SIGMA * one if model.calibrated else (summed_loss + model.b_sigma) / (data.y.size + model.a_sigma)
    return DenseState(
        beta=beta,
        gamma=one,
        sigma=sigma,
        lam=sigma / jnp.mean(jnp.abs(beta)),
        local=jnp.ones_like(beta),
        eta=data.y - residual,
        theta=jnp.zeros(data.z.shape[1], beta.dtype),
        # The conditional mean of e, so that the first walks look for the link near this one.
        e=data.tau * (1 - data.tau) * (jnp.abs(residual) + 2 * sigma / data.weight),
        kernel=kernel,
    )


def sweep(
    key: Array, state: DenseState, steps: Array, data: Data, model: Model, collapsed: bool
) -> tuple[DenseState, DenseInfo]:
    """One sweep. `steps` holds the sds of the walks on beta and on log gamma; `model` and `collapsed` are static."""
    link_key, sigma_key, lam_key, local_key, e_key = jax.random.split(key, 5)
    move_beta_gamma_eta = move_collapsed if collapsed else move_uncollapsed

    state, info = move_beta_gamma_eta(link_key, state, steps, data, model)
    state = draw_sigma(sigma_key, state, data, model)
    state = draw_lam(lam_key, state, data, model)
    state = draw_local(local_key, state, model)
    state = draw_e(e_key, state, data)
    return state, info
