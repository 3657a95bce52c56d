"""The whole distribution of the response, from a grid of taus.

On the scale on which the response is modelled, the quantile is taken to be linear in logit(tau) between neighbouring
taus. Beyond the outermost it goes on along a line, which gives exponential tails. A tied value, such as a count, has
the chance of the whole stretch over which the fit spread its rows.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import check_taus, counted, require_count
from bqsim_jax.data.tables import as_column, as_frame, as_numbers, check_same_order, require_columns
from bqsim_jax.data.ties import tied_values
from bqsim_jax.errors import InputError
from bqsim_jax.results import groups, predict
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import Rows, fitted_rows

FEWEST_TAUS = 3
# A tail's slope is measured over at least this distance in logit(tau), as close taus differ mostly by chance.
TAIL_SPAN = 1.0
LEAST_RISE = 1e-9  # between two quantiles, in sds of the response
INSIDE = np.finfo(float).tiny, 1 - np.finfo(float).epsneg  # the chances nearest to 0 and 1
# Two laws are convolved on a Fibonacci lattice of this many points and this stride, for this many rows at a time.
LATTICE_POINTS, LATTICE_STRIDE, LATTICE_ROWS = 4181, 2584, 200


def logit(tau: Any) -> np.ndarray:
    return np.log(np.divide(tau, np.subtract(1, tau)))


def require_grid(record: Record) -> None:
    if len(record.taus) < FEWEST_TAUS:
        raise InputError(
            f"A distribution needs at least {FEWEST_TAUS} taus, and the fit has {len(record.taus)}. Fit a grid, as in "
            "tau=np.arange(1, 20) / 20 with Model(shared_index=True)."
        )


class Curves(NamedTuple):
    """Standardised quantiles at two taus or more, sorted along a first axis."""

    logits: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, taus: tuple[float, ...], values: Any) -> "Curves":
        return cls(logit(np.sort(taus)), np.sort(values, axis=0))

    def _line(self, passed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A logit, its quantile and the slope, for points that have passed so many of the taus."""
        grid, last = self.logits, len(self.logits) - 1
        first_end = min(np.searchsorted(grid, grid[0] + TAIL_SPAN), last)
        last_start = max(np.searchsorted(grid, grid[-1] - TAIL_SPAN, "right") - 1, 0)
        lower, upper = np.r_[0, :last, last_start][passed], np.r_[first_end, 1 : last + 1, last][passed]
        low, high = (np.take_along_axis(self.values, each[None], 0)[0] for each in (lower, upper))
        return grid[lower], low, np.maximum(high - low, LEAST_RISE) / (grid[upper] - grid[lower])

    def quantile(self, logits: np.ndarray) -> np.ndarray:
        """At these values of logit(tau), which have the shape of one curve."""
        start, low, slope = self._line(np.searchsorted(self.logits, logits))
        return low + slope * (logits - start)

    def logits_of(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `quantile`."""
        start, low, slope = self._line(np.sum(self.values <= values, axis=0))
        return start + (values - low) / slope

    def quantiles_with_noise(self, taus: Any, sds: np.ndarray) -> np.ndarray:
        """At these taus, as (taus, rows), once normal noise of each row's sd has been added."""
        from scipy.special import ndtri

        found = np.array([self.quantile(np.full(len(sds), each)) for each in logit(taus)])
        noisy = np.flatnonzero(sds > 0)
        points = np.arange(LATTICE_POINTS)[:, None]
        logits = logit((points + 0.5) / LATTICE_POINTS)
        deviates = ndtri((LATTICE_STRIDE * points % LATTICE_POINTS + 0.5) / LATTICE_POINTS)
        for rows in np.split(noisy, range(LATTICE_ROWS, len(noisy), LATTICE_ROWS)):
            responses = self._replace(values=self.values[:, None, rows]).quantile(logits)
            found[:, rows] = np.quantile(responses + sds[rows] * deviates, taus, axis=0)
        return found


def _mean_curves(record: Record, rows: Rows) -> Curves:
    require_grid(record)
    return Curves.of(record.taus, predict.mean_quantiles(record, rows)[0].T)


def _response_curves(record: Record, rows: Rows) -> Curves:
    """A response in a new group also varies as the groups do."""
    curves, sds = _mean_curves(record, rows), groups.unknown_sd(record, rows)
    return Curves.of(record.taus, curves.quantiles_with_noise(record.taus, sds)) if sds.any() else curves


def modelled(record: Record, y: np.ndarray, rows: Rows) -> np.ndarray:
    """Responses on the standardised scale. It is infinite outside the scale's range."""
    return record.design.scaling.invert_y(record.design.offset_scale.removed(y, rows.offset))


class Ties(NamedTuple):
    """The fitted responses that are tied, in rising order, each with the ends of its stretch."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    are_counts: bool  # whether the responses are whole numbers, and most are tied

    @classmethod
    def of(cls, record: Record) -> "Ties":
        design, scale = record.design, record.design.scaling.response
        y = design.offset_scale.added(design.y, fitted_rows(record).offset)
        y = y[record.is_observed] if design.offset is None else np.round(y[record.is_observed], 9)
        values, half_widths = tied_values(y, scale.forward, design.scaling.y_sd)
        lower, upper = (scale.inverse(scale.forward(values) + side * half_widths) for side in (-1, 1))
        is_next = lower[1:] - upper[:-1] < (upper - lower)[1:]  # a curved scale leaves a sliver between neighbours
        lower[1:] = np.where(is_next, upper[:-1], lower[1:])
        return cls(values, lower, upper, bool((y == np.round(y)).all() and np.isin(y, values).mean() > 0.5))

    def _holding(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stretch that each value may lie in, and whether it does."""
        place = np.searchsorted(self.upper, y, "right").clip(max=len(self.values) - 1)
        return place, (self.lower[place] <= y) & (y < self.upper[place])

    def edge(self, y: np.ndarray, inclusive: bool) -> np.ndarray:
        """The point below which lie the stretches of all values under y, and if `inclusive` that of y itself."""
        if not len(self.values):
            return y
        place, is_held = self._holding(y)
        distance = (y - self.values[place]) / (self.upper - self.lower)[place]
        is_past = distance > (-1e-6 if inclusive else 1e-6)
        end = np.where(is_past, self.upper[place], self.lower[place])
        return np.where(is_held, end, y)

    def snapped(self, y: np.ndarray) -> np.ndarray:
        """Each value in a stretch becomes the tied one."""
        if not len(self.values):
            return y
        place, is_held = self._holding(y)
        return np.where(is_held, self.values[place], np.round(y) if self.are_counts else y)


def responses(y: Any, new: Any, rows: Rows) -> np.ndarray:
    """A number, a value for each row, or a column of `new`."""
    if isinstance(y, str) and new is not None:
        require_columns(frame := as_frame(new, "new")[0], [y], "the new data")
        y = frame[y]
    check_same_order(new, y, "y")
    column = as_column([y] if np.ndim(y) == 0 else y, "y")
    values = as_numbers(column, infinite=True)
    if len(values) not in (1, len(rows.labels)):
        raise InputError(
            f"y has {counted(len(values), 'value')} for {len(rows.labels):,} rows. Give one, or one a row."
        )
    return np.broadcast_to(values, len(rows.labels))


def _logits(record: Record, curves: Curves, rows: Rows, y: np.ndarray, inclusive: bool) -> np.ndarray:
    """Of the chance of a response under y, or at most y. It is infinite only outside the response's support."""
    scaling, plain = record.design.scaling.response, record.design.offset_scale.removed(y, rows.offset)
    logits = curves.logits_of(modelled(record, Ties.of(record).edge(y, inclusive), rows))
    is_below = plain < scaling.floor if inclusive else plain <= scaling.floor
    is_above = plain >= scaling.ceiling if inclusive else plain > scaling.ceiling
    logits = np.where(is_below, -np.inf, np.where(is_above, np.inf, logits))
    return np.where(np.isnan(y) | np.isnan(curves.values[0]), np.nan, logits)


def cdf(record: Record, new: Any, y: Any) -> pd.Series:
    from scipy.special import expit

    require_grid(record)
    rows = predict.read_rows(record, new)
    logits = _logits(record, _response_curves(record, rows), rows, responses(y, new, rows), inclusive=True)
    return pd.Series(np.where(np.isinf(logits), logits > 0, expit(logits).clip(*INSIDE)), rows.labels, name="cdf")


def zscore(record: Record, new: Any, y: Any) -> pd.Series:
    """A tied value takes the middle of its chance (the mid-distribution function)."""
    from scipy.special import log_expit, ndtri_exp

    require_grid(record)
    rows = predict.read_rows(record, new)
    curves, values = _response_curves(record, rows), responses(y, new, rows)
    logits = np.array([_logits(record, curves, rows, values, inclusive) for inclusive in (False, True)])
    with np.errstate(invalid="ignore"):
        log_below, log_above = (np.logaddexp(*log_expit(side * logits)) - np.log(2) for side in (1, -1))
    scores = np.where(log_below < log_above, ndtri_exp(log_below), -ndtri_exp(log_above))
    return pd.Series(scores, rows.labels, name="zscore")


def at_taus(record: Record, new: Any, tau: Any, sort: bool) -> pd.DataFrame:
    """`predict` at any taus."""
    taus = check_taus(tau)
    if set(taus) <= set(record.taus):
        return predict.predict(record, new, sort)[list(taus)]
    require_grid(record)
    rows = predict.read_rows(record, new)
    curves = _mean_curves(record, rows)
    estimate = np.transpose([curves.quantile(np.full(len(rows.labels), each)) for each in logit(taus)])
    estimate, nearest = (
        record.design.scaling.restore_y(estimate),
        np.abs(np.subtract.outer(taus, record.taus)).argmin(1),
    )
    if new is not None:
        predict.warn_of_unidentified(rows, predict.unidentified(record.take_taus(nearest), estimate))
    return pd.DataFrame(predict.with_offset(record, estimate, rows), rows.labels, pd.Index(taus, name="tau"))


def predictive(record: Record, rows: Rows, count: int, seed: int) -> np.ndarray:
    """Responses as (count, rows), with any offset. Each count has one draw of the curves, and then noise."""
    require_grid(record)
    total, drawn = record.draws[0].count, np.full((count, len(rows.labels)), np.nan)
    thin, logits = max(total // count, 1), np.random.default_rng(seed).logistic(size=drawn.shape)

    def fill(chunk: np.ndarray) -> None:
        some = rows.take(chunk)
        values = np.array([predict.modelled_draws(record, draws, some, thin) for draws in record.draws])
        curves = Curves.of(record.taus, values[:, np.arange(count) % values.shape[1]])
        drawn[:, chunk] = predict.restored(record, curves.quantile(logits[:, chunk]), some)

    list(predict.over_chunks(record, record.draws[0], rows, fill, thin, len(record.taus) * -(-count // total)))
    return drawn


def sample(record: Record, new: Any, draws: int, seed: int) -> pd.DataFrame:
    require_count("draws", draws, 1)
    require_count("seed", seed, 0)
    rows = predict.read_rows(record, new)
    drawn = Ties.of(record).snapped(predictive(record, rows, draws, seed))
    return pd.DataFrame(drawn.T, rows.labels, pd.RangeIndex(draws, name="draw"))
