"""Draws from a variational Gaussian, each with its importance ratio against the exact posterior."""

from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.approximate import direction, hyper
from bqsim_jax.approximate.gaussian import whiten
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers.variational.steps import Fitted

# Each value of `hyper` costs a factorisation, so the draws take turns among this many.
HYPER_DRAWS = 250
# Ratios cost a pass over the rows. So they are found for this many draws, or on large data for fewer.
MOST_RATIOS, FEWEST_RATIOS, RATIO_CELLS = 1000, 200, 10**7
RATIO_ROWS = 1024  # at a time


def _from_cells(
    points: np.ndarray, widths: np.ndarray, mass: np.ndarray, count: int, rng: np.random.Generator, stratified: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from a density that is uniform within cells, and their log densities.

    `mass` sums to 1 along its last axis, and is one row or has a row for each draw.
    """
    uniform = (rng.permutation(count) + rng.random(count)) / count if stratified else rng.random(count)
    cumulative = np.cumsum(mass, axis=-1)
    cell = np.sum(cumulative < uniform[:, None] * cumulative[..., -1:], axis=-1)
    own_mass = np.broadcast_to(mass, (count, len(points)))[np.arange(count), cell]
    drawn = points[cell] + widths[cell] * rng.uniform(-0.5, 0.5, widths[cell].shape)
    return drawn, np.log(own_mass / widths[cell].prod(axis=-1))


def _summed_losses(posterior: Posterior, values: Named) -> np.ndarray:
    """Of each reported draw. Rows go in the order of the index, since a short stretch of a link needs few terms."""
    order: Any = np.argsort(posterior.x @ values["beta"].mean(axis=0))

    def summed(_: slice, part: Posterior) -> np.ndarray:
        return part.loss.value(posterior.reported_quantile(values, part.table)) @ part.loss.weight

    return np.asarray(sum(posterior.take(order).over_chunks(summed, RATIO_ROWS)))


class Proposal(NamedTuple):
    """Draws of all but sigma, a row each, and their log densities."""

    coefficients: np.ndarray
    latent: np.ndarray
    hyper: np.ndarray
    scales: np.ndarray
    sigma: np.ndarray  # a typical value
    log_density: np.ndarray

    def reported(self, posterior: Posterior) -> Named:
        """The draws as a fit holds them."""
        return direction.without_local_variances(posterior).report(
            self.coefficients, self.hyper, self.scales, self.sigma
        )


def propose(
    posterior: Posterior, fitted: Fitted, count: int, turns: int, rng: np.random.Generator, stratified: bool
) -> Proposal:
    """`turns` draws at each of `count` values of `hyper`. With one turn and no stratification they are independent."""
    blocks, cells = posterior.blocks, fitted.grid
    hypers, log_q = _from_cells(cells.points, cells.widths, cells.mass, count, rng, stratified)

    normal = rng.standard_normal((count, turns, blocks["latent"].size))
    to_latent, factor, centre, log_volume = whiten(posterior, fitted.penalised, hypers)
    latent = (centre[:, None] + normal) @ to_latent
    coefficients, log_q = latent @ factor.mT, log_q - log_volume
    latent, coefficients, normal = (np.concatenate(each.swapaxes(0, 1)) for each in (latent, coefficients, normal))
    hypers, log_q = np.tile(hypers, (turns, 1)), np.tile(log_q, turns) - 0.5 * np.sum(normal**2, axis=1)

    term, sigma = posterior.index, fitted.gaussian.sigma
    at = posterior.named(hyper=hypers[:count], latent=latent)
    grid, log_mass = direction.scale_masses(term, hyper.probes(posterior, fitted.gaussian), at["log_norm"], sigma)
    mass = np.tile(np.exp(log_mass - direction.log_sum_exp(log_mass)[:, None]), (turns, 1))
    log_scale, of_scale = _from_cells(grid[:, None], np.gradient(grid)[:, None], mass, len(latent), rng, stratified)

    # From the density of v to that of its direction: leave its length's penalty out, and project on the ellipsoid.
    v, stiffness = at["direction"], fitted.stiffness
    height = v @ term.gram @ fitted.gaussian.mean[blocks["coefficients"]["direction"]]
    length = np.sqrt(np.sum(v @ term.gram * v, axis=1))
    log_q += (
        of_scale + stiffness * (height - height.mean()) ** 2 - 0.5 * np.log(stiffness) + v.shape[1] * np.log(length)
    )
    v /= length[:, None]
    return Proposal(coefficients, latent, hypers, np.exp(log_scale), np.full(len(latent), sigma), log_q)


def log_prior_ratio(posterior: Posterior, proposal: Proposal) -> np.ndarray:
    """The part of each draw's log importance ratio that reads no data."""
    _, *vectors, log_density = proposal
    return direction.without_local_variances(posterior).log_prior(*vectors) - log_density


def weigh(
    posterior: Posterior, proposal: Proposal, loss: np.ndarray, rng: np.random.Generator
) -> tuple[Named, np.ndarray]:
    """Reported draws, and the log ratios of those whose loss is given, up to a constant that modes share."""
    law = posterior.sigma_given(np.resize(loss, len(proposal.sigma)))
    proposal = proposal._replace(sigma=law.scale / rng.gamma(law.shape, size=len(proposal.sigma)))
    log_ratios = log_prior_ratio(posterior, proposal)[: len(loss)] + posterior.log_likelihood(loss)
    return proposal.reported(posterior), log_ratios


def draw(posterior: Posterior, fitted: Fitted, count: int, rng: np.random.Generator) -> tuple[Named, np.ndarray]:
    """At least `count` reported draws, and the log ratios of the first few."""
    checked = int(np.clip(RATIO_CELLS // len(posterior.table), FEWEST_RATIOS, MOST_RATIOS))
    proposal = propose(posterior, fitted, HYPER_DRAWS, -(-max(count, checked) // HYPER_DRAWS), rng, stratified=True)
    first = Proposal(*(part[:checked] for part in proposal)).reported(posterior)
    return weigh(posterior, proposal, _summed_losses(posterior, first), rng)
