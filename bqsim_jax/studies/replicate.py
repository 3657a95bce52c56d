"""Simulate and fit a batch of replicates, and reduce each to a record of plain values."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.design import Design
from bqsim_jax.data.extras import Extras
from bqsim_jax.data.prepare import prepare
from bqsim_jax.data.recipe import split_smooth
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.ties import NO_LIMITS, at_limits, point_masses
from bqsim_jax.estimation.strays import believed_limits
from bqsim_jax.fitting.batch import Case, fit_all, is_pure
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.fitted import Fitted, mended
from bqsim_jax.fitting.flaws import stray_cells
from bqsim_jax.fitting.notes import about_data
from bqsim_jax.fitting.padding import Dataset, padded
from bqsim_jax.fitting.run import summaries
from bqsim_jax.fitting.standardise import require_fittable, scaling_for, tasks_of
from bqsim_jax.fitting.summary import Probe
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.spec import Model, resolve
from bqsim_jax.results.index import index_draws, unit
from bqsim_jax.results.record import bounds, completed, scaled
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.studies.baseline.batch import Estimate, run_qsim
from bqsim_jax.studies.batches import batch_size, isolating
from bqsim_jax.studies.designs import Sample
from bqsim_jax.studies.plan import FRESH, TRIALS, Cell, Plan, reason
from bqsim_jax.version import __version__

Outcome = dict[str, Any]

LEVEL = 0.95
# New points, and posterior draws at each, behind the measures of the curve. A cell averages over its replicates.
FRESH_POINTS, CURVE_DRAWS = 200, 250


class Assignment(NamedTuple):
    """Replicates of one cell that are still to be fitted."""

    cell: Cell
    shape: tuple[int, ...]  # of x
    replicates: list[int]

    def split(self, size: int) -> list["Assignment"]:
        starts = range(0, len(self.replicates), size)
        return [self._replace(replicates=self.replicates[start : start + size]) for start in starts]


def _towards(truth: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The sign of an index means nothing, so every method's is turned towards the truth."""
    return np.where((directions @ truth < 0)[..., None], -directions, directions)


def _parameters(names: list[str], **columns: np.ndarray) -> list[dict[str, Any]]:
    if not all(np.isfinite(values).all() for values in columns.values()):
        raise FloatingPointError("the fit gave values that are not finite")
    return [
        {"parameter": name} | {key: float(values[j]) for key, values in columns.items()} for j, name in enumerate(names)
    ]


def _index_names(sample: Sample, columns: Sequence[int]) -> list[str]:
    tags = [""] if sample.index.ndim == 1 else [f"[{k}]" for k in range(len(sample.index))]
    return [f"beta{j + 1}{tag}" for tag in tags for j in columns]


class Arranged(NamedTuple):
    """A sample as it is fitted. A method that has no smooth terms or no censoring takes the data as they come."""

    sample: Sample
    fresh: Sample  # the points that test the fit
    order: list[int]  # of the columns: those of the index, and then the smooth terms
    data: Dataset
    extras: Extras
    model: Model
    seed: tuple[int, ...]
    design: Design | None = None  # where the arrays alone do not say what is to be fitted

    @property
    def in_index(self) -> list[int]:
        return self.order[: self.data.x.shape[1]]

    def stray_cells(self, believed: np.ndarray | None) -> tuple[tuple[str, str], ...]:
        names = [*(f"x{j + 1}" for j in self.order), "y"]
        return tuple(stray_cells(believed, [*self.data.table.T, self.data.y], names, None))

    def tasks(self, taus: Sequence[float], settings: Settings) -> list[Task]:
        """For a full fit or QSIM."""
        if self.design is not None:
            return completed(self.design, taus, self.seed, settings).tasks
        x, y, z, _, _, groups = self.data
        scaling = scaling_for(self.model, x, y, z, None, self.extras)
        notes = self.stray_cells(scaling.limits)
        return tasks_of(scaling, x, y, z, None, groups, taus, self.seed, self.extras, notes=notes)

    def case(self) -> Case:
        """For a pure fit."""
        sample, x = self.sample, self.fresh.x
        truth = np.zeros(len(x)) if sample.quantile is None else np.asarray(sample.quantile(x))
        probe = Probe(np.atleast_2d(sample.index), LEVEL, padded(x, FRESH_POINTS), padded(truth, FRESH_POINTS))
        return Case(self.data, self.seed, probe)

    def codes(self) -> list[str]:
        """Of the notes that need no fit."""
        x, y, _, weights, tau, _ = self.data
        believed = believed_limits(x, y, weights > 0) if self.model.calibrated else None
        limits = point_masses(y, weights > 0) if self.model.calibrated else NO_LIMITS
        return [code for code, _ in (*self.stray_cells(believed), *about_data(y, weights, tau, limits))]


