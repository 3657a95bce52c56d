"""Gaussian stand-ins for the likelihood, and what they imply about the norm and gamma.

The check loss has no curvature of its own. Averaged over the posterior uncertainty of each fitted value it is smooth,
and its second-order expansion is then the best Gaussian in the variational sense.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.likelihood import check_loss
from bqsim_jax.model.spec import FIXED_SIGMA, Model, log_gamma_density, log_roughness_penalty, prior_of
from bqsim_jax.sampling.geometry import fixed_columns
from bqsim_jax.tuning.layout import Cloud, Layout, unit

CHUNK = 8192  # rows at a time, so that memory does not grow with n times m
# The loss is smoothed by a logistic kernel, whose scale is this times the sd that it stands for.
LOGISTIC_SCALE = 0.58
# This share of each row's curvature is the average over rows, which keeps thinly covered directions bounded.
POOLED_SHARE = 0.2
LOG_GAMMAS = np.arange(-5.0, 26.0, 0.5)


@dataclass(frozen=True)
class Problem:
    """Standardised data in NumPy, with its loss (see model.likelihood) and its model."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    weight: np.ndarray
    band: np.ndarray
    tau: float
    model: Model
    gram: np.ndarray
    free_scale: bool  # sigma divides the loss, and is unknown

    @property
    def cloud(self) -> Cloud:
        """The predictors, for choosing a layout."""
        return Cloud(self.x, self.gram, not self.model.linear_mean)

    def scale(self, loss: float) -> float:
        """A typical sigma, given the summed loss."""
        return (loss + self.model.b_sigma) / (len(self.y) + self.model.a_sigma) if self.free_scale else FIXED_SIGMA


class Standin(NamedTuple):
    """A log likelihood of the form pull @ position - position @ precision @ position / 2."""

    precision: np.ndarray
    pull: np.ndarray


class Expansion(NamedTuple):
    """The smoothed loss to second order around a position, before division by sigma."""

    loss: float
    descent: np.ndarray
    curvature: np.ndarray
    blur: np.ndarray  # (n,) the sd over which each row's loss was averaged


