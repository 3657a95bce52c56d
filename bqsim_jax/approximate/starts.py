"""Directions from which to approximate a posterior: projection pursuit, from many starts at once.

A link need have no trend. The starts for broad shapes are linear trends and principal Hessian directions (Li, 1992).
Those for narrow shapes are each the best of some random directions. Every start takes Gauss-Newton steps with a
polynomial link, under squared error and then under the check loss.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.search import FEW_TERMS, MANY_TERMS, MOST_ROWS, SAME_COSINE, SQUASH
from bqsim_jax.model import chebyshev
from bqsim_jax.model.arrays import Array, fresh, namespace, over, put, repeat
from bqsim_jax.model.index import normalise
from bqsim_jax.model.linalg import eigh, inverse_cholesky
from bqsim_jax.model.posterior import Posterior

BROAD_STARTS = 4
SCREENED, SCREEN_TERMS = 32, 16  # random directions for each narrow start, and the cosines that score them
ROWS_A_TERM = 12
# Steps under squared error, of which the first only fits the link; and then steps under the check loss.
SQUARED_STEPS, QUANTILE_STEPS = 6, 3
SHORT_STEPS = 4  # in these first ones a broad start has a short polynomial, which sees its shape from afar


class Start(NamedTuple):
    """Where a search has ended."""

    direction: Array  # of sd 1
    loss: Array  # the summed check loss of the rows searched


def _some_rows(posterior: Posterior) -> Posterior:
    """The posterior given at most MOST_ROWS rows, chosen at random but the same each time."""
    n = len(posterior.table)
    if n <= MOST_ROWS:
        return posterior
    some = posterior.take(np.random.default_rng(0).choice(n, MOST_ROWS, replace=False))
    return replace(some, counted=(some.loss.weight > 0).sum())


def _screened(posterior: Posterior, directions: Array) -> Array:
    """The one along which y has the most power in a cosine transform of the index's rank, were the index normal."""
    xp, loss = namespace(directions), posterior.loss
    signal = loss.weight * xp.tanh(loss.y)

    def power(direction: Array) -> Array:
        cosine = xp.tanh(1.33 * posterior.x @ direction)  # within 0.02 of the cosine of pi times the upper tail's share
        return (chebyshev.weighted_sums(cosine, signal, SCREEN_TERMS)[1:] ** 2).sum()

    return directions[over(power, directions).argmax()]


def _guesses(posterior: Posterior, count: int) -> Array:
    """The broad starts and then the narrow ones, of sd 1."""
    xp, (n, p), loss, gram = namespace(posterior.table), posterior.x.shape, posterior.loss, posterior.index.gram
    whiten = inverse_cholesky(gram + (0.2 * p / posterior.rows) * np.eye(p))
    white = posterior.x @ whiten.T
    responses = xp.stack([loss.y, xp.tanh(loss.y)]) * loss.weight
    hessian_directions = eigh((white.T * responses[0]) @ white)[1].T
    random = np.random.default_rng(0).standard_normal((count, SCREENED, p))
    broad = xp.concatenate([responses @ white, hessian_directions[:1], hessian_directions[-1:]])
    broad = normalise((broad + 1e-6 * random[:BROAD_STARTS, 0]) @ whiten, gram)  # a trend may be exactly 0
    candidates = normalise(random[BROAD_STARTS:] @ whiten, gram)
    narrow = over(lambda some: _screened(posterior, some), candidates, cells=n * SCREENED * SCREEN_TERMS)
    return xp.concatenate([broad, narrow])


def _pursue(posterior: Posterior, direction: Array, short_steps: Array) -> Start:
    xp, p, rows = namespace(direction), len(direction), posterior.rows
    loss, gram = posterior.loss, posterior.index.gram
    degree = np.r_[np.arange(MANY_TERMS), np.zeros(posterior.z.shape[1])]

    def step(number: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        direction, coefficients, _ = carried
        index = posterior.x @ direction
        radius = xp.sqrt(SQUASH**2 + index**2)
        basis = chebyshev.basis(index / radius, MANY_TERMS)
        slope = fresh(chebyshev.derivative(MANY_TERMS)) @ coefficients[:MANY_TERMS] @ basis * SQUASH**2 / radius**3
        across = posterior.x.T - (gram @ direction)[:, None] * index
        design = xp.concatenate([across * slope, basis, posterior.z.T])
        residual = loss.y - coefficients @ design[p:]

        # Reweighted least squares for the check loss, with weights of about 1.
        size = loss.weight @ abs(residual) / rows + 1e-6
        leaning = 2 * abs(loss.tau - (residual < 0)) * size / (abs(residual) + 0.2 * size)
        weights = loss.weight * xp.where(number < SQUARED_STEPS, 1, leaning)

        # The ridge on the direction is like its prior, and keeps the step finite when p nears n.
        unused = degree >= xp.where(number < short_steps, FEW_TERMS, xp.maximum(rows / ROWS_A_TERM, FEW_TERMS))
        of_direction = xp.full(p, weights @ residual**2 / rows * p + 1e-4 * rows)
        ridge = xp.concatenate([of_direction, rows * (1e-6 * (1 + degree**2) + 1e3 * unused)])
        normal = (design * weights) @ design.T
        root = inverse_cholesky(normal + xp.diag(ridge + 1e-5 * normal.diagonal()))
        move = root @ (design @ (weights * residual)) @ root
        summed = loss.weight @ loss.value(loss.y - residual + move @ design)
        return normalise(direction + move[:p], gram), coefficients + move[p:], summed

    first = direction, xp.zeros(len(degree)), xp.zeros(())
    direction, _, summed = repeat(xp, step, first, SQUARED_STEPS + QUANTILE_STEPS)
    return Start(direction, xp.where(xp.isfinite(summed), summed, np.inf))


def _distinct(starts: Start, gram: Array, count: int) -> Array:
    """The places of the best starts that differ from all better ones. Failing that, of the most different."""
    xp = namespace(starts.loss)
    cosines = abs(starts.direction @ gram @ starts.direction.T)

    def take(number: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        places, closest = carried
        apart = closest < SAME_COSINE
        place = xp.where(apart.any(), xp.where(apart, starts.loss, np.inf).argmin(), closest.argmin())
        return put(places, number, place), xp.fmax(closest, cosines[place])

    return repeat(xp, take, (xp.zeros(count, int), xp.zeros(len(cosines))), count)[0]


def search(posterior: Posterior, tries: int, count: int) -> Start:
    """The `count` best distinct ends of this many searches, best first."""
    some, short_steps = _some_rows(posterior), SHORT_STEPS * (np.arange(tries) < BROAD_STARTS)
    cells = len(some.table) * (some.table.shape[1] + MANY_TERMS)
    starts = over(partial(_pursue, some), _guesses(some, tries), short_steps, cells=cells)
    places = _distinct(starts, posterior.index.gram, count)
    return Start(starts.direction[places], starts.loss[places])
