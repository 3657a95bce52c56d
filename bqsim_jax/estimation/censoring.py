"""Responses at a limit: the curve is the quantile of a latent response that goes on past it.

Where that quantile lies within the limits, it does not matter how far past them a censored row is put. So such rows
count in full, as in Chernozhukov and Hong's estimator. The others count less the further past the limit it lies.
"""

from functools import partial

from bqsim_jax.data.ordering import evenly_spread
from bqsim_jax.data.outliers import fences
from bqsim_jax.data.ties import at_limits
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.numerics.arrays import TINY, Rows, Scalar, namespace
from bqsim_jax.numerics.control import branch, over
from bqsim_jax.numerics.robust import extremes

FADE = 3.0  # a row's weight falls by e to this power, for each spread by which its quantile lies past a limit
LEAST_SEEN = 0.02


def seen_weights(fitted: Rows, spread: Rows, data: Observed) -> Rows:
    """The rows' weights, times the share of each one's information that its limits leave."""
    xp = namespace(fitted)

    def faded() -> Rows:
        past = xp.maximum(xp.maximum(data.floor - fitted, fitted - data.ceiling), 0)
        return data.weights * xp.maximum(xp.exp(-FADE * past / spread), LEAST_SEEN)

    return branch(data.shares_at_limits.any(), faded, lambda: data.weights)


def _errors_past_floor(weights: Rows, errors: Rows, tau: Scalar, is_at_floor: Rows) -> Rows:
    """Logistic errors whose tau quantile is 0, given that they lie under these. The errors above set their scale."""
    xp = namespace(errors)
    above = xp.maximum(errors, 0) * ~is_at_floor
    mean_above = weights @ xp.minimum(above, fences(above, weights > 0)[1]) / (weights.sum() + TINY)
    scale = mean_above / -xp.log(tau) + 1e-9
    logit = xp.log(tau / (1 - tau))
    log_share = xp.log(evenly_spread(len(errors))) - xp.logaddexp(0, -errors / scale - logit)
    return scale * (log_share - xp.log(-xp.expm1(log_share)) - logit)


def completed(fitted: Rows, spread: Rows, data: Observed) -> Rows:
    """The responses, with each one at a limit put somewhere past it. `fitted` is the centre."""
    xp, tau = namespace(fitted), data.central_tau

    def latent() -> Rows:
        is_at_limit = at_limits(data.y, data.limits)
        # The data cannot say how far past a limit the curve lies, and each completion could push it further.
        lowest, highest = extremes(data.y, data.counted)
        centre = fitted.clip(2 * lowest - highest, 2 * highest - lowest)
        errors = (data.y - centre) / spread
        past_floor = partial(_errors_past_floor, seen_weights(centre, spread, data))
        below, above = over(past_floor, xp.stack([errors, -errors]), xp.stack([tau, 1 - tau]), is_at_limit)
        return xp.where(
            is_at_limit[0], centre + spread * below, xp.where(is_at_limit[1], centre - spread * above, data.y)
        )

    return branch(data.shares_at_limits.any(), latent, lambda: data.y)
