"""Censoring at known limits, or at a floor or ceiling: the curve is the quantile of a response that goes on past them.

Where that quantile lies within the limits, it does not matter how far past them a censored row is put. So such rows
count in full, as in Chernozhukov and Hong's estimator. The others count little, and only keep the curve past the limit.
"""

import numpy as np

from bqsim_jax.data.outliers import fences
from bqsim_jax.data.ties import Limits
from bqsim_jax.model.constants import FEWEST_COUNTED, HELD_COUNT, OUTSIDE_SHARE


def completed(fitted: np.ndarray, tau: float, y: np.ndarray, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """The latent response, and how much each row counts. Past a limit, noise is logistic, scaled by the other side."""
    floor, ceiling = limits
    if floor is None and ceiling is None:
        return y, np.ones(len(y))
    inside = np.clip(fitted, floor, ceiling) == fitted
    outside_rows = max(OUTSIDE_SHARE * inside.sum(), FEWEST_COUNTED - inside.sum())
    # Where limits differ, rows that lie within their own may hold the curve in place already.
    held = (fitted >= fitted[inside].min(initial=np.inf)) & (fitted <= fitted[inside].max(initial=-np.inf))
    counts = np.where(inside, 1, np.where(held, HELD_COUNT, min(outside_rows / (np.sum(~held) + 1), 1)))

    # The data cannot say how far past a limit the curve lies, and each completion could push it further.
    fitted = np.clip(fitted, y.min() - np.ptp(y), y.max() + np.ptp(y))
    latent, uniform = y.copy(), np.random.default_rng(0).uniform(1e-9, 1, len(y))
    for limit, sign, level in ((floor, 1, tau), (ceiling, -1, 1 - tau)):
        if limit is not None:
            residual, logit = sign * (y - fitted), np.log(level / (1 - level))
            at_limit = sign * (y - limit) <= 0
            above = np.maximum(residual, 0) * ~at_limit
            scale = np.average(np.minimum(above, fences(above)[1]), weights=counts) / -np.log(level) + 1e-9
            log_share = np.log(uniform) - np.logaddexp(0, -residual / scale - logit)
            drawn = fitted + sign * scale * (log_share - np.log1p(-np.exp(log_share)) - logit)
            latent = np.where(at_limit, drawn, latent)
    return latent, counts
