"""The run of the paper's samplers: warm up, sample, and go on for as long as that is needed."""

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.errors import InputError
from bqsim_jax.model.constants import KERNEL_TOLERANCE, NUGGET
from bqsim_jax.runtime.jobs import Job
from bqsim_jax.runtime.machine import free_bytes
from bqsim_jax.samplers.convergence import judge
from bqsim_jax.samplers.gibbs.chains import DenseChains
from bqsim_jax.samplers.gibbs.series import draw_series
from bqsim_jax.samplers.modes import align
from bqsim_jax.samplers.settings import Output, Settings

# The n-by-n matrices that a running chain holds: kernels and factors, of the state and of the proposals.
MATRICES = 8
# The uncollapsed sampler would not converge on any budget, so it gets this share of one.
UNCOLLAPSED_BUDGET = 0.25


def require_memory(n: int, settings: Settings) -> None:
    """Refuse a dense sampler on more rows than fit in memory."""
    needed, free = 8 * MATRICES * settings.chains * n**2, free_bytes()
    if needed > free:
        raise InputError(
            f'sampler="{settings.sampler}" holds n-by-n matrices: {needed / 1e9:,.1f} GB of memory for {n:,} rows, and '
            f'{free / 1e9:,.1f} GB is free. Use sampler="auto", which has the same posterior and is linear in n.'
        )


def run(
    fit: Approximation, settings: Settings, rngs: list[np.random.Generator], starts: np.ndarray | None
) -> Job[Output]:
    """Sample one posterior, with a chain for each random stream."""
    collapsed = settings.sampler == "collapsed"
    chains = DenseChains(fit, collapsed, rngs, starts)
    yield from chains.warm_up(settings.warmup_sweeps)

    posterior, count, thin = chains.posterior, settings.kept_draws(len(fit.posterior.table)), 1
    trace, (rng,) = (yield from chains.advance(count)), rngs[0].spawn(1)
    while True:
        values, stats = chains.read(trace)
        series, stats["kernel_error"] = draw_series(posterior, values, values.pop("eta"), (not collapsed) * NUGGET, rng)
        labels = np.broadcast_to(np.arange(len(rngs))[:, None] % len(fit.gaussians), trace.shape[:2])
        values, stats["mode"] = align(values | series, posterior.index.gram, labels)
        verdict = judge(posterior, values, settings.brief)
        if verdict.ends(settings) or 2 * thin > settings.budget * (1 if collapsed else UNCOLLAPSED_BUDGET):
            suffices = bool(stats["kernel_error"].mean() <= KERNEL_TOLERANCE)
            return Output(posterior, values, stats, *verdict.record(stats, chains.sweeps, thin, suffices))
        more = yield from chains.advance(count * thin, thin)
        trace, thin = np.concatenate([trace, more], axis=1)[:, 1::2], 2 * thin
