"""The posterior as a mixture of Gaussians: one for each node of a grid of norms and each direction that a search finds.

Each component is diagonalised against the link's prior, so that a change of gamma only shifts and rescales its axes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.conditional import Conditional
from bqsim_jax.approximate.multistart import sample_of
from bqsim_jax.approximate.propagation import propagate
from bqsim_jax.approximate.search import Starts, search
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, namespace, put
from bqsim_jax.numerics.control import over
from bqsim_jax.numerics.linalg import eigh, inverse_cholesky

TERMS_A_UNIT = 5.0  # the grid ends where the basis has this many terms for each kernel unit of the half-width
LONGEST_STEP_SCALE = 1.25  # relative to the heaviest component
# The weights may be wrong, so components are proposed from them at these powers, in these shares.
PROPOSAL_POWERS, PROPOSAL_SHARES = (0.9, 0.3), (0.85, 0.15)
RESPONSIBILITY_DEGREES = 4  # of the Student t by which the components at one norm share the directions between them


@dataclass(frozen=True)
class Resolution:
    """What fixes the shapes of a mixture."""

    terms: int  # of the link's Chebyshev series
    norms: int  # nodes of the grid
    modes: int  # directions that get a Gaussian at each node
    searches: int  # from which those are chosen
    steps: int  # of expectation propagation
    angle: float  # the link's interval holds every row along any direction that lies this close to a mode's

    def half_width(self, place: Array) -> Array:
        """The interval's half-width in kernel units, at a place from 0 to `norms` on the grid."""
        return self.terms / TERMS_A_UNIT * (place / self.norms) ** 2

    @property
    def half_widths(self) -> np.ndarray:
        """That at each node: the midpoint rule in its square root."""
        return self.half_width(np.arange(self.norms) + 0.5)

    @property
    def weights(self) -> np.ndarray:
        """The nodes' weights in an integral over the log norm."""
        return 2 / (np.arange(self.norms) + 0.5)


class Component(NamedTuple):
    """At the reference gamma, the parameters are `centre + z @ axes` for standard normal z."""

    centre: Array  # of the coefficients, and then of `latent` without the link's white noise
    axes: Array
    white_centre: Array  # of that noise. A sampler needs only its norm, which the next three give more cheaply
    white_axes: Array
    white_energy: Array  # half the squared norm at the centre, ...
    prior_slope: Array  # ... its slope along each axis, ...
    prior_share: Array  # ... and its curvature, which is the link's prior's share of the precision
    rotation: Array  # rotation @ z are Cholesky coordinates, which mean nearly the same in neighbouring components
    log_volume: Array  # log |d latent / d z|, with the node's weight and the constant of the length's law
    stiffness: Array  # of that law. The direction's length is auxiliary, so each component may have its own
    step_scale: Array  # to which a leapfrog step should be in proportion: the kinks are sharper when it is small
    hyper: Array  # the log norm, and the reference log gamma
    variance_mean: Array  # of log gamma and log xi_scale, which set the variances of the link's and the index's priors
    variance_sd: Array
    direction: Array  # of sd 1
    spread: Array  # the mean squared angle about that
    sigma: Array
    fitted_sd: Array  # of a typical row
    log_mass: Array


class Mixture(NamedTuple):
    """A posterior whose link has a basis, and its approximation."""

    posterior: Posterior
    components: Component  # led by (norm, mode)
    log_weights: Array  # (norm, mode)
    starts: Starts  # the modes', and then that of the best rival which has no component

    @property
    def log_proposal(self) -> Array:
        """The chance with which a sampler should propose each component, end to end."""
        xp = namespace(self.log_weights)
        flattened = xp.exp(np.array(PROPOSAL_POWERS)[:, None] * self.log_weights.ravel())
        return xp.log(np.array(PROPOSAL_SHARES) @ (flattened / flattened.sum(axis=1, keepdims=True)))


