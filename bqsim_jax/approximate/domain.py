"""The interval of the index that the link's basis covers, and how many terms it has."""

from dataclasses import replace

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation, Gaussian, Quadratic, expand, level_precision
from bqsim_jax.approximate.laplace import refine
from bqsim_jax.model import chebyshev
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.constants import (
    HEAVY_RATIO,
    KERNEL_TOLERANCE,
    OMITTED_SDS,
    OUTSIDE_TOLERANCE,
    TAIL_SHARE,
    TAIL_SIZE,
)
from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Named, Vector, namespace
from bqsim_jax.numerics.robust import extremes

# Each size is one compiled program, so there are few of them.
SIZES = (24, 32, 48, 80, 128)
# Room left at the ends of the interval for directions not yet seen.
MARGIN = 1.08
# Within this ratio of half-widths, a Gaussian is carried from one interval to another without new Newton steps.
SIMILAR_WIDTH = 1.5
# How many draws are checked for rows outside the interval.
CHECKED_DRAWS = 48
# A norm that has outrun its basis has a long tail, so the next is this much larger: each change starts again.
GROWTH = 1.5
# The basis may change this often. It only grows, so the bound is a safeguard.
MOST_BASES = 8


def _interval(posterior: Posterior, directions: np.ndarray, size: int, share: float) -> Basis:
    """This share of the rows is left out at each end."""
    gram = posterior.index.gram

    def ends_along(direction: Vector) -> Vector:
        index = posterior.x @ direction
        return np.quantile(index, [share, 1 - share]) if share else extremes(index, posterior.counted)

    def around(shift: Vector) -> Basis:
        return Basis(shift, MARGIN * abs(ends - (directions @ shift)[:, None]).max(), size)

    ends = np.array([ends_along(direction) for direction in directions])
    about_zero = around(np.zeros(len(gram)))
    if posterior.index.slope_sd:  # a linear mean has its origin at that of x
        return about_zero
    # Shifting x, not the index, keeps the mirror symmetry.
    centred = around(ends.mean() * gram @ normalise(directions.mean(axis=0), gram))
    return centred if centred.half_width < about_zero.half_width else about_zero


def cover(posterior: Posterior, directions: np.ndarray, size: int, bulk_only: bool = False) -> Basis:
    """The basis at this size, on an interval that holds every row, or the bulk, along each of the directions."""
    if bulk_only:
        rows = len(posterior.table)
        bulk = _interval(posterior, directions, size, np.ceil(TAIL_SHARE * rows / 2) / (rows - 1))
        if bulk.half_width > 1e-6:  # or else nearly every row is the same, and there is no bulk to speak of
            return replace(bulk, clamped=True)
    return _interval(posterior, directions, size, 0.0)


def allowed_kernel_error(level_variance: Array) -> Array:
    """Given the posterior variance of the link's level, over gamma."""
    return namespace(level_variance).minimum(KERNEL_TOLERANCE, 2 * OMITTED_SDS * level_variance**0.5)


def allowed_error(fit: Approximation, gamma: np.ndarray) -> float:
    """The kernel error to allow, given draws of gamma."""
    precision = level_precision(fit.posterior, fit.gaussians[0].likelihood.precision)
    return allowed_kernel_error(1 / (np.median(gamma) * precision + 1e-12))


def size_needed(widths: np.ndarray, allowed: float, largest: float) -> float:
    """The smallest size that keeps the mean kernel error within bounds at these half-widths; infinity if none does."""
    sizes = (size for size in SIZES if size <= largest)
    return next((size for size in sizes if chebyshev.kernel_error(widths, size).mean() <= allowed), np.inf)


