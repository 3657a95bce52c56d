"""The scale on which to model a response that is not negative. Quantiles pass through any monotone map."""

from collections.abc import Sequence

import numpy as np

from bqsim_jax.approximate.search import MOST_ROWS, search
from bqsim_jax.data.ordering import subsample
from bqsim_jax.data.outliers import stray_limits
from bqsim_jax.data.scaling import TRANSFORMS
from bqsim_jax.model.constants import (
    CENSORED_SHARE,
    MOST_LEVERAGE,
    NARROW_RANGE,
    PIECE_ROWS,
    PIECES,
    TRANSFORM_EVIDENCE,
    TRANSFORM_GAIN,
)


def _hats(axes: np.ndarray) -> np.ndarray:
    """The basis of a sum of broken lines, one along each row of `axes`."""
    pieces = np.clip(axes.shape[1] // (PIECE_ROWS * len(axes)), 2, PIECES)
    knots = [np.unique(each) for each in np.quantile(axes, np.linspace(0, 1, 1 + pieces), axis=1).T]
    return np.transpose([np.interp(t, at, peak) for t, at in zip(axes, knots, strict=True) for peak in np.eye(len(at))])


def _smoother(hats: np.ndarray, weights: np.ndarray) -> np.ndarray:
    normal = hats.T * weights @ hats
    return np.linalg.solve(normal + np.diag(1e-9 * normal.diagonal() + 1e-300), hats.T * weights)


def _left_out_size(hats: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """The mean absolute residual of a median regression, by reweighted least squares, raised by each row's leverage."""
    robust = weights
    for _ in range(5):
        size = np.abs(y - hats @ (_smoother(hats, robust) @ y))
        robust = weights / (size + 0.2 * np.median(size) + 1e-9 * y.std())
    leverage = np.einsum("ij,ji->i", hats, _smoother(hats, weights))
    return float(np.average(size / (1 - np.minimum(leverage, MOST_LEVERAGE)), weights=weights))


def choose_transform(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    censored: np.ndarray,
    curved: Sequence[int] = (),
    indices: int = 1,
) -> str | None:
    """The scale with the best Laplace likelihood, Jacobian included, along the indices that the ranks of y follow.

    The `curved` columns have their own curves too.
    """
    lowest, highest = stray_limits(y)
    if y.min() < 0 or highest < NARROW_RANGE * lowest:
        return None
    names = [name for name in TRANSFORMS if name != "log" or y.min() > 0]
    some = subsample(np.column_stack([x, y]), MOST_ROWS)
    x, y, weights, censored = x[some], y[some], weights[some], censored[some]
    ranks = np.searchsorted(np.sort(y), y) / len(y)
    if not ranks.any():
        return None
    axes, left = x[:, list(curved)].T, ranks - ranks.mean()
    for _ in range(indices):
        index = x @ search(x, left / (left.std() + 1e-300), x[:, :0], weights, 0.5, False).directions[0]
        hats = _hats(axes := np.vstack([axes, index]))
        left = ranks - hats @ (_smoother(hats, weights) @ ranks)
    kept = (hats @ (_smoother(hats, weights) @ censored) < CENSORED_SHARE) & ~censored & (y > 0) & (y <= highest)
    if len(np.unique(y[kept])) < PIECES:
        return None
    hats, y, weights, scores = _hats(axes[:, kept]), y[kept], weights[kept], []
    for forward, _, slope in map(TRANSFORMS.__getitem__, names):
        size = _left_out_size(hats, forward(y), weights) + 1e-9 * forward(y).std()
        scores.append(-np.log(size) - np.average(np.log(slope(y)), weights=weights))
    scores[0] += max(TRANSFORM_EVIDENCE * (weights @ weights) / weights.sum() ** 2, TRANSFORM_GAIN)
    return names[int(np.argmax(scores))]
