"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

It agrees with ArviZ's, which takes longer to import than a variational fit takes to run.
"""

import numpy as np

from bqsim_jax.numerics.arrays import Array, namespace, put

# The estimate of k is pulled towards 0.5 as if by this many more ratios.
PRIOR_RATIOS = 10


def _fit_generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """Shape and scale for sorted positive values, by the empirical Bayes rule of Zhang and Stephens (2009)."""
    xp, n = namespace(excess), len(excess)
    points = 30 + int(n**0.5)
    rates = 1 / excess[-1] + (1 - np.sqrt(points / np.arange(0.5, points))) / (3 * excess[int(n / 4 + 0.5) - 1])
    shapes = xp.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = n * (xp.log(-rates / shapes) - shapes)
    rate = xp.average(rates, weights=xp.exp(profile - profile.max()))
    shape = xp.log1p(-rate * excess).mean()
    return (n * shape + PRIOR_RATIOS * 0.5) / (n + PRIOR_RATIOS), -shape / rate


def smooth(log_ratios: Array) -> tuple[Array, Array]:
    """The log ratios with their largest replaced by the quantiles of a fitted Pareto tail; and that tail's shape k."""
    xp = namespace(log_ratios)
    order, top, least = xp.argsort(log_ratios), log_ratios.max(), xp.finfo(log_ratios.dtype).tiny ** 0.8
    count = int(np.ceil(min(len(order) / 5, 3 * len(order) ** 0.5)))
    ratios = xp.maximum(xp.exp(log_ratios[order[-count - 1 :]] - top), least)
    shape, scale = _fit_generalised_pareto(ratios[1:] - ratios[0] + least)
    with np.errstate(over="ignore"):
        quantiles = ratios[0] + scale * xp.expm1(-shape * np.log1p(-np.arange(0.5, count) / count)) / shape
    return put(log_ratios, order[-count:], top + xp.log(xp.minimum(quantiles, 1))), shape
