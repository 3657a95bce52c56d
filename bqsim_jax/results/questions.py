"""The analyst's questions about variables: slopes, comparisons, and whether a slope differs between taus."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.blocks import Sources
from bqsim_jax.data.checks import listing
from bqsim_jax.data.tables import as_frame, clean_name
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results import contrasts
from bqsim_jax.results.averages import Population, mean_quantiles_after
from bqsim_jax.results.coupling import Coupling
from bqsim_jax.results.index import stack
from bqsim_jax.results.notes import warn
from bqsim_jax.results.predict import read_rows
from bqsim_jax.results.record import Record, describe_draws
from bqsim_jax.results.rows import Rows, fitted_rows, values_of, with_values

RESERVED = ("tau", "variable", "contrast", "versus", "estimate", "lower", "upper", "sd")
SHARED_NOTES = {
    True: "in proportion to the index's other variables",
    False: "ruled out on the modelled scale",
}
# A subgroup's values of `by`, and its rows.
Subgroups = list[tuple[dict[str, Any], Population]]


def _described(record: Record, values: np.ndarray, level: float) -> dict[str, np.ndarray]:
    unit = abs(values).max(axis=0, initial=1.0)  # so that no square overflows
    return describe_draws(values, level, record.design.scaling.transform) | {"sd": unit * (values / unit).std(axis=0)}


def _by_columns(record: Record, new: Any, rows: Rows, by: Any) -> pd.DataFrame:
    """Of the fitted rows only the fit's own columns are known; of new rows, all."""
    names = [clean_name(name) for name in (by if isinstance(by, list | tuple) else [by])]
    frame = pd.DataFrame() if new is None else as_frame(new, "new")[0]
    own = [
        name for name in record.design.encoder.columns if name in rows.sources or name not in record.variables.hidden
    ]
    choices = list(dict.fromkeys([*own, *frame.columns]))
    if unknown := [name for name in names if name not in choices]:
        cure = " For a column that the fit did not read, pass your table as new=." * (new is None)
        raise InputError(f"by has no column {listing(unknown)}. Use one of {listing(choices, most=20)}.{cure}")

    def column(name: str) -> Any:
        if name in frame:
            return frame[name].array
        values = values_of(record, rows, name)
        if record.variables.is_text(name):
            return pd.Categorical(values, record.variables.levels(name, values))
        return values

    return pd.DataFrame({f"{name} (data)" if name in RESERVED else name: column(name) for name in names})


def _subgroups(record: Record, new: Any, rows: Rows, by: Any) -> Subgroups:
    weights = record.weights if new is None else np.ones(len(rows.labels))
    if by is None:
        return [({}, Population.of(rows, weights))]
    keys = _by_columns(record, new, rows, by)
    is_of_groups = any(name in keys for term in record.design.encoder.random for name in term.by)
    return [
        (
            dict(zip(keys, key, strict=True)),
            Population.of(rows.take(members.index), weights[members.index], is_of_groups),
        )
        for key, members in keys.groupby(list(keys), observed=True, dropna=False)
    ]


def _table(
    record: Record,
    subgroups: Subgroups,
    labels: dict[str, list[str]],
    answer: Callable[[Draws, Population], np.ndarray],
    level: float,
    difference: bool,
) -> pd.DataFrame:
    """An answer's draws, (draws, labels), described for each tau and subgroup."""
    if difference and len(subgroups) < 2:
        raise InputError("difference=True compares subgroups. Give by= a column that has at least two values.")
    tables = []
    for draws in record.draws:
        answers = [(key, answer(draws, population)) for key, population in subgroups]
        if difference:
            (first, reference), *others = answers
            versus = {"versus": next(iter(first.values())) if len(first) == 1 else ", ".join(map(str, first.values()))}
            answers = [(key | versus, values - reference) for key, values in others]
        parts = [pd.DataFrame(labels | key | _described(record, values, level)) for key, values in answers]
        tables.append(pd.concat(parts).sort_index(kind="stable"))
    return stack(record, tables)


def _labels(variables: list[contrasts.Variable]) -> dict[str, list[str]]:
    return {
        "variable": [variable.name for variable in variables for _ in variable.contrasts],
        "contrast": [contrast for variable in variables for contrast in variable.contrasts],
    }


def _chosen(record: Record, names: Any, rows: Rows) -> list[contrasts.Variable]:
    return [contrasts.describe(record, name, rows) for name in contrasts.require_variables(record, names, rows)]


def slopes_of(record: Record, variables: list[contrasts.Variable], level: float) -> pd.DataFrame:
    """Over the fitted rows."""
    subgroups = _subgroups(record, None, fitted_rows(record), None)
    answer = partial(contrasts.effect_draws, record, variables=variables)
    return _table(record, subgroups, _labels(variables), answer, level, False)


