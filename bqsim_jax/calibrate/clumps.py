"""An index in clumps: a 0/1 column has so large a part in it that its rows lie apart from all others.

Each clump then has a curve of its own. A wider gap with a rougher link gives the same curves, so the data cannot fix
the gap, and chains would wander along it. It is held near its estimate, like any variance under empirical Bayes. The
norm stays free, and with it the roughness of each curve.
"""

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.model.constants import GAP_SD
from bqsim_jax.model.index import Gaps


def _stands_apart(column: np.ndarray, index: np.ndarray) -> bool:
    """Whether the column has two values, whose rows' indices lie further apart than their sd within either."""
    is_high = column == column.max()
    if np.ptp(column[~is_high]) > 0:
        return False
    sd = np.hypot(index[is_high].std(), index[~is_high].std())
    low, high = index[is_high].min() - sd, index[is_high].max() + sd
    return bool(sd > 1e-6 and not np.any((low < index) & (index < high) & ~is_high))


def with_gaps_held(fit: Approximation) -> Approximation:
    """The same fit, under a prior that holds any such gap. A straight link has none to hold."""
    posterior, index = fit.posterior, fit.posterior.index
    direction = posterior.direction(fit.gaussians[0].mean)
    apart = np.array([_stands_apart(column, posterior.x @ direction) for column in posterior.x.T])
    if not apart.any() or index.mean_sds[1] or len(fit.gaussians) > 1:
        return fit
    covariances = index.gram @ direction
    sds = GAP_SD * (index.gram.diagonal() - covariances**2)
    return fit._replace(posterior=posterior.with_index(gaps=Gaps(abs(covariances), apart / (sds**2 + 1e-18))))
