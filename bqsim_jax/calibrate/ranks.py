"""The search for directions on the ranks of a response, where no far value has any more say than a near one."""

from bqsim_jax.approximate.polynomial import Sample
from bqsim_jax.approximate.search import Starts, search
from bqsim_jax.model.constants import FEATURE_REACH, SEARCH_SHARES, SEARCH_TAIL
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.numerics.arrays import Matrix, Rows, Scalar, Table, namespace
from bqsim_jax.numerics.control import traced_once
from bqsim_jax.numerics.robust import median_regression, mid_ranks, moments, quantile


def _without(beside: Table, x: Table, y: Rows, weights: Rows) -> Rows:
    """The response less these columns' part of a median regression on all."""
    xp = namespace(x)
    design = xp.column_stack([beside, x, xp.ones(len(y))])
    coefficients = median_regression(design.T, y - quantile(y, 0.5, weights > 0), weights)
    return y - beside @ coefficients[: beside.shape[1]]


@traced_once
def search_by_ranks(
    x: Table,
    beside: Table,
    y: Rows,
    weights: Rows,
    tau: Scalar,
    gram: Matrix,
    roughness: Scalar = 1.0,
    *,
    count: int,
    sparse: bool = False,
) -> Starts:
    """Ranks far from tau count as equal, so that a direction which moves one tail alone is found there."""
    xp, counted = namespace(x), weights > 0
    weights = weights * counted.sum() / weights.sum()
    thinnest = xp.minimum(SEARCH_TAIL / counted.sum(), 0.5)
    tau = xp.clip(tau, thinnest, 1 - thinnest)

    ranks = mid_ranks(_without(beside, x, y, weights) if beside.size else y, weights)
    ranks = ranks.clip(1 - SEARCH_SHARES * (1 - tau), SEARCH_SHARES * tau)
    mean, sd = moments(ranks, counted)
    loss = CheckLoss((ranks - mean) / (sd + 1e-6), weights, tau)
    return search(
        Sample(x.clip(-FEATURE_REACH, FEATURE_REACH), beside[:, :0], loss, gram, roughness), count=count, sparse=sparse
    )