def largest_norm(mixture: Mixture, resolution: Resolution) -> Array:
    """The norm at which the grid ends."""
    return resolution.half_width(resolution.norms) / mixture.posterior.index.basis.half_width


def given_gamma(component: Component, log_gamma: Array) -> tuple[Array, Array]:
    """The mean and sd along each axis at another gamma."""
    excess = namespace(log_gamma).expm1(component.hyper[1] - log_gamma)
    variance = 1 / (1 + excess * component.prior_share)
    return -excess * variance * component.prior_slope, variance**0.5


def log_responsibilities(rivals: Component, unit: Array, gram: Array) -> Array:
    """The log probability with which a direction of sd 1 belongs to each of the components at one norm.

    Their mirror images have the rest of the probability, so each component keeps to one sign of the index.
    """
    xp, dimension = namespace(unit), max(len(gram) - 1, 1)
    cosines = np.array([[1.0], [-1.0]]) * (rivals.direction @ (gram @ unit))
    distances = xp.maximum(2 - 2 * cosines, 0) * dimension / rivals.spread
    of_distance = -(RESPONSIBILITY_DEGREES + dimension) / 2 * xp.log1p(distances / RESPONSIBILITY_DEGREES)
    responsibilities = rivals.log_mass - dimension / 2 * xp.log(rivals.spread) + of_distance
    return responsibilities[0] - direction.log_sum_exp(responsibilities.ravel())


def _log_scale(posterior: Posterior, fit: Conditional, unit: Array) -> tuple[Array, Array, Array]:
    """The mean and sd of log xi_scale; and the log prior of the direction and the norm, with it integrated out."""
    grid, log_masses = direction.scale_masses(posterior.index, unit[None], fit.hyper[:1], fit.sigma)
    total = direction.log_sum_exp(log_masses[0])
    masses = namespace(total).exp(log_masses[0] - total)
    mean = masses @ grid
    return mean, (masses @ (grid - mean) ** 2 + (grid[1] - grid[0]) ** 2 / 12) ** 0.5, total


def _log_gamma_peak(shape: Array) -> Array:
    """The log density at 1 of Gamma(shape, rate shape), by Stirling's series. From shape 1 it errs by under 3e-4.

    JAX 0.12's own log gamma function fails to compile within some programs for a CPU.
    """
    return (
        namespace(shape).log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3) - 1 / (1260 * shape**5)
    )


def _component(posterior: Posterior, fit: Conditional, log_weight: Array) -> Component:
    xp, term, blocks = namespace(fit.latent), posterior.index, posterior.blocks["latent"]
    white, direction_block = blocks["white"], blocks["direction"]
    prior_share, rotation = eigh(fit.root[:, white] @ fit.root[:, white].T)
    axes, factor = rotation.T @ fit.root, posterior.factor(fit.hyper)
    of_length = _log_gamma_peak(fit.stiffness / 2)
    log_volume = xp.log(fit.root.diagonal()).sum() + log_weight + of_length + fit.stiffness / 2

    unit = posterior.direction(fit.latent)
    across = axes[:, direction_block] - (axes[:, direction_block] @ term.gram @ unit)[:, None] * unit
    scale_mean, scale_sd, of_direction = _log_scale(posterior, fit, unit)
    gamma_mean, gamma_sd = fit.hyper[1] + 0.5 / fit.gamma_shape, 1.25 / fit.gamma_shape**0.5
    of_gamma = term.log_gamma_prior(fit.hyper[1]) + xp.log(gamma_sd)
    of_latent = -0.5 * (put(fit.latent, direction_block, 0) ** 2).sum() - fit.stiffness / 2
    return Component(
        centre=xp.concatenate([factor @ fit.latent, fit.latent[: white.start], fit.latent[white.stop :]]),
        axes=xp.concatenate([axes @ factor.T, axes[:, : white.start], axes[:, white.stop :]], axis=1),
        white_centre=fit.latent[white],
        white_axes=axes[:, white],
        white_energy=(fit.latent[white] ** 2).sum() / 2,
        rotation=rotation,
        prior_share=xp.clip(prior_share, 0, 1),
        prior_slope=axes[:, white] @ fit.latent[white],
        log_volume=log_volume,
        stiffness=fit.stiffness,
        step_scale=fit.sigma / fit.fitted_sd,
        hyper=fit.hyper,
        variance_mean=xp.stack([gamma_mean, scale_mean]),
        variance_sd=xp.stack([gamma_sd, scale_sd]),
        direction=unit,
        spread=(across @ term.gram * across).sum() + 1e-6,
        sigma=fit.sigma,
        fitted_sd=fit.fitted_sd,
        log_mass=fit.log_likelihood + log_volume + of_latent + of_direction + of_gamma,
    )


