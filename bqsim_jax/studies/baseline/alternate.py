"""QSIM's iteration: local linear quantile fits of the link, then a weighted quantile regression for the index.

The criterion is the sum, over anchors j and rows i, of kernel weight times the check loss of
y_i - a_j - b_j (x_i - c_j)'beta. The method's authors take every row as an anchor, with c_j = x_j. Two changes keep its
estimating equations and cut the cost: a few anchors, evenly spaced in rank, stand for all rows, and c_j is the
kernel-weighted mean of x, about which the two steps hardly interact, so that few rounds are needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bqsim_jax.studies.baseline.solver import quantile_regression

# Leaves several anchors within each bandwidth.
ANCHORS = 32
# A round that moves the index by less than this share of its sd ends the iteration: far below its sampling error.
SETTLED = 2e-3
MOST_ROUNDS = 25
# Of each inner problem's mean loss, in sds of the response.
LOSS_TOLERANCE = 1e-5


class Problem(NamedTuple):
    """Standardised data, and where to begin."""

    x: ArrayLike
    y: ArrayLike
    tau: ArrayLike
    start: ArrayLike  # sd(x @ start) is 1
    bandwidth: ArrayLike


class Solution(NamedTuple):
    """A direction with sd(x @ direction) = 1, and the local fits along it."""

    direction: Array
    knots: Array  # (anchors,) rising values of x @ direction
    lines: Array  # (anchors, 2) the link's value and slope at each
    change: Array  # how far one more round would move the index
    rounds: Array


def _round(problem: Problem, direction: Array, lines: Array) -> tuple[Array, Array, Array]:
    """The knots and local lines along a direction, and the direction that they lead to."""
    x, y, tau, _, bandwidth = map(jnp.asarray, problem)
    u = x @ direction
    knots = jnp.sort(u)[((np.arange(len(lines)) + 0.5) * len(u) / len(lines)).astype(int)]
    offsets = u - knots[:, None]
    kernel = jax.nn.softmax(-0.5 * (offsets / bandwidth) ** 2, axis=1)

    def local_fit(offset: Array, weight: Array, line: Array) -> Array:
        return quantile_regression(jnp.stack([jnp.ones_like(offset), offset]), y, weight, tau, line, LOSS_TOLERANCE)

    lines = jax.vmap(local_fit)(offsets, kernel, lines)
    value, slope = lines[:, :1], lines[:, 1:]
    centres = kernel @ x
    columns = slope * (x.T[:, None, :] - centres.T[:, :, None])
    target = y - value - slope * (centres @ direction - knots)[:, None]
    moved = quantile_regression(
        columns.reshape(len(direction), -1), target.ravel(), kernel.ravel(), tau, direction, LOSS_TOLERANCE
    )
    spread = jnp.std(x @ moved)
    return knots, lines, jnp.where(spread > 0, moved / spread, direction)


def solve(problem: Problem) -> Solution:
    """Alternate the two steps until the index settles."""
    x, start = jnp.asarray(problem.x), jnp.asarray(problem.start)

    def advance(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        last, direction = state
        knots, lines, moved = _round(problem, direction, last.lines)
        # Whole steps can hop between two vertices for ever, so later ones shrink.
        step = (moved - direction) / jnp.maximum(last.rounds - 2, 1)
        following = (direction + step) / jnp.std(x @ (direction + step))
        change = jnp.std(x @ (following - direction))
        return Solution(direction, knots, lines, change, last.rounds + 1), following

    anchors = min(ANCHORS, len(x))
    first = Solution(start, jnp.zeros(anchors), jnp.zeros((anchors, 2)), jnp.array(np.inf), jnp.array(0))
    return lax.while_loop(
        lambda state: (state[0].rounds < MOST_ROUNDS) & (state[0].change > SETTLED), advance, (first, start)
    )[0]
