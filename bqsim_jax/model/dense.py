"""The paper's model in dense algebra, with the link at the data in place of a basis.

The link's optional mean and the linear terms are `features` with standard normal coefficients, so each adds an outer
product to its covariance. An asymmetric Laplace error of scale s is k1 e + sqrt(k2 s e) Z, with e exponential of mean s
and Z standard normal.
"""

from math import pi, sqrt

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bqsim_jax.model.index import Index
from bqsim_jax.model.posterior import Posterior

# Noise on a grid this fine, smoothed over this distance, has the GP's covariance to 1e-16.
GRID_STEP = 0.25
GRID_MARGIN = 4.25
# Grid points drawn at a time. One batch covers an index of range 7, which is more than most fits reach.
GRID_BATCH = 64


def index_sd(index: Array) -> Array:
    """The sd of x'beta, for centred x."""
    return jnp.sqrt(index @ index / (index.size - 1))


def mean_features(index: Array, term: Index) -> Array:
    """The column of the link's linear mean times its prior sd, or no column."""
    if not term.slope_sd:
        return jnp.zeros((index.size, 0), index.dtype)
    return term.slope_sd * (index / index_sd(index))[:, None]


def features(posterior: Posterior, beta: Array, z: Array) -> Array:
    """The columns z, each times its prior sd, and then those of the link's mean."""
    return jnp.hstack([posterior.linear.sd * z, mean_features(posterior.x @ beta, posterior.index)])


def log_beta_prior(posterior: Posterior, beta: Array, scale: Array, local: Array) -> Array:
    """Log prior of beta = scale * xi given the local variances, where scale is sigma / lam. Up to a constant."""
    term = posterior.index
    of_xi = term.prior.log_density(beta / scale, local, term.gram)
    return of_xi - beta.size * jnp.log(scale)


def mixture_constants(tau: Array) -> tuple[Array, Array]:
    """The paper's k1 and k2."""
    return (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau))


def error_moments(e: Array, scale: Array, tau: Array) -> tuple[Array, Array]:
    """Mean and variance of each row's error given e: k1 e, and the diagonal of the paper's E."""
    k1, k2 = mixture_constants(tau)
    return k1 * e, k2 * scale * e


def cholesky(kernel: Array, gamma: Array, features: Array, noise: Array) -> Array:
    """The lower factor of gamma * kernel + features features' + diag(noise). NaN if rounding makes that singular."""
    row = jnp.arange(len(noise))
    covariance = gamma * kernel + jnp.where(row[:, None] == row, noise, 0)  # jnp.diag would be stored and read back
    if features.shape[1]:
        covariance += features @ features.T
    # LAPACK wants columns contiguous. For a symmetric matrix the transpose gives that without a copy.
    return jax.lax.linalg.cholesky(covariance.T, symmetrize_input=False)


def log_normal(values: Array, factor: Array) -> Array:
    """Log density of Normal(0, factor factor') at `values`, up to a constant."""
    white = solve_triangular(factor, values, lower=True)
    return -0.5 * white @ white - jnp.sum(jnp.log(jnp.diagonal(factor)))


def sample_process(key: Array, index: Array) -> Array:
    """Draw the GP with gamma = 1 at `index`, exact to rounding, in time linear in n.

    The GP is white noise smoothed by exp(-2 t^2). Summing that on a grid needs neither a factorisation nor a nugget.
    Stretches of the grid that are far from every point are skipped.
    """
    offsets = GRID_STEP * jnp.arange(GRID_BATCH, dtype=index.dtype)
    index = index - jnp.min(index)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        batch, start, _ = carry
        # A point needs two batches at most. The count only binds on an index too large for the grid to resolve.
        return (start < jnp.max(index) + GRID_MARGIN) & (batch < 2 * index.size)

    def add_batch(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        batch, start, total = carry
        white = jax.random.normal(jax.random.fold_in(key, batch), offsets.shape, index.dtype)
        total += jnp.exp(-2 * ((index - start)[:, None] - offsets) ** 2) @ white
        end = start + GRID_BATCH * GRID_STEP
        needed = jnp.min(jnp.where(index + GRID_MARGIN > end, index - GRID_MARGIN, jnp.inf))
        return batch + 1, jnp.maximum(end, needed), total

    first = jnp.zeros((), jnp.int32), jnp.asarray(-GRID_MARGIN, index.dtype), jnp.zeros_like(index)
    return sqrt(2 * GRID_STEP / sqrt(pi)) * jax.lax.while_loop(unfinished, add_batch, first)[2]
