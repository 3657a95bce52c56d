"""Terms, whose sum is the quantile. A term is columns and blocks, and the estimator knows no more of it than that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bqsim_jax.estimation.extension import Growth
from bqsim_jax.estimation.ladder import Rungs
from bqsim_jax.estimation.shrinkage import Block
from bqsim_jax.numerics.arrays import TINY, Array, Features, Matrix, Rows, Scalar, Table, Vector, namespace
from bqsim_jax.runtime.pytrees import Node, static

DIFFERENCE = 1e-4  # the step of a central difference, on a standardised scale
LEVEL_VARIANCE = 100.0
# Degrees of freedom that a block keeps, so that its variance stays above 0: in the centre, at a tau and in the spread.
KEPT, KEPT_AT_TAU, KEPT_IN_SPREAD = 0.4, 0.5, 0.1
CHARGE = 0.12  # each finer rung keeps this many fewer, at a roughness of 1
DECAY, DEPARTURE_DECAY = 8.0, 3.0  # each rung's first variance over the next one's: in the centre, and at a tau
# In variances of the noise: the first variance of a tau's departure from the centre, and the least of a slope's.
DEPARTURE, SLOPE_DEPARTURE = 0.1, 0.3
MOST_DEPARTURE = 2.0  # on the first rung. A thin tail would otherwise buy its kept degrees of freedom at any size
LINEAR_DEPARTURE = 0.1  # a linear term's is the noise's variance, but at most this share of its own prior's
SPREAD_VARIANCE, MOST_SPREAD_VARIANCE = 0.3, 4.0  # of a block of the log spread: the first and the largest
LONGEST_TURN = 0.4  # of all directions in one step, in radians


def charges(rungs: Rungs, roughness: Scalar) -> list[Scalar]:
    """The degrees of freedom that each rung must earn. A low roughness makes them all dear."""
    return [CHARGE * ((np.log2(spacings) + 1) / roughness**2 - 1) for spacings in rungs]


def centre_rungs(counts: Sequence[int], charged: Sequence[Scalar], first: float = 1.0) -> list[Block]:
    """The blocks of rungs with these numbers of bumps, and these charges."""
    return [
        Block(count, first / DECAY**k, KEPT - charge)
        for k, (count, charge) in enumerate(zip(counts, charged, strict=True))
    ]


def departure_rungs(counts: Sequence[int], charged: Sequence[Scalar], noise_variance: Scalar) -> list[Block]:
    """The same for a tau's departure."""
    units = [noise_variance / DEPARTURE_DECAY**number for number in range(len(counts))]
    return [
        Block(count, DEPARTURE * unit, KEPT_AT_TAU - charge, most=MOST_DEPARTURE * unit)
        for count, unit, charge in zip(counts, units, charged, strict=True)
    ]


def spread_block(size: int, charge: Scalar = 0.0) -> Block:
    """One of the log spread."""
    return Block(size, SPREAD_VARIANCE, KEPT_IN_SPREAD - charge, most=MOST_SPREAD_VARIANCE)


@dataclass(frozen=True, eq=False)
class Term(Node):
    """A term that is linear in its coefficients. A new one gives `features`, `blocks` and `departure_blocks`."""

    def features(self, table: Table) -> Features:
        """What it needs of these rows."""
        raise NotImplementedError

    def blocks(self) -> list[Block]:
        """Its prior in the centre."""
        raise NotImplementedError

    def departure_blocks(self, noise_variance: Scalar) -> list[Block]:
        """The prior on a tau's departure from its start."""
        raise NotImplementedError

    def spread_blocks(self) -> list[Block]:
        """Those of its first columns, if the log spread is to have them too."""
        return []

    @cached_property
    def size(self) -> int:
        """The number of its coefficients."""
        return sum(block.size * block.copies for block in self.blocks())

    def linearise(self, coefficients: Vector, features: Features) -> tuple[Rows, Features]:
        """Its part of the quantile, and that part's gradient in the coefficients."""
        return coefficients @ features, features

    def value(self, coefficients: Vector, features: Features) -> Rows:
        """The first of those."""
        return self.linearise(coefficients, features)[0]

    def slopes(self, mean: Vector, deviations: Array, table: Table) -> Iterator[Array]:
        """Draws of its derivative in each column of the table, in a shape that broadcasts to (draws, rows)."""
        for step in DIFFERENCE * np.eye(table.shape[1]):
            rates = (self.features(table + step) - self.features(table - step)) / (2 * DIFFERENCE)
            moving = rates.any(axis=1)
            yield (mean + deviations)[:, moving] @ rates[moving] if moving.any() else np.zeros((1, 1))

    @property
    def is_shared(self) -> np.ndarray:
        """Which of its coefficients are the same at all taus, if they share an index."""
        return np.ones(self.size, bool)

    # A term that is not linear may need these too.

    def started(self, direction: Vector) -> Vector:
        """Its first coefficients, given the direction that a search has found."""
        return np.zeros(self.size)

    def normals(self, coefficients: Vector) -> Matrix:
        """Rows to which any step must be orthogonal."""
        return np.zeros((0, self.size))

    def squared_turn(self, move: Vector) -> Scalar:
        """Of the angle by which a step would turn it."""
        return 0.0

    def moved(self, coefficients: Vector, move: Vector) -> Vector:
        """The coefficients after a step."""
        return coefficients + move

    def laid(self, coefficients: Vector, features: Features, counted: Rows) -> Self:
        """With its basis laid out afresh for these rows."""
        return self

    def bounded(self, mean: Vector, deviations: Matrix, table: Table, counted: Rows, growth: Growth) -> Self:
        """Told where its rows end, so that it can go on beyond them."""
        return self


