"""A fit of the paper's model as one pure function of standardised data: approximate, sample, and judge."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.mixture import Mixture, approximate, largest_norm
from bqsim_jax.fitting.padding import Standardised, posterior_of
from bqsim_jax.model.arrays import Named
from bqsim_jax.model.constants import KERNEL_TOLERANCE
from bqsim_jax.model.curves import REACH, Curves, continuation
from bqsim_jax.model.spec import Model
from bqsim_jax.runtime import pytrees
from bqsim_jax.samplers import diagnostics, modes
from bqsim_jax.samplers.convergence import LARGEST_RHAT, SMALLEST_ESS
from bqsim_jax.samplers.gibbs import run as gibbs
from bqsim_jax.samplers.plans import Lengths, Plan, Problem
from bqsim_jax.samplers.population import run as population
from bqsim_jax.samplers.population import variational, verdict
from bqsim_jax.samplers.population.walker import make_target
from bqsim_jax.samplers.variational.check import check

pytrees.register()


class Sampled(NamedTuple):
    """What any sampler gives. Draws are led by (walker, draw)."""

    values: Named  # `beta`, `norm`, `gamma`, `lam`, `sigma` and `theta` among them
    stats: Named
    curves: Callable[[Named], Curves]  # of any selection of the values
    problems: Array
    ess: Array  # of each estimate: the index's components, and then the linear terms
    rhat: Array
    largest_norm: Array = np.inf  # that the sampler can reach


def _flag(problem: Problem, present: Array) -> Array:
    return jnp.where(present, int(problem), 0)


def aligned_index(beta: Array) -> Array:
    """Unit directions, turned towards their principal axis, whose largest component is positive."""
    index = beta / jnp.linalg.norm(beta, axis=-1, keepdims=True)
    axis = modes.principal_axis(index.reshape(-1, index.shape[-1]))
    return index * modes.signs(index, axis * jnp.sign(axis[abs(axis).argmax()]))[..., None]


def in_units(index: Array, x_sd: Array) -> Array:
    """Unit directions of standardised predictors, as unit directions of the raw ones."""
    raw = index * (x_sd.min() / x_sd)
    return raw / jnp.linalg.norm(raw, axis=-1, keepdims=True)


def _estimates(values: Named) -> Array:
    return jnp.concatenate([aligned_index(values["beta"]), values["theta"]], axis=-1)


def _continued(key: Array, mixture: Mixture, plan: Plan, values: Named) -> Curves:
    """Draws of the mixture's basis, with each link continued beyond its interval."""
    term, widths, node = mixture.posterior.index, plan.resolution.half_widths, values["node"]
    matrices = jnp.asarray(continuation(tuple(widths), plan.resolution.terms))
    fresh = jax.random.normal(key, (*node.shape, matrices.shape[1] - plan.resolution.terms))
    near = jax.tree.map(lambda stack: stack[node, values["mode"]], mixture.components)
    white = near.white_centre + jnp.einsum("...i,...ij->...j", values["offset"], near.white_axes)
    normals = jnp.concatenate([white * jnp.exp(near.hyper[..., 1:] / 2), fresh * values["gamma"][..., None] ** 0.5], -1)

    def fill(number: Array, series: Array) -> Array:  # a matrix for each draw would take a hundred times the memory
        return jnp.where(node[..., None] == number, normals @ matrices[number], series)

    series = jax.lax.fori_loop(0, len(widths), fill, jnp.zeros((*node.shape, matrices.shape[2])))
    half_width = jnp.asarray(widths)[node]
    norm = half_width / term.basis.half_width  # that of the node, at which the link was drawn
    beta, slope = values["beta"] * (norm / values["norm"])[..., None], term.mean_sds[1] * values["mean"].sum(-1) / norm
    return Curves(beta, series, half_width + REACH, slope, values["theta"])


