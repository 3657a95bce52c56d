"""The Laplace approximation near one direction, by damped Newton steps on the expected loss."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction, hyper
from bqsim_jax.approximate.gaussian import Expansion, Gaussian, Quadratic, expand, whiten
from bqsim_jax.approximate.polynomial import terms_borne
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Scalar, Vector, namespace, put
from bqsim_jax.numerics.control import iterate, select, traced_once, when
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


@traced_once
def robust_start(posterior: Posterior, start: Vector) -> tuple[Vector, Scalar]:
    """A polynomial along the direction, with the other terms, moved to the quantile; and the size of its residuals."""
    xp, blocks, loss = namespace(start), posterior.blocks["coefficients"], posterior.loss
    is_direction, level = blocks.mask("direction"), blocks[0, "link"].start
    degree = np.zeros(blocks.size)
    for k, term in posterior.indices:
        degree[blocks[k, "link"]] = np.arange(term.basis.size)
    free = ~is_direction & (degree < START_TERMS)
    mean = put(np.zeros(blocks.size), is_direction, start)

    is_borne = degree[free] < terms_borne(START_TERMS, posterior.rows, posterior.index.roughness)
    design = posterior.linearise(mean)[1][free] * is_borne[:, None]
    weights = loss.weight * posterior.rows / loss.weight.sum()
    mean = put(mean, free, median_regression(design, loss.y, weights, START_RIDGE * ~blocks.mask("theta")[free]))
    lower, shift, upper = quantile(loss.y - mean[free] @ design, xp.array([0.2, loss.tau, 0.8]), posterior.counted)
    return put(mean, level, mean[level] + shift), (upper - lower) / 2 + 1e-6


def _line_search(
    posterior: Posterior, at: _Point, aim: tuple[Array, Array], gain: Array, expansion: Expansion, ridge: Array
) -> tuple[Array, Array]:
    """The mean and the dual, as far towards the aim as lowers the energy."""
    xp, before = namespace(gain), expansion.loss / at.sigma + 0.5 * ridge @ at.mean**2

    def attempt(number: Array, best: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        length = xp.array(LENGTHS)[number]
        mean = direction.normalised(posterior, at.mean + length * (aim[0] - at.mean))
        dual = at.dual + length * (aim[1] - at.dual)

        def summed(rows: slice, part: Posterior) -> Array:
            return part.loss.weight @ part.loss.expected(part.quantile(mean), expansion.variance[rows])

        energy = sum(posterior.over_chunks(summed)) / at.sigma
        energy += 0.5 * ((mean - at.mean) @ (at.dual + dual) + ridge @ mean**2)
        worse, sufficient = energy >= best[0], energy < before - ARMIJO * length * gain
        return select(worse, best, (energy, mean, dual)), worse | sufficient

    return iterate(xp, attempt, (xp.asarray(np.inf, at.mean.dtype), at.mean, at.dual), len(LENGTHS))[1:]


def _newton_step(posterior: Posterior, at: _Point, first: Array, renew: Array) -> tuple[_Point, Array]:
    """The next point, and what the whole step would have gained."""
    xp, is_direction = namespace(at.mean), posterior.blocks["coefficients"].mask("direction")
    expansion = expand(posterior, at.mean, at.covariance, at.noise_sd)
    sigma = xp.asarray(posterior.typical_sigma(expansion.loss), at.mean.dtype)[()]
    likelihood = expansion.likelihood(sigma)
    ridge = direction.ridge(posterior, at.mean, at.covariance.diagonal() + first * 0.01 / is_direction.sum())
    stiffnesses = direction.stiffness(posterior, likelihood)
    penalised = direction.penalised(posterior, likelihood, at.mean, ridge, stiffnesses)

    def renewed(_: _Hyper) -> _Hyper:
        grids = hyper.grids(posterior, penalised, Gaussian(at.mean, at.covariance, *at.hyper[:2], likelihood, sigma))
        return _Hyper(*hyper.moments(grids), sum(grid.mass @ grid.log_prior for grid in grids))

    hypers = when(renew, renewed, at.hyper)
    whitening = whiten(posterior, penalised, hypers.mean)
    axes = whitening.to_latent @ whitening.factor.T
    aim, covariance = whitening.centre @ axes, axes.T @ axes
    aim_dual = (penalised.potential - penalised.precision @ aim) * ~is_direction
    gain = 0.5 * (aim - at.mean) @ penalised.precision @ (aim - at.mean)
    # When the prior has changed, the dual of the old mean is known no better than this.
    at = at._replace(dual=xp.where(renew, aim_dual, at.dual), sigma=sigma)
    mean, dual = _line_search(posterior, at, (aim, aim_dual), gain, expansion, ridge)

    # What the data determine costs half a unit each in the expected loss, which the determinant counts already.
    determined = xp.sum(covariance * likelihood.precision)
    normalisers = xp.log(xp.hstack([stiffnesses, xp.linalg.det(hypers.covariance), ridge[is_direction]])).sum()
    evidence = posterior.log_likelihood(expansion.loss) + 0.5 * (determined - mean @ dual + normalisers)
    evidence += whitening.log_volume + hypers.log_prior
    covariance = xp.where(first, covariance, (at.covariance + covariance) / 2)
    return _Point(mean, dual, covariance, COOLING * at.noise_sd, hypers, likelihood, sigma, evidence), gain


@traced_once
def _descend(
    posterior: Posterior, mean: Array, covariance: Array, hyper_mean: Array, noise_sd: Array, *, renewal: int
) -> Gaussian:
    xp = namespace(mean)
    zero, zeros = xp.zeros(()), xp.zeros(covariance.shape)
    hypers = _Hyper(hyper_mean, xp.zeros(2 * hyper_mean.shape), zero)
    at = _Point(mean, zeros[0], covariance, noise_sd, hypers, Quadratic(zeros, zeros[0]), zero, zero)

    def turn(step: Array, at: _Point) -> tuple[_Point, Array]:
        at, gain = _newton_step(posterior, at, step == 0, (step == 0) | (step == renewal))
        return at, (gain < SMALL_GAIN) & (step >= renewal)

    at = iterate(xp, turn, at, MOST_STEPS)
    return Gaussian(at.mean, at.covariance, *at.hyper[:2], at.likelihood, at.sigma, at.evidence)


def refine(posterior: Posterior, near: Gaussian) -> Gaussian:
    """The Gaussian that is reached from one near it, in the same basis."""
    return _descend(posterior, near.mean, near.covariance, near.hyper_mean, np.zeros(()), renewal=0)


def laplace(posterior: Posterior, start: np.ndarray) -> Gaussian:
    """The Gaussian that is reached from directions of sd 1, end to end."""
    if len(posterior.table) >= 4 * WARMING_ROWS:
        return refine(posterior, laplace(posterior.some(WARMING_ROWS), start))
    mean, spread = robust_start(posterior.some(START_ROWS), start)
    hyper_mean = np.zeros(posterior.blocks["hyper"].size)
    return _descend(posterior, mean, np.zeros(2 * mean.shape), hyper_mean, spread / 2, renewal=RENEWAL)
