"""Natural-gradient steps towards the Gaussian that is closest to the posterior in Kullback-Leibler divergence.

That Gaussian's precision is the expected curvature of the log posterior, and the expected gradient vanishes at its
mean. With the quantile linearised, the likelihood's expectations are one-dimensional, over each row's own posterior
sd. Nothing here is random.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction, hyper
from bqsim_jax.approximate.gaussian import Gaussian, Quadratic, fitted_variance, whiten
from bqsim_jax.model.index import Index
from bqsim_jax.model.posterior import Posterior

MOST_STEPS = 40
# The share of a whole step that is taken. It halves after a step that overshoots, and then recovers.
FULL_RATE, LEAST_RATE = 0.7, 0.05
# A step is undone if it lowers the evidence lower bound by this much. Linearising makes smaller falls meaningless.
FALL = 1.0
# Steps end once a whole one would move the mean by this many sds, and change the precision by this share.
SETTLED = 0.1
# Expectations over a normal are sums over these evenly spaced points.
SPACING = 0.75
NODES = SPACING * np.arange(-4, 5)[:, None]
WEIGHTS = np.exp(-(NODES[:, 0] ** 2) / 2) / np.exp(-(NODES**2) / 2).sum()
# The penalty on length is this much stiffer than a sampler's, so that the direction lies on a plane.
RIGIDITY = 1e4


class Fitted(NamedTuple):
    """A variational Gaussian."""

    gaussian: Gaussian
    site: Quadratic  # stands for the likelihood and the direction's prior
    penalised: Quadratic  # the same with that penalty
    stiffness: float
    grid: hyper.Grid
    bound: float  # the evidence lower bound, up to a constant
    step: Quadratic  # the natural gradient
    length: float  # of that step, in sds


def _expected_likelihood(posterior: Posterior, now: Gaussian) -> tuple[Quadratic, float]:
    """The quadratic with the log likelihood's expected gradient and curvature; and the expected loss."""

    def sums(_: slice, part: Posterior) -> tuple[np.ndarray, ...]:
        fitted, gradients = part.linearise(now.mean)
        sd = np.sqrt(fitted_variance(now.covariance, gradients))
        scores = part.loss.weight * part.loss.score(fitted + NODES * sd, SPACING / 2 * sd)
        curvature = np.maximum(-(WEIGHTS * NODES[:, 0]) @ scores / sd, 0)  # by Stein's lemma
        loss = WEIGHTS @ part.loss.value(fitted + NODES * sd) @ part.loss.weight
        return loss, gradients @ (WEIGHTS @ scores), (gradients * curvature) @ gradients.T

    loss, descent, precision = posterior.sum_chunks(sums)
    sigma = posterior.typical_sigma(loss)
    return Quadratic.around(now.mean, descent / sigma, precision / sigma), loss


def _expected_prior(term: Index, points: np.ndarray, log_norm: np.ndarray, sigma: float) -> tuple[Quadratic, float]:
    """The same for a direction's prior at a typical xi_scale, from differences of its density around some points."""
    grid, (log_mass,) = direction.scale_masses(term, points, log_norm[None], sigma)
    scale, prior = np.exp(np.average(grid, weights=np.exp(log_mass - log_mass.max()))), direction.marginal(term).prior

    def density(v: np.ndarray) -> np.ndarray:
        return prior.log_density(scale * v, None, term.gram)

    mean, step = points.mean(axis=0), points.std(axis=0) + 1e-4
    moves = np.diag(step)
    up, down = density(points[:, None] + moves).mean(axis=0), density(points[:, None] - moves).mean(axis=0)
    precision = np.zeros_like(moves)
    if not term.prior.has_local:  # else the components are independent
        single = density(mean + moves)
        pairs = np.array([density(mean + move + moves) for move in moves])
        precision = (single + single[:, None] - pairs - density(mean)) / np.outer(step, step)
    expected = density(points).mean()
    np.fill_diagonal(precision, (2 * expected - up - down) / step**2)
    values, vectors = np.linalg.eigh(precision)
    precision = vectors * np.maximum(values, 0) @ vectors.T
    return Quadratic.around(mean, (up - down) / (2 * step), precision), expected + len(mean) * np.log(scale)


def _assess(posterior: Posterior, site: Quadratic, near: Gaussian, stiffness: float) -> Fitted:
    """The Gaussian that a site gives, how good it is, and the step to a better one."""
    penalised = direction.penalised(posterior, site, near.mean, 0, stiffness)
    grid = hyper.grid(posterior, penalised, near)
    hyper_mean, hyper_covariance = grid.moments()
    to_latent, factor, centre, log_volume = whiten(posterior, penalised, hyper_mean)
    axes, white = to_latent @ factor.T, to_latent[:, ~posterior.is_direction("latent")]
    mean = direction.normalised(posterior, centre @ axes)
    now = replace(near, mean=mean, covariance=axes.T @ axes, hyper_mean=hyper_mean, hyper_covariance=hyper_covariance)

    likelihood, loss = _expected_likelihood(posterior, now)
    bound = posterior.log_likelihood(loss) + log_volume - 0.5 * (np.sum((centre @ white) ** 2) + np.sum(white**2))
    bound += grid.mass @ grid.log_prior + 0.5 * np.linalg.slogdet(hyper_covariance)[1]
    step, sigma = likelihood.plus(site, other_weight=-1), posterior.typical_sigma(loss)
    direction_block, log_norm = (
        posterior.blocks["coefficients"]["direction"],
        posterior.named(hyper=hyper_mean)["log_norm"],
    )
    prior, expected = _expected_prior(posterior.index, hyper.probes(posterior, now), log_norm, sigma)
    step.precision[direction_block, direction_block] += prior.precision
    step.potential[direction_block] += prior.potential
    bound += expected
    moved = np.linalg.norm(axes @ (step.potential - step.precision @ mean))
    length = np.abs(np.r_[moved, np.linalg.eigvalsh(axes @ step.precision @ axes.T)]).max()
    return Fitted(
        replace(now, likelihood=likelihood, sigma=sigma), site, penalised, stiffness, grid, bound, step, length
    )


def improve(posterior: Posterior, start: Gaussian) -> Fitted:
    """The variational Gaussian near a Laplace approximation."""
    precision = start.likelihood.precision + np.diag(
        direction.ridge(posterior, start.mean, start.covariance.diagonal())
    )
    stiffness = RIGIDITY * direction.stiffness(posterior, start.likelihood)
    now = _assess(posterior, Quadratic(precision, precision @ start.mean), start, stiffness)
    rate, best = FULL_RATE, now.bound
    for _ in range(MOST_STEPS):
        if now.length < SETTLED or rate < LEAST_RATE:
            break
        new = _assess(posterior, now.site.plus(now.step, other_weight=rate), now.gaussian, stiffness)
        kept = new.bound > best - FALL
        rate = min(1.3 * rate, FULL_RATE) if kept and (new.length < now.length or new.bound > best) else rate / 2
        if kept:
            now, best = new, max(best, new.bound)
    return now
