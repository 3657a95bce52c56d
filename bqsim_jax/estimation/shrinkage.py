"""The prior: coefficients are normal, with a variance for each block and a factor on it for each coefficient.

MacKay's update sets both from a step's mean and covariance. So a block that the data do not need shrinks away, and a
kink switches on a few bumps of a fine rung.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.direction import LOG_XIS, component_density
from bqsim_jax.model.priors import Prior
from bqsim_jax.numerics.arrays import Matrix, Scalar, Vector, fresh, namespace
from bqsim_jax.numerics.robust import interpolate

STUDENT_DEGREES = 3.0  # of a coefficient's Student t prior, unless it belongs to an index
FACTOR_RANGE = (0.1, 1e5)
INDEX_FACTOR_RANGE = (1e-4, 1e5)
LEAST_VARIANCE, LARGEST_VARIANCE = 1e-14, 100.0
LEAST_USED = 1e-6
LOG_VARIANCE_DEGREES = 0.5  # added to a block's own, so that one which the data hardly see has a finite uncertainty


class Block(NamedTuple):
    """Coefficients that share a variance."""

    size: int
    first: Scalar  # the variance to start from
    kept: Scalar | None = None  # degrees of freedom that it keeps whatever the data say, or if negative must earn
    least: Scalar = LEAST_VARIANCE  # of any of its coefficients
    most: Scalar = LARGEST_VARIANCE
    copies: int = 1  # so many blocks of this kind, whose coefficients alternate
    is_index: bool = False  # whether it is a direction, whose factors follow the model's prior on the index

    @property
    def is_learnt(self) -> bool:
        """Whether the data set its variance. It stays at the first if it keeps no number of degrees of freedom."""
        return self.kept is not None


class Variances(NamedTuple):
    """For each coefficient."""

    of_block: Vector
    factor: Vector
    unit: Vector  # in which its block's variance is measured

    @property
    def total(self) -> Vector:
        """The prior variance."""
        return self.of_block * self.factor * self.unit

    def degrees(self, posterior_variances: Vector) -> Vector:
        """Of freedom that each coefficient spends: the share of its prior variance that the data have taken away."""
        return (1 - posterior_variances / self.total).clip(LEAST_USED, 1)


@cache
def _log_factors(prior: Prior) -> np.ndarray:
    """At LOG_XIS, the log variance of the normal density that has the prior's slope there."""
    slopes = np.gradient(component_density(prior, 1), LOG_XIS)
    return np.clip(2 * LOG_XIS - np.log(np.maximum(-slopes, 1e-300)), *np.log(INDEX_FACTOR_RANGE))


class Shrinkage:
    """Blocks end to end, with their settings for each coefficient."""

    def __init__(self, blocks: Sequence[Block], index_prior: Prior) -> None:
        sizes = [block.size * block.copies for block in blocks]
        starts = np.cumsum([0, *(block.copies for block in blocks)])
        labels = [
            start + np.arange(size) % block.copies for start, size, block in zip(starts, sizes, blocks, strict=False)
        ]

        def of_each(values: list[Scalar]) -> Vector:
            return namespace(*values).asarray(values)[np.repeat(np.arange(len(blocks)), sizes)]

        self.members = 1.0 * (np.concatenate(labels) == np.arange(starts[-1])[:, None])  # (blocks, coefficients)
        self.is_learnt = of_each([block.is_learnt for block in blocks])
        self.is_index = of_each([block.is_index for block in blocks])
        self.kept = of_each([0.0 if block.kept is None else block.kept for block in blocks])
        self.least = of_each([block.least for block in blocks])
        self.most = of_each([block.most for block in blocks])
        self.first = Variances(of_each([block.first for block in blocks]), *np.ones((2, sum(sizes))))
        self.log_index_factors = _log_factors(index_prior)

    def _summed(self, values: Vector) -> Vector:
        """Over each coefficient's block."""
        return self.members @ values @ self.members

    def updated(self, last: Variances, offsets: Vector, posterior_variances: Vector) -> Variances:
        """MacKay's update, given each coefficient's distance from its prior mean."""
        xp = namespace(offsets)
        used = last.degrees(posterior_variances)
        offsets = offsets / last.unit**0.5
        squares = self._summed(offsets**2 / last.factor) + xp.maximum(self.kept, 0) * last.of_block
        of_block = xp.clip(squares / (self._summed(used) - xp.minimum(self.kept, 0)), self.least, self.most)
        factor = xp.clip((STUDENT_DEGREES + offsets**2 / of_block) / (STUDENT_DEGREES + used), *FACTOR_RANGE)
        if self.is_index.any():
            log_sizes = 0.5 * xp.log((offsets**2 + posterior_variances / last.unit) / of_block)
            factor = xp.where(
                self.is_index, xp.exp(interpolate(log_sizes, fresh(LOG_XIS), fresh(self.log_index_factors))), factor
            )
        factor = xp.maximum(factor, self.least / of_block)
        return Variances(
            xp.where(self.is_learnt, of_block, last.of_block), xp.where(self.is_learnt, factor, 1), last.unit
        )

    def uncertainty(self, variances: Variances, offsets: Vector, root: Matrix) -> Matrix:
        """What the blocks' variances, being estimates, add to the covariance (Wood, Pya and Säfken, 2016).

        `root.T @ root` is the covariance given them. The result is in the coordinates in which that is the identity.
        """
        used = variances.degrees((root**2).sum(axis=0))
        log_variance_variances = 2 / (self.members @ used + LOG_VARIANCE_DEGREES)
        moves = root @ (self.members * (self.is_learnt * offsets / variances.total)).T
        return (moves * log_variance_variances) @ moves.T
