"""The default model on the host: from the tasks of one table to their draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bqsim_jax.estimation.estimator import estimate
from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.estimation.link import Link
from bqsim_jax.estimation.report import LEAST_SIGNAL, centred, largest_positive, parameters
from bqsim_jax.fitting import notes, tabulated
from bqsim_jax.fitting.answer import LEAST_AGREEMENT
from bqsim_jax.fitting.draws import Draws, index_tag
from bqsim_jax.fitting.finish import derived_sigma_draws, judged
from bqsim_jax.fitting.ladder_draws import LadderDraws
from bqsim_jax.fitting.task import Task
from bqsim_jax.impute.pooling import UNPOOLED_ROWS, pooling_moves
from bqsim_jax.model.index import normalise
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.numerics.linalg import square_root
from bqsim_jax.samplers import convergence, diagnostics, modes
from bqsim_jax.samplers.settings import Settings

MOST_EFFORT = 2
MOST_CHECKED = 11  # of the taus that share an index
WATCHED_ROWS = 8  # at which NUTS's quantiles must converge
# One of several directions, or each dimension of their span, is identified if it shares this much of its variance
# with its mean.
LEAST_SEPARATE_AGREEMENT = 0.95


def gaussians_of(tasks: Sequence[Task], settings: Settings) -> list[Gaussian]:
    """With their rows in the table's own order. A tau whose steps have not settled is fitted again with more rounds."""
    (order, data), found = tasks[0].observed_rows, {}
    waiting = [task.tau for task in tasks]
    for effort in range(MOST_EFFORT + 1):
        structure = tasks[0].structure(settings.model)._replace(effort=effort)
        found |= zip(waiting, estimate(np.array(waiting), data, structure, tasks[0].growth), strict=True)
        unsettled = [tau for tau in waiting if not found[tau].has_settled]
        if not unsettled:
            break
        waiting = waiting if settings.model.shared_index else unsettled
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    gaussians = [found[task.tau] for task in tasks]
    return [each._replace(loss=each.loss.take(back), y=each.y[back], fitted=each.fitted[back]) for each in gaussians]


def _positions(task: Task, gaussian: Gaussian, settings: Settings) -> tuple[np.ndarray, Named]:
    """Draws of the Gaussian's z as (draws, coefficients), and statistics as (chain, draw)."""
    shape, (*rngs, _) = (settings.chains, settings.kept_draws(len(task.y))), task.streams(settings.chains + 1)
    if settings.sampler != "nuts":
        normals = rngs[0].standard_normal((np.prod(shape), len(gaussian.mean)))
        return centred(normals), {"diverging": np.zeros(shape, bool)}
    from bqsim_jax.fitting import nuts  # it imports JAX

    positions, stats = nuts.sample(gaussian, task.table, rngs, settings.warmup_sweeps, shape[1])
    return positions.reshape(-1, len(gaussian.mean)), stats


def _sharing(
    tasks: Sequence[Task], gaussians: list[Gaussian], settings: Settings
) -> list[tuple[Gaussian, np.ndarray, Named]]:
    """Each tau's Gaussian, deviations and statistics, where the taus share all but their links.

    Their normals vary together as sample quantiles do, which is as a Brownian bridge. Each tau then takes the most
    central one's draws of what is shared, and the rest follows by regression (Matheron's rule).
    """
    taus = np.array([task.tau for task in tasks])
    central = int(np.argmin(abs(taus - 0.5)))
    lead, is_shared = gaussians[central], gaussians[central].model.is_shared
    positions, stats = _positions(tasks[central], lead, settings)
    common = positions @ lead.deviations[:, is_shared]
    results = {central: (lead, positions @ lead.deviations, stats)}

    rng, logits = tasks[central].streams(settings.chains + 2)[-1], np.log(taus / (1 - taus))
    for side in (-1, 1):
        last, normals = central, positions
        for k in sorted(np.flatnonzero(side * (logits - logits[central]) > 0), key=lambda k: side * logits[k]):
            correlation = np.exp(-abs(logits[k] - logits[last]) / 2)
            normals = correlation * normals + np.sqrt(1 - correlation**2) * centred(rng.standard_normal(normals.shape))
            own = gaussians[k].deviations
            regression = np.linalg.lstsq(own[:, is_shared], own, rcond=1e-6)[0]
            deviations = normals @ own + (common - normals @ own[:, is_shared]) @ regression
            deviations[:, is_shared] = common
            mean = np.where(is_shared, lead.mean, gaussians[k].mean)
            last, results[k] = k, (gaussians[k]._replace(mean=mean), deviations, stats)
    return [results[k] for k in range(len(tasks))]


def _links(gaussian: Gaussian) -> list[tuple[Link, slice]]:
    pairs = zip(gaussian.model.terms, gaussian.model.places, strict=True)
    return [(term, place) for term, place in pairs if isinstance(term, Link)]


def _identifies(white: np.ndarray) -> str:
    """Of several unit indices, (index, draw, predictor): "indices", "span" or "quantile".

    Two quadratic links can be rotated into each other, and two straight ones merge.
    """
    if np.linalg.eigvalsh(white.mT @ white / white.shape[1])[:, -1].min() > LEAST_SEPARATE_AGREEMENT:
        return "indices"
    orthonormal = np.linalg.qr(white.transpose(1, 2, 0))[0]
    mean_projector = np.tensordot(orthonormal, orthonormal, ([0, 2], [0, 2])) / len(orthonormal)
    return "span" if np.linalg.eigvalsh(mean_projector)[-len(white)] > LEAST_SEPARATE_AGREEMENT else "quantile"


