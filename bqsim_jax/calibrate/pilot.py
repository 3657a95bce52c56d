"""A first fit of the response's centre, which no far response can rule."""

from dataclasses import replace

import numpy as np

from bqsim_jax.approximate import warps
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.laplace import START_ROWS, robust_start
from bqsim_jax.approximate.multistart import beside_index, from_directions, promising, with_first_basis
from bqsim_jax.approximate.robust import median_regression, mid_ranks
from bqsim_jax.calibrate.problem import Problem
from bqsim_jax.calibrate.structure import with_asked_curves
from bqsim_jax.data.ordering import projection
from bqsim_jax.data.outliers import fences
from bqsim_jax.model.constants import BENDING_CLUSTERS, BENDING_ROWS, PILOT_FENCE, SLOPE_SD, STRAIGHT_ROUGHNESS
from bqsim_jax.model.posterior import Posterior


def directions_by_ranks(posterior: Posterior) -> np.ndarray:
    """The directions that the response's ranks follow, once the other terms' part is taken out."""
    some = posterior.some(START_ROWS)
    y, weights, beside = some.loss.y, some.loss.weight, beside_index(some)
    if beside.size:
        design = np.column_stack([beside, some.x, np.ones(len(y))])
        y = y - beside @ median_regression(design.T, y - np.median(y), weights)[: beside.shape[1]]
    return promising(some, 12**0.5 * (mid_ranks(y, weights) - 0.5), beside[:, :0])


def with_identified_link(posterior: Posterior, groups: np.ndarray | None) -> Posterior:
    """With a smoother prior on the link where the data could not show it bend.

    Few clusters cannot, as a bend could be one cluster's own effect. Nor can few distinct rows: a straight link spends
    p + 1 of them, and with none to spare, as for one factor, every direction would fit.
    """
    index, p = posterior.index, posterior.x.shape[1]
    roughness, (level_sd, slope_sd) = index.roughness, index.mean_sds
    if groups is not None:
        roughness *= min((groups.max() + 1) / BENDING_CLUSTERS, 1) ** 0.5
    spare_rows = max(len(np.unique(projection(posterior.x))) - (p + 1), 0)
    if p > 1 and spare_rows < BENDING_ROWS:
        roughness *= STRAIGHT_ROUGHNESS ** (1 - spare_rows / BENDING_ROWS)
        slope_sd = slope_sd or SLOPE_SD
    return posterior.with_index(roughness=float(roughness), mean_sds=(level_sd, slope_sd))


def pilot(posterior: Posterior, problem: Problem) -> Approximation:
    """The posterior under the asymmetric Laplace likelihood, of Huber's pseudo-observations.

    These are a median regression's fitted values plus its winsorised residuals. So a far response that a predictor
    explains keeps its value, and one that nothing explains cannot inflate sigma.
    """
    tau, largest_basis = problem.central_tau, problem.largest_basis
    posterior = replace(posterior, loss=replace(posterior.loss, y=problem.y - problem.offset(tau), tau=tau))
    posterior = with_asked_curves(with_identified_link(posterior, problem.groups), problem.structure)
    directions = directions_by_ranks(posterior)
    if problem.adaptive and not posterior.index.mean_sds[1]:  # a linear mean is a line in the index itself
        posterior = posterior.with_index(basis=warps.of_rows(posterior, directions[0]))
    posterior = with_first_basis(posterior, directions, largest_basis)
    start, _ = robust_start(posterior.some(START_ROWS), directions[0])
    fitted = posterior.quantile(start)
    residual = posterior.loss.y - fitted
    pseudo_observations = fitted + np.clip(residual, *fences(residual, PILOT_FENCE))
    posterior = replace(posterior, loss=replace(posterior.loss, y=pseudo_observations))
    return from_directions(posterior, directions, largest_basis)
