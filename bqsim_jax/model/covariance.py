"""The link's prior at the data, in dense algebra.

The link is a GP with covariance gamma * exp(-(t - t')^2) at the index t = x'beta. Its optional mean and the linear
terms are `features` with standard normal coefficients, so each adds an outer product to the covariance.
"""

from math import pi, sqrt

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bqsim_jax.model.spec import Model, link_mean_variances

# The paper's addition to the diagonal wherever the density of eta itself is needed. C_n alone is singular.
NUGGET = 1e-5
# Noise on a grid this fine, smoothed over this distance, has the GP's covariance to 1e-16.
GRID_STEP = 0.25
GRID_MARGIN = 4.25
# Grid points drawn at a time. One batch covers an index of range 7, which is more than most fits reach.
GRID_BATCH = 64


def correlation(index: Array) -> Array:
    """The (n, n) kernel matrix at gamma = 1."""
    return jnp.exp(-((index[:, None] - index) ** 2))


def spread(index: Array) -> Array:
    """The sd of x'beta, for centred x."""
    return jnp.sqrt(index @ index / (index.size - 1))


def mean_features(index: Array, model: Model) -> Array:
    """The columns of the link's mean, each times its prior sd. The paper's model has none."""
    level, slope = link_mean_variances(model)
    columns = [jnp.zeros((index.size, 0), index.dtype)]
    if level:
        columns.append(jnp.full_like(index[:, None], sqrt(level)))
    if slope:
        columns.append(sqrt(slope) * index[:, None] / spread(index))
    return jnp.hstack(columns)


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
