"""The first fit of the response's centre: a median regression on a polynomial, which no far response can rule."""

from dataclasses import replace

import numpy as np

from bqsim_jax.approximate import warps
from bqsim_jax.approximate.gaussian import MOST_GAUSSIANS, Approximation, Gaussian, Quadratic
from bqsim_jax.approximate.laplace import START_ROWS, robust_start
from bqsim_jax.approximate.multistart import beside_index, with_first_basis
from bqsim_jax.approximate.search import Starts, promising
from bqsim_jax.calibrate.clumps import with_gaps_free
from bqsim_jax.calibrate.observed import Observed
from bqsim_jax.calibrate.ranks import search_by_ranks
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.constants import BENDING_CLUSTERS, FIXED_SIGMA, STRAIGHT_ROUGHNESS
from bqsim_jax.model.losses import CheckLoss, SmoothedCheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import TINY, Scalar, Vector, namespace


def starts_at(posterior: Posterior, tau: Scalar, data: Observed) -> Starts:
    """The directions that the response's ranks follow near this tau, once the other terms' part is taken out."""
    some = replace(posterior, loss=CheckLoss(data.y, data.weights, tau)).some(START_ROWS)
    index, loss = posterior.index, some.loss
    x, beside, sparse = some.x, beside_index(some), index.prior.has_local
    return search_by_ranks(
        x, beside, loss.y, loss.weight, tau, index.gram, index.roughness, count=MOST_GAUSSIANS, sparse=sparse
    )


def with_identified_link(posterior: Posterior, data: Observed) -> Posterior:
    """With a smoother prior on the link where the data could not show it bend.

    Few distinct rows cannot. Nor can few clusters, as a bend could be one cluster's own effect.
    """
    index, share = posterior.index, STRAIGHT_ROUGHNESS ** (1 - data.bending)
    if data.groups is not None:
        share *= ((data.groups.max() + 1) / BENDING_CLUSTERS).clip(None, 1) ** 0.5
    # A link's slope is in proportion to the norm and to the root of gamma. Its prior is to stay as it was.
    gamma_prior = index.gamma_prior._replace(scale=index.gamma_prior.scale / share**2)
    return posterior.with_index(roughness=share * index.roughness, gamma_prior=gamma_prior)


def from_direction(posterior: Posterior, direction: Vector) -> Approximation:
    """A start for Newton steps. Its level is as uncertain as a residual, so that the first sees a smooth loss."""
    xp, (mean, residual_size) = namespace(direction), robust_start(posterior.some(START_ROWS), direction)
    is_level = np.arange(len(mean)) == posterior.blocks["coefficients"][0, "link"].start
    hyper, zeros = xp.zeros(posterior.blocks["hyper"].size), xp.zeros((len(mean), len(mean)))
    covariance, flat = xp.diag(is_level * residual_size**2 / 4), Quadratic(zeros, zeros[0])
    sigma, evidence = xp.asarray(FIXED_SIGMA, float), xp.zeros(())
    return Approximation(posterior, [Gaussian(mean, covariance, hyper, xp.diag(hyper), flat, sigma, evidence)])


def pilot(posterior: Posterior, starts: Starts, data: Observed) -> Approximation:
    """With a smooth link, which is warped if the index is far from normal. Its loss has no weight yet."""
    xp, tau, directions = namespace(data.y), data.central_tau, promising(starts, posterior.index.gram)
    loss = SmoothedCheckLoss(data.y - data.offset(tau), TINY**0.5 * data.weights, tau, xp.ones_like(data.y))
    posterior = replace(posterior, loss=loss, sigma_prior=None)

    posterior = posterior.with_index(basis=Basis(0 * directions[0], xp.ones(()), 0, rough=xp.asarray(False)[()]))
    if data.adaptive and posterior.index.may_warp:
        posterior = posterior.with_index(basis=warps.of_rows(posterior, directions[0]))
    posterior = with_first_basis(posterior, directions, data.largest_basis)
    return with_gaps_free(from_direction(posterior, directions[0]))
