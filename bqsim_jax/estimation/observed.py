"""A table as the estimator sees it."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.data.ordering import canonical_order, evenly_spread
from bqsim_jax.data.ties import Limits, at_limits, untied
from bqsim_jax.numerics.arrays import Rows, Scalar, Table, Vector, namespace

FAR_SDS = 2.0  # a row with a cell this far out is twice as likely to be in a subsample


class Observed(NamedTuple):
    """Standardised rows, in an order that their values fix."""

    table: Table
    y: Rows  # with its ties broken
    weights: Rows  # of mean 1, but 0 in any padding
    groups: Rows | None  # cluster numbers from 0
    floor: Rows  # a response at or past a limit is known only to be there. Infinite where there is none
    ceiling: Rows

    @property
    def counted(self) -> Rows:
        """Which rows are not padding."""
        return self.weights > 0

    @property
    def limits(self) -> Limits:
        """The floor and the ceiling."""
        return self.floor, self.ceiling

    @property
    def shares_at_limits(self) -> Vector:
        """Of the rows: at the floor, and at the ceiling."""
        return at_limits(self.y, self.limits) @ self.weights / self.weights.sum()

    @property
    def central_tau(self) -> Scalar:
        """The middle of the responses that lie within the limits: 0.5, if all do."""
        at_floor, at_ceiling = self.shares_at_limits
        return (1 + at_floor - at_ceiling) / 2

    def take(self, rows: Rows | slice) -> "Observed":
        """Some of the rows."""
        return Observed(*(None if part is None else part[rows] for part in self))

    def subsample(self, most: int) -> "Observed":
        """At most this many rows. Rare levels and far values are favoured, which biases no conditional quantile."""
        if len(self.y) <= most:
            return self
        xp = namespace(self.table)
        largest = xp.maximum(self.table.max(axis=1, initial=0), -self.table.min(axis=1, initial=0))
        turns = xp.where(self.counted, evenly_spread(len(self.y)) / (1 + (largest / FAR_SDS) ** 4), np.inf)
        some = self.take(xp.sort(xp.argpartition(turns, most)[:most]))
        return some._replace(weights=some.weights * some.counted.sum() / some.weights.sum())


def observe(table: Table, y: Rows, weights: Rows, groups: Rows | None, limits: Limits) -> tuple[Rows, Observed]:
    """The rows' numbers in canonical order, and the rows in that order."""
    xp, order = namespace(table), canonical_order(table, y, weights)
    floor, ceiling = (xp.broadcast_to(limit, y.shape) for limit in limits)
    data = Observed(table, y, weights, groups, floor, ceiling).take(order)
    return order, data._replace(y=untied(data.y, data.limits, data.counted))
