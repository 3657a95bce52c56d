"""Smooth terms: curves of single columns, each on a ladder."""

from dataclasses import dataclass, replace
from typing import Self

from bqsim_jax.estimation import terms
from bqsim_jax.estimation.ladder import LINES, Ladder, Rungs, bump_counts, cyclic_basis, lay
from bqsim_jax.estimation.shrinkage import Block
from bqsim_jax.estimation.terms import Term, charges, spread_block
from bqsim_jax.numerics.arrays import TINY, Array, Features, Matrix, Rows, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import over
from bqsim_jax.numerics.robust import extremes
from bqsim_jax.runtime.pytrees import static

ASKED_RUNGS, CYCLIC_RUNGS, SOUGHT_RUNGS = (2, 4, 8, 16, 32), (4, 8, 16, 32), (4, 8)
SPREAD_RUNGS = 3  # the log spread has the first rungs of a curve that was asked for
FIRST_VARIANCE, SOUGHT_VARIANCE = 4.0, 0.003  # of a curve's first block; and of each, for one that nobody asked for


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(Term):
    """Curves of one kind, perhaps each times a gate. Their coefficients alternate. Arrays are led by the curve.

    A curve has mean 0 over its rows. Beyond them it is constant, unless it is a cycle.
    """

    rungs: Rungs = static()
    period: float = static(default=0.0)  # 0 for a curve that is no cycle
    variant: int = static(default=-1)  # as in `Curve`
    columns: Vector  # places in the table
    gates: Matrix  # each gate's coefficient on each column, and then its constant
    roughness: Scalar
    ladder: Ladder | None = None
    ends: Matrix = None  # the least and the greatest value
    trends: Array = None  # (curves, functions, 2): the constant and the slope taken from each function
    scales: Vector = None  # which make the prior free of a gate's units. 0 for a column that can have no curve

    @property
    def is_sought(self) -> bool:
        """Whether the data are to say if there is any curve at all."""
        return self.rungs == SOUGHT_RUNGS

    def _levels(self) -> tuple[list[int], list[Scalar]]:
        """Of the lines and then of each rung: the numbers of functions, and the charges."""
        charged = charges(self.rungs, self.roughness)
        return (list(self.rungs), charged) if self.period else ([LINES, *bump_counts(self.rungs)], [0.0, *charged])

    def blocks(self) -> list[Block]:
        blocks = terms.centre_rungs(*self._levels(), FIRST_VARIANCE)
        if self.is_sought:
            return [block._replace(first=SOUGHT_VARIANCE, copies=len(self.columns)) for block in blocks]
        return blocks

    def departure_blocks(self, noise_variance: Scalar) -> list[Block]:
        if self.is_sought:
            return [Block(self.size, terms.DEPARTURE * noise_variance * SOUGHT_VARIANCE, terms.KEPT_AT_TAU)]
        return terms.departure_rungs(*self._levels(), noise_variance)

    def spread_blocks(self) -> list[Block]:
        return [] if self.is_sought else list(map(spread_block, *self._levels()))[: 1 + SPREAD_RUNGS]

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
