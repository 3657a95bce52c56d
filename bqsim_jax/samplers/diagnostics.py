"""Rank-normalised split R-hat, and bulk and tail ESS (Vehtari and others, 2021), for arrays of (chain, draw, quantity).

These agree with ArviZ's. The stopping rule needs them on every fit, and importing ArviZ takes longer than a fit.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from bqsim_jax.numerics.arrays import Array, namespace, put

FEWEST_DRAWS = 8  # below this neither can be estimated: R-hat is infinite and ESS is 0


@lru_cache(maxsize=8)
def _normal_scores(count: int) -> np.ndarray:
    """Normal scores of the ranks 1, 1.5, 2, ..., count."""
    inverse = NormalDist().inv_cdf
    return np.array([inverse((rank - 0.375) / (count + 0.25)) for rank in np.arange(1, count + 0.5, 0.5).tolist()])


def _halves(draws: Array) -> Array:
    """(quantity, half chain, draw)."""
    xp, half = namespace(draws), draws.shape[1] // 2
    return xp.moveaxis(xp.concatenate([draws[:, :half], draws[:, -half:]]), -1, 0).copy()


def _rank_normalise(halves: Array) -> Array:
    xp, flat = namespace(halves), halves.reshape(len(halves), -1)
    order, places = xp.argsort(flat, axis=1), np.arange(flat.shape[1])
    rises = xp.diff(xp.take_along_axis(flat, order, 1), axis=1, prepend=-np.inf) != 0
    # Tied values share the mean of the first and the last of their ranks.
    first = xp.maximum.accumulate(rises * places, axis=1)
    last = places[-1] - xp.maximum.accumulate(xp.roll(rises, -1, 1)[:, ::-1] * places, axis=1)[:, ::-1]
    scores = xp.asarray(_normal_scores(len(places)))[first + last]
    return put(xp.zeros(flat.shape), (np.arange(len(flat))[:, None], order), scores).reshape(halves.shape)


def _variances(scores: Array) -> tuple[Array, Array]:
    """The variance within chains and the pooled one. Both are raised a little, so that a constant has R-hat 1."""
    length = scores.shape[-1]
    within = scores.var(axis=-1, ddof=1).mean(axis=-1)
    return within + 1e-20, within * (1 - 1 / length) + scores.mean(axis=-1).var(axis=-1, ddof=1) + 1e-20


def _rhat(scores: Array) -> Array:
    within, pooled = _variances(scores)
    return (pooled / within) ** 0.5


def _ess(scores: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    xp, length, total = namespace(scores), scores.shape[-1], scores[0].size
    spectrum = xp.fft.rfft(scores - scores.mean(axis=-1, keepdims=True), 2 * length)
    autocovariance = xp.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :length] / length
    within, pooled = _variances(scores)
    correlation = put(1 - (within[:, None] - autocovariance) / pooled[:, None], np.s_[:, 0], 1)
    count = (length - 1) // 2
    even, odd = correlation[:, 0 : 2 * count : 2], correlation[:, 1 : 2 * count : 2]
    least = xp.minimum.accumulate(even + odd, axis=1)
    positive = (least > 0) & (np.arange(count) < count - 1)
    next_even = xp.take_along_axis(even, positive.sum(axis=1, keepdims=True), 1)[:, 0]
    time = 2 * xp.sum(least * positive, axis=1) - 1 + xp.maximum(next_even, 0)
    return xp.where(xp.ptp(scores, axis=(1, 2)) > 0, total / xp.maximum(time, 1 / np.log10(total)), total)


def ess(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size of each quantity."""
    return np.zeros(draws.shape[-1]) if draws.shape[1] < FEWEST_DRAWS else _ess(_rank_normalise(_halves(draws)))


def tail_ess(draws: Array) -> Array:
    """The smaller of the effective sample sizes for each quantity's 5% and 95% quantiles."""
    if draws.shape[1] < FEWEST_DRAWS:
        return ess(draws)
    xp = namespace(draws)
    return xp.minimum(*(_ess(1.0 * _halves(draws <= end)) for end in xp.quantile(draws, np.r_[0.05, 0.95], (0, 1))))


def split_rhat(draws: Array) -> Array:
    """The R-hat of each quantity's plain values, which takes no sorting. NaN for too few draws."""
    return namespace(draws).full(draws.shape[-1], np.nan) if draws.shape[1] < FEWEST_DRAWS else _rhat(_halves(draws))


def ess_and_rhat(draws: Array) -> tuple[Array, Array]:
    """The bulk ESS, and the larger of the bulk and the folded R-hat of each quantity."""
    if draws.shape[1] < FEWEST_DRAWS:
        return ess(draws), np.full(draws.shape[-1], np.inf)
    xp, halves = namespace(draws), _halves(draws)
    bulk, folded = map(_rank_normalise, (halves, abs(halves - xp.median(halves, axis=(1, 2), keepdims=True))))
    return _ess(bulk), xp.maximum(_rhat(bulk), _rhat(folded))
