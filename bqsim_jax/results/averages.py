"""The engine behind every question: change the rows, predict every draw, and average over the rows.

That costs rows times draws for each change. Past a budget, every draw is read at a stratified sample of the rows, and
a few draws at all of them correct the sample's error (a control variate).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bqsim_jax.errors import InputError
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results import groups
from bqsim_jax.results.index import positions
from bqsim_jax.results.predict import modelled_draws, over_chunks, quantile_draws
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import Rows, stacked

BUDGET = 4_000_000  # rows times draws times changes
FEWEST_ROWS = 100
CONTROL_DRAWS, CONTROL_ROWS = 8, 50_000
STACKED_CELLS = 4_000_000  # of the changed rows' columns, at a time

Change = Callable[[Rows], Rows]


class Population(NamedTuple):
    """Rows with no gap, over which to average."""

    rows: Rows
    weights: np.ndarray  # of sum 1

    @classmethod
    def of(cls, rows: Rows, weights: np.ndarray, in_own_groups: bool = False) -> "Population":
        """By default random effects are 0, so that an average holds for all groups and not just for these."""
        complete = rows.complete
        if not len(complete):
            raise InputError("An average needs at least one row with no missing value. Fill the gaps.")
        rows = rows if len(complete) == len(weights) else rows.take(complete)
        return cls(rows._replace(gaps={}, in_own_groups=in_own_groups), weights[complete] / weights[complete].sum())

    def sample(self, record: Record, draws: Draws, most: int) -> "Population":
        """At most so many rows, at even quantiles of their `positions`: far more accurate than a random sample."""
        if len(self.weights) <= most:
            return self
        order = np.argsort(positions(record, draws, self.rows.columns), kind="stable")
        places = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(most) + 0.5) / most)
        chosen, counts = np.unique(order[places], return_counts=True)
        return Population(self.rows.take(chosen), counts / most)


def _with_control(
    record: Record, draws: Draws, whole: Population, most: int, thin: int, mean: Callable[[Population, int], np.ndarray]
) -> np.ndarray:
    """`mean` takes a population and a thinning, and gives (draws, quantities)."""
    sample = whole.sample(record, draws, max(most, FEWEST_ROWS))
    values = mean(sample, thin)
    if sample is whole:
        return values
    step = -(-len(values) // CONTROL_DRAWS)
    control = mean(whole.sample(record, draws, CONTROL_ROWS), thin * step)
    errors = values[::step] - control
    return values - errors.mean(axis=0)


def mean_quantiles_after(
    record: Record, draws: Draws, whole: Population, changes: Sequence[Change], thin: int = 1, most_rows: int = 0
) -> np.ndarray:
    """Each draw's mean quantile after each change, (draws, changes). By default the budget sets `most_rows`."""

    def of_changes(some: Sequence[Change], population: Population, thin: int) -> np.ndarray:
        rows, count = stacked([change(population.rows) for change in some]), len(population.weights)

        def summed(chunk: np.ndarray) -> np.ndarray:
            averaging = (chunk[:, None] // count == np.arange(len(some))) * population.weights[chunk % count, None]
            return quantile_draws(record, draws, rows.take(chunk), thin) @ averaging

        return np.asarray(sum(over_chunks(record, draws, rows, summed, thin)))

    def mean(population: Population, thin: int) -> np.ndarray:
        step = max(1, STACKED_CELLS // max(population.rows.columns.size, 1))
        return np.hstack([of_changes(changes[k : k + step], population, thin) for k in range(0, len(changes), step)])

    return _with_control(record, draws, whole, most_rows or BUDGET * thin // (draws.count * len(changes)), thin, mean)


class Tangent(NamedTuple):
    """How fast rows change with one quantity. A variable moves every term that it enters."""

    terms: dict[int, np.ndarray | float]  # the raw rate of each of those, in each row
    offset: np.ndarray | float = 0.0
    of_groups: tuple[np.ndarray, ...] = ()  # for each term of random effects, that of its columns


def slope_draws(record: Record, draws: Draws, rows: Rows, tangents: Sequence[Tangent], thin: int = 1) -> list:
    """The quantile's derivative along each tangent by the chain rule, each as (draws, rows)."""
    design, modelled = record.design, modelled_draws(record, draws, rows, thin)
    by_quantile, by_offset = design.offset_scale.slopes(design.scaling.restore_y(modelled), rows.offset)
    by_modelled, sds = by_quantile * design.scaling.slope_y(modelled), design.scaling.column_sd
    slopes = [by_offset * tangent.offset for tangent in tangents]
    for k, tangent in enumerate(tangents):
        if any(rates.any() for rates in tangent.of_groups):
            slopes[k] = slopes[k] + by_modelled * groups.part_draws(record, rows, thin, tangent.of_groups)
    for j, slope in enumerate(draws.slopes(record.standardise(rows.columns), thin)):
        for k, tangent in enumerate(tangents):
            if j in tangent.terms:
                slopes[k] = slopes[k] + slope * by_modelled * (tangent.terms[j] / sds[j])
    return [np.broadcast_to(slope, modelled.shape) for slope in slopes]


def mean_slopes(record: Record, draws: Draws, whole: Population, tangents: Callable[[Rows], list]) -> np.ndarray:
    """Each draw's mean derivative along each of the rows' tangents, (draws, tangents)."""

    def mean(population: Population, thin: int) -> np.ndarray:
        def summed(chunk: np.ndarray) -> np.ndarray:
            rows = population.rows.take(chunk)
            slopes = slope_draws(record, draws, rows, tangents(rows), thin)
            return np.transpose([slope @ population.weights[chunk] for slope in slopes])

        return np.asarray(sum(over_chunks(record, draws, population.rows, summed, thin)))

    return _with_control(record, draws, whole, BUDGET // draws.count, 1, mean)
