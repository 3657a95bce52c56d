"""The index: its draws, its estimate, and the tables made from them."""

from collections.abc import Callable, Sequence
from functools import wraps
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.errors import InputError
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.flaws import rare_levels
from bqsim_jax.results import smooths
from bqsim_jax.results.notes import index_doubt
from bqsim_jax.results.record import Record, bounds

IMPORTANCE_RULE = (
    "A term matters when its {percent:g}% interval excludes zero. {exceptions} The intervals are not adjusted for the "
    "number of terms."
)
EXCEPTIONS = {
    True: "No predictor in the index matters when the data identify no direction, nor does a level with very few rows.",
    False: "A level with very few rows never does.",
}
SMOOTH_RULE = (
    " A smooth term's estimate is its sd over the rows, and it matters when a simultaneous band for it excludes zero."
)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Rescale along the last axis to unit norm."""
    vectors = vectors / np.abs(vectors).max(axis=-1, keepdims=True, initial=0)  # so that squares cannot overflow
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def require_index(record: Record, what: str) -> int:
    """The number of the index's predictors. Refuses a fit that has none."""
    if not record.design.predictors:
        raise InputError(
            f"This fit has no {what}, as it has no index: no predictor enters plainly, as a and b do in y ~ a + b. "
            "Fit one that does, or see fit.summary(), fit.predict_interval() and fit.plot()."
        )
    return len(record.design.predictors)


def mode_labels(draws: Draws) -> np.ndarray:
    """The mode that each draw is in, counted from the heaviest."""
    return draws.stats["mode"].reshape(-1)


def in_heaviest_mode(draws: Draws) -> np.ndarray:
    """Which draws stand behind the estimate of the index."""
    return mode_labels(draws) == 0


def index_draws(draws: Draws, x_sd: np.ndarray | float = 1.0) -> np.ndarray:
    """Unit directions (draws, p): for standardised predictors, or for raw ones given their sds."""
    return unit(draws.pooled["beta"] / x_sd) if draws.index_count else np.zeros((draws.count, 0))


def index_estimate(draws: Draws, x_sd: np.ndarray | float = 1.0) -> np.ndarray:
    """The posterior mean of the direction in the heaviest mode, rescaled to unit norm."""
    return unit(index_draws(draws, x_sd)[in_heaviest_mode(draws)].mean(axis=0))


def positions(record: Record, draws: Draws, columns: np.ndarray) -> np.ndarray:
    """Where raw rows lie along the estimated index; or, with no index, along the standardised quantile."""
    table = record.standardise(columns)
    return table[:, : len(record.design.predictors)] @ index_estimate(draws) if draws.index_count else draws.mean(table)


def mode_directions(draws: Draws) -> np.ndarray:
    """The standardised estimate in each mode, (modes, p)."""
    directions, labels = index_draws(draws), mode_labels(draws)
    return unit(np.array([directions[labels == label].mean(axis=0) for label in np.unique(labels)]))


def index_columns(draws: Draws, level: float, x_sd: np.ndarray | float = 1.0) -> dict[str, np.ndarray]:
    """The heaviest mode's estimate, with the interval over all draws."""
    lower, upper = bounds(index_draws(draws, x_sd), level)
    return {"estimate": index_estimate(draws, x_sd), "lower": lower, "upper": upper}


def stack(record: Record, tables: list[pd.DataFrame], *, noted: bool = False) -> pd.DataFrame:
    """Join one table for each tau. If `noted` and some index is in doubt, a last column says why."""
    noted = noted and any(map(index_doubt, record.draws))
    for tau, draws, table in zip(record.taus, record.draws, tables, strict=True):
        table.insert(0, "tau", tau)
        if noted:
            table["note"] = index_doubt(draws)
    return pd.concat(tables, ignore_index=True)


