"""How the noise's spread changes from row to row: a robust log-linear regression of the absolute residuals."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import inverse_cholesky
from bqsim_jax.approximate.robust import mid_ranks, weighted_quantile
from bqsim_jax.model.arrays import Array, namespace, repeat
from bqsim_jax.model.constants import (
    FEATURE_LIMIT,
    FREQUENCIES,
    OFFSET_SIZE,
    OUTLIER,
    ROWS_A_FREQUENCY,
    ROWS_A_TREND,
    SHAPE_EVIDENCE,
    SPREAD_STEPS,
    TREND_EVIDENCE,
)
from bqsim_jax.model.link import spline_basis
from bqsim_jax.model.posterior import Posterior

STEP_PENALTY = 0.1  # keeps a spline level where it has no rows


class Block(NamedTuple):
    """Features that are shrunk together."""

    features: Array  # (rows, features)
    evidence: float  # by this many of its sds, their chi-square must exceed its mean before they count at all


def _standardised(columns: Array, weight: Array) -> Array:
    centred = columns - weight @ columns / weight.sum()
    sd = (weight @ centred**2 / weight.sum()) ** 0.5
    return (centred / (sd + 1e-9)).clip(-FEATURE_LIMIT, FEATURE_LIMIT)


def _blocks(posterior: Posterior, direction: Array, weight: Array) -> list[Block]:
    """Trend, curvature and finer shapes along the index, and trends across it; as far as the rows can bear them."""
    xp, x, basis = namespace(direction), posterior.x, posterior.index.basis
    rows, columns = posterior.table.shape
    index = x @ direction

    along = _standardised(basis.place(direction @ basis.features(x))[:, None], weight)
    blocks = [Block(along, TREND_EVIDENCE), Block(along**2, TREND_EVIDENCE)]

    angle = np.pi * mid_ranks(index, weight)[:, None]
    borne = [np.array(frequencies) for frequencies in FREQUENCIES if frequencies[-1] * ROWS_A_FREQUENCY <= rows]
    blocks += [Block(xp.cos(angle * frequencies), SHAPE_EVIDENCE) for frequencies in borne]

    if 0 < (columns - 1) * ROWS_A_TREND <= rows:
        across = x - xp.outer(index, posterior.index.gram @ direction)
        others = np.arange(len(direction) - 1)
        independent = across[:, others + (others >= abs(direction).argmax())]  # all columns but the index's largest
        blocks.append(Block(_standardised(xp.hstack([independent, posterior.z]), weight), TREND_EVIDENCE))
    return blocks


def _shrunk(slopes: Array, variance: Array, evidence: float) -> Array:
    """Positive-part James-Stein shrinkage."""
    by_chance = len(slopes) + evidence * np.sqrt(2 * len(slopes))
    chi_square = slopes @ slopes / (variance + 1e-12)
    return slopes * (1 - by_chance / namespace(slopes).maximum(chi_square, by_chance))


def log_spread(posterior: Posterior, direction: Array, deviation: Array, weight: Array) -> Array:
    """Each row's, given the absolute deviations from the centre. A row counts by its `weight`, which is at most 1."""
    xp, blocks = namespace(direction), _blocks(posterior, direction, weight)
    design = xp.hstack([np.ones((len(weight), 1)), *(block.features for block in blocks)])
    # Each column is made orthogonal to those before it, so that a block can be shrunk without disturbing the others.
    ridge = np.diag(np.arange(design.shape[1]) > 0)
    design = design @ inverse_cholesky((design.T * weight) @ design + ridge).T
    share = weight / weight.sum()

    def ratios(slopes: Array) -> Array:
        return xp.minimum(deviation / xp.exp(design @ slopes), OUTLIER)

    def scoring_step(_: Array, slopes: Array) -> Array:
        ratio = ratios(slopes)
        return slopes + weight * (ratio / (share @ ratio) - 1) @ design

    start = weight * xp.log(2 * deviation + 0.1 * weighted_quantile(deviation, 0.5, weight) + 1e-12) @ design
    slopes = repeat(xp, scoring_step, start, SPREAD_STEPS)

    ratio = ratios(slopes)
    variance = share @ (ratio - share @ ratio) ** 2 / (share @ (ratio * (ratio < OUTLIER)) + 1e-12) ** 2
    ends = np.cumsum([block.features.shape[1] for block in blocks[:-1]])
    parts = zip(xp.split(slopes[1:], ends), blocks, strict=True)
    return design[:, 1:] @ xp.concatenate([_shrunk(part, variance, block.evidence) for part, block in parts])


def along_link(places: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The coefficients of a spline on [-1, 1] that follows the spread of rows at these places."""
    basis = spline_basis(places, OFFSET_SIZE)
    steps = np.diff(np.eye(OFFSET_SIZE), axis=0)
    return np.exp(np.linalg.solve(basis.T @ basis + STEP_PENALTY * steps.T @ steps, basis.T @ np.log(spread)))
