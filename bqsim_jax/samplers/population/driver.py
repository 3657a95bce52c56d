"""One fit from the host. NumPy makes the mixture, so that only the sampler has to be compiled."""

import jax
import numpy as np
from jax import Array

from bqsim_jax.approximate.mixture import Mixture, approximate
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Blocks, Named
from bqsim_jax.runtime.jobs import Job, Program, Run
from bqsim_jax.runtime.settings import pure_settings
from bqsim_jax.samplers import convergence
from bqsim_jax.samplers.modes import align
from bqsim_jax.samplers.plans import EFFORTS, OF_RESOLUTION, SMALL, Lengths, Plan, may_lengthen, plan_for
from bqsim_jax.samplers.population import run as population
from bqsim_jax.samplers.population import verdict
from bqsim_jax.samplers.population.run import Population
from bqsim_jax.samplers.population.walker import Target, make_target
from bqsim_jax.samplers.settings import Output, Settings

BLOCK = 16
SCALARS = ("sigma", "norm", "gamma", "lam", "link_centre", "link_half_width")
LABELS = ("node", "mode")
STATS = {
    "acceptance_rate": float,
    "hyper_acceptance_rate": float,
    "n_steps": int,
    "diverging": bool,
    "step_size": float,
}


def _columns(posterior: Posterior) -> Blocks:
    vectors = {"beta": posterior.x.shape[1], "link": posterior.index.basis.size, "theta": posterior.z.shape[1]}
    return Blocks(dict.fromkeys([*SCALARS, *LABELS, *STATS]) | vectors)


def block(mixture: Mixture, now: Population, noise: tuple[Array, Lengths], dtype: str) -> tuple[Population, Array]:
    """A program that makes BLOCK draws of each walker. Its trace has a row for each draw."""
    with pure_settings():
        key, target = jax.random.wrap_key_data(noise[0], impl="threefry2x32"), make_target(mixture, dtype)
        now, values, stats = population.run(key, target, now, SMALL, BLOCK, noise[1])
        trace = jax.vmap(jax.vmap(_columns(mixture.posterior).join), in_axes=1)(values | stats)
    return now, trace.reshape(BLOCK, -1)


def _sample(mixture: Mixture, plan: Plan, lengths: Lengths, dtype: str, rng: np.random.Generator) -> Job[Named]:
    """The trace's columns, led by (walker, draw). Any number of draws takes the same program."""

    def noise(_: int, number: int) -> tuple[np.ndarray, Lengths]:
        of_block = lengths._replace(warmup=0) if number else lengths
        return rng.integers(2**32, size=2, dtype=np.uint32), Lengths(*np.array(of_block, np.int64))

    first = population.start(Target(mixture, mixture.log_proposal, mixture.posterior, mixture.posterior), plan.walkers)
    _, trace = yield Run(Program(block, (dtype,)), mixture, [first], noise, -(-plan.kept // BLOCK), BLOCK)
    by_walker = trace[0, : plan.kept].reshape(plan.kept, plan.walkers, -1).swapaxes(0, 1)
    kinds = STATS | dict.fromkeys(LABELS, int)
    return {
        name: part.astype(kinds.get(name, float)) for name, part in _columns(mixture.posterior).split(by_walker).items()
    }


def run(posterior: Posterior, padded: Posterior, settings: Settings, rng: np.random.Generator) -> Job[Output | None]:
    """Try the efforts that have the small resolution. Returns None if none of them is enough."""
    with np.errstate(all="ignore"):  # a component that fails is given no weight
        mixture = approximate(padded, SMALL)
    posterior = posterior.with_index(basis=mixture.posterior.index.basis)
    for effort in (number for number, (resolution, _) in enumerate(EFFORTS) if resolution == SMALL):
        plan, lengths = plan_for(settings, effort, settings.kept_draws(len(posterior.table)))
        columns = yield from _sample(mixture, plan, lengths, settings.dtype, rng)
        if not np.isfinite(columns["beta"]).all():
            return None
        problems = int(verdict.judge(mixture, plan, columns)[0])
        if problems & OF_RESOLUTION:
            return None
        chains = {name: plan.as_chains(column) for name, column in columns.items()}
        stats = {name: chains[name] for name in STATS} | {"kernel_error": verdict.kernel_error(SMALL, chains["node"])}
        values = {name: chains[name] for name in (*SCALARS, "beta", "link", "theta")}
        values, stats["mode"] = align(values, posterior.index.gram, chains["mode"])
        standard = convergence.judge(posterior, values)
        if not may_lengthen(settings) or (not problems and standard.converged and standard.ends(settings)):
            info, notes = standard.record(stats, lengths.sweeps(plan.kept), lengths.thin, basis_suffices=True)
            return Output(posterior, values, stats, info | {"warmup": lengths.warmup}, notes)
    return None
