"""The check of an approximation, by importance sampling against the exact posterior."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.direction import log_sum_exp
from bqsim_jax.numerics.arrays import Array, namespace
from bqsim_jax.samplers import modes
from bqsim_jax.samplers.variational import psis


class Check(NamedTuple):
    """What importance sampling says of the approximation."""

    pareto_k: Array  # the tail of the ratios: where it is heavy, the posterior has mass that the draws seldom reach
    kl_divergence: Array  # from the approximation to the posterior
    index_shift: Array  # the most that the ratios move a component of the index, in its sds

    @property
    def passed(self) -> Array:
        """Whether each measure is within its limit."""
        return (self.pareto_k <= LIMITS[0]) & (self.kl_divergence <= LIMITS[1]) & (self.index_shift <= LIMITS[2])


# The usual limit of k is 0.7. Its standard error of about 0.2 is added, or a tenth of good fits would fail by chance.
LIMITS = (0.9, 1.0, 0.5)


def check(beta: Array, log_ratios: Array) -> Check:
    """Given draws of the approximation, and the log of the posterior over it at each."""
    xp = namespace(beta)
    smoothed, k = psis.smooth(log_ratios)
    index, total = modes.aligned_index(beta), log_sum_exp(smoothed)
    shift = abs(xp.exp(smoothed - total) @ index - index.mean(axis=0)) / (index.std(axis=0) + 1e-5)
    return Check(k, total - np.log(len(smoothed)) - log_ratios.mean(), shift.max())
