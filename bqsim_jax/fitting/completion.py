"""From a table that hides something to an ordinary one, and how other imputations would have differed from it.

The central fit gives the working model its features and spread, and the working model completes the rows for the next
central fit. After a few such rounds its chain is run in full. docs/model.md has the reasoning.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.data.blocks import Sources
from bqsim_jax.data.design import Design
from bqsim_jax.data.grouping import Grouped
from bqsim_jax.data.ties import at_limits
from bqsim_jax.data.variables import Variables
from bqsim_jax.estimation.estimator import MOST_ROWS
from bqsim_jax.estimation.pursuit import fit_centre
from bqsim_jax.estimation.spread import spread_columns
from bqsim_jax.estimation.step import information
from bqsim_jax.estimation.structure import terms_of
from bqsim_jax.fitting.task import Family, Task
from bqsim_jax.impute import chain
from bqsim_jax.impute.chain import Imputation
from bqsim_jax.impute.groups import Effects, Grouping
from bqsim_jax.impute.pooling import Departures
from bqsim_jax.impute.sweep import State, WorkingModel
from bqsim_jax.runtime.pools import one_blas_thread
from bqsim_jax.samplers.settings import Settings

EARLY_ROUNDS, EARLY_SWEEPS = 1, 60
MOST_SWEEPS = 8000
LEAST_INFORMATION = 0.01  # of the rows on a feature, over its prior's
STREAM = 3  # a word of the seed, which keeps the imputations' random stream apart from the fit's


class GroupDraws(NamedTuple):
    """One term's effects on the standardised response, for its columns in their own units."""

    effects: np.ndarray  # (imputations, levels, q)
    covariances: np.ndarray  # (imputations, q, q)
    trace: np.ndarray  # (segment, draw, q, q) more draws of the covariance


class Completion(NamedTuple):
    """The rows as they are fitted."""

    design: Design  # with its gaps filled
    tasks: list[Task]
    group_draws: tuple[GroupDraws, ...] = ()


def _grouping(term: Grouped, design: Design) -> tuple[Grouping, np.ndarray]:
    """With its columns standardised by a matrix, which also takes its effects back to their own units."""
    columns = term.columns(design.sources)
    to_standard = np.eye(columns.shape[1])
    if term.intercept:
        to_standard[0, 1:] = -columns[:, 1:].mean(axis=0)
    sizes = np.sqrt(np.mean((columns @ to_standard) ** 2, axis=0))
    to_standard /= np.where(sizes > 0, sizes, 1)
    return Grouping(term.codes(design.sources), len(term.levels), columns @ to_standard), to_standard


def _completed(task: Task, model: WorkingModel, imputation: Imputation) -> Task:
    """An ordinary task: its responses are whole, and free of the groups' effects."""
    y, table = model.y.copy(), task.table.copy()
    y[model.sides != 0], table[model.gap_rows] = imputation.censored, imputation.table
    y -= sum(grouping.part(each) for grouping, each in zip(model.groupings, imputation.effects, strict=True))
    x, z = np.split(table, [task.x.shape[1]], axis=1)
    extras = task.extras._replace(limits=None)
    return replace(task, x=x, z=z if z.size else None, y=y, extras=extras, family=Family())


def _about_centre(model: WorkingModel, task: Task, settings: Settings, trusts_spread: bool) -> WorkingModel:
    structure, data = task.structure(settings.model), task.observed_rows[1].subsample(MOST_ROWS)
    centre = fit_centre(terms_of(structure, data), structure, data)

    def columns(table: np.ndarray) -> np.ndarray:
        return centre.model.linearise(centre.coefficients, centre.model.features(table))[1]

    # The combinations of the coefficients that the rows can see, each standard normal beforehand.
    prior_sds = centre.variances.total[:, None] ** 0.5
    informations, axes = np.linalg.eigh(information(prior_sds * columns(data.table), centre.loss.information))
    loadings = prior_sds * axes[:, informations > LEAST_INFORMATION]
    spread = centre.spread.at(spread_columns(centre.model, columns(task.table), task.table))
    spread = spread / np.exp(np.log(spread).mean()) if trusts_spread else model.spread
    return replace(model, features=lambda table: columns(table).T @ loadings, spread=spread)


