"""Censoring at known limits, or at a floor or ceiling: the curve is the quantile of a response that goes on past them.

Where that quantile lies within the limits, it does not matter how far past them a censored row is put. So such rows
count in full, as in Chernozhukov and Hong's estimator. The others count little, and only keep the curve past the limit.
"""

from functools import partial
from typing import NamedTuple

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.calibrate.observed import Observed
from bqsim_jax.data.ordering import evenly_spread
from bqsim_jax.data.outliers import fences
from bqsim_jax.data.ties import at_limits
from bqsim_jax.model.constants import FEWEST_COUNTED, HELD_COUNT, OUTSIDE_SHARE
from bqsim_jax.numerics.arrays import Rows, Scalar, namespace
from bqsim_jax.numerics.control import branch, over
from bqsim_jax.numerics.robust import extremes


class Completed(NamedTuple):
    """The rows, about the response's own quantile."""

    fitted: Rows
    y: Rows  # the latent response
    weights: Rows
    count: Scalar  # of the rows, where those past a limit count for little


def _counts(fitted: Rows, data: Observed) -> Rows:
    xp = namespace(fitted)
    is_inside = data.counted & (xp.clip(fitted, *data.limits) == fitted)
    outside_rows = xp.maximum(OUTSIDE_SHARE * is_inside.sum(), FEWEST_COUNTED - is_inside.sum())
    # Where limits differ, rows that lie within their own may show the curve there already.
    lowest, highest = extremes(fitted, is_inside)
    is_shown = (fitted >= lowest) & (fitted <= highest)
    outside_count = xp.minimum(outside_rows / (xp.sum(data.counted & ~is_shown) + 1), 1)
    return data.counted * xp.where(is_inside, 1, xp.where(is_shown, HELD_COUNT, outside_count))


def _residuals_past_floor(counts: Rows, residual: Rows, tau: Scalar, is_at_floor: Rows) -> Rows:
    """Logistic noise whose tau quantile is 0, given that it lies under these residuals. Rows above set its scale."""
    xp = namespace(residual)
    above, logit = xp.maximum(residual, 0) * ~is_at_floor, xp.log(tau / (1 - tau))
    mean_above = xp.average(xp.minimum(above, fences(above, counts > 0)[1]), weights=counts)
    scale = mean_above / -xp.log(tau) + 1e-9
    log_share = xp.log(evenly_spread(len(residual))) - xp.logaddexp(0, -residual / scale - logit)
    return scale * (log_share - xp.log1p(-xp.exp(log_share)) - logit)


def _latent(fitted: Rows, tau: Scalar, counts: Rows, data: Observed) -> Rows:
    xp, y, is_at_limit = namespace(fitted), data.y, at_limits(data.y, data.limits)
    # The data cannot say how far past a limit the curve lies, and each completion could push it further.
    lowest, highest = extremes(y, data.counted)
    fitted = fitted.clip(2 * lowest - highest, 2 * highest - lowest)
    sides = xp.stack([y - fitted, fitted - y]), xp.stack([tau, 1 - tau]), is_at_limit
    below, above = over(partial(_residuals_past_floor, counts), *sides)
    return xp.where(is_at_limit[0], fitted + below, xp.where(is_at_limit[1], fitted - above, y))


def completed(fit: Approximation, tau: Scalar, data: Observed) -> Completed:
    """From a fit at this tau."""
    offset, fitted = data.offset(tau), fit.posterior.quantile(fit.mean)

    def of_censored() -> tuple[Rows, Rows]:
        counts = _counts(offset + fitted, data)
        return _latent(offset + fitted, tau, counts, data), counts

    latent, counts = branch(data.is_censored, of_censored, lambda: (data.y, 1.0 * data.counted))
    return Completed(fitted, latent - offset, data.weights * counts, counts.sum())
