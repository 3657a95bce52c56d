"""The search for directions: projection pursuit, from many starts at once.

A link need have no trend. The starts for broad shapes are linear trends and principal Hessian directions (Li, 1992).
Those for narrow shapes are each the best of some random directions. Every start takes Gauss-Newton steps with a
polynomial link, under squared error and then under the check loss. What it finds depends on the data alone.
"""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.forward import BEAM, forward_selection
from bqsim_jax.approximate.polynomial import (
    FEW_TERMS,
    MANY_TERMS,
    Sample,
    polynomials,
    roughness_penalty,
    slope,
    terms_borne,
)
from bqsim_jax.data.ordering import subsample
from bqsim_jax.model import chebyshev
from bqsim_jax.model.index import normalise
from bqsim_jax.numerics.arrays import Array, Matrix, Scalar, Vector, namespace, put
from bqsim_jax.numerics.control import over, repeat, traced_once
from bqsim_jax.numerics.linalg import eigh, inverse_cholesky

MOST_ROWS = 1500  # enough to see any direction that a polynomial can
TRIES, BROAD_STARTS = 8, 4
SCREENED, SCREEN_TERMS = 32, 16  # random directions for each narrow start, and the cosines that score them
ROWS_A_PREDICTOR = 8  # a table with fewer is wide
# Steps under squared error, of which the first only fits the link; and then steps under the check loss.
SQUARED_STEPS, QUANTILE_STEPS = 6, 3
SHORT_STEPS = 4  # in these first ones a broad start has a short polynomial, which sees its shape from afar
SAME_COSINE = 0.95  # directions closer than this count as one
RIVAL_GAP = 14.0  # a direction is a rival while its rough log likelihood trails the best's by less


class Starts(NamedTuple):
    """Where searches have ended."""

    directions: Array  # (starts, p) of sd 1
    log_likelihoods: Vector  # rough ones, of the rows searched


def _screened(sample: Sample, directions: Array) -> Vector:
    """The one along which y has the most power in a cosine transform of the index's rank, were the index normal."""
    xp, loss = namespace(directions), sample.loss
    signal = loss.weight * xp.tanh(loss.y)
    cosines = xp.tanh(1.33 * directions @ sample.table.T)  # within 0.02 of the cosine of pi times the upper share
    transform = chebyshev.weighted_sums(cosines, signal, SCREEN_TERMS)
    return directions[(transform[:, 1:] ** 2).sum(axis=1).argmax()]


def _guesses(sample: Sample, count: int) -> Array:
    """The broad starts and then the narrow ones, of sd 1."""
    xp, (n, p), loss, gram = namespace(sample.table), sample.table.shape, sample.loss, sample.gram
    whiten = inverse_cholesky(gram + (0.2 * p / sample.rows) * np.eye(p))
    white = sample.table @ whiten.T
    responses = xp.stack([loss.y, xp.tanh(loss.y)]) * loss.weight
    hessian_directions = eigh((white.T * responses[0]) @ white)[1].T
    random = np.random.default_rng(0).standard_normal((count, SCREENED, p))
    broad = xp.concatenate([responses @ white, hessian_directions[:1], hessian_directions[-1:]])
    broad = normalise((broad + 1e-6 * random[:BROAD_STARTS, 0]) @ whiten, gram)  # a trend may be exactly 0
    candidates = normalise(random[BROAD_STARTS:] @ whiten, gram)
    narrow = over(partial(_screened, sample), candidates, cells=n * SCREENED * SCREEN_TERMS)
    return xp.concatenate([broad, narrow])


