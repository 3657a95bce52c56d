"""The Laplace approximation near one direction, by damped Newton steps on the expected loss."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction, hyper
from bqsim_jax.approximate.gaussian import Expansion, Gaussian, Quadratic, expand, whiten
from bqsim_jax.approximate.robust import median_regression
from bqsim_jax.model.arrays import Array, branch, iterate, namespace, put
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.runtime.stages import stage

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
    dual: Array  # the prior's pull on the coefficients, so that its energy is mean @ dual / 2
    covariance: Array
    noise_sd: Array
    hyper: _Hyper
    likelihood: Quadratic
    sigma: Array
    evidence: Array


def robust_start(posterior: Posterior, start: Array) -> tuple[Array, Array]:
    """A polynomial along the direction, with the other terms, moved to the quantile; and the size of its residuals."""
    xp, blocks, loss = namespace(start), posterior.blocks["coefficients"], posterior.loss
    free, level = ~blocks.mask("direction"), blocks[0, "link"].start
    mean = put(np.zeros(blocks.size), ~free, start)
    for k, _ in posterior.indices:
        free[blocks[k, "link"]][np.clip(len(loss.y) // 10, 2, START_TERMS) :] = False
    design = posterior.linearise(mean)[1][free]
    ridge = START_RIDGE * ~blocks.mask("theta")[free]
    mean = put(mean, free, median_regression(design, loss.y, loss.weight / loss.weight.mean(), ridge))
    residual = loss.y - mean[free] @ design
    lower, shift, upper = xp.quantile(residual, xp.array([0.2, loss.tau, 0.8]))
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
        return branch(worse, lambda: best, lambda: (energy, mean, dual)), worse | sufficient

    return iterate(xp, attempt, (np.inf, at.mean, at.dual), len(LENGTHS))[1:]


def _newton_step(posterior: Posterior, at: _Point, first: Array, renew: Array) -> tuple[_Point, Array]:
    """The next point, and what the whole step would have gained."""
    xp, is_direction = namespace(at.mean), posterior.blocks["coefficients"].mask("direction")
    expansion = expand(posterior, at.mean, at.covariance, at.noise_sd)
    sigma = posterior.typical_sigma(expansion.loss)
    likelihood = expansion.likelihood(sigma)
    ridge = direction.ridge(posterior, at.mean, at.covariance.diagonal() + first * 0.01 / is_direction.sum())
    springs = direction.stiffness(posterior, likelihood)
    held = direction.held(posterior, likelihood, at.mean, ridge, springs)

    def renewed() -> _Hyper:
        grids = hyper.grids(posterior, held, Gaussian(at.mean, at.covariance, *at.hyper[:2], likelihood, sigma))
        return _Hyper(*hyper.moments(grids), sum(grid.mass @ grid.log_prior for grid in grids))

    hypers = branch(renew, renewed, lambda: at.hyper)
    whitening = whiten(posterior, held, hypers.mean)
    axes = whitening.to_latent @ whitening.factor.T
    aim, covariance = whitening.centre @ axes, axes.T @ axes
    aim_dual = (held.pull - held.precision @ aim) * ~is_direction
    gain = 0.5 * (aim - at.mean) @ held.precision @ (aim - at.mean)
    # When the prior has changed, its pull at the old mean is known no better than this.
    at = at._replace(dual=xp.where(renew, aim_dual, at.dual), sigma=sigma)
    mean, dual = _line_search(posterior, at, (aim, aim_dual), gain, expansion, ridge)

    # What the data determine costs half a unit each in the expected loss, which the determinant counts already.
    determined = xp.sum(covariance * likelihood.precision)
    normalisers = xp.log(xp.hstack([springs, xp.linalg.det(hypers.covariance), ridge[is_direction]])).sum()
    evidence = posterior.log_likelihood(expansion.loss) + 0.5 * (determined - mean @ dual + normalisers)
    evidence += whitening.log_volume + hypers.log_prior
    covariance = xp.where(first, covariance, (at.covariance + covariance) / 2)
    return _Point(mean, dual, covariance, COOLING * at.noise_sd, hypers, likelihood, sigma, evidence), gain


@stage
def _descend(
    posterior: Posterior, mean: Array, covariance: Array, hyper_mean: Array, noise_sd: Array, *, renewal: int
) -> Gaussian:
    zeros = np.zeros(covariance.shape)
    hypers = _Hyper(hyper_mean, np.zeros(2 * hyper_mean.shape), np.zeros(()))
    at = _Point(mean, zeros[0], covariance, noise_sd, hypers, Quadratic(zeros, zeros[0]), 0.0, 0.0)

    def turn(step: Array, at: _Point) -> tuple[_Point, Array]:
        at, gain = _newton_step(posterior, at, step == 0, (step == 0) | (step == renewal))
        return at, (gain < SMALL_GAIN) & (step >= renewal)

    at = iterate(namespace(mean), turn, at, MOST_STEPS)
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
