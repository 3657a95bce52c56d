"""The default model on the host: from the tasks of one table to their draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.estimation.estimator import estimate
from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.estimation.link import links_of
from bqsim_jax.estimation.report import centred, largest_positive, parameters
from bqsim_jax.fitting import notes, tabulated
from bqsim_jax.fitting.directions import about_indices
from bqsim_jax.fitting.draws import Draws, index_tag
from bqsim_jax.fitting.finish import derived_sigma_draws, judged
from bqsim_jax.fitting.ladder_draws import LadderDraws
from bqsim_jax.fitting.sharing import joint_deviations
from bqsim_jax.fitting.task import Task
from bqsim_jax.impute.pooling import UNPOOLED_ROWS, pooling_moves
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers import convergence, diagnostics
from bqsim_jax.samplers.settings import Settings

MOST_EFFORT = 2
MOST_CHECKED = 11  # of the taus that share an index
WATCHED_ROWS = 8  # at which the quantile's draws are diagnosed


class Drawn(NamedTuple):
    """One tau's Gaussian, with draws about its mean."""

    gaussian: Gaussian
    deviations: np.ndarray  # (draws, coefficients)
    stats: Named  # (chain, draw)


def gaussians_of(tasks: Sequence[Task], settings: Settings) -> list[Gaussian]:
    """With their rows in the table's own order. A tau whose steps have not settled is fitted again with more rounds."""
    order, data = tasks[0].observed_rows
    found: dict[float, Gaussian] = {}
    waiting = [task.tau for task in tasks]
    for effort in range(MOST_EFFORT + 1):
        structure = tasks[0].structure(settings.model)._replace(effort=effort)
        found |= zip(waiting, estimate(list(np.array(waiting)), data, structure, tasks[0].growth), strict=True)
        unsettled = [tau for tau in waiting if not found[tau].has_settled]
        if not unsettled:
            break
        waiting = waiting if settings.model.shared_index else unsettled
    back = np.argsort(order)
    gaussians = [found[task.tau] for task in tasks]
    return [each._replace(loss=each.loss.take(back), y=each.y[back], fitted=each.fitted[back]) for each in gaussians]


def _positions(task: Task, gaussian: Gaussian, settings: Settings) -> tuple[np.ndarray, Named]:
    """Draws of the Gaussian's z as (draws, coefficients), and statistics as (chain, draw)."""
    shape, rngs = (settings.chains, settings.kept_draws(len(task.y))), task.streams(settings.chains)
    if settings.sampler != "nuts":
        normals = rngs[0].standard_normal((np.prod(shape), len(gaussian.mean)))
        return centred(normals), {"diverging": np.zeros(shape, bool)}
    from bqsim_jax.fitting import nuts  # it imports JAX

    positions, stats = nuts.sample(gaussian, task.table, rngs, settings.warmup_sweeps, shape[1])
    return gaussian.aligned(positions.reshape(-1, len(gaussian.mean))), stats


def _drawn_alone(task: Task, gaussian: Gaussian, settings: Settings) -> Drawn:
    positions, stats = _positions(task, gaussian, settings)
    return Drawn(gaussian, positions @ gaussian.deviations, stats)


def _drawn_together(tasks: Sequence[Task], gaussians: list[Gaussian], settings: Settings) -> list[Drawn]:
    taus = np.array([task.tau for task in tasks])
    central = int(np.argmin(abs(taus - 0.5)))
    lead, rng = gaussians[central], tasks[central].streams(settings.chains + 2)[-1]
    positions, stats = _positions(tasks[central], lead, settings)
    return [
        Drawn(gaussian._replace(mean=np.where(lead.model.is_shared, lead.mean, gaussian.mean)), deviations, stats)
        for gaussian, deviations in zip(
            gaussians, joint_deviations(taus, gaussians, central, positions, rng), strict=True
        )
    ]


