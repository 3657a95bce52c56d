"""The smooth terms: their curves, their sizes, and the structure of a fit in words."""

import numpy as np
import pandas as pd

from bqsim_jax.data.extras import Curve
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results.record import Record, describe_draws

CURVE_POINTS, SIZE_POINTS = 100, 50


def column_of(record: Record, curve: Curve) -> np.ndarray:
    """The raw values of a curve's column, in the fitted rows to which it applies."""
    column, gate = record.tamed[:, curve.column], curve.gate
    applies = (
        np.abs(record.standardise(record.tamed) @ gate[:-1] + gate[-1]) > 1e-9 if gate else np.ones(len(column), bool)
    )
    return column[applies] if applies.any() else column


def curve_draws(record: Record, draws: Draws, curve: Curve, raw: np.ndarray) -> np.ndarray:
    """A curve at raw values, in sds of the modelled response: (draws, values)."""
    scaling = record.design.scaling
    column = (raw - np.r_[scaling.x_mean, scaling.z_mean][curve.column]) / scaling.column_sd[curve.column]
    return draws.curve(curve, column) if curve in draws.curves else np.zeros((draws.count, len(raw)))


def over_rows(record: Record, draws: Draws, curve: Curve) -> np.ndarray:
    """The curve at values that stand for the fitted rows'."""
    values = np.quantile(column_of(record, curve), np.arange(0.5, SIZE_POINTS) / SIZE_POINTS)
    return curve_draws(record, draws, curve, values)


def sizes(record: Record, draws: Draws) -> np.ndarray:
    """The sd over the rows of each curve in `record.curved`: (draws, curves)."""
    return np.reshape([over_rows(record, draws, curve).std(axis=1) for curve in record.curved], (-1, draws.count)).T


def leaves_zero(curve: np.ndarray, level: float) -> bool:
    """Whether a simultaneous band for these draws of a curve excludes zero somewhere."""
    mean, sd = curve.mean(axis=0), curve.std(axis=0) + 1e-300
    return bool(np.abs(mean / sd).max() > np.quantile(np.abs((curve - mean) / sd).max(axis=1), level))


def smooths(record: Record, level: float) -> pd.DataFrame:
    tables = []
    for tau, draws in zip(record.taus, record.draws, strict=True):
        for curve in record.curved:
            grid = np.linspace((column := column_of(record, curve)).min(), column.max(), CURVE_POINTS)
            described = describe_draws(record.design.scaling.y_sd * curve_draws(record, draws, curve, grid), level)
            tables.append(pd.DataFrame({"tau": tau, "term": record.name_of(curve), "value": grid} | described))
    empty = pd.DataFrame(columns=["tau", "term", "value", "estimate", "lower", "upper"])
    return pd.concat(tables, ignore_index=True) if tables else empty


def structure(record: Record) -> list[str]:
    """A line for each structure among the taus, unless it is one index that nobody chose."""
    model, taus_of = record.options["settings"]["model"], {}  # type: ignore[var-annotated]
    if model.get("indices", 1) == 1 and not model.get("find_smooths") and not record.curved:
        return []
    for tau, draws in zip(record.taus, record.draws, strict=True):
        count, present = draws.index_count, draws.curves
        curves = [f"s({record.name_of(curve)}) with {degrees:.1f} df" for curve, degrees in present.items()]
        words = f"{count or 'no'} {'indices' if count > 1 else 'index'}; {', '.join(curves) or 'no smooth term'}"
        taus_of.setdefault(words, []).append(f"{tau:g}")
    return [f"Structure at tau {', '.join(taus)}: {words}" for words, taus in taus_of.items()]
