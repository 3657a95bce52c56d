"""A fit's model again, with other weights on its rows: as pure fits where that pays, and else as `fit` does."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.data.checks import MIN_ROWS
from bqsim_jax.data.design import Design
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.batch import Case, fit_all, is_pure, pays_to_compile
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.fitted import Fitted
from bqsim_jax.fitting.padding import padded
from bqsim_jax.fitting.run import sample, task_bytes
from bqsim_jax.fitting.summary import Probe
from bqsim_jax.results.index import index_estimate
from bqsim_jax.results.notes import NO_DIRECTION, index_doubt
from bqsim_jax.results.predict import quantiles
from bqsim_jax.results.record import Record, completed, raw_dataset, scaled
from bqsim_jax.results.rows import Rows, fitted_rows
from bqsim_jax.runtime.progress import progress_bar

# Refits go in one batch unless that would take more memory than this, or show no progress for longer.
BATCH_BYTES, MOST_IN_BATCH = 2**30, 128
ROLES = ("predictors", "linear_terms", "smooth_terms")


class Resample(NamedTuple):
    """One refit of every tau."""

    counts: np.ndarray  # (rows,) by which each row's weight is multiplied
    seed: tuple[int, ...]
    asked: np.ndarray  # the rows at which to predict


class Refit(NamedTuple):
    """What is kept of a resample's fit at one tau."""

    indices: list[np.ndarray]  # each (2, predictors): the estimate for raw predictors, and for standardised ones
    predicted: np.ndarray
    converged: bool
    doubt: str


def restrict(record: Record, counts: np.ndarray) -> tuple[Design, np.ndarray]:
    """The design of the rows that count, standardised afresh; and which terms it has, as the others are constant."""
    design, p, rows = record.design, len(record.design.predictors), np.flatnonzero(counts)
    columns, y = record.columns[rows], design.y[rows]
    kept = np.ptp(columns, axis=0) > 0
    if len(y) < MIN_ROWS or np.ptp(y) == 0 or (p and not kept[:p].any()):
        raise InputError(
            f"Too little variation is left in a resample to fit it: under {MIN_ROWS} rows, or the response or every "
            "predictor is constant. Resampling needs more rows or groups, and cross-validation may need more folds."
        )
    names, weights = list(compress(record.terms, kept)), (record.weights * counts)[rows]
    roles: dict[str, Any] = {role: tuple(name for name in getattr(design, role) if name in names) for role in ROLES}
    part = replace(
        design.take(rows),
        x=columns[:, :p][:, kept[:p]],
        z=columns[:, p:][:, kept[p:]],
        weights=weights / weights.mean() if np.ptp(weights) else None,
        groups=None if design.groups is None else np.unique(design.groups[rows], return_inverse=True)[1],
        **roles,
    )
    return scaled(part, record.settings().model), kept


def _of_draws(record: Record, draws: Draws, kept: np.ndarray, rows: Rows, predictors: int) -> Refit:
    indices = [np.zeros((2, predictors)) for _ in range(draws.index_count)]
    for index, leading in zip(indices, draws.components, strict=True):
        index[:, kept[:predictors]] = index_estimate(leading, record.design.scaling.x_sd), index_estimate(leading)
    predicted = quantiles(replace(record, draws=(draws,)), rows._replace(columns=rows.columns[:, kept]))[0, :, 0]
    return Refit(indices, predicted, draws.info["converged"], index_doubt(draws))


def _by_full_fits(record: Record, batch: Sequence[Resample]) -> list[list[Refit]]:
    designs, predictors = [restrict(record, resample.counts) for resample in batch], len(record.design.predictors)
    settings, rows = record.settings(), fitted_rows(record)._replace(columns=record.columns, gaps=record.design.gaps)
    completions = [
        completed(design, record.taus, each.seed, settings) for (design, _), each in zip(designs, batch, strict=True)
    ]
    results, refits = iter(sample([task for each in completions for task in each.tasks], settings) if batch else []), []
    for completion, (_, kept), resample in zip(completions, designs, batch, strict=True):
        again, asked = (
            replace(record, design=completion.design, group_draws=completion.group_draws),
            rows.take(resample.asked),
        )
        refits.append([_of_draws(again, draws, kept, asked, predictors) for draws in islice(results, len(record.taus))])
    return refits


def _case(record: Record, resample: Resample, tau: float, points: int) -> Case:
    data, asked = raw_dataset(record.design, tau), padded(record.columns[resample.asked], points)
    probe = Probe(np.zeros((1, data.x.shape[1])), 0.95, asked, np.zeros(points))
    return Case(data._replace(weights=data.weights * resample.counts), resample.seed, probe)


def _of_summary(fitted: Fitted, asked: int) -> Refit:
    summary = fitted.summary
    doubt = "heaviest of several modes" * bool(summary.several_modes) if summary.identified else NO_DIRECTION
    index = np.array([summary.estimate, summary.estimate_std], float)
    return Refit([index], summary.curve[:asked], not summary.problems, doubt)


def _by_pure_fits(record: Record, batch: Sequence[Resample]) -> list[list[Refit]]:
    points = 1 << max(len(resample.asked) - 1 for resample in batch).bit_length()
    cases = [_case(record, resample, tau, points) for resample in batch for tau in record.taus]
    results = iter(fit_all(cases, record.settings()))
    fits = [list(islice(results, len(record.taus))) for _ in batch]
    is_hard = [any(fitted.needs_full_fit for fitted in of_taus) for of_taus in fits]
    mended = iter(_by_full_fits(record, list(compress(batch, is_hard))))
    return [
        next(mended) if hard else [_of_summary(fitted, len(resample.asked)) for fitted in of_taus]
        for resample, of_taus, hard in zip(batch, fits, is_hard, strict=True)
    ]


def refit(record: Record, resamples: Iterator[Resample], count: int, progress: bool) -> Iterator[list[Refit]]:
    """Each of this many resamples, at every tau."""
    settings, taus = record.settings(), len(record.taus)
    may_be_pure = (
        settings.sampler == "auto" and is_pure(settings, record.design.extras) and len(record.design.predictors)
    )
    pays = may_be_pure and pays_to_compile(count * taus)
    each = taus * task_bytes(len(record.columns), len(record.terms), settings)
    size = int(np.clip(BATCH_BYTES // each, 1, MOST_IN_BATCH))
    with progress_bar(progress, total=count, unit="resample", leave=False) as bar:
        while batch := list(islice(resamples, size)):
            yield from (_by_pure_fits if pays else _by_full_fits)(record, batch)
            bar.update(len(batch))
