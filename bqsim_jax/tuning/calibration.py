"""From a task's data to the loss that is sampled, and a survey of its posterior."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.model.spec import Model
from bqsim_jax.tuning.standin import Problem
from bqsim_jax.tuning.survey import Survey, survey


class Prepared(NamedTuple):
    """A problem ready to sample."""

    problem: Problem
    survey: Survey
    offset: float  # what has been taken from the response, and goes back on the link


def prepare(x, y, z, weights, groups, tau, model: Model, largest_basis: int, starts=None) -> Prepared:
    n = len(y)
    z = np.zeros((n, 0)) if z is None else z
    weights = np.ones(n) if weights is None else weights
    offset = float(np.quantile(y, tau)) if model.calibrated else 0.0
    problem = Problem(x, y - offset, z, weights, np.zeros(n), tau, model, x.T @ x / (n - 1), True)
    found = survey(problem, largest_basis, starts)
    if model.calibrated:
        from dataclasses import replace

        problem = replace(problem, weight=weights / (1.4 * found.peaks[0].sigma), free_scale=False)
    return Prepared(problem, found, offset)
