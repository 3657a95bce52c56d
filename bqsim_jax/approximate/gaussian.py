"""Gaussian approximations: a quadratic log likelihood of the coefficients, and what it makes of a posterior.

The check loss has no curvature of its own. Averaged over the posterior uncertainty of each fitted value it is smooth,
and can be expanded to second order.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from bqsim_jax.model.arrays import Array, namespace
from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.runtime.pytrees import Node
from bqsim_jax.runtime.stages import stage

# This share of each row's curvature is the average over rows, which keeps thinly covered directions bounded.
POOLED_SHARE = 0.2
# A precision's diagonal grows by this share, which is more than rounding can take from it.
ROUNDING = 1e-13
PROBES = 16  # fixed points that stand for a Gaussian
MOST_GAUSSIANS = 4  # of one posterior


class Quadratic(NamedTuple):
    """The log density pull @ c - c @ precision @ c / 2 of the coefficients c."""

    precision: Array
    pull: Array

    @classmethod
    def around(cls, point: np.ndarray, gradient: np.ndarray, precision: np.ndarray) -> "Quadratic":
        """The one that has this gradient at the point."""
        return cls(precision, precision @ point + gradient)

    def plus(self, other: "Quadratic", own: float = 1.0, others: float = 1.0) -> "Quadratic":
        """A weighted sum."""
        return Quadratic(*(own * mine + others * theirs for mine, theirs in zip(self, other, strict=True)))


@cache
def deviates(count: int, size: int) -> np.ndarray:
    """Standard normal rows in antithetic pairs, the same on every call."""
    half = np.random.default_rng(0).standard_normal((count // 2, size))
    return np.concatenate([half, -half])


def square_root(covariance: Array) -> Array:
    """The symmetric square root, which moves smoothly with a covariance even where that is singular."""
    xp = namespace(covariance)
    variances, vectors = xp.linalg.eigh(covariance)
    return vectors * xp.sqrt(xp.maximum(variances, 0)) @ vectors.T


def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor."""
    xp = namespace(matrix)
    return xp.linalg.inv(xp.linalg.cholesky(matrix))


@dataclass(frozen=True, eq=False)
class Gaussian(Node):
    """The posterior near one mode."""

    mean: np.ndarray  # of the coefficients
    covariance: np.ndarray
    hyper_mean: np.ndarray
    hyper_covariance: np.ndarray
    likelihood: Quadratic
    sigma: float
    evidence: float = 0.0  # log posterior mass, up to a constant that all modes share

    def directions(self, posterior: Posterior, normal: np.ndarray) -> np.ndarray:
        """The leading index's direction at these standard normal deviates, one a row."""
        own = posterior.blocks["coefficients"][0, "direction"]
        return normalise(self.mean[own] + normal @ square_root(self.covariance[own, own]), posterior.index.gram)


class Approximation(NamedTuple):
    """A posterior whose link has a basis, and a Gaussian for each of its modes, best first."""

    posterior: Posterior
    gaussians: list[Gaussian]


class Whitening(NamedTuple):
    """Coordinates in which an approximate posterior, given `hyper`, is normal with unit covariance."""

    to_latent: Array  # coordinates @ to_latent is `latent`
    factor: Array  # factor @ latent is the coefficients
    centre: Array  # the mean, in these coordinates
    log_volume: Array  # log |d latent / d coordinates|


def whiten(posterior: Posterior, quadratic: Quadratic, hyper: Array) -> Whitening:
    """The normal priors times a quadratic, which stands for the likelihood and for the directions' priors."""
    xp, factor = namespace(hyper), posterior.factor(hyper)
    diagonal = (
        1.0 - posterior.blocks["latent"].mask("direction") + ROUNDING * quadratic.precision.diagonal() @ factor**2
    )
    precision = factor.mT @ quadratic.precision @ factor + diagonal[..., None] * np.eye(factor.shape[-1])
    to_latent = inverse_cholesky(precision)
    centre = (to_latent @ (quadratic.pull @ factor)[..., None])[..., 0]
    return Whitening(to_latent, factor, centre, xp.log(xp.linalg.diagonal(to_latent)).sum(-1))


def level_precision(posterior: Posterior, precision: Array) -> Array:
    """The precision of the link's level. The first Chebyshev term is 1, so this sums the rows' curvatures."""
    level = posterior.blocks["coefficients"][0, "link"].start
    return precision[level, level]


def fitted_variance(covariance: Array, gradients: Array) -> Array:
    """The variance of each fitted value, to first order."""
    xp = namespace(gradients)
    return xp.maximum(xp.einsum("ij,ij->j", covariance @ gradients, gradients), 1e-30)


class Expansion(NamedTuple):
    """The expected loss to second order."""

    loss: float
    quadratic: Quadratic  # of minus the loss
    variance: np.ndarray  # (n,) over which each row's loss was averaged

    def likelihood(self, sigma: float) -> Quadratic:
        """The log likelihood."""
        return Quadratic(self.quadratic.precision / sigma, self.quadratic.pull / sigma)


@stage
def expand(posterior: Posterior, mean: Array, covariance: Array, noise_sd: Array) -> Expansion:
    """Expand the loss, averaged over this covariance of the coefficients and over further noise."""

    def parts(_: slice, part: Posterior) -> tuple[Array, ...]:
        (fitted, gradients), weight = part.linearise(mean), part.loss.weight
        variance = fitted_variance(covariance, gradients) + noise_sd**2
        score, curvature = part.loss.expected_derivatives(fitted, variance)
        curvature = weight * curvature
        pooled = weight**2 * namespace(mean).maximum(curvature.sum() / (weight @ weight), part.loss.least_curvature)
        precision = (gradients * (curvature + POOLED_SHARE * (pooled - curvature))) @ gradients.T
        return [variance], weight @ part.loss.expected(fitted, variance), gradients @ (weight * score), precision

    variances, loss, descent, precision = posterior.sum_chunks(parts)
    return Expansion(loss, Quadratic.around(mean, descent, precision), namespace(mean).concatenate(variances))
