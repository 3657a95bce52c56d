"""Simulate and fit a batch of replicates, and reduce each to a record of plain values."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.data.extras import Extras
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.ties import at_limits
from bqsim_jax.fitting.batch import fit_all, is_pure
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.fitted import Fitted
from bqsim_jax.fitting.flaws import stray_cells
from bqsim_jax.fitting.padding import padded
from bqsim_jax.fitting.run import summaries
from bqsim_jax.fitting.standardise import scaling_for, tasks_of
from bqsim_jax.fitting.summary import Probe
from bqsim_jax.fitting.task import Family, Task
from bqsim_jax.model.spec import resolve
from bqsim_jax.results.index import index_draws, unit
from bqsim_jax.results.record import bounds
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
    order: list[int]  # of its columns: those of the index, and then the smooth terms
    scaling: Scaling

    @property
    def in_index(self) -> list[int]:
        return self.order[: len(self.scaling.x_sd)]

    def table(self, x: np.ndarray) -> np.ndarray:
        return self.scaling.standardise_columns(x[:, self.order])


def _arrange(sample: Sample, plan: Plan, cell: Cell, replicate: int) -> tuple[Arranged, Task]:
    model, p = resolve("paper") if cell.method == "QSIM" else plan.settings.model, sample.x.shape[1]
    smooth = sample.smooth if model.calibrated and not plan.settings.dense else []
    order, y = sorted(range(p), key=smooth.__contains__), sample.y
    groups, limits = (sample.groups, sample.censored) if model.calibrated else (None, None)
    y, (x, z) = (
        y if sample.censored is None else np.clip(y, *sample.censored),
        np.split(sample.x[:, order], [p - len(smooth)], 1),
    )
    extras = Extras(tuple(range(x.shape[1], p)), len(smooth), limits)
    scaling = scaling_for(model, x, y, z, None, extras)
    notes = tuple(stray_cells(scaling, [*x.T, *z.T, y], [*(f"x{j + 1}" for j in order), "y"], None))
    seed, family = (plan.seed, replicate), Family(plan.taus)
    (task,) = tasks_of(scaling, x, y, z, None, groups, [cell.tau], seed, extras, notes=notes, family=family)
    return Arranged(sample, order, scaling), task


def _curve_measures(sample: Sample, fresh: Sample, centre: np.ndarray, covers: Callable | None) -> dict[str, float]:
    """How the fitted quantile does at new points, as far as the design tells the truth.

    `covers` says at which points the band holds the true quantile.
    """
    measures = {}
    if np.allclose(fresh.index, sample.index):  # otherwise the design draws a new truth at each call
        measures["share_below"] = np.mean(fresh.y <= centre)
    if sample.quantile is not None:
        truth = np.asarray(sample.quantile(fresh.x))
        measures["link_error"] = np.sqrt(np.mean((centre - truth) ** 2))
        if covers is not None:
            measures["band_coverage"] = np.mean(covers(truth))
    return {name: float(value) for name, value in measures.items()}


def diagnosis(draws: Draws) -> Outcome:
    """What a sampler says of its run. A variational fit has no chains, and so NaN for their measures."""
    info = draws.info
    figures = {name: info.get(name, np.nan) for name in ("converged", "rhat", "ess", "index_ess", "sweeps")}
    return figures | {"notes": " ".join(note["code"] for note in info["notes"])}


def _reduce_draws(draws: Draws, data: Arranged, fresh: Sample) -> Outcome:
    sample, scaling, count = data.sample, data.scaling, len(draws.posterior.indices)
    truths, found = (
        np.atleast_2d(sample.index)[:, data.in_index],
        [index_draws(draws.component(k), scaling.x_sd) for k in range(count)],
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
    curves = draws.quantile(data.table(fresh.x), thin=thin)
    # Weibull's rule keeps a band from few draws as wide, on average, as one from many.
    low, high = scaling.restore_y(bounds(curves, min(LEVEL * (len(curves) + 1) / max(len(curves) - 1, 1), 1)))
    centre = scaling.restore_y(curves.mean(axis=0))
    measures = _curve_measures(sample, fresh, centre, lambda truth: (low <= truth) & (truth <= high))
    return {"parameters": parameters, "indices": count} | diagnosis(draws) | measures


def _probe(data: Arranged, fresh: Sample) -> Probe:
    """What a pure fit is to be asked, on the standardised scale."""
    sample, scaling = data.sample, data.scaling
    truth = np.zeros(len(fresh.x)) if sample.quantile is None else np.asarray(sample.quantile(fresh.x))
    points, truth = padded(data.table(fresh.x), FRESH_POINTS), padded(scaling.standardise_limits(truth), FRESH_POINTS)
    return Probe(np.atleast_2d(sample.index), scaling.x_sd, np.asarray(LEVEL), points, truth)


def _reduce_summary(fitted: Fitted, data: Arranged, fresh: Sample) -> Outcome:
    sample, scaling, found = data.sample, data.scaling, fitted.summary
    names, truth = _index_names(sample, data.in_index), sample.index.ravel()
    columns = {name: part.ravel() for name, part in found.of_index.items()}
    if sample.sigma is not None:
        names, truth = [*names, "sigma"], np.append(truth, sample.sigma)
        columns = {name: np.append(part, scaling.y_sd * found.of_sigma[name]) for name, part in columns.items()}
    centre = scaling.restore_y(found.curve[: len(fresh.x)])
    covered = np.abs(found.share_under[: len(fresh.x)] - 0.5) <= LEVEL / 2
    measures = _curve_measures(sample, fresh, centre, lambda _: covered)
    return {"parameters": _parameters(names, true=truth, **columns), "indices": 1} | fitted.diagnosis() | measures


def _reduce_estimate(estimate: Estimate, data: Arranged, fresh: Sample) -> Outcome:
    sample, scaling, truths = data.sample, data.scaling, np.atleast_2d(data.sample.index)
    index = np.hstack([_towards(truth, unit(estimate.direction / scaling.x_sd)) for truth in truths])
    parameters = _parameters(_index_names(sample, data.in_index), true=truths.ravel(), mean=index, median=index)
    centre = scaling.restore_y(estimate.quantile(data.table(fresh.x)))
    state = {"converged": estimate.converged, "notes": ""}
    return {"parameters": parameters} | state | _curve_measures(sample, fresh, centre, None)


REDUCERS: dict[type, Any] = {Estimate: _reduce_estimate, Draws: _reduce_draws, Fitted: _reduce_summary}


def _fresh_points(plan: Plan, cell: Cell, replicate: int) -> Sample:
    """New points from the design. An unusable draw of them is no fault of the fit, so it is drawn again."""
    fresh = plan.first_usable(cell, [(replicate, FRESH + attempt) for attempt in range(TRIALS)])
    if fresh.censored is not None and fresh.quantile is not None:  # elsewhere the data cannot identify the quantile
        seen = ~at_limits(fresh.quantile(fresh.x), tuple(fresh.censored)).any(axis=0)
        fresh = fresh._replace(x=fresh.x[seen], y=fresh.y[seen]) if seen.any() else fresh
    step = -(-len(fresh.y) // FRESH_POINTS)
    return fresh._replace(x=fresh.x[::step], y=fresh.y[::step])


def _failure(error: Exception) -> Outcome:
    """The record of a replicate that gave no estimate."""
    return {"parameters": [], "converged": False, "notes": "", "error": reason(error)}


def run_batch(plan: Plan, cell: Cell, replicates: Sequence[int]) -> list[Outcome]:
    """One record for each replicate, whether or not it could be fitted."""
    outcomes: dict[int, Outcome] = {}
    tasks, truths = {}, {}
    for replicate in replicates:
        try:
            data, task = _arrange(plan.simulate(cell, replicate), plan, cell, replicate)
            truths[task.seed], tasks[replicate] = (data, _fresh_points(plan, cell, replicate)), task
        except Exception as error:
            outcomes[replicate] = _failure(error)

    def reduce(task: Task, fitted: Any) -> Outcome:
        try:
            return REDUCERS[type(fitted)](fitted, *truths[task.seed])
        except Exception as error:
            return _failure(error)

    def run(some: Sequence[Task]) -> list[Outcome]:
        if cell.method == "QSIM":
            return list(map(reduce, some, run_qsim(some)))
        if not is_pure(plan.settings):
            return summaries(some, plan.settings, reduce)
        probes = [_probe(*truths[task.seed]) for task in some]
        return list(map(reduce, some, fit_all(some, probes, plan.settings, usual_rows=cell.n)))

    for replicate, outcome in zip(tasks, isolating(run, list(tasks.values())), strict=True):
        outcomes[replicate] = _failure(outcome) if isinstance(outcome, Exception) else outcome
    labels = cell._asdict() | {"package_version": __version__}
    return [labels | {"replicate": replicate} | outcomes[replicate] for replicate in replicates]


def run_assignment(plan: Plan, assignment: Assignment) -> Iterator[list[Outcome]]:
    """Fit an assignment on this machine, a batch at a time. No draws outlive their batch."""
    for part in assignment.split(batch_size(assignment.shape, assignment.cell.method, plan.settings)):
        yield run_batch(plan, assignment.cell, part.replicates)
