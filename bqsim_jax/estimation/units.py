"""The default model's units: centres and scales that no cell rules, and the scale of the response."""

import numpy as np

from bqsim_jax.data.outliers import fences
from bqsim_jax.data.scaling import ANY_SCALE, TRANSFORMS, ResponseScale, Units
from bqsim_jax.data.ties import NO_LIMITS, Limits, at_limits, point_masses
from bqsim_jax.estimation.extension import Growth
from bqsim_jax.estimation.strays import believed_limits, without_false_rows
from bqsim_jax.estimation.structure import MOST_CURVES, Structure
from bqsim_jax.estimation.transform import choose_transform
from bqsim_jax.numerics.arrays import TINY, Array, Rows, Scalar, Table, namespace
from bqsim_jax.numerics.control import over
from bqsim_jax.numerics.robust import extremes, moments, quantile

AS_GIVEN, SQRT, LOG = (list(TRANSFORMS).index(name) for name in (None, "sqrt", "log"))


def _winsorised_moments(column: Rows, counted: Rows) -> tuple[Scalar, Scalar]:
    low, high = fences(column, counted)
    size = abs(low) + abs(high)  # dividing by it keeps squares within range
    mean, sd = moments(column.clip(low, high) / size, counted)
    return size * mean, size * sd


def _pivot(y: Rows, counted: Rows, transform: Scalar) -> Scalar:
    """Where a scale goes on as a line: above as many positive responses as there are others that it cannot take."""
    xp, is_positive = namespace(y), counted & (y > 0)
    odd_rows = xp.sum(counted & (((transform == SQRT) & (y < 0)) | ((transform == LOG) & (y <= 0))))
    share = xp.clip((odd_rows - 1) / xp.maximum(is_positive.sum(), 1), 0, 1)
    return xp.where(odd_rows > 0, quantile(y, share, is_positive), -np.inf)


def _response_scale(y: Rows, counted: Rows, transform: Scalar, masses: Limits, keeps_sign: Scalar) -> ResponseScale:
    """With `keeps_sign`, a response that is not negative gets quantiles that are not, and a positive one positive."""
    xp, (floor, ceiling), pivot = namespace(y), masses, _pivot(y, counted, transform)
    modelled = ResponseScale(transform, 0.0, 1.0, pivot=pivot).standardise(xp.where(counted, y, ANY_SCALE))
    least, least_modelled = extremes(y, counted)[0], extremes(modelled, counted)[0]
    floor = xp.where(keeps_sign & (least == 0), 0, floor)
    has_knee = keeps_sign & (least > 0) & ((transform == AS_GIVEN) | (transform == SQRT))
    knee = xp.where(has_knee, least_modelled / 2, -np.inf)
    return ResponseScale(transform, *_winsorised_moments(modelled, counted), floor, ceiling, knee, pivot)


def robust_units(table: Table, y: Rows, weights: Rows, structure: Structure) -> tuple[Units, Array]:
    """The units of raw data, and each column's `believed_limits`."""
    xp, counted, extras, transform = namespace(y), weights > 0, structure.extras, structure.model.transform
    limits = believed_limits(table, y, counted)
    tamed, trusted_weights = without_false_rows(table, weights, limits)
    mean, sd = over(_winsorised_moments, tamed.T, (tamed == table).T & counted) if table.size else xp.zeros((2, 0))

    is_censored = at_limits(y, NO_LIMITS if extras.limits is None else tuple(extras.limits))
    masses = xp.where(is_censored.any(axis=1), np.array(NO_LIMITS), xp.stack(point_masses(y, counted)))
    number = xp.asarray(list(TRANSFORMS).index(None if transform == "auto" else transform))[()]
    # Linear coefficients are to keep their meaning, and a response that is censored at 0 may be negative.
    has_linear_terms = extras.is_additive or table.shape[1] > structure.predictors + extras.smooth_only
    if transform == "auto" and not has_linear_terms:
        standardised = (tamed - mean) / sd * counted[:, None]
        is_stuck = (is_censored | at_limits(y, masses)).any(axis=0)
        are_sought = structure.model.find_smooths and 1 < structure.predictors <= MOST_CURVES
        curved = sorted({*(curve.column for curve in extras.curves), *range(structure.predictors * are_sought)})
        best = choose_transform(standardised, y, trusted_weights, is_stuck, structure.predictors, curved)
        number = xp.where((is_censored[0] & (y <= 0)).any(), AS_GIVEN, best)[()]
    keeps_sign = ~is_censored[0].any() & (transform is not None)
    return Units(mean, sd, _response_scale(y, counted, number, masses, keeps_sign)), limits


def growth_of(scale: ResponseScale, y: Rows) -> Growth:
    """That of the map from a standardised response to its own units."""
    xp, is_root = namespace(y), scale.transform == SQRT
    greatest = abs(scale.mean + scale.sd * y.max()) + TINY
    return Growth(scale.sd * xp.where(is_root, 2 / greatest, scale.transform == LOG), xp.where(is_root, 0.5, 0.0))


def limits_of_masses(y: Rows, counted: Rows, scale: ResponseScale) -> Limits:
    """The point masses of a standardised response, at those ends where its scale has a floor or a ceiling."""
    xp = namespace(y)
    floor, ceiling = point_masses(y, counted)
    return xp.where(scale.floor > -np.inf, floor, -np.inf), xp.where(scale.ceiling < np.inf, ceiling, np.inf)
