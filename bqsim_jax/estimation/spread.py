"""The spread: y = centre + spread * error. Its log is a quantile regression of the residuals' log sizes."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.loss import Loss, least_noise, window_at
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.shrinkage import Block, Shrinkage, Variances
from bqsim_jax.estimation.step import newton_step
from bqsim_jax.estimation.terms import Additive, spread_block
from bqsim_jax.numerics.arrays import Features, Matrix, Rows, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import select
from bqsim_jax.numerics.robust import extremes

SIZE_TAU, SIZE_SHARE = 0.72, 0.75  # the quantile of the sizes that is fitted, and the share of them in its window
COLUMN_REACH = 2.0  # the table's columns are squashed to within this many sds
COLUMN_VARIANCE = 0.03  # the first of their trends


def spread_blocks(model: Additive, table: Table) -> list[Block]:
    """The terms' own, and then one for a trend in each column of the table."""
    return [
        *(block for term in model.terms for block in term.spread_blocks()),
        spread_block(table.shape[1])._replace(first=COLUMN_VARIANCE),
    ]


def spread_columns(model: Additive, columns: Features, table: Table) -> Features:
    """Given the model's own columns."""
    xp = namespace(columns)
    counts = [sum(block.size for block in term.spread_blocks()) for term in model.terms]
    shared = [columns[place][:count] for place, count in zip(model.places, counts, strict=True)]
    return xp.concatenate([*shared, COLUMN_REACH * xp.tanh(table.T / COLUMN_REACH)])


class Spread(NamedTuple):
    """The coefficients of the log spread, of which the first is its level."""

    coefficients: Vector
    variances: Variances
    root: Matrix  # root.T @ root is their covariance
    greatest: Scalar  # the responses' range. Where a limit hides the noise, nothing else holds the spread down

    @classmethod
    def even(cls, prior: Shrinkage, data: Observed) -> "Spread":
        """What is assumed before any fit."""
        size, (lowest, highest) = len(prior.first.factor), extremes(data.y, data.counted)
        return cls(np.zeros(size), prior.first, np.zeros((size, size)), highest - lowest + least_noise(data.y))

    def at(self, columns: Features) -> Rows:
        """Each row's."""
        xp = namespace(columns)
        return xp.exp(xp.minimum(self.coefficients @ columns, xp.log(self.greatest))) + least_noise(columns)

    def updated(self, prior: Shrinkage, columns: Features, residual: Rows, weights: Rows, may_vary: Scalar) -> "Spread":
        """After one step. Unless it `may_vary`, only its level moves."""
        xp = namespace(residual)
        log_sizes = xp.log(abs(residual) + least_noise(residual)) - self.coefficients @ columns
        window = window_at(log_sizes, weights, SIZE_TAU, SIZE_SHARE)
        levelled = self.coefficients + window.quantile * (np.arange(len(columns)) == 0)
        errors = log_sizes - window.quantile
        loss = Loss.of(window, errors, xp.ones_like(errors), weights)
        step = newton_step(columns, errors, loss, levelled, self.variances.total)
        moved = levelled + step.move
        varied = Spread(moved, prior.updated(self.variances, moved, step.variances), step.root, self.greatest)
        return select(may_vary, varied, self._replace(coefficients=levelled))
