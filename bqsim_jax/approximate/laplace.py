"""The Laplace approximation near one direction, by damped Newton steps on the expected loss."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction, hyper
from bqsim_jax.approximate.gaussian import Expansion, Gaussian, Quadratic, expand, whiten
from bqsim_jax.approximate.polynomial import terms_borne
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Scalar, Vector, put
from bqsim_jax.numerics.robust import median_regression, quantile

# Newton steps at most. The hyperparameters are chosen before the first, and from a cold start again before this one.
MOST_STEPS, RENEWAL = 14, 4
LENGTHS = (1.0, 0.5, 0.2, 0.05)  # of a step, in the order in which they are tried
ARMIJO = 0.2  # a step is taken if it gains this share of what the expansion promises
# Steps end once the next would gain less log density than this.
SMALL_GAIN = 0.15
# The first steps smooth the loss over a good part of the residuals' spread; this factor then takes that away.
COOLING = 0.55
# The start is a polynomial of at most this many terms, fitted to at most this many rows.
START_TERMS, START_ROWS = 10, 5000
START_RIDGE = 0.1
# From four times this many rows, the steps from a cold start are taken on about this many.
WARMING_ROWS = 25_000


class _Hyper(NamedTuple):
    mean: Array
    covariance: Array
    log_prior: Array  # its posterior mean


class _Point(NamedTuple):
    """Where Newton steps have come to."""

    mean: Array
    dual: Array  # the prior's precision times the mean, so that its energy is mean @ dual / 2
    covariance: Array
    noise_sd: Array
    hyper: _Hyper
    likelihood: Quadratic
    sigma: Array
    evidence: Array


def robust_start(posterior: Posterior, start: Vector) -> tuple[Vector, Scalar]:
    """A polynomial along the direction, with the linear terms, moved to the quantile; and the size of its residuals."""
    blocks, loss = posterior.blocks["coefficients"], posterior.loss
    is_direction, level = posterior.is_direction("coefficients"), blocks["link"].start
    degree = put(np.zeros(blocks.size), blocks["link"], np.arange(posterior.index.basis.size))
    free = ~is_direction & (degree < START_TERMS)
    mean = put(np.zeros(blocks.size), is_direction, start)
    ridge = put(np.full(blocks.size, START_RIDGE), blocks["theta"], 0)

    is_borne = degree[free] < terms_borne(START_TERMS, posterior.rows, 1.0)
    design = posterior.linearise(mean)[1][free] * is_borne[:, None]
    weights = loss.weight * posterior.rows / loss.weight.sum()
    mean = put(mean, free, median_regression(design, loss.y, weights, ridge[free]))
    lower, shift, upper = quantile(loss.y - mean[free] @ design, np.array([0.2, loss.tau, 0.8]), posterior.counted)
    return put(mean, level, mean[level] + shift), (upper - lower) / 2 + 1e-6


def _line_search(
    posterior: Posterior, at: _Point, aim: tuple[Array, Array], gain: Array, expansion: Expansion, ridge: Array
) -> tuple[Array, Array]:
    """The mean and the dual, as far towards the aim as lowers the energy."""
    before = expansion.loss / at.sigma + 0.5 * ridge @ at.mean**2

    def summed(mean: Array, rows: slice, part: Posterior) -> Array:
        return part.loss.weight @ part.loss.expected(part.quantile(mean), expansion.variance[rows])

    least_energy, best = np.inf, (at.mean, at.dual)
    for length in LENGTHS:
        mean = direction.normalised(posterior, at.mean + length * (aim[0] - at.mean))
        dual = at.dual + length * (aim[1] - at.dual)
        energy = sum(posterior.over_chunks(partial(summed, mean))) / at.sigma
        energy += 0.5 * ((mean - at.mean) @ (at.dual + dual) + ridge @ mean**2)
        if energy >= least_energy:
            break
        least_energy, best = energy, (mean, dual)
        if energy < before - ARMIJO * length * gain:
            break
    return best


def _newton_step(posterior: Posterior, at: _Point, first: bool, renew: bool) -> tuple[_Point, Array]:
    """The next point, and what the whole step would have gained."""
    is_direction = posterior.is_direction("coefficients")
    expansion = expand(posterior, at.mean, at.covariance, at.noise_sd)
    sigma = posterior.typical_sigma(expansion.loss)
    likelihood = expansion.likelihood(sigma)
    ridge = direction.ridge(posterior, at.mean, at.covariance.diagonal() + first * 0.01 / is_direction.sum())
    stiffness = direction.stiffness(posterior, likelihood)
    penalised = direction.penalised(posterior, likelihood, at.mean, ridge, stiffness)

    hypers = at.hyper
    if renew:
        grid = hyper.grid(posterior, penalised, Gaussian(at.mean, at.covariance, *hypers[:2], likelihood, sigma))
        hypers = _Hyper(*grid.moments(), grid.mass @ grid.log_prior)
    whitening = whiten(posterior, penalised, hypers.mean)
    axes = whitening.to_latent @ whitening.factor.T
    aim, covariance = whitening.centre @ axes, axes.T @ axes
    aim_dual = (penalised.potential - penalised.precision @ aim) * ~is_direction
    gain = 0.5 * (aim - at.mean) @ penalised.precision @ (aim - at.mean)
    # When the prior has changed, the dual of the old mean is known no better than this.
    at = at._replace(dual=aim_dual if renew else at.dual, sigma=sigma)
    mean, dual = _line_search(posterior, at, (aim, aim_dual), gain, expansion, ridge)

    # What the data determine costs half a unit each in the expected loss, which the determinant counts already.
    determined = np.sum(covariance * likelihood.precision)
    normalisers = np.log(np.hstack([stiffness, np.linalg.det(hypers.covariance), ridge[is_direction]])).sum()
    evidence = posterior.log_likelihood(expansion.loss) + 0.5 * (determined - mean @ dual + normalisers)
    evidence += whitening.log_volume + hypers.log_prior
    covariance = covariance if first else (at.covariance + covariance) / 2
    return _Point(mean, dual, covariance, COOLING * at.noise_sd, hypers, likelihood, sigma, evidence), gain


def _descend(
    posterior: Posterior, mean: Array, covariance: Array, hyper_mean: Array, noise_sd: Array, *, renewal: int
) -> Gaussian:
    zero, zeros = np.zeros(()), np.zeros(covariance.shape)
    hypers = _Hyper(hyper_mean, np.zeros(2 * hyper_mean.shape), zero)
    at = _Point(mean, zeros[0], covariance, noise_sd, hypers, Quadratic(zeros, zeros[0]), zero, zero)
    for step in range(MOST_STEPS):
        at, gain = _newton_step(posterior, at, first=step == 0, renew=step in (0, renewal))
        if gain < SMALL_GAIN and step >= renewal:
            break
    return Gaussian(at.mean, at.covariance, *at.hyper[:2], at.likelihood, at.sigma, at.evidence)


def refine(posterior: Posterior, near: Gaussian) -> Gaussian:
    """The Gaussian that is reached from one near it, in the same basis."""
    return _descend(posterior, near.mean, near.covariance, near.hyper_mean, np.zeros(()), renewal=0)


def laplace(posterior: Posterior, start: np.ndarray) -> Gaussian:
    """The Gaussian that is reached from a direction of sd 1."""
    if len(posterior.table) >= 4 * WARMING_ROWS:
        return refine(posterior, laplace(posterior.some(WARMING_ROWS), start))
    mean, spread = robust_start(posterior.some(START_ROWS), start)
    hyper_mean = np.zeros(posterior.blocks["hyper"].size)
    return _descend(posterior, mean, np.zeros(2 * mean.shape), hyper_mean, spread / 2, renewal=RENEWAL)
