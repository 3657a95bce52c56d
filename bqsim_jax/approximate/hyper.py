"""The posterior of each term's hyperparameters under a quadratic log likelihood, by quadrature."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.gaussian import PROBES, Gaussian, Quadratic, deviates
from bqsim_jax.model.index import Index
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Named, embed, fresh, namespace, rounding
from bqsim_jax.numerics.linalg import eigh, solve, square_root

LOG_VARIANCES = np.arange(-12.0, 26.0, 0.5)
VALLEY = 20.0  # a fall in log mass, as the variance grows


class Grid(NamedTuple):
    """One term's hyperparameters, taken to be uniform within each cell."""

    points: np.ndarray  # (cells, hyperparameters)
    widths: np.ndarray
    mass: np.ndarray
    log_prior: np.ndarray


def _evidence(posterior: Posterior, quadratic: Quadratic, hyper: np.ndarray, k: int, shapes: Named) -> np.ndarray:
    """The log marginal likelihood at each of term k's shapes and at each log variance, with the other terms held."""
    xp, latent, term = namespace(quadratic.potential), posterior.blocks["latent"], posterior.terms[k]
    rest = np.delete(np.arange(latent.size), latent[k, "white"])
    # Integrate out all else. What remains is a quadratic in this term's smooth part.
    others = posterior.factor(hyper)[:, rest]
    cross = others.T @ quadratic.precision
    absorbed = solve(cross @ others + np.diag(1.0 - latent.mask("direction")[rest]), cross)
    precision, potential = (
        quadratic.precision - cross.T @ absorbed,
        quadratic.potential - quadratic.potential @ others @ absorbed,
    )

    block, white = posterior.span("coefficients", k), np.arange(latent.size)[latent[k, "white"]]
    factors = term.factor(shapes)[..., white - posterior.span("latent", k).start]
    eigenvalues, vectors = eigh(factors.mT @ precision[block, block] @ factors)
    projected = ((potential[block] @ factors)[:, None] @ vectors) ** 2
    variances = np.exp(LOG_VARIANCES)[:, None]
    gain = 1 + variances * xp.maximum(eigenvalues, 0)[:, None]
    real = (eigenvalues > rounding(eigenvalues) * eigenvalues[:, -1:])[:, None]  # the rest are rounding errors
    return 0.5 * xp.sum(real * (variances * projected / gain - xp.log(gain)), axis=-1)


def probes(posterior: Posterior, gaussian: Gaussian, k: int) -> np.ndarray:
    """Directions that stand for those of index term k."""
    direction_block = posterior.blocks["coefficients"][k, "direction"]
    normal = fresh(deviates(PROBES, direction_block.stop - direction_block.start))
    return gaussian.mean[direction_block] + normal @ square_root(gaussian.covariance[direction_block, direction_block])


def grids(posterior: Posterior, quadratic: Quadratic, near: Gaussian, fineness: int = 1) -> list[Grid]:
    """For each term that has hyperparameters, their posterior given the other terms' at their means."""
    xp, term_grids = namespace(quadratic.potential), []
    for k, term in enumerate(posterior.terms):
        if not (names := list(term.sizes().get("hyper", ()))):
            continue
        shapes = term.hyper_grid()
        if fineness > 1 and isinstance(term, Index):
            places = np.arange(len(shapes) * fineness - fineness + 1) / fineness
            shapes = np.interp(places, range(len(shapes)), shapes[:, 0])[:, None]
        axes = [*shapes.T[..., None], LOG_VARIANCES[None]]
        log_prior = term.log_hyper_prior(dict(zip(names, axes, strict=True)))
        if isinstance(term, Index):
            masses = direction.scale_masses(term, probes(posterior, near, k), shapes[:, 0], near.sigma)[1]
            of_norm = direction.log_sum_exp(masses)[:, None]
            log_prior = log_prior + of_norm - of_norm[-1]
        at_shapes = dict(zip(names, [*shapes.T, np.zeros(len(shapes))], strict=True))
        log_mass = _evidence(posterior, quadratic, near.hyper_mean, k, at_shapes) + log_prior
        # Beyond such a valley the quadratic is far from where it was fitted, and any second peak is its artefact.
        beyond = xp.cumsum(xp.maximum.accumulate(log_mass, axis=-1) - log_mass > VALLEY, axis=-1) > 0
        log_mass = xp.where(beyond, -np.inf, log_mass)
        points, widths = (
            xp.stack(xp.broadcast_arrays(*columns), axis=-1).reshape(-1, len(names))
            for columns in (axes, [xp.gradient(axis.ravel()).reshape(axis.shape) for axis in axes])
        )
        mass = xp.exp(log_mass - log_mass.max()).ravel() * widths.prod(axis=1)
        term_grids.append(Grid(points, widths, mass / mass.sum(), xp.broadcast_to(log_prior, log_mass.shape).ravel()))
    return term_grids


def moments(term_grids: list[Grid]) -> tuple[Array, Array]:
    """The mean and covariance of `hyper`."""
    xp, means = namespace(term_grids[0].mass), [grid.mass @ grid.points for grid in term_grids]
    covariance, first = np.zeros((sum(map(len, means)),) * 2), 0
    for (points, widths, mass, _), mean in zip(term_grids, means, strict=True):
        of_term = ((points - mean).T * mass) @ (points - mean) + xp.diag(mass @ widths**2 / 12)
        covariance, first = covariance + embed(of_term, covariance.shape, first, first), first + len(mean)
    return xp.concatenate(means), covariance
