"""Warm-up adaptation: better Gaussians from the draws so far."""

from dataclasses import replace
from functools import reduce

import numpy as np

from bqsim_jax.approximate.direction import normalised, penalised, ridge, stiffness
from bqsim_jax.approximate.gaussian import (
    MOST_GAUSSIANS,
    Approximation,
    Gaussian,
    Quadratic,
    expand,
    whiten,
)
from bqsim_jax.model.posterior import CHUNK, Posterior
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.numerics.linalg import square_root
from bqsim_jax.samplers import modes

# Gaussians may sit closer than modes: each then serves a part of one broad mode.
GAP = 1.4
# The old covariance of `hyper` counts for this many draws.
HYPER_MEMORY = 20
# A cluster whose directions spread over more than this angle is expanded at several of its draws, not at its mean.
BROAD_ANGLE = 0.15
BROAD_POINTS = 12
# A Gaussian's mean is matched to the draws' at this many values of `hyper`, wherever the data give it this share of
# its precision.
MATCHED_POINTS, DATA_SHARE = 8, 0.2
# A stratum of the norm needs this many draws. Fitted to fewer, strata do more harm than good.
FEWEST_DRAWS = 120


def _matched(posterior: Posterior, near: Gaussian, hyper: np.ndarray) -> Quadratic:
    """The likelihood, with its potential changed so that the approximation has the draws' mean (moment matching).

    At an extreme tau the loss is a wall on one side, and its expansion misses that mean by some sds.
    """
    likelihood, step = near.likelihood, -(-len(hyper) // MATCHED_POINTS)
    prior = ridge(posterior, near.mean, near.covariance.diagonal()), stiffness(posterior, likelihood)
    some = hyper[np.argsort(hyper[:, 0])[step // 2 :: step]]
    whitening = whiten(posterior, penalised(posterior, likelihood, near.mean, *prior), some)
    axes, root = whitening.to_latent @ whitening.factor.mT, square_root(likelihood.precision)
    error = near.mean - np.mean(whitening.centre[:, None] @ axes, axis=(0, 1))
    shares, vectors = np.linalg.eigh(root @ np.mean(axes.mT @ axes, axis=0) @ root)
    informed = root @ vectors[:, shares > DATA_SHARE]
    return likelihood._replace(
        potential=likelihood.potential + informed @ (error @ informed / shares[shares > DATA_SHARE])
    )


def _turned(posterior: Posterior, old: Gaussian, coefficients: np.ndarray) -> np.ndarray:
    """Draws of one cluster, with the direction at sd 1 and on the side of the old Gaussian's."""
    gram, direction_block = posterior.index.gram, posterior.blocks["coefficients"]["direction"]
    points = normalised(posterior, coefficients)
    axis = modes.principal_axis(points[:, direction_block])
    towards = gram @ axis * modes.signs(axis, gram @ posterior.direction(old.mean))
    points[points[:, direction_block] @ towards < 0] *= posterior.mirror("coefficients")
    return points


def _fit(posterior: Posterior, old: Gaussian, points: np.ndarray, hyper: np.ndarray, sigma: float) -> Gaussian:
    gram, direction_block = posterior.index.gram, posterior.blocks["coefficients"]["direction"]
    mean, covariance = normalised(posterior, points.mean(axis=0)), np.cov(points.T)
    curved = np.sum(covariance[direction_block, direction_block] * gram) > BROAD_ANGLE**2
    broad = curved and len(posterior.table) <= CHUNK
    points = points[:: -(-len(points) // BROAD_POINTS)] if broad else mean[None]
    parts = [expand(posterior, point, covariance / (1 + broad), 1e-3 * sigma) for point in points]
    likelihood = reduce(Quadratic.plus, [part.likelihood(sigma * len(parts)) for part in parts])

    share = len(hyper) / (len(hyper) + HYPER_MEMORY)
    hyper_covariance = share * np.cov(hyper.T) + (1 - share) * old.hyper_covariance
    return Gaussian(mean, covariance, hyper.mean(axis=0), hyper_covariance, likelihood, sigma)


def turns(posterior: Posterior, coefficients: np.ndarray) -> np.ndarray:
    """How far each draw's direction is turned from the draws' axis, along the arc on which they spread most."""
    points = modes.on_sphere(posterior.direction(coefficients), posterior.index.gram)
    pooled = points.reshape(-1, points.shape[-1])
    axis, *others = np.linalg.eigh(pooled.T @ pooled)[1].T[::-1]
    return modes.signs(points, axis) * (points @ others[0]) if others else np.zeros(points.shape[:-1])


def _strata(values: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows in each of at most so many ranges of the values, by bisecting k-means."""
    strata = [np.argsort(values)]
    while len(strata) < count and (large := [k for k, rows in enumerate(strata) if len(rows) >= 2 * FEWEST_DRAWS]):
        rows = strata.pop(max(large, key=lambda k: len(strata[k]) * values[strata[k]].var()))
        strata += np.split(rows, [modes.best_cut(values[rows], FEWEST_DRAWS)])
    return strata


def _fit_cluster(fit: Approximation, draws: Named, strata: int, slowest: str | None) -> list[Gaussian]:
    posterior, old = fit.posterior, fit.gaussians[np.bincount(draws["label"].astype(int)).argmax()]
    points, gaussians = _turned(posterior, old, draws["coefficients"]), []
    direction_block, centre = posterior.blocks["coefficients"]["direction"], posterior.direction(points.mean(axis=0))
    for rows in _strata(turns(posterior, points) if slowest == "direction" else draws["hyper"][:, 0], strata):
        hyper = draws["hyper"][rows]
        near = _fit(posterior, old, points[rows], hyper, float(np.median(draws["sigma"][rows])))
        # Strata of the norm share a direction, so that which of them has a point depends on its `hyper` alone.
        mean = near.mean if slowest == "direction" else np.r_[centre, near.mean[direction_block.stop :]]
        gaussians.append(replace(near, mean=mean, likelihood=_matched(posterior, near, hyper)))
    return gaussians


def refit(fit: Approximation, draws: Named, slowest: str | None) -> Approximation:
    """A Gaussian for each cluster of pooled draws. Old ones that no draw came near are kept while there is room.

    Any room that is left goes to strata of the largest cluster, in the `slowest` of "norm" and "direction".
    """
    points = modes.on_sphere(fit.posterior.direction(draws["coefficients"]), fit.posterior.index.gram)
    clusters = modes.clusters(points, draws["label"], GAP)[:MOST_GAUSSIANS]
    visited = draws["label"][np.concatenate(clusters)]
    unvisited = [each for label, each in enumerate(fit.gaussians) if label not in visited]
    spare, gaussians = bool(slowest) * (MOST_GAUSSIANS - len(clusters) - len(unvisited)), []
    for k, rows in enumerate(clusters):
        gaussians += _fit_cluster(
            fit, {name: part[rows] for name, part in draws.items()}, 1 + spare * (k == 0), slowest
        )
    return Approximation(fit.posterior, (gaussians + unvisited)[:MOST_GAUSSIANS])
