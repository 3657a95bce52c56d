"""Step sizes of the paper's two random walks, tuned by dual averaging with Stan's constants."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Within the paper's 10-30%, and about the best rate for a random walk in several dimensions.
TARGET_ACCEPTANCE = 0.23
FIRST_LOG_GAMMA_STEP = 2.0
DELAY = 10  # sweeps by which the first errors are damped
SHRINKAGE = 0.05  # of the log step towards its anchor
FORGETTING = 0.75  # the power of the sweep's number by which the average forgets


class Tuning(NamedTuple):
    """The adaptation's state for the walks on beta and on log gamma, stacked."""

    log_step: Array
    mean_log_step: Array
    sweep: Array  # the number of the next one, from 1
    mean_error: Array  # of the acceptance rate
    anchor: Array


def init(beta: Array, n: int) -> Tuning:
    """The state before any sweep."""
    first = jnp.array([jnp.linalg.norm(beta) / (n * beta.size) ** 0.5, FIRST_LOG_GAMMA_STEP])
    return Tuning(jnp.log(first), jnp.log(first), jnp.ones_like(first), jnp.zeros_like(first), jnp.log(10 * first))


def steps(tuning: Tuning, adapting: Array | bool) -> Array:
    """The steps to try while adapting, and afterwards their average."""
    return jnp.exp(jnp.where(adapting, tuning.log_step, tuning.mean_log_step))


def update(tuning: Tuning, acceptance: Array, adapting: Array) -> Tuning:
    """Learn from one sweep's acceptance probabilities, if still adapting."""
    delayed = tuning.sweep + DELAY
    mean_error = (1 - 1 / delayed) * tuning.mean_error + (TARGET_ACCEPTANCE - acceptance) / delayed
    log_step = tuning.anchor - jnp.sqrt(tuning.sweep) / SHRINKAGE * mean_error
    share = tuning.sweep**-FORGETTING
    mean_log_step = share * tuning.log_step + (1 - share) * tuning.mean_log_step
    learnt = Tuning(log_step, mean_log_step, tuning.sweep + 1, mean_error, tuning.anchor)
    return jax.tree.map(lambda new, old: jnp.where(adapting, new, old), learnt, tuning)
