"""One chain of the population, called a walker, in coordinates that the mixture makes nearly standard."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqsim_jax.approximate.mixture import Component, Mixture, Resolution, given_gamma, log_responsibilities
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Blocks, Named

CELLS_A_ROW = 20  # beside one for each column
LOGISTIC_SCALE = 0.6  # of a logistic law that is a little wider than a standard normal one


class Target(NamedTuple):
    """What every walker reads."""

    mixture: Mixture
    log_proposal: Array  # the chance with which a jump proposes each label
    rows: Posterior  # in the precision in which a density passes over the rows
    single: Posterior  # in single precision, which is enough for a force

    @property
    def posterior(self) -> Posterior:
        return self.mixture.posterior

    @property
    def modes(self) -> int:
        return self.mixture.log_weights.shape[1]

    @property
    def cells(self) -> int:
        """About the numbers that a walker holds while it passes over the rows."""
        rows, columns = self.posterior.table.shape
        return rows * (columns + CELLS_A_ROW)

    @property
    def coordinates(self) -> Blocks:
        """The parts of a position.

        deviates    nearly standard normal: the component's Cholesky coordinates of `latent`
        variances   nearly standard logistic: log gamma and log xi_scale
        pivot       nearly standard normal: Wilson and Hilferty's cube root of the loss over sigma
        ratios      log(local / xi^2). A small local variance that was held fixed would pin its coefficient at 0
        """
        sizes = {group: self.posterior.blocks[group].size for group in ("latent", "scales")}
        return Blocks({"deviates": sizes["latent"], "variances": 2, "pivot": None, "ratios": sizes["scales"] - 1})

    @property
    def parameters(self) -> Blocks:
        """The parts of a draw, which `model.posterior` and `model.index` explain, and its `Frame.offset`."""
        blocks, means = self.posterior.blocks, self.posterior.index.mean_size
        sizes = {group: blocks[group].size for group in ("coefficients", "hyper", "scales")}
        return Blocks(sizes | {"mean": means, "offset": blocks["latent"].size, "sigma": None})


class Walker(NamedTuple):
    """A point, with what follows from it."""

    label: Array  # of its component: the node of the norm times the number of modes, plus the mode
    position: Array
    draw: Array
    log_density: Array  # of the label and the position, up to a constant


class Frame(NamedTuple):
    """A component at given variances, in which the parameters are affine in standard normal z."""

    label: Array
    component: Component
    hyper: Array
    xi_scale: Array
    mean: Array  # along the component's axes
    sd: Array

    @property
    def gamma_ratio(self) -> Array:
        """The reference gamma over the frame's. The link's white noise is in units of the root of gamma."""
        return jnp.exp(self.component.hyper[1] - self.hyper[1])

    def offset(self, z: Array) -> Array:
        """From the component's centre, along its axes."""
        return self.mean + self.sd * z

    def white_energy(self, z: Array) -> Array:
        """Half the squared norm of the link's white noise."""
        near, offset = self.component, self.offset(z)
        return self.gamma_ratio * (near.white_energy + offset @ (near.prior_slope + near.prior_share * offset / 2))

    @property
    def log_volume(self) -> Array:
        """The log Jacobian from z and the variances' coordinates, with the component's own constants."""
        near = self.component
        of_white = len(near.white_centre) / 2 * (near.hyper[1] - self.hyper[1])
        return near.log_volume + of_white + jnp.log(jnp.concatenate([self.sd, near.variance_sd])).sum()


def in_precision(posterior: Posterior, dtype: Any) -> Posterior:
    """The posterior with its arrays in this precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), posterior)


def make_target(mixture: Mixture, dtype: Any) -> Target:
    """`dtype` is that of the work that grows with rows times walkers."""
    mixture = jax.tree.map(jnp.asarray, mixture)
    rows, single = (in_precision(mixture.posterior, each) for each in (dtype, jnp.float32))
    return Target(mixture, mixture.log_proposal, rows, single)


def frame_of(target: Target, label: Array, position: Array) -> Frame:
    """The labelled component, at the position's variances."""
    component = jax.tree.map(lambda stack: stack.reshape(-1, *stack.shape[2:])[label], target.mixture.components)
    standard = LOGISTIC_SCALE * position[target.coordinates["variances"]]
    log_gamma, log_scale = component.variance_mean + component.variance_sd * standard
    hyper = jnp.stack([component.hyper[0], log_gamma])
    return Frame(label, component, hyper, jnp.exp(log_scale), *given_gamma(component, log_gamma))