def _components(posterior: Posterior, starts: Starts, resolution: Resolution) -> Component:
    """By expectation propagation from the starts. They are led by (norm, mode), and any that failed has no mass."""
    xp, shape = namespace(posterior.table), (resolution.norms, resolution.modes)
    nodes, modes = np.indices(shape).reshape(2, -1)
    log_norms = np.log(resolution.half_widths) - xp.log(posterior.index.basis.half_width)

    def component(mode: Array, log_norm: Array, log_weight: Array) -> Component:
        conditional = propagate(posterior, starts.directions[mode], log_norm, resolution.steps)
        return _component(posterior, conditional, log_weight)

    cells = len(posterior.table) * posterior.blocks["coefficients"].size
    components = over(component, modes, log_norms[nodes], np.log(resolution.weights)[nodes], cells=cells)
    sound = xp.isfinite(components.log_mass)
    log_mass = xp.where(sound, components.log_mass, -np.inf)
    components = components._replace(
        log_mass=log_mass - log_mass.max(),
        step_scale=xp.minimum(components.step_scale / components.step_scale[log_mass.argmax()], LONGEST_STEP_SCALE),
        direction=xp.where(sound[:, None], components.direction, 0),
        spread=xp.where(sound, components.spread, 1),
    )
    return Component(*(part.reshape(*shape, *part.shape[1:]) for part in components))


def _log_weights(components: Component, gram: Array) -> Array:
    """The components' shares of the posterior. Those that overlap share one mass, as they share its directions."""

    def own_responsibilities(*parts: Array) -> Array:
        rivals = Component(*parts)
        return over(lambda unit: log_responsibilities(rivals, unit, gram), rivals.direction).diagonal()

    xp, log_mass = namespace(components.log_mass), components.log_mass
    if log_mass.shape[1] > 1:
        log_mass = xp.fmax(log_mass + over(own_responsibilities, *components), -np.inf)
    return log_mass - direction.log_sum_exp(log_mass.ravel())


def _reach(x: Array, gram: Array, directions: Array, angle: Array) -> Array:
    """The furthest that a row lies from 0, along any direction within this angle of one of these."""
    xp = namespace(directions)
    lengths = xp.linalg.norm(x @ inverse_cholesky(gram + 1e-5 * np.eye(len(gram))).T, axis=1) + 1e-6
    angles = xp.arccos(xp.minimum(abs(directions @ x.T).max(axis=0) / lengths, 1))
    return 1.001 * (lengths * xp.cos(xp.maximum(angles - angle, 0))).max()


def approximate(posterior: Posterior, resolution: Resolution) -> Mixture:
    """Search for directions, give the link a basis that serves them, and propagate."""
    xp, gram = namespace(posterior.table), posterior.index.gram
    starts = search(sample_of(posterior), count=resolution.modes + 1, tries=resolution.searches)
    reach = _reach(posterior.x, gram, starts.directions[:-1], resolution.angle)
    posterior = posterior.with_index(basis=Basis(xp.zeros(len(gram)), reach, resolution.terms))
    components = _components(posterior, starts, resolution)
    return Mixture(posterior, components, _log_weights(components, gram), starts)