def _about_indices(gaussian: Gaussian, values: Named) -> dict[str, Any]:
    """What the data identify."""
    if not (links := _links(gaussian)):
        return {"modes": [], "identified": True}
    p, betas = len(links[0][0].loadings), [values["beta" + index_tag(number)] for number in range(len(links))]
    inverse = np.linalg.pinv(links[0][0].loadings)
    gram = inverse.T @ links[0][0].gram @ inverse
    described, agreement = modes.describe(betas[0], np.zeros(len(betas[0]), int), gram)
    is_identified = p == 1 or (gaussian.signal > LEAST_SIGNAL and agreement > LEAST_AGREEMENT)
    info = {"modes": described, "gain": float(gaussian.signal), "identified": bool(is_identified)}
    if len(links) > 1:
        info["identifies"] = _identifies(normalise(np.array(betas), gram) @ square_root(gram))
        info["identified"] = info["identifies"] == "indices"
    return info


def _tables(task: Task, gaussian: Gaussian, values: Named, settings: Settings) -> tuple[Named, dict[str, float]]:
    """The values that links which are not linear in the draws add or change, and what a monotone one has to say."""
    changed, info = {}, {}
    if settings.sampler == "nuts" or settings.model.monotone:
        for number, (link, place) in enumerate(_links(gaussian)):
            changed["table" + index_tag(number)] = tabulated.table_of(
                link, gaussian.mean[place], values["deviations"][:, place]
            )
    if settings.model.monotone:
        ((link, place),) = _links(gaussian)
        direction = link.loadings @ link.direction(gaussian.mean[place])
        changed["table"], sign, info["monotone_shift"] = tabulated.made_monotone(
            link, changed["table"], task.x @ direction, task.row_weights
        )
        changed["beta"] = values["beta"] * sign * largest_positive(direction)
    return changed, info


def _verdict(task: Task, draws: LadderDraws, settings: Settings) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """The diagnostics of the run, and its notes. Independent draws need no more than to have settled."""
    some = task.table[:: -(-len(task.y) // WATCHED_ROWS)]
    watched = [draws.values["theta"], draws.quantile(some).reshape(*draws.shape, -1)]
    if draws.index_count and draws.info["identified"]:
        watched.insert(0, draws.values["beta"] / draws.values["norm"][..., None])
    if settings.sampler == "nuts":
        verdict = convergence.of_estimates(np.dstack(watched), [], watched[0].shape[-1] or 1, brief=settings.brief)
        info, found = verdict.record(draws.stats, settings.warmup_sweeps + draws.shape[1], 1, True)
    else:
        rhat = float(diagnostics.split_rhat(np.dstack(watched)).max())
        info, found = {"converged": True, "rhat": rhat, "ess": draws.count, "index_ess": draws.count}, []
    info |= {
        "unrest": float(draws.gaussian.unrest),
        "converged": info["converged"] and bool(draws.gaussian.has_settled),
    }
    return info, found + ([] if draws.gaussian.has_settled else [notes.unsettled(info["unrest"])])


def _draws(
    task: Task, gaussian: Gaussian, deviations: np.ndarray, stats: Named, settings: Settings, checks_residuals: bool
) -> LadderDraws:
    model, shape, values = gaussian.model, stats["diverging"].shape, {}
    if task.departures:
        # Only the part of a draw that no imputation has moved is independent between taus.
        some = task.table[:: -(-len(task.y) // UNPOOLED_ROWS)]
        values["unpooled"] = deviations @ model.linearise(gaussian.mean, model.features(some))[1]
        deviations = deviations + pooling_moves(gaussian, task.table, task.departures, len(deviations))
    gaussian = gaussian._replace(mean=model.moved(gaussian.mean, deviations.mean(axis=0)))
    values["deviations"] = deviations - deviations.mean(axis=0)

    sigma = derived_sigma_draws(
        task, settings.model, gaussian.fitted, len(deviations), task.streams(settings.chains + 1)[-1]
    )
    of_links, values["theta"] = parameters(model, gaussian.mean, values["deviations"], sigma)
    values |= {name + index_tag(number): part for number, named in enumerate(of_links) for name, part in named.items()}
    changed, of_tables = _tables(task, gaussian, values, settings)
    values |= changed | {"sigma": sigma}
    info = (
        _about_indices(gaussian, values)
        | of_tables
        | {"modes_mixed": True, "shares_index": settings.model.shared_index}
    )

    by_chain = {name: part.reshape(*shape, *part.shape[1:]) for name, part in values.items()}
    draws = LadderDraws(by_chain, stats | {"mode": np.zeros(shape, int)}, info, gaussian)
    of_run, run_notes = _verdict(task, draws, settings)
    info |= judged(task, gaussian.fitted, info | of_run, checks_residuals)
    info["notes"] = notes.collect(task, settings.model, info, run_notes)
    return draws


def fit_table(tasks: Sequence[Task], settings: Settings) -> list[Draws]:
    """The tasks differ in their taus alone."""
    gaussians = gaussians_of(tasks, settings)
    if settings.model.shared_index:
        drawn, stride = _sharing(tasks, gaussians, settings), -(-len(tasks) // MOST_CHECKED)
    else:
        positions = (_positions(task, gaussian, settings) for task, gaussian in zip(tasks, gaussians, strict=True))
        drawn, stride = (
            [(each, z @ each.deviations, stats) for each, (z, stats) in zip(gaussians, positions, strict=True)],
            1,
        )
    return [
        _draws(task, *each, settings, checks_residuals=number % stride == stride // 2)
        for number, (task, each) in enumerate(zip(tasks, drawn, strict=True))
    ]