def place(target: Target, frame: Frame, z: Array) -> tuple[Array, Array]:
    """The coefficients; and `latent`, with 0 for the link's white noise."""
    blocks = target.posterior.blocks
    white = blocks["latent"]["white"]
    both = frame.component.centre + frame.offset(z) @ frame.component.axes
    coefficients, before, after = jnp.split(both, blocks["coefficients"].size + np.array([0, white.start]))
    return coefficients, jnp.concatenate([before, jnp.zeros(white.stop - white.start), after])


def scales_at(target: Target, frame: Frame, position: Array, latent: Array) -> Array:
    """xi_scale, and any local variances."""
    if not target.posterior.index.prior.has_local:
        return frame.xi_scale[None]
    xi = frame.xi_scale * target.posterior.direction(latent)
    return jnp.concatenate([frame.xi_scale[None], jnp.exp(position[target.coordinates["ratios"]]) * xi**2])


def log_prior(target: Target, frame: Frame, position: Array, z: Array, latent: Array, sigma: Array) -> Array:
    """The log prior given sigma. With several modes, the chance of the label's given the direction is a factor."""
    posterior = target.posterior.with_index(stiffness=frame.component.stiffness)
    value = posterior.log_prior(latent, frame.hyper, scales_at(target, frame, position, latent), sigma)
    value -= frame.white_energy(z)
    if target.modes == 1:
        return value
    node, mode = divmod(frame.label, target.modes)
    rivals = jax.tree.map(lambda stack: stack[node], target.mixture.components)
    responsibilities = log_responsibilities(rivals, posterior.direction(latent), posterior.index.gram)
    return value + jnp.where(np.arange(target.modes) == mode, responsibilities, 0).sum()


def _sigma_and_likelihood(target: Target, coefficients: Array, pivot: Array) -> tuple[Array, Array]:
    """sigma, and the log of its prior times the likelihood as a density of the pivot. It takes one pass over the rows.

    Each part is a small difference from its typical value, so that single precision serves any number of rows.
    """
    rows, components = target.rows, target.mixture.components
    prior = rows.sigma_prior
    losses = rows.loss.value(rows.quantile(coefficients.astype(rows.table.dtype)))
    typical = components.sigma.ravel()[components.log_mass.argmax()]
    excess = (losses - typical.astype(losses.dtype)) @ rows.loss.weight

    # sigma is inverse gamma with this shape, and with the scale typical * shape * (1 + growth).
    shape = prior.shape + target.posterior.rows
    growth = (excess + prior.scale + typical * (rows.loss.weight.sum() - shape)) / (typical * shape)

    # The scale over sigma is then a gamma variate: median * (1 + shift)^3.
    median = shape - 1 / 3
    shift = pivot / (3 * median**0.5)
    sigma = typical * shape * (1 + growth) / (median * (1 + shift) ** 3)
    of_pivot = median * (3 * (jnp.log1p(shift) - shift) - 3 * shift**2 - shift**3)
    return sigma, of_pivot - shape * jnp.log1p(growth)


def locate(target: Target, label: Array, position: Array) -> Walker:
    """The walker at these coordinates."""
    at, frame = target.coordinates.split(position), frame_of(target, label, position)
    z = at["deviates"] @ frame.component.rotation
    coefficients, latent = place(target, frame, z)
    sigma, of_data = _sigma_and_likelihood(target, coefficients, at["pivot"])
    scales = scales_at(target, frame, position, latent)
    draw = {"coefficients": coefficients, "hyper": frame.hyper, "scales": scales, "sigma": sigma}
    draw |= {"mean": target.posterior.named(latent=latent)["mean"], "offset": frame.offset(z)}
    log_density = of_data + log_prior(target, frame, position, z, latent, sigma) + frame.log_volume
    return Walker(label, position, target.parameters.join(draw), log_density)


def reported(target: Target, resolution: Resolution, walker: Walker, uniform: Array) -> Named:
    """What a fit keeps of a walker. The norm is spread evenly over its node's cell, which the quadrature stands for."""
    posterior, draw = target.posterior, target.parameters.split(walker.draw)
    node, mode = divmod(walker.label, target.modes)
    log_norm = jnp.log(resolution.half_width(node + uniform) / posterior.index.basis.half_width)
    values = posterior.report(draw["coefficients"], draw["hyper"].at[0].set(log_norm), draw["scales"], draw["sigma"])
    return values | {"offset": draw["offset"], "mean": draw["mean"], "node": node, "mode": mode}
