"""The open-faced sandwich (Shaby, 2014): draws are stretched about their mean, direction by direction.

One learning rate serves rows that are independent and equally weighted. Under clusters or sampling weights the score
has another covariance, the meat, than the information H that the posterior assumed. With Sigma the draws' covariance,
the stretched draws have the covariance Sigma + Sigma (meat - H) Sigma. Their mean does not move.
"""

from bqsim_jax.calibrate.clusters import Linearised, linearised
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Matrix, Rows, Scalar, Vector, namespace
from bqsim_jax.numerics.linalg import eigh, square_root


def student_factor(degrees: Scalar) -> Scalar:
    """The 97.5% point of Student's t over that of the normal, by the Cornish-Fisher expansion."""
    return 1 + 1.21 / degrees + 1.44 / degrees**2 + 1.3 / degrees**3


def kish_factor(weights: Rows) -> Scalar:
    """The design effect of weights that have mean 1, but for those of 0."""
    return weights @ weights / weights.sum()


def _meat(rows: Linearised, groups: Rows | None, weights: Rows) -> Matrix:
    """Under clusters, by the jackknife (CR3). Else what the weights imply, since the rate has Kish's factor."""
    if groups is None:
        return rows.information(weights / kish_factor(weights))
    scores, degrees = rows.left_out_scores(groups), namespace(groups).maximum(1.0 * groups.max(), 1)
    return student_factor(degrees) ** 2 * degrees / (degrees + 1) * scores @ scores.T


def stretch(posterior: Posterior, draws: Array, shares: Vector, groups: Rows | None, weights: Rows) -> Array:
    """What to add to draws of the coefficients, as (draws, coefficients). One mode's draws have all the `shares`."""
    xp, mean = namespace(draws), shares @ draws
    deviations = draws - mean
    root = square_root(deviations.T * shares @ deviations)
    rows = linearised(posterior, mean, root @ root, FIXED_SIGMA)
    information = rows.information()

    # Draws can spread further than a quadratic likelihood allows. Sigma is held to the inverse of H there.
    ratios, axes = eigh(root @ information @ root)
    root = root @ axes / xp.sqrt(xp.maximum(ratios, 1))
    rows = rows._replace(covariance=root @ root.T)

    excess = root.T @ (_meat(rows, groups, weights) - information)
    growth, axes = eigh(excess @ root)
    # (sqrt(1 + growth) - 1) / growth, in a form that needs no inverse of Sigma.
    gain = 1 / (1 + xp.sqrt(xp.maximum(1 + growth, 0)))
    return deviations @ (root @ (axes * gain) @ axes.T @ excess).T
