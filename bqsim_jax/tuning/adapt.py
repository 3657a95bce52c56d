"""Warm-up adaptation: better peaks, and a better layout, from the draws so far."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.tuning import layout as layouts
from bqsim_jax.tuning import modes
from bqsim_jax.tuning import standin as standins
from bqsim_jax.tuning.layout import unit
from bqsim_jax.tuning.peak import Peak
from bqsim_jax.tuning.standin import Problem, Standin
from bqsim_jax.tuning.survey import MOST_PEAKS, Survey, allowed_error, relocate

# Anchors may sit closer than modes: each then serves a part of one broad mode.
ANCHOR_GAP = 1.4
# The old estimate of the norm and gamma counts for this many draws.
HYPER_MEMORY = 20
# A cluster whose directions spread over more than this angle is expanded at several of its draws, not at its mean.
BROAD_ANGLE = 0.15
BROAD_POINTS = 12
# How many draws are checked for rows outside the interval, and the share of rows times draws that may be.
CHECKED_DRAWS = 48
OUTSIDE_TOLERANCE = 1e-4
GROWTH = 1.5


class Sampled(NamedTuple):
    """Draws of all chains, pooled along a first axis."""

    position: np.ndarray
    hyper: np.ndarray
    sigma: np.ndarray
    label: np.ndarray


def _some(draws: np.ndarray, most: int) -> np.ndarray:
    return draws[:: -(-len(draws) // most)]


def _peak(problem: Problem, survey: Survey, sampled: Sampled, rows: np.ndarray) -> Peak:
    """The peak that one cluster of draws describes."""
    p, gram, size = len(problem.gram), problem.gram, survey.layout.size
    positions, hyper = sampled.position[rows], sampled.hyper[rows]
    positions[:, :p] = unit(positions[:, :p], gram)
    old = survey.peaks[np.bincount(sampled.label[rows]).argmax()]
    axis = modes.principal_axis(positions[:, :p])
    sign = modes.signs(positions[:, :p], gram @ axis * modes.signs(axis, gram @ old.direction(gram)))[:, None]
    positions[:, :p] *= sign
    positions[:, p + 1 : p + size : 2] *= sign
    mean, covariance = positions.mean(axis=0), np.cov(positions.T)
    broad = np.sum(covariance[:p, :p] * gram) > BROAD_ANGLE**2
    mean[:p] = unit(mean[:p], gram)

    sigma = float(np.median(sampled.sigma[rows]))
    points = _some(positions, BROAD_POINTS) if broad and len(problem.y) <= standins.CHUNK else mean[None]
    blur = covariance if len(points) == 1 else covariance / 2
    parts = [
        standins.from_expansion(standins.expand(problem, survey.layout, point, blur, 1e-3 * sigma), point, sigma)
        for point in points
    ]
    standin = Standin(*(np.mean(part, axis=0) for part in zip(*parts, strict=True)))

    share = len(rows) / (len(rows) + HYPER_MEMORY)
    hyper_covariance = share * np.cov(hyper.T) + (1 - share) * old.hyper_covariance
    return Peak(mean, covariance, hyper.mean(axis=0), hyper_covariance, standin, sigma)


def refresh(problem: Problem, survey: Survey, sampled: Sampled) -> Survey:
    """One peak for each cluster of the draws. Old peaks that no draw came near are kept while there is room."""
    gram = problem.gram
    points = modes.whiten(sampled.position[:, : len(gram)], gram)
    groups = modes.clusters(points, sampled.label, ANCHOR_GAP)[:MOST_PEAKS]
    peaks = [_peak(problem, survey, sampled, rows) for rows in groups]
    visited = sampled.label[np.concatenate(groups)]
    peaks += [peak for label, peak in enumerate(survey.peaks) if label not in visited]
    return Survey(survey.layout, peaks[:MOST_PEAKS])


def basis_suffices(problem: Problem, survey: Survey, sampled: Sampled) -> bool:
    """Whether the mean kernel error of these draws is within bounds."""
    error = chebyshev.kernel_error(np.exp(sampled.hyper[:, 0]) * survey.layout.reach, survey.layout.size)
    return bool(error.mean() <= allowed_error(problem, survey.peaks[0], sampled.hyper[:, 1]))


def better_layout(problem: Problem, survey: Survey, sampled: Sampled, largest_basis: int) -> Survey | None:
    """The survey in a larger basis or a longer interval, if the draws call for one and one is to be had."""
    layout, gram = survey.layout, problem.gram
    directions = unit(_some(sampled.position, CHECKED_DRAWS)[:, : len(gram)], gram)
    overshoot = 0.0
    if not layout.clamped:
        for first in range(0, len(problem.y), standins.CHUNK):
            s = layout.scaled_index(problem.x[first : first + standins.CHUNK], directions)
            overshoot += np.maximum(np.abs(s) - 1, 0).sum() / (len(problem.y) * len(directions))
    enough = basis_suffices(problem, survey, sampled)
    if overshoot <= OUTSIDE_TOLERANCE and (enough or layout.size >= largest_basis):
        return None
    allowed = allowed_error(problem, survey.peaks[0], sampled.hyper[:, 1])
    # A norm that has outrun the survey has a long tail, so leave room: each change compiles and warms up again.
    smallest = layout.size if enough else min(int(GROWTH * layout.size), largest_basis)
    smallest = min([*(size for size in layouts.SIZES if size >= smallest), largest_basis])
    spreads, sizes = np.exp(sampled.hyper[:, 0]), range(smallest, largest_basis + 1)
    new = layouts.choose(problem.cloud, directions, spreads, allowed, sizes, least_reach=layout.reach)
    return Survey(new, [relocate(problem, peak, layout, new) for peak in survey.peaks])
