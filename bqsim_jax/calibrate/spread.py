"""How the noise's spread changes from row to row."""

import numpy as np

from bqsim_jax.approximate.gaussian import inverse_cholesky
from bqsim_jax.calibrate.residuals import Residuals
from bqsim_jax.model.arrays import Array, iterate, namespace, put
from bqsim_jax.model.constants import (
    EVIDENCE_SDS,
    FEATURE_LIMIT,
    FREQUENCIES,
    OUTLIER,
    ROWS_EACH,
    SHAPE_SDS,
    SPREAD_ROWS,
    SPREAD_STEPS,
)
from bqsim_jax.model.posterior import Posterior


def _quantile(values: Array, levels: Array, weight: Array) -> Array:
    """The inverse of the weighted distribution function."""
    xp = namespace(values)
    order = xp.argsort(values)
    cumulative = xp.cumsum(weight[order])
    return values[order[xp.searchsorted(cumulative / cumulative[-1], levels)]]


def _limited(columns: Array, weight: Array) -> Array:
    centred = columns - weight @ columns / weight.sum()
    return (centred / ((weight @ centred**2 / weight.sum()) ** 0.5 + 1e-9)).clip(-FEATURE_LIMIT, FEATURE_LIMIT)


def richness(posterior: Posterior, direction: np.ndarray, weight: np.ndarray) -> tuple[int, bool]:
    """What the rows can bear: how many blocks of finer shapes along the index, and whether trends across it."""
    most = min(weight.sum() / ROWS_EACH, len(np.unique(posterior.x @ direction)) - 3)
    across = 0 < posterior.table.shape[1] - 1 <= weight.sum() / 10
    return sum(bool(own[-1] <= most) for own in FREQUENCIES), bool(across)


def _feature_blocks(posterior: Posterior, direction: Array, weight: Array, rich: tuple[int, bool]) -> list[tuple]:
    """Trend, curvature and finer shapes along the index, and trends across it; each with the evidence that it needs."""
    xp, x, basis = namespace(direction), posterior.x, posterior.index.basis
    index, others = x @ direction, np.arange(len(direction) - 1)
    order = xp.argsort(index)
    below, ordered = xp.append(0, xp.cumsum(weight[order])), index[order]
    middle = sum(below[xp.searchsorted(ordered, ordered, side)] for side in ("left", "right"))  # of each run of ties
    rank = put(xp.zeros(len(index)), order, middle / (2 * weight.sum()))[:, None]
    along = _limited(basis.place(direction @ basis.features(x))[:, None], weight)
    along = along.clip(*_quantile(along[:, 0], np.array([1e-3, 1 - 1e-3]), weight))
    blocks = [(along, EVIDENCE_SDS), (along**2, EVIDENCE_SDS)]
    blocks += [(xp.cos(np.pi * rank * np.array(own)), SHAPE_SDS) for own in FREQUENCIES[: rich[0]]]
    if rich[1]:
        across = x - xp.outer(index, posterior.index.gram @ direction)
        independent = across[:, others + (others >= abs(direction).argmax())]  # all columns but the index's largest
        blocks.append((_limited(xp.hstack([independent, posterior.z]), weight), EVIDENCE_SDS))
    return blocks


def _shrunk(slopes: Array, variance: Array, sds: float) -> Array:
    """Positive-part James-Stein shrinkage, to zero unless the chi-squared is this many sds above its mean."""
    chance = len(slopes) + sds * np.sqrt(2 * len(slopes))
    return slopes * (1 - chance / namespace(slopes).maximum(slopes @ slopes / (variance + 1e-12), chance))


def spread(
    posterior: Posterior,
    direction: Array,
    found: Residuals,
    weight: Array,
    rows_per_draw: float,
    rich: tuple[int, bool],
) -> tuple[Array, Array]:
    """What to take from each residual, and each row's log spread relative to the others', shrunk to what the data show.

    A row counts by its `weight`, which is at most 1. `rows_per_draw` rows carry the information of an independent one.
    """
    xp, blocks = namespace(direction), _feature_blocks(posterior, direction, weight, rich)
    design = xp.hstack([np.ones((len(weight), 1)), *(block for block, _ in blocks)])
    some = slice(None, None, -(-len(weight) // SPREAD_ROWS))
    residual, weight, variance = found.honest[some], weight[some], found.variance[some]
    # Each column is made orthogonal to those before it, so that a block can be shrunk without disturbing the others.
    whitener = inverse_cholesky((design[some].T * weight) @ design[some] + np.diag(np.arange(design.shape[1]) > 0)).T
    rows, share = design[some] @ whitener, weight / weight.sum()
    middle, typical = _quantile(residual, 0.5, weight), _quantile(variance, 0.5, weight)
    blur = xp.minimum(variance, typical) ** 0.5 / 2  # no spread shows below the pilot's own error
    residual = residual - middle
    slopes = weight * xp.log(2 * xp.hypot(residual, blur) + 0.1 * _quantile(abs(residual), 0.5, weight) + 1e-12) @ rows

    def refit(_: Array, carried: tuple[Array, ...]) -> tuple[tuple[Array, ...], bool]:
        # Away from the median, the pilot's own errors would pass for changes of spread. So their centre is fitted too.
        centre, slopes, residual = carried[:3]
        scale = xp.exp(rows @ slopes)
        weighted = rows.T * weight / (scale * xp.maximum(abs(residual), scale))  # Huber's weights
        normal = weighted @ rows
        step = xp.linalg.solve(normal + 1e-3 * xp.diag(normal.diagonal()), weighted @ residual)
        residual = residual - rows @ step
        capped = xp.minimum(xp.hypot(residual, blur) / scale, OUTLIER)
        ratio = capped / (share @ capped)
        variance = share @ (ratio - 1) ** 2 / (share @ (ratio * (capped < OUTLIER))) ** 2
        return (centre + step, slopes + weight * (ratio - 1) @ rows, residual, variance, weight @ scale**-2), False

    start: tuple[Array, ...] = 0 * slopes, slopes, residual, 0.0, 0.0
    centre, slopes, _, variance, precision = iterate(xp, refit, start, SPREAD_STEPS)
    parts = xp.split(slopes[1:], np.cumsum([block.shape[1] for block, _ in blocks[:-1]]))
    shrunk = [_shrunk(own, variance * rows_per_draw, sds) for own, (_, sds) in zip(parts, blocks, strict=True)]
    # Where the centre is known better than the pilot, taking it away leaves the purer noise.
    error = design.shape[1] * rows_per_draw / precision
    taken = (middle + design @ (whitener @ centre)) / (1 + error / typical) ** 2
    return taken, design @ (whitener @ xp.concatenate([np.zeros(1), *shrunk]))