def _with_design(plan: Plan, arranged: Arranged) -> Arranged:
    """Events, gaps, random effects and curves with options take the path of `fit`."""
    sample, names = arranged.sample, [f"x{j + 1}" for j in range(arranged.sample.x.shape[1])]
    options: dict[str, Any] = {name: plan.extras[name] for name in ("random", "missing") if name in plan.extras}
    if not options and sample.event is None and not split_smooth(plan.extras.get("smooth"), names)[1]:
        return arranged
    frame = pd.DataFrame(sample.x, columns=names)
    if "random" in options:
        frame["groups"] = sample.groups
    options |= {"groups": None if "random" in options else sample.groups, "event": sample.event}
    options |= {
        "smooth": plan.extras.get("smooth", sample.smooth),
        "censored": None if sample.censored is None else tuple(sample.censored),
    }
    design = scaled(prepare(frame, sample.y, **options), arranged.model)
    return arranged._replace(design=design, order=list(map(names.index, design.terms)))


def _arrange(plan: Plan, cell: Cell, replicate: int) -> Arranged:
    sample, model = plan.simulate(cell, replicate), resolve("paper") if cell.method == "QSIM" else plan.settings.model
    smooth, p = sample.smooth if model.calibrated else [], sample.x.shape[1]
    groups, limits = (sample.groups, sample.censored) if model.calibrated else (None, None)
    order = sorted(range(p), key=smooth.__contains__)
    x, z = np.split(sample.x[:, order], [p - len(smooth)], axis=1)
    y = sample.y if sample.censored is None else np.clip(sample.y, *sample.censored)
    require_fittable(model, x, y)
    data, extras = (
        Dataset(x, y, z, np.ones(len(y)), cell.tau, groups),
        Extras(tuple(range(x.shape[1], p)), len(smooth), limits),
    )
    arranged = Arranged(
        sample, _fresh_points(plan, cell, replicate), order, data, extras, model, (plan.seed, replicate)
    )
    return arranged if cell.method == "QSIM" else _with_design(plan, arranged)


def _curve_measures(sample: Sample, fresh: Sample, centre: np.ndarray, covers: Callable | None) -> dict[str, float]:
    """How the fitted quantile does at new points, as far as the design tells the truth.

    `covers` says at which points the band holds the true quantile.
    """
    measures = {}
    if sample.event is None and np.allclose(
        fresh.index, sample.index
    ):  # otherwise the design draws a new truth at each call
        measures["share_below"] = np.mean(fresh.y <= centre)
    if sample.quantile is not None:
        truth = np.asarray(sample.quantile(fresh.x))
        measures["link_error"] = np.sqrt(np.mean((centre - truth) ** 2))
        if covers is not None:
            measures["band_coverage"] = np.mean(covers(truth))
    return {name: float(value) for name, value in measures.items()}


def diagnosis(draws: Draws) -> Outcome:
    """What a sampler says of its run. A measure that it does not have is NaN."""
    info = draws.info
    figures = {name: info.get(name, np.nan) for name in ("converged", "rhat", "ess", "index_ess", "sweeps")}
    return figures | {"notes": " ".join(note["code"] for note in info["notes"])}


