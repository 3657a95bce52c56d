"""A link beyond its rows. The ladder goes on a little way, and then the curve is straight in the response's own units.

Its slope there is the mean slope of its outer part, as far as the data bear that out. Two more coefficients, which no
row informs, add to the slope on each side, so the band widens.
"""

from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.ladder import Ladder
from bqsim_jax.numerics.arrays import TINY, Features, Matrix, Rows, Scalar, Vector, namespace

SIDES = 2
# In shares of the rows' range: how far beyond them the ladder goes on, the outer part, and the last of that.
MARGIN, OUTER_SHARE, OUTERMOST_SHARE = 0.15, 0.5, 0.15
BEYOND_SD = 0.2  # of the slope about the outer part's, in sds of the response for one of the index
DOUBTED_SDS = 2.0  # an outer slope within this many of its sds of 0 is not followed at all
INWARDS = (1.0, -1.0)


class Growth(NamedTuple):
    """From its greatest value the response goes as (1 + power * rate * rise)^(1 / power), for a modelled rise."""

    rate: Scalar = 0.0  # 0 on a scale that does not grow faster than a line
    power: Scalar = 0.0  # 0 on the log scale, and 0.5 on the square root's

    def straightened(self, rise: Rows) -> tuple[Rows, Rows]:
        """The rise that is a line in the response's own units, with its derivative."""
        xp = namespace(rise)
        rate, power = self.rate + 1e-6, self.power + 1e-6
        log_ratio = xp.log1p(rate * xp.maximum(rise, 0))
        return xp.minimum(rise, 0) + xp.expm1(power * log_ratio) / (power * rate), xp.exp((power - 1) * log_ratio)


def _secants(ladder: Ladder, ends: Vector, share: float = OUTER_SHARE) -> Matrix:
    """What takes the ladder's coefficients to the mean slope of the part inside each end."""
    lengths = np.array(INWARDS) * (share * (ends[1] - ends[0]) + 1e-4)
    return (ladder.basis(ends + lengths) - ladder.basis(ends)) / lengths


class Extension(NamedTuple):
    """Its vectors are for the side below and the side above."""

    last_rows: Vector
    trust: Vector  # the share of the outer slope that the estimate follows
    rate: Scalar  # these two are the response's `Growth`
    power: Scalar

    @classmethod
    def of(cls, ladder: Ladder, last_rows: Vector, mean: Vector, deviations: Matrix, growth: Growth) -> "Extension":
        """Given the ladder's coefficients, whose covariance is deviations.T @ deviations."""
        xp, secants = namespace(mean), _secants(ladder, last_rows)
        doubt = DOUBTED_SDS**2 * ((deviations @ secants) ** 2).sum(axis=0) / ((mean @ secants) ** 2 + TINY)
        extension = cls(last_rows, 1 - xp.minimum(doubt, 1) ** 2, *map(xp.asarray, growth))
        # A curve that is levelling off does not grow steeper again.
        outer, outermost = (mean @ _secants(ladder, extension.ends, share) for share in (OUTER_SHARE, OUTERMOST_SHARE))
        return extension._replace(trust=extension.trust * xp.clip(outermost * outer / (outer**2 + TINY), 0, 1))

    @property
    def ends(self) -> Vector:
        """Of the ladder."""
        return self.last_rows - MARGIN * np.array(INWARDS) * (self.last_rows[1] - self.last_rows[0])

    def _straight(self, ladder: Ladder, coefficients: Vector, t: Rows) -> tuple[Rows, Features, Rows]:
        """`curve`, were it straight on the model's scale beyond the ends."""
        xp, (lowest, highest) = namespace(t, coefficients), self.ends
        basis, slope = ladder.basis_and_slope(xp.clip(t, lowest, highest), coefficients[:-SIDES])
        beyond = xp.stack([xp.minimum(t - lowest, 0), xp.maximum(t - highest, 0)])
        to_outer_slopes = xp.concatenate([_secants(ladder, self.ends), np.eye(SIDES)])
        outer_slopes = self.trust * (coefficients @ to_outer_slopes)
        value = coefficients[:-SIDES] @ basis + outer_slopes @ beyond
        columns = xp.concatenate([basis, 0 * beyond]) + to_outer_slopes @ beyond
        return value, columns, xp.where(beyond.any(axis=0), outer_slopes @ (beyond != 0), slope)

    def curve(self, ladder: Ladder, coefficients: Vector, t: Rows) -> tuple[Rows, Features, Rows]:
        """At these values of the index: the link, the columns by which its draws vary, and its slope."""
        value, columns, slope = self._straight(ladder, coefficients, t)
        last_values, last_columns, _ = self._straight(ladder, coefficients, self.last_rows)
        is_beyond = namespace(t).stack([t < self.last_rows[0], t > self.last_rows[1]])
        rise = value * is_beyond.any(axis=0) - last_values @ is_beyond
        straightened, flattening = Growth(self.rate, self.power).straightened(rise)
        of_rise = columns * is_beyond.any(axis=0) - last_columns @ is_beyond
        return value - rise + straightened, columns - (1 - flattening) * of_rise, slope * flattening
