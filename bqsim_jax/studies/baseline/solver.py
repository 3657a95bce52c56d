"""Weighted linear quantile regression by a primal-dual interior point method with Mehrotra's corrector.

The dual problem gives each row a share in [0, 1]: 1 above the fitted plane and 0 below it. Every iterate is feasible
on both sides, so the duality gap bounds the distance of its loss from the minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# Steps stop this share of the way to the boundary, to stay inside it.
STEP_BACK = 0.995
# Several times what the problems in QSIM take, also at tau 0.99.
MOST_STEPS = 60
# Relative damping of the normal equations: a coefficient that the rows do not fix keeps its starting value.
DAMPING = 1e-12
TINY = 1e-100


class _Point(NamedTuple):
    coefficients: Array
    share: Array
    above: Array  # above - below is the residual, and both are positive
    below: Array


def _gap(point: _Point) -> Array:
    return jnp.sum(point.share * point.below + (1 - point.share) * point.above)


def _solve_normal(gram: Array, moment: Array) -> Array:
    gram = gram + (DAMPING * jnp.trace(gram) + TINY) * jnp.eye(len(gram))
    if len(gram) != 2:
        return jnp.linalg.solve(gram, moment)
    # The local fits are many 2-by-2 systems, for which a library call costs more than the arithmetic.
    (a, b), (_, d) = gram
    return jnp.stack([d * moment[0] - b * moment[1], a * moment[1] - b * moment[0]]) / (a * d - b * b)


def _step(columns: Array, point: _Point) -> _Point:
    _, share, above, below = point
    per_share, per_rest = 1 / share, 1 / (1 - share)
    weight = 1 / (above * per_rest + below * per_share)
    gram = (columns * weight) @ columns.T

    def towards(below_target: Array | float, above_target: Array | float) -> tuple[_Point, _Point]:
        """Newton's direction to given values of share * below and (1 - share) * above, and where it can get to."""
        pull = above - below + below_target * per_share - above_target * per_rest
        move = _solve_normal(gram, columns @ (weight * pull))
        d_share = weight * (pull - move @ columns)
        d_above = (above_target + above * d_share) * per_rest - above
        d_below = (below_target - below * d_share) * per_share - below
        dual = STEP_BACK / jnp.max(jnp.maximum(-d_share * per_share, d_share * per_rest), initial=STEP_BACK)
        primal = STEP_BACK / jnp.max(jnp.maximum(-d_above / above, -d_below / below), initial=STEP_BACK)
        reached = _Point(
            point.coefficients + primal * move,
            share + dual * d_share,
            above + primal * d_above,
            below + primal * d_below,
        )
        return _Point(move, d_share, d_above, d_below), reached

    direction, predicted = towards(0.0, 0.0)
    gap = _gap(point)
    centre = (_gap(predicted) / gap) ** 3 * gap / (2 * len(share))
    return towards(centre - direction.share * direction.below, centre + direction.share * direction.above)[1]


def quantile_regression(columns: Array, y: Array, weight: Array, tau: Array, start: Array, tolerance: float) -> Array:
    """Minimise sum(weight * check loss(y - coefficients @ columns)) to within `tolerance * sum(weight)`.

    `columns` has shape (k, rows). Weights may be zero.
    """
    weight = weight / jnp.sum(weight)
    columns = columns * weight
    residual = y * weight - start @ columns
    margin = jnp.mean(jnp.abs(residual)) / 2 + TINY
    first = _Point(
        start, jnp.full_like(y, 1 - tau), jnp.maximum(residual, 0) + margin, jnp.maximum(-residual, 0) + margin
    )
    _, last = lax.while_loop(
        lambda state: (state[0] < MOST_STEPS) & (_gap(state[1]) > tolerance),
        lambda state: (state[0] + 1, _step(columns, state[1])),
        (0, first),
    )
    return last.coefficients
