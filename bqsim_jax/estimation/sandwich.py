"""What leverage, sampling weights and clusters do to a fit's variance.

One rate serves rows that are independent and equally weighted. Otherwise the score has another covariance, the meat,
than the information H that the posterior assumed, and the covariance Sigma becomes Sigma + Sigma (meat - H) Sigma.
"""

from bqsim_jax.estimation.loss import Loss
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.step import information
from bqsim_jax.numerics.arrays import TINY, Array, Features, Matrix, Rows, Scalar, Vector, namespace, sums_by
from bqsim_jax.numerics.control import repeat, when
from bqsim_jax.numerics.robust import extremes

JACKKNIFE_STEPS = 7  # leaving a cluster out multiplies its influence by at most 1 plus this
MOST_LEVERAGE = 0.8


def student_factor(degrees: Scalar) -> Scalar:
    """The 97.5% point of Student's t over that of the normal, by the Cornish-Fisher expansion."""
    return 1 + 1.21 / degrees + 1.44 / degrees**2 + 1.3 / degrees**3


def kish_factor(weights: Rows) -> Scalar:
    """The design effect of weights that have mean 1, but for those of 0."""
    return weights @ weights / weights.sum()


def needs_sandwich(data: Observed) -> Scalar:
    """Whether the rows are in clusters, or have unequal weights."""
    lightest, heaviest = extremes(data.weights, data.counted)
    return (heaviest > lightest) | (data.groups is not None)


def design_effects(data: Observed, is_below: Rows) -> Vector:
    """On the level, and then on each column's slope: Kish's, times Moulton's for equally correlated scores."""
    xp, of_weights = namespace(data.y), kish_factor(data.weights)
    if data.groups is None:
        return of_weights[None]
    counted = 1.0 * data.counted
    score = counted * (is_below - counted @ is_below / counted.sum())
    sizes = sums_by(data.groups, counted)
    covariance = (xp.sum(sums_by(data.groups, score) ** 2) - score @ score) / xp.maximum(sizes @ (sizes - 1), 1)
    correlation = xp.clip(covariance * counted.sum() / (score @ score + TINY), 0, 1)
    features = xp.vstack([data.weights, data.table.T * data.weights])
    alike = xp.sum(sums_by(data.groups, features) ** 2, axis=1) / (xp.sum(features**2, axis=1) + TINY)
    return of_weights * xp.maximum(1 + correlation * (alike - 1), 1)


def _left_out_scores(whitened: Features, score: Rows, curvature: Rows, groups: Rows) -> Array:
    """Each cluster's summed score at the fit that leaves it out, as (coefficients, clusters).

    That is (I - information_g covariance)^-1 times its score at the whole fit. The inverse's power series is cut
    short, which bounds the influence of a cluster that determines a part of the fit alone.
    """

    def one_more_term(_: Scalar, scores: Array) -> Array:
        influence = (scores[:, groups] * whitened).sum(axis=0)
        return sums_by(groups, whitened * (score + curvature * influence))

    return repeat(namespace(score), one_more_term, sums_by(groups, whitened * score), JACKKNIFE_STEPS)


def excess(whitened: Features, residual: Rows, loss: Loss, data: Observed) -> Matrix:
    """meat - H, given columns for coefficients whose posterior is standard normal. Clusters get the jackknife (CR3)."""
    xp = namespace(whitened)
    if data.groups is None:
        return (whitened * loss.information * (data.weights / kish_factor(data.weights) - 1)) @ whitened.T
    scores = _left_out_scores(whitened, loss.score(residual), loss.information, data.groups)
    degrees = xp.maximum(1.0 * (sums_by(data.groups, data.weights) > 0).sum() - 1, 1)
    meat = student_factor(degrees) ** 2 * degrees / (degrees + 1) * scores @ scores.T
    return meat - information(whitened, loss.information)


def widened_covariance(whitened: Features, residual: Rows, loss: Loss, data: Observed) -> Matrix:
    """For the same columns. A row that draws the fit towards itself counts as the jackknife would have it (HC3)."""
    xp = namespace(whitened)
    leverage = xp.minimum(xp.einsum("kr,kr->r", whitened, whitened) * loss.information, MOST_LEVERAGE)
    covariance = xp.eye(len(whitened)) + information(whitened, loss.information * ((1 - leverage) ** -2 - 1))
    return when(needs_sandwich(data), lambda plain: plain + excess(whitened, residual, loss, data), covariance)
