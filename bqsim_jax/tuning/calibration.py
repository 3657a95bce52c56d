"""From a task's data to the loss that is sampled, and a survey of its posterior.

The calibrated model samples exp(-sum(rate_i * loss_i)) times the prior. Its posterior covariance is the inverse of the
loss's curvature, and its mean's sampling covariance is a sandwich. The two agree when rate_i is the noise density at
the quantile over the variance of the loss's slope. Both are estimated here from a pilot fit, without random numbers,
so every seed samples the same posterior.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.model.spec import FIXED_SIGMA, Model
from bqsim_jax.tuning import noise
from bqsim_jax.tuning.peak import climb
from bqsim_jax.tuning.standin import Problem
from bqsim_jax.tuning.survey import Survey, settle, survey

# The pilot's tau is moved inwards until this many points lie beyond it.
PILOT_TAIL = 40
# Rounds of calibration. Clusters get one more, as the pilot takes their effects for signal.
ROUNDS = 2
# The kink is rounded over a window that holds WINDOW * sqrt(tau (1 - tau)) / n^(1/3) of the residuals. That
# steadies the estimates of the rate, and of the index. At this order in n its bias vanishes faster than the sd.
WINDOW, LARGEST_WINDOW = 5.0, 0.6
FEWEST_IN_WINDOW = 15
# The sandwich is a first-order result. Variances are raised by this times sqrt(parameters) over the number of
# independent points in the window; the constant was set by simulation.
SECOND_ORDER = 3.2
# The slope of the noise's quantile function is measured over this distance in logit(tau), each way.
TAIL_REACH = 1.0
# The window is at least this share of the mean absolute residual, which matters when responses are tied.
NARROWEST_WINDOW = 0.02


class Prepared(NamedTuple):
    """A problem ready to sample."""

    problem: Problem
    survey: Survey
    offset: float = 0.0  # what goes back on the link, to give the response's own quantile
    level_sd: float = 0.0  # uncertainty in the link's level that the rounded loss leaves out


def _quantile(values: np.ndarray, tau: float, weights: np.ndarray) -> float:
    """The weighted quantile that a new value falls under with probability tau."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    positions = (cumulative - weights[order] / 2 + weights.mean() / 2) / (cumulative[-1] + weights.mean())
    return float(np.interp(tau, positions, values[order]))


def _tail_slope(errors: np.ndarray, tau: float, weights: np.ndarray) -> float:
    """How fast the quantile grows with logit(tau), which is nearly constant in any tail."""
    last = np.log(len(errors))
    centre = np.clip(np.log(tau / (1 - tau)), -last + TAIL_REACH, last - TAIL_REACH)
    low, high = (
        _quantile(errors, 1 / (1 + np.exp(-logit)), weights) for logit in (centre - TAIL_REACH, centre + TAIL_REACH)
    )
    return (high - low) / (2 * TAIL_REACH)


def _calibrate(
    pilot: Problem, found: Survey, tau: float, weights: np.ndarray, groups: np.ndarray | None
) -> tuple[Problem, float]:
    """The loss that a fit's residuals call for, and the part of the level's sd that it leaves out."""
    n, peak = len(pilot.y), found.peaks[0]
    residuals, *rivals = (noise.residuals(pilot, found.layout, each, groups) for each in found.peaks)
    rows_per_draw = 1.0 if groups is None else np.sqrt(n / (groups.max() + 1))
    # Weights taken from one direction's residuals alone would favour it over its rivals.
    spreads = [
        noise.spread(pilot, each.direction(pilot.gram), own.honest, rows_per_draw)
        for each, own in zip(found.peaks, [residuals, *rivals], strict=True)
    ]
    spread = np.exp(np.mean(np.log(spreads), axis=0))
    errors = residuals.honest / spread
    errors -= _quantile(errors, tau, weights)

    share = min(max(WINDOW * np.sqrt(tau * (1 - tau)) / np.cbrt(n), FEWEST_IN_WINDOW / n), LARGEST_WINDOW)
    least = NARROWEST_WINDOW * np.abs(errors).mean() + pilot.model.b_sigma / n
    band = max(_quantile(np.abs(errors), share, weights), least)
    density = np.average(np.clip((1.25 - np.abs(errors) / band) / 0.5, 0, 1), weights=weights) / (2 * band)
    below = 0.5 - 0.5 * np.clip(errors / band, -1, 1)
    level = np.clip(np.average(below, weights=weights), 0.25 / n, 1 - 0.25 / n)  # puts the minimum at the quantile
    variance = max(np.average((below - level) ** 2, weights=weights), 0.1 * level * (1 - level))

    inflation = np.mean(weights**2)
    if groups is not None:
        inflation *= noise.design_effect(pilot, found.layout, peak, groups, weights / spread, level - below)
    inflation *= 1 + min(SECOND_ORDER * np.sqrt(residuals.degrees) * inflation / (share * n), 1)
    rate = density / variance / inflation * weights / spread
    problem = replace(pilot, weight=FIXED_SIGMA * rate, band=band * spread, tau=float(level), free_scale=False)
    left_out = _tail_slope(errors, tau, weights) ** 2 / (tau * (1 - tau)) - variance / density**2
    return problem, float(np.sqrt(max(left_out, 0) * inflation / n))


def prepare(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray | None,
    weights: np.ndarray | None,
    groups: np.ndarray | None,
    tau: float,
    model: Model,
    largest_basis: int,
) -> Prepared:
    """Survey the paper's posterior; or calibrate a loss on a pilot fit, and survey that."""
    n = len(y)
    z = np.zeros((n, 0)) if z is None else z
    weights = np.ones(n) if weights is None else weights
    problem = Problem(x, y, z, weights, np.zeros(n), tau, model, x.T @ x / (n - 1), True)
    if not model.calibrated:
        return Prepared(problem, survey(problem, largest_basis))

    offset, inner = _quantile(y, tau, weights), min(0.5, PILOT_TAIL / n)
    problem = replace(problem, y=y - offset, tau=float(np.clip(tau, inner, 1 - inner)))
    found = survey(problem, largest_basis)
    for _ in range(ROUNDS + (groups is not None)):
        problem, level_sd = _calibrate(problem, found, tau, weights, groups)
        peaks = [climb(problem, found.layout, peak.direction(problem.gram), peak) for peak in found.peaks]
        found = Survey(found.layout, peaks)
    found = settle(problem, found, largest_basis)
    left_out = noise.residuals(problem, found.layout, found.peaks[0], groups).left_out
    shift = _quantile(left_out / problem.band, tau, weights) * float(np.median(problem.band))
    return Prepared(problem, found, offset + shift, level_sd)
