"""The Hamiltonian move of the index and the link together."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.model.spec import Model
from bqsim_jax.sampling import geometry
from bqsim_jax.sampling.passes import loss_descent
from bqsim_jax.sampling.state import HMC_ACCEPT, HMC_DURATION, HMC_STEP, Noise, Target, Walker

# Bounds the cost of a sweep, and so how long one hard lane can hold up a vectorised batch.
MOST_STEPS = 64
# One step in this share is much shorter than the tuned one, which frees a chain from the neck of a funnel.
CAUTIOUS_SHARE = 0.04
CAUTIOUS_FACTOR = 0.25
# Higher than is usual, since a step costs little beside the rest of a sweep.
TARGET_ACCEPTANCE = 0.9
LONGEST_STEP = 1.2
# A step may be this much longer than the tuned one, so that a whole number of them fills the trajectory.
STRETCH = 1.25
# The force rounds each kink over this share of what a step moves a fitted value. It halves the energy error.
SOFTNESS = 0.9


def _force(target: Target, walker: Walker, coordinates: Array, step: Array, model: Model) -> Array:
    """The gradient of the log posterior, slightly smoothed, in the frame's coordinates."""
    p, state, frame = len(target.gram), walker.state, walker.frame
    latent = coordinates @ frame.to_latent
    v, coefficients = latent[:p], (frame.to_position @ latent)[p:]
    direction, variance = geometry.unit_direction(target, v)
    descent = loss_descent(target, direction, coefficients, SOFTNESS * step * target.fitted_sd, frame.seen)
    descent /= state.sigma
    on_v = (descent[:p] - (direction @ descent[:p]) * (target.gram @ direction)) * lax.rsqrt(variance)
    on_v += jax.grad(geometry.log_direction_density, argnums=2)(target, state, v, model)
    return frame.to_latent @ (
        jnp.concatenate([on_v, descent[p:]]) @ frame.to_position - latent * (np.arange(len(latent)) >= p)
    )


def move_index_and_link(target: Target, walker: Walker, noise: Noise, model: Model) -> tuple[Walker, Array, Array]:
    """Leave p(direction, eta, theta | spread, gamma, sigma, lam, y) invariant, with the latent scales integrated out.

    Returns the walker, the probability of acceptance and the number of steps.
    """
    state, jitter = walker.state, noise.uniform[HMC_STEP]
    mine = jnp.arange(len(state.log_step)) == state.label
    tuned = jnp.exp(jnp.sum(jnp.where(mine, state.log_step, 0)))
    duration = geometry.current_anchor(target, state).duration * (0.75 + 0.5 * noise.uniform[HMC_DURATION])
    steps = jnp.clip(jnp.round(duration / tuned), 1, MOST_STEPS).astype(jnp.int32)
    step = jnp.minimum(duration / steps, STRETCH * tuned) * jnp.where(jitter < CAUTIOUS_SHARE, CAUTIOUS_FACTOR, 1)

    # Turn, kick, turn. Under the stand-in alone the motion is a rotation about its centre, which is followed exactly;
    # kicks supply the rest of the force. Each turn is by about half the step, in a form that needs no sine.
    centre, tangent = walker.frame.centre, step / 4
    cosine, sine = (1 - tangent**2) / (1 + tangent**2), 2 * tangent / (1 + tangent**2)

    def turn(offset: Array, momentum: Array) -> tuple[Array, Array]:
        return cosine * offset + sine * momentum, cosine * momentum - sine * offset

    def leapfrog(_: Array, phase: tuple[Array, Array]) -> tuple[Array, Array]:
        offset, momentum = turn(*phase)
        return turn(offset, momentum + step * (_force(target, walker, centre + offset, step, model) + offset))

    offset, momentum = lax.fori_loop(0, steps, leapfrog, (walker.coordinates - centre, noise.momentum))
    proposed = geometry.locate(target, state, walker.frame, centre + offset)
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
