"""Which round of the estimator it is, and so which of its optional steps are taken."""

from typing import NamedTuple

from bqsim_jax.approximate.search import Starts
from bqsim_jax.calibrate.observed import Observed
from bqsim_jax.model.constants import CENSORED_ROUNDS, LINK_ROUNDS, MOST_GROWTH
from bqsim_jax.numerics.arrays import Scalar, namespace


class Round(NamedTuple):
    """The first round starts from a guess, and the second is the first to see residuals of a fit at this tau."""

    tau: Scalar
    starts: Starts  # the directions that the search has found there
    is_centre: Scalar
    fewest: Scalar  # rounds
    most: Scalar
    number: Scalar = 0

    @classmethod
    def first(cls, tau: Scalar, starts: Starts, is_centre: Scalar, data: Observed) -> "Round":
        """Rows at a limit are completed from the last fit, and so need more rounds."""
        is_centre, fewest = namespace(tau).asarray(is_centre), 2 + CENSORED_ROUNDS * data.is_censored
        growth = (MOST_GROWTH + data.structure.indices[0]) * data.structure.may_grow
        return cls(tau, starts, is_centre, fewest, fewest + is_centre * (LINK_ROUNDS + growth))

    @property
    def is_first(self) -> Scalar:
        """Whether the last fit was a guess."""
        return self.number == 0

    @property
    def is_pilot(self) -> Scalar:
        """Whether the last fit was the pilot."""
        return self.is_centre & self.is_first

    @property
    def may_be_last(self) -> Scalar:
        """Whether the fewest rounds have been taken."""
        return self.number >= self.fewest - 1

    @property
    def learns_spread(self) -> Scalar:
        """A pilot's misfit would pass for uneven spread, and a tail has too few rows to show any."""
        return self.is_centre & ~self.is_first

    @property
    def may_change_terms(self) -> Scalar:
        """A change calls for one more round, whose loss suits it. A tail makes its changes in its first."""
        of_centre = self.may_be_last & (self.number < self.most - 1)
        return (self.is_centre & of_centre) | (~self.is_centre & self.is_first)
