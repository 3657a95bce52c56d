"""An index in clumps: a 0/1 column has so large a part in it that its rows lie apart from all others.

Each clump then has a curve of its own. A wider gap with a rougher link gives the same curves, so the data cannot fix
the gap, and chains would wander along it. It is held near its estimate, like any variance under empirical Bayes. The
norm stays free, and with it the roughness of each curve.
"""

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.model.constants import CLUMP_DISTANCE, GAP_SD
from bqsim_jax.model.index import Gaps
from bqsim_jax.numerics.arrays import Rows, Scalar, namespace
from bqsim_jax.numerics.control import over
from bqsim_jax.numerics.robust import extremes


def with_gaps_free(fit: Approximation) -> Approximation:
    """With no such prior. Under a trace, where any index may come to have gaps, it is one that holds nothing."""
    xp, p = namespace(fit.mean), fit.posterior.x.shape[1]
    return fit._replace(posterior=fit.posterior.with_index(gaps=None if xp is np else Gaps(xp.zeros(p), xp.zeros(p))))


def _mean_and_variance(index: Rows, members: Rows) -> tuple[Scalar, Scalar]:
    share = members / namespace(index).maximum(members.sum(), 1)
    mean = share @ index
    return mean, share @ (index - mean) ** 2


def _stands_apart(column: Rows, index: Rows, counted: Rows) -> Scalar:
    """Whether the column has two values whose rows' indices are far apart, by Fisher's discriminant ratio."""
    is_low, is_high = (counted & (column == value) for value in extremes(column, counted))
    low_mean, low_variance = _mean_and_variance(index, is_low)
    high_mean, high_variance = _mean_and_variance(index, is_high)
    sd = (low_variance + high_variance) ** 0.5
    has_two_values = ((is_low | is_high) == counted).all()
    return has_two_values & (sd > 1e-5) & (abs(high_mean - low_mean) > CLUMP_DISTANCE * sd)


def with_gaps_held(fit: Approximation) -> tuple[Scalar, Approximation]:
    """Whether there is any such gap, and the fit under a prior that holds it. A linear mean leaves none free."""
    posterior, term = fit.posterior, fit.posterior.index
    if term.mean_sds[1] or len(fit.gaussians) > 1:
        return False, fit
    direction = posterior.direction(fit.gaussians[0].mean)
    index = posterior.x @ direction
    is_apart = over(lambda column: _stands_apart(column, index, posterior.counted), posterior.x.T)
    covariances = term.gram @ direction
    sds = GAP_SD * (term.gram.diagonal() - covariances**2)
    held = posterior.with_index(gaps=Gaps(abs(covariances), is_apart / (sds**2 + 1e-18)))
    return is_apart.any(), fit._replace(posterior=held)