def linearise(problem: Problem, layout: Layout, position: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each chunk of rows: the residuals, and the gradients of the fitted values in `position`, one a column."""
    p, size = len(problem.gram), layout.size
    direction = unit(position[:p], problem.gram)
    slopes = chebyshev.derivative(size) @ position[p : p + size]
    for first in range(0, len(problem.y), CHUNK):
        rows = slice(first, first + CHUNK)
        s = layout.scaled_index(problem.x[rows], direction)
        basis = chebyshev.basis(np.clip(s, -1, 1), size)
        across = (problem.x[rows] - layout.shift).T / layout.reach - np.outer(problem.gram @ direction, s)
        gradients = np.concatenate([across * (slopes @ basis * (np.abs(s) < 1)), basis, problem.z[rows].T])
        yield rows, problem.y[rows] - position[p:] @ gradients[p:], gradients


def residuals(problem: Problem, layout: Layout, position: np.ndarray) -> np.ndarray:
    """The residuals alone."""
    p = len(problem.gram)
    link, theta = position[p : p + layout.size], position[p + layout.size :]
    s = np.clip(layout.scaled_index(problem.x, unit(position[:p], problem.gram)), -1, 1)
    fitted = [link @ chebyshev.basis(s[first : first + CHUNK], layout.size) for first in range(0, len(s), CHUNK)]
    return problem.y - np.concatenate(fitted) - problem.z @ theta


def smoothed_loss(residual: np.ndarray, tau: float, blur: np.ndarray) -> np.ndarray:
    """The check loss averaged over noise of sd `blur`."""
    scale = LOGISTIC_SCALE * blur
    return check_loss(residual, tau) + scale * np.log1p(np.exp(-np.abs(residual) / scale))


def smoothed_slopes(residual: np.ndarray, tau: float, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives of `smoothed_loss`."""
    lean = np.tanh(residual / (2 * LOGISTIC_SCALE * blur))
    return tau - 0.5 + lean / 2, (1 - lean**2) / (4 * LOGISTIC_SCALE * blur)


def fitted_variance(covariance: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The variance of each fitted value, to first order."""
    return np.maximum(np.einsum("ij,ij->j", covariance @ gradients, gradients), 1e-30)


def expand(problem: Problem, layout: Layout, position: np.ndarray, covariance: np.ndarray, floor: float) -> Expansion:
    """Expand the loss, averaged over this covariance of the position and over further noise of sd `floor`."""
    loss, descent, curvature = 0.0, np.zeros_like(position), np.zeros_like(covariance)
    blurs = np.empty(len(problem.y))
    for rows, residual, gradients in linearise(problem, layout, position):
        weight = problem.weight[rows]
        variance = fitted_variance(covariance, gradients)
        blurs[rows] = blur = np.sqrt(variance + problem.band[rows] ** 2 / 3 + floor**2)
        slope, density = smoothed_slopes(residual, problem.tau, blur)
        density *= weight
        pooled = weight**2 * density.sum() / (weight @ weight)
        loss += weight @ smoothed_loss(residual, problem.tau, blur)
        descent += gradients @ (weight * slope)
        curvature += (gradients * (density + POOLED_SHARE * (pooled - density))) @ gradients.T
    return Expansion(loss, descent, curvature, blurs)


def from_expansion(expansion: Expansion, position: np.ndarray, sigma: float) -> Standin:
    """The stand-in whose expansion at the position is this one."""
    return Standin(expansion.curvature / sigma, (expansion.curvature @ position + expansion.descent) / sigma)


def hold_direction(standin: Standin, normal: np.ndarray, prior: np.ndarray, stiffness: float) -> Standin:
    """Add a diagonal prior precision on v, and the spring that holds normal @ v at 1."""
    p = len(normal)
    precision, pull = standin.precision.copy(), standin.pull.copy()
    precision[:p, :p] += np.diag(prior) + 2 * stiffness * np.outer(normal, normal)
    pull[:p] += (2 * stiffness + p) * normal
    return Standin(precision, pull)


def to_position(problem: Problem, layout: Layout, hyper: np.ndarray) -> np.ndarray:
    """The matrix that takes `latent` to `position`."""
    p, size, terms = len(problem.gram), layout.size, problem.z.shape[1]
    columns, powers = fixed_columns(problem.model, size, terms)
    matrix = np.zeros((p + size + terms, p + size + len(powers)))
    matrix[:p, :p], matrix[p:, p + size :] = np.eye(p), columns * layout.reach**powers
    factor = chebyshev.prior_factor(np.exp(hyper[0]) * layout.reach, size)
    matrix[p : p + size, p : p + size] = np.exp(hyper[1] / 2) * factor
    return matrix


def latent_precision(standin: Standin, matrix: np.ndarray, p: int) -> np.ndarray:
    """The precision of `latent` under a stand-in that holds the direction, and the prior."""
    return matrix.T @ standin.precision @ matrix + np.diag(1.0 * (np.arange(matrix.shape[1]) >= p))


def hyper_posterior(problem: Problem, layout: Layout, standin: Standin, rate: float) -> tuple[np.ndarray, ...]:
    """Mean and covariance of `hyper` under a stand-in, on a grid; and the log prior density at the mean.

    Every prior on the index is taken for a lasso whose marginal density has a knee where the spread is `rate`.
    """
    p, size, model = len(problem.gram), layout.size, problem.model
    matrix = to_position(problem, layout, np.zeros(2))
    matrix[p : p + size, p : p + size] = np.eye(size)
    link = np.zeros(matrix.shape[1], bool)
    link[p : p + size] = True
    precision = matrix.T @ standin.precision @ matrix + np.diag(1.0 * (np.arange(len(link)) >= p + size))
    pull = standin.pull @ matrix
    absorbed = np.linalg.solve(precision[~link][:, ~link], precision[~link][:, link])
    precision, pull = (
        precision[link][:, link] - precision[link][:, ~link] @ absorbed,
        pull[link] - pull[~link] @ absorbed,
    )

    table = chebyshev.table(size)
    cells = len(table.log_width) - 4 - np.r_[0:64:4, 64:128:8]  # finer where the link bends
    log_spreads = table.log_width[cells] - np.log(layout.reach)
    factors = table.factor[cells]
    eigenvalues, vectors = np.linalg.eigh(np.swapaxes(factors, 1, 2) @ precision @ factors)
    projected = ((pull @ factors)[:, None] @ vectors) ** 2
    gammas = np.exp(LOG_GAMMAS)[:, None]
    gain = 1 + gammas * np.maximum(eigenvalues, 0)[:, None]
    real = (eigenvalues > 1e-13 * eigenvalues[:, -1:])[:, None]  # the rest are rounding errors
    evidence = 0.5 * np.sum(real * (gammas * projected / gain - np.log(gain)), axis=-1)

    def log_prior(log_spread: np.ndarray, log_gamma: np.ndarray) -> np.ndarray:
        spread = np.exp(log_spread)
        norm = p * log_spread - (prior_of(model).a_lam + p) * np.log(rate + spread)
        return norm + log_roughness_penalty(model, spread) + log_gamma_density(model, np.exp(log_gamma)) + log_gamma

    log_mass = evidence + log_prior(log_spreads[:, None], LOG_GAMMAS) + np.log(-np.gradient(log_spreads))[:, None]
    mass = np.exp(log_mass - log_mass.max()).ravel()
    grid = np.stack(np.broadcast_arrays(log_spreads[:, None], LOG_GAMMAS), axis=-1).reshape(-1, 2)
    mean = mass @ grid / mass.sum()
    covariance = ((grid - mean).T * mass) @ (grid - mean) / mass.sum() + np.diag([0.06, 0.15]) ** 2
    return mean, covariance, log_prior(*mean)
