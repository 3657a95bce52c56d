"""A table as the default model's estimator sees it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bqsim_jax.calibrate.structure import Structure
from bqsim_jax.data.ordering import canonical_order, projection
from bqsim_jax.data.ties import Limits, at_limits, untied
from bqsim_jax.model.constants import BENDING_ROWS
from bqsim_jax.numerics.arrays import Array, Rows, Scalar, Table
from bqsim_jax.numerics.robust import Empirical, count_distinct, empirical
from bqsim_jax.runtime.pytrees import Node, static


@dataclass(frozen=True, eq=False)
class Observed(Node):
    """What the estimator must know beside the terms and their priors. Rows are in canonical order."""

    y: Rows  # standardised, with its ties broken
    weights: Rows  # of mean 1, but 0 in any padding
    groups: Rows | None  # cluster numbers from 0
    limits: Limits
    distribution: Empirical  # of y
    distinct_rows: Scalar  # of the predictors
    predictors: int = static()
    sigma_scale: float = static()  # that of the prior on sigma
    largest_basis: int = static()
    adaptive: bool = static()  # whether the data choose the link's warp and smoothness
    structure: Structure = static()

    @property
    def counted(self) -> Rows:
        """Which rows are not padding."""
        return self.weights > 0

    @property
    def bending(self) -> Scalar:
        """From 0 to 1, how well the distinct rows could show a link bend.

        A straight link spends p + 1 of them. With none to spare, as for one factor, any direction fits a bent one.
        """
        spare_rows = self.distinct_rows - (self.predictors + 1)
        return (spare_rows / BENDING_ROWS).clip(float(self.predictors == 1), 1)

    @property
    def least_bandwidth(self) -> Scalar:
        """However precise the data, the prior on sigma holds the noise above this."""
        return self.sigma_scale / self.counted.sum()

    @property
    def shares_at_limits(self) -> Array:
        """Of the rows: at the floor, and at the ceiling."""
        return (at_limits(self.y, self.limits) & self.counted).sum(axis=1) / self.counted.sum()

    @property
    def is_censored(self) -> Scalar:
        """Whether any row is at a limit."""
        return self.shares_at_limits.any()

    @property
    def central_tau(self) -> Scalar:
        """The middle of the responses that lie within the limits: 0.5, if all do."""
        at_floor, at_ceiling = self.shares_at_limits
        return (1 + at_floor - at_ceiling) / 2

    def offset(self, tau: Scalar) -> Scalar:
        """The response's own quantile, about which the link varies."""
        return self.distribution.quantile(tau)


def observe(
    table: Table, predictors: int, y: Rows, weights: Rows, groups: Rows | None, limits: Limits, **options: Any
) -> tuple[Rows, Observed]:
    """The rows' numbers in canonical order, and the rows in that order. `options` are the static fields."""
    order = canonical_order(table, y, weights)
    floor, ceiling = (limit[order] if np.ndim(limit) else limit for limit in limits)
    weights, groups = weights[order], None if groups is None else groups[order]
    y = untied(y[order], (floor, ceiling), weights > 0)
    distinct = count_distinct(projection(table[order, :predictors]), weights > 0)
    return order, Observed(y, weights, groups, (floor, ceiling), empirical(y, weights), distinct, predictors, **options)
