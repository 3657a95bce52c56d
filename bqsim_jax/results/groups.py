"""Random effects in a fit's results: their part of a prediction, and their tables."""

import hashlib
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bqsim_jax.data.grouping import Grouped
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.completion import GroupDraws
from bqsim_jax.impute.pooling import imputation_of_draws
from bqsim_jax.results.record import Record, describe_draws
from bqsim_jax.results.rows import Rows


def _terms(record: Record) -> list[tuple[Grouped, GroupDraws]]:
    return list(zip(record.design.encoder.random, record.group_draws, strict=True))


def _of_new_level(term: Grouped, key: tuple[str, ...], roots: np.ndarray) -> np.ndarray:
    """Draws from the population, (draws, q), of mean 0. The level's name seeds them, so that its rows share them."""
    digest = hashlib.sha256(repr((term.label, term.names, key)).encode()).digest()
    normal = np.random.default_rng(int.from_bytes(digest[:8])).standard_normal(roots.shape[:2])
    effects = np.einsum("dij,dj->di", roots, normal)
    return effects - effects.mean(axis=0)


def part_draws(record: Record, rows: Rows, thin: int, columns: Sequence[np.ndarray] = ()) -> np.ndarray:
    """What the effects add to the standardised quantile, (draws, rows). They multiply the terms' columns, or these."""
    count = record.draws[0].count
    total = np.zeros((-(-count // thin), len(rows.labels)))
    for k, (term, draws) in enumerate(_terms(record) if rows.in_own_groups else ()):
        which, codes = imputation_of_draws(count, len(draws.effects)), term.codes(rows.sources)
        effects = draws.effects[which[::thin, None], codes]
        if (codes < 0).any():
            variances, axes = np.linalg.eigh(draws.covariances)
            roots, keys = (axes * np.sqrt(variances.clip(0))[:, None])[which], term.keys(rows.sources)
            new = {
                key: _of_new_level(term, key, roots)[::thin] for key in {keys[row] for row in np.flatnonzero(codes < 0)}
            }
            effects[:, codes < 0] = np.stack([new[keys[row]] for row in np.flatnonzero(codes < 0)], axis=1)
        total += np.einsum("dnq,nq->dn", effects, columns[k] if columns else term.columns(rows.sources))
    return total


def mean_part(record: Record, rows: Rows) -> np.ndarray | float:
    """The mean of `part_draws`."""
    total = 0.0
    for term, draws in _terms(record) if rows.in_own_groups else ():
        count, codes = record.draws[0].count, term.codes(rows.sources)
        shares = np.bincount(imputation_of_draws(count, len(draws.effects)), minlength=len(draws.effects)) / count
        means = np.tensordot(shares, draws.effects[:, codes], 1) * (codes >= 0)[:, None]
        total = total + np.sum(means * term.columns(rows.sources), axis=1)
    return total


def unknown_sd(record: Record, rows: Rows, fold: np.ndarray | None = None) -> np.ndarray:
    """The sd of what the effects add in each row whose group is new, or lies wholly in the row's fold; and else 0."""
    variance = np.zeros(len(rows.labels))
    for term, draws in _terms(record):
        columns, codes = term.columns(rows.sources), term.codes(rows.sources)
        is_new = codes < 0 if fold is None else pd.Series(fold).groupby(codes).transform("nunique").to_numpy() == 1
        variance += is_new * np.sum(columns @ draws.covariances.mean(axis=0) * columns, axis=1)
    return np.sqrt(variance)


def group_effects(record: Record, level: float) -> pd.DataFrame:
    if not record.group_draws:
        raise InputError('The fit has no random effects. Ask for them in the formula, as in "y ~ x + (1 | subject)".')
    tables = []
    for term, draws in _terms(record):
        values = record.design.scaling.y_sd * draws.effects.reshape(len(draws.effects), -1)
        labels = {
            "group": term.label,
            "level": np.repeat(np.array([":".join(key) for key in term.levels], object), len(term.names)),
            "term": list(term.names) * len(term.levels),
        }
        tables.append(pd.DataFrame(labels | describe_draws(values, level) | {"sd": values.std(axis=0)}))
    table = pd.concat(tables)
    return pd.concat([table.assign(tau=tau) for tau in record.taus], ignore_index=True)[["tau", *table]]


def variance_draws(record: Record) -> dict[str, dict[str, np.ndarray]]:
    """For each kind of parameter and each of its names, draws as (segment, draw) on the modelled scale."""
    variances: dict[str, np.ndarray] = {}
    correlations = {}
    for term, draws in _terms(record):
        trace = record.design.scaling.y_sd**2 * draws.trace
        variances |= {f"{term.label}: {name}": trace[..., j, j] for j, name in enumerate(term.names)}
        for (i, first), (j, second) in combinations(enumerate(term.names), 2):
            product = trace[..., i, i] * trace[..., j, j]
            correlations[f"{term.label}: {first}, {second}"] = trace[..., i, j] / product**0.5
    sds = {name: np.sqrt(values) for name, values in variances.items()}
    kinds = {"group_variance": variances, "group_sd": sds, "group_correlation": correlations}
    return {kind: named for kind, named in kinds.items() if named}
