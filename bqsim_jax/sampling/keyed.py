"""The tuned sampler's random numbers from a JAX key, for callers that drive it one sweep at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from bqsim_jax.model.spec import Model
from bqsim_jax.sampling.state import UNIFORMS, Noise, State
from bqsim_jax.sampling.sweep import gamma_shapes


def draw_noise(key: Array, state: State, n: int, model: Model) -> Noise:
    """The noise of one sweep on n rows, with adaptation off."""
    normal_key, uniform_key, gamma_key, local_key = jax.random.split(key, 4)
    normal = jax.random.normal(normal_key, (3 + len(state.latent),))
    return Noise(
        momentum=normal[3:],
        normal=normal[:3],
        uniform=jax.random.uniform(uniform_key, (UNIFORMS,)),
        gamma=jax.random.gamma(gamma_key, jnp.array(gamma_shapes(n, len(state.local), model))),
        key=jax.random.bits(local_key, (2,), jnp.uint32),
        gain=jnp.zeros(()),
    )
