"""The default model's estimator, from a standardised table to the posterior that is sampled.

The centre of the response is fitted first, with its terms and its link. Its residuals give the noise. Every tau then
takes its loss from that noise, and its start from that fit. docs/model.md has each step's formula.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.laplace import laplace
from bqsim_jax.approximate.multistart import best_distinct, in_suitable_bases
from bqsim_jax.approximate.rearrange import each_index, raised, refined
from bqsim_jax.approximate.robust import weighted_quantile
from bqsim_jax.approximate.search import SAME_COSINE
from bqsim_jax.calibrate import structure
from bqsim_jax.calibrate.borrowing import Curve, borrowed
from bqsim_jax.calibrate.clumps import with_gaps_held
from bqsim_jax.calibrate.learning_rate import Calibration, calibration, cluster_effects
from bqsim_jax.calibrate.link_choice import choose_link
from bqsim_jax.calibrate.noise import Noise, noise_about, with_curve_of
from bqsim_jax.calibrate.pilot import directions_by_ranks, pilot
from bqsim_jax.calibrate.problem import Problem
from bqsim_jax.calibrate.residuals import residuals
from bqsim_jax.model.constants import EVEN_SPREAD, LINK_ROUNDS, SEARCH_TAIL
from bqsim_jax.model.posterior import Posterior


class Centre(NamedTuple):
    """The fit at the central tau, which all taus of a table share."""

    fit: Approximation
    noise: Noise


class Shift(NamedTuple):
    """What takes the curve that a loss fits to the response's own quantile: a normal level, and a borrowed shape."""

    mean: float = 0.0
    sd: float = 0.0
    borrowed: Curve | None = None


def fit_centre(posterior: Posterior, problem: Problem) -> Centre:
    """The pilot, the loss that its residuals call for, any further terms, and the link."""
    recalibrated = partial(_recalibrated, problem=problem)
    fit = pilot(posterior, problem)
    for _ in range(problem.rounds):
        fit = recalibrated(fit)
    for _ in range(LINK_ROUNDS):
        fit = structure.grown(fit, problem.structure, problem.groups, problem.largest_basis, recalibrated)
        if (relinked := _with_better_link(fit, noise_about(fit, problem), problem)) is None:
            break
        fit = recalibrated(relinked)
    fit = in_suitable_bases(fit, problem.largest_basis, may_shrink=True)
    return Centre(fit, noise_about(fit, problem))


def fit_quantile(
    centre: Centre, tau: float, levels: tuple[float, ...], problem: Problem
) -> tuple[Approximation, Shift]:
    """The posterior at a tau, or with `levels` under their composite loss; and the shift of its draws."""
    is_tail = tau != problem.central_tau
    rise = centre.noise.spread * centre.noise.error_quantile(tau)
    calibrated = calibration(centre.fit.posterior, centre.noise, centre.noise.curve + rise, tau, levels, problem)
    start = raised(centre.fit, np.median(rise) + problem.offset(problem.central_tau) - problem.offset(tau))
    fit = _under(calibrated, start)
    if is_tail:
        fit = _with_own_directions(fit, tau)
        fit = structure.adapted(fit, problem.structure, problem.groups, problem.largest_basis)
        if np.log(centre.noise.spread).std() > EVEN_SPREAD:  # the tail then has bends that the centre has not
            fit = _with_better_link(fit, centre.noise, problem) or fit
        for _ in range(problem.rounds):
            calibrated = _sharper(fit, centre.noise, tau, levels, problem)
            fit = _under(calibrated, fit)
    if problem.adaptive and (held := with_gaps_held(fit)) is not fit:
        fit = refined(held)
    fit = in_suitable_bases(fit, problem.largest_basis)
    if levels:  # each of the taus that share the index gets its own level later
        return fit, Shift(problem.offset(tau))
    shape = borrowed(centre.fit, centre.noise, tau, fit) if is_tail else None
    return fit, Shift(problem.offset(tau) + _level_error(fit, shape, tau), calibrated.level_sd, shape)


def _under(calibrated: Calibration, fit: Approximation) -> Approximation:
    """After Newton steps under this loss."""
    posterior = replace(fit.posterior, loss=calibrated.loss, sigma_prior=None)
    return best_distinct(*refined(Approximation(posterior, fit.gaussians)))


def _recalibrated(fit: Approximation, problem: Problem) -> Approximation:
    """A fit at the central tau, under the loss that its own residuals call for."""
    noise = noise_about(fit, problem)
    return _under(calibration(fit.posterior, noise, noise.curve, problem.central_tau, (), problem), fit)


def _with_better_link(fit: Approximation, noise: Noise, problem: Problem) -> Approximation | None:
    if not problem.adaptive or len(fit.gaussians) > 1:  # a link chosen for one mode would favour it
        return None
    # A rough link could bend to each cluster's own effect, so clusters raise the evidence that it needs.
    effects = cluster_effects(fit.posterior.table, noise, problem.central_tau, problem.groups)
    return each_index(fit, lambda led: choose_link(led, problem.largest_basis, effects[0] / effects.min()))


def _with_own_directions(fit: Approximation, tau: float) -> Approximation:
    """With any direction that this tau has and the centre has not, such as one that only moves the spread."""
    posterior, gaussians = fit
    if len(posterior.indices) > 1 or posterior.smooths or posterior.x.shape[1] == 1:
        return fit
    thinnest = min(SEARCH_TAIL / len(posterior.table), 0.5)
    searched = replace(posterior.loss, tau=np.clip(tau, thinnest, 1 - thinnest))
    directions = directions_by_ranks(replace(posterior, loss=searched))
    known = np.array([posterior.direction(gaussian.mean) for gaussian in gaussians])
    cosines = abs(directions @ posterior.index.gram @ known.T).max(axis=1)
    rivals = [laplace(posterior, direction) for direction in directions[cosines < SAME_COSINE]]
    return best_distinct(posterior, [*gaussians, *rivals])


def _sharper(fit: Approximation, noise: Noise, tau: float, levels: tuple[float, ...], problem: Problem) -> Calibration:
    """The centre's noise or the tail's own, whichever gives the narrower window.

    So a poor fit of the tail can never blunt its own loss, and calibration cannot run away.
    """
    own = with_curve_of(fit, tau, noise, problem)
    both = [calibration(fit.posterior, each, own.curve, tau, levels, problem) for each in (noise, own)]
    return min(both, key=lambda each: each.loss.bandwidth.sum())


def _level_error(fit: Approximation, shape: Curve | None, tau: float) -> float:
    """What puts a share tau of the left-out residuals under the curve, but at most a typical bandwidth."""
    posterior = fit.posterior
    left_out = residuals(posterior, fit.gaussians[0]).left_out - (shape.at(posterior.table) if shape else 0)
    bandwidth = np.median(posterior.loss.bandwidth)  # type: ignore[attr-defined]
    return float(np.clip(weighted_quantile(left_out, tau, posterior.loss.weight), -bandwidth, bandwidth))
