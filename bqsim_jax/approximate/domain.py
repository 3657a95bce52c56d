"""The interval of the index that the link's basis covers, and how many terms it has."""

from dataclasses import replace
from typing import cast

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation, Gaussian, Quadratic, expand, level_precision
from bqsim_jax.approximate.rearrange import each_index, led_by, refined
from bqsim_jax.model import chebyshev
from bqsim_jax.model.basis import Basis, Warp
from bqsim_jax.model.constants import (
    HEAVY_RATIO,
    KERNEL_TOLERANCE,
    OMITTED_SDS,
    OUTSIDE_TOLERANCE,
    ROUGH_OMITTED,
    TAIL_SHARE,
    TAIL_SIZE,
)
from bqsim_jax.model.index import Index, normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Named, Vector, fresh, namespace
from bqsim_jax.numerics.control import branch, over, select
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


def _warped_cover(posterior: Posterior, directions: Array, basis: Basis) -> Basis:
    reach = over(lambda direction: abs(posterior.x @ direction - basis.shift @ direction).max(), directions).max()
    return replace(basis, half_width=MARGIN * cast(Warp, basis.warp).of(reach))


def _plain_cover(posterior: Posterior, directions: Array, basis: Basis, share: float) -> Basis:
    """This share of the rows is left out at each end."""
    xp, gram = namespace(directions), posterior.index.gram

    def ends_along(direction: Vector) -> Vector:
        index = posterior.x @ direction
        return np.quantile(index, [share, 1 - share]) if share else extremes(index, posterior.counted)

    def around(shift: Vector) -> Basis:
        return replace(basis, shift=shift, half_width=MARGIN * abs(ends - (directions @ shift)[:, None]).max())

    ends = over(ends_along, directions)
    about_zero = around(xp.zeros(len(gram)))
    if posterior.index.mean_sds[1]:  # a linear mean has its origin at that of x
        return about_zero
    # Shifting x, not the index, keeps the mirror symmetry.
    centred = around(ends.mean() * gram @ normalise(directions.mean(axis=0), gram))
    return select(centred.half_width < about_zero.half_width, centred, about_zero)


def cover(posterior: Posterior, directions: Array, size: int, bulk_only: bool = False) -> Basis:
    """The basis at this size, on an interval that holds every row, or the bulk, along each of the directions."""
    basis = replace(posterior.index.basis or Basis(0, 0, 0), size=size, clamped=False)
    if bulk_only and not basis.is_warped:
        rows = len(posterior.table)
        bulk = _plain_cover(posterior, directions, basis, np.ceil(TAIL_SHARE * rows / 2) / (rows - 1))
        if bulk.half_width > 1e-6:  # or else nearly every row is the same, and there is no bulk to speak of
            return replace(bulk, clamped=True)
    return branch(
        basis.is_warped,
        lambda: _warped_cover(posterior, directions, basis),
        lambda: _plain_cover(posterior, directions, basis, 0.0),
    )


def allowed_kernel_error(basis: Basis, level_variance: Array, fitted_variance: Array) -> Array:
    """Given the posterior variances of the link's level and of a typical fitted value, each over gamma."""
    of_smooth = namespace(level_variance).minimum(KERNEL_TOLERANCE, 2 * OMITTED_SDS * level_variance**0.5)
    return select(basis.rough, ROUGH_OMITTED * fitted_variance, of_smooth)  # a rough link's is the variance omitted


def allowed_error(fit: Approximation, gamma: np.ndarray) -> float:
    """The kernel error to allow, given draws of gamma."""
    best = fit.gaussians[0]
    level_variance = 1 / (np.median(gamma) * level_precision(fit.posterior, best.likelihood.precision) + 1e-12)
    parameters = np.sum(best.covariance * best.likelihood.precision)
    return allowed_kernel_error(fit.posterior.index.basis, level_variance, parameters * level_variance)


def size_needed(widths: np.ndarray, allowed: float, largest: float, rough: bool = False) -> float:
    """The smallest size that keeps the mean kernel error within bounds at these half-widths; infinity if none does."""
    sizes = (size for size in SIZES if size <= largest)
    return next((size for size in sizes if chebyshev.kernel_error(widths, size, rough).mean() <= allowed), np.inf)


def choose(
    posterior: Posterior, directions: np.ndarray, norms: np.ndarray, allowed: float, sizes: range, least: float = 0.0
) -> Basis:
    """The basis for these directions and norms, with a size in the range and a half-width of at least `least`."""
    basis = cover(posterior, directions, 0, False)
    basis = replace(basis, half_width=max(basis.half_width, least))
    size = size_needed(norms * basis.half_width, allowed, sizes[-1], basis.rough)
    if size > min(TAIL_SIZE, sizes[-1]):
        bulk = cover(posterior, directions, 0, True)
        if basis.half_width > HEAVY_RATIO * bulk.half_width:
            width = bulk.half_width
            size = min(max(size_needed(norms * width, allowed, sizes[-1]), TAIL_SIZE), sizes[-1])
            while size_needed(norms * width * 1.3, allowed, size) <= size:  # as far into the tails as the size allows
                width *= 1.1
            basis = replace(bulk, half_width=width)
    return replace(basis, size=int(np.clip(size, sizes[0], sizes[-1])))


