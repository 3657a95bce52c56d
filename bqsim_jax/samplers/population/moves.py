"""The moves of one walker. The mixture only shapes them: each is accepted on the exact posterior."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from bqsim_jax.numerics.arrays import namespace
from bqsim_jax.samplers.metropolis import choose, metropolis
from bqsim_jax.samplers.population.walker import Target, Walker, frame_of, locate, log_prior, place

NEAR_NODES, NEAR_STEP = 2, 0.4  # how far the norm and the variances' coordinates move in a random walk
FORCE_BLUR = 0.5  # the force blurs each kink with an sd of this share of what a step moves a fitted value
# Step sizes vary about the tuned one, at these shares of it. The short ones free a walker from a narrow place.
STEP_QUANTILES, STEP_SHARES = (0.0, 0.1, 1.0), (0.1, 0.7, 1.25)
DIVERGENCE = 1000.0  # as in Stan, a trajectory has diverged when its energy has grown by this much
UNIFORMS = 4  # that a move takes: one to accept, and three to propose


class Noise(NamedTuple):
    """The random input of one move."""

    uniform: Array
    normal: Array  # one for each entry of `latent`
    key: Array  # for a prior's own move


class Proposal(NamedTuple):
    """Where a move would go."""

    label: Array
    position: Array
    log_ratio: Array  # of the chance of proposing the way back, to that of proposing this


def draw_noise(target: Target, key: Array, count: int) -> Noise:
    """For this many moves. One call makes all the numbers, as each call is slow to compile."""
    bits = jax.random.bits(key, (count, UNIFORMS + target.posterior.blocks["latent"].size + 2), jnp.uint32)
    uniform = ((bits[:, :-2] >> 9).astype(float) + 0.5) / 2**23  # never 0 or 1, in single precision too
    normal = 2**0.5 * lax.erf_inv(2 * uniform[:, UNIFORMS:] - 1)
    return Noise(uniform[:, :UNIFORMS], normal, jax.random.wrap_key_data(bits[:, -2:], impl="threefry2x32"))


def log_logistic(values: Array) -> Array:
    """The log density of independent standard logistic values."""
    return jnp.sum(-abs(values) - 2 * jnp.log1p(jnp.exp(-abs(values))))


def pick_label(log_chances: Array, uniform: Array) -> Array:
    """A component, by inverting the distribution function."""
    cumulative = np.tri(len(log_chances)) @ namespace(log_chances).exp(log_chances)
    return (cumulative[:-1] < uniform[..., None] * cumulative[-1]).sum(axis=-1, dtype=np.int32)


def _with_scales(target: Target, walker: Walker, variances: Array, pivot: Array) -> tuple[Array, Array]:
    """The position with these variances and a fresh pivot; and the pivot's part of the proposal ratio."""
    at = target.coordinates.split(walker.position)
    position = target.coordinates.join(at | {"variances": variances, "pivot": pivot})
    return position, (pivot**2 - at["pivot"] ** 2) / 2


def jump(target: Target, walker: Walker, noise: Noise) -> Proposal:
    """Draw the norm, the mode, gamma, lam and sigma afresh from the mixture, and keep the deviates."""
    label, variances = pick_label(target.log_proposal, noise.uniform[1]), logit(noise.uniform[2:])
    position, of_pivot = _with_scales(target, walker, variances, noise.normal[0])
    log_proposal = target.log_proposal
    back = log_proposal[walker.label] + log_logistic(walker.position[target.coordinates["variances"]])
    return Proposal(label, position, back - log_proposal[label] - log_logistic(variances) + of_pivot)


def walk(target: Target, walker: Walker, noise: Noise) -> Proposal:
    """A random walk of the norm, gamma and lam, which mixes where the mixture's masses are wrong. sigma is fresh."""
    label = walker.label + target.modes * jnp.round(NEAR_NODES * (2 * noise.uniform[1] - 1)).astype(jnp.int32)
    on_grid = (label >= 0) & (label < target.log_proposal.size)
    variances = walker.position[target.coordinates["variances"]] + NEAR_STEP * logit(noise.uniform[2:])
    return Proposal(jnp.where(on_grid, label, walker.label), *_with_scales(target, walker, variances, noise.normal[0]))


def trajectory(step: Array, steps: Array | int, target: Target, walker: Walker, noise: Noise) -> Proposal:
    """Split Hamiltonian Monte Carlo (Shahbaba and others, 2014) of the direction, the link and the linear terms.

    The standard normal part of the motion is a rotation, which is followed exactly. The rest of the force acts between
    rotations, and need not be exact: under any force, a step is reversible and keeps volume.
    """
    frame, deviates = frame_of(target, walker.label, walker.position), target.coordinates["deviates"]
    sigma, rotation = frame.component.sigma, frame.component.rotation
    step *= jnp.interp(noise.uniform[1], np.array(STEP_QUANTILES), np.array(STEP_SHARES)) * frame.component.step_scale
    blur = (FORCE_BLUR * step * frame.component.fitted_sd).astype(jnp.float32) ** 2
    cosine, sine = jnp.cos(step / 2), jnp.sin(step / 2)

    @jax.grad
    def force(z: Array) -> Array:
        coefficients, latent = place(target, frame, z)
        score = target.single.score(lax.stop_gradient(coefficients).astype(jnp.float32), blur)
        return coefficients @ score + log_prior(target, frame, walker.position, z, latent, sigma)

    def rotate(z: Array, momentum: Array) -> tuple[Array, Array]:
        return cosine * z + sine * momentum, cosine * momentum - sine * z

    def leapfrog(_: Array, phase: tuple[Array, Array]) -> tuple[Array, Array]:
        z, momentum = rotate(*phase)
        return rotate(z, momentum + step * (force(z) + z))

    z, momentum = lax.fori_loop(0, steps, leapfrog, (walker.position[deviates] @ rotation, noise.normal))
    kinetic = 0.5 * (noise.normal - momentum) @ (noise.normal + momentum)
    return Proposal(walker.label, walker.position.at[deviates].set(rotation @ z), kinetic)


def draw_local(target: Target, walker: Walker, noise: Noise) -> Proposal:
    """The prior's own move of its local variances. It leaves their conditional invariant, so it is always accepted."""
    posterior, draw = target.posterior, target.parameters.split(walker.draw)
    at = posterior.named(scales=draw["scales"])
    xi = at["xi_scale"] * posterior.direction(draw["coefficients"])
    local = posterior.index.prior.update_local(noise.key, xi, at["local"])
    position = walker.position.at[target.coordinates["ratios"]].set(jnp.log(local) - 2 * jnp.log(abs(xi)))
    return Proposal(walker.label, position, jnp.full_like(walker.log_density, np.inf))


def moves(target: Target, step: Array, steps: Array | int) -> list[Callable[[Target, Walker, Noise], Proposal]]:
    """The moves of a sweep, in order. The trajectory is the last."""
    return [walk, jump, *[draw_local] * target.posterior.index.prior.has_local, partial(trajectory, step, steps)]


def accept(target: Target, walker: Walker, proposal: Proposal, noise: Noise) -> tuple[Walker, Array]:
    """The Metropolis-Hastings step. Also returns the log of its ratio."""
    proposed = locate(target, proposal.label, proposal.position)
    log_ratio = proposed.log_density - walker.log_density + proposal.log_ratio
    accepted, _ = metropolis(log_ratio, noise.uniform[0])
    return choose(accepted & jnp.isfinite(proposed.log_density), proposed, walker), log_ratio
