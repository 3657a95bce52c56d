"""The terms that a model and its data ask for."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.data.extras import Curve, Extras
from bqsim_jax.data.ordering import projection
from bqsim_jax.data.outliers import winsorised
from bqsim_jax.estimation.link import LEADING_RUNGS, Link
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.smooth import ASKED_RUNGS, CYCLIC_RUNGS, SOUGHT_RUNGS, Smooth
from bqsim_jax.estimation.terms import Additive, Level, Linear, Term
from bqsim_jax.model.spec import Model, prior_of
from bqsim_jax.numerics.arrays import Matrix, Rows, Scalar, Table, Vector, namespace, sums_by
from bqsim_jax.numerics.robust import count_distinct, extremes, mid_ranks, moments

MOST_INDICES = 4  # where the data choose
# Curves are sought in at most this many columns, given this many rows.
MOST_CURVES, CURVE_ROWS = 30, 50
# A link has the model's roughness given this many distinct rows beyond those that a straight one spends, and this
# share of it given none.
BENDING_ROWS, STRAIGHT_ROUGHNESS = 8, 0.03
BENDING_CLUSTERS = 100  # with fewer clusters, the roughness falls as the root of their number


class Structure(NamedTuple):
    """All that fixes the estimator's shapes, but for the table's own."""

    model: Model
    predictors: int  # the table's first columns, which are those of any index
    extras: Extras = Extras()
    effort: int = 0  # each doubles the rounds

    @property
    def indices(self) -> range:
        """How many the fit may have."""
        if not self.predictors:
            return range(1)
        if isinstance(self.model.indices, str):
            return range(1, min(MOST_INDICES, self.predictors) + 1)
        return range(self.model.indices, self.model.indices + 1)

    @property
    def stages(self) -> int:
        """Of the centre's fit: one for each index, and a last one in which the bases stay where they are."""
        return max(self.indices[-1], 1) + 1


def _roughness(structure: Structure, data: Observed) -> tuple[Scalar, Scalar]:
    """Of links, and of other curves. It is lowered where the data could not show a bend.

    A straight link spends p + 1 distinct rows. With none to spare, as for one factor, any direction fits a bent one.
    """
    xp, p = namespace(data.y), structure.predictors
    roughness = xp.asarray(structure.model.roughness, data.y.dtype)
    if data.groups is not None:
        clusters = (sums_by(data.groups, data.weights) > 0).sum()
        roughness *= xp.minimum(clusters / BENDING_CLUSTERS, 1) ** 0.5
    if p <= 1:
        return roughness, roughness
    spare_rows = count_distinct(projection(data.table[:, :p]), data.counted) - (p + 1)
    return roughness * xp.clip(spare_rows / BENDING_ROWS, STRAIGHT_ROUGHNESS, 1), roughness


def gram_of(x: Table, counted: Rows) -> Matrix:
    """The predictors' covariance, which no far row rules."""
    bulk = winsorised(x, counted) * counted[:, None]
    return bulk.T @ bulk / (counted.sum() - 1)


def _with_baselines(loadings: Matrix, x: Table, gram: Matrix, factors: tuple[tuple[int, ...], ...]) -> Matrix:
    """A factor's first level gets a direction like the others'. If it lay far from them, all would have to be large."""
    for columns in map(list, factors):
        baseline = np.zeros(len(gram))
        baseline[columns] = -1 / np.ptp(x[:, columns], axis=0)
        loadings = np.column_stack([loadings, baseline / np.sqrt(baseline @ gram @ baseline)])
    return loadings


def _links(structure: Structure, data: Observed, roughness: Scalar) -> list[Link]:
    if not structure.predictors:
        return []
    xp, x = namespace(data.y), data.table[:, : structure.predictors]
    gram = gram_of(x, data.counted)
    loadings = _with_baselines(prior_of(structure.model).loadings(gram), x, gram, structure.extras.factors)
    leading = Link(
        rungs=LEADING_RUNGS,
        loadings=xp.asarray(loadings),
        gram=loadings.T @ gram @ loadings,
        roughness=roughness,
        presence=xp.ones(()),
    )
    # On the host a further link is added when it is tried. Under a trace all must be there from the start.
    return [leading] + [leading.further()] * (0 if xp is np else structure.indices[-1] - 1)


