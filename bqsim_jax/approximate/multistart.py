"""From a posterior to Laplace approximations of its modes, in a basis that suits them."""

from dataclasses import replace

import numpy as np

from bqsim_jax.approximate import domain
from bqsim_jax.approximate.gaussian import MOST_GAUSSIANS, PROBES, Approximation, Gaussian, deviates
from bqsim_jax.approximate.laplace import laplace
from bqsim_jax.approximate.polynomial import Sample
from bqsim_jax.approximate.search import SAME_COSINE, promising, search
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.constants import HEAVY_RATIO
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array

EVIDENCE_GAP = 7.0  # how far, in log mass, a rival mode may trail the best and still be kept
# Normal deviates that stand for the range of the norm when choosing the basis.
NORM_DEVIATES = np.array([-1.5, -1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0, 1.5])
# The norm has a longer tail than a Gaussian shows, and a basis that proves too small costs another
# compilation and a new start. So up to this size, where spare terms are cheap, it serves logistic deviates too.
ROOMY_SIZE = 48
TAIL_DEVIATES = np.log(np.arange(1, 400, 2) / np.arange(399, 0, -2)) * np.sqrt(3) / np.pi
TRIES = 16  # of the search that starts the long chains


def best_distinct(posterior: Posterior, gaussians: list[Gaussian]) -> Approximation:
    """Keep the Gaussians that have weight enough, and that differ from all heavier ones."""
    kept: list[Gaussian] = []
    for each in sorted(gaussians, key=lambda each: -np.fmax(each.evidence, -np.inf)):
        normal = posterior.index.gram @ posterior.direction(each.mean)
        is_distinct = all(abs(posterior.direction(other.mean) @ normal) < SAME_COSINE for other in kept)
        if is_distinct and (not kept or each.evidence > kept[0].evidence - EVIDENCE_GAP):
            kept.append(each)
    return Approximation(posterior, kept[:MOST_GAUSSIANS])


def _probable_directions(fit: Approximation) -> Array:
    normal = 1.5 * deviates(PROBES, len(fit.posterior.index.gram))
    directions = [each.directions(fit.posterior, normal) for each in fit.gaussians]
    return np.concatenate(directions)


def _wanted_basis(fit: Approximation, smallest: int, largest_basis: int) -> Basis:
    posterior, best = fit.posterior, fit.gaussians[0]
    centre = posterior.named(hyper=best.hyper_mean)
    log_norm_sd = posterior.named(hyper=best.hyper_covariance.diagonal())["log_norm"] ** 0.5
    norms = np.exp(centre["log_norm"] + log_norm_sd * NORM_DEVIATES)
    allowed = domain.allowed_error(fit, np.exp(centre["log_gamma"]))
    basis = domain.choose(posterior, _probable_directions(fit), norms, allowed, range(smallest, largest_basis + 1))
    tail = np.exp(centre["log_norm"] + log_norm_sd * TAIL_DEVIATES)
    roomy = domain.size_needed(tail * basis.half_width, allowed, ROOMY_SIZE)
    return replace(basis, size=max(basis.size, int(min(roomy, ROOMY_SIZE, largest_basis))))


def _in_suitable_basis(fit: Approximation, largest_basis: int) -> Approximation:
    """Move to the interval and the size that the Gaussians call for, and go on while it grows."""
    while True:
        old = fit.posterior.index.basis
        new = _wanted_basis(fit, old.size, largest_basis)
        fit = best_distinct(*domain.rebase(fit, new))
        if new.size <= old.size and (new.clamped or not old.clamped):
            return fit


def _with_first_basis(posterior: Posterior, directions: Array, largest_basis: int) -> Posterior:
    """With the smallest basis, on an interval that serves these directions."""
    size = min(domain.SIZES[0], largest_basis)
    whole, bulk = (domain.cover(posterior, directions, size, bulk_only) for bulk_only in (False, True))
    # Too long an interval could hide a link that bends.
    return posterior.with_index(basis=bulk if whole.half_width > HEAVY_RATIO * bulk.half_width else whole)


def sample_of(posterior: Posterior) -> Sample:
    """What a search needs of a posterior."""
    return Sample(posterior.x, posterior.z, posterior.loss, posterior.index.gram)


def approximate(posterior: Posterior, largest_basis: int) -> Approximation:
    """Take Newton steps from each direction that a search finds, and choose a basis for the best."""
    starts = search(sample_of(posterior), count=MOST_GAUSSIANS, tries=TRIES, sparse=posterior.index.prior.has_local)
    directions = promising(starts, posterior.index.gram)
    posterior = _with_first_basis(posterior, directions, largest_basis)
    fit = best_distinct(posterior, [laplace(posterior, each) for each in directions])
    return _in_suitable_basis(fit, largest_basis)