def choose(
    posterior: Posterior, directions: np.ndarray, norms: np.ndarray, allowed: float, sizes: range, least: float = 0.0
) -> Basis:
    """The basis for these directions and norms, with a size in the range and a half-width of at least `least`."""
    basis = cover(posterior, directions, 0, False)
    basis = replace(basis, half_width=max(basis.half_width, least))
    size = size_needed(norms * basis.half_width, allowed, sizes[-1])
    if size > min(TAIL_SIZE, sizes[-1]):
        bulk = cover(posterior, directions, 0, True)
        if basis.half_width > HEAVY_RATIO * bulk.half_width:
            width = bulk.half_width
            size = min(max(size_needed(norms * width, allowed, sizes[-1]), TAIL_SIZE), sizes[-1])
            while size_needed(norms * width * 1.3, allowed, size) <= size:  # as far into the tails as the size allows
                width *= 1.1
            basis = replace(bulk, half_width=width)
    return replace(basis, size=int(np.clip(size, sizes[0], sizes[-1])))


def _carried(fit: Approximation, basis: Basis) -> Approximation:
    """The Gaussians' means and covariances in another basis. Their likelihoods are flat until they are refined."""
    old, before = fit.posterior, fit.posterior.index.basis
    link = old.blocks["coefficients"]["link"]
    nodes, project = chebyshev.projection(basis.size)

    def carry(gaussian: Gaussian) -> Gaussian:
        direction, identity = old.direction(gaussian.mean), np.eye(len(gaussian.mean))
        places = direction @ before.features(basis.rows_at(nodes, old.index.gram @ direction))
        of_link = project @ chebyshev.basis(places.clip(-1, 1), before.size).T @ identity[link]
        change = np.concatenate([identity[: link.start], of_link, identity[link.stop :]])
        covariance = change @ gaussian.covariance @ change.T
        flat = Quadratic(np.zeros_like(covariance), np.zeros_like(covariance[0]))
        return replace(gaussian, mean=change @ gaussian.mean, covariance=covariance, likelihood=flat)

    return Approximation(old.with_index(basis=basis), list(map(carry, fit.gaussians)))


def rebase(fit: Approximation, basis: Basis) -> Approximation:
    """The approximation in another basis. A larger one, or a very different interval, may let it improve."""
    old = fit.posterior.index.basis
    posterior, gaussians = _carried(fit, basis)

    def projected(gaussian: Gaussian) -> Gaussian:
        expansion = expand(posterior, gaussian.mean, gaussian.covariance, 0.0)
        return replace(gaussian, likelihood=expansion.likelihood(gaussian.sigma))

    is_alike = basis.size == old.size and 1 / SIMILAR_WIDTH < basis.half_width / old.half_width < SIMILAR_WIDTH
    return Approximation(posterior, [projected(each) if is_alike else refine(posterior, each) for each in gaussians])


def kernel_error(fit: Approximation, values: Named) -> np.ndarray:
    """For each reported draw, the bound on the kernel's error."""
    return chebyshev.kernel_error(values["link_half_width"], fit.posterior.index.basis.size)


def suffices(fit: Approximation, values: Named) -> bool:
    """Whether the mean kernel error of reported draws is within bounds."""
    return bool(kernel_error(fit, values).mean() <= allowed_error(fit, values["gamma"]))


def some_directions(posterior: Posterior, values: Named) -> np.ndarray:
    """A few of the reported draws' directions."""
    beta = values["beta"].reshape(values["norm"].size, -1)
    return normalise(beta[:: -(-len(beta) // CHECKED_DRAWS)], posterior.index.gram)


def enlarged(fit: Approximation, values: Named, largest_basis: int) -> Approximation | None:
    """The approximation in a larger basis or a longer interval, if reported draws call for one and one is to be had."""
    posterior, basis = fit.posterior, fit.posterior.index.basis
    directions, overshoot, enough = some_directions(posterior, values), 0.0, suffices(fit, values)
    for _, part in () if basis.clamped else posterior.chunks():
        places = directions @ basis.features(part.x)
        overshoot += np.maximum(np.abs(places) - 1, 0).mean(axis=0).sum() / len(posterior.x)
    if overshoot <= OUTSIDE_TOLERANCE and (enough or basis.size >= largest_basis):
        return None
    smallest = min([*(size for size in SIZES if size >= (1 if enough else GROWTH) * basis.size), largest_basis])
    allowed, sizes = allowed_error(fit, values["gamma"]), range(smallest, largest_basis + 1)
    return rebase(fit, choose(posterior, directions, values["norm"], allowed, sizes, basis.half_width))
