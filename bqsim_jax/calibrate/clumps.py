"""An index in clumps: a 0/1 column has so large a part in it that its rows lie apart from all others.

Each clump then has a curve of its own. A wider gap with a rougher link gives the same curves, so the data cannot fix
the gap, and chains would wander along it. It is held near its estimate, like any variance under empirical Bayes. The
norm stays free, and with it the roughness of each curve.
"""

import numpy as np

from bqsim_jax.approximate.gaussian import PROBES, Approximation, deviates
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
    xp, best, p = namespace(fit.mean), fit.gaussians[0], len(term.gram)
    # A vague direction may split the rows by chance, so each column is judged where it has its least part.
    probable = best.directions(posterior, deviates(PROBES, p))
    indices, least = probable @ posterior.x.T, abs(probable @ term.gram).argmin(axis=0)
    is_apart = over(lambda j: _stands_apart(posterior.x[:, j], indices[least[j]], posterior.counted), xp.arange(p))
    covariances = term.gram @ posterior.direction(best.mean)
    sds = GAP_SD * (term.gram.diagonal() - covariances**2)
    held = posterior.with_index(gaps=Gaps(abs(covariances), is_apart / (sds**2 + 1e-18)))
    return is_apart.any(), fit._replace(posterior=held)
