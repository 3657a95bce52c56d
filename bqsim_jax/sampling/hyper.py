"""The move of the norm and gamma, which also jumps between modes, and the choice of an anchor."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.model.spec import Model, log_gamma_density, log_roughness_penalty, prior_of
from bqsim_jax.sampling import geometry
from bqsim_jax.sampling.cholesky import solve_left
from bqsim_jax.sampling.state import (
    HYPER_ACCEPT,
    HYPER_KIND,
    HYPER_RADIUS,
    JUMP_TO,
    RELABEL,
    Noise,
    State,
    Target,
    Walker,
)

# Most proposals are draws from a Student t fitted in warm-up, on the far side of its centre, which offsets the
# correlation that rejections cause. The rest walk, to cover what the t misses.
SHORTEST_WALK = 0.2
DEGREES = 5
# With several anchors, this share of proposals goes to one chosen at random.
JUMP_SHARE = 0.6


def _log_density(target: Target, walker: Walker, model: Model) -> Array:
    """Log posterior in the frame's coordinates and the anchor's standardised `hyper`, with xi held."""
    state = walker.state
    spread, gamma = jnp.exp(state.hyper)
    scale = geometry.current_anchor(target, state).hyper_scale
    return (
        geometry.log_density(target, state, walker.loss, model)
        + log_roughness_penalty(model, spread)
        + log_gamma_density(model, gamma)
        + prior_of(model).log_rate_density(state.lam)
        + jnp.log(gamma * state.lam * scale[0, 0] * scale[1, 1])
        + walker.frame.log_volume
    )


def _propose(target: Target, state: State, uniform: Array, normal: Array) -> tuple[State, Array]:
    """A new `hyper`, and perhaps anchor; and the log ratio of the proposal's densities."""
    old = geometry.current_anchor(target, state)
    offset = state.hyper - old.hyper_mean
    first = offset[0] / old.hyper_scale[0, 0]
    here = jnp.stack([first, (offset[1] - old.hyper_scale[1, 0] * first) / old.hyper_scale[1, 1]])

    walks = uniform[HYPER_KIND] < target.walk_share
    student_square = DEGREES * ((1 - uniform[HYPER_RADIUS]) ** (-2 / DEGREES) - 1)
    there = jnp.where(
        walks,
        here + (SHORTEST_WALK + uniform[HYPER_RADIUS]) * normal,
        normal * jnp.sqrt(student_square / jnp.sum(normal**2)) * jnp.where(normal @ here > 0, -1, 1),
    )
    log_proposal = jnp.where(
        walks, 0, (1 + DEGREES / 2) * jnp.log((DEGREES + student_square) / (DEGREES + here @ here))
    )

    moved = state
    if len(state.log_step) > 1:
        label = (uniform[JUMP_TO] / JUMP_SHARE * target.anchors.active.sum()).astype(state.label.dtype)
        moved = moved._replace(label=jnp.where(uniform[JUMP_TO] < JUMP_SHARE, label, state.label))
    new = geometry.current_anchor(target, moved)
    hyper = new.hyper_mean + new.hyper_scale @ there
    moved = moved._replace(hyper=hyper, lam=state.lam * jnp.exp(state.hyper[0] - hyper[0]))
    place = geometry.table_place(target, hyper)
    return moved, jnp.where((place >= 1) & (place <= len(target.factors) - 3), log_proposal, -jnp.inf)


def move_norm_and_gamma(target: Target, walker: Walker, noise: Noise, model: Model) -> tuple[Walker, Array]:
    """Leave p(beta, gamma, lam, eta, theta | sigma, y) invariant, by `target.repeats` Metropolis-Hastings steps.

    The walker keeps its place in the frame while the frame changes. Were the anchor's stand-in exact, this would be the
    paper's move with eta integrated out. A proposal that changes the anchor too is a jump between modes.

    A walker without a frame first takes turn -1, which makes one and does not move it.
    """

    def step(turn: Array, carried: tuple[Walker, Array]) -> tuple[Walker, Array]:
        walker, uniform = carried[0], noise.hyper_uniform[turn]
        moved, log_proposal = _propose(target, walker.state, uniform, noise.hyper_normal[turn])
        moved = geometry.choose(turn < 0, walker.state, moved)
        frame = geometry.make_frame(target, moved, model)
        shifted = walker.coordinates - walker.frame.centre + frame.centre
        coordinates = lax.cond(turn < 0, lambda: solve_left(frame.to_latent, moved.latent), lambda: shifted)
        proposed = geometry.locate(target, moved, frame, coordinates)
        log_ratio = _log_density(target, proposed, model) - _log_density(target, walker, model) + log_proposal
        accept, probability = geometry.metropolis(log_ratio, uniform[HYPER_ACCEPT])
        return geometry.choose(accept | (turn < 0), proposed, walker), probability

    return lax.fori_loop(-jnp.isnan(walker.loss).astype(jnp.int32), target.repeats, step, (walker, jnp.zeros(())))


def draw_anchor(target: Target, walker: Walker, noise: Noise, model: Model) -> Walker:
    """Draw the anchor from its conditional given the direction. For an anchor's negative, mirror the index and link."""
    state = walker.state
    p, anchors = len(target.gram), len(state.log_step)
    claims = jnp.exp(geometry.log_claims(target, geometry.unit_direction(target, state.latent[:p])[0]))
    cumulative = np.tri(2 * anchors) @ claims
    pick = jnp.sum(cumulative <= noise.uniform[RELABEL] * cumulative[-1]).astype(state.label.dtype)
    latent = state.latent * jnp.where(pick >= anchors, geometry.mirror(target, model), 1)
    loss = jnp.where(pick == state.label, walker.loss, jnp.nan)
    return walker._replace(state=state._replace(label=pick % anchors, latent=latent), loss=loss)
