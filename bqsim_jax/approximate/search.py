"""A multi-start search for directions, which must work for links with no linear trend.

Many directions are scored by a polynomial fit, and the best are refined by Gauss-Newton steps, all as stacks.
The search has a fixed random stream of its own, so that what it finds depends on the data alone.
"""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import MOST_GAUSSIANS
from bqsim_jax.model import chebyshev
from bqsim_jax.model.arrays import Array, branch, iterate, namespace, put
from bqsim_jax.model.index import normalise
from bqsim_jax.model.losses import check_loss
from bqsim_jax.runtime.stages import stage

MOST_ROWS = 1500  # enough to see any direction that a polynomial can
RANDOM_DIRECTIONS = 48
REFINED = 10
# Terms of the polynomials: few find broad shapes from afar, and many see a link that oscillates.
FEW_TERMS, MANY_TERMS = 4, 12
# Directions closer than this cosine count as one.
SAME_COSINE = 0.95
# A linear trend is strong if it explains this share of what the best polynomial does.
LINEAR_SHARE = 0.7
# The index is squashed smoothly into (-1, 1) with this scale in sds, so that far rows have no leverage.
SQUASH = 2.2


class Candidates(NamedTuple):
    """Distinct unit directions, best first."""

    directions: np.ndarray
    scores: np.ndarray  # rough log likelihoods, relative to the best


class _Subset(NamedTuple):
    x: Array  # centred
    y: Array
    weight: Array
    gram: Array


def _polynomials(sample: _Subset, directions: Array, terms: int, weights: Array) -> tuple[Array, ...]:
    """Fit one weighted polynomial to each direction. Returns residuals, slopes in the index, and the bases."""
    xp, index = namespace(sample.x), directions @ sample.x.T
    radius = xp.sqrt(SQUASH**2 + index**2)
    basis = chebyshev.basis(index / radius, terms).swapaxes(0, 1)
    weighted = basis * weights[..., None, :]
    ridge = np.diag(1e-6 * np.arange(terms) ** 2 + 1e-12) * weights.sum(axis=-1)[..., None, None]
    solved = xp.linalg.solve(weighted @ basis.mT + ridge, weighted @ sample.y[:, None])[..., 0]
    values, slopes = (xp.stack([solved, solved @ chebyshev.derivative(terms).T], axis=1) @ basis).swapaxes(0, 1)
    return sample.y - values, slopes * SQUASH**2 / (radius * radius**2), basis


def _misfit(sample: _Subset, directions: Array, terms: int) -> Array:
    return _polynomials(sample, directions, terms, sample.weight)[0] ** 2 @ sample.weight


def _refine(sample: _Subset, directions: Array, terms: int, steps: int, tau: Array) -> tuple[Array, Array]:
    """Gauss-Newton steps on squared error, or with `tau` on the check loss by reweighting. Also returns the loss."""
    xp, (n, p) = namespace(sample.x), sample.x.shape
    eye = np.eye(p + terms)

    def step(_: Array, carried: tuple[Array, Array]) -> tuple[tuple[Array, Array], bool]:
        directions, weights = carried
        residual, slopes, basis = _polynomials(sample, directions, terms, weights)
        if tau is not None:
            size = abs(residual)
            weights = sample.weight * abs(tau - (residual < 0)) / (size + 0.2 * size.mean(1, keepdims=True) + 1e-12)
        design = xp.concatenate([slopes[:, None] * sample.x.T, basis], axis=1)
        weighted = design * weights[:, None]
        noise = (weights * residual**2).sum(axis=1, keepdims=True) / n + 1e-12
        # A ridge on the direction, as in the prior. It is what keeps the step finite when p nears n.
        ridge = noise * p / (directions**2).sum(axis=1, keepdims=True)
        of_ridge = (ridge * directions - noise * p * (directions @ sample.gram)) @ eye[:p]
        normal = (
            weighted @ design.mT * (1 + 0.001 * eye) + xp.where(np.arange(len(eye)) < p, ridge, 1e-9)[:, None] * eye
        )
        move = xp.linalg.solve(normal, weighted @ residual[..., None] - of_ridge[..., None])[:, :p, 0]
        return (normalise(directions + move, sample.gram), weights), False

    directions, weights = iterate(xp, step, (directions, xp.tile(sample.weight, (len(directions), 1))), steps)
    residual = _polynomials(sample, directions, terms, weights)[0]
    if tau is None:
        return directions, residual**2 @ sample.weight
    return directions, check_loss(residual - xp.quantile(residual, tau, axis=1, keepdims=True), tau) @ sample.weight


