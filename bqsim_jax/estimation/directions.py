"""The search for a direction on the ranks of a response, where no far value has any more say than a near one."""

from bqsim_jax.approximate.polynomial import Sample
from bqsim_jax.approximate.search import MOST_ROWS, search
from bqsim_jax.data.ordering import subsample
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.numerics.arrays import Matrix, Rows, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import traced_once
from bqsim_jax.numerics.robust import median_regression, mid_ranks, moments, quantile

FEATURE_REACH = 5.0  # the search holds columns within this many sds
# A long polynomial can gain a little from any direction that splits the rows into clumps, and lose much on new rows. So
# the linear trend has this head start in log likelihood, and as much again at one for each predictor.
HEAD_START = 10


def without(beside: Table, x: Table, y: Rows, weights: Rows) -> Rows:
    """The response less these columns' part of a median regression on all."""
    xp = namespace(x)
    design = xp.column_stack([beside, x, xp.ones(len(y))])
    coefficients = median_regression(design.T, y - quantile(y, 0.5, weights > 0), weights)
    return y - beside @ coefficients[: beside.shape[1]]


@traced_once
def find_direction(x: Table, y: Rows, weights: Rows, gram: Matrix, roughness: Scalar) -> Vector:
    """One of sd 1. The search sees the columns in the order of their trends, so their own order means nothing."""
    xp, some = namespace(x), subsample(len(y), MOST_ROWS)
    x, y, weights = x[some].clip(-FEATURE_REACH, FEATURE_REACH), y[some], weights[some]
    counted = weights > 0
    weights = weights * counted.sum() / weights.sum()
    ranks = mid_ranks(y, weights)
    mean, sd = moments(ranks, counted)
    scores = (ranks - mean) / (sd + 1e-6)

    trends = (weights * scores) @ x
    order = xp.argsort(-abs(trends))
    signs = xp.where(trends[order] < 0, -1, 1)
    gram = gram[order][:, order] * signs * signs[:, None]
    sample = Sample(x[:, order] * signs, x[:, :0], CheckLoss(scores, weights, 0.5), gram, roughness)
    return (search(sample, count=1, head_start=HEAD_START + min(x.shape[1], HEAD_START)).directions[0] * signs)[
        xp.argsort(order)
    ]