def _first_model(design: Design, task: Task, groupings: tuple[Grouping, ...]) -> WorkingModel:
    block = Variables(design.encoder).block_of(design.terms)

    def encode(values: Sources) -> np.ndarray:
        return design.scaling.standardise_columns(design.scaling.tamed(block.of_values(values), slice(-1)))

    is_below, is_above = at_limits(task.y, task.limits)
    sides = 1 * is_above - is_below
    return WorkingModel(task.untied, sides, np.ones(len(sides)), np.asarray, groupings, design.gaps, encode)


def _run(design: Design, task: Task, settings: Settings, model: WorkingModel) -> tuple[WorkingModel, chain.Run]:
    rng = np.random.default_rng((STREAM, len(task.seed), *task.seed))
    values = {name: design.sources[name] for name in Variables(design.encoder).names} if design.gaps else {}
    y, table, effects = model.y, task.table, tuple(map(Effects.first, model.groupings))
    clusters = np.unique(model.groupings[0].codes, return_inverse=True)[1] if model.groupings else task.groups
    ordinary = replace(task, groups=clusters, extras=task.extras._replace(limits=None), family=Family())
    for number in range(EARLY_ROUNDS + 1):
        model = _about_centre(model, ordinary, settings, trusts_spread=number > 0)
        state = State.first(model, y, values, table, effects)
        if number < EARLY_ROUNDS:
            state = chain.advance(rng, model, state, EARLY_SWEEPS)
            y, values, table, effects = state.y, state.values, state.table, state.effects
            ordinary = _completed(task, model, chain.imputation_of(model, state))
    return model, chain.run(
        rng, model, state, MOST_SWEEPS if settings.draws is None else settings.chains * settings.draws
    )


def _departures(model: WorkingModel, run: chain.Run) -> Departures:
    typical = run.imputations[run.typical]
    censored = np.array([each.censored - typical.censored for each in run.imputations])
    effects = [np.array([each.effects[k] for each in run.imputations]) - own for k, own in enumerate(typical.effects)]
    tables = np.array([each.table for each in run.imputations])
    return Departures(np.flatnonzero(model.sides), censored, model.gap_rows, tables, model.groupings, effects)


def _filled(design: Design, rows: np.ndarray, values: Sources) -> Design:
    if not values:
        return design
    sources = design.sources | {name: design.sources[name].copy() for name in values}
    for name, drawn in values.items():
        sources[name][rows] = drawn
    x, z = np.split(Variables(design.encoder).block_of(design.terms).of_values(sources), [design.x.shape[1]], axis=1)
    return replace(design, x=x, z=z, sources=sources)


def _group_draws(run: chain.Run, k: int, to_own_units: np.ndarray) -> GroupDraws:
    effects = np.array([each.effects[k] for each in run.imputations]) @ to_own_units.T
    covariances = np.array([each.covariances[k] for each in run.imputations]), run.covariances[k]
    return GroupDraws(effects, *(to_own_units @ each @ to_own_units.T for each in covariances))


def complete(design: Design, tasks: list[Task], settings: Settings) -> Completion:
    """The design's tasks, made ordinary if its rows hide anything."""
    if not design.extras.is_incomplete:
        return Completion(design, tasks)
    standardised = [_grouping(term, design) for term in design.encoder.random]
    with one_blas_thread(True):
        model, run = _run(design, tasks[0], settings, _first_model(design, tasks[0], tuple(g for g, _ in standardised)))
    typical = run.imputations[run.typical]
    hidden: dict[str, Any] = {"departures": _departures(model, run), "imputation": run.info, "observed": tasks[0]}
    ordinary = replace(_completed(tasks[0], model, typical), **hidden)
    return Completion(
        _filled(design, model.gap_rows, typical.values),
        [replace(ordinary, tau=task.tau) for task in tasks],
        tuple(_group_draws(run, k, matrix) for k, (_, matrix) in enumerate(standardised)),
    )
