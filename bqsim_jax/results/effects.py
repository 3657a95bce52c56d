"""How the quantile moves with each term alone, in the user's units. `questions` moves variables instead."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import listing
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results.averages import Population, Tangent, mean_quantiles_after, mean_slopes, slope_draws
from bqsim_jax.results.extrapolation import extrapolated
from bqsim_jax.results.index import positions, stack
from bqsim_jax.results.predict import over_chunks, quantile_draws, read_rows
from bqsim_jax.results.record import Record, describe_draws
from bqsim_jax.results.rows import with_term


def _numbers(record: Record) -> list[int]:
    """The terms that have a slope. Each of the others is an indicator, and has the step from 0 to 1."""
    return [j for j in range(len(record.terms)) if j not in record.indicators]


def require_terms(record: Record, what: str) -> None:
    """Refuse a fit that is only an intercept, and perhaps random effects or an offset."""
    if not record.terms:
        raise InputError(
            f"This fit has no {what}, as it has no predictor. Add one to the formula, or see the quantiles themselves "
            "in fit.summary() and fit.plot()."
        )


def shared_variables(record: Record) -> list[set[str]]:
    """For each term, those of its variables that another term reads too. One factor's levels count as one term."""
    variables, block = record.variables, record.variables.block
    offset = {name for factor in record.design.encoder.offset.factors for name in factor.sources}
    owners = [
        block.factors[pairs[0][0]].label if len(pairs) == 1 and block.factors[pairs[0][0]].kind == "levels" else j
        for j, pairs in enumerate(block.products)
    ]
    counts = {name: len({owners[j] for j in variables.terms([name])}) + (name in offset) for name in variables.names}
    return [{name for name in read if counts[name] > 1} for read in variables.of_terms]


def _labels(record: Record) -> dict[str, list[str]]:
    """A column of units, in fits that have a term whose unit the user did not choose."""
    return {"unit": ["per day" * (term in record.timed) for term in record.terms]} if record.timed else {}


def _notes(record: Record) -> dict[str, list[str]]:
    """A column, in fits that have a term which cannot move alone."""
    shared = [listing(sorted(names)) for names in shared_variables(record)]
    notes = [names and f"holds fixed the other terms of {names}: see slopes()" for names in shared]
    return {"note": notes} if any(notes) else {}


def _mean_effects(record: Record, draws: Draws, population: Population) -> np.ndarray:
    means, numbers = np.empty((draws.count, len(record.terms))), _numbers(record)
    if numbers:
        means[:, numbers] = mean_slopes(record, draws, population, lambda _: [Tangent({j: 1.0}) for j in numbers])
    for levels in {tuple(members) for members in record.indicators.values()}:
        settings = [(levels[0], 0), *((j, 1) for j in levels)]
        changes = [partial(with_term, record, j=j, value=value) for j, value in settings]
        after = mean_quantiles_after(record, draws, population, changes)
        means[:, levels] = after[:, 1:] - after[:, :1]
    return means


def effects(record: Record, new: Any, level: float) -> pd.DataFrame:
    require_terms(record, "effects")
    rows = read_rows(record, new)
    population = Population.of(rows, record.weights if new is None else np.ones(len(rows.labels)))
    kinds = ["step" if j in record.indicators else "slope" for j in range(len(record.terms))]
    labels, is_skewed = {"term": record.terms, "kind": kinds} | _labels(record), record.design.scaling.transform
    described = [describe_draws(_mean_effects(record, draws, population), level, is_skewed) for draws in record.draws]
    return stack(record, [pd.DataFrame(labels | columns | _notes(record)) for columns in described])


def pointwise_effects(record: Record, new: Any, level: float) -> pd.DataFrame:
    require_terms(record, "effects")
    rows, size, numbers = read_rows(record, new), len(record.terms), _numbers(record)

    def fill(draws: Draws, described: dict[str, np.ndarray], chunk: np.ndarray) -> None:
        some = rows.take(chunk)
        slopes = iter(slope_draws(record, draws, some, [Tangent({j: 1.0}) for j in numbers]))
        for j in range(size):
            if j in record.indicators:
                off, on = (quantile_draws(record, draws, with_term(record, some, j, value)) for value in (0, 1))
            effect = on - off if j in record.indicators else next(slopes)
            for name, values in describe_draws(effect, level, record.design.scaling.transform).items():
                described[name][chunk, j] = values

    tables = []
    for draws, outside in zip(record.draws, extrapolated(record, rows).T, strict=True):
        described = {name: np.full(rows.columns.shape, np.nan) for name in ("estimate", "lower", "upper")}
        list(over_chunks(record, draws, rows, partial(fill, draws, described)))
        labels = {
            "row": rows.labels.to_flat_index().repeat(size),
            "term": np.tile(np.array(record.terms, dtype=object), len(rows.labels)),
        }
        if draws.index_count:
            labels["index"] = positions(record, draws, rows.columns).repeat(size)
        labels |= {name: np.tile(units, len(rows.labels)) for name, units in _labels(record).items()}
        results = {name: values.reshape(-1) for name, values in described.items()}
        tables.append(pd.DataFrame(labels | results | {"extrapolated": outside.repeat(size)}))
    return stack(record, tables)


def term_positions(allowed: Sequence[str], terms: str | Sequence[str] | None) -> list[int]:
    """Where the named terms stand among those allowed; all of them for None."""
    if terms is None:
        return list(range(len(allowed)))
    names = list(terms) if np.iterable(terms) and not isinstance(terms, str) else [terms]
    if not names or any(name not in allowed for name in names):
        raise InputError(f"terms must be among {listing(allowed, most=20)}, not {terms!r}.")
    return [allowed.index(name) for name in dict.fromkeys(names)]
