"""What a fit's mean curve says of it: whether it can be right, whether it beats a flat one, and the noise's scale."""

from typing import NamedTuple

from bqsim_jax.model.losses import check_loss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import InverseGamma
from bqsim_jax.model.spec import Model
from bqsim_jax.numerics.arrays import TINY, Array, Rows, Scalar, namespace
from bqsim_jax.numerics.robust import extremes, weighted_quantile

# An answer is wrong if its check loss is this many times a constant's, or it leaves the responses by this many ranges.
MOST_LOSS, MOST_OVERSHOOT = 1.5, 0.75
# The data fix a direction only if the link raises the mean log likelihood this far above a flat curve's best ...
LEAST_GAIN = 3.0
# ... and the index shares this much of its variance with that of its mode.
LEAST_AGREEMENT = 0.5


class Answer(NamedTuple):
    """The last check."""

    passes: Scalar
    loss: Scalar  # over a constant's
    overshoot: Scalar  # beyond the responses, in their range


def judge_answer(y: Rows, fitted: Rows, weights: Rows, tau: Scalar) -> Answer:
    """In the response's own units, the curve must stay near the responses, and rival a constant."""
    xp, counted = namespace(fitted), weights > 0
    (least, greatest), (lowest, highest) = extremes(y, counted), extremes(fitted, counted)
    overshoot = xp.maximum(xp.maximum(highest - greatest, least - lowest), 0) / (greatest - least)
    ours, of_constant = (check_loss(y - curve, tau) @ weights for curve in (fitted, weighted_quantile(y, tau, weights)))
    loss = ours / (xp.maximum(of_constant, 1e-9 * ours) + TINY * (ours == 0))
    return Answer((loss <= MOST_LOSS) & (overshoot <= MOST_OVERSHOOT), loss, overshoot)


def gain_over_flat(posterior: Posterior, some: Posterior, links: Array, rest: Rows) -> Scalar:
    """The mean log likelihood of draws of the link, less that of the best flat one.

    `links` (draws, rows) and the other terms' mean part `rest` are at `some` of the rows.
    """
    xp, loss = namespace(links), some.loss
    weights = loss.weight * posterior.loss.weight.sum() / loss.weight.sum()
    flat = weighted_quantile(loss.y - rest, loss.tau, weights)
    of_links, of_flat = (xp.mean(loss.value(curve + rest) @ weights) for curve in (links, flat))
    return posterior.log_likelihood(of_links) - posterior.log_likelihood(of_flat)


def derived_sigma(model: Model, residuals: Rows, weights: Rows, tau: Scalar) -> InverseGamma:
    """The law of the asymmetric Laplace scale, given a curve's residuals. The weights have mean 1."""
    return InverseGamma(model.a_sigma, model.b_sigma).updated(weights.sum(), check_loss(residuals, tau) @ weights)
