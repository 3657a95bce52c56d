"""Each tau's offset from a link that all taus share, as draws of a spline along the index.

The noise's quantile times its spread is the prior mean, and a smooth departure from that is learnt from the tau's own
check loss. The shared link is the more efficient estimate, so by Hausman's argument the offset's error is independent
of its error, and has the variance by which the tau's own estimate would exceed it.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.calibrate.clusters import design_effects
from bqsim_jax.calibrate.residuals import residuals
from bqsim_jax.calibrate.smoothness import matched_variance
from bqsim_jax.calibrate.spread import along_link
from bqsim_jax.calibrate.window import quantile_with_variance, window_at
from bqsim_jax.model import constants as c
from bqsim_jax.model.link import abscissae, spline_basis
from bqsim_jax.model.losses import SmoothedCheckLoss
from bqsim_jax.model.smooths import shapes
from bqsim_jax.numerics.linalg import square_root

STEPS, SHAPES = 4, 8


def inner(tau: float, n: float) -> float:
    """The nearest tau that has enough rows beyond it for a curve."""
    least = min(c.COMPOSITE_TAIL / n, 0.25)
    return min(max(tau, least), 1 - least)


def composite_levels(taus: Sequence[float], n: int) -> tuple[float, ...]:
    """The levels at which the index of these taus is learnt."""
    return tuple(inner(float(tau), n) for tau in np.quantile(taus, c.COMPOSITE_LEVELS))


def draw_offsets(
    pilot: Approximation,
    groups: np.ndarray | None,
    fitted: np.ndarray,
    places: np.ndarray,
    taus: Sequence[float],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Coefficients as (taus, count, OFFSET_SIZE), given the shared fit's value and place at each row.

    They are sorted along tau, so that no two curves of a draw cross (Chernozhukov, Fernández-Val and Galichon, 2010).
    """
    (posterior, (gaussian, *_)), size = pilot, c.OFFSET_SIZE
    loss, residual = cast(SmoothedCheckLoss, posterior.loss), residuals(posterior, gaussian)
    basis, spread = spline_basis(places, size), along_link(places, loss.bandwidth, posterior.counted)
    scale, weights = basis @ spread, loss.weight * loss.bandwidth
    errors, weights = (loss.y - fitted + residual.studentised - residual.in_sample) / scale, weights / weights.mean()

    score, curvature = loss.expected_derivatives(fitted, residual.variance)
    n = len(errors) / np.mean(weights**2)
    n /= 1 if groups is None else design_effects(groups, weights > 0, loss.weight[None], score)[0]
    shared = np.average(score**2, weights=weights) / np.average(curvature * scale, weights=weights) ** 2

    # The departure's shapes, made orthogonal over the rows to each other and to the level.
    rows, prior = basis * spread / scale[:, None], shapes(np.clip(abscissae(size) + 1, 0, 2) / 2)[:SHAPES].T
    prior = prior - np.average(rows, axis=0, weights=weights) @ prior
    sizes, vectors = np.linalg.eigh(((rows @ prior).T * weights) @ (rows @ prior) / len(errors))
    prior, sizes = prior @ vectors, np.maximum(sizes, 1e-12 * sizes[-1] + 1e-300)
    design, least_window = rows @ prior, 1e-6 * errors.std() + 1e-12

    order, levels = np.argsort(taus), np.sort(taus)
    sds = np.sqrt(levels * (1 - levels))  # sample quantiles vary together as a Brownian bridge
    bridge = (np.minimum.outer(levels, levels) - np.outer(levels, levels)) / np.outer(sds, sds)
    normal = (square_root(bridge) @ rng.standard_normal((len(taus), count * (SHAPES + 1)))).reshape(
        len(taus), count, -1
    )
    drawn = np.empty((len(taus), count, size))
    for k, tau in enumerate(levels):
        departure = np.zeros(SHAPES)
        for _ in range(STEPS):
            left, level = errors - design @ departure, inner(tau, len(errors))
            window = window_at(left, level, weights, len(errors), least_window)
            variance = max(window.variance - shared, c.OWN_SHARE * window.variance) / n
            aim = departure + weights * window.score @ design / len(errors) / window.density / sizes
            grid = variance / sizes[-1] * np.geomspace(c.LEAST_SEEN, 1e6, 40)
            signal_to_noise = (
                matched_variance(sizes / variance, aim * sizes / variance, grid, 0 * grid) * sizes / variance
            )
            departure = aim * signal_to_noise / (1 + signal_to_noise)
        left = errors - design @ departure
        quantile, whole = quantile_with_variance(left, tau, weights)
        level_variance = max(whole - shared, c.OWN_SHARE * whole) / n
        level = quantile + level_variance**0.5 * normal[k, :, :1]
        sd = np.sqrt(max(variance, level_variance) / sizes * signal_to_noise / (1 + signal_to_noise))
        drawn[k] = spread * (level + (departure + sd * normal[k, :, 1:]) @ prior.T)
    return np.sort(drawn, axis=0)[np.argsort(order)]
