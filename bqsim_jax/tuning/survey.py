"""From data to the peaks of the posterior and a basis that suits them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.model.spec import prior_of
from bqsim_jax.tuning import layout as layouts
from bqsim_jax.tuning.layout import Layout, unit
from bqsim_jax.tuning.peak import Peak, climb
from bqsim_jax.tuning.search import SAME_COSINE, search
from bqsim_jax.tuning.standin import Problem, expand, from_expansion

MOST_PEAKS = 4
# How far, in log likelihood and then in log mass, a rival direction may trail the best and still be followed.
SCORE_GAP = 14.0
EVIDENCE_GAP = 7.0
SIMILAR_REACH = 1.5
# Fixed normal deviates that stand for the posterior's range when choosing the basis.
PROBES = 16
SPREAD_DEVIATES = np.array([-1.5, -1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0, 1.5])
# Under the paper's prior the norm has a longer tail than a peak shows, and a basis that proves too small costs another
# compilation and a new start. So up to this size, where spare terms are cheap, it serves logistic deviates too.
ROOMY_SIZE = 48
TAIL_DEVIATES = np.log(np.arange(1, 400, 2) / np.arange(399, 0, -2)) * np.sqrt(3) / np.pi


class Survey(NamedTuple):
    """Peaks, best first, whose positions share one layout."""

    layout: Layout
    peaks: list[Peak]


def allowed_error(problem: Problem, peak: Peak, log_gammas: np.ndarray) -> float:
    """The kernel error that this peak's precision allows."""
    p = len(problem.gram)
    return layouts.tolerance(np.exp(log_gammas), peak.standin.precision[p, p])


def _probes(problem: Problem, peaks: list[Peak]) -> np.ndarray:
    normal = 1.5 * np.random.default_rng(0).standard_normal((PROBES // 2, len(problem.gram)))
    return np.concatenate([peak.directions(problem.gram, np.r_[normal, -normal]) for peak in peaks])


def _best_distinct(peaks: list[Peak], gram: np.ndarray) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.evidence):
        distinct = all(abs(peak.direction(gram) @ gram @ other.direction(gram)) < SAME_COSINE for other in kept)
        if distinct and (not kept or peak.evidence > kept[0].evidence - EVIDENCE_GAP):
            kept.append(peak)
    return kept


def relocate(problem: Problem, peak: Peak, old: Layout, new: Layout) -> Peak:
    """The same peak in another layout. A larger basis, or a very different interval, may let it climb further."""
    moved = peak.moved(problem.gram, old, new)
    if new.size != old.size or not 1 / SIMILAR_REACH < new.reach / old.reach < SIMILAR_REACH:
        return climb(problem, new, peak.direction(problem.gram), moved)
    expansion = expand(problem, new, moved.position, moved.covariance, 0.0)
    return replace(moved, standin=from_expansion(expansion, moved.position, peak.sigma))


def _wanted_layout(problem: Problem, found: Survey, largest_basis: int) -> Layout:
    best = found.peaks[0]
    centre, sd = best.hyper_mean[0], np.sqrt(best.hyper_covariance[0, 0])
    allowed, sizes = allowed_error(problem, best, best.hyper_mean[1]), range(found.layout.size, largest_basis + 1)
    probes, spreads = _probes(problem, found.peaks), np.exp(centre + sd * SPREAD_DEVIATES)
    layout = layouts.choose(problem.cloud, probes, spreads, allowed, sizes)
    if problem.model.calibrated:
        return layout
    roomy = layouts.size_needed(np.exp(centre + sd * TAIL_DEVIATES) * layout.reach, allowed, ROOMY_SIZE)
    return replace(layout, size=max(layout.size, int(min(roomy, ROOMY_SIZE, largest_basis))))


def settle(problem: Problem, found: Survey, largest_basis: int) -> Survey:
    """Move the peaks to the layout that they call for, and go on while the basis grows."""
    while True:
        old, new = found.layout, _wanted_layout(problem, found, largest_basis)
        peaks = _best_distinct([relocate(problem, peak, old, new) for peak in found.peaks], problem.gram)
        found = Survey(new, peaks)
        if new.size == old.size and (new.clamped or not old.clamped):
            return found


def survey(problem: Problem, largest_basis: int) -> Survey:
    """Search for directions, climb from each, and choose a layout for the best."""
    gram, size = problem.gram, min(layouts.SIZES[0], largest_basis)
    sparse = prior_of(problem.model).has_local
    found = search(problem.x, problem.y, problem.z, problem.weight, problem.tau, MOST_PEAKS, sparse)
    directions = unit(found.directions[found.scores > -SCORE_GAP], gram)
    layout, bulk = (layouts.cover(problem.cloud, directions, size, bulk_only) for bulk_only in (False, True))
    if layout.reach > layouts.HEAVY_RATIO * bulk.reach:  # so long an interval could hide a link that bends
        layout = bulk
    peaks = _best_distinct([climb(problem, layout, direction) for direction in directions], gram)
    return settle(problem, Survey(layout, peaks), largest_basis)
