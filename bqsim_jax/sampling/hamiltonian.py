"""The Hamiltonian move of the index and the link together."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bqsim_jax.model.spec import Model
from bqsim_jax.sampling import geometry
from bqsim_jax.sampling.passes import loss_descent
from bqsim_jax.sampling.state import HMC_ACCEPT, HMC_DURATION, HMC_STEP, Noise, Target, Walker

# Bounds the cost of a sweep, and so how long one hard lane can hold up a vectorised batch.
MOST_STEPS = 48
# One step in this share is much shorter than the tuned one, which frees a chain from the neck of a funnel.
CAUTIOUS_SHARE = 0.04
CAUTIOUS_FACTOR = 0.25
# The kinks in the loss make the energy error grow with the step, not its square, so a lowish rate pays.
TARGET_ACCEPTANCE = 0.72
LONGEST_STEP = 1.2


def _force(target: Target, walker: Walker, coordinates: Array, model: Model) -> Array:
    """The gradient of the log posterior in the frame's coordinates."""
    p, state, axes = len(target.gram), walker.state, walker.frame.axes
    v, coefficients, white = jnp.split(coordinates @ axes, [p, len(walker.position)])
    direction, variance = geometry.unit_direction(target, v)
    descent = loss_descent(target, direction, coefficients) / geometry.likelihood_scale(state, model)
    on_v = (descent[:p] - (direction @ descent[:p]) * (target.gram @ direction)) * lax.rsqrt(variance)
    on_v += jax.grad(geometry.log_direction_density, argnums=2)(target, state, v, model)
    return axes @ jnp.concatenate([on_v, descent[p:], -white])


def move_index_and_link(target: Target, walker: Walker, noise: Noise, model: Model) -> tuple[Walker, Array, Array]:
    """Leave p(direction, eta, theta | spread, gamma, sigma, lam, y) invariant, with the latent scales integrated out.

    Returns the walker, the probability of acceptance and the number of steps.
    """
    state, jitter = walker.state, noise.uniform[HMC_STEP]
    mine = jnp.arange(len(state.log_step)) == state.label
    tuned = jnp.exp(jnp.sum(jnp.where(mine, state.log_step, 0)))
    duration = geometry.current_anchor(target, state).duration * (0.75 + 0.5 * noise.uniform[HMC_DURATION])
    steps = jnp.clip(jnp.round(duration / tuned), 1, MOST_STEPS).astype(jnp.int32)
    step = tuned * jnp.where(jitter < CAUTIOUS_SHARE, CAUTIOUS_FACTOR, 0.8 + 0.4 * jitter)

    # Drift, kick, drift: one force a step, and none to carry from sweep to sweep.
    def leapfrog(_: Array, phase: Array) -> Array:
        momentum = phase[1] + step * _force(target, walker, phase[0], model)
        return jnp.stack([phase[0] + step * momentum, momentum])

    phase = jnp.stack([walker.coordinates + step / 2 * noise.momentum, noise.momentum])
    ahead, momentum = lax.fori_loop(0, steps, leapfrog, phase)
    proposed = geometry.locate(target, state, walker.frame, ahead - step / 2 * momentum)
    log_ratio = (
        geometry.log_density(target, proposed.state, proposed.loss, model)
        - geometry.log_density(target, state, walker.loss, model)
        + 0.5 * (noise.momentum - momentum) @ (noise.momentum + momentum)
    )
    accept, probability = geometry.metropolis(log_ratio, noise.uniform[HMC_ACCEPT])
    walker = geometry.choose(accept, proposed, walker)

    log_step = state.log_step + mine * noise.gain * (probability - TARGET_ACCEPTANCE)
    log_step = jnp.minimum(log_step, jnp.log(LONGEST_STEP))
    return walker._replace(state=walker.state._replace(log_step=log_step)), probability, steps
