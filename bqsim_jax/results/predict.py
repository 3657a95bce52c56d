"""Quantiles at given rows. Rows go through in chunks, so that nothing grows with rows times draws."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.fitting.draws import Draws
from bqsim_jax.model import series
from bqsim_jax.results import groups
from bqsim_jax.results.extrapolation import extrapolated, extrapolation_warning
from bqsim_jax.results.index import index_estimate
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import Record, bounds
from bqsim_jax.results.rows import Rows, encoded, fills, fitted_rows
from bqsim_jax.runtime.jobs import Result
from bqsim_jax.runtime.pools import on_threads

# Draws times rows in one chunk: 2 MB an array, large enough to hide the cost of a call.
CHUNK_CELLS = 256_000
FILLS = 100  # of a new row's gaps


def _filled_draws(record: Record, draws: Draws, rows: Rows, thin: int) -> np.ndarray:
    """The draws take turns among imputations of the rows' gaps."""
    values = np.empty((-(-draws.count // thin), len(rows.labels)))
    count = min(FILLS, len(values))
    for k, columns in enumerate(fills(record, rows, count)):
        values[k::count] = draws.quantile(record.standardise(columns), slice(k * thin, None, count * thin))
    return values


def modelled_draws(record: Record, draws: Draws, rows: Rows, thin: int = 1) -> np.ndarray:
    """Draws of the quantile on the standardised scale, (draws, rows)."""
    values = draws.quantile(record.standardise(rows.columns), thin)
    if (is_filled := rows.is_filled).any():
        values[:, is_filled] = _filled_draws(record, draws, rows.take(is_filled), thin)
    return values + groups.part_draws(record, rows, thin) if record.group_draws else values


def modelled_mean(record: Record, draws: Draws, rows: Rows) -> np.ndarray:
    """Their mean."""
    if rows.is_filled.any():
        return modelled_draws(record, draws, rows).mean(axis=0)
    return draws.mean(record.standardise(rows.columns)) + groups.mean_part(record, rows)


def restored(record: Record, modelled: np.ndarray, rows: Rows) -> np.ndarray:
    """In the response's units, and with any offset. Rows lie along the last axis."""
    design = record.design
    quantile = design.scaling.restore_y(modelled)
    return quantile if design.offset is None else design.offset_scale.added(quantile, rows.offset)


def quantile_draws(record: Record, draws: Draws, rows: Rows, thin: int = 1) -> np.ndarray:
    """Draws of the quantile as the user sees it, (draws, rows)."""
    return restored(record, modelled_draws(record, draws, rows, thin), rows)


def over_chunks(
    record: Record, draws: Draws, rows: Rows, work: Callable[[np.ndarray], Result], thin: int = 1, copies: int = 1
) -> Iterator[Result]:
    """Work on the positions of the complete rows, a chunk at a time and on all cores. Results come in a fixed order.

    A chunk holds neighbours along the index. Any row outside the fitted range costs its chunk a solve for each draw,
    so the two ends share the first.
    `copies` is how many arrays of draws by rows the work holds at once: 0 if it only takes their mean.
    """
    index, width = index_values(record, rows.columns, index_estimate(draws)), series.TILE[1]
    tiles, complete = max(1, CHUNK_CELLS * thin // (draws.count * width)), rows.complete
    size = max(1, tiles * width // copies) if copies else series.MEAN_TILE[1]
    order = np.roll(complete[np.lexsort((index[complete], rows.is_filled[complete]))], size // 2)
    chunks = [order[start : start + size] for start in range(0, len(order), size)]

    def in_thread(chunk: np.ndarray) -> Result:
        with series.part_of_job(len(order) * draws.count * len(record.draws) // thin):
            return work(chunk)

    return on_threads(in_thread, chunks) if len(chunks) > 1 else map(in_thread, chunks)


def read_rows(record: Record, new: Any) -> Rows:
    """Encode new data, or take the fitted rows for None. Says which rows have gaps or lie outside the fitted range."""
    if new is None:
        return fitted_rows(record)._replace(gaps=record.design.gaps)  # a prediction must not use the response
    rows = encoded(record, new)
    if (has_gap := ~np.isin(np.arange(len(rows.labels)), rows.complete)).any():
        warn(f"Missing values in {rows.which(has_gap)}: the results there are NaN. Fill them to get a number.")
    if rows.gaps:
        warn(f"Missing values in {rows.which(rows.is_filled)} are imputed from the other predictors.")
    if words := extrapolation_warning(record, rows):
        warn(words)
    return rows


def index_values(record: Record, columns: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Each row's standardised index along a direction (p,), or along several (p, k)."""
    return record.standardise(columns)[:, : len(direction)] @ direction


def uncross(values: np.ndarray, taus: tuple[float, ...]) -> np.ndarray:
    """Sort the last axis so that it increases with tau, whatever the order of the taus."""
    return np.sort(values, axis=-1)[..., np.argsort(np.argsort(taus))]


def mean_quantiles(record: Record, rows: Rows, level: float | None = None) -> np.ndarray:
    """On the standardised scale, the mean and then the bounds if a level is given: (1 or 3, rows, taus)."""
    result = np.full((1 if level is None else 3, len(rows.labels), len(record.draws)), np.nan)

    def fill(k: int, chunk: np.ndarray) -> None:
        if level is None:
            result[0, chunk, k] = modelled_mean(record, record.draws[k], rows.take(chunk))
        else:
            values = modelled_draws(record, record.draws[k], rows.take(chunk))
            result[:, chunk, k] = values.mean(axis=0), *bounds(values, level)

    for k, draws in enumerate(record.draws):
        list(over_chunks(record, draws, rows, partial(fill, k), copies=int(level is not None)))
    return result


def quantiles(record: Record, rows: Rows, level: float | None = None, sort: bool = True) -> np.ndarray:
    """`mean_quantiles` mapped back, without any offset."""
    result = record.design.scaling.restore_y(mean_quantiles(record, rows, level))
    return uncross(result, record.taus) if sort or record.shares_index else result


def with_offset(record: Record, values: np.ndarray, rows: Rows) -> np.ndarray:
    """For values whose last axes are (rows, taus)."""
    return record.design.offset_scale.added(values, rows.offset[:, None])


def unidentified(record: Record, estimate: np.ndarray) -> np.ndarray:
    """Which quantiles, (rows, taus), lie where censoring hides the response."""
    if not record.is_censored:
        return np.zeros(estimate.shape, bool)
    low, high = np.transpose([draws.info["identified_range"] for draws in record.draws])
    estimate = record.design.scaling.standardise_limits(estimate)
    return (estimate < low) | (estimate > high)


def warn_of_unidentified(rows: Rows, beyond: np.ndarray) -> None:
    """For `unidentified` quantiles."""
    if beyond.any():
        warn(
            f"In {rows.which(beyond.any(axis=1))} a quantile lies past the limit of censoring or the follow-up, "
            "where the data cannot identify it. The column 'identified' of predict_interval marks them."
        )


def predict(record: Record, new: Any, sort: bool) -> pd.DataFrame:
    rows = read_rows(record, new)
    (estimate,) = quantiles(record, rows, sort=sort)
    if new is not None:
        warn_of_unidentified(rows, unidentified(record, estimate))
    return pd.DataFrame(with_offset(record, estimate, rows), rows.labels, pd.Index(record.taus, name="tau"))


def predict_interval(record: Record, new: Any, level: float, sort: bool) -> pd.DataFrame:
    rows = read_rows(record, new)
    described = quantiles(record, rows, level, sort)
    estimate, lower, upper = with_offset(record, described, rows).reshape(3, -1)
    labels = {
        "row": rows.labels.to_flat_index().repeat(len(record.taus)),
        "tau": np.tile(record.taus, len(rows.labels)),
    }
    outside = extrapolated(record, rows).reshape(-1)
    table = pd.DataFrame(labels | {"estimate": estimate, "lower": lower, "upper": upper, "extrapolated": outside})
    if record.is_censored:
        table["identified"] = ~unidentified(record, described[0]).ravel() & ~np.isnan(estimate)
    return table
