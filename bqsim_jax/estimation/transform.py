"""The scale on which to model a positive response. Quantiles pass through any monotone map."""

from collections.abc import Sequence

import numpy as np

from bqsim_jax.approximate.search import MOST_ROWS
from bqsim_jax.data.ordering import canonical_order, subsample
from bqsim_jax.data.outliers import stray_limits
from bqsim_jax.data.scaling import ANY_SCALE, TRANSFORMS
from bqsim_jax.estimation.directions import find_direction
from bqsim_jax.estimation.structure import gram_of
from bqsim_jax.numerics.arrays import TINY, Array, Features, Rows, Scalar, Table, Vector, namespace, rounding
from bqsim_jax.numerics.control import branch, over, when
from bqsim_jax.numerics.linalg import solve
from bqsim_jax.numerics.robust import count_distinct, extremes, median_regression, moments, quantile

# A transform must raise the left-out log likelihood by this much, and by this much a row.
TRANSFORM_EVIDENCE, TRANSFORM_GAIN = 4.0, 0.02
# The median behind that likelihood is a broken line with up to this many pieces, each of at least this many rows.
PIECES, PIECE_ROWS = 8, 15
MOST_LEVERAGE = 0.7
CENSORED_SHARE = 0.03  # where more of the rows are at a floor or ceiling, the rest say little of the noise
NARROW_RANGE = 2.0  # a response that varies by less than this ratio is nearly the same on every scale
ODD_SHARE = 0.02  # so many responses may lie under a scale's domain, and it is then continued as a line


def _broken_lines(axes: list[Rows], counted: Rows) -> Features:
    """The basis of a sum of broken lines, one along each axis, with knots at quantiles."""
    xp = namespace(counted)
    pieces = xp.clip(counted.sum() // (PIECE_ROWS * max(len(axes), 1)), 2, PIECES)
    ramps = [xp.ones((1, len(counted)))]
    for axis in axes:
        knots = quantile(axis, xp.minimum(np.arange(PIECES + 1) / pieces, 1), counted)[:, None]
        ramps.append((axis.clip(knots[:-1], knots[1:]) - knots[:-1]) / (knots[1:] - knots[:-1] + TINY))
    return xp.concatenate(ramps)


def _least_squares(basis: Features, weights: Rows) -> Features:
    """The matrix that takes responses to coefficients."""
    normal = basis * weights @ basis.T
    jitter = max(1e-9, rounding(normal)) * normal.diagonal() + TINY
    return solve(normal + namespace(basis).diag(jitter), basis * weights)


def _log_likelihoods(basis: Features, y: Rows, weights: Rows) -> Vector:
    """Under each transform, that of a typical row left out of a median regression with Laplace noise."""
    xp, shares = namespace(y), weights / weights.sum()
    leverage = xp.minimum((basis * _least_squares(basis, weights)).sum(axis=0), MOST_LEVERAGE)

    def mean_residual(values: Rows) -> Scalar:
        median, sd = quantile(values, 0.5, weights > 0), moments(values, weights > 0)[1]
        standardised = (values - median) / sd
        sizes = abs(standardised - median_regression(basis, standardised, weights) @ basis)
        return sd * (shares @ (sizes / (1 - leverage)) + 1e-6)

    # A scale that cannot take the responses is ruled out later. Here it gets numbers that it can take.
    inputs = [y / xp.where(y.max() < scale.ends[1], 1, 2 * y.max()) for scale in TRANSFORMS.values()]
    values = xp.stack([scale.forward(each) for scale, each in zip(TRANSFORMS.values(), inputs, strict=True)])
    slopes = xp.stack([scale.slope(each) for scale, each in zip(TRANSFORMS.values(), inputs, strict=True)])
    return -xp.log(over(mean_residual, values)) - xp.log(slopes) @ shares


def _axes(table: Table, y: Rows, weights: Rows, predictors: int, curved: Sequence[int]) -> list[Rows]:
    """The curved columns, and any index."""
    axes, x = [table[:, j] for j in curved], table[:, :predictors]
    if predictors:
        axes.append(x @ find_direction(x, y, weights, gram_of(x, weights > 0), namespace(y).ones(())))
    return axes


def _scores(y: Rows, weights: Rows, is_stuck: Rows, is_usual: Rows, axes: list[Rows]) -> Array:
    """Each transform's log likelihood, on the rows where a floor or a ceiling hides little of the noise."""
    xp, basis = namespace(y), _broken_lines(axes, weights > 0)
    stuck_share = _least_squares(basis, weights) @ is_stuck.astype(y.dtype) @ basis
    is_kept = (weights > 0) & is_usual & ~is_stuck & (stuck_share < CENSORED_SHARE)

    def of_kept() -> Array:
        kept_y, kept_weights, basis = xp.where(is_kept, y, ANY_SCALE), weights * is_kept, _broken_lines(axes, is_kept)
        scores = _log_likelihoods(basis, kept_y, kept_weights)
        effective_rows = kept_weights.sum() ** 2 / (kept_weights @ kept_weights)
        head_start = xp.maximum(TRANSFORM_EVIDENCE / effective_rows, TRANSFORM_GAIN)
        return scores + head_start * (np.arange(len(scores)) == 0)

    return branch(count_distinct(y, is_kept) >= PIECES, of_kept, lambda: xp.zeros(len(TRANSFORMS)))


def choose_transform(
    table: Table, y: Rows, weights: Rows, is_stuck: Rows, predictors: int, curved: Sequence[int]
) -> Scalar:
    """The place in TRANSFORMS of the scale with the best Laplace likelihood. `is_stuck` marks the rows at a limit."""
    xp, counted = namespace(y), weights > 0
    (least, greatest), (lowest, highest) = extremes(y, counted), stray_limits(y, counted)
    negative, not_positive = ((counted & is_odd).sum() / counted.sum() for is_odd in (y < 0, y <= 0))
    is_allowed = {
        None: True,
        "sqrt": negative <= ODD_SHARE,
        "log": (not_positive <= ODD_SHARE) & ~(is_stuck & counted & (y <= 0)).any(),
        "logit": (least > 0) & (greatest < 1),
    }

    def best(_: Scalar) -> Scalar:
        some = canonical_order(table, y, weights)[subsample(len(y), MOST_ROWS)]
        axes = _axes(table[some], y[some], weights[some], predictors, curved)
        is_usual = (y > 0) & (y <= highest)
        scores = _scores(y[some], weights[some], is_stuck[some], is_usual[some], axes)
        return xp.where(xp.array([is_allowed[name] for name in TRANSFORMS]), scores, -np.inf).argmax()

    is_wide = highest >= NARROW_RANGE * lowest
    is_wide |= is_allowed["logit"] & (1 - lowest >= NARROW_RANGE * (1 - highest))
    return when(is_allowed["sqrt"] & is_wide, best, xp.zeros((), int)[()])