def _pursue(sample: Sample, direction: Vector, short_steps: Scalar, *, turns: bool) -> Starts:
    """Fit a link along the direction, which also moves if it `turns`."""
    xp, p, rows = namespace(direction), len(direction), sample.rows
    x, z, loss, gram, roughness = sample
    terms = terms_borne(MANY_TERMS, rows, roughness)
    degree = np.r_[np.arange(MANY_TERMS), np.zeros(z.shape[1])]

    def step(number: Scalar, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        direction, coefficients, _ = carried
        index = x @ direction
        basis = polynomials(index, MANY_TERMS)
        across = x.T - (gram @ direction)[:, None] * index
        design = xp.concatenate([across * (turns * slope(index, basis, coefficients[:MANY_TERMS])), basis, z.T])
        residual = loss.y - coefficients @ design[p:]

        # Reweighted least squares for the check loss, with weights of about 1.
        size = loss.weight @ abs(residual) / rows + 1e-6
        leaning = 2 * abs(loss.tau - (residual < 0)) * size / (abs(residual) + 0.2 * size)
        weights = loss.weight * xp.where(number < SQUARED_STEPS, 1, leaning)

        # The ridge on the direction is like its prior, and keeps the step finite when p nears n.
        unused = degree >= xp.where(number < short_steps, xp.minimum(terms, FEW_TERMS), terms)
        of_direction = xp.full(p, weights @ residual**2 / rows * p + 1e-4 * rows)
        ridge = xp.concatenate([of_direction, rows * (roughness_penalty(degree) + 1e3 * unused)])
        normal = (design * weights) @ design.T
        root = inverse_cholesky(normal + xp.diag(ridge + 1e-5 * normal.diagonal()))
        move = root @ (design @ (weights * residual)) @ root
        summed = loss.weight @ loss.value(loss.y - residual + move @ design)
        return normalise(direction + move[:p], gram), coefficients + move[p:], summed

    first = direction, xp.zeros(len(degree)), xp.zeros(())
    direction, _, summed = repeat(xp, step, first, SQUARED_STEPS + QUANTILE_STEPS)
    return Starts(direction, xp.where(xp.isfinite(summed), -rows * xp.log(summed + 1e-9), -np.inf))


def _distinct(starts: Starts, gram: Matrix, count: int) -> Array:
    """The places of the best starts that differ from all better ones. Failing that, of the most different."""
    xp, scores = namespace(starts.directions), starts.log_likelihoods
    cosines = abs(starts.directions @ gram @ starts.directions.T)

    def take(number: Scalar, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        places, closest = carried
        apart = closest < SAME_COSINE
        place = xp.where(apart.any(), xp.where(apart, scores, -np.inf).argmax(), closest.argmin())
        return put(places, number, place), xp.fmax(closest, cosines[place])

    return repeat(xp, take, (xp.zeros(count, int), xp.zeros(len(cosines))), count)[0]


@traced_once
def search(sample: Sample, *, count: int, tries: int = TRIES, sparse: bool = False, head_start: float = 0) -> Starts:
    """The `count` best distinct ends of this many searches, best first. `sparse` prefers few predictors.

    With a `head_start` in log likelihood, the linear trend keeps its short polynomial, and others must win by that.
    """
    xp, (n, p) = namespace(sample.table), sample.table.shape
    if p == 1:
        return Starts(xp.broadcast_to(sample.gram**-0.5, (count, 1)), xp.zeros(count))
    if n > MOST_ROWS:
        some = itemgetter(subsample(n, MOST_ROWS))
        sample = sample._replace(table=some(sample.table), linear=some(sample.linear), loss=sample.loss.map_rows(some))

    is_wide = p * ROWS_A_PREDICTOR > n
    guesses, short_steps = _guesses(sample, tries), SHORT_STEPS * (np.arange(tries) < BROAD_STARTS)
    short_steps[0] += (SQUARED_STEPS + QUANTILE_STEPS) * bool(head_start)
    if is_wide and sparse:  # steps would fill in the zeros, and overfit
        guesses, short_steps = forward_selection(sample), np.full(BEAM, SQUARED_STEPS + QUANTILE_STEPS)
    elif is_wide:
        guesses = xp.concatenate([guesses, forward_selection(sample)])
        short_steps = np.r_[short_steps, np.full(BEAM, SHORT_STEPS)]
    pursue = partial(_pursue, sample, turns=not (is_wide and sparse))
    starts = over(pursue, guesses, short_steps, cells=len(sample.table) * (p + MANY_TERMS))
    starts = starts._replace(log_likelihoods=starts.log_likelihoods + head_start * (np.arange(len(guesses)) == 0))
    places = _distinct(starts, sample.gram, count)
    return Starts(starts.directions[places], starts.log_likelihoods[places])


def promising(starts: Starts, gram: Matrix) -> Array:
    """The best direction and its distinct rivals. Under a trace their number must be fixed, so it is the best alone."""
    if namespace(starts.directions) is not np:
        return starts.directions[:1]
    cosines = np.tril(abs(starts.directions @ gram @ starts.directions.T), -1)
    is_rival = starts.log_likelihoods >= starts.log_likelihoods[0] - RIVAL_GAP
    return starts.directions[is_rival & (cosines.max(axis=1) < SAME_COSINE)]
