"""The centre's rounds, in stages: one for each index, by projection pursuit, and a last one to settle."""

from dataclasses import replace
from functools import partial

import numpy as np

from bqsim_jax.estimation.centre import FIRST_ROUNDS, Centre, CentreProblem, best_direction, first_centre, one_round
from bqsim_jax.estimation.link import Link, links_of
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.sandwich import design_effects
from bqsim_jax.estimation.shrinkage import Variances
from bqsim_jax.estimation.structure import Structure
from bqsim_jax.estimation.terms import Additive
from bqsim_jax.numerics.arrays import Scalar, namespace
from bqsim_jax.numerics.control import repeat, select, when

ROUNDS = 8  # in each stage
# One more index must raise the left-out log likelihood by this much, and by this much for each predictor.
INDEX_GAIN, INDEX_GAIN_EACH = 4.0, 2.5
FURTHEST_LEFT_OUT = 10.0  # in bandwidths. No residual counts for more in that likelihood


def _with_room(last: Centre, number: int) -> Centre:
    """With one more link, which is absent. Its coefficients and variances are set when it enters."""
    terms, end = last.model.terms, last.model.places[number].stop
    absent = links_of(last.model)[0][0].further()
    model = Additive((*terms[: number + 1], absent, *terms[number + 1 :]))
    widened = partial(np.insert, obj=end, values=np.ones(absent.size))
    return last._replace(
        model=model,
        coefficients=widened(last.coefficients),
        variances=Variances(*map(widened, last.variances)),
        step=last.step._replace(root=np.eye(model.size)),
    )


def _with_index(problem: CentreProblem, number: Scalar, last: Centre) -> Centre:
    """The further index of this number enters, flat, along the best direction for the errors."""
    xp, terms = namespace(last.y), list(last.model.terms)
    direction = best_direction(last.model, last.step.studentised / last.loss.bandwidth, problem.data)
    coefficients, entering = [], []
    for place, (term, own) in enumerate(last.model.split(last.coefficients)):
        enters = isinstance(term, Link) and number == place - 1
        if isinstance(term, Link):
            terms[place] = replace(term, presence=xp.where(enters, 1, term.presence))
        coefficients.append(xp.where(enters, term.started(direction), own))
        entering.append(xp.full(term.size, enters))
    where_entering = partial(xp.where, xp.concatenate(entering))
    return last._replace(
        model=Additive(tuple(terms)),
        coefficients=xp.concatenate(coefficients),
        variances=Variances(*map(where_entering, problem.prior.first, last.variances)),
    )


def _left_out_gain(before: Centre, after: Centre, data: Observed) -> Scalar:
    """In log likelihood, under Laplace noise of the earlier spread."""
    xp = namespace(data.y)

    def left_out_loss(centre: Centre) -> Scalar:
        sizes = abs(centre.step.residual + centre.step.pull)
        return xp.minimum(sizes, FURTHEST_LEFT_OUT * before.loss.bandwidth) @ before.loss.rate

    independent_rows = data.weights.sum() / design_effects(data, after.step.residual < 0).min()
    return independent_rows * xp.log(left_out_loss(before) / left_out_loss(after))


def _one_stage(stage: Scalar, structure: Structure, data: Observed, start: Centre) -> Centre:
    xp, rounds = namespace(data.y), ROUNDS * 2**structure.effort
    is_last = stage == structure.stages - 1
    is_further = (stage > 0) & ~is_last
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
    """A further index stays if it was asked for, or if it pays. None is tried after one that does not."""
    xp, least_gain = namespace(data.y), INDEX_GAIN + INDEX_GAIN_EACH * structure.predictors

    def in_stage(stage: Scalar, carried: tuple[Centre, Scalar]) -> tuple[Centre, Scalar]:
        before, is_growing = carried
        if structure.stages == 2:
            return _one_stage(stage, structure, data, before), is_growing
        is_needed = (stage < structure.indices[0]) | (stage == structure.stages - 1)
        after = when(is_growing | is_needed, partial(_one_stage, stage, structure, data), before)
        stays = is_needed | (_left_out_gain(before, after, data) > least_gain)
        return select(stays, after, before), is_growing & stays

    return repeat(xp, in_stage, (first_centre(model, structure, data), xp.asarray(True)), structure.stages)[0]