def _by_population(key: Array, mixture: Mixture, plan: Plan, lengths: Lengths) -> Sampled:
    run_key, curve_key = jax.random.split(key)
    values, stats = population.run(run_key, make_target(mixture, jnp.float32), plan, lengths)
    estimates = _estimates(values)
    watched = verdict.mixing(jnp.dstack([estimates, jnp.log(values["norm"]), jnp.log(values["sigma"])]))
    own, others = (verdict.Mixing(*(part[which] for part in watched)) for which in (np.s_[:-2], np.s_[-2:]))
    own = own._replace(ess=own.ess * plan.chains * plan.draws / values["norm"].size)  # of the draws that are reported
    problems = verdict.shortfalls(mixture, plan.resolution, values) | _flag(
        Problem.MIXING, ~verdict.have_mixed(own, others)
    )
    stats["kernel_error"] = verdict.kernel_error(plan.resolution, values["node"])
    return Sampled(values, stats, partial(_continued, curve_key, mixture, plan), problems, own.ess, own.rhat)


def _without_local_variances(mixture: Mixture) -> Mixture:
    term = mixture.posterior.index
    if not term.prior.has_local:
        return mixture
    return mixture._replace(posterior=mixture.posterior.with_index(prior=direction.marginal(term).prior))


def _from_mixture(key: Array, mixture: Mixture, plan: Plan, shape: tuple[int, int]) -> tuple[Named, Array]:
    target = make_target(_without_local_variances(mixture), jnp.float32)
    walkers, log_ratios = variational.draw(key, target, shape[0] * shape[1])
    return population.report(
        target, jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), walkers), plan
    ), log_ratios


def _by_approximation(key: Array, mixture: Mixture, plan: Plan, lengths: Lengths) -> Sampled:
    term, (draw_key, curve_key) = mixture.posterior.index, jax.random.split(key)
    direction.require_independent_components(replace(term, gram=(np.eye(len(term.gram)) + 1) / 2))
    values, log_ratios = _from_mixture(draw_key, mixture, plan, (plan.walkers, plan.kept))
    passed = check(values["beta"].reshape(len(log_ratios), -1), log_ratios).passed
    problems = verdict.shortfalls(mixture, plan.resolution, values) | _flag(Problem.APPROXIMATION, ~passed)
    weights, size = jax.nn.softmax(log_ratios), mixture.posterior.table.shape[1]
    ess = plan.chains * plan.draws / len(weights) / (weights @ weights)  # Kish's, were the draws reweighted
    stats = {"kernel_error": verdict.kernel_error(plan.resolution, values["node"])}
    curves = partial(_continued, curve_key, mixture, plan)
    return Sampled(values, stats, curves, problems, jnp.full(size, ess), jnp.full(size, np.nan))


def _by_gibbs(key: Array, mixture: Mixture, plan: Plan, lengths: Lengths) -> Sampled:
    start_key, run_key = jax.random.split(key)
    starts = _from_mixture(start_key, mixture, plan, (plan.chains, 1))[0]["beta"][:, 0]
    values, stats = gibbs.run(run_key, mixture.posterior.with_index(basis=None), starts, plan, lengths)
    ess, rhat = map(jnp.asarray, diagnostics.ess_and_rhat(jnp.dstack([_estimates(values), values["sigma"]])))
    mixed = (ess.min() >= SMALLEST_ESS) & (rhat.max() <= LARGEST_RHAT)
    problems = _flag(Problem.MIXING, ~mixed) | _flag(
        Problem.ROUGH_LINK, stats["kernel_error"].mean() > KERNEL_TOLERANCE
    )
    return Sampled(
        values, stats, lambda values: Curves(*map(values.get, Curves._fields)), problems, ess[:-1], rhat[:-1]
    )


SAMPLERS = {"auto": _by_population, "variational": _by_approximation, "collapsed": _by_gibbs, "uncollapsed": _by_gibbs}


def as_chains(draws: Array, plan: Plan) -> Array:
    """From (walker, draw) to (chain, draw)."""
    return draws.reshape(plan.chains, -1 if draws.size else plan.draws, *draws.shape[2:])[:, : plan.draws]


def sample(key: Array, data: Standardised, model: Model, plan: Plan, lengths: Lengths) -> Sampled:
    """Fit one data set. Its draws are led by (chain, draw)."""
    mixture = approximate(posterior_of(model, data), plan.resolution)
    found = SAMPLERS[plan.sampler](key, mixture, plan, lengths)
    values, stats = jax.tree.map(lambda draws: as_chains(draws, plan), (found.values, found.stats))
    return found._replace(values=values, stats=stats, largest_norm=largest_norm(mixture, plan.resolution))
