"""Fit a stack of users' data sets in batches, keeping the summary of each index."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import check_level, check_taus, refuse_tracers, require_count
from bqsim_jax.data.design import Design
from bqsim_jax.data.prepare import prepare
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.batch import Case, fit_all, is_pure
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.fitted import Fitted, mended
from bqsim_jax.fitting.notes import about_data
from bqsim_jax.fitting.padding import padded, padded_rows
from bqsim_jax.fitting.run import require_support, sample
from bqsim_jax.fitting.summary import Probe
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.spec import Model
from bqsim_jax.results.index import index_columns, index_draws, index_estimate
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import completed, raw_dataset, scaled
from bqsim_jax.runtime.progress import progress_bar
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.studies.batches import batch_size, isolating
from bqsim_jax.studies.plan import reason, study_settings
from bqsim_jax.studies.replicate import diagnosis

COLUMNS = ["dataset", "tau", "component", "predictor", "estimate", "sd", "lower", "upper", "estimate_std"]
COLUMNS += ["ess", "rhat", "converged", "notes", "error"]


def _stack(what: str, stack: Any) -> dict[Any, Any]:
    if isinstance(stack, Mapping):
        return dict(stack)
    if isinstance(stack, str) or hasattr(stack, "columns") or not hasattr(stack, "__len__"):
        raise InputError(f"{what} must be a list, a dict or an array with one entry for each data set.")
    return dict(enumerate(stack))


def _pairs(X: Any, y: Any) -> dict[Any, tuple[Any, Any]]:
    """Each data set's two arguments for `prepare`. A formula, or a response's name, serves them all."""
    if isinstance(X, str):
        return {label: (X, frame) for label, frame in _stack("The formula's data", y).items()}
    tables = _stack("X", X)
    responses = dict.fromkeys(tables, y) if isinstance(y, str) else _stack("y", y)
    if tables.keys() != responses.keys():
        raise InputError(f"X holds {len(tables)} data sets and y {len(responses)}. They must match one for one.")
    return {label: (table, responses[label]) for label, table in tables.items()}


def _case(design: Design, task: Task, level: float) -> Case:
    """It asks of no true index, and for the curve at the data set's own rows, whose residuals are checked."""
    data = raw_dataset(design, task.tau)
    points = padded(data.table, padded_rows(len(data.y)))
    return Case(data, task.seed, Probe(np.zeros((1, data.x.shape[1])), level, points, np.zeros(len(points))))


def _fit(wanted: Sequence[tuple[Design, Task]], settings: Settings, level: float) -> Sequence[Draws | Fitted]:
    if not all(is_pure(settings, design.extras) for design, _ in wanted):
        return sample([task for _, task in wanted], settings)
    return mended(fit_all([_case(*each, level) for each in wanted], settings), lambda place: wanted[place][1])


def _summary_rows(design: Design, task: Task, fitted: Fitted) -> list[dict[str, Any]]:
    of_data = (*task.notes, *about_data(task.y, task.row_weights, task.tau, task.limits))
    found, diagnosis = fitted.summary, fitted.diagnosis((code for code, _ in of_data), fitted.residual_codes(task))
    columns = {name: found.of_index[name][0] for name in ("lower", "upper", "sd")}
    columns |= {"estimate": found.estimate, "estimate_std": found.estimate_std}
    return [
        {"component": 0, "predictor": name} | {key: float(part[j]) for key, part in columns.items()} | diagnosis
        for j, name in enumerate(design.predictors)
    ]


def _rows(design: Design, task: Task, draws: Draws | Fitted | Exception, level: float) -> list[dict[str, Any]]:
    if isinstance(draws, Exception):
        return [{"predictor": name, "error": reason(draws)} for name in design.predictors]
    if isinstance(draws, Fitted):
        return _summary_rows(design, task, draws)
    x_sd, rows = design.scaling.x_sd, []
    for number, each in enumerate(draws.components):
        columns = index_columns(each, level, x_sd)
        columns |= {"sd": index_draws(each, x_sd).std(axis=0), "estimate_std": index_estimate(each)}
        rows += [
            {"component": number, "predictor": name}
            | {key: part[j] for key, part in columns.items()}
            | diagnosis(draws)
            for j, name in enumerate(design.predictors)
        ]
    return rows


