"""The centre of the response and the spread about it, which all taus start from."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.censoring import completed, seen_weights
from bqsim_jax.estimation.directions import find_direction, without
from bqsim_jax.estimation.link import Link, links_of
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
from bqsim_jax.numerics.control import branch, repeat, select, when

ROUNDS = 8  # in each stage
# The share of the errors that the window holds: in the first rounds, when they are mostly misfit, and after.
FIRST_SHARE, SHARE, FIRST_ROUNDS = 0.9, 0.6, 2
# One more index must raise the left-out log likelihood by this much, and by this much for each predictor.
INDEX_GAIN, INDEX_GAIN_EACH = 4.0, 2.5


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


def _direction(model: Additive, y: Rows, data: Observed) -> Vector:
    link = links_of(model)[0][0]
    x = data.table[:, : len(link.loadings)]
    return find_direction(x, y, data.weights, gram_of(x, data.counted), link.roughness)


def _first(model: Additive, structure: Structure, data: Observed) -> Centre:
    """A flat curve, along the direction that the search finds."""
    xp, p, problem = namespace(data.y), structure.predictors, CentreProblem.of(model, structure, data)
    direction = np.zeros(0)
    if p:
        y = without(data.table[:, p:], data.table[:, :p], data.y, data.weights) if data.table.shape[1] > p else data.y
        direction = _direction(model, y, data)
    coefficients = xp.concatenate([term.started(direction) for term in model.terms])
    model = model.laid(coefficients, problem.features, data.counted)
    ones = xp.ones_like(data.y)
    loss, step = Loss(xp.zeros(()), ones, ones, ones), Step.before_any(model.size, data.y)
    return Centre(model, coefficients, problem.prior.first, step, loss, Spread.even(problem.spread_prior), data.y)


def _with_room(last: Centre, number: int) -> Centre:
    """With one more link, which is absent. Its coefficients and variances are set when it enters."""
    terms, end = last.model.terms, last.model.places[number].stop
    absent = links_of(last.model)[0][0].further()
    coefficients, *variances = (
        np.insert(part, end, np.ones(absent.size)) for part in (last.coefficients, *last.variances)
    )
    model = Additive((*terms[: number + 1], absent, *terms[number + 1 :]))
    step = last.step._replace(root=np.eye(model.size))
    return last._replace(model=model, coefficients=coefficients, variances=Variances(*variances), step=step)


def _with_index(problem: CentreProblem, number: Scalar, last: Centre) -> Centre:
    """Projection pursuit: the further index of this number enters, flat, along the best direction for the errors."""
    xp, terms = namespace(last.y), list(last.model.terms)
    direction = _direction(last.model, last.step.studentised / last.loss.bandwidth, problem.data)
    coefficients, is_new = [], []
    for place, (term, own) in enumerate(last.model.split(last.coefficients)):
        enters = isinstance(term, Link) and number == place - 1
        if isinstance(term, Link):
            terms[place] = replace(term, presence=xp.where(enters, 1, term.presence))
        coefficients.append(xp.where(enters, term.started(direction), own))
        is_new.append(xp.full(term.size, enters))
    variances = (
        xp.where(xp.concatenate(is_new), *pair) for pair in zip(problem.prior.first, last.variances, strict=True)
    )
    return last._replace(
        model=Additive(tuple(terms)), coefficients=xp.concatenate(coefficients), variances=Variances(*variances)
    )


def _left_out_gain(before: Centre, after: Centre, data: Observed) -> Scalar:
    """In log likelihood, under Laplace noise of the earlier spread."""
    xp, weights = namespace(data.y), before.loss.rate
    sizes = [
        xp.minimum(abs(each.step.residual + each.step.pull), 10 * before.loss.bandwidth) for each in (before, after)
    ]
    is_below = after.step.residual < 0
    return (
        data.weights.sum() / design_effects(data, is_below).min() * xp.log((sizes[0] @ weights) / (sizes[1] @ weights))
    )


def _one_stage(stage: Scalar, structure: Structure, data: Observed, start: Centre) -> Centre:
    xp, rounds = namespace(data.y), ROUNDS * 2**structure.effort
    is_further, is_last = (stage > 0) & (stage < structure.stages - 1), stage == structure.stages - 1
    if xp is np and is_further:
        start = _with_room(start, stage)
    problem = CentreProblem.of(start.model, structure, data)
    if structure.stages > 2:
        start = when(is_further, partial(_with_index, problem, stage), start)

    def numbered(number: Scalar, last: Centre) -> Centre:
        age = stage * rounds + number
        learns = (age > FIRST_ROUNDS) & ~(is_further & (number < FIRST_ROUNDS))
        return one_round(problem, last, age, learns, may_lay=~is_last | (number == 0))

    return repeat(xp, numbered, start, rounds)


def fit_centre(model: Additive, structure: Structure, data: Observed) -> Centre:
    """In stages. A further index stays if it was asked for, or if it pays. None is tried after one that does not."""
    xp, least_gain = namespace(data.y), INDEX_GAIN + INDEX_GAIN_EACH * structure.predictors

    def in_stage(stage: Scalar, carried: tuple[Centre, Scalar]) -> tuple[Centre, Scalar]:
        before, is_growing = carried
        if structure.stages == 2:
            return _one_stage(stage, structure, data, before), is_growing
        is_needed = (stage < structure.indices[0]) | (stage == structure.stages - 1)
        after = when(is_growing | is_needed, partial(_one_stage, stage, structure, data), before)
        stays = is_needed | (_left_out_gain(before, after, data) > least_gain)
        return select(stays, after, before), is_growing & stays

    return repeat(xp, in_stage, (_first(model, structure, data), xp.asarray(True)), structure.stages)[0]
