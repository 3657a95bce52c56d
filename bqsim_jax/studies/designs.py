"""Simulation designs: the paper's six, four that strain its working likelihood, and five that go beyond its model.

A design is a function `(rng, n, tau) -> Sample`. Calling it again gives new points from the same population.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

Curve = Callable[[np.ndarray], np.ndarray]


class Sample(NamedTuple):
    """One simulated data set and the truth behind it. A plain tuple of the leading fields serves as well."""

    x: np.ndarray  # (n, p)
    y: np.ndarray  # (n,)
    index: np.ndarray  # type: ignore[assignment]  # (p,) the true unit index, for raw predictors; or (k, p)
    quantile: Curve | None = None  # rows of x -> the true tau-quantile of y
    groups: np.ndarray | None = None  # (n,) cluster labels
    sigma: float | None = None  # the true scale, where the errors really are asymmetric Laplace
    smooth: Any = ()  # the positions of the columns that leave the index for a curve of their own
    censored: Any = None  # (lower, upper), at which y is censored before it is fitted
    event: np.ndarray | None = None  # (n,) where y holds survival times, which of them end in the event


Generator = Callable[[np.random.Generator, int, float], tuple]

# Example 1's link is half a sine wave over the central 90% of its index.
ARCH_START = np.sqrt(3) / 2 - 1.645 / np.sqrt(12)
ARCH_END = np.sqrt(3) / 2 + 1.645 / np.sqrt(12)
# The sum of three uniforms is below s with chance s^3 / 6, so 99% of Example 1's index lies between these two.
BULK_START = (6 * 0.005) ** (1 / 3) / np.sqrt(3)
BULK_END = np.sqrt(3) - BULK_START
CLUSTER_SIZE = 5


def _unit(*components: float) -> np.ndarray:
    return np.array(components) / np.linalg.norm(components)


def _arch(t: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * (t - ARCH_START) / (ARCH_END - ARCH_START))


def _across_bulk(t: np.ndarray) -> np.ndarray:
    return (t - BULK_START) / (BULK_END - BULK_START)


def _location_scale(
    x: np.ndarray, index: np.ndarray, link: Curve, spread: Curve | float, noise: np.ndarray, noise_quantile: float
) -> Sample:
    """The sample y = link(t) + spread(t) * noise, where t = x'index."""

    def response(rows: np.ndarray, error: np.ndarray | float) -> np.ndarray:
        t = rows @ index
        return link(t) + (spread(t) if callable(spread) else spread) * error

    return Sample(x, response(x, noise), index, lambda rows: response(rows, noise_quantile))


def _gaussian(
    rng: np.random.Generator, tau: float, x: np.ndarray, index: np.ndarray, link: Curve, spread: Curve | float
) -> Sample:
    return _location_scale(x, index, link, spread, rng.standard_normal(len(x)), NormalDist().inv_cdf(tau))


