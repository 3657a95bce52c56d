"""The open-faced sandwich (Shaby, 2014): draws are stretched about their mean, direction by direction.

One learning rate serves rows that are independent and equally weighted. Under clusters or sampling weights the score
has another covariance, the meat, than the information H that the posterior assumed. With Sigma the draws' covariance,
the stretched draws have the covariance Sigma + Sigma (meat - H) Sigma. Their mean does not move.
"""

import numpy as np

from bqsim_jax.approximate.gaussian import square_root
from bqsim_jax.calibrate.clusters import Linearised
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.posterior import Posterior


def student_factor(degrees: int) -> float:
    """The 97.5% point of Student's t over that of the normal, by the Cornish-Fisher expansion."""
    return 1 + 1.21 / degrees + 1.44 / degrees**2 + 1.3 / degrees**3


def _meat(rows: Linearised, groups: np.ndarray | None, weights: np.ndarray) -> np.ndarray:
    """Under clusters, by the jackknife (CR3). Else what the weights imply, since the rate has Kish's factor."""
    if groups is None:
        return rows.information(weights / np.mean(weights**2))
    scores = rows.left_out_scores(groups)
    count = scores.shape[1]
    return student_factor(max(count - 1, 1)) ** 2 * (1 - 1 / max(count, 2)) * scores @ scores.T


def stretch(posterior: Posterior, draws: np.ndarray, groups: np.ndarray | None, weights: np.ndarray) -> np.ndarray:
    """What to add to one mode's draws of the coefficients, as (draws, coefficients)."""
    mean = draws.mean(axis=0)
    deviations = draws - mean
    root = square_root(deviations.T @ deviations / len(draws))
    rows = Linearised(posterior, mean, root @ root, FIXED_SIGMA)
    information = rows.information()

    # Draws can spread further than a quadratic likelihood allows. Sigma is held to the inverse of H there.
    shares, axes = np.linalg.eigh(root @ information @ root)
    root = root @ axes / np.sqrt(np.maximum(shares, 1))
    rows.covariance = root @ root.T

    excess = root.T @ (_meat(rows, groups, weights) - information)
    growth, axes = np.linalg.eigh(excess @ root)
    # (sqrt(1 + growth) - 1) / growth, in a form that needs no inverse of Sigma.
    gain = 1 / (1 + np.sqrt(np.maximum(1 + growth, 0)))
    return deviations @ (root @ (axes * gain) @ axes.T @ excess).T
