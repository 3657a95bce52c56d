"""The centre of the response and the spread about it, which all taus start from."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.censoring import completed, seen_weights
from bqsim_jax.estimation.directions import find_direction, without
from bqsim_jax.estimation.link import links_of
from bqsim_jax.estimation.loss import Loss, window_at
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.sandwich import design_effects
from bqsim_jax.estimation.shrinkage import Shrinkage, Variances
from bqsim_jax.estimation.spread import Spread, spread_blocks, spread_columns
from bqsim_jax.estimation.step import Step, newton_step
from bqsim_jax.estimation.structure import Structure, gram_of
from bqsim_jax.estimation.terms import Additive
from bqsim_jax.model.spec import prior_of
from bqsim_jax.numerics.arrays import Features, Rows, Scalar, Vector, namespace
from bqsim_jax.numerics.control import branch, select

# The share of the errors that the window holds: in the first rounds, when they are mostly misfit, and after.
FIRST_SHARE, SHARE, FIRST_ROUNDS = 0.9, 0.6, 2


class Centre(NamedTuple):
    """The fit after some rounds."""

    model: Additive
    coefficients: Vector
    variances: Variances  # of the last step's prior
    step: Step
    loss: Loss  # of that step
    spread: Spread
    y: Rows  # completed


class CentreProblem(NamedTuple):
    """What stays the same in all rounds."""

    data: Observed
    features: tuple[Features, ...]
    prior: Shrinkage
    spread_prior: Shrinkage

    @classmethod
    def of(cls, model: Additive, structure: Structure, data: Observed) -> "CentreProblem":
        """Of these terms and rows."""
        blocks, index_prior = [block for term in model.terms for block in term.blocks()], prior_of(structure.model)
        priors = Shrinkage(blocks, index_prior), Shrinkage(spread_blocks(model, data.table), index_prior)
        return cls(data, model.features(data.table), *priors)


def one_round(problem: CentreProblem, last: Centre, age: Scalar, learns: Scalar, may_lay: Scalar) -> Centre:
    """A step for the curve and one for the spread. `age` counts the rounds before it."""
    data, xp, coefficients = problem.data, namespace(last.y), last.coefficients
    model = branch(may_lay, lambda: last.model.laid(coefficients, problem.features, data.counted), lambda: last.model)
    variances = select(learns, problem.prior.updated(last.variances, coefficients, last.step.variances), last.variances)
    fitted, columns = model.linearise(coefficients, problem.features)
    of_spread = spread_columns(model, columns, data.table)

    spread = last.spread.at(of_spread)
    weights = seen_weights(fitted, spread, data)
    errors = last.step.studentised / spread
    share = xp.where(age < FIRST_ROUNDS, FIRST_SHARE, SHARE) * (1 - data.shares_at_limits.sum())
    window = window_at(errors, weights, data.central_tau, share)
    weights = weights / design_effects(data, errors < window.quantile).min()
    loss = Loss.of(window, errors, spread, weights)
    step = newton_step(columns, last.y - fitted, loss, coefficients, variances.total, (model, coefficients))

    spread_fit = last.spread.updated(problem.spread_prior, of_spread, step.studentised, weights, age > FIRST_ROUNDS)
    y = completed(last.y - step.studentised, spread_fit.at(of_spread), data)
    step = step._replace(residual=step.residual + y - last.y)
    return Centre(model, model.moved(coefficients, step.move), variances, step, loss, spread_fit, y)


def best_direction(model: Additive, y: Rows, data: Observed) -> Vector:
    """Of the model's index, for these responses."""
    link = links_of(model)[0][0]
    x = data.table[:, : len(link.loadings)]
    return find_direction(x, y, data.weights, gram_of(x, data.counted), link.roughness)


def first_centre(model: Additive, structure: Structure, data: Observed) -> Centre:
    """A flat curve, along the direction that the search finds."""
    xp, p, problem = namespace(data.y), structure.predictors, CentreProblem.of(model, structure, data)
    direction = np.zeros(0)
    if p:
        y = without(data.table[:, p:], data.table[:, :p], data.y, data.weights) if data.table.shape[1] > p else data.y
        direction = best_direction(model, y, data)
    coefficients = xp.concatenate([term.started(direction) for term in model.terms])
    model = model.laid(coefficients, problem.features, data.counted)
    ones = xp.ones_like(data.y)
    loss, step = Loss(xp.zeros(()), ones, ones, ones), Step.before_any(model.size, data.y)
    spread = Spread.even(problem.spread_prior, data)
    return Centre(model, coefficients, problem.prior.first, step, loss, spread, data.y)
