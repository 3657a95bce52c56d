"""The coordinates in which the posterior is nearly standard normal, and its density there."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqsim_jax.approximate.gaussian import Whitening
from bqsim_jax.samplers.split_hmc.cholesky import inverse_root, outside, solve_left
from bqsim_jax.samplers.split_hmc.noise import DEGREES
from bqsim_jax.samplers.split_hmc.passes import total_loss
from bqsim_jax.samplers.split_hmc.state import Component, Point, Setup, State

# A component's responsibility for a direction falls as (1 - cosine) to the minus this power: sharply, and at any scale.
# It is also in proportion to the density of its Student t at `hyper`.
RESPONSIBILITY_POWER = 4
LEAST_DISTANCE = 1e-9
# A term of the link is left to its prior when the data's precision for it is under this share of the prior's.
LEAST_INFORMATION = 2e-3
SMALLEST_VARIANCE = 1e-12  # of a local variance, so that the precision stays well conditioned


def component(setup: Setup, state: State) -> Component:
    """The one that the state's label names."""
    return jax.tree.map(lambda stack: stack[state.label if len(stack) > 1 else 0], setup.components)


def responsibilities(setup: Setup, state: State) -> Array:
    """The probability of each component, and then of each mirror image, given the direction and `hyper`."""
    posterior, near = setup.posterior, setup.components
    cosine = setup.directions @ (posterior.index.gram @ posterior.direction(state.latent))
    distance = jnp.maximum(1 - jnp.concatenate([cosine, -cosine]), LEAST_DISTANCE)
    here = jnp.sum(near.hyper_whitener * (state.hyper - near.hyper_mean)[:, None], axis=-1)
    of_hyper = -near.hyper_log_volume - (len(state.hyper) + DEGREES) / 2 * jnp.log(DEGREES + jnp.sum(here**2, axis=-1))
    mass = jnp.tile(near.active * jnp.exp(of_hyper), 2) / distance**RESPONSIBILITY_POWER
    return mass / mass.sum()


def log_prior(setup: Setup, state: State) -> Array:
    """The log prior given sigma, with the probability of the label."""
    value = setup.posterior.log_prior(state.latent, state.hyper, state.scales, state.sigma)
    return value + jnp.log(responsibilities(setup, state)[state.label]) if len(state.log_step) > 1 else value


def log_density(setup: Setup, point: Point) -> Array:
    """The same with the log likelihood."""
    return log_prior(setup, point.state) - point.loss / point.state.sigma


def whiten(setup: Setup, state: State) -> tuple[Whitening, Array]:
    """`approximate.gaussian.whiten` at the state's `hyper` and component, and how many terms of the link it sees.

    The terms shrink so fast that the data see only the first few. So a basis with room to spare costs little here.
    """
    posterior, near = setup.posterior, component(setup, state)
    factor, latent = posterior.factor(state.hyper), posterior.blocks["latent"]
    prior, variances = 1.0 - posterior.is_direction("latent"), factor**2 @ np.ones(latent.size)
    link, white = posterior.blocks["coefficients"]["link"], latent["white"]
    visible = variances[link] * near.precision[link.start, link.start] > LEAST_INFORMATION
    informed_terms = (visible @ np.ones(len(visible))).astype(int)
    uninformed = white.start + informed_terms, white.stop
    if "local" in (at := posterior.named(scales=state.scales)):
        precision = 1 / jnp.maximum(at["local"] / at["xi_scale"] ** 2, SMALLEST_VARIANCE)
        prior = prior + jnp.pad(precision, (0, latent.size - len(precision)))
    to_latent = inverse_root(factor, near.precision, jnp.asarray(prior), uninformed)
    centre = to_latent @ (near.potential @ factor * outside(uninformed, latent.size))
    log_volume = jnp.log(jnp.diagonal(to_latent)) @ np.ones(latent.size)
    return Whitening(to_latent, factor, centre, log_volume), informed_terms


def locate(setup: Setup, state: State, whitening: Whitening, informed_terms: Array, coordinates: Array) -> Point:
    """The point at these coordinates. Costs one pass over the data."""
    latent = coordinates @ whitening.to_latent
    coefficients = whitening.factor @ latent
    loss = total_loss(setup, coefficients)
    return Point(state._replace(latent=latent), whitening, informed_terms, coordinates, coefficients, loss)


def start(setup: Setup, state: State) -> Point:
    """The point of a state."""
    whitening, informed_terms = whiten(setup, state)
    return locate(setup, state, whitening, informed_terms, solve_left(whitening.to_latent, state.latent))


def unplaced(setup: Setup, state: State) -> Point:
    """A point that `move_hyper` will complete. A program that uses this for `start` compiles sooner."""
    width, height = len(state.latent), setup.components.potential.shape[1]
    whitening = Whitening(jnp.eye(width), jnp.zeros((height, width)), jnp.zeros(width), jnp.zeros(()))
    informed_terms = jnp.zeros((), int)
    return Point(state, whitening, informed_terms, jnp.zeros(width), jnp.zeros(height), jnp.full((), jnp.nan))
