"""Expectation propagation (Minka, 2001): a Gaussian for the coefficients, given the norm of beta.

Each row's likelihood is replaced by a Gaussian site, chosen so that the fitted value has the mean and variance that it
would have under the row's own likelihood. Unlike an expansion of the loss, that stays accurate at an extreme tau, where
the likelihood is nearly a wall. The quantile is linearised in the direction, afresh at each step.
"""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.conditional import Conditional, factor_at, gamma_law, normal_given, with_direction_prior
from bqsim_jax.approximate.gaussian import Quadratic
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, namespace, put, special
from bqsim_jax.numerics.control import repeat

DAMPING = 0.5  # the share of its update that a site takes, as all move at once
LEAST_REMAINDER = 0.02  # of a precision when a site is taken out, and of a variance when a row is put in
# Sites that have not settled can claim any evidence. Settled ones claim no more than the mean curve's log likelihood,
# give or take this.
EVIDENCE_SLACK = 2.0


class Sites(NamedTuple):
    """For each row, the log likelihood potential * f - precision * f^2 / 2 of its fitted value f."""

    precision: Array
    potential: Array


class Tilted(NamedTuple):
    """A normal fitted value times each row's likelihood."""

    log_mass: Array  # without the likelihood's factor 1 / sigma
    slope: Array  # of `log_mass` in the normal's mean
    curvature: Array  # minus its second derivative
    loss: Array  # the mean of the weighted loss


class _Iterate(NamedTuple):
    coefficients: Array  # about which the quantile is linearised
    variances: Array  # of the coefficients
    sites: Sites
    log_gamma: Array
    sigma: Array
    result: Conditional


def tilt(loss: CheckLoss, sigma: Array, mean: Array, variance: Array) -> Tilted:
    """Under the check loss the product is two truncated normals: one for each sign of the residual."""
    xp, sd, residual = namespace(mean), variance**0.5, loss.y - mean
    sides = np.array([[1.0], [-1.0]])
    rates = loss.weight / sigma * (0.5 + sides * (loss.tau - 0.5))
    cuts = (sides * residual - rates * variance) / sd
    log_parts = rates * (rates * variance / 2 - sides * residual) + special(cuts).log_ndtr(cuts)
    log_mass = xp.logaddexp(log_parts[0], log_parts[1])
    shares = xp.exp(log_parts - log_mass)
    density_at_kink = xp.exp(-(residual**2) / (2 * variance) - log_mass) / (sd * np.sqrt(2 * np.pi))
    bend = rates[0] + rates[1]
    slope = rates[0] * shares[0] - rates[1] * shares[1]
    curvature = bend * density_at_kink - bend**2 * shares[0] * shares[1]
    losses = sigma * rates * xp.maximum(variance * density_at_kink + sd * cuts * shares, 0)
    return Tilted(log_mass, slope, curvature, losses[0] + losses[1])


def _refined(loss: CheckLoss, sites: Sites, sigma: Array, fitted: Array, variance: Array) -> tuple[Sites, Array, Array]:
    """New sites, the mean of the summed loss, and the rows' part of the log evidence."""
    xp = namespace(fitted)
    remainder = xp.maximum(1 - sites.precision * variance, LEAST_REMAINDER)
    cavity_variance = variance / remainder
    cavity_mean = fitted - cavity_variance * (sites.potential - sites.precision * fitted)
    tilted = tilt(loss, sigma, cavity_mean, cavity_variance)
    narrowing = xp.clip(1 - tilted.curvature * cavity_variance, LEAST_REMAINDER, 1)
    precision = (1 / narrowing - 1) / cavity_variance
    potential = tilted.slope / narrowing + precision * cavity_mean
    damped = Sites(*(old + DAMPING * (new - old) for old, new in zip(sites, (precision, potential), strict=True)))
    log_evidence = tilted.log_mass + ((fitted - cavity_mean) ** 2 / cavity_variance - xp.log(remainder)) / 2
    return damped, tilted.loss.sum(), log_evidence.sum()


