"""Gaussian approximations: a quadratic log likelihood of the coefficients, and what it makes of a posterior.

The check loss has no curvature of its own. Averaged over the posterior uncertainty of each fitted value it is smooth,
and can be expanded to second order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import TINY, Array, namespace, rounding
from bqsim_jax.numerics.linalg import inverse_cholesky, square_root

# This share of each row's curvature is the average over rows, which keeps thinly covered directions bounded.
POOLED_SHARE = 0.2
PROBES = 16  # fixed points that stand for a Gaussian
MOST_GAUSSIANS = 4  # of one posterior


class Quadratic(NamedTuple):
    """The log density potential @ c - c @ precision @ c / 2 of the coefficients c: a normal law in canonical form."""

    precision: Array
    potential: Array

    @classmethod
    def around(cls, point: np.ndarray, gradient: np.ndarray, precision: np.ndarray) -> "Quadratic":
        """The one that has this gradient at the point."""
        return cls(precision, precision @ point + gradient)

    def plus(self, other: "Quadratic", weight: float = 1.0, other_weight: float = 1.0) -> "Quadratic":
        """A weighted sum."""
        return Quadratic(*(weight * mine + other_weight * theirs for mine, theirs in zip(self, other, strict=True)))


@cache
def deviates(count: int, size: int) -> np.ndarray:
    """Standard normal rows in antithetic pairs, the same on every call."""
    half = np.random.default_rng(0).standard_normal((count // 2, size))
    return np.concatenate([half, -half])


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The posterior near one mode."""

    mean: np.ndarray  # of the coefficients
    covariance: np.ndarray
    hyper_mean: np.ndarray
    hyper_covariance: np.ndarray
    likelihood: Quadratic
    sigma: float
    evidence: float = 0.0  # log posterior mass, up to a constant that all modes share

    def directions(self, posterior: Posterior, normal: np.ndarray) -> np.ndarray:
        """The direction at these standard normal deviates, one a row."""
        direction_block = posterior.blocks["coefficients"]["direction"]
        return normalise(
            self.mean[direction_block] + normal @ square_root(self.covariance[direction_block, direction_block]),
            posterior.index.gram,
        )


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


def whiten(posterior: Posterior, quadratic: Quadratic, hyper: Array, root: Callable = inverse_cholesky) -> Whitening:
    """The normal priors times a quadratic, which stands for the likelihood and for the direction's prior."""
    xp, factor = namespace(hyper), posterior.factor(hyper)
    jitter = rounding(quadratic.precision) * quadratic.precision.diagonal() @ factor**2
    diagonal = 1.0 - posterior.is_direction("latent") + jitter
    precision = factor.mT @ quadratic.precision @ factor + diagonal[..., None] * np.eye(factor.shape[-1])
    to_latent = root(precision)
    centre = (to_latent @ (quadratic.potential @ factor)[..., None])[..., 0]
    return Whitening(to_latent, factor, centre, xp.log(xp.linalg.diagonal(to_latent)).sum(-1))


def level_precision(posterior: Posterior, precision: Array) -> Array:
    """The precision of the link's level. The first Chebyshev term is 1, so this sums the rows' curvatures."""
    level = posterior.blocks["coefficients"]["link"].start
    return precision[level, level]


def fitted_variance(covariance: Array, gradients: Array) -> Array:
    """The variance of each fitted value, to first order."""
    return np.maximum(np.einsum("ij,ij->j", covariance @ gradients, gradients), TINY)


class Expansion(NamedTuple):
    """The expected loss to second order."""

    loss: float
    quadratic: Quadratic  # of minus the loss
    variance: np.ndarray  # (n,) over which each row's loss was averaged

    def likelihood(self, sigma: float) -> Quadratic:
        """The log likelihood."""
        return Quadratic(self.quadratic.precision / sigma, self.quadratic.potential / sigma)


def expand(posterior: Posterior, mean: Array, covariance: Array, noise_sd: Array) -> Expansion:
    """Expand the loss, averaged over this covariance of the coefficients and over further noise."""

    def parts(_: slice, part: Posterior) -> tuple[Array, ...]:
        (fitted, gradients), weight = part.linearise(mean), part.loss.weight
        variance = fitted_variance(covariance, gradients) + noise_sd**2
        score, curvature = part.loss.expected_derivatives(fitted, variance)
        curvature = weight * curvature
        pooled = weight**2 * (curvature.sum() / (weight @ weight))
        precision = (gradients * (curvature + POOLED_SHARE * (pooled - curvature))) @ gradients.T
        return [variance], weight @ part.loss.expected(fitted, variance), gradients @ (weight * score), precision

    variances, loss, descent, precision = posterior.sum_chunks(parts)
    return Expansion(loss, Quadratic.around(mean, descent, precision), np.concatenate(variances))
