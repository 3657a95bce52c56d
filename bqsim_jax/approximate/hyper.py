"""The posterior of the log norm and log gamma under a quadratic log likelihood, by quadrature."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.gaussian import PROBES, Gaussian, Quadratic, deviates
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import rounding
from bqsim_jax.numerics.linalg import eigh, solve, square_root

LOG_VARIANCES = np.arange(-12.0, 26.0, 0.5)
VALLEY = 20.0  # a fall in log mass, as the variance grows


class Grid(NamedTuple):
    """The posterior of `hyper`, taken to be uniform within each cell."""

    points: np.ndarray  # (cells, 2)
    widths: np.ndarray
    mass: np.ndarray
    log_prior: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance."""
        mean = self.mass @ self.points
        between = ((self.points - mean).T * self.mass) @ (self.points - mean)
        return mean, between + np.diag(self.mass @ self.widths**2 / 12)


def _evidence(posterior: Posterior, quadratic: Quadratic, hyper: np.ndarray, log_norms: np.ndarray) -> np.ndarray:
    """The log marginal likelihood at each of these log norms and each of LOG_VARIANCES."""
    entries, white = np.arange(posterior.blocks["latent"].size), posterior.blocks["latent"]["white"]
    rest = np.delete(entries, white)
    # Integrate out all else. What remains is a quadratic in the link's smooth part.
    others = posterior.factor(hyper)[:, rest]
    cross = others.T @ quadratic.precision
    absorbed = solve(cross @ others + np.diag(1.0 - posterior.is_direction("latent")[rest]), cross)
    precision = quadratic.precision - cross.T @ absorbed
    potential = quadratic.potential - quadratic.potential @ others @ absorbed

    of_index = slice(posterior.blocks["coefficients"]["link"].stop)
    factors = posterior.index.factor({"log_norm": log_norms, "log_gamma": np.zeros(len(log_norms))})[
        ..., entries[white]
    ]
    eigenvalues, vectors = eigh(factors.mT @ precision[of_index, of_index] @ factors)
    projected = ((potential[of_index] @ factors)[:, None] @ vectors) ** 2
    variances = np.exp(LOG_VARIANCES)[:, None]
    gain = 1 + variances * np.maximum(eigenvalues, 0)[:, None]
    real = (eigenvalues > rounding(eigenvalues) * eigenvalues[:, -1:])[:, None]  # the rest are rounding errors
    return 0.5 * np.sum(real * (variances * projected / gain - np.log(gain)), axis=-1)


def probes(posterior: Posterior, gaussian: Gaussian) -> np.ndarray:
    """Directions that stand for a Gaussian's."""
    direction_block = posterior.blocks["coefficients"]["direction"]
    normal = deviates(PROBES, len(posterior.index.inputs))
    return gaussian.mean[direction_block] + normal @ square_root(gaussian.covariance[direction_block, direction_block])


def grid(posterior: Posterior, quadratic: Quadratic, near: Gaussian, fineness: int = 1) -> Grid:
    """With `fineness` log norms for each of the index's own grid."""
    term = posterior.index
    log_norms = term.log_norm_grid()
    if fineness > 1:
        places = np.arange(len(log_norms) * fineness - fineness + 1) / fineness
        log_norms = np.interp(places, range(len(log_norms)), log_norms)
    masses = direction.scale_masses(term, probes(posterior, near), log_norms, near.sigma)[1]
    of_norm = direction.log_sum_exp(masses)[:, None]
    log_prior = term.log_gamma_prior(LOG_VARIANCES) + of_norm - of_norm[-1]
    log_mass = _evidence(posterior, quadratic, near.hyper_mean, log_norms) + log_prior
    # Beyond such a valley the quadratic is far from where it was fitted, and any second peak is its artefact.
    beyond = np.cumsum(np.maximum.accumulate(log_mass, axis=-1) - log_mass > VALLEY, axis=-1) > 0
    log_mass = np.where(beyond, -np.inf, log_mass)

    points = _pairs(log_norms, LOG_VARIANCES)
    widths = _pairs(np.gradient(log_norms), np.gradient(LOG_VARIANCES))
    mass = np.exp(log_mass - log_mass.max()).ravel() * widths.prod(axis=1)
    return Grid(points, widths, mass / mass.sum(), log_prior.ravel())


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