def _broad(posterior: Posterior, fitted: Array) -> tuple[Sites, Array]:
    """First sites and a summed loss, as if the residuals of a least-squares fit were logistic."""
    xp, loss = namespace(fitted), posterior.loss
    size = loss.weight @ abs(loss.y - fitted) / posterior.rows + 1e-4
    log_below, log_above = xp.log(loss.tau), xp.log1p(-loss.tau)
    precision = loss.weight / size**2
    entropy = -loss.tau * log_below - (1 - loss.tau) * log_above
    sites = Sites(precision, precision * (loss.y + size * (log_below - log_above) / 2))
    return sites, posterior.rows * size * entropy / np.log(4)


def _step(posterior: Posterior, log_norm: Array, unit_factor: Array, at: _Iterate, first: Array) -> _Iterate:
    """The Gaussian that the sites give, and the sites that it gives. The first step only fits a link to the start."""
    xp, loss, direction_block = (
        namespace(at.coefficients),
        posterior.loss,
        posterior.blocks["coefficients"]["direction"],
    )
    factor = factor_at(posterior, unit_factor, at.log_gamma)
    last_fitted, gradients = posterior.linearise(at.coefficients)
    likelihood = Quadratic((gradients * at.sites.precision) @ gradients.T, gradients @ at.sites.potential)
    penalised, stiffness = with_direction_prior(posterior, likelihood, at.coefficients, at.variances)
    latent, root = normal_given(posterior, penalised, factor)
    coefficients, axes = factor @ latent, root @ factor.T

    fitted, variance = coefficients @ gradients, ((axes @ gradients) ** 2).sum(axis=0) + 1e-12
    sites, summed_loss, log_evidence = _refined(loss, at.sites, at.sigma, fitted, variance)
    broad_sites, broad_loss = _broad(posterior, fitted)
    log_evidence = xp.minimum(log_evidence, EVIDENCE_SLACK - loss.weight @ loss.value(last_fitted) / at.sigma)
    of_sigma = posterior.sigma_given(0.0).log_density(at.sigma) + xp.log(at.sigma)

    of_gamma = gamma_law(posterior, latent, root, at.log_gamma)
    hyper, fitted_sd = xp.stack([log_norm, at.log_gamma]), (loss.weight @ variance / posterior.rows) ** 0.5
    return _Iterate(
        coefficients=put(
            coefficients,
            direction_block,
            xp.where(first, at.coefficients[direction_block], posterior.direction(coefficients)),
        ),
        variances=xp.where(first, at.variances, (axes**2).sum(axis=0)),
        sites=Sites(*(xp.where(first, *pair) for pair in zip(broad_sites, sites, strict=True))),
        log_gamma=xp.log(of_gamma.scale / of_gamma.shape),
        sigma=posterior.typical_sigma(xp.where(first, broad_loss, summed_loss)),
        result=Conditional(
            latent, root, stiffness, hyper, of_gamma.shape, at.sigma, fitted_sd, log_evidence + of_sigma
        ),
    )


def propagate(posterior: Posterior, start: Array, log_norm: Array, steps: int) -> Conditional:
    """The Gaussian that is reached from a direction of sd 1."""
    xp, loss, blocks = namespace(start), posterior.loss, posterior.blocks["coefficients"]
    zero, size = xp.zeros(()), posterior.blocks["latent"].size
    unit_factor = posterior.factor(xp.stack([log_norm, zero]))
    first = _Iterate(
        coefficients=put(xp.zeros(blocks.size), blocks["direction"], start),
        variances=xp.full(blocks.size, 0.01),
        sites=Sites(10 * loss.weight, 10 * loss.weight * loss.y),  # as if the noise were a tenth of the variance
        log_gamma=xp.logaddexp(1, -2 * log_norm - 2),  # enough for a slope of order 1, however small the norm
        sigma=zero + 1,
        result=Conditional(xp.zeros(size), xp.zeros((size, size)), zero, xp.zeros(2), zero, zero, zero, zero),
    )
    return repeat(xp, lambda number, at: _step(posterior, log_norm, unit_factor, at, number == 0), first, steps).result