def _noting_gaps(design: Design, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """With the code `data`, if rows were dropped, cells were filled or groups are few."""
    return [row | {"notes": f"data {row.get('notes', '')}".strip()} for row in rows] if design.notes else rows


def _prepared(
    pairs: dict[Any, tuple[Any, Any]], events: dict[Any, Any], settings: Settings, **roles: Any
) -> Iterator[tuple[int, Design | InputError]]:
    for number, (label, pair) in enumerate(pairs.items()):
        try:
            design = prepare(*pair, event=events[label], transform=settings.model.fixed_transform, **roles)
            require_support(settings, design.extras)
            if not design.predictors:
                raise InputError("fit_many reports the index, and this model has none. Call fit on each data set.")
            yield number, scaled(design, settings.model)
        except InputError as error:
            yield number, error


def _batches(
    designs: Iterator[tuple[int, Design | InputError]], fits_each: int, settings: Settings
) -> Iterator[dict[int, Design | InputError]]:
    """Data sets in order, as many at a time as the largest among them allows."""
    batch: dict[int, Design | InputError] = {}
    room, sizes = float("inf"), {}
    for number, design in designs:
        batch[number] = design
        if isinstance(design, Design):
            if design.x.shape not in sizes:
                sizes[design.x.shape] = batch_size(design.x.shape, "BQSIM", settings)
            room = min(room, sizes[design.x.shape])
        if (len(batch) + 1) * fits_each > room:
            yield batch
            batch, room = {}, float("inf")
    yield batch


def fit_many(
    X: Any,
    y: Any,
    tau: Any = 0.5,
    *,
    smooth: Any = None,
    random: str | None = None,
    censored: Any = None,
    event: Any = None,
    missing: str = "raise",
    model: Model | str | None = None,
    sampler: str = "auto",
    chains: int = 2,
    warmup: int | None = None,
    draws: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit many data sets in batches. Returns the index with its interval for each data set, tau and predictor.

    A data set that cannot be fitted keeps a row, with the cause in the column `error`.

    Args:
        X, y: Arrays of shape (data sets, rows, predictors) and (data sets, rows); or lists or dicts of anything that
            `fit` takes; or a formula and a list or dict of frames. Data sets may differ in size.
        tau, smooth, random, censored, missing, model, sampler, chains, warmup, draws, seed, progress: As for `fit`.
        event: A column's name, or a stack like `y`.
        level: The probability that each interval holds.
    """
    taus, level, pairs = check_taus(tau), check_level(level), _pairs(X, y)
    settings = study_settings(model, sampler, chains, warmup, draws)
    require_count("seed", seed, 0)
    if not pairs:
        raise InputError("The stack is empty. Give at least one data set.")
    for label, pair in pairs.items():
        refuse_tracers(pair, f"Data set {label!r}")
    events = dict.fromkeys(pairs, event) if isinstance(event, str | None) else _stack("event", event)
    if events.keys() != pairs.keys():
        raise InputError(f"event holds {len(events)} data sets and X {len(pairs)}. They must match one for one.")
    prepared = _prepared(pairs, events, settings, smooth=smooth, random=random, censored=censored, missing=missing)
    labels, rows = list(pairs), []
    fit = partial(_fit, settings=settings, level=level)
    together = len(taus) if settings.model.shared_index else 1
    with progress_bar(progress, total=len(pairs), unit="data set") as bar:
        for batch in _batches(prepared, len(taus), settings):
            designs = {number: design for number, design in batch.items() if isinstance(design, Design)}
            completions = [completed(design, taus, (seed, k), settings) for k, design in designs.items()]
            wanted = [(completion.design, task) for completion in completions for task in completion.tasks]
            results = zip(wanted, isolating(fit, wanted, together), strict=True)
            for number, design in batch.items():
                if isinstance(design, Design):
                    parts = [
                        _noting_gaps(design, _rows(*each, fitted, level)) for each, fitted in islice(results, len(taus))
                    ]
                else:
                    parts = [[{"error": reason(design)}]] * len(taus)
                blank = {"dataset": labels[number], "converged": False, "notes": "", "error": ""}
                rows += [blank | {"tau": t} | row for t, part in zip(taus, parts, strict=True) for row in part]
            bar.update(len(batch))
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"component": "Int64"})
    table = table if (table["component"] > 0).any() else table.drop(columns="component")
    _report(table)
    return table


def _report(table: pd.DataFrame) -> None:
    fits = table.drop_duplicates(["dataset", "tau"])
    failed = fits[fits["error"] != ""]
    if len(failed):
        first = f"Data set {failed['dataset'].tolist()[0]!r}: {failed['error'].iloc[0]}"
        if len(failed) == len(fits):
            raise InputError(f"No data set in the stack could be fitted. {first}")
        warn(f"{len(failed):,} of {len(fits):,} fits failed; see the column `error`. {first}")
    if doubtful := int(((fits["notes"] != "") | (~fits["converged"] & (fits["error"] == ""))).sum()):
        warn(
            f"{doubtful:,} of {len(fits):,} fits need care; see the columns `converged` and `notes`. "
            "Calling fit on one of those data sets says what to do."
        )
