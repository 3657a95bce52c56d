"""The population's run: one loop over sweeps, in which all walkers move side by side."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.approximate.mixture import Resolution
from bqsim_jax.numerics.arrays import Named, namespace
from bqsim_jax.numerics.control import in_batches
from bqsim_jax.samplers.metropolis import acceptance
from bqsim_jax.samplers.plans import SUPERCHAINS, Lengths
from bqsim_jax.samplers.population.moves import DIVERGENCE, Noise, accept, draw_noise, moves, pick_label
from bqsim_jax.samplers.population.walker import Target, Walker, reported
from bqsim_jax.samplers.trace import record

# The walkers of a superchain start together: at one of these quantiles of the norm's proposal, and this many sds out.
START_QUANTILES, OVERDISPERSION = np.linspace(0.05, 0.95, SUPERCHAINS), 1.3
TARGET_ACCEPTANCE = 0.7
FIRST_STEP, LONGEST_TURN = 0.35, 1.9  # a turn of pi / 2 would give independent draws of a Gaussian
GAIN, GAIN_DELAY = 2.6, 3.0  # in warm-up the log step adapts at the rate GAIN / sqrt(GAIN_DELAY + sweeps)


def sweep(target: Target, key: Array, walkers: Walker, step: Array, steps: Array | int) -> tuple[Walker, Array]:
    """Each move in turn, for every walker; and the log acceptance ratios as (moves, walkers).

    The moves share one loop, so that the density is compiled once.
    """
    kinds, count = moves(target, step, steps), len(walkers.label)

    def turn(walkers: Walker, numbered: tuple[Array, Noise]) -> tuple[Walker, Array]:
        def move(walker: Walker, noise: Noise) -> tuple[Walker, Array]:
            proposal = lax.switch(numbered[0], [partial(kind, target) for kind in kinds], walker, noise)
            return accept(target, walker, proposal, noise)

        return in_batches(move, walkers, numbered[1], cells=target.cells)

    noise = draw_noise(target, key, len(kinds) * count)
    by_move = jax.tree.map(lambda part: part.reshape(len(kinds), count, *part.shape[1:]), noise)
    return lax.scan(turn, walkers, (jnp.arange(len(kinds)), by_move))


class Population(NamedTuple):
    """What one sweep hands to the next."""

    walkers: Walker
    step: Array  # of the leapfrog integrator


def start(target: Target, count: int) -> Population:
    """Walkers that have no density yet, and so accept their first move."""
    xp, superchain = namespace(target.log_proposal), np.arange(count) * SUPERCHAINS // count
    positions = np.zeros((SUPERCHAINS, target.coordinates.size))
    deviates = positions[:, target.coordinates["deviates"]]
    deviates[:] = OVERDISPERSION * np.random.default_rng(0).standard_normal(deviates.shape)
    walkers = Walker(
        label=pick_label(target.log_proposal, xp.asarray(START_QUANTILES[superchain])),
        position=xp.asarray(positions[superchain]),
        draw=xp.full((count, target.parameters.size), np.nan, float),
        log_density=xp.full(count, -np.inf, float),
    )
    return Population(walkers, xp.asarray(FIRST_STEP, float))


def report(key: Array, target: Target, walkers: Walker, resolution: Resolution) -> Named:
    """The values of walkers that are led by (walker, draw)."""
    uniform = jax.random.uniform(key, walkers.label.shape, minval=1e-6)
    return jax.vmap(jax.vmap(partial(reported, target, resolution)))(walkers, uniform)


def run(
    key: Array, target: Target, population: Population, resolution: Resolution, kept: int, lengths: Lengths
) -> tuple[Population, Named, Named]:
    """The last population; and `kept` draws' values and the sampler's statistics, led by (walker, draw)."""
    sweep_key, report_key = jax.random.split(key)

    def advance(number: Array, now: Population) -> tuple[Population, tuple[Walker, Named]]:
        step = jnp.minimum(now.step, LONGEST_TURN / lengths.steps)
        walkers, log_ratios = sweep(target, jax.random.fold_in(sweep_key, number), now.walkers, step, lengths.steps)
        stats = {
            "acceptance_rate": acceptance(log_ratios[-1]),
            "hyper_acceptance_rate": acceptance(log_ratios[1]),
            "diverging": ~(log_ratios[-1] > -DIVERGENCE),
        }
        gain = jnp.where(number < lengths.warmup, GAIN / jnp.sqrt(GAIN_DELAY + number), 0)
        step *= jnp.exp(gain * (stats["acceptance_rate"].mean() - TARGET_ACCEPTANCE))
        return Population(walkers, step), (walkers, stats)

    population, trace = record(advance, population, kept, lengths)
    walkers, stats = jax.tree.map(lambda part: part.swapaxes(0, 1), trace)
    stats["step_size"] = jnp.full(walkers.label.shape, population.step)
    stats["n_steps"] = jnp.full(walkers.label.shape, lengths.steps)
    return population, report(report_key, target, walkers, resolution), stats
