"""Ranges for a new response, by conformalised quantile regression (Romano, Patterson and Candès, 2019).

A row's score is how far its response lies outside its two quantiles, on the modelled scale. Every range is widened, or
narrowed, by the quantile of the scores of rows that the fit has not seen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import counted
from bqsim_jax.data.tables import as_frame, require_columns
from bqsim_jax.errors import InputError
from bqsim_jax.results import groups, predict
from bqsim_jax.results.distribution import Curves, responses
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import Rows, encoded

FOLDS = 5
A_PAIR = "Pass calibration=(X, y)."


class HeldOut(NamedTuple):
    """Rows that a fit has not seen, in the response's units and without any offset."""

    quantiles: np.ndarray  # (rows, taus)
    y: np.ndarray
    weights: np.ndarray
    limits: tuple[Any, Any] = (-np.inf, np.inf)  # a response at one of them may lie anywhere past it
    group_sds: np.ndarray | float = 0.0  # of the effects of new groups


def _ends(record: Record, quantiles: np.ndarray, group_sds: np.ndarray | float, level: float) -> np.ndarray:
    """The standardised quantiles that would hold this share between them, as (2, rows). One tau stands for both."""
    values, ends = record.design.scaling.invert_y(quantiles).T, ((1 - level) / 2, (1 + level) / 2)
    curves = Curves.of(record.taus, values) if len(values) > 1 else Curves.of(ends, values.repeat(2, axis=0))
    return curves.quantiles_with_noise(ends, np.broadcast_to(group_sds, len(quantiles)))


def _responses(record: Record, calibration: Any) -> tuple[Rows, np.ndarray]:
    if isinstance(calibration, tuple) and len(calibration) == 2:
        rows = encoded(record, calibration[0])
        return rows, responses(calibration[1], calibration[0], rows)
    (frame, is_named), outcome = as_frame(calibration, "calibration"), record.design.encoder.outcome
    names = outcome.factors[0].sources if outcome.factors else (record.design.response,)
    if not is_named or not set(names) <= set(frame.columns):
        require_columns(frame, names, f"calibration, which must hold the response. {A_PAIR} Or add it to the table")
    rows = encoded(record, frame)
    return rows, outcome.matrix(frame)[:, 0] if outcome.factors else responses(names[0], frame, rows)


def of_calibration(record: Record, calibration: Any) -> HeldOut:
    rows, y = _responses(record, calibration)
    if (has_gap := np.isnan(y) | ~np.isin(np.arange(len(y)), rows.complete)).any():
        raise InputError(
            f"calibration has missing values in {rows.which(has_gap)}. Fill them, or leave those rows out."
        )
    limits = record.design.limits
    if record.is_censored and (limits is None or (limits != limits[:, :1]).any()):
        raise InputError("The censoring of calibration rows is not known. Leave calibration out.")
    y = record.design.offset_scale.removed(y, rows.offset)
    held_out = HeldOut(
        predict.quantiles(record, rows)[0], y, np.ones(len(y)), group_sds=groups.unknown_sd(record, rows)
    )
    return held_out if limits is None else held_out._replace(limits=tuple(limits[:, 0]))


def _margin(record: Record, held_out: HeldOut, level: float) -> float:
    """The scores' quantile, at a level raised for their finite number."""
    scaling, weights = record.design.scaling, held_out.weights
    count = weights.sum() ** 2 / (weights @ weights)
    if level * (count + 1) > count + 1e-9:
        raise InputError(
            f"A {100 * level:g}% range needs at least {np.ceil(level / (1 - level) - 1e-9):.0f} rows to calibrate it, "
            f"and there {'is' if round(count) == 1 else 'are'} {counted(round(count), 'row')}. Use a lower level, or "
            "more rows."
        )
    (lower, upper), y = _ends(record, held_out.quantiles, held_out.group_sds, level), scaling.invert_y(held_out.y)
    floor, ceiling = (
        np.maximum(held_out.limits[0], scaling.response.floor),
        np.minimum(held_out.limits[1], scaling.response.ceiling),
    )
    scores = np.maximum(
        np.where(held_out.y >= ceiling, -np.inf, lower - y), np.where(held_out.y <= floor, -np.inf, y - upper)
    )
    raised = min(level * (count + 1) / count - 1e-12, 1)
    return float(np.quantile(scores, raised, weights=weights, method="inverted_cdf"))


def predict_range(record: Record, new: Any, level: float, held_out: Callable[[], HeldOut]) -> pd.DataFrame:
    rows = predict.read_rows(record, new)
    margin = _margin(record, held_out(), level) + 1e-9  # a response that ties with an end must not be lost to rounding
    lower, upper = _ends(record, predict.quantiles(record, rows)[0], groups.unknown_sd(record, rows), level)
    middle = (lower + upper) / 2
    ends = {"lower": np.minimum(lower - margin, middle), "upper": np.maximum(upper + margin, middle)}
    return pd.DataFrame({name: predict.restored(record, end, rows) for name, end in ends.items()}, rows.labels)