def _reduce_draws(draws: Draws, data: Arranged, scaling: Scaling) -> Outcome:
    sample, fresh, count = data.sample, data.fresh, draws.index_count
    truths, found = (
        np.atleast_2d(sample.index)[:, data.in_index],
        [index_draws(each, scaling.x_sd) for each in draws.components],
    )
    closest = (found[int(np.argmax([np.abs(each @ truth).mean() for each in found]))] for truth in truths)
    names, truth, turned = _index_names(sample, data.in_index), truths.ravel(), list(map(_towards, truths, closest))
    values, blind = np.hstack(turned), np.hstack([_towards(np.eye(own.shape[1])[0], own) for own in turned])
    if sample.sigma is not None:
        names, truth = [*names, "sigma"], np.append(truth, sample.sigma)
        values, blind = (np.column_stack([own, draws.pooled["sigma"] * scaling.y_sd]) for own in (values, blind))
    lower, upper = bounds(values, LEVEL)
    summary = {"mean": values.mean(axis=0), "median": np.median(values, axis=0), "sd": values.std(axis=0)}
    parameters = _parameters(names, true=truth, **summary, lower=lower, upper=upper, mean_first_positive=blind.mean(0))
    thin = max(1, draws.count // CURVE_DRAWS)
    curves = draws.quantile(scaling.standardise_columns(fresh.x[:, data.order]), thin=thin)
    # Weibull's rule keeps a band from few draws as wide, on average, as one from many.
    low, high = scaling.restore_y(bounds(curves, min(LEVEL * (len(curves) + 1) / max(len(curves) - 1, 1), 1)))
    centre = scaling.restore_y(curves.mean(axis=0))
    measures = _curve_measures(sample, fresh, centre, lambda truth: (low <= truth) & (truth <= high))
    return {"parameters": parameters, "indices": count} | diagnosis(draws) | measures


def _reduce_summary(fitted: Fitted, data: Arranged) -> Outcome:
    sample, fresh, summary = data.sample, data.fresh, fitted.summary
    names, truth = _index_names(sample, data.in_index), sample.index.ravel()
    columns = {name: part.ravel() for name, part in summary.of_index.items()}
    if sample.sigma is not None:
        names, truth = [*names, "sigma"], np.append(truth, sample.sigma)
        columns = {name: np.append(part, np.float64(summary.of_sigma[name])) for name, part in columns.items()}
    measures = _curve_measures(
        sample, fresh, summary.curve[: len(fresh.x)], lambda _: summary.is_covered[: len(fresh.x)]
    )
    parameters = _parameters(names, true=truth, **columns)
    return {"parameters": parameters, "indices": 1} | fitted.diagnosis(data.codes()) | measures


def _reduce_estimate(estimate: Estimate, data: Arranged, scaling: Scaling) -> Outcome:
    sample, fresh, truths = data.sample, data.fresh, np.atleast_2d(data.sample.index)
    index = np.hstack([_towards(truth, unit(estimate.direction / scaling.x_sd)) for truth in truths])
    parameters = _parameters(_index_names(sample, data.in_index), true=truths.ravel(), mean=index, median=index)
    centre = scaling.restore_y(estimate.quantile(scaling.standardise_columns(fresh.x)))
    state = {"converged": estimate.converged, "notes": ""}
    return {"parameters": parameters} | state | _curve_measures(sample, fresh, centre, None)


def _fresh_points(plan: Plan, cell: Cell, replicate: int) -> Sample:
    """New points from the design. An unusable draw of them is no fault of the fit, so it is drawn again."""
    fresh = plan.first_usable(cell, [(replicate, FRESH + attempt) for attempt in range(TRIALS)])
    if fresh.censored is not None and fresh.quantile is not None:  # elsewhere the data cannot identify the quantile
        seen = ~at_limits(fresh.quantile(fresh.x), tuple(fresh.censored)).any(axis=0)
        fresh = fresh._replace(x=fresh.x[seen], y=fresh.y[seen]) if seen.any() else fresh
    is_whole = ~np.isnan(fresh.x).any(axis=1)
    fresh = fresh._replace(x=fresh.x[is_whole], y=fresh.y[is_whole])
    step = -(-len(fresh.y) // FRESH_POINTS)
    return fresh._replace(x=fresh.x[::step], y=fresh.y[::step])


def _failure(error: Exception) -> Outcome:
    """The record of a replicate that gave no estimate."""
    return {"parameters": [], "converged": False, "notes": "", "error": reason(error)}


def _outcomes(plan: Plan, cell: Cell, some: Sequence[Arranged]) -> list[Outcome]:
    """Taus that share an index are all fitted in each of their cells, which keeps its own."""
    taus = plan.taus if plan.settings.model.shared_index and cell.method != "QSIM" else (cell.tau,)
    by_seed = {data.seed: data for data in some}

    @cache
    def tasks_for(seed: tuple[int, ...]) -> list[Task]:
        return by_seed[seed].tasks(taus, plan.settings)

    def task_of(data: Arranged) -> Task:
        return tasks_for(data.seed)[taus.index(cell.tau)]

    def reduce(data: Arranged, fitted: Fitted | Draws | Estimate) -> Outcome:
        try:
            if isinstance(fitted, Fitted):
                return _reduce_summary(fitted, data)
            reducer: Any = _reduce_draws if isinstance(fitted, Draws) else _reduce_estimate
            return reducer(fitted, data, task_of(data).scaling)
        except Exception as error:
            return _failure(error)

    if cell.method == "QSIM":
        return list(map(reduce, some, run_qsim(list(map(task_of, some)))))
    if all(is_pure(plan.settings, data.extras) and data.design is None for data in some):
        fits = fit_all([data.case() for data in some], plan.settings, usual_rows=cell.n)
        return list(map(reduce, some, mended(fits, lambda place: task_of(some[place]))))

    def of_cell(task: Task, draws: Draws) -> Outcome:
        return reduce(by_seed[task.seed], draws) if task.tau == cell.tau else {}

    tasks = [task for seed in by_seed for task in tasks_for(seed)]
    return summaries(tasks, plan.settings, of_cell)[taus.index(cell.tau) :: len(taus)]


def run_batch(plan: Plan, cell: Cell, replicates: Sequence[int]) -> list[Outcome]:
    """One record for each replicate, whether or not it could be fitted."""
    outcomes: dict[int, Outcome] = {}
    arranged = {}
    for replicate in replicates:
        try:
            arranged[replicate] = _arrange(plan, cell, replicate)
        except Exception as error:
            outcomes[replicate] = _failure(error)
    results = isolating(partial(_outcomes, plan, cell), list(arranged.values()))
    for replicate, outcome in zip(arranged, results, strict=True):
        outcomes[replicate] = _failure(outcome) if isinstance(outcome, Exception) else outcome
    labels = cell._asdict() | {"package_version": __version__}
    return [labels | {"replicate": replicate} | outcomes[replicate] for replicate in replicates]


def run_assignment(plan: Plan, assignment: Assignment) -> Iterator[list[Outcome]]:
    """Fit an assignment on this machine, a batch at a time. No draws outlive their batch."""
    for part in assignment.split(batch_size(assignment.shape, assignment.cell.method, plan.settings)):
        yield run_batch(plan, assignment.cell, part.replicates)
