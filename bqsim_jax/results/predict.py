"""Quantiles at given rows. Rows go through in chunks, so that nothing grows with rows times draws."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import counted, name_rows
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.model import series
from bqsim_jax.results.index import for_each_index, in_heaviest_mode, index_estimate, mode_directions, stack
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import Record, bounds, describe_draws
from bqsim_jax.runtime.jobs import Result
from bqsim_jax.runtime.pools import on_threads

# Draws times rows in one chunk: 2 MB an array, large enough to hide the cost of a call.
CHUNK_CELLS = 256_000
# A fitted row must never count as outside the fitted range through rounding.
RANGE_SLACK = 1e-9
# Points along the link: smooth at any roughness that the prior allows.
LINK_POINTS = 120
MEAN_ROWS = 200  # over which the other links are averaged
SMOOTH_RANGE = "; or a smooth term does, and is held constant"


class Rows(NamedTuple):
    """Raw values of the fit's terms, perhaps with gaps."""

    columns: np.ndarray  # (rows, p + q)
    labels: pd.Index
    complete: np.ndarray  # positions of the rows with no gap
    offset: Any = 0.0  # of each row, which predictions add


def quantile_draws(record: Record, draws: Draws, columns: np.ndarray, thin: int = 1) -> np.ndarray:
    """Draws of the quantile in the response's units, (draws, rows)."""
    return record.design.scaling.restore_y(draws.quantile(record.standardise(columns), thin))


