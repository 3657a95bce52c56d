"""Which rows lie outside what was fitted: along an index, or in a variable of any other term."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.ladder_draws import LadderDraws
from bqsim_jax.results.index import mode_directions
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import Rows, fitted_rows, values_of

# A fitted row must never count as outside the fitted range through rounding. This is a share of that range.
RANGE_SLACK = 1e-9
THE_INDEX = "the index"


def _outside(given: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    slack = RANGE_SLACK * (high - low)
    return (given < low - slack) | (given > high + slack)


def _ranged_terms(record: Record, draws: Draws) -> list[int]:
    """The terms whose own range matters: linear terms, bases, and the columns of any curve that is no cycle."""
    block, design = record.variables.block, record.design
    in_basis = [
        j for j, pairs in enumerate(block.products) if any(block.factors[factor].is_basis for factor, _ in pairs)
    ]
    curved = [curve.column for curve in (*design.extras.curves, *draws.curves) if not curve.period]
    return sorted({*in_basis, *curved, *(len(design.predictors) + np.arange(len(design.linear_terms))).tolist()})


class FittedRange(NamedTuple):
    """The least and the greatest value of the fitted rows."""

    directions: np.ndarray  # (predictors, axes): each index in each mode
    of_indices: tuple[np.ndarray, np.ndarray]
    of_variables: dict[str, tuple[float, float]]
    of_terms: dict[int, tuple[float, float]]  # where an older file lacks a term's variable

    @classmethod
    def of(cls, record: Record, draws: Draws) -> "FittedRange":
        p, rows = len(record.design.predictors), fitted_rows(record)
        directions = np.vstack([np.zeros((0, p)), *map(mode_directions, draws.components)]).T
        along = record.standardise(rows.columns)[:, :p] @ directions
        variables, of_terms = record.variables, {}
        of_variables: dict[str, tuple[float, float]] = {}
        for j in _ranged_terms(record, draws):
            for name in variables.of_terms[j] - of_variables.keys():
                if name in variables.hidden and name not in rows.sources:
                    of_terms[j] = rows.columns[:, j].min(), rows.columns[:, j].max()
                elif not variables.is_text(name):
                    values = values_of(record, rows, name)
                    of_variables[name] = np.nanmin(values), np.nanmax(values)
        return cls(directions, (along.min(axis=0), along.max(axis=0)), of_variables, of_terms)

    def causes(self, record: Record, rows: Rows) -> dict[str, np.ndarray]:
        """For the index and for each variable, the rows in which it is outside its range."""
        along = record.standardise(rows.columns)[:, : len(self.directions)] @ self.directions
        causes = {THE_INDEX: _outside(along, *self.of_indices).any(axis=1)}
        causes |= {
            repr(name): _outside(values_of(record, rows, name), *ends) for name, ends in self.of_variables.items()
        }
        return causes | {
            repr(record.terms[j]): _outside(rows.columns[:, j], *ends) for j, ends in self.of_terms.items()
        }

    def excludes(self, record: Record, rows: Rows) -> np.ndarray:
        return np.any(list(self.causes(record, rows).values()), axis=0)


def extrapolated(record: Record, rows: Rows) -> np.ndarray:
    """Whether each row with no gap lies outside the fitted range, (rows, taus)."""
    outside = np.zeros((len(rows.labels), len(record.draws)), dtype=bool)
    complete = rows.complete
    for k, draws in enumerate(record.draws):
        outside[complete, k] = FittedRange.of(record, draws).excludes(record, rows)[complete]
    return outside


def extrapolation_warning(record: Record, rows: Rows) -> str:
    """The words for any such rows, or nothing."""
    outside, complete = np.zeros(len(rows.labels), bool), rows.complete
    names: dict[str, None] = {}
    for draws in record.draws:
        for name, chosen in FittedRange.of(record, draws).causes(record, rows).items():
            if chosen[complete].any():
                outside[complete] |= chosen[complete]
                names[name] = None
    if not names:
        return ""
    words = f"The fit extrapolates in {rows.which(outside)}: {' or '.join(names)} lies outside its fitted range."
    if THE_INDEX in names:
        if isinstance(record.draws[0], LadderDraws):
            words += " There the curve goes on straight, and its band widens."
        else:
            has_trend = record.options["settings"]["model"]["linear_mean"]
            words += " There the curve levels off towards its mean."
            words += " Model(linear_mean=True) keeps a trend." * (not has_trend)
    if names.keys() - {THE_INDEX}:
        words += " Past its data a smooth term is held constant, and any other term goes on as it is written."
    return f"{words} The column 'extrapolated' of predict_interval marks them."