def example1(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """A sine arch of three uniform predictors, with normal noise."""
    return _gaussian(rng, tau, rng.random((n, 3)), _unit(1, 1, 1), _arch, 0.1)


def example2(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """A nearly linear link of two normal predictors, with normal noise of unequal spread."""
    x = rng.normal(0, 0.25, (n, 2))
    return _gaussian(rng, tau, x, _unit(1, 2), lambda t: 10 * np.sin(0.75 * t), lambda t: np.sqrt(np.sin(t) + 1))


def example3(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """A symmetric link of two normal predictors, with exponential noise of mean 2."""
    x, noise = rng.standard_normal((n, 2)), rng.standard_exponential(n)
    return _location_scale(x, _unit(1, 2), lambda t: 5 * np.cos(t) + np.exp(-(t**2)), 2.0, noise, -np.log1p(-tau))


def example4(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """Example 1 with asymmetric Laplace noise at this tau, of scale 0.05."""
    sigma = 0.05
    x, (above, below) = rng.random((n, 3)), rng.standard_exponential((2, n))
    noise = above / tau - below / (1 - tau)
    return _location_scale(x, _unit(1, 1, 1), _arch, sigma, noise, 0.0)._replace(sigma=sigma)


def example5_sparse(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """Example 1 with seven more predictors, which play no part."""
    return _gaussian(rng, tau, rng.random((n, 10)), _unit(1, 1, 1, *[0] * 7), _arch, 0.1)


def example5_dense(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """Example 1's link of ten predictors with equal parts."""
    return _gaussian(rng, tau, rng.random((n, 10)), _unit(*[1] * 10), _arch, 0.1)


def heavy_tails(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """A wavy rising link of four normal predictors with correlation 0.6^|j - k|, and t(3) noise."""
    from scipy.special import stdtrit

    correlation = 0.6 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    x = rng.standard_normal((n, 4)) @ np.linalg.cholesky(correlation).T
    noise = rng.standard_t(3, n)
    return _location_scale(x, _unit(2, 1, 0, -1), lambda t: t + np.sin(1.5 * t), 0.5, noise, float(stdtrit(3, tau)))


def growing_spread(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """Example 1 with a noise sd that grows from 0.05 to 0.25 over the central 99% of the index."""
    return _gaussian(rng, tau, rng.random((n, 3)), _unit(1, 1, 1), _arch, lambda t: 0.05 * 5 ** _across_bulk(t))


def oscillating(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """Three full sine waves over the central 99% of Example 1's index, with normal noise."""
    return _gaussian(rng, tau, rng.random((n, 3)), _unit(1, 1, 1), lambda t: np.sin(6 * np.pi * _across_bulk(t)), 0.25)


def clustered(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """Example 1 in clusters of five rows, which share their predictors and a random effect as large as the noise."""
    groups = np.arange(n) // CLUSTER_SIZE
    clusters = groups[-1] + 1
    x = rng.random((clusters, 3))[groups]
    noise = rng.standard_normal(clusters)[groups] + rng.standard_normal(n)
    sample = _location_scale(x, _unit(1, 1, 1), _arch, 0.1, noise, NormalDist(sigma=np.sqrt(2)).inv_cdf(tau))
    return sample._replace(groups=groups)


def _summed(rng: np.random.Generator, tau: float, x: np.ndarray, index: np.ndarray, centre: Curve) -> Sample:
    """The sample y = centre(x) plus normal noise of sd 0.3."""
    shift = 0.3 * NormalDist().inv_cdf(tau)
    return Sample(x, centre(x) + 0.3 * rng.standard_normal(len(x)), index, lambda rows: centre(rows) + shift)


def smooth_terms(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """A wavy link of three normal predictors, a bump in a fourth, and a curve of a fifth that plays no part."""
    index = _unit(2, -1, 1, 0, 0)

    def centre(x: np.ndarray) -> np.ndarray:
        return x @ index + np.sin(x @ index) + 1.5 * np.exp(-2 * (x[:, 3] - 0.5) ** 2)

    return _summed(rng, tau, rng.standard_normal((n, 5)), index, centre)._replace(smooth=(3, 4))


def two_indices(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """A sigmoid of one index of five normal predictors, plus a cosine of another."""
    index = np.array([_unit(2, -1, 1, 0, 0), _unit(0, 1, 0, 1, 1)])
    x = rng.standard_normal((n, 5))
    return _summed(rng, tau, x, index, lambda x: 1.5 * np.tanh(1.5 * x @ index[0]) + np.cos(1.5 * x @ index[1]))


def saturating(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """A monotone link of three normal predictors, which is nearly flat at both ends."""
    return _gaussian(rng, tau, rng.standard_normal((n, 3)), _unit(2, -1, 1), lambda t: np.tanh(1.5 * t), 0.3)


def detection_limits(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """A wavy rising link. Each row has one of three lower limits, and all one upper: two fifths are censored."""
    sample = _gaussian(rng, tau, rng.standard_normal((n, 3)), _unit(2, -1, 1), lambda t: t + 0.5 * np.sin(2 * t), 0.5)
    return sample._replace(censored=(rng.choice([-1.5, -1.0, 0.0], n), 1.5))


def changing_skew(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """All quantiles share one index, but the noise turns from left-skewed to right-skewed along it."""
    x, index = rng.standard_normal((n, 3)), _unit(2, -1, 1)

    def response(rows: np.ndarray, normal: Any) -> np.ndarray:
        t = rows @ index
        return t + np.sin(t) + 0.4 * np.sinh(np.arcsinh(normal) + 0.5 * np.tanh(t))

    return Sample(x, response(x, rng.standard_normal(n)), index, lambda rows: response(rows, NormalDist().inv_cdf(tau)))


DESIGNS: dict[str, Callable[[np.random.Generator, int, float], Sample]] = {
    design.__name__: design
    for design in (
        *(example1, example2, example3, example4, example5_sparse, example5_dense),
        *(heavy_tails, growing_spread, oscillating, clustered),
        *(smooth_terms, two_indices, saturating, detection_limits, changing_skew),
    )
}
