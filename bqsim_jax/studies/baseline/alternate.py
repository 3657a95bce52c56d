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
from jax import Array

from bqsim_jax.studies.baseline.solver import quantile_regression

# Of each inner problem's mean loss, in sds of the response.
LOSS_TOLERANCE = 1e-5


class Problem(NamedTuple):
    """Standardised data, and the kernel's sd."""

    x: Array | np.ndarray
    y: Array | np.ndarray
    tau: Array | np.ndarray
    bandwidth: Array | np.ndarray


class Guess(NamedTuple):
    """A direction with sd(x @ direction) = 1, and local fits of the link."""

    direction: Array | np.ndarray
    knots: Array | np.ndarray  # (anchors,) rising values of the index
    lines: Array | np.ndarray  # (anchors, 2) the link's value and slope at each


def one_round(problem: Problem, guess: Guess, _: None) -> tuple[Guess, Array]:
    """Fit the link along the guessed direction. The trace is the unscaled direction that this link leads to."""
    x, y, tau, bandwidth = map(jnp.asarray, problem)
    direction, anchors = jnp.asarray(guess.direction), len(guess.knots)
    u = x @ direction
    knots = jnp.sort(u)[((np.arange(anchors) + 0.5) * len(u) / anchors).astype(int)]
    offsets = u - knots[:, None]
    kernel = jax.nn.softmax(-0.5 * (offsets / bandwidth) ** 2, axis=1)

    def local_fit(offset: Array, weight: Array, line: Array) -> Array:
        return quantile_regression(jnp.stack([jnp.ones_like(offset), offset]), y, weight, tau, line, LOSS_TOLERANCE)

    lines = jax.vmap(local_fit)(offsets, kernel, jnp.asarray(guess.lines))
    value, slope = lines[:, :1], lines[:, 1:]
    centres = kernel @ x
    columns = slope * (x.T[:, None, :] - centres.T[:, :, None])
    target = y - value - slope * (centres @ direction - knots)[:, None]
    moved = quantile_regression(
        columns.reshape(len(direction), -1), target.ravel(), kernel.ravel(), tau, direction, LOSS_TOLERANCE
    )
    return Guess(direction, knots, lines), moved[None]
