"""The working model, and one Gibbs sweep over it.

    y = features(x) @ coefficients + the groups' effects + spread * error

The features are those of the central fit, linearised, so that the coefficients are standard normal beforehand.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from bqsim_jax.data.blocks import Sources
from bqsim_jax.impute import groups
from bqsim_jax.impute.covariates import Covariates
from bqsim_jax.impute.groups import Effects, Grouping
from bqsim_jax.impute.noise import Mixture, categorical

CANDIDATES = 12  # for a missing cell, beside its present value


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The standardised rows, and what is hidden in them."""

    y: np.ndarray  # for a censored row, its limit
    sides: np.ndarray  # 1 where the response is at least y, -1 where it is at most y, and else 0
    spread: np.ndarray
    features: Callable[[np.ndarray], np.ndarray]  # of a standardised table, as (rows, features)
    groupings: tuple[Grouping, ...] = ()
    gaps: dict[str, np.ndarray] = field(default_factory=dict)  # each variable's missing cells
    encode: Callable[[Sources], np.ndarray] = np.asarray  # from the variables to the standardised table

    @cached_property
    def nestings(self) -> list[tuple[int, int, np.ndarray]]:
        """An outer term, one that is nested in it, and the outer level of each inner one."""
        pairs = permutations(range(len(self.groupings)), 2)
        parents = [(outer, inner, self.groupings[inner].parents_in(self.groupings[outer])) for outer, inner in pairs]
        return [(outer, inner, levels) for outer, inner, levels in parents if levels is not None]

    @cached_property
    def gap_rows(self) -> np.ndarray:
        """The rows that have a missing cell."""
        return np.flatnonzero(np.any([np.zeros(len(self.y), bool), *self.gaps.values()], axis=0))


@dataclass(frozen=True, eq=False)
class State:
    """Everything that is drawn."""

    y: np.ndarray  # completed
    values: Sources  # the variables, completed. Empty if none has a gap
    table: np.ndarray
    features: np.ndarray
    coefficients: np.ndarray
    effects: tuple[Effects, ...]
    noise: Mixture
    labels: np.ndarray  # each row's component of the noise

    @classmethod
    def first(cls, model: WorkingModel, y: np.ndarray, values: Sources, table: np.ndarray, effects: tuple) -> "State":
        """From completed rows, by least squares."""
        features = model.features(table)
        rest = y - sum(grouping.part(each.values) for grouping, each in zip(model.groupings, effects, strict=True))
        coefficients = np.linalg.solve(features.T @ features + rest.var() * np.eye(features.shape[1]), rest @ features)
        noise = Mixture.first((rest - features @ coefficients) / model.spread)
        return cls(y, values, table, features, coefficients, effects, noise, np.zeros(len(y), int))

    def group_parts(self, model: WorkingModel) -> list[np.ndarray]:
        """What each term of random effects adds to each row."""
        return [grouping.part(each.values) for grouping, each in zip(model.groupings, self.effects, strict=True)]


def _draw_gaps(rng: np.random.Generator, model: WorkingModel, now: State) -> State:
    """One missing cell of each such row, with its component and any censored response integrated out.

    Candidates come from the other predictors, and the response chooses among them and the present value (Bartlett and
    others, 2015). The Bayesian bootstrap's weights carry the uncertainty of the predictors' own laws.
    """
    rows, covariates = model.gap_rows, Covariates.of(now.values, rng.exponential(size=len(model.y)))
    turns = np.argmax([mask[rows] * (1 + rng.random(len(rows))) for mask in model.gaps.values()], axis=0)
    candidates = {name: np.tile(each[rows], (1 + CANDIDATES, 1)) for name, each in now.values.items()}
    for number, name in enumerate(model.gaps):
        places = np.flatnonzero(turns == number)
        uniform = rng.uniform(1e-12, 1, (CANDIDATES, len(places)))
        candidates[name][1:, places] = covariates.conditional(name).draw(covariates.others(name)[rows[places]], uniform)
    tables = model.encode({name: each.ravel() for name, each in candidates.items()})
    features, tiled = model.features(tables), np.tile(rows, 1 + CANDIDATES)

    errors = ((model.y - sum(now.group_parts(model)))[tiled] - features @ now.coefficients) / model.spread[tiled]
    log_likelihoods = np.logaddexp.reduce(now.noise.log_masses(errors, model.sides[tiled]))
    chosen = categorical(rng, log_likelihoods.reshape(-1, len(rows))) * len(rows) + np.arange(len(rows))

    def with_chosen(present: np.ndarray, of_candidates: np.ndarray) -> np.ndarray:
        changed = present.copy()
        changed[rows] = of_candidates[chosen]
        return changed

    values = now.values | {name: with_chosen(now.values[name], candidates[name].ravel()) for name in model.gaps}
    return replace(
        now, values=values, table=with_chosen(now.table, tables), features=with_chosen(now.features, features)
    )


def _draw_noise(rng: np.random.Generator, model: WorkingModel, now: State) -> State:
    """Each row's component, the censored responses, and then the mixture."""
    fitted = now.features @ now.coefficients + sum(now.group_parts(model))
    labels, errors = now.noise.draw_rows(rng, (model.y - fitted) / model.spread, model.sides)
    y = np.where(model.sides, fitted + model.spread * errors, model.y)
    return replace(now, y=y, labels=labels, noise=now.noise.draw_given(rng, labels, errors))


def _draw_curve_and_effects(rng: np.random.Generator, model: WorkingModel, now: State) -> State:
    """Given the components the model is normal. The curve is drawn anew with each term of effects, so that both mix."""
    y = now.y - model.spread * now.noise.means[now.labels]
    weights = 1 / (model.spread**2 * now.noise.variances[now.labels])
    features, effects, parts = now.features, list(now.effects), now.group_parts(model)
    if not effects:
        precision = (features.T * weights) @ features + np.eye(features.shape[1])
        return replace(now, coefficients=groups.draw_normal(rng, precision, (weights * y) @ features))
    for k, grouping in enumerate(model.groupings):
        rest = y - sum(parts[:k] + parts[k + 1 :])
        coefficients, effects[k] = groups.draw_with_curve(rng, grouping, effects[k], features, rest, weights)
        effects[k] = groups.draw_variances(rng, grouping, effects[k], rest - features @ coefficients, weights)
        parts[k] = grouping.part(effects[k].values)
    for outer, inner, parents in model.nestings:
        effects[outer], effects[inner] = groups.draw_shifts(rng, effects[outer], effects[inner], parents)
    return replace(now, coefficients=coefficients, effects=tuple(effects))


def sweep(rng: np.random.Generator, model: WorkingModel, state: State) -> State:
    """Leave the working model's posterior invariant."""
    if model.gaps:
        state = _draw_gaps(rng, model, state)
    state = _draw_noise(rng, model, state)
    return _draw_curve_and_effects(rng, model, state)