def _distinct(directions: Array, losses: Array, gram: Array, most: int) -> Array:
    """The places of the best directions that differ from all better ones. Compiled, the best fills any spare places."""
    xp = namespace(losses)
    order = xp.argsort(losses, stable=True)[: 20 * most]
    apart = abs(directions[order] @ gram @ directions[order].T) <= SAME_COSINE

    def take(number: Array, carried: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        place = carried[1].argmax()
        free = carried[1] & apart[place]
        return (put(carried[0], number, place), free), ~free.any()

    kept = iterate(xp, take, (np.zeros(most, int), np.ones(len(order), bool)), most)[0]
    return order[kept[: 1 + np.count_nonzero(kept)] if xp is np else kept]


def _screen(sample: _Subset, directions: Array, terms: int) -> Array:
    return directions[_distinct(directions, _misfit(sample, directions, terms), sample.gram, REFINED)]


def _guesses(sample: _Subset, tau: Array) -> tuple[Array, Array]:
    """Linear trends and principal Hessian directions of three responses, in whitened columns; and the way back."""
    xp, y, (n, p) = namespace(sample.x), sample.y, sample.x.shape
    variances, vectors = xp.linalg.eigh(sample.gram)
    whiten = vectors / xp.sqrt(xp.maximum(variances, 0) + 0.2 * p / n)
    white, (median, quantile) = sample.x @ whiten, xp.quantile(y, xp.array([0.5, tau]))
    responses = xp.stack([y, abs(y - median), 1.0 * (y > quantile)])
    centred = (responses - responses.mean(axis=1, keepdims=True)) * sample.weight
    hessian_directions = xp.linalg.eigh(white.T * centred[:, None] @ white)[1].mT
    guesses = [(centred @ white)[:, None], hessian_directions[:, :2], hessian_directions[:, -2:]]
    return xp.concatenate(guesses, axis=1).reshape(-1, p), whiten.T


def _sparse_guesses(sample: _Subset) -> Array:
    """Grow directions one predictor at a time, from the single predictors and the pairs whose product tracks y."""
    xp, x, (n, p) = namespace(sample.x), sample.x, sample.x.shape
    products, eye = xp.triu((x.T * (sample.y - sample.y.mean())) @ x, 1), xp.eye(p)
    first, second = divmod(xp.argsort(-abs(products).ravel())[:p], p)

    def best_of(pool: Array) -> tuple[Array, Array]:
        pool = normalise(pool, sample.gram)
        losses = _misfit(sample, pool, FEW_TERMS)
        return pool[_distinct(pool, losses, sample.gram, 4)], losses.min() + 1e-12

    def grow(_: Array, old: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        beam, best, found = old
        residual, slopes, _ = _polynomials(sample, beam, FEW_TERMS, sample.weight)
        gains = (residual * slopes) @ x
        added = xp.argsort(-abs(gains), axis=1)[:, :12]
        moves = xp.sign(xp.take_along_axis(gains, added, 1))[..., None] * eye[added]
        beam, loss = best_of(xp.concatenate([(beam[:, None] + size * moves).reshape(-1, p) for size in (0.3, 0.7)]))
        by_chance = n / 2 * xp.log(best / loss) < np.log(2 * p)
        return branch(by_chance, lambda: old, lambda: (beam, loss, xp.concatenate([beam, found])[:4])), by_chance

    beam, best = best_of(xp.concatenate([eye, eye[first] + 0.99 * eye[second], eye[first] - 0.99 * eye[second]]))
    return iterate(xp, grow, (beam, best, beam), min(8, p) - 1)[2]


def _dense(sample: _Subset, tau: Array, normal: Array, grown: Array, many: int) -> tuple[Array, Array]:
    """Refined directions with their losses: broad shapes first, and then narrow ones."""
    xp, (n, p), gram = namespace(sample.x), sample.x.shape, sample.gram
    guesses, back = _guesses(sample, tau)

    def screened(random: Array, terms: int) -> Array:
        directions = xp.concatenate([random, guesses]) @ back
        null = (directions @ gram * directions).sum(axis=1, keepdims=True) <= 1e-12
        return _screen(sample, normalise(xp.where(null, directions[0], directions), gram), terms)

    few, more = normal[:RANDOM_DIRECTIONS], normal[RANDOM_DIRECTIONS:]
    broad, losses = _refine(sample, xp.concatenate([screened(few, FEW_TERMS), grown]), FEW_TERMS, 5, None)
    no_shape = p > 2 and losses.min() > 0.5 * n * sample.y.var()  # so look harder for a narrow one
    narrow = branch(no_shape, lambda: screened(more, many), lambda: screened(few, many))
    directions, losses = _refine(
        sample, xp.concatenate([broad[_distinct(broad, losses, gram, 4)], narrow]), many, 4, None
    )
    return _refine(sample, directions[_distinct(directions, losses, gram, 6)], many, 4, tau)


@stage
def _ranked(x: Array, y: Array, weight: Array, tau: Array, normal: Array, *, sparse: bool) -> Candidates:
    xp, (n, p) = namespace(x), x.shape
    low, high = xp.quantile(y, xp.array([xp.minimum(0.02, tau / 2), xp.maximum(0.98, (1 + tau) / 2)]))
    x = xp.clip(x - x.mean(axis=0), -5, 5)
    gram = x.T @ x / n + 1e-9 * np.eye(p)
    sample = _Subset(x, xp.where(high > low, xp.clip(y, low, high), y), weight, gram)
    many = int(np.clip(n // 12, FEW_TERMS, MANY_TERMS))

    grown = _sparse_guesses(sample) if p >= 8 or sparse else x[:0]
    if sparse and p > n / 8:
        directions, losses = _refine(sample, grown, FEW_TERMS, 0, tau)  # steps would fill in the zeros and overfit
    else:
        directions, losses = _dense(sample, tau, normal, grown, many)
    # Where the rows fall in clusters, polynomials can favour a direction that no smooth link would. A strong linear
    # trend is therefore always followed.
    centred = sample.y - weight @ sample.y / weight.sum()
    trend, total = normalise(xp.linalg.solve(gram, weight * centred @ x)[None], gram), weight @ centred**2
    by_line, by_best = total - _misfit(sample, trend, 2)[0], total - _misfit(sample, directions, many).min()
    strong = (p < n / 8) & (by_line > LINEAR_SHARE * by_best) & (by_best > 0)
    directions = xp.concatenate([directions, xp.where(strong, trend, directions[losses.argmin()])])
    losses = xp.append(losses, losses.min() * (1 + 1e-9))
    kept = _distinct(directions, losses, gram, MOST_GAUSSIANS)
    scores, spare = -n * xp.log(losses[kept] + 1e-9), (kept == kept[0]) & (np.arange(len(kept)) > 0)
    return Candidates(directions[kept], xp.where(spare, -np.inf, scores - scores[0]))


def search(x: np.ndarray, y: np.ndarray, z: np.ndarray, weight: np.ndarray, tau: float, sparse: bool) -> Candidates:
    """The promising directions for the tau-th quantile. With `sparse`, prefer those with few predictors."""
    rng, p = np.random.default_rng(0), x.shape[1]
    if len(y) > MOST_ROWS:
        rows = rng.choice(len(y), MOST_ROWS, replace=False)
        x, y, z, weight = x[rows], y[rows], z[rows], weight[rows]
    if z.shape[1]:
        y = y - z @ np.linalg.lstsq(np.c_[z, x], y, rcond=None)[0][: z.shape[1]]
    normal = rng.standard_normal((RANDOM_DIRECTIONS + min(40 * p, 400) if p > 1 else 1, p))
    directions, scores = _ranked(x, y, weight, float(tau), normal, sparse=sparse)
    return Candidates(*(each[scores != -np.inf] for each in (directions, scores)))
