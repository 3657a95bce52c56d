"""A table as the default model's estimator sees it."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.robust import weighted_quantile
from bqsim_jax.calibrate.structure import Structure
from bqsim_jax.data.ties import Limits, at_limits
from bqsim_jax.model.constants import CENSORED_ROUNDS


class Problem(NamedTuple):
    """What the estimator must know beside the terms and their priors. Rows are in canonical order."""

    y: np.ndarray  # (rows,) standardised, with its ties broken
    weights: np.ndarray  # (rows,) of mean 1
    groups: np.ndarray | None  # (rows,) cluster numbers from 0
    limits: Limits
    least_bandwidth: float
    largest_basis: int
    adaptive: bool  # whether the data choose the link's warp and smoothness
    structure: Structure

    @property
    def central_tau(self) -> float:
        """The middle of the responses that lie within the limits: 0.5, if all do."""
        at_floor, at_ceiling = at_limits(self.y, self.limits).mean(axis=1)
        return float((1 + at_floor - at_ceiling) / 2)

    @property
    def rounds(self) -> int:
        """Of calibration at one tau. Rows at a limit are completed from the last fit, and so need more."""
        return 1 + CENSORED_ROUNDS * bool(at_limits(self.y, self.limits).any())

    def offset(self, tau: float) -> float:
        """The response's own quantile, about which the link varies."""
        return float(weighted_quantile(self.y, tau, self.weights))
