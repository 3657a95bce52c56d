"""From a posterior to Laplace approximations of its modes, in a basis that suits them."""

from dataclasses import replace

import numpy as np

from bqsim_jax.approximate import domain
from bqsim_jax.approximate.gaussian import PROBES, Approximation, Gaussian, deviates
from bqsim_jax.approximate.laplace import laplace
from bqsim_jax.approximate.rearrange import each_index
from bqsim_jax.approximate.search import SAME_COSINE, search
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.constants import HEAVY_RATIO, ROUGH_SIZE
from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior

# How far, in log likelihood and then in log mass, a rival direction may trail the best and still be followed.
SCORE_GAP = 14.0
EVIDENCE_GAP = 7.0
# Normal deviates that stand for the range of the norm when choosing the basis.
NORM_DEVIATES = np.array([-1.5, -1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0, 1.5])
# With no prior on roughness the norm has a longer tail than a Gaussian shows, and a basis that proves too small costs
# another compilation and a new start. So up to this size, where spare terms are cheap, it serves logistic deviates too.
ROOMY_SIZE = 48
TAIL_DEVIATES = np.log(np.arange(1, 400, 2) / np.arange(399, 0, -2)) * np.sqrt(3) / np.pi


def best_distinct(posterior: Posterior, gaussians: list[Gaussian]) -> Approximation:
    """Keep the Gaussians that have weight enough, and that differ from all heavier ones."""
    kept: list[Gaussian] = []
    for each in sorted(gaussians, key=lambda each: -each.evidence):
        normal = posterior.index.gram @ posterior.direction(each.mean)
        distinct = all(abs(posterior.direction(other.mean) @ normal) < SAME_COSINE for other in kept)
        if distinct and (not kept or each.evidence > kept[0].evidence - EVIDENCE_GAP):
            kept.append(each)
    return Approximation(posterior, kept)


def _wanted_basis(found: Approximation, smallest: int, largest_basis: int) -> Basis:
    posterior, best = found.posterior, found.gaussians[0]
    centre, variance = (posterior.named(hyper=each)[0] for each in (best.hyper_mean, best.hyper_covariance.diagonal()))
    norms, tail = (
        np.exp(centre["log_norm"] + variance["log_norm"] ** 0.5 * each) for each in (NORM_DEVIATES, TAIL_DEVIATES)
    )
    allowed = domain.allowed_error(found, np.exp(centre["log_gamma"]))
    normal = 1.5 * deviates(PROBES, len(posterior.index.gram))
    probes = np.concatenate([each.directions(posterior, normal) for each in found.gaussians])
    basis = domain.choose(posterior, probes, norms, allowed, range(smallest, largest_basis + 1))
    if np.isfinite(posterior.index.roughness):
        return basis
    roomy = domain.size_needed(tail * basis.half_width, allowed, ROOMY_SIZE)
    return replace(basis, size=max(basis.size, int(min(roomy, ROOMY_SIZE, largest_basis))))


def in_suitable_basis(found: Approximation, largest_basis: int, may_shrink: bool = False) -> Approximation:
    """Move to the basis that the Gaussians call for, and go on while it grows."""
    while True:
        old = found.posterior.index.basis
        smallest = (ROUGH_SIZE if old.rough else domain.SIZES[0]) if may_shrink else old.size
        new = _wanted_basis(found, min(smallest, old.size), largest_basis)
        found, may_shrink = best_distinct(*domain.rebase(found, new)), False
        if new.size <= old.size and (new.clamped or not old.clamped):
            return found


def in_suitable_bases(found: Approximation, largest_basis: int, may_shrink: bool = False) -> Approximation:
    """`in_suitable_basis` for every index."""
    return each_index(found, lambda led: in_suitable_basis(led, largest_basis, may_shrink)) or found


def promising(posterior: Posterior, y: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """The directions, of sd 1, that a search finds for this response with these columns beside the index."""
    index, loss = posterior.index, posterior.loss
    candidates = search(posterior.x, y, beside, loss.weight, loss.tau, index.prior.has_local)
    return normalise(candidates.directions[candidates.scores > -SCORE_GAP], index.gram)


def with_first_basis(posterior: Posterior, directions: np.ndarray, largest_basis: int) -> Posterior:
    """With the smallest basis, on an interval that serves these directions."""
    size = min(domain.SIZES[0], largest_basis)
    whole, bulk = (domain.cover(posterior, directions, size, bulk_only) for bulk_only in (False, True))
    # Too long an interval could hide a link that bends.
    return posterior.with_index(basis=bulk if whole.half_width > HEAVY_RATIO * bulk.half_width else whole)


def from_directions(posterior: Posterior, directions: np.ndarray, largest_basis: int) -> Approximation:
    """Take Newton steps from each direction, and choose a basis for the best."""
    return in_suitable_basis(best_distinct(posterior, [laplace(posterior, each) for each in directions]), largest_basis)


def beside_index(posterior: Posterior) -> np.ndarray:
    """The features of the other terms, as (rows, features)."""
    return np.hstack([posterior.z[:, :0], *(term.features(posterior.table).T for term in posterior.terms[1:])])


def approximate(posterior: Posterior, largest_basis: int) -> Approximation:
    """The modes that a search finds."""
    directions = promising(posterior, posterior.loss.y, beside_index(posterior))
    return from_directions(with_first_basis(posterior, directions, largest_basis), directions, largest_basis)
