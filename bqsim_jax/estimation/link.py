"""The term of an index: a curve on a ladder, of a weighted sum of the predictors.

Its coefficients are the ladder's, then a slope for each side beyond the rows, and then the direction. The direction has
sd 1, and each step is tangent to that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bqsim_jax.estimation import terms
from bqsim_jax.estimation.ladder import LINES, Ladder, Rungs, bump_counts, lay
from bqsim_jax.estimation.shrinkage import Block
from bqsim_jax.estimation.terms import DIFFERENCE, Term, charges, spread_block
from bqsim_jax.model.index import normalise
from bqsim_jax.numerics.arrays import TINY, Array, Features, Matrix, Named, Rows, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import branch
from bqsim_jax.numerics.linalg import solve
from bqsim_jax.numerics.robust import quantile
from bqsim_jax.runtime.pytrees import static

LEADING_RUNGS, FURTHER_RUNGS = (1, 2, 4, 8, 16, 32), (1, 2, 4, 8)
SPREAD_RUNGS = 5  # the log spread has the leading link's first rungs
TREND_VARIANCE = 30.0  # of the asinh's coefficient. It is not learnt, so that a small effect is not shrunk
FURTHER_VARIANCE = 0.1  # a further link's first variances, over the leading one's
KEPT_IN_DIRECTION, MOST_KEPT_IN_DIRECTION = 0.8, 4.0  # of a tau's departure: for each predictor, and in all
TURN = 3.0  # the least variance of a tau's turn, summed over the predictors, is this over their number
NODES = 33  # quantiles of the index, at which a link's draws are measured
# In shares of the rows' range: how far beyond them the ladder goes on, and the outer part whose mean slope follows.
MARGIN, OUTER_SHARE = 0.15, 0.25
BEYOND_SD = 0.2  # of the slope beyond the rows about the outer part's, in sds of the response for one of the index


@dataclass(frozen=True, eq=False)
class Link(Term):
    """eta(x'beta), where beta = loadings @ direction."""

    rungs: Rungs = static()
    loadings: Matrix  # (predictors, directions): they give every level of a factor a place in the prior
    gram: Matrix  # the covariance of the predictors times the loadings
    roughness: Scalar
    growth: Scalar  # the curvature of the response's scale. Beyond the rows, the link bends to undo it
    presence: Scalar  # 0 for an index that is not in the fit, and else 1
    ladder: Ladder | None = None
    nodes: Vector | None = None  # once it is fitted

    @cached_property
    def curve_size(self) -> int:
        """The number of the ladder's coefficients."""
        return LINES + sum(bump_counts(self.rungs))

    @cached_property
    def size(self) -> int:
        return self.curve_size + 2 + len(self.gram)

    @property
    def is_leading(self) -> bool:
        """Whether it is the first index."""
        return self.rungs == LEADING_RUNGS

    def direction(self, coefficients: Array) -> Array:
        """That part of the last axis."""
        return coefficients[..., self.curve_size + 2 :]

    def _rungs(self) -> Iterator[tuple[int, float, Scalar]]:
        """Each one's number of bumps, its first variance and its charge."""
        variances = terms.DECAY ** -np.arange(len(self.rungs), dtype=float)
        return zip(bump_counts(self.rungs), variances, charges(self.rungs, self.roughness), strict=True)

    def blocks(self) -> list[Block]:
        share = 1.0 if self.is_leading else FURTHER_VARIANCE
        trend = Block(1, TREND_VARIANCE) if self.is_leading else Block(1, share, terms.KEPT)
        rungs = [Block(count, share * variance, terms.KEPT - charge) for count, variance, charge in self._rungs()]
        direction = Block(len(self.gram), 0.5, terms.KEPT, most=1.0, is_index=True)
        return [Block(1, share, terms.KEPT), trend, *rungs, Block(2, TINY**0.5), direction]

    def departure_blocks(self, noise_variance: Scalar) -> list[Block]:
        first, least = terms.DEPARTURE * noise_variance, terms.SLOPE_DEPARTURE * noise_variance
        lines = Block(LINES, least, terms.KEPT_AT_TAU, least=least * self.is_leading + TINY**0.5)
        rungs = [
            Block(count, first * variance, terms.KEPT_AT_TAU - charge) for count, variance, charge in self._rungs()
        ]
        kept = (
            min(KEPT_IN_DIRECTION * (len(self.gram) - 1), MOST_KEPT_IN_DIRECTION)
            if self.is_leading
            else terms.KEPT_AT_TAU
        )
        floor = TURN / len(self.gram) ** 2 * self.is_leading + TINY**0.5
        direction = Block(len(self.gram), max(floor, 0.3 / len(self.gram)), kept, floor, most=1.0, turns=True)
        return [lines, *rungs, Block(2, BEYOND_SD**2), direction]

    def spread_blocks(self) -> list[Block]:
        rungs = [spread_block(count, charge) for count, _, charge in self._rungs()]
        return [Block(LINES - 1, TINY**0.5), spread_block(1), *rungs[:SPREAD_RUNGS]] if self.is_leading else []

    def features(self, table: Table) -> Features:
        return self.loadings.T @ table[:, : len(self.loadings)].T

    def _within(self, coefficients: Vector, t: Rows) -> tuple[Rows, Features, Rows]:
        """The value, the ladder's columns and the slope."""
        assert self.ladder is not None
        basis, slope = self.ladder.basis_and_slope(t, coefficients[: self.curve_size])
        return coefficients[: self.curve_size] @ basis, basis, slope

    @property
    def ends(self) -> Vector:
        """Beyond which it is straight."""
        assert self.nodes is not None
        return self.nodes[np.array([0, -1])] + np.array([-MARGIN, MARGIN]) * (self.nodes[-1] - self.nodes[0])

    def _outer_slopes(self) -> Matrix:
        """What takes the coefficients to the mean slope of the outer part, below and above: (curve_size + 2, 2)."""
        assert self.ladder is not None
        ends = self.ends
        inwards = np.array([1, -1]) * (OUTER_SHARE * (ends[1] - ends[0]) + DIFFERENCE)
        secants = (self.ladder.basis(ends + inwards) - self.ladder.basis(ends)) / inwards
        return namespace(ends).concatenate([secants, np.eye(2)])

    def _continued(self, coefficients: Vector, t: Rows) -> tuple[Features, Rows]:
        """The columns and the slope of a link that is straight beyond its ends."""
        xp, (lowest, highest) = namespace(t, coefficients), self.ends
        basis, slope = self.ladder.basis_and_slope(xp.clip(t, lowest, highest), coefficients[: self.curve_size])
        beyond, outer_slopes = xp.stack([xp.minimum(t - lowest, 0), xp.maximum(t - highest, 0)]), self._outer_slopes()
        columns = xp.concatenate([basis, 0 * beyond]) + outer_slopes @ beyond
        return columns, xp.where(beyond.any(axis=0), coefficients[: len(columns)] @ outer_slopes @ (beyond != 0), slope)

    def curve(self, coefficients: Vector, t: Rows) -> tuple[Rows, Features, Rows]:
        """At these values of the index: the link, its gradient in all but the direction, and its slope."""
        xp, of_curve = namespace(t, coefficients), coefficients[: self.curve_size + 2]
        if self.nodes is None:
            basis, slope = self.ladder.basis_and_slope(t, coefficients[: self.curve_size])
            return coefficients[: self.curve_size] @ basis, xp.concatenate([basis, xp.zeros((2, len(t)))]), slope
        columns, slope = self._continued(coefficients, t)
        at_last_rows = self._continued(coefficients, self.nodes[np.array([0, -1])])[0]
        is_beyond = xp.stack([t < self.nodes[0], t > self.nodes[-1]])
        rise_columns = columns * is_beyond.any(axis=0) - at_last_rows @ is_beyond
        rise = xp.maximum(of_curve @ rise_columns, 0)
        damping = 1 / (1 + self.growth * rise)
        bent = xp.where(damping < 1, xp.log1p(self.growth * rise) / (self.growth + TINY), rise)
        return of_curve @ columns + bent - rise, columns - (1 - damping) * rise_columns, slope * damping

    def linearise(self, coefficients: Vector, features: Features) -> tuple[Rows, Features]:
        direction = self.direction(coefficients)
        t = direction @ features
        value, columns, slope = self.curve(coefficients, t)
        across = (features - (self.gram @ direction)[:, None] * t) * slope
        columns = namespace(across).concatenate([columns, across])
        return (value, columns) if self.is_leading else (self.presence * value, self.presence * columns)

    def value(self, coefficients: Vector, features: Features) -> Rows:
        t = self.direction(coefficients) @ features
        is_within = np.True_ if self.nodes is None else (t.min() >= self.nodes[0]) & (t.max() <= self.nodes[-1])

        def within() -> Rows:
            return coefficients[: self.curve_size] @ self.ladder.basis(t)

        return self.presence * branch(is_within, within, lambda: self.curve(coefficients, t)[0])

    def slopes(self, mean: Vector, deviations: Array, table: Table) -> Iterator[Array]:
        features, direction = self.features(table), self.direction(mean)
        t, turns = direction @ features, self.direction(deviations)
        (_, before, slope_before), (_, after, slope_after) = (
            self.curve(mean, t + step) for step in (-DIFFERENCE, DIFFERENCE)
        )
        slope = (slope_before + slope_after) / 2
        rates = np.concatenate([after - before, features * (slope_after - slope_before)]) / (2 * DIFFERENCE)
        along = slope + deviations @ rates
        for beta, change in zip(self.loadings @ direction, self.loadings @ turns.T, strict=True):
            yield beta * along + change[:, None] * slope
        yield from np.zeros((table.shape[1] - len(self.loadings), 1, 1))

    @property
    def is_shared(self) -> np.ndarray:
        return np.arange(self.size) >= self.curve_size + 2

    def started(self, direction: Vector) -> Vector:
        least_norm = self.loadings.T @ solve(self.loadings @ self.loadings.T, direction)
        return namespace(direction).concatenate([np.zeros(self.curve_size + 2), normalise(least_norm, self.gram)])

    def normals(self, coefficients: Vector) -> Matrix:
        radial = self.gram @ self.direction(coefficients)
        return namespace(radial).concatenate([np.zeros(self.curve_size + 2), radial])[None]

    def squared_turn(self, move: Vector) -> Scalar:
        turn = self.direction(move)
        return self.presence * (turn @ self.gram @ turn)

    def moved(self, coefficients: Vector, move: Vector) -> Vector:
        after = coefficients + move
        return namespace(after).concatenate([after[: self.curve_size + 2], normalise(self.direction(after), self.gram)])

    def laid(self, coefficients: Vector, features: Features, counted: Rows) -> Self:
        t = self.direction(coefficients) @ features
        slope = self.curve(coefficients, t)[2] if self.ladder is not None and self.is_leading else None
        return replace(self, ladder=lay(t, counted, self.rungs, slope))

    def bounded(self, coefficients: Vector, table: Table, counted: Rows) -> Self:
        t = table[:, : len(self.loadings)] @ (self.loadings @ self.direction(coefficients))
        return replace(self, nodes=quantile(t, np.linspace(0, 1, NODES), counted))

    def measures(self, mean: Vector, deviations: Array) -> Named:
        """The paper's parameters, for each draw. `norm` is that of a GP with the curve's variance and mean squared slope.

        A row's prediction moves with the link's size times the direction, so a draw's index is that product, normalised.
        """
        assert self.ladder is not None and self.nodes is not None
        xp, t = namespace(mean, deviations), self.nodes[1:-1]
        t = xp.concatenate([t, self.nodes[np.array([0, -1])]])
        basis = self.ladder.basis(t)
        basis -= basis.mean(axis=1, keepdims=True)
        step = 100 * DIFFERENCE
        rates = (self.ladder.basis(t + step) - self.ladder.basis(t - step)) / (2 * step)
        curves = (mean + deviations)[..., : self.curve_size]
        values, of_mean = curves @ basis, mean[: self.curve_size] @ basis
        gamma = (values**2).mean(axis=-1) + TINY
        norm = xp.sqrt(((curves @ rates) ** 2).mean(axis=-1) / (2 * gamma))

        size = values @ of_mean / (of_mean @ of_mean + TINY)
        turned = abs(size)[..., None] * self.direction(mean) + xp.sign(size)[..., None] * self.direction(deviations)
        beta = norm[..., None] * normalise(turned, self.gram) @ self.loadings.T
        return {"beta": beta, "norm": norm, "gamma": gamma}