def slopes(record: Record, names: Any, new: Any, by: Any, level: float, difference: bool) -> pd.DataFrame:
    rows = read_rows(record, new)
    variables = _chosen(record, names, rows)
    answer = partial(contrasts.effect_draws, record, variables=variables)
    return _table(record, _subgroups(record, new, rows, by), _labels(variables), answer, level, difference)


def _setting(record: Record, given: Any, rows: Rows) -> Sources:
    """A user's values for some variables, checked."""
    if not isinstance(given, Mapping) or any(np.ndim(value) or pd.isna(value) for value in given.values()):
        raise InputError(f'A comparison sets variables to one value each, as in {{"school": 12}}, not {given!r}.')
    if not given:
        return {}
    names = contrasts.require_variables(record, list(given), rows)
    setting = record.variables.read(as_frame(dict(given), "A comparison")[0], names)
    for name in set(names) - set(contrasts.lost(record)):
        fitted, (value,) = values_of(record, fitted_rows(record), name), setting[name]
        if record.variables.is_text(name):
            if value not in (levels := record.variables.levels(name, fitted)):
                raise InputError(f"{name!r} has no level {value!r}. Use one of {listing(levels, most=20)}.")
        elif not np.nanmin(fitted) <= value <= np.nanmax(fitted):
            low, high, asked = map(
                contrasts.describe(record, name, rows).label, (np.nanmin(fitted), np.nanmax(fitted), value)
            )
            warn(f"The fit extrapolates: {name!r} is set to {asked}, and was fitted from {low} to {high}.")
    return setting


def comparison(
    record: Record, settings: tuple[Any, Any], new: Any, by: Any, ratio: bool, level: float, difference: bool
) -> pd.DataFrame:
    rows = read_rows(record, new)
    changes = [partial(with_values, record, changes=_setting(record, given, rows)) for given in settings]
    if ratio and not record.design.encoder.has_plain_outcome and re.match(r"(np\.)?log", record.design.response):
        warn(
            f"This is a ratio of {record.design.response}, not of what is inside the log. With ratio=False the "
            'difference is the log of that ratio. Or fit the column itself, with Model(transform="log").'
        )

    def answer(draws: Draws, population: Population) -> np.ndarray:
        first, second = np.hsplit(mean_quantiles_after(record, draws, population, changes), 2)
        if ratio and (first <= 0).any():
            raise InputError(
                f"A ratio needs a positive quantile, and at tau {draws.info['tau']:g} the first may be "
                f"{first.min():.3g}. Use ratio=False."
            )
        return second / first if ratio else second - first

    return _table(record, _subgroups(record, new, rows, by), {}, answer, level, difference)


def _note_shared_index(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """Taus that share an index differ in their links alone."""
    in_index = set().union(*record.variables.of_terms[: len(record.design.predictors)])
    is_free = table["variable"].isin(in_index)
    warn(
        "The taus share an index, so only their links differ. The model rules out that one variable of the index gains "
        "on another, and, on the modelled scale, any difference in a linear or smooth term. The column 'note' says "
        "which applies, and what is ruled out has no p-value. To test those, fit without shared_index=True."
    )
    return table.assign(p_value=table["p_value"].where(is_free), note=is_free.map(SHARED_NOTES))


def compare_taus(record: Record, coupling: Callable[[], Coupling], names: Any, new: Any, level: float) -> pd.DataFrame:
    from scipy.special import ndtr

    if len(record.taus) < 2:
        raise InputError("compare_taus needs a fit of at least two taus, as in tau=[0.25, 0.5, 0.75].")
    rows = read_rows(record, new)
    variables, ((_, population),) = _chosen(record, names, rows), _subgroups(record, new, rows, None)
    effects = [contrasts.effect_draws(record, draws, population, variables) for draws in record.draws]
    estimates = [_described(record, values, level)["estimate"] for values in effects]
    tied = [coupling().tied(k, values) for k, values in enumerate(effects)]

    tables = []
    for low, high in combinations(np.argsort(record.taus), 2):
        described = _described(record, tied[high] - tied[low], level) | {"estimate": estimates[high] - estimates[low]}
        z = np.abs(described["estimate"]) / np.maximum(described["sd"], 1e-9 * np.abs(estimates[high]) + 1e-300)
        pair = {"tau": record.taus[high], "versus": record.taus[low]}
        tables.append(pd.DataFrame(_labels(variables) | pair | described | {"p_value": 2 * ndtr(-z)}))
    table = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
    return _note_shared_index(record, table) if record.shares_index else table
