"""Whether a population's draws can be trusted: its walkers have mixed, and its plan could hold the posterior."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.domain import allowed_kernel_error
from bqsim_jax.approximate.mixture import Mixture, Resolution
from bqsim_jax.approximate.search import RIVAL_GAP, SAME_COSINE
from bqsim_jax.model import chebyshev
from bqsim_jax.model.constants import LEAST_NODE_SD, OUTSIDE_TOLERANCE, TOP_NODE_SHARE
from bqsim_jax.numerics.arrays import Array, Named, namespace
from bqsim_jax.samplers.convergence import SMALLEST_ESS
from bqsim_jax.samplers.modes import aligned_index
from bqsim_jax.samplers.plans import SUPERCHAINS, Plan, Problem

LARGEST_NESTED_RHAT = 1.02  # the superchains' means then have an sd of at most a fifth of the posterior's
LARGEST_SD_ERROR = 0.055  # the Monte Carlo error of an estimate's sd, relative to it. A rare mode makes it large
# The norm and sigma need not be known as well as the estimates, but walkers that cannot move them miss parts of those.
HYPER_ESS, HYPER_RHAT = 100, 1.08
FLOOR = 1e-12  # added to variances, so that a constant counts as mixed


class Mixing(NamedTuple):
    """For each quantity. Walkers are independent, so errors follow from the spread of their means."""

    ess: Array
    rhat: Array  # nested (Margossian and others, arXiv:2110.13017)
    sd_error: Array


def mixing(draws: Array) -> Mixing:
    """Of draws as (walker, draw, quantity), where neighbouring walkers form superchains."""
    xp, walkers = namespace(draws), len(draws)
    centred = draws - draws.mean(axis=(0, 1))
    means, squares = centred.mean(axis=1), (centred**2).mean(axis=1)
    variance = squares.mean(axis=0) + FLOOR
    ess = walkers * variance / xp.maximum(means.var(axis=0, ddof=1), variance / draws.shape[1])
    between = means.reshape(SUPERCHAINS, -1, draws.shape[-1]).mean(axis=1).var(axis=0)
    rhat = xp.sqrt(1 + between * SUPERCHAINS / (SUPERCHAINS - 1) / xp.maximum(variance - between, FLOOR))
    return Mixing(ess, rhat, squares.std(axis=0, ddof=1) / (2 * variance * walkers**0.5))


def have_mixed(estimates: Mixing, hyperparameters: Mixing) -> Array:
    """Whether both kinds of quantity meet their standards."""
    precise = (estimates.ess >= SMALLEST_ESS) & (estimates.sd_error <= LARGEST_SD_ERROR)
    moving = (hyperparameters.ess >= HYPER_ESS) & (hyperparameters.rhat <= HYPER_RHAT)
    return (precise & (estimates.rhat <= LARGEST_NESTED_RHAT)).all() & moving.all()


def kernel_error(resolution: Resolution, node: Array) -> Array:
    """The bound on the kernel's error at each draw."""
    errors = chebyshev.kernel_error(resolution.half_widths, resolution.terms)
    return namespace(node).asarray(errors)[node]


def _has_rival(mixture: Mixture, directions: Array) -> Array:
    """Whether the best direction without a component fits nearly as well as any, and lies beyond the draws."""
    xp, starts, gram = namespace(directions), mixture.starts, mixture.posterior.index.gram
    to_best, to_rival = abs(starts.directions[np.array([0, -1])] @ gram @ directions.T)
    apart = to_rival.max() < xp.minimum(SAME_COSINE, to_best.min())
    return apart & (starts.log_likelihoods[0] - starts.log_likelihoods[-1] < RIVAL_GAP)


def shortfalls(mixture: Mixture, resolution: Resolution, values: Named) -> Array:
    """The `Problem`s that only a finer resolution can mend, given values that are led by (walker, draw)."""
    xp, posterior, node = namespace(values["node"]), mixture.posterior, values["node"]
    directions = values["beta"] / values["norm"][..., None]
    fitted_sd = mixture.components.fitted_sd[node, values["mode"]]
    allowed = allowed_kernel_error(fitted_sd**2 / values["gamma"])
    too_rough = (kernel_error(resolution, node) / allowed).mean() > 1
    cut_off = (node == resolution.norms - 1).mean() > TOP_NODE_SHARE
    places = directions[:, -1].astype(np.float32) @ posterior.features[0].astype(np.float32)
    is_present = {
        Problem.ROUGH_LINK: too_rough | cut_off,
        Problem.SHORT_INTERVAL: xp.maximum(abs(places) - 1, 0).mean() > OUTSIDE_TOLERANCE,
        Problem.COARSE_GRID: (node.std() < LEAST_NODE_SD) & ~cut_off,
        Problem.RIVAL_MODE: _has_rival(mixture, directions.reshape(node.size, -1)),
    }
    return sum(problem.where(present) for problem, present in is_present.items())


def estimates(values: Named) -> Array:
    """The index, and then the linear terms."""
    return namespace(values["beta"]).concatenate([aligned_index(values["beta"]), values["theta"]], axis=-1)


def judge(mixture: Mixture, plan: Plan, values: Named) -> tuple[Array, Mixing]:
    """The `Problem`s of values that are led by (walker, draw), and how well the `estimates` have mixed."""
    xp = namespace(values["beta"])
    watched = mixing(xp.dstack([estimates(values), xp.log(values["norm"]), xp.log(values["sigma"])]))
    of_estimates, hyperparameters = (Mixing(*(part[which] for part in watched)) for which in (np.s_[:-2], np.s_[-2:]))
    of_estimates = of_estimates._replace(
        ess=of_estimates.ess * plan.chains * plan.draws / values["norm"].size
    )  # of the draws that are reported
    return shortfalls(mixture, plan.resolution, values) | Problem.MIXING.where(
        ~have_mixed(of_estimates, hyperparameters)
    ), of_estimates