def over_chunks(
    record: Record, draws: Draws, rows: Rows, work: Callable[[np.ndarray], Result], thin: int = 1, copies: int = 1
) -> Iterator[Result]:
    """Work on the positions of the complete rows, a chunk at a time and on all cores. Results come in a fixed order.

    Any row outside the fitted range costs its chunk a solve for each draw, so the rows furthest out go together.
    `copies` is how many arrays of draws by rows the work holds at once: 0 if it only takes their mean.
    """
    index, width = index_values(record, rows.columns, index_estimate(draws)), series.TILE[1]
    tiles = max(1, CHUNK_CELLS * thin // (draws.count * width))
    size = max(1, tiles * width // copies) if copies else series.MEAN_TILE[1]
    order = rows.complete[np.argsort(-np.abs(index[rows.complete] - _middle(draws)), kind="stable")]
    chunks = [order[start : start + size] for start in range(0, len(order), size)]

    def in_thread(chunk: np.ndarray) -> Result:
        with series.part_of_job(len(order) * draws.count * len(record.draws) // thin):
            return work(chunk)

    return on_threads(in_thread, chunks)


def _middle(draws: Draws) -> float:
    """Of the link's interval, on the standardised index."""
    centre = draws.pooled["link_centre"] / np.linalg.norm(draws.pooled["beta"], axis=1)
    return float(np.mean(centre[draws.stats["mode"].ravel() == 0]))


def whole_rows(columns: np.ndarray) -> Rows:
    """Unlabelled rows with no gaps."""
    return Rows(columns, pd.RangeIndex(len(columns)), np.arange(len(columns)))


def fitted_rows(record: Record) -> Rows:
    offset = record.design.offset
    return whole_rows(record.tamed)._replace(labels=record.design.rows, offset=0.0 if offset is None else offset)


def read_rows(record: Record, new: Any) -> Rows:
    """Encode new data, or take the fitted rows for None. Says which rows have gaps or lie outside the fitted range."""
    if new is None:
        return fitted_rows(record)
    x, z, offset = record.design.encoder.encode(new)
    columns = np.hstack([x, z])
    complete = np.isfinite(columns).all(axis=1) & offset.notna().to_numpy()
    rows = Rows(columns, offset.index, np.flatnonzero(complete), offset.to_numpy())
    if not complete.all():
        warn(f"Missing values in {which(rows, ~complete)}: the results there are NaN. Fill them to get a number.")
    if (outside := extrapolated(record, rows).sum(axis=1) > 0).any():
        warn(
            f"The fit extrapolates in {which(rows, outside)}: the index lies outside its fitted range, where the "
            f"link returns to its prior{SMOOTH_RANGE * bool(record.design.smooth_terms)}. "
            "The column 'extrapolated' of predict_interval marks them."
            + ("" if record.options["settings"]["model"]["linear_mean"] else " Model(linear_mean=True) keeps a trend.")
        )
    return rows


def which(rows: Rows, chosen: np.ndarray) -> str:
    return f"{chosen.sum():,} of {counted(len(chosen), 'row')} ({name_rows(chosen, rows.labels)})"


def index_values(record: Record, columns: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Each row's standardised index along a direction (p,), or along several (p, k)."""
    return record.draws[0].posterior.index.read(record.standardise(columns)) @ direction


class FittedRange(NamedTuple):
    """The range of the fitted rows along each index in each mode, and along each smooth term that was asked for."""

    directions: np.ndarray  # (terms, axes)
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, record: Record, draws: Draws) -> "FittedRange":
        eye, indices = np.eye(len(record.terms)), map(draws.component, range(len(draws.posterior.indices)))
        directions = np.vstack([mode_directions(each) for each in indices]) @ eye[: len(record.design.predictors)]
        directions = np.vstack([directions, eye[list(record.design.extras.smooth)]]).T
        fitted = record.standardise(record.tamed) @ directions
        return cls(directions, fitted.min(axis=0) - RANGE_SLACK, fitted.max(axis=0) + RANGE_SLACK)

    def excludes(self, record: Record, columns: np.ndarray) -> np.ndarray:
        given = record.standardise(columns) @ self.directions
        return ((given < self.low) | (given > self.high)).sum(axis=1) > 0


def extrapolated(record: Record, rows: Rows) -> np.ndarray:
    """Whether each row's index lies outside the fitted rows' range in some mode, (rows, taus)."""
    outside = np.zeros((len(rows.labels), len(record.draws)), dtype=bool)
    for k, draws in enumerate(record.draws):
        outside[rows.complete, k] = FittedRange.of(record, draws).excludes(record, rows.columns[rows.complete])
    return outside


def uncross(values: np.ndarray, taus: tuple[float, ...]) -> np.ndarray:
    """Sort the last axis so that it increases with tau, whatever the order of the taus."""
    return np.sort(values, axis=-1)[..., np.argsort(np.argsort(taus))]


def mean_quantiles(record: Record, rows: Rows, level: float | None = None) -> np.ndarray:
    """On the standardised scale, the mean and then the bounds if a level is given: (1 or 3, rows, taus)."""
    result = np.full((1 if level is None else 3, len(rows.labels), len(record.draws)), np.nan)

    def fill(k: int, chunk: np.ndarray) -> None:
        draws, table = record.draws[k], record.standardise(rows.columns[chunk])
        if level is None:
            result[0, chunk, k] = draws.mean(table)
        else:
            values = draws.quantile(table)
            result[:, chunk, k] = values.mean(axis=0), *bounds(values, level)

    for k, draws in enumerate(record.draws):
        list(over_chunks(record, draws, rows, partial(fill, k), copies=int(level is not None)))
    return result


def quantiles(record: Record, rows: Rows, level: float | None = None, sort: bool = True) -> np.ndarray:
    """`mean_quantiles` mapped back, without any offset."""
    result = record.design.scaling.restore_y(mean_quantiles(record, rows, level))
    return uncross(result, record.taus) if sort else result


def unidentified(record: Record, estimate: np.ndarray) -> np.ndarray:
    """Which quantiles, (rows, taus), lie where censoring hides the response."""
    if record.design.limits is None:
        return np.zeros(estimate.shape, bool)
    low, high = np.transpose([draws.info["identified_range"] for draws in record.draws])
    estimate = record.design.scaling.standardise_limits(estimate)
    return (estimate < low) | (estimate > high)


def predict(record: Record, new: Any, sort: bool) -> pd.DataFrame:
    rows = read_rows(record, new)
    (estimate,) = quantiles(record, rows, sort=sort)
    if new is not None and (beyond := unidentified(record, estimate).sum(axis=1) > 0).any():
        warn(
            f"In {which(rows, beyond)} a quantile lies past the limit of censoring, where the data cannot identify it. "
            "The column 'identified' of predict_interval marks them."
        )
    return pd.DataFrame(estimate + np.c_[rows.offset], index=rows.labels, columns=pd.Index(record.taus, name="tau"))


def predict_interval(record: Record, new: Any, level: float, sort: bool) -> pd.DataFrame:
    rows = read_rows(record, new)
    found = quantiles(record, rows, level, sort)
    estimate, lower, upper = (found + np.c_[rows.offset]).reshape(3, -1)
    labels = {
        "row": rows.labels.to_flat_index().repeat(len(record.taus)),
        "tau": np.tile(record.taus, len(rows.labels)),
    }
    outside = extrapolated(record, rows).reshape(-1)
    table = pd.DataFrame(labels | {"estimate": estimate, "lower": lower, "upper": upper, "extrapolated": outside})
    if record.design.limits is not None:
        table["identified"] = ~unidentified(record, found[0]).ravel() & ~np.isnan(estimate)
    return table


def other_links(record: Record, draws: Draws) -> np.ndarray:
    """Each draw's sum of the links but the leading one, averaged over the fitted rows: (draws, 1)."""
    table, found = record.standardise(record.subsample(MEAN_ROWS).tamed), np.zeros((draws.count, 1))
    return sum(
        (term.predict(draws.pooled, table).mean(axis=1, keepdims=True) for _, term in draws.posterior.indices[1:]),
        found,
    )


def leading_link(record: Record, level: float) -> pd.DataFrame:
    """The quantile at the typical row for each value of the estimated index: the predictors' regression on it.

    Each draw's own unit index would not do. Correlated predictors give it a spread that changes from draw to draw,
    which would stretch the curve and widen its band for no reason that predictions share.
    """
    table, restore, tables = record.standardise(record.tamed), record.design.scaling.restore_y, []
    for draws in record.draws:
        index = draws.posterior.index
        fitted = index.read(table) @ index_estimate(draws)
        grid = np.linspace(fitted.min(), fitted.max(), LINK_POINTS)
        typical = np.outer(grid, fitted @ table / (fitted @ fitted) * np.isin(range(table.shape[1]), index.inputs))
        # Links in different modes are functions of different indices, so they cannot be pooled.
        curve = describe_draws((draws.parts(typical)[0] + other_links(record, draws))[in_heaviest_mode(draws)], level)
        tables.append(pd.DataFrame({"index": grid} | {name: restore(part) for name, part in curve.items()}))
    return stack(record, tables, noted=True)


link = for_each_index(leading_link)
