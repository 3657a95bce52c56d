"""The move of the hyperparameters, which also jumps between modes, and the choice of a component."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers.metropolis import choose, metropolis
from bqsim_jax.samplers.split_hmc.cholesky import solve_left
from bqsim_jax.samplers.split_hmc.noise import DEGREES, MOST_REPEATS
from bqsim_jax.samplers.split_hmc.state import Point, Setup, State
from bqsim_jax.samplers.split_hmc.whitening import component, locate, log_density, responsibilities, whiten

SHORTEST_WALK = 0.2
# With several components, this share of proposals goes to one chosen at random.
JUMP_SHARE = 0.6


def _log_density(setup: Setup, point: Point) -> Array:
    """The log posterior in whitened coordinates, and in the component's standardised `hyper`."""
    return log_density(setup, point) + point.whitening.log_volume + component(setup, point.state).hyper_log_volume


def _propose(setup: Setup, state: State, noise: Named, turn: Array) -> tuple[State, Array]:
    """A new `hyper`, and perhaps component; and the log ratio of the proposal's densities.

    Most proposals are draws from a Student t fitted in warm-up, on the far side of its centre, which offsets the
    correlation that rejections cause. The rest walk, to cover what the t misses.
    """
    old, size = component(setup, state), len(state.hyper)
    here, normal = (
        old.hyper_whitener @ (state.hyper - old.hyper_mean),
        noise["hyper_normal"].reshape(MOST_REPEATS, -1)[turn],
    )
    walks = noise["hyper_kind"][turn] < setup.walk_share
    walked = here + (SHORTEST_WALK + noise["hyper_radius"][turn]) * (2 / size) ** 0.5 * normal
    drawn = normal * lax.rsqrt(noise["hyper_gamma"][turn] * 2 / DEGREES) * jnp.where(normal @ here > 0, -1, 1)
    log_proposal = (size + DEGREES) / 2 * jnp.log((DEGREES + drawn @ drawn) / (DEGREES + here @ here))
    if len(state.log_step) > 1:
        jump = noise["jump"][turn] / JUMP_SHARE
        label = (jump * setup.components.active.sum()).astype(state.label.dtype)
        state = state._replace(label=jnp.where(jump < 1, label, state.label))
    new = component(setup, state)
    hyper = new.hyper_mean + new.hyper_root @ jnp.where(walks, walked, drawn)
    return state._replace(hyper=hyper), jnp.where(walks, 0, log_proposal)


def move_hyper(setup: Setup, point: Point, noise: Named) -> tuple[Point, Array]:
    """Leave p(hyper, latent | scales, sigma, y) invariant, by `setup.repeats` Metropolis-Hastings steps.

    The point keeps its whitened coordinates while the whitening changes. Were the Gaussian exact, this would be the
    paper's move with eta integrated out. A proposal that changes the component too is a jump between modes.

    A point that is not yet whitened first takes turn -1, which does that and does not move it.
    """

    def step(turn: Array, carried: tuple[Point, Array]) -> tuple[Point, Array]:
        point = carried[0]
        moved, log_proposal = _propose(setup, point.state, noise, turn)
        moved = choose(turn < 0, point.state, moved)
        whitening, informed_terms = whiten(setup, moved)
        shifted = point.coordinates - point.whitening.centre + whitening.centre
        coordinates = lax.cond(turn < 0, lambda: solve_left(whitening.to_latent, moved.latent), lambda: shifted)
        proposed = locate(setup, moved, whitening, informed_terms, coordinates)
        log_ratio = _log_density(setup, proposed) - _log_density(setup, point) + log_proposal
        accept, probability = metropolis(log_ratio, noise["hyper_accept"][turn])
        return choose(accept | (turn < 0), proposed, point), probability

    first = -jnp.isnan(point.loss).astype(jnp.int32)
    return lax.fori_loop(first, setup.repeats, step, (point, jnp.zeros(())))


def draw_label(setup: Setup, point: Point, noise: Named) -> Point:
    """Draw the component given the direction and `hyper`. For a component's mirror image, mirror the index and link."""
    state, count = point.state, len(point.state.log_step)
    cumulative = np.tri(2 * count) @ responsibilities(setup, state)
    pick = jnp.sum(cumulative <= noise["relabel"] * cumulative[-1]).astype(state.label.dtype)
    latent = state.latent * jnp.where(pick >= count, setup.posterior.mirror("latent"), 1)
    loss = jnp.where(pick == state.label, point.loss, jnp.nan)
    return point._replace(state=state._replace(label=pick % count, latent=latent), loss=loss)
