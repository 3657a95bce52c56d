"""Independent draws from the mixture itself, with their importance ratios against the exact posterior."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from bqsim_jax.numerics.control import in_batches
from bqsim_jax.samplers.population.moves import Noise, draw_noise, log_logistic, pick_label
from bqsim_jax.samplers.population.walker import Target, Walker, locate


def draw(key: Array, target: Target, count: int) -> tuple[Walker, Array]:
    """This many draws, and the log of the posterior over the mixture at each. The prior has no local variances."""
    log_weights, (noise_key, pivot_key) = target.mixture.log_weights.ravel(), jax.random.split(key)

    def one(noise: Noise, pivot: Array) -> tuple[Walker, Array]:
        label, variances = pick_label(log_weights, noise.uniform[0]), logit(noise.uniform[1:3])
        parts = {"deviates": noise.normal, "variances": variances, "pivot": pivot, "ratios": jnp.zeros(0)}
        walker = locate(target, label, target.coordinates.join(parts))
        log_mixture = log_weights[label] + log_logistic(variances) - (noise.normal @ noise.normal + pivot**2) / 2
        return walker, walker.log_density - log_mixture

    pivots = jax.random.truncated_normal(pivot_key, -5, 5, (count,))  # so that sigma is positive
    return in_batches(one, draw_noise(target, noise_key, count), pivots, cells=target.cells)
