"""Where the link's basis sits on the index, and how many terms it has."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev

# Each size is one compiled program, so there are few of them.
SIZES = (24, 32, 48, 80, 128)
# The mean, over draws, of the bound on the kernel's error. The error itself is about a hundredth of the bound.
KERNEL_TOLERANCE = 1e-3
# However precise the data, what the basis omits must stay below this many posterior sds.
OMITTED_SDS = 0.3
# Rather than grow past this size for a few far rows, hold the link constant beyond the bulk.
TAIL_SIZE = 48
# The bulk is all but this share of rows, and tails count as heavy when they reach this many times as far.
TAIL_SHARE = 0.01
HEAVY_RATIO = 2.0
# Room left at the ends of the interval for directions not yet seen.
MARGIN = 1.08


@dataclass(frozen=True)
class Layout:
    """The basis covers (x - shift)'direction in [-reach, reach], for a direction with sd(x'direction) = 1."""

    shift: np.ndarray
    reach: float
    size: int
    clamped: bool = False  # far rows lie outside on purpose

    def scaled_index(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The index of each row, (rows,) or (rows, directions), with the interval mapped to [-1, 1]."""
        return (x @ directions.T - self.shift @ directions.T) / self.reach


class Cloud(NamedTuple):
    """The predictors, as a layout sees them."""

    x: np.ndarray
    gram: np.ndarray
    may_shift: bool  # False under a linear mean, whose origin is that of x


def unit(v: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Scale directions, along the last axis, so that their indices have sd 1."""
    return v / np.sqrt(np.maximum((v @ gram * v).sum(axis=-1, keepdims=True), 1e-300))


def cover(cloud: Cloud, directions: np.ndarray, size: int, bulk_only: bool) -> Layout:
    """An interval that holds the index of every row, or of the bulk, along each of the unit directions."""
    x, gram, may_shift = cloud
    share = np.ceil(TAIL_SHARE * len(x) / 2) / (len(x) - 1) if bulk_only else 0.0
    ends = np.array([np.quantile(x @ d, [share, 1 - share]) if share else _ends(x @ d) for d in directions])
    # Centre the interval if that is shorter. Shifting x, not the index, keeps the mirror symmetry.
    options = []
    for shift in (np.zeros(len(gram)), may_shift * ends.mean() * gram @ unit(directions.mean(axis=0), gram)):
        options.append((MARGIN * np.abs(ends - (directions @ shift)[:, None]).max(), shift))
    reach, shift = min(options, key=lambda option: option[0])
    if bulk_only and reach < 1e-6:  # nearly every row is the same, so there is no bulk to speak of
        return cover(cloud, directions, size, False)
    return Layout(shift, reach, size, bulk_only)


def _ends(values: np.ndarray) -> tuple[float, float]:
    return values.min(), values.max()


def tolerance(gamma: np.ndarray, information: float) -> float:
    """The kernel error to allow, given draws of gamma and the likelihood's precision for the link's level."""
    return min(KERNEL_TOLERANCE, 2 * OMITTED_SDS / np.sqrt(np.median(gamma) * information))


def size_needed(widths: np.ndarray, allowed: float, largest: float) -> float:
    """The smallest size that keeps the mean kernel error within bounds at these half-widths; infinity if none does."""
    fitting = (size for size in SIZES if size <= largest and chebyshev.kernel_error(widths, size).mean() <= allowed)
    return next(fitting, np.inf)


def choose(
    cloud: Cloud,
    directions: np.ndarray,
    spreads: np.ndarray,
    allowed: float,
    sizes: range,
    least_reach: float = 0.0,
) -> Layout:
    """The layout for a posterior with these directions and these sds of x'beta, with a size in the range."""
    layout = cover(cloud, directions, 0, False)
    layout = replace(layout, reach=max(layout.reach, least_reach))
    size = size_needed(spreads * layout.reach, allowed, sizes[-1])
    if size > min(TAIL_SIZE, sizes[-1]):
        bulk = cover(cloud, directions, 0, True)
        if layout.reach > HEAVY_RATIO * bulk.reach:
            size = min(size_needed(spreads * bulk.reach, allowed, sizes[-1]), sizes[-1])
            size = max(size, min(TAIL_SIZE, sizes[-1]))
            reach = bulk.reach
            while size_needed(spreads * reach * 1.3, allowed, size) <= size:  # as far into the tails as the size allows
                reach *= 1.1
            layout = replace(bulk, reach=reach)
    return replace(layout, size=int(np.clip(size, sizes[0], sizes[-1])))
