"""The interval of the index that the link's basis covers, and how many terms it has."""

from dataclasses import replace

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation, Gaussian, expand, level_precision
from bqsim_jax.approximate.laplace import refine
from bqsim_jax.approximate.rearrange import each_index, led_by
from bqsim_jax.model import chebyshev
from bqsim_jax.model.arrays import Named
from bqsim_jax.model.basis import Basis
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


def cover(posterior: Posterior, directions: np.ndarray, size: int, bulk_only: bool) -> Basis:
    """An interval that holds the index of every row, or of the bulk, along each of the directions."""
    x, gram, old = posterior.x, posterior.index.gram, posterior.index.basis or Basis(0, 0, 0)
    if old.warp is not None:
        furthest = max(np.abs(x @ direction - old.shift @ direction).max() for direction in directions)
        return replace(old, half_width=MARGIN * old.warp.of(furthest), size=size)
    share = np.ceil(TAIL_SHARE * len(x) / 2) / (len(x) - 1) if bulk_only else 0.0
    indices = (x @ direction for direction in directions)
    ends = np.array([np.quantile(t, [share, 1 - share]) if share else (t.min(), t.max()) for t in indices])
    # Centre the interval if that is shorter. Shifting x, not the index, keeps the mirror symmetry.
    shifts = [np.zeros(len(gram))]
    if not posterior.index.mean_sds[1]:  # a linear mean has its origin at that of x
        shifts.append(ends.mean() * gram @ normalise(directions.mean(axis=0), gram))
    widths = [MARGIN * np.abs(ends - (directions @ shift)[:, None]).max() for shift in shifts]
    if bulk_only and min(widths) < 1e-6:  # nearly every row is the same, so there is no bulk to speak of
        return cover(posterior, directions, size, False)
    return Basis(shifts[np.argmin(widths)], min(widths), size, bulk_only, old.rough)


def allowed_error(found: Approximation, gamma: np.ndarray) -> float:
    """The kernel error to allow, given draws of gamma."""
    best = found.gaussians[0]
    information = np.median(gamma) * level_precision(found.posterior, best.likelihood.precision) + 1e-12
    if found.posterior.index.basis.rough:  # its error is the variance omitted
        return ROUGH_OMITTED * np.sum(best.covariance * best.likelihood.precision) / information
    return min(KERNEL_TOLERANCE, 2 * OMITTED_SDS / np.sqrt(information))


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


def _carried(old: Posterior, new: Posterior, gaussian: Gaussian) -> Gaussian:
    """The same Gaussian in another basis. A larger one, or a very different interval, may let it improve."""
    before, after, start = old.index.basis, new.index.basis, old.direction(gaussian.mean)
    nodes, project = chebyshev.projection(after.size)
    s = before.place(start @ before.features(after.rows_at(nodes, old.index.gram @ start)))
    link, change = old.blocks["coefficients"][0, "link"], np.eye(len(gaussian.mean))
    projected = project @ chebyshev.basis(np.clip(s, -1, 1), before.size).T @ change[link]
    change = np.concatenate([change[: link.start], projected, change[link.stop :]])
    moved = replace(gaussian, mean=change @ gaussian.mean, covariance=change @ gaussian.covariance @ change.T)
    alike = all(getattr(after, name) == getattr(before, name) for name in ("size", "rough", "warp"))
    if not alike or not 1 / SIMILAR_WIDTH < after.half_width / before.half_width < SIMILAR_WIDTH:
        return refine(new, moved)
    return replace(moved, likelihood=expand(new, moved.mean, moved.covariance, 0.0).likelihood(moved.sigma))


def rebase(found: Approximation, basis: Basis) -> Approximation:
    """The approximation in another basis."""
    posterior = found.posterior.with_index(basis=basis)
    return Approximation(posterior, [_carried(found.posterior, posterior, each) for each in found.gaussians])


def _error(term: Index, values: Named) -> np.ndarray:
    return chebyshev.kernel_error(term.own(values)["link_half_width"], term.basis.size, term.basis.rough)


def kernel_error(found: Approximation, values: Named) -> np.ndarray:
    """For each reported draw, the bound on the kernel's error."""
    return np.max([_error(term, values) for _, term in found.posterior.indices], axis=0)


def _leader_suffices(found: Approximation, values: Named) -> bool:
    term = found.posterior.index
    return bool(term.basis.rough or _error(term, values).mean() <= allowed_error(found, term.own(values)["gamma"]))


def suffices(found: Approximation, values: Named) -> bool:
    """Whether the mean kernel error of reported draws is within bounds. A rough link is its series, whatever that."""
    return all(_leader_suffices(led_by(found, k), values) for k, _ in found.posterior.indices)


def some_directions(posterior: Posterior, values: Named) -> np.ndarray:
    """A few of the reported draws' directions."""
    beta = values["beta"].reshape(values["norm"].size, -1)
    return normalise(beta[:: -(-len(beta) // CHECKED_DRAWS)], posterior.index.gram)


def enlarged(found: Approximation, values: Named, largest_basis: int) -> Approximation | None:
    """The approximation in a larger basis or a longer interval, if reported draws call for one and one is to be had."""
    return each_index(found, lambda led: _leader_enlarged(led, led.posterior.index.own(values), largest_basis))


def _leader_enlarged(found: Approximation, values: Named, largest_basis: int) -> Approximation | None:
    posterior, basis = found.posterior, found.posterior.index.basis
    directions, overshoot, enough = some_directions(posterior, values), 0.0, _leader_suffices(found, values)
    for _, part in () if basis.clamped else posterior.chunks():
        places = basis.place(directions @ basis.features(part.x))
        overshoot += np.maximum(np.abs(places) - 1, 0).mean(axis=0).sum() / len(posterior.x)
    if overshoot <= OUTSIDE_TOLERANCE and (enough or basis.size >= largest_basis):
        return None
    smallest = min([*(size for size in SIZES if size >= (1 if enough else GROWTH) * basis.size), largest_basis])
    allowed, sizes = allowed_error(found, values["gamma"]), range(smallest, largest_basis + 1)
    return rebase(found, choose(posterior, directions, values["norm"], allowed, sizes, basis.half_width))
