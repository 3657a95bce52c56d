"""The population's run: one loop over sweeps, in which all walkers move side by side."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.model.arrays import Named, in_batches
from bqsim_jax.samplers.metropolis import acceptance
from bqsim_jax.samplers.plans import SUPERCHAINS, Lengths, Plan
from bqsim_jax.samplers.population.moves import DIVERGENCE, Noise, accept, draw_noise, moves, pick_label
from bqsim_jax.samplers.population.walker import Target, Walker, reported
from bqsim_jax.samplers.trace import record

# The walkers of a superchain start together: at one of these quantiles of the norm's proposal, and this many sds out.
START_QUANTILES, OVERDISPERSION = np.linspace(0.05, 0.95, SUPERCHAINS), 1.3
TARGET_ACCEPTANCE = 0.7
FIRST_STEP, LONGEST_TURN = 0.35, 1.9  # a turn of pi / 2 would give independent draws of a Gaussian
GAIN, GAIN_DELAY = 2.6, 3.0  # in warm-up the log step adapts at the rate GAIN / sqrt(GAIN_DELAY + sweeps)
GOLDEN_RATIO = (1 + 5**0.5) / 2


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
    return lax.scan(turn, walkers, (np.arange(len(kinds)), by_move))


def start(target: Target, count: int) -> Walker:
    """Walkers that have no density yet, and so accept their first move."""
    positions = np.zeros((SUPERCHAINS, target.coordinates.size))
    deviates = positions[:, target.coordinates["deviates"]]
    deviates[:] = OVERDISPERSION * np.random.default_rng(0).standard_normal(deviates.shape)
    labels = jax.vmap(pick_label, (None, 0))(target.log_proposal, START_QUANTILES)
    starts = Walker(
        labels, positions, jnp.full((SUPERCHAINS, target.parameters.size), np.nan), jnp.full(SUPERCHAINS, -np.inf)
    )
    return jax.tree.map(lambda part: jnp.repeat(part, count // SUPERCHAINS, axis=0), starts)


class _Population(NamedTuple):
    walkers: Walker
    step: Array


def report(target: Target, walkers: Walker, plan: Plan) -> Named:
    """The values of walkers that are led by (walker, draw)."""
    uniform = (np.arange(1, walkers.label.size + 1) * GOLDEN_RATIO % 1).reshape(walkers.label.shape)
    return jax.vmap(jax.vmap(lambda walker, uniform: reported(target, walker, plan.resolution, uniform)))(
        walkers, uniform
    )


def run(key: Array, target: Target, plan: Plan, lengths: Lengths) -> tuple[Named, Named]:
    """The draws' values and the sampler's statistics, led by (walker, draw)."""
    longest = LONGEST_TURN / lengths.steps

    def advance(number: Array, now: _Population) -> tuple[_Population, tuple[Walker, Named]]:
        walkers, log_ratios = sweep(target, jax.random.fold_in(key, number), now.walkers, now.step, lengths.steps)
        stats = {
            "acceptance_rate": acceptance(log_ratios[-1]),
            "hyper_acceptance_rate": acceptance(log_ratios[1]),
            "diverging": ~(log_ratios[-1] > -DIVERGENCE),
        }
        gain = jnp.where(number < lengths.warmup, GAIN / jnp.sqrt(GAIN_DELAY + number), 0)
        step = now.step * jnp.exp(gain * (stats["acceptance_rate"].mean() - TARGET_ACCEPTANCE))
        return _Population(walkers, jnp.minimum(step, longest)), (walkers, stats)

    first = _Population(start(target, plan.walkers), jnp.minimum(jnp.asarray(FIRST_STEP, float), longest))
    last, trace = record(advance, first, plan.kept, lengths)
    walkers, stats = jax.tree.map(lambda part: part.swapaxes(0, 1), trace)
    tuning = {
        "step_size": jnp.full(walkers.label.shape, last.step),
        "n_steps": jnp.full(walkers.label.shape, lengths.steps),
    }
    return report(target, walkers, plan), stats | tuning