def _pooled(task: Task, drawn: Drawn) -> tuple[Gaussian, Named]:
    """Over any imputations; and with the draws centred on the Gaussian's mean."""
    (gaussian, deviations, _), model, values = drawn, drawn.gaussian.model, {}
    if task.departures:
        # Only the part of a draw that no imputation has moved is independent between taus.
        some = task.table[:: -(-len(task.y) // UNPOOLED_ROWS)]
        values["unpooled"] = deviations @ model.linearise(gaussian.mean, model.features(some))[1]
        deviations = deviations + pooling_moves(gaussian, task.table, task.departures, len(deviations))
    move = deviations.mean(axis=0)
    return gaussian._replace(mean=model.moved(gaussian.mean, move)), values | {"deviations": deviations - move}


def _measured(task: Task, gaussian: Gaussian, deviations: np.ndarray, settings: Settings) -> Named:
    """The values that the results read."""
    rng = task.streams(settings.chains + 1)[-1]
    sigma = derived_sigma_draws(task, settings.model, gaussian.fitted, len(deviations), rng)
    of_links, theta = parameters(gaussian.model, gaussian.mean, deviations, sigma, settings.model.shared_index)
    if settings.sampler == "nuts" or settings.model.monotone:
        for named, (link, own) in zip(of_links, links_of(gaussian.model), strict=True):
            named["table"] = tabulated.table_of(link, gaussian.mean[own], deviations[:, own])
    tagged = {name + index_tag(number): part for number, named in enumerate(of_links) for name, part in named.items()}
    return tagged | {"theta": theta, "sigma": sigma}


def _monotone(task: Task, gaussian: Gaussian, values: Named) -> tuple[Named, float]:
    """With the index turned so that its link rises; and how far the constraint has moved that link."""
    ((link, own),) = links_of(gaussian.model)
    direction = link.loadings @ link.direction(gaussian.mean[own])
    table, sign, shift = tabulated.made_monotone(link, values["table"], task.x @ direction, task.row_weights)
    return values | {"table": table, "beta": values["beta"] * sign * largest_positive(direction)}, shift


def _verdict(task: Task, draws: LadderDraws, settings: Settings) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """The diagnostics of the run, and its notes."""
    some = task.table[:: -(-len(task.y) // WATCHED_ROWS)]
    watched = [draws.values["theta"], draws.quantile(some).reshape(*draws.shape, -1)]
    if draws.index_count and draws.info["identified"]:
        watched.insert(0, draws.values["beta"] / draws.values["norm"][..., None])
    if settings.sampler == "nuts":
        verdict = convergence.of_estimates(np.dstack(watched), [], watched[0].shape[-1] or 1, brief=settings.brief)
        info, found = verdict.record(draws.stats, settings.warmup_sweeps + draws.shape[1], 1, True)
    else:
        are_enough = draws.count >= convergence.SMALLEST_ESS
        info = {"converged": are_enough, "ess": draws.count, "index_ess": draws.count}
        info["rhat"] = float(diagnostics.split_rhat(np.dstack(watched)).max())
        found = [] if are_enough else [notes.few_draws(draws.count)]
    if not draws.gaussian.has_settled:
        info["converged"] = False
        found.append(notes.unsettled(float(draws.gaussian.unrest)))
    return info | {"unrest": float(draws.gaussian.unrest)}, found


def _finished(task: Task, drawn: Drawn, settings: Settings, checks_residuals: bool) -> LadderDraws:
    (gaussian, values), shape = _pooled(task, drawn), drawn.stats["diverging"].shape
    values |= _measured(task, gaussian, values["deviations"], settings)
    info: dict[str, Any] = {"shares_index": settings.model.shared_index}
    if settings.model.monotone:
        values, info["monotone_shift"] = _monotone(task, gaussian, values)
    info |= about_indices(gaussian, values)

    by_chain = {name: part.reshape(*shape, *part.shape[1:]) for name, part in values.items()}
    draws = LadderDraws(by_chain, drawn.stats | {"mode": np.zeros(shape, int)}, info, gaussian)
    of_run, run_notes = _verdict(task, draws, settings)
    info |= judged(task, gaussian.fitted, info | of_run, checks_residuals)
    info["notes"] = notes.collect(task, settings.model, info, run_notes)
    return draws


def fit_table(tasks: Sequence[Task], settings: Settings) -> list[Draws]:
    """The tasks differ in their taus alone."""
    gaussians, stride = gaussians_of(tasks, settings), 1
    if settings.model.shared_index:
        drawn, stride = _drawn_together(tasks, gaussians, settings), -(-len(tasks) // MOST_CHECKED)
    else:
        drawn = [_drawn_alone(task, gaussian, settings) for task, gaussian in zip(tasks, gaussians, strict=True)]
    return [
        _finished(task, each, settings, checks_residuals=number % stride == stride // 2)
        for number, (task, each) in enumerate(zip(tasks, drawn, strict=True))
    ]
