"""Directions from which to approximate a posterior: projection pursuit, from many starts at once.

The starts are linear trends, principal Hessian directions (Li, 1992) and fixed random directions, so that a link need
have no trend. Each takes Gauss-Newton steps with a polynomial link: first a short one under squared error, which sees
broad shapes from afar, and then a longer one under the check loss.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.arrays import Array, namespace, over, put, repeat
from bqsim_jax.model.index import normalise
from bqsim_jax.model.linalg import eigh, inverse_cholesky
from bqsim_jax.model.posterior import Posterior

MOST_ROWS = 1500  # enough to see any direction that a polynomial can
FEW_TERMS, MANY_TERMS, ROWS_A_TERM = 4, 12, 12
# Steps with the short polynomial, in which the first only fits the link; then with the long one; then the check loss.
BROAD_STEPS, NARROW_STEPS, QUANTILE_STEPS = 4, 2, 3
SQUASH = 2.2  # the index is squashed into (-1, 1) on this scale, so that far rows have no leverage
SAME_COSINE = 0.95  # directions closer than this count as one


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


def _guesses(posterior: Posterior, count: int) -> Array:
    """The trends of y and of a bounded y, the two outer principal Hessian directions, and then random ones."""
    xp, (n, p), loss = namespace(posterior.table), posterior.x.shape, posterior.loss
    whiten = inverse_cholesky(posterior.index.gram + (0.2 * p / n) * np.eye(p))
    white = posterior.x @ whiten.T
    responses = xp.stack([loss.y, xp.tanh(loss.y)]) * loss.weight
    hessian_directions = eigh((white.T * responses[0]) @ white)[1].T
    random = np.random.default_rng(0).standard_normal((count, p))
    guesses = xp.concatenate([responses @ white, hessian_directions[:1], hessian_directions[-1:], random])[:count]
    return normalise((guesses + 1e-6 * random) @ whiten, posterior.index.gram)


def _pursue(posterior: Posterior, direction: Array) -> Start:
    xp, (n, p), loss, gram = namespace(direction), posterior.x.shape, posterior.loss, posterior.index.gram
    terms = int(np.clip(n // ROWS_A_TERM, FEW_TERMS, MANY_TERMS))
    degree = np.r_[np.arange(terms), np.zeros(posterior.z.shape[1])]

    def step(number: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        direction, coefficients, _ = carried
        index = posterior.x @ direction
        radius = xp.sqrt(SQUASH**2 + index**2)
        basis = chebyshev.basis(index / radius, terms)
        slope = chebyshev.derivative(terms) @ coefficients[:terms] @ basis * SQUASH**2 / radius**3
        across = posterior.x.T - (gram @ direction)[:, None] * index
        design = xp.concatenate([across * slope, basis, posterior.z.T])
        residual = loss.y - coefficients @ design[p:]

        # Reweighted least squares for the check loss, with weights of mean about 1.
        size = loss.weight @ abs(residual) / posterior.rows + 1e-6
        leaning = 2 * abs(loss.tau - (residual < 0)) * size / (abs(residual) + 0.2 * size)
        weights = loss.weight * xp.where(number < BROAD_STEPS + NARROW_STEPS, 1, leaning)
        noise = weights @ residual**2 / posterior.rows + 1e-6
        unused = (number < BROAD_STEPS) & (degree >= FEW_TERMS)
        # The ridge on the direction is like the prior's. It keeps the step finite when p nears n.
        ridge = xp.concatenate([xp.full(p, noise * p + 1e-4 * n), n * (1e-6 * degree**2 + 1e-6 + 1e3 * unused)])
        normal = (design * weights) @ design.T
        root = inverse_cholesky(normal + xp.diag(ridge + 1e-5 * normal.diagonal()))
        move = root @ (design @ (weights * residual)) @ root
        summed = loss.weight @ loss.value(loss.y - residual + move @ design)
        return normalise(direction + move[:p], gram), coefficients + move[p:], summed

    first = direction, xp.zeros(len(degree)), xp.zeros(())
    direction, _, summed = repeat(xp, step, first, BROAD_STEPS + NARROW_STEPS + QUANTILE_STEPS)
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
    some = _some_rows(posterior)
    starts = over(lambda guess: _pursue(some, guess), _guesses(some, tries))
    places = _distinct(starts, posterior.index.gram, count)
    return Start(starts.direction[places], starts.loss[places])