@dataclass(frozen=True, eq=False)
class Level(Term):
    """A constant."""

    def features(self, table: Table) -> Features:
        return namespace(table).ones((1, len(table)), table.dtype)

    def blocks(self) -> list[Block]:
        return [Block(1, LEVEL_VARIANCE)]

    def departure_blocks(self, noise_variance: Scalar) -> list[Block]:
        return [Block(1, LEVEL_VARIANCE * (1 + noise_variance))]

    def spread_blocks(self) -> list[Block]:
        return [Block(1, LEVEL_VARIANCE**2)]

    @property
    def is_shared(self) -> np.ndarray:
        return np.zeros(1, bool)


@dataclass(frozen=True, eq=False, kw_only=True)
class Linear(Term):
    """z'theta."""

    start: int = static()  # its columns of the table
    stop: int = static()
    sd: Scalar  # of each coefficient's prior

    def features(self, table: Table) -> Features:
        return table[:, self.start : self.stop].T

    def blocks(self) -> list[Block]:
        return [Block(self.stop - self.start, self.sd**2)]

    def departure_blocks(self, noise_variance: Scalar) -> list[Block]:
        return [
            Block(
                self.stop - self.start, namespace(noise_variance).minimum(noise_variance, LINEAR_DEPARTURE * self.sd**2)
            )
        ]


@dataclass(frozen=True, eq=False)
class Additive(Node):
    """A sum of terms, whose coefficients lie end to end. The first is the level."""

    terms: tuple[Term, ...]

    @cached_property
    def places(self) -> list[slice]:
        """Of each term's coefficients."""
        ends = np.cumsum([term.size for term in self.terms]).tolist()
        return [slice(end - term.size, end) for term, end in zip(self.terms, ends, strict=True)]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.places[-1].stop

    @property
    def is_shared(self) -> np.ndarray:
        """As for a term."""
        return np.concatenate([term.is_shared for term in self.terms])

    def split(self, coefficients: Array) -> list[tuple[Term, Array]]:
        """Each term, with its own part of the last axis."""
        return [(term, coefficients[..., place]) for term, place in zip(self.terms, self.places, strict=True)]

    def features(self, table: Table) -> tuple[Features, ...]:
        """Each term's."""
        return tuple(term.features(table) for term in self.terms)

    def linearise(self, coefficients: Vector, features: tuple[Features, ...]) -> tuple[Rows, Features]:
        """The quantile, and its gradient in the coefficients."""
        parts = [
            term.linearise(own, each) for (term, own), each in zip(self.split(coefficients), features, strict=True)
        ]
        values, columns = zip(*parts, strict=True)
        return sum(values), namespace(*columns).concatenate(columns)

    def value(self, coefficients: Vector, features: tuple[Features, ...]) -> Rows:
        """The first of those."""
        return sum(term.value(own, each) for (term, own), each in zip(self.split(coefficients), features, strict=True))

    def normals(self, coefficients: Vector) -> Matrix:
        """Rows to which any step must be orthogonal."""
        xp, rows = namespace(coefficients), [np.zeros((0, self.size))]
        for (term, own), place in zip(self.split(coefficients), self.places, strict=True):
            if len(normals := term.normals(own)):
                before, after = (np.zeros((len(normals), count)) for count in (place.start, self.size - place.stop))
                rows.append(xp.concatenate([before, normals, after], axis=1))
        return xp.concatenate(rows)

    def longest_share(self, move: Vector) -> Scalar:
        """Of a step, within which the linearisation holds."""
        return LONGEST_TURN / (abs(sum(term.squared_turn(own) for term, own in self.split(move))) + TINY) ** 0.5

    def moved(self, coefficients: Vector, move: Vector) -> Vector:
        """The coefficients after a step."""
        parts = [
            term.moved(own, move[place])
            for (term, own), place in zip(self.split(coefficients), self.places, strict=True)
        ]
        return namespace(*parts).concatenate(parts)

    def laid(self, coefficients: Vector, features: tuple[Features, ...], counted: Rows) -> Self:
        """With each basis laid out afresh."""
        parts = zip(self.split(coefficients), features, strict=True)
        return replace(self, terms=tuple(term.laid(own, each, counted) for (term, own), each in parts))

    def bounded(self, mean: Vector, deviations: Matrix, table: Table, counted: Rows, growth: Growth) -> Self:
        """With each term told where the rows end."""
        terms = (
            term.bounded(mean[own], deviations[:, own], table, counted, growth)
            for term, own in zip(self.terms, self.places, strict=True)
        )
        return replace(self, terms=tuple(terms))
