"""The tuned sampler's run: warm up, sample, and go on or start again for as long as that is needed."""

import numpy as np

from bqsim_jax.approximate import domain
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.runtime.jobs import Job
from bqsim_jax.samplers import independence
from bqsim_jax.samplers.convergence import judge
from bqsim_jax.samplers.modes import align
from bqsim_jax.samplers.settings import Output, Settings
from bqsim_jax.samplers.split_hmc.chains import Chains

# The end of warm-up, and the time after any later change, in which only step sizes adapt.
SETTLING = 50
FIRST_WINDOW = 150
# Chains this far from convergence are tuned again from their draws, which are then discarded.
POOR_RHAT, POOR_ESS = 1.04, 80


def warm_up(chains: Chains, sweeps: int) -> Job[None]:
    """Windows that double in length, each ending in new Gaussians; then step sizes alone."""
    window, bases = FIRST_WINDOW, 1
    while sweeps >= 2 * SETTLING:
        window = sweeps - SETTLING if sweeps - SETTLING < 3 * window else window
        trace = (yield from chains.advance(window, adapting=True))[:, window // 4 :]
        if bases < domain.MOST_BASES and chains.grow(chains.read(trace)[0]):
            bases += 1
        else:
            chains.refit(trace)
            sweeps, window = sweeps - window, 2 * window
    if sweeps:
        yield from chains.advance(sweeps, adapting=True)


def run(
    fit: Approximation, settings: Settings, rngs: list[np.random.Generator], starts: np.ndarray | None
) -> Job[Output]:
    """Sample one posterior, with a chain for each random stream. Very many rows may need no Hamiltonian moves."""
    if starts is None and independence.suits(fit) and (done := (yield from independence.run(fit, settings, rngs))):
        return done
    chains, count = Chains(fit, settings, rngs, starts), settings.kept_draws(len(fit.posterior.table))
    yield from warm_up(chains, settings.warmup_sweeps)
    trace = yield from chains.advance(count)
    thin, bases, retune_from = 1, 1, 1.0
    while True:
        # The trace grows by half of `count` at a time. Of its draws, `count` are judged and kept.
        length = thin * trace.shape[1] / count
        values, stats = chains.read(trace[:, np.arange(count) * trace.shape[1] // count])
        if bases < domain.MOST_BASES and chains.grow(values):
            bases += 1
            yield from warm_up(chains, max(settings.warmup_sweeps, 2 * SETTLING))
            trace = yield from chains.advance(trace.shape[1] * thin, thin)
            continue
        posterior = chains.fit.posterior
        values, stats["mode"] = align(values, posterior.index.gram, stats["mode"])
        verdict, suffices = judge(posterior, values, settings.brief), domain.suffices(chains.fit, values)
        poor = length >= retune_from and (verdict.rhat > POOR_RHAT or verdict.ess < POOR_ESS)
        # Dear sweeps spend the budget faster, and more sweeps cannot mend a basis that is too small.
        spent = (2 * length if poor else length + thin / 2) * chains.effort(stats["n_steps"].mean()) > settings.budget
        if verdict.ends(settings) or spent or not suffices:
            return Output(posterior, values, stats, *verdict.record(stats, chains.sweeps, length, suffices))
        if poor:
            chains.refit(trace, thin)
            yield from chains.advance(2 * SETTLING, adapting=True)
            trace, retune_from = (yield from chains.advance(trace.shape[1] * thin, thin)), 2 * length
        else:
            trace = np.concatenate([trace, (yield from chains.advance(count // 2 * thin, thin))], axis=1)
        if trace.shape[1] == 2 * count:
            trace, thin = trace[:, 1::2], 2 * thin
