"""The default model's units: centres and scales that no cell rules, and the scale of the response."""

import numpy as np

from bqsim_jax.calibrate.strays import believed_limits, without_false_rows
from bqsim_jax.calibrate.structure import Structure
from bqsim_jax.calibrate.transform import choose_transform
from bqsim_jax.data.outliers import fences
from bqsim_jax.data.scaling import ANY_SCALE, TRANSFORMS, ResponseScale, Units
from bqsim_jax.data.ties import NO_LIMITS, Limits, at_limits, point_masses
from bqsim_jax.numerics.arrays import Array, Rows, Scalar, Table, namespace
from bqsim_jax.numerics.control import over
from bqsim_jax.numerics.robust import extremes, moments

AS_GIVEN, SQRT = (list(TRANSFORMS).index(name) for name in (None, "sqrt"))


def _winsorised_moments(column: Rows, counted: Rows) -> tuple[Scalar, Scalar]:
    low, high = fences(column, counted)
    size = abs(low) + abs(high)  # dividing by it keeps squares within range
    mean, sd = moments(column.clip(low, high) / size, counted)
    return size * mean, size * sd


def _response_scale(y: Rows, counted: Rows, transform: Scalar, masses: Limits, keeps_sign: Scalar) -> ResponseScale:
    """With `keeps_sign`, a response that is not negative gets quantiles that are not, and a positive one positive."""
    xp, (floor, ceiling) = namespace(y), masses
    modelled = ResponseScale(transform, 0.0, 1.0).standardise(xp.where(counted, y, ANY_SCALE))
    least, least_modelled = extremes(y, counted)[0], extremes(modelled, counted)[0]
    floor = xp.where(keeps_sign & (least == 0), 0, floor)
    knee = xp.where(
        keeps_sign & (least > 0) & ((transform == AS_GIVEN) | (transform == SQRT)), least_modelled / 2, -np.inf
    )
    return ResponseScale(transform, *_winsorised_moments(modelled, counted), floor, ceiling, knee)


def robust_units(
    table: Table,
    y: Rows,
    weights: Rows,
    predictors: int,
    transform: str | None,
    structure: Structure,
    has_linear_terms: bool,
    censoring: Limits = NO_LIMITS,
) -> tuple[Units, Array]:
    """The units of raw data, and each column's `believed_limits`. `transform` is the model's."""
    xp, counted = namespace(y), weights > 0
    limits = believed_limits(table, y, counted)
    tamed, trusted_weights = without_false_rows(table, weights, limits)
    mean, sd = over(_winsorised_moments, tamed.T, (tamed == table).T & counted)

    is_censored = at_limits(y, censoring)
    masses = xp.where(is_censored.any(axis=1), np.array(NO_LIMITS), xp.stack(point_masses(y, counted)))
    number = xp.asarray(list(TRANSFORMS).index(None if transform == "auto" else transform))[()]
    # Linear coefficients are to keep their meaning, and a response that is censored at 0 may be negative.
    if transform == "auto" and not has_linear_terms:
        standardised = (tamed - mean) / sd * counted[:, None]
        is_stuck = (is_censored | at_limits(y, masses)).any(axis=0)
        curved = sorted({curve.column for curve in structure.curved(standardised[:, :predictors], y)})
        best = choose_transform(standardised, y, trusted_weights, is_stuck, curved, min(structure.indices[-1], 2))
        number = xp.where((is_censored[0] & (y <= 0)).any(), AS_GIVEN, best)[()]
    keeps_sign = ~is_censored[0].any() & (transform is not None)
    return Units(mean, sd, _response_scale(y, counted, number, masses, keeps_sign)), limits


def limits_of_masses(y: Rows, counted: Rows, scale: ResponseScale) -> Limits:
    """The point masses of a standardised response, at those ends where its scale has a floor or a ceiling."""
    xp = namespace(y)
    floor, ceiling = point_masses(y, counted)
    return xp.where(scale.floor > -np.inf, floor, -np.inf), xp.where(scale.ceiling < np.inf, ceiling, np.inf)
