"""The link's smoothness and warp, chosen by their marginal likelihood under the calibrated loss."""

from dataclasses import replace
from typing import cast

import numpy as np

from bqsim_jax.approximate import domain, warps
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.laplace import refine
from bqsim_jax.approximate.multistart import best_distinct, in_suitable_basis
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.constants import (
    CLUSTER_EVIDENCE,
    EVEN_SPREAD,
    FOCUS_EVIDENCE,
    FOCUS_SCALES,
    LINK_EVIDENCE,
    ROUGH_SIZE,
    UNEVEN_EVIDENCE,
)
from bqsim_jax.model.losses import SmoothedCheckLoss


def _better(best: Approximation, rival: Basis, largest_basis: int, margin: float) -> Approximation:
    """The heaviest mode under the rival basis, if that has more evidence."""
    posterior, (gaussian,) = best
    size = min(max(posterior.index.basis.size, ROUGH_SIZE), largest_basis)
    basis = domain.cover(posterior.with_index(basis=rival), posterior.direction(gaussian.mean)[None], size, False)
    posterior, (moved,) = domain.rebase(best, basis)
    if moved.evidence > gaussian.evidence:  # its hyperparameters were chosen before it had moved
        moved = refine(posterior, moved)
    return Approximation(posterior, [moved]) if moved.evidence > gaussian.evidence + margin else best


def choose_link(found: Approximation, largest_basis: int, design_effect: float) -> Approximation | None:
    """Try the other warp, then a rough prior, and then a warp about the sharpest bend. None if none is better."""
    found = in_suitable_basis(found, min(max(found.posterior.index.basis.size, ROUGH_SIZE), largest_basis))
    posterior, gaussians = found
    best = first = Approximation(posterior, gaussians[:1])
    needed = LINK_EVIDENCE + CLUSTER_EVIDENCE * (design_effect - 1)
    may_warp = not posterior.index.mean_sds[1]  # a linear mean is a line in the index itself
    if posterior.index.basis.warp is not None:
        best = _better(best, replace(posterior.index.basis, warp=None), largest_basis, LINK_EVIDENCE)
    if not (basis := best.posterior.index.basis).rough:
        if may_warp and basis.warp is None:  # a Chebyshev series has its least resolution in the middle
            basis = warps.around(best.posterior, posterior.direction(best.gaussians[0].mean), 0.0, 1.0)
        uneven = max(np.log(cast(SmoothedCheckLoss, posterior.loss).bandwidth).std() - EVEN_SPREAD, 0)
        best = _better(best, replace(basis, rough=True), largest_basis, needed - UNEVEN_EVIDENCE * uneven)
    if may_warp:
        for scale in FOCUS_SCALES:
            now, mean, before = best.posterior, best.gaussians[0].mean, best
            focused = warps.around(now, now.direction(mean), warps.sharpest(now, mean), scale)
            margin = FOCUS_EVIDENCE if now.index.basis.rough else needed
            if (best := _better(best, replace(focused, rough=True), largest_basis, margin)) is before:
                break
    if best is first:
        return None
    others = domain.rebase(Approximation(posterior, gaussians[1:]), best.posterior.index.basis).gaussians
    return best_distinct(best.posterior, [*best.gaussians, *others])
