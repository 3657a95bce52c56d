"""The posterior density in the tuned sampler's coordinates, and the frames that make it nearly standard normal."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.model import chebyshev
from bqsim_jax.model.priors import SMALLEST_VARIANCE
from bqsim_jax.model.spec import Model, link_mean_variances, prior_of
from bqsim_jax.sampling.cholesky import inverse_root, outside, solve_left
from bqsim_jax.sampling.passes import total_loss
from bqsim_jax.sampling.state import Anchor, Frame, State, Target, Walker

# An anchor's claim on a direction falls as (1 - cosine) to the minus this power: sharply, and at any scale.
CLAIM_POWER = 4
CLAIM_FLOOR = 1e-9
# A frame leaves a term of the link to its prior when the data's precision for it is under this share of the prior's.
LEAST_INFORMATION = 2e-3

Tree = TypeVar("Tree", State, Walker)


def fixed_columns(model: Model, size: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns that take the link's mean and the linear terms to coefficients, and their powers of the reach."""
    sd = np.zeros(size + terms)
    sd[:2] = np.sqrt(link_mean_variances(model))
    sd[size:] = model.linear_sd
    return np.diag(sd)[:, sd > 0], (np.flatnonzero(sd) == 1).astype(float)


def mirror(target: Target, model: Model) -> np.ndarray:
    """The signs that turn `latent` into its mirror image: the opposite index with the link reversed."""
    size = target.factors.shape[-1]
    is_slope = fixed_columns(model, size, target.rows.z.shape[1])[1]
    return (-1.0) ** np.r_[np.ones(len(target.gram)), np.arange(size), is_slope]


def current_anchor(target: Target, state: State) -> Anchor:
    """The anchor that the state's label names."""
    return jax.tree.map(lambda stack: stack[state.label if len(stack) > 1 else 0], target.anchors)


def unit_direction(target: Target, v: Array) -> tuple[Array, Array]:
    """v scaled so that the index has sd 1, and the variance of x'v."""
    variance = v @ (target.gram @ v)
    return v * lax.rsqrt(variance), variance


def xi_scale(state: State) -> Array:
    """The factor that takes a unit direction to the prior's xi = beta * lam / sigma."""
    return jnp.exp(state.hyper[0]) * state.lam / state.sigma


def log_claims(target: Target, direction: Array) -> Array:
    """Log probability of each anchor, and then of each anchor's negative, given a unit direction."""
    cosine = target.anchors.direction @ (target.gram @ direction)
    distance = jnp.maximum(1 - jnp.concatenate([cosine, -cosine]), CLAIM_FLOOR)
    claim = jnp.tile(target.anchors.active, 2) / distance**CLAIM_POWER
    return jnp.log(claim / claim.sum())


def log_direction_density(target: Target, state: State, v: Array, model: Model) -> Array:
    """Log prior of v given the rest of the state, with the auxiliary density of its length."""
    direction, variance = unit_direction(target, v)
    radial = 0.5 * ((target.stiffness - len(v)) * jnp.log(variance) - target.stiffness * variance)
    return radial + prior_of(model).log_density(direction * xi_scale(state), state.local, target.gram)


def log_density(target: Target, state: State, loss: Array, model: Model) -> Array:
    """The terms of the log posterior that depend on `latent`, given the loss there."""
    p = len(target.gram)
    v, white = state.latent[:p], state.latent[p:]
    value = log_direction_density(target, state, v, model) - 0.5 * white @ white - loss / state.sigma
    if len(state.log_step) > 1:
        value += log_claims(target, unit_direction(target, v)[0])[state.label]
    return value


def table_place(target: Target, hyper: Array) -> Array:
    """Where the interval's half-width falls in the table of factors, which serves from 1 to its length less 3."""
    first = chebyshev.table(target.factors.shape[-1]).log_width[0]
    return (hyper[0] + jnp.log(target.reach) - first) / chebyshev.SPACING


def _link_prior(target: Target, state: State, model: Model) -> tuple[Array, Array]:
    """At the state's `hyper`: the map from `latent` to `position`, and the prior's diagonal precision of `latent`."""
    p, (grid, size, _), terms = len(target.gram), target.factors.shape, target.rows.z.shape[1]
    place = jnp.clip(table_place(target, state.hyper), 1, grid - 3)
    cell = place.astype(jnp.int32)
    weights = chebyshev.cubic_weights(place - cell) * jnp.exp(state.hyper[1] / 2)
    factor = (weights @ lax.dynamic_slice_in_dim(target.factors, cell - 1, 4).reshape(4, -1)).reshape(size, size)

    columns, powers = fixed_columns(model, size, terms)
    width = p + size + len(powers)
    fixed = np.zeros((p + size + terms, width))
    fixed[:p, :p], fixed[p:, p + size :] = np.eye(p), columns
    if powers.any():
        fixed = fixed * target.reach ** np.r_[np.zeros(p + size), powers][None]
    prior = np.r_[np.zeros(p), np.ones(width - p)]
    if prior_of(model).has_local:
        prior += jnp.pad(1 / jnp.maximum(state.local / xi_scale(state) ** 2, SMALLEST_VARIANCE), (0, width - p))
    return jnp.pad(factor, ((p, terms), (p, len(powers)))) + fixed, prior


def make_frame(target: Target, state: State, model: Model) -> Frame:
    """The frame at the state's `hyper` and anchor."""
    anchor, (to_position, prior) = current_anchor(target, state), _link_prior(target, state, model)
    # The terms shrink so fast that the data see only the first few. So a basis with room to spare costs little here.
    p, size = len(target.gram), target.factors.shape[-1]
    information = (to_position**2 @ np.ones(len(prior)))[p : p + size] * anchor.precision[p, p]
    seen = ((information > LEAST_INFORMATION) @ np.ones(size)).astype(int)
    unseen = (p + seen, p + size)
    to_latent = inverse_root(to_position, anchor.precision, prior, unseen)
    centre = to_latent @ (anchor.pull @ to_position * outside(unseen, len(prior)))
    return Frame(to_latent, to_position, centre, jnp.log(jnp.diagonal(to_latent)) @ np.ones(len(centre)), seen)


def locate(target: Target, state: State, frame: Frame, coordinates: Array) -> Walker:
    """The walker at these coordinates of a frame. Costs one pass over the data."""
    p, latent = len(target.gram), coordinates @ frame.to_latent
    position = frame.to_position @ latent
    loss = total_loss(target, unit_direction(target, latent[:p])[0], position[p:])
    return Walker(state._replace(latent=latent), frame, coordinates, position, loss)


def start(target: Target, state: State, model: Model) -> Walker:
    """The walker of a state."""
    frame = make_frame(target, state, model)
    return locate(target, state, frame, solve_left(frame.to_latent, state.latent))


def unplaced(target: Target, state: State) -> Walker:
    """A walker that `move_norm_and_gamma` will complete. A program that uses this for `start` compiles sooner."""
    width, height = len(state.latent), target.anchors.pull.shape[1]
    frame = Frame(jnp.eye(width), jnp.zeros((height, width)), jnp.zeros(width), jnp.zeros(()), jnp.zeros((), int))
    return Walker(state, frame, jnp.zeros(width), jnp.zeros(height), jnp.full((), jnp.nan))


def choose(accept: Array, proposed: Tree, current: Tree) -> Tree:
    """The proposed walker or state if accepted, else the current one."""
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(accept, new, old), proposed, current)


def metropolis(log_ratio: Array, uniform: Array) -> tuple[Array, Array]:
    """Whether to accept, and with what probability. A ratio that is not a number rejects."""
    probability = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return uniform < probability, probability
