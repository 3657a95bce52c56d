"""Smooth terms: curves of single columns, each on a ladder."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bqsim_jax.estimation import terms
from bqsim_jax.estimation.ladder import LINES, Ladder, Rungs, bump_counts, cyclic_basis, lay
from bqsim_jax.estimation.shrinkage import Block
from bqsim_jax.estimation.terms import Term, charges, spread_block
from bqsim_jax.numerics.arrays import TINY, Array, Features, Matrix, Rows, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import over
from bqsim_jax.numerics.robust import extremes
from bqsim_jax.runtime.pytrees import static

ASKED_RUNGS, CYCLIC_RUNGS, SOUGHT_RUNGS = (1, 2, 4, 8, 16, 32), (4, 8, 16, 32), (2, 4)
SPREAD_RUNGS = 3  # the log spread has the first rungs of a curve that was asked for
SOUGHT_VARIANCE = 0.003  # the first of each block of a curve that nobody asked for


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    """Curves of one kind, perhaps each times a gate. Their coefficients alternate. Arrays are led by the curve.

    A curve has mean 0 over its rows. Beyond them it is constant, unless it is a cycle.
    """

    rungs: Rungs = static()
    period: float = static()  # 0 for a curve that is no cycle
    variant: int = static()  # as in `Curve`
    columns: Vector  # places in the table
    gates: Matrix  # each gate's coefficient on each column, and then its constant
    roughness: Scalar
    ladder: Ladder | None = None
    ends: Matrix | None = None  # the least and the greatest value
    trends: Array | None = None  # (curves, functions, 2): the constant and the slope taken from each function
    scales: Vector | None = None  # which make the prior free of a gate's units. 0 for a column that can have no curve

    @property
    def is_sought(self) -> bool:
        """Whether the data are to say if there is any curve at all."""
        return self.rungs == SOUGHT_RUNGS

    def _levels(self) -> list[tuple[int, float, Scalar]]:
        """The lines and then each rung: its number of functions, its first variance, and its charge."""
        variances = (terms.DECAY ** -np.arange(len(self.rungs), dtype=float)).tolist()
        counts = self.rungs if self.period else bump_counts(self.rungs)
        rungs = list(zip(counts, variances, charges(self.rungs, self.roughness), strict=True))
        return rungs if self.period else [(LINES, 1.0, 0.0), *rungs]

    def blocks(self) -> list[Block]:
        if self.is_sought:
            copies = len(self.columns)
            return [
                Block(count, SOUGHT_VARIANCE, terms.KEPT - charge, copies=copies) for count, _, charge in self._levels()
            ]
        return [Block(count, variance, terms.KEPT - charge) for count, variance, charge in self._levels()]

    def departure_blocks(self, noise_variance: Scalar) -> list[Block]:
        first = terms.DEPARTURE * noise_variance
        if self.is_sought:
            return [Block(self.size, first * SOUGHT_VARIANCE, terms.KEPT_AT_TAU)]
        return [
            Block(count, first * variance, terms.KEPT_AT_TAU - charge) for count, variance, charge in self._levels()
        ]

    def spread_blocks(self) -> list[Block]:
        levels = [] if self.is_sought else self._levels()[: 1 + SPREAD_RUNGS]
        return [spread_block(count, charge) for count, _, charge in levels]

    def _functions(self, column: Rows, ladder: Ladder, ends: Vector) -> tuple[Features, Rows]:
        """Of one curve, before their trends are taken off; and the column as far as they follow it."""
        if self.period:
            return cyclic_basis(column / self.period, self.rungs), 0 * column
        held = namespace(column).clip(column, ends[0], ends[1])
        return ladder.basis(held), held

    def gate_values(self, table: Table) -> Features:
        """What each curve is multiplied by in each row."""
        return self.gates[:, :-1] @ table.T + self.gates[:, -1:]

    def fitted_to(self, table: Table, counted: Rows, has_line: Vector, may_bend: Vector) -> Self:
        """Laid out for these rows. A curve has no straight-line part unless it `has_line`."""
        xp = namespace(table)

        def of_curve(column: Rows, gate: Rows, has_line: Scalar) -> tuple[Ladder, Vector, Matrix, Scalar]:
            shares = counted * gate**2
            mean_square = shares.sum() / (shares > 1e-12).sum()
            ladder, ends = lay(column, shares > 1e-12, self.rungs), extremes(column, shares > 1e-12)
            functions, held = self._functions(column, ladder, ends)
            shares /= shares.sum()
            centred = held - shares @ held
            slopes = ~has_line * (functions @ (shares * centred)) / (shares @ centred**2 + TINY)
            constants = functions @ shares - slopes * (shares @ held)
            return ladder, ends, xp.stack([constants, slopes], axis=1), mean_square**-0.5

        ladder, ends, trends, scales = over(of_curve, table.T[self.columns], self.gate_values(table), has_line)
        return replace(self, ladder=ladder, ends=ends, trends=trends, scales=scales * may_bend)

    def functions(self, values: Features) -> Array:
        """Each curve's, without its gate, at its own row of values: (curves, functions, values)."""
        assert self.ladder is not None

        def of_curve(column: Rows, ends: Vector, trends: Matrix, scale: Scalar, *ladder: Array) -> Features:
            functions, held = self._functions(column, Ladder(*ladder), ends)
            return scale * (functions - trends[:, :1] - trends[:, 1:] * held)

        return over(of_curve, values, self.ends, self.trends, self.scales, *self.ladder)

    def features(self, table: Table) -> Features:
        gated = self.functions(table.T[self.columns]) * self.gate_values(table)[:, None]
        return gated.swapaxes(0, 1).reshape(self.size, len(table))