def for_each_index(table_of: Callable[..., pd.DataFrame]) -> Callable[..., pd.DataFrame]:
    """Turn a table of the leading index into one of all. With several, a column `component` follows `tau`."""

    @wraps(table_of)
    def table(record: Record, *options: Any) -> pd.DataFrame:
        first, *others = tables = [table_of(each, *options) for each in record.components]
        if not others:
            return first
        for number, each in enumerate(tables):
            each.insert(1, "component", number)
        order = {tau: k for k, tau in enumerate(first["tau"].unique())}
        joined = pd.concat(tables).sort_values(
            "tau", key=lambda taus: taus.map(order), kind="stable", ignore_index=True
        )
        return joined.fillna({"note": ""})

    return table


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a `term` that tells its rows at one tau apart, and the plain name in `column`."""
    table = table.rename(columns={"predictor": "term"})
    parts, numbers = (table.get(name, [None] * len(table)) for name in ("part", "component"))
    labels = [
        f"s({term})" if part == "smooth" else term if pd.isna(number) else f"{term} [{number}]"
        for term, part, number in zip(table["term"], parts, numbers, strict=True)
    ]
    return table.assign(term=labels, column=table["term"])


def _index_interval(record: Record, level: float, standardised: bool) -> pd.DataFrame:
    require_index(record, "index weights")
    x_sd = 1.0 if standardised else record.design.scaling.x_sd
    names = {"predictor": record.design.predictors}
    return stack(record, [pd.DataFrame(names | index_columns(d, level, x_sd)) for d in record.draws], noted=True)


index_interval = for_each_index(_index_interval)


def matched_signs(record: Record) -> np.ndarray:
    """For each tau, the sign that turns its index towards that of its neighbour on the side of the median."""
    order = np.argsort(record.taus)
    estimates = [index_estimate(record.draws[k]) for k in order]
    turns = [-1.0 if a @ b < 0 else 1.0 for a, b in pairwise(estimates)]
    signs = np.empty(len(order))
    signs[order] = np.cumprod([1.0, *turns])
    return signs * signs[np.argmin(np.abs(np.subtract(record.taus, 0.5)))]


@for_each_index
def index_by_tau(record: Record, level: float) -> pd.DataFrame:
    record = record.ascending()
    table = _index_interval(record, level, True)
    flipped = np.repeat(matched_signs(record) < 0, len(record.design.predictors))
    table.loc[flipped, ["estimate", "lower", "upper"]] = -table.loc[flipped, ["estimate", "upper", "lower"]].to_numpy()
    table.insert(5, "flipped", flipped)
    return table


@for_each_index
def modes(record: Record, level: float) -> pd.DataFrame:
    require_index(record, "modes")
    tables = []
    for draws in record.draws:
        directions, labels = index_draws(draws), mode_labels(draws)
        parts = []
        for number, mode in enumerate(draws.info["modes"]):
            inside = directions[labels == number]
            estimate, (lower, upper) = unit(inside.mean(axis=0)), bounds(inside, level)
            head = {"mode": number, "weight": mode["weight"], "draws": len(inside)}
            body = {"predictor": record.design.predictors, "estimate": estimate, "lower": lower, "upper": upper}
            parts.append(pd.DataFrame(head | body))
        tables.append(pd.concat(parts).assign(mixed=draws.info["modes_mixed"]))
    return stack(record, tables)


def _ranked(part: str, terms: Sequence[str], values: np.ndarray, level: float, **columns: Any) -> pd.DataFrame:
    """One part's rows of the importance table, largest first."""
    estimate, (lower, upper) = columns.get("estimate", values.mean(axis=0)), bounds(values, level)
    signed = columns.get("signed", np.ones(len(terms), bool))
    table = {"term": terms, "part": part, "estimate": estimate, "lower": lower, "upper": upper}
    table["sign_probability"] = np.where(signed, np.mean(values * estimate > 0, axis=0), np.nan)
    table["matters"] = columns.get("matters", ((lower > 0) | (upper < 0)) & signed) & columns.get("identified", True)
    return pd.DataFrame(table).iloc[np.argsort(-np.abs(estimate), kind="stable")].copy()


def importance(record: Record, level: float) -> pd.DataFrame:
    design, curved, p = record.design, record.curved, len(record.design.predictors)
    enough = ~np.isin(range(p + len(design.linear_terms)), list(rare_levels(record.columns, record.indicators)))
    tables = []
    for draws in record.draws:
        parts = [_ranked("index", (), np.zeros((1, 0)), level).assign(component=0)] * (not p)
        for number, each in enumerate(draws.components):
            known = {"estimate": index_estimate(each), "signed": enough[:p], "identified": draws.info["identified"]}
            parts.append(_ranked("index", design.predictors, index_draws(each), level, **known))
            parts[-1].insert(0, "component", number)
        if design.linear_terms:
            parts.append(_ranked("linear", design.linear_terms, draws.pooled["theta"], level, signed=enough[p:]))
        if curved:
            clear = np.array([smooths.leaves_zero(smooths.over_rows(record, draws, each), level) for each in curved])
            names, sizes = list(map(record.name_of, curved)), smooths.sizes(record, draws)
            parts.append(_ranked("smooth", names, sizes, level, signed=False, matters=clear))
        table = pd.concat(parts).astype({"component": "Int64"})
        tables.append(table if len(record.components) > 1 else table.drop(columns="component"))
    result = stack(record, tables, noted=True)
    rule = IMPORTANCE_RULE.format(percent=100 * level, exceptions=EXCEPTIONS[p > 0])
    result.attrs["rule"] = rule + SMOOTH_RULE * bool(curved)
    return result


def by_size(record: Record) -> list[str]:
    """The terms by their largest standardised estimate at any tau. All kinds of term are ranked together."""
    sizes, p = np.zeros(len(record.terms)), len(record.design.predictors)
    for draws in (draws for each in record.components for draws in each.draws):
        own = np.zeros(len(sizes))
        own[: p + len(record.design.linear_terms)] = np.abs(
            np.r_[index_estimate(draws), draws.pooled["theta"].mean(axis=0)]
        )
        np.add.at(
            own, np.array([each.column for each in record.curved], int), smooths.sizes(record, draws).mean(axis=0)
        )
        sizes = np.maximum(sizes, own)
    return [record.terms[j] for j in np.argsort(-sizes, kind="stable")]


def largest(record: Record, among: tuple[str, ...], most: int) -> list[str]:
    """At most `most` of the given terms, the largest, in their given order."""
    chosen = [term for term in by_size(record) if term in among][:most]
    return [term for term in among if term in chosen]
