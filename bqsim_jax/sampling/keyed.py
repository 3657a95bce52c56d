"""The tuned sampler's random numbers from a JAX key, for callers that drive it one sweep at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from bqsim_jax.model.spec import Model
from bqsim_jax.sampling.state import HYPER_UNIFORMS, MOST_REPEATS, UNIFORMS, Noise, State
from bqsim_jax.sampling.sweep import gamma_shapes


def draw_noise(key: Array, state: State, n: int, model: Model) -> Noise:
    """The noise of one sweep on n rows, with adaptation off."""
    normal_key, uniform_key, gamma_key, local_key = jax.random.split(key, 4)
    normal = jax.random.normal(normal_key, (1 + 2 * MOST_REPEATS + len(state.latent),))
    uniform = jax.random.uniform(uniform_key, (UNIFORMS + MOST_REPEATS * HYPER_UNIFORMS,))
    return Noise(
        momentum=normal[1 + 2 * MOST_REPEATS :],
        hyper_normal=normal[1 : 1 + 2 * MOST_REPEATS].reshape(MOST_REPEATS, 2),
        hyper_uniform=uniform[UNIFORMS:].reshape(MOST_REPEATS, HYPER_UNIFORMS),
        normal=normal[0],
        uniform=uniform[:UNIFORMS],
        gamma=jax.random.gamma(gamma_key, jnp.array(gamma_shapes(n, len(state.local), model))),
        key=jax.random.bits(local_key, (2,), jnp.uint32),
        gain=jnp.zeros(()),
    )
