"""From a posterior to Laplace approximations of its modes, in a basis that suits them.

Shapes cannot follow the data under a trace. There one mode is kept, and the basis keeps its size.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from bqsim_jax.approximate import domain
from bqsim_jax.approximate.gaussian import MOST_GAUSSIANS, PROBES, Approximation, Gaussian, deviates
from bqsim_jax.approximate.laplace import laplace
from bqsim_jax.approximate.polynomial import Sample
from bqsim_jax.approximate.rearrange import each_index
from bqsim_jax.approximate.search import SAME_COSINE, promising, search
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.constants import HEAVY_RATIO, ROUGH_SIZE
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Table, namespace
from bqsim_jax.numerics.control import select

EVIDENCE_GAP = 7.0  # how far, in log mass, a rival mode may trail the best and still be kept
# Normal deviates that stand for the range of the norm when choosing the basis.
NORM_DEVIATES = np.array([-1.5, -1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0, 1.5])
# With no prior on roughness the norm has a longer tail than a Gaussian shows, and a basis that proves too small costs
# another compilation and a new start. So up to this size, where spare terms are cheap, it serves logistic deviates too.
ROOMY_SIZE = 48
TAIL_DEVIATES = np.log(np.arange(1, 400, 2) / np.arange(399, 0, -2)) * np.sqrt(3) / np.pi
TRIES = 16  # of the search that starts the long chains of the paper's model


def _heavier(first: Gaussian, second: Gaussian) -> Gaussian:
    return select(second.evidence > first.evidence, second, first)


def best_distinct(posterior: Posterior, gaussians: list[Gaussian]) -> Approximation:
    """Keep the Gaussians that have weight enough, and that differ from all heavier ones."""
    if posterior.is_traced:
        return Approximation(posterior, [reduce(_heavier, gaussians)])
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
    return namespace(*directions).concatenate(directions)


def _wanted_basis(fit: Approximation, smallest: int, largest_basis: int) -> Basis:
    posterior, best = fit.posterior, fit.gaussians[0]
    centre = posterior.named(hyper=best.hyper_mean)[0]
    log_norm_sd = posterior.named(hyper=best.hyper_covariance.diagonal())[0]["log_norm"] ** 0.5
    norms = np.exp(centre["log_norm"] + log_norm_sd * NORM_DEVIATES)
    allowed = domain.allowed_error(fit, np.exp(centre["log_gamma"]))
    basis = domain.choose(posterior, _probable_directions(fit), norms, allowed, range(smallest, largest_basis + 1))
    if np.isfinite(posterior.index.roughness):
        return basis
    tail = np.exp(centre["log_norm"] + log_norm_sd * TAIL_DEVIATES)
    roomy = domain.size_needed(tail * basis.half_width, allowed, ROOMY_SIZE)
    return replace(basis, size=max(basis.size, int(min(roomy, ROOMY_SIZE, largest_basis))))


def in_suitable_basis(fit: Approximation, largest_basis: int, may_shrink: bool = False) -> Approximation:
    """Move to the interval and the size that the Gaussians call for, and go on while it grows."""
    while True:
        old = fit.posterior.index.basis
        smallest = (ROUGH_SIZE if old.rough else domain.SIZES[0]) if may_shrink else old.size
        new = _wanted_basis(fit, min(smallest, old.size), largest_basis)
        fit, may_shrink = best_distinct(*domain.rebase(fit, new)), False
        if new.size <= old.size and (new.clamped or not old.clamped):
            return fit


def in_suitable_bases(fit: Approximation, largest_basis: int, may_shrink: bool = False) -> Approximation:
    """`in_suitable_basis` for every index. Under a trace only the interval moves, and Newton steps must follow."""
    if fit.posterior.is_traced:
        return domain.carried(fit, domain.cover(fit.posterior, _probable_directions(fit), largest_basis))
    return each_index(fit, lambda led: in_suitable_basis(led, largest_basis, may_shrink))


def with_first_basis(posterior: Posterior, directions: Array, largest_basis: int) -> Posterior:
    """With the smallest basis, on an interval that serves these directions."""
    if posterior.is_traced:
        return posterior.with_index(basis=domain.cover(posterior, directions, largest_basis))
    size = min(domain.SIZES[0], largest_basis)
    whole, bulk = (domain.cover(posterior, directions, size, bulk_only) for bulk_only in (False, True))
    # Too long an interval could hide a link that bends.
    return posterior.with_index(basis=bulk if whole.half_width > HEAVY_RATIO * bulk.half_width else whole)


def from_directions(posterior: Posterior, directions: Array, largest_basis: int) -> Approximation:
    """Take Newton steps from each direction, and choose a basis for the best."""
    return in_suitable_basis(best_distinct(posterior, [laplace(posterior, each) for each in directions]), largest_basis)


def beside_index(posterior: Posterior) -> Table:
    """The features of the other terms."""
    features = [term.features(posterior.table).T for term in posterior.terms[1:]]
    return namespace(posterior.table).hstack([posterior.z[:, :0], *features])


def sample_of(posterior: Posterior) -> Sample:
    """What a search needs of a posterior of the paper's model."""
    loss = CheckLoss(posterior.loss.y, posterior.loss.weight, posterior.loss.tau)
    return Sample(posterior.x, beside_index(posterior), loss, posterior.index.gram)


def approximate(posterior: Posterior, largest_basis: int) -> Approximation:
    """The modes that a search finds."""
    starts = search(sample_of(posterior), count=MOST_GAUSSIANS, tries=TRIES, sparse=posterior.index.prior.has_local)
    directions = promising(starts, posterior.index.gram)
    return from_directions(with_first_basis(posterior, directions, largest_basis), directions, largest_basis)
