"""How the noise's spread changes from row to row: a robust log-linear regression of the absolute residuals."""

from typing import NamedTuple

import numpy as np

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
from bqsim_jax.numerics.arrays import Rows, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import repeat
from bqsim_jax.numerics.linalg import inverse_cholesky, solve
from bqsim_jax.numerics.robust import mid_ranks, weighted_quantile

STEP_PENALTY = 0.1  # keeps a spline level where it has no rows


class Block(NamedTuple):
    """Features that are shrunk together."""

    features: Table
    evidence: float  # by this many of its sds, their chi-square must exceed its mean before they count at all
    fewest_rows: int = 0  # that can bear them


def _standardised(columns: Table, weight: Rows) -> Table:
    centred = columns - weight @ columns / weight.sum()
    sd = (weight @ centred**2 / weight.sum()) ** 0.5
    return (centred / (sd + 1e-6)).clip(-FEATURE_LIMIT, FEATURE_LIMIT)


def _blocks(posterior: Posterior, direction: Vector, weight: Rows) -> list[Block]:
    """Trend, curvature and finer shapes along the index, and trends across it."""
    xp, x, basis = namespace(direction), posterior.x, posterior.index.basis
    index = x @ direction

    along = _standardised(basis.place(direction @ basis.features(x))[:, None], weight)
    blocks = [Block(along, TREND_EVIDENCE), Block(along**2, TREND_EVIDENCE)]

    angle = np.pi * mid_ranks(index, weight)[:, None]
    for frequencies in FREQUENCIES:
        blocks.append(Block(xp.cos(angle * np.array(frequencies)), SHAPE_EVIDENCE, frequencies[-1] * ROWS_A_FREQUENCY))

    if trends := posterior.table.shape[1] - 1:
        across = x - xp.outer(index, posterior.index.gram @ direction)
        others = np.arange(len(direction) - 1)
        independent = across[:, others + (others >= abs(direction).argmax())]  # all columns but the index's largest
        features = _standardised(xp.hstack([independent, posterior.z]), weight)
        blocks.append(Block(features, TREND_EVIDENCE, trends * ROWS_A_TREND))
    return [block for block in blocks if block.fewest_rows <= len(x)]


def _shrunk(slopes: Vector, variance: Scalar, evidence: float) -> Vector:
    """Positive-part James-Stein shrinkage."""
    by_chance = len(slopes) + evidence * np.sqrt(2 * len(slopes))
    chi_square = slopes @ slopes / (variance + 1e-12)
    return slopes * (1 - by_chance / namespace(slopes).maximum(chi_square, by_chance))


def log_spread(posterior: Posterior, direction: Vector, deviation: Rows, weight: Rows) -> Rows:
    """Each row's, given the absolute deviations from the centre. A row counts by its `weight`, which is at most 1."""
    xp, blocks = namespace(direction), _blocks(posterior, direction, weight)
    borne = [block.features * (block.fewest_rows <= posterior.rows) for block in blocks]
    design = xp.hstack([np.ones((len(weight), 1)), *borne])
    # Each column is made orthogonal to those before it, so that a block can be shrunk without disturbing the others.
    ridge = np.diag(np.arange(design.shape[1]) > 0)
    design = design @ inverse_cholesky((design.T * weight) @ design + ridge).T
    share = weight / weight.sum()

    def ratios(slopes: Vector) -> Rows:
        return xp.minimum(deviation / xp.exp(design @ slopes), OUTLIER)

    def scoring_step(_: Scalar, slopes: Vector) -> Vector:
        ratio = ratios(slopes)
        return slopes + weight * (ratio / (share @ ratio) - 1) @ design

    start = weight * xp.log(2 * deviation + 0.1 * weighted_quantile(deviation, 0.5, weight) + 1e-12) @ design
    slopes = repeat(xp, scoring_step, start, SPREAD_STEPS)

    ratio = ratios(slopes)
    variance = share @ (ratio - share @ ratio) ** 2 / (share @ (ratio * (ratio < OUTLIER)) + 1e-12) ** 2
    ends = np.cumsum([block.features.shape[1] for block in blocks[:-1]])
    parts = zip(xp.split(slopes[1:], ends), blocks, strict=True)
    return design[:, 1:] @ xp.concatenate([_shrunk(part, variance, block.evidence) for part, block in parts])


def along_link(places: Rows, spread: Rows, counted: Rows) -> Vector:
    """The coefficients of a spline on [-1, 1] that follows the spread of rows at these places."""
    xp, basis = namespace(places), spline_basis(places, OFFSET_SIZE) * counted[:, None]
    steps = np.diff(np.eye(OFFSET_SIZE), axis=0)
    return xp.exp(solve(basis.T @ basis + STEP_PENALTY * steps.T @ steps, basis.T @ xp.log(spread)))