def carried(fit: Approximation, basis: Basis) -> Approximation:
    """The Gaussians' means and covariances in another basis. Their likelihoods are flat until they are refined."""
    old, before = fit.posterior, fit.posterior.index.basis
    xp, link = namespace(basis.shift), old.blocks["coefficients"][0, "link"]
    nodes, project = map(fresh, chebyshev.projection(basis.size))

    def carry(gaussian: Gaussian) -> Gaussian:
        direction, identity = old.direction(gaussian.mean), np.eye(len(gaussian.mean))
        places = before.place(direction @ before.features(basis.rows_at(nodes, old.index.gram @ direction)))
        of_link = project @ chebyshev.basis(places.clip(-1, 1), before.size).T @ identity[link]
        change = xp.concatenate([identity[: link.start], of_link, identity[link.stop :]])
        covariance = change @ gaussian.covariance @ change.T
        flat = Quadratic(xp.zeros_like(covariance), xp.zeros_like(covariance[0]))
        return replace(gaussian, mean=change @ gaussian.mean, covariance=covariance, likelihood=flat)

    return Approximation(old.with_index(basis=basis), list(map(carry, fit.gaussians)))


def projected(fit: Approximation, basis: Basis) -> Approximation:
    """The approximation in a basis that is much like its own."""
    posterior, gaussians = carried(fit, basis)
    likelihoods = [expand(posterior, each.mean, each.covariance, 0.0).likelihood(each.sigma) for each in gaussians]
    pairs = zip(gaussians, likelihoods, strict=True)
    return Approximation(posterior, [replace(each, likelihood=likelihood) for each, likelihood in pairs])


def rebase(fit: Approximation, basis: Basis) -> Approximation:
    """The approximation in any other basis. A larger one, or a very different interval, may let it improve."""
    old = fit.posterior.index.basis
    is_alike = all(getattr(basis, name) == getattr(old, name) for name in ("size", "rough", "warp"))
    if is_alike and 1 / SIMILAR_WIDTH < basis.half_width / old.half_width < SIMILAR_WIDTH:
        return projected(fit, basis)
    return refined(carried(fit, basis))


def _error(term: Index, values: Named) -> np.ndarray:
    return chebyshev.kernel_error(term.own(values)["link_half_width"], term.basis.size, term.basis.rough)


def kernel_error(fit: Approximation, values: Named) -> np.ndarray:
    """For each reported draw, the bound on the kernel's error."""
    return np.max([_error(term, values) for _, term in fit.posterior.indices], axis=0)


def _leader_suffices(fit: Approximation, values: Named) -> bool:
    term = fit.posterior.index
    return bool(term.basis.rough or _error(term, values).mean() <= allowed_error(fit, term.own(values)["gamma"]))


def suffices(fit: Approximation, values: Named) -> bool:
    """Whether the mean kernel error of reported draws is within bounds. A rough link is its series, whatever that."""
    return all(_leader_suffices(led_by(fit, k), values) for k, _ in fit.posterior.indices)


def some_directions(posterior: Posterior, values: Named) -> np.ndarray:
    """A few of the reported draws' directions."""
    beta = values["beta"].reshape(values["norm"].size, -1)
    return normalise(beta[:: -(-len(beta) // CHECKED_DRAWS)], posterior.index.gram)


def enlarged(fit: Approximation, values: Named, largest_basis: int) -> Approximation | None:
    """The approximation in a larger basis or a longer interval, if reported draws call for one and one is to be had."""
    larger = each_index(fit, lambda led: _leader_enlarged(led, led.posterior.index.own(values), largest_basis))
    return None if larger is fit else larger


def _leader_enlarged(fit: Approximation, values: Named, largest_basis: int) -> Approximation:
    posterior, basis = fit.posterior, fit.posterior.index.basis
    directions, overshoot, enough = some_directions(posterior, values), 0.0, _leader_suffices(fit, values)
    for _, part in () if basis.clamped else posterior.chunks():
        places = basis.place(directions @ basis.features(part.x))
        overshoot += np.maximum(np.abs(places) - 1, 0).mean(axis=0).sum() / len(posterior.x)
    if overshoot <= OUTSIDE_TOLERANCE and (enough or basis.size >= largest_basis):
        return fit
    smallest = min([*(size for size in SIZES if size >= (1 if enough else GROWTH) * basis.size), largest_basis])
    allowed, sizes = allowed_error(fit, values["gamma"]), range(smallest, largest_basis + 1)
    return rebase(fit, choose(posterior, directions, values["norm"], allowed, sizes, basis.half_width))