def _gate(curve: Curve, curves: tuple[Curve, ...], data: Observed) -> Vector:
    """Beside a plain curve of the same column, a number that gates another is centred, as in any product."""
    gate = np.array(curve.gate or [*np.zeros(data.table.shape[1]), 1])
    if curve.gate and any(other.column == curve.column and not other.gate for other in curves):
        values = data.table @ gate[:-1] + gate[-1]
        if not np.isin(values.round(6), (0, 1)).all():
            gate[-1] -= values.mean()
    return gate


def _asked_curves(structure: Structure, data: Observed, roughness: Scalar, straight: int) -> list[Smooth]:
    """The table's first `straight` columns have their trend in another term."""
    curves, found = structure.extras.curves, []
    for curve in curves:
        term = Smooth(
            rungs=CYCLIC_RUNGS if curve.period else ASKED_RUNGS,
            period=curve.period,
            variant=curve.variant,
            columns=np.array([curve.column]),
            gates=_gate(curve, curves, data)[None],
            roughness=roughness,
        )
        has_line = np.array([bool(curve.gate) or curve.column >= straight])
        found.append(term.fitted_to(data.table, data.counted, has_line, np.ones(1)))
    return found


def _promise(columns: Table, data: Observed) -> Vector:
    """How well a parabola in each column follows the response's ranks."""
    xp, ranks = namespace(columns), data.weights * (mid_ranks(data.y, data.weights) - 0.5)
    squashed = xp.tanh(columns / 2)
    return (ranks @ squashed) ** 2 + (2 * ranks @ squashed**2) ** 2


def _sought_curves(structure: Structure, data: Observed, roughness: Scalar, straight: int) -> list[Smooth]:
    """One for each column that has over two values and no curve yet. A lone predictor's curve is its link."""
    xp, asked = namespace(data.y), {curve.column for curve in structure.extras.curves if not curve.gate}
    free = np.array([j for j in range(structure.predictors == 1, straight) if j not in asked], int)
    if not structure.model.find_smooths or not len(free) or len(data.y) < CURVE_ROWS:
        return []
    values = data.table[:, free]
    lowest, highest = extremes(values.T, data.counted)
    may_bend = ((values > lowest) & (values < highest) & data.counted[:, None]).any(axis=0)
    may_bend &= data.counted.sum() >= CURVE_ROWS
    chosen = xp.sort(xp.argsort(-_promise(values, data) * may_bend)[:MOST_CURVES])
    if xp is np:  # the others would only be columns of 0
        chosen = chosen[may_bend[chosen]]
    if not len(chosen):
        return []
    gates = xp.tile(xp.eye(data.table.shape[1] + 1)[-1], (len(chosen), 1))
    term = Smooth(rungs=SOUGHT_RUNGS, columns=xp.asarray(free)[chosen], gates=gates, roughness=roughness)
    return [term.fitted_to(data.table, data.counted, xp.zeros(len(chosen), bool), may_bend[chosen])]


def terms_of(structure: Structure, data: Observed) -> Additive:
    """The level, any links, any linear terms, and any smooth ones."""
    of_links, of_curves = _roughness(structure, data)
    straight = data.table.shape[1] - structure.extras.smooth_only
    terms: list[Term] = [Level(), *_links(structure, data, of_links)]
    if straight > structure.predictors:
        # Far responses, which standardising ignores, may be these terms' doing.
        _, plain_sd = moments(data.y, data.counted)
        terms.append(Linear(start=structure.predictors, stop=straight, sd=structure.model.linear_sd * plain_sd))
    terms += _asked_curves(structure, data, of_curves, straight)
    terms += _sought_curves(structure, data, of_curves, straight)
    return Additive(tuple(terms))
