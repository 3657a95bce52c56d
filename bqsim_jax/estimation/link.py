"""The term of an index: a curve on a ladder, of a weighted sum of the predictors.

Its coefficients are the ladder's, then the extension's, and then the direction. The direction has sd 1, and each step
is tangent to that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bqsim_jax.estimation import terms
from bqsim_jax.estimation.extension import BEYOND_SD, SIDES, Extension, Growth
from bqsim_jax.estimation.ladder import LINES, Ladder, Rungs, bump_counts, lay
from bqsim_jax.estimation.shrinkage import LEAST_VARIANCE, Block
from bqsim_jax.estimation.terms import DIFFERENCE, Additive, Term, charges, spread_block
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
# A tau's turn from its start keeps these degrees of freedom: for each predictor but one, and at most. Its variance,
# summed over the predictors, starts at the first of the next two, and is at least the second over their number.
KEPT_IN_TURN, MOST_KEPT_IN_TURN = 0.8, 4.0
FIRST_TURN, LEAST_TURN = 0.3, 3.0
NODES = 33  # quantiles of the index, at which a link's draws are measured


@dataclass(frozen=True, eq=False, kw_only=True)
class Link(Term):
    """eta(x'beta), where beta = loadings @ direction."""

    rungs: Rungs = static()
    loadings: Matrix  # (predictors, directions): they give every level of a factor a place in the prior
    gram: Matrix  # the covariance of the predictors times the loadings
    roughness: Scalar
    presence: Scalar  # 0 for an index that is not in the fit, and else 1
    ladder: Ladder = None  # type: ignore[assignment]  # until it is laid
    nodes: Vector = None  # these two once it is fitted
    extension: Extension | None = None

    @cached_property
    def curve_size(self) -> int:
        """The number of the ladder's coefficients."""
        return LINES + sum(bump_counts(self.rungs))

    @cached_property
    def size(self) -> int:
        return self.curve_size + SIDES + len(self.gram)

    @property
    def is_leading(self) -> bool:
        """Whether it is the first index."""
        return self.rungs == LEADING_RUNGS

    @property
    def is_shared(self) -> np.ndarray:
        return np.arange(self.size) >= self.curve_size + SIDES

    def further(self) -> Self:
        """Another link of the same predictors, on a shorter ladder. It is absent, and not yet laid."""
        return replace(self, rungs=FURTHER_RUNGS, presence=0 * self.presence, ladder=None)  # type: ignore[arg-type]

    def direction(self, coefficients: Array) -> Array:
        """That part of the last axis."""
        return coefficients[..., self.curve_size + SIDES :]

    def blocks(self) -> list[Block]:
        share = 1.0 if self.is_leading else FURTHER_VARIANCE
        line = Block(1, share, terms.KEPT)
        trend = Block(1, TREND_VARIANCE) if self.is_leading else line
        rungs = terms.centre_rungs(bump_counts(self.rungs), charges(self.rungs, self.roughness), share)
        direction = Block(len(self.gram), 0.5, terms.KEPT, most=1.0, is_index=True)
        return [line, trend, *rungs, Block(SIDES, LEAST_VARIANCE), direction]

    def departure_blocks(self, noise_variance: Scalar) -> list[Block]:
        """The leading link's slope and direction stay nearly free."""
        count, of_slope = len(self.gram), terms.SLOPE_DEPARTURE * noise_variance
        lines = Block(LINES, of_slope, terms.KEPT_AT_TAU)
        rungs = terms.departure_rungs(bump_counts(self.rungs), charges(self.rungs, self.roughness), noise_variance)
        turn = Block(count, FIRST_TURN / count, terms.KEPT_AT_TAU, most=1.0, is_index=True)
        if self.is_leading:
            lines, least = lines._replace(least=of_slope), LEAST_TURN / count**2
            kept = min(KEPT_IN_TURN * (count - 1), MOST_KEPT_IN_TURN)
            turn = turn._replace(first=max(turn.first, least), kept=kept, least=least)
        return [lines, *rungs, Block(SIDES, BEYOND_SD**2), turn]

    def spread_blocks(self) -> list[Block]:
        """The log spread follows the asinh, and not the index itself, which a far row would carry off."""
        rungs = list(map(spread_block, bump_counts(self.rungs), charges(self.rungs, self.roughness)))
        return [Block(1, LEAST_VARIANCE), spread_block(1), *rungs[:SPREAD_RUNGS]] if self.is_leading else []

    def features(self, table: Table) -> Features:
        return self.loadings.T @ table[:, : len(self.loadings)].T

    def curve(self, coefficients: Vector, t: Rows) -> tuple[Rows, Features, Rows]:
        """At these values of the index: the link, its columns for all but the direction, and its slope."""
        if self.extension is not None:
            return self.extension.curve(self.ladder, coefficients[: self.curve_size + SIDES], t)
        xp, of_ladder = namespace(t, coefficients), coefficients[: self.curve_size]
        basis, slope = self.ladder.basis_and_slope(t, of_ladder)
        return of_ladder @ basis, xp.concatenate([basis, xp.zeros((SIDES, len(t)))]), slope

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
        turns = self.direction(deviations)
        turns = turns - np.outer(turns @ self.gram @ direction, direction)  # only their tangent part moves a row
        _, before, slope_before = self.curve(mean, direction @ features - DIFFERENCE)
        _, after, slope_after = self.curve(mean, direction @ features + DIFFERENCE)
        slope = (slope_before + slope_after) / 2
        rises = deviations[:, : len(after)] @ (after - before) + turns @ (features * (slope_after - slope_before))
        along = slope + rises / (2 * DIFFERENCE)
        for beta, change in zip(self.loadings @ direction, self.loadings @ turns.T, strict=True):
            yield beta * along + change[:, None] * slope
        yield from np.zeros((table.shape[1] - len(self.loadings), 1, 1))

    def started(self, direction: Vector) -> Vector:
        least_norm = self.loadings.T @ solve(self.loadings @ self.loadings.T, direction)
        flat = np.zeros(self.curve_size + SIDES)
        return namespace(direction).concatenate([flat, normalise(least_norm, self.gram)])

    def normals(self, coefficients: Vector) -> Matrix:
        radial = self.gram @ self.direction(coefficients)
        return namespace(radial).concatenate([np.zeros(self.curve_size + SIDES), radial])[None]

    def squared_turn(self, move: Vector) -> Scalar:
        turn = self.direction(move)
        return self.presence * (turn @ self.gram @ turn)

    def moved(self, coefficients: Vector, move: Vector) -> Vector:
        after = coefficients + move
        direction = normalise(self.direction(after), self.gram)
        return namespace(after).concatenate([after[: self.curve_size + SIDES], direction])

    def laid(self, coefficients: Vector, features: Features, counted: Rows) -> Self:
        t = self.direction(coefficients) @ features
        slope = self.curve(coefficients, t)[2] if self.ladder is not None and self.is_leading else None
        return replace(self, ladder=lay(t, counted, self.rungs, slope))

    def bounded(self, mean: Vector, deviations: Matrix, table: Table, counted: Rows, growth: Growth) -> Self:
        t = table[:, : len(self.loadings)] @ (self.loadings @ self.direction(mean))
        nodes, own = quantile(t, np.linspace(0, 1, NODES), counted), slice(self.curve_size)
        extension = Extension.of(self.ladder, nodes[np.array([0, -1])], mean[own], deviations[:, own], growth)
        return replace(self, nodes=nodes, extension=extension)

    def at_nodes(self, coefficients: Array) -> Array:
        """The link, less its mean, along a last axis."""
        basis = self.ladder.basis(self.nodes)
        return coefficients[..., : self.curve_size] @ (basis - basis.mean(axis=1, keepdims=True))

    def measures(self, mean: Vector, deviations: Array, is_shared: bool) -> Named:
        """The paper's parameters. `norm` is that of a GP with the drawn curve's variance and mean squared slope.

        A prediction moves with the link's size times the direction, so a draw's index is that product, normalised.
        An index that taus share has no size of its own.
        """
        xp, drawn = namespace(mean, deviations), mean + deviations
        values, of_mean = self.at_nodes(drawn), self.at_nodes(mean)
        gamma = (values**2).mean(axis=-1) + TINY
        slopes = drawn[..., : self.curve_size] @ self.ladder.slopes(self.nodes)
        norm = xp.sqrt((slopes**2).mean(axis=-1) / (2 * gamma))

        size = 1.0 if is_shared else (values @ of_mean / (of_mean @ of_mean + TINY))[..., None]
        turned = abs(size) * self.direction(mean) + xp.sign(size) * self.direction(deviations)
        return {"beta": norm[..., None] * normalise(turned, self.gram) @ self.loadings.T, "norm": norm, "gamma": gamma}


def links_of(model: Additive) -> list[tuple[Link, slice]]:
    """Each with the place of its coefficients."""
    return [(term, place) for term, place in zip(model.terms, model.places, strict=True) if isinstance(term, Link)]
