"""Partial dependence: the quantile as one variable or term runs over its range, averaged over the fitted rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import listing
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results import contrasts
from bqsim_jax.results.averages import Change, Population, mean_quantiles_after
from bqsim_jax.results.effects import require_terms, shared_variables, term_positions
from bqsim_jax.results.extrapolation import FittedRange
from bqsim_jax.results.index import stack
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import Record, describe_draws
from bqsim_jax.results.rows import fitted_rows, values_of, with_term

# A curve costs points x rows x draws link values, so each of the three is capped.
CURVE_POINTS, CURVE_ROWS, CURVE_DRAWS = 17, 150, 250
# A curve leaves out this share of a term's values at each end, where a few outliers would take most of the grid.
CURVE_TRIM = 0.01


def curve_grid(values: np.ndarray) -> np.ndarray:
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    if len(distinct) <= CURVE_POINTS:
        return distinct
    low, high = np.quantile(values, [CURVE_TRIM, 1 - CURVE_TRIM])
    return np.linspace(low, high, CURVE_POINTS) if low < high else np.linspace(distinct[0], distinct[-1], CURVE_POINTS)


def _grid(record: Record, name: str) -> tuple[dict[str, Any], list[Change]]:
    """The table's columns for a variable's or else a term's values, and the change to each."""
    rows = fitted_rows(record)
    grid: Any
    if name not in contrasts.available(record, rows):
        j = record.terms.index(name)
        grid = curve_grid(rows.columns[:, j])
        return {"value": grid}, [partial(with_term, record, j=j, value=value) for value in grid]
    variable, values = contrasts.describe(record, name, rows), values_of(record, rows, name)
    if record.variables.is_text(name):
        grid, columns = variable.steps, {"value": np.arange(len(variable.steps), dtype=float), "level": variable.steps}
    elif any(factor.kind == "levels" for factor in record.variables.factors(name)):  # another value may have no level
        grid = np.unique(np.nanquantile(values, np.linspace(0, 1, 2 * CURVE_POINTS), method="nearest"))
        columns = {"value": grid}
    else:
        columns = {"value": (grid := curve_grid(values))}
    return columns, [partial(variable.set_to, record, value) for value in grid]


def _curve(record: Record, draws: Draws, name: str, level: float) -> pd.DataFrame:
    (columns, changes), whole = _grid(record, name), Population.of(fitted_rows(record), record.weights)
    if not record.design.offset_scale.transform:  # the response is then named as y - offset
        record = replace(record, design=replace(record.design, offset=None))
    values = mean_quantiles_after(record, draws, whole, changes, -(-draws.count // CURVE_DRAWS), CURVE_ROWS)
    fitted, (rows, weights) = FittedRange.of(record, draws), whole.sample(record, draws, CURVE_ROWS)
    share = [fitted.excludes(record, change(rows)) @ weights for change in changes]
    described = describe_draws(values, level, record.design.scaling.transform)
    return pd.DataFrame({"term": name, "value": columns["value"]} | described | {"share_extrapolated": share} | columns)


def _default_names(record: Record) -> list[str]:
    """Each term that can move alone. In place of the others, their variables."""
    names, lost, held = [], set(contrasts.lost(record)), set()
    for term, read, shared in zip(record.terms, record.variables.of_terms, shared_variables(record), strict=True):
        names += sorted(read, key=record.variables.names.index) if shared and not read & lost else [term]
        held |= shared & lost
    if held:
        warn(f"This fit {contrasts.OLDER_FILE} {listing(sorted(held))}. So each moves alone. Fit the model again.")
    return list(dict.fromkeys(names))


def choices(record: Record) -> list[str]:
    """The variables, and then the terms."""
    return list(dict.fromkeys([*contrasts.available(record, fitted_rows(record)), *record.terms]))


def partial_dependence(record: Record, terms: str | Sequence[str] | None, level: float) -> pd.DataFrame:
    if terms is None or not choices(record):
        require_terms(record, "partial dependence")
    if asked := [
        name for name in contrasts.lost(record) if name not in record.terms and name in np.array(terms, object).ravel()
    ]:
        contrasts.require_variables(record, asked, fitted_rows(record))
    allowed = choices(record)
    names = _default_names(record) if terms is None else [allowed[j] for j in term_positions(allowed, terms)]
    curves = [pd.concat([_curve(record, draws, name, level) for name in names]) for draws in record.draws]
    return stack(record, curves).fillna({"level": ""})
