"""The samplers of a pure fit. Each starts from a mixture, and gives draws with a verdict on them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.mixture import Mixture
from bqsim_jax.model.constants import KERNEL_TOLERANCE
from bqsim_jax.model.curves import Curves
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.runtime import pytrees
from bqsim_jax.samplers import diagnostics
from bqsim_jax.samplers.convergence import LARGEST_RHAT, SMALLEST_ESS
from bqsim_jax.samplers.gibbs import run as gibbs
from bqsim_jax.samplers.plans import Lengths, Plan, Problem
from bqsim_jax.samplers.population import links, variational, verdict
from bqsim_jax.samplers.population import run as population
from bqsim_jax.samplers.population.walker import make_target
from bqsim_jax.samplers.variational.check import check

pytrees.register()


class Sampled(NamedTuple):
    """What any sampler gives. Draws are led by (walker, draw)."""

    values: Named  # `beta`, `norm`, `gamma`, `lam`, `sigma` and `theta` among them
    stats: Named
    curves: Callable[[Named], Any]  # of any selection of the values: a pytree whose `at(x, z)` gives the quantile
    problems: Array
    ess: Array  # of each estimate: the index's components, and then the linear terms
    rhat: Array


def _by_population(key: Array, mixture: Mixture, plan: Plan, lengths: Lengths) -> Sampled:
    run_key, curve_key = jax.random.split(key)
    target = make_target(mixture, jnp.float32)
    first = population.start(target, plan.walkers)
    _, values, stats = population.run(run_key, target, first, plan.resolution, plan.kept, lengths)
    problems, mixing = verdict.judge(mixture, plan, values)
    stats["kernel_error"] = verdict.kernel_error(plan.resolution, values["node"])
    return Sampled(
        values, stats, partial(links.curves, curve_key, mixture, plan.resolution), problems, mixing.ess, mixing.rhat
    )


def _without_local_variances(mixture: Mixture) -> Mixture:
    if not mixture.posterior.index.prior.has_local:
        return mixture
    return mixture._replace(posterior=direction.without_local_variances(mixture.posterior))


def _from_mixture(key: Array, mixture: Mixture, plan: Plan, shape: tuple[int, int]) -> tuple[Named, Array]:
    draw_key, report_key = jax.random.split(key)
    target = make_target(_without_local_variances(mixture), jnp.float32)
    walkers, log_ratios = variational.draw(draw_key, target, shape[0] * shape[1])
    walkers = jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), walkers)
    return population.report(report_key, target, walkers, plan.resolution), log_ratios


def _by_approximation(key: Array, mixture: Mixture, plan: Plan, lengths: Lengths) -> Sampled:
    draw_key, curve_key = jax.random.split(key)
    correlated = (np.eye(mixture.posterior.x.shape[1]) + 1) / 2  # stands for the data's, which are traced
    direction.require_independent_components(replace(mixture.posterior.index, gram=correlated))
    values, log_ratios = _from_mixture(draw_key, mixture, plan, (plan.walkers, plan.kept))
    passed = check(values["beta"].reshape(len(log_ratios), -1), log_ratios).passed
    problems = verdict.shortfalls(mixture, plan.resolution, values) | Problem.APPROXIMATION.where(~passed)
    weights, size = jax.nn.softmax(log_ratios), mixture.posterior.table.shape[1]
    ess = plan.chains * plan.draws / len(weights) / (weights @ weights)  # Kish's, were the draws reweighted
    stats = {"kernel_error": verdict.kernel_error(plan.resolution, values["node"])}
    curves = partial(links.curves, curve_key, mixture, plan.resolution)
    return Sampled(values, stats, curves, problems, jnp.full(size, ess), jnp.full(size, np.nan))


def _by_gibbs(key: Array, mixture: Mixture, plan: Plan, lengths: Lengths) -> Sampled:
    start_key, run_key = jax.random.split(key)
    starts = _from_mixture(start_key, mixture, plan, (plan.chains, 1))[0]["beta"][:, 0]
    values, stats = gibbs.run(run_key, mixture.posterior.with_index(basis=None), starts, plan, lengths)
    ess, rhat = map(jnp.asarray, diagnostics.ess_and_rhat(jnp.dstack([verdict.estimates(values), values["sigma"]])))
    mixed = (ess.min() >= SMALLEST_ESS) & (rhat.max() <= LARGEST_RHAT)
    too_rough = stats["kernel_error"].mean() > KERNEL_TOLERANCE
    problems = Problem.MIXING.where(~mixed) | Problem.ROUGH_LINK.where(too_rough)

    def curves(values: Named) -> Curves:
        return Curves(*(values[name] for name in Curves._fields))

    return Sampled(values, stats, curves, problems, ess[:-1], rhat[:-1])


SAMPLERS = {"auto": _by_population, "variational": _by_approximation, "collapsed": _by_gibbs, "uncollapsed": _by_gibbs}


def sample(key: Array, mixture: Mixture, plan: Plan, lengths: Lengths) -> Sampled:
    """By the plan's sampler. The draws are led by (chain, draw)."""
    sampled = SAMPLERS[plan.sampler](key, mixture, plan, lengths)
    values, stats = jax.tree.map(plan.as_chains, (sampled.values, sampled.stats))
    return sampled._replace(values=values, stats=stats)
