"""The Hamiltonian move of all the coefficients together."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers.metropolis import choose, metropolis
from bqsim_jax.samplers.split_hmc.passes import loss_descent
from bqsim_jax.samplers.split_hmc.state import Point, Setup
from bqsim_jax.samplers.split_hmc.whitening import component, locate, log_density, log_prior

# Bounds the cost of a sweep.
MOST_STEPS = 64
# One step in this share is much shorter than the tuned one, which frees a chain from the neck of a funnel.
CAUTIOUS_SHARE = 0.04
CAUTIOUS_FACTOR = 0.25
# The acceptance rate to aim for falls from the first to the second, as the steps past FEW_STEPS come to be most of a
# sweep's cost.
HIGH_ACCEPTANCE, LOW_ACCEPTANCE, FEW_STEPS = 0.9, 0.65, 6
LONGEST_STEP = 1.2
# A step may be this much longer than the tuned one, so that a whole number of them fills the trajectory.
STRETCH = 1.25
# The force rounds each kink over this share of what a step moves a fitted value. It halves the energy error.
FORCE_BANDWIDTH = 0.9
# As in Stan, a trajectory has diverged when its energy has grown by this much.
DIVERGENCE = 1000.0


def _force(setup: Setup, point: Point, coordinates: Array, step: Array) -> Array:
    """The gradient of the log posterior, slightly smoothed, in whitened coordinates."""
    state, (to_latent, factor, *_) = point.state, point.whitening
    latent = coordinates @ to_latent
    bandwidth = FORCE_BANDWIDTH * step * component(setup, state).fitted_sd
    descent = loss_descent(setup, factor @ latent, bandwidth, point.informed_terms) / state.sigma
    of_prior = jax.grad(lambda latent: log_prior(setup, state._replace(latent=latent)))(latent)
    return to_latent @ (descent @ factor + of_prior)


def move_coefficients(setup: Setup, point: Point, noise: Named) -> tuple[Point, Named]:
    """Leave p(latent | hyper, scales, sigma, y) invariant. Also returns the move's statistics."""
    state = point.state
    mine = jnp.arange(len(state.log_step)) == state.label
    tuned = jnp.exp(jnp.sum(jnp.where(mine, state.log_step, 0)))
    duration = component(setup, state).duration * (0.75 + 0.5 * noise["hmc_duration"])
    steps = jnp.clip(jnp.round(duration / tuned), 1, MOST_STEPS).astype(jnp.int32)
    caution = jnp.where(noise["hmc_step"] < CAUTIOUS_SHARE, CAUTIOUS_FACTOR, 1)
    step = jnp.minimum(duration / steps, STRETCH * tuned) * caution

    # The Hamiltonian is split. Its Gaussian part moves in a rotation about the centre, which is followed exactly, by
    # about half the step and in a form that needs no sine. The remainder of the force acts in between.
    centre, tangent = point.whitening.centre, step / 4
    cosine, sine = (1 - tangent**2) / (1 + tangent**2), 2 * tangent / (1 + tangent**2)

    def rotate(offset: Array, momentum: Array) -> tuple[Array, Array]:
        return cosine * offset + sine * momentum, cosine * momentum - sine * offset

    def leapfrog(_: Array, phase: tuple[Array, Array]) -> tuple[Array, Array]:
        offset, momentum = rotate(*phase)
        return rotate(offset, momentum + step * (_force(setup, point, centre + offset, step) + offset))

    first = point.coordinates - centre, noise["momentum"]
    offset, momentum = lax.fori_loop(0, steps, leapfrog, first)
    proposed = locate(setup, state, point.whitening, point.informed_terms, centre + offset)
    kinetic = 0.5 * (noise["momentum"] - momentum) @ (noise["momentum"] + momentum)
    log_ratio = log_density(setup, proposed) - log_density(setup, point) + kinetic
    accept, probability = metropolis(log_ratio, noise["hmc_accept"])
    point = choose(accept, proposed, point)

    target = LOW_ACCEPTANCE + (HIGH_ACCEPTANCE - LOW_ACCEPTANCE) * FEW_STEPS / jnp.maximum(duration / tuned, FEW_STEPS)
    log_step = state.log_step + mine * noise["gain"] * (probability - target)
    point = point._replace(state=point.state._replace(log_step=jnp.minimum(log_step, jnp.log(LONGEST_STEP))))
    return point, {"acceptance_rate": probability, "n_steps": steps, "diverging": ~(log_ratio > -DIVERGENCE)}
