"""The job of the paper's samplers: warm up, sample, and go on for as long as that is needed."""

import numpy as np
import psutil

from bqsim_jax.engine import schedule
from bqsim_jax.engine.dense_chains import DenseChains
from bqsim_jax.engine.dense_series import draw_series
from bqsim_jax.engine.draws import Draws
from bqsim_jax.engine.finish import align, finish
from bqsim_jax.engine.request import Job
from bqsim_jax.engine.task import Settings, Task
from bqsim_jax.errors import InputError
from bqsim_jax.model.covariance import NUGGET
from bqsim_jax.tuning.calibration import prepare
from bqsim_jax.tuning.layout import KERNEL_TOLERANCE

# The n-by-n matrices that a running chain holds: kernels and factors, of the state and of the proposals.
MATRICES = 8
# The uncollapsed sampler would not converge on any budget, so it gets this share of one.
UNCOLLAPSED_BUDGET = 0.25


def require_memory(n: int, settings: Settings) -> None:
    """Refuse a dense sampler on more rows than fit in memory."""
    needed, free = 8 * MATRICES * settings.chains * n**2, psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f'sampler="{settings.sampler}" holds n-by-n matrices: {needed / 1e9:,.1f} GB of memory for {n:,} rows, and '
            f'{free / 1e9:,.1f} GB is free. Use sampler="auto", which has the same posterior and is linear in n.'
        )


def dense_job(task: Task, settings: Settings) -> Job[Draws]:
    """Sample one posterior. Memory is checked at once, before any job has started."""
    require_memory(len(task.y), settings)
    return _sample(task, settings)


def _sample(task: Task, settings: Settings) -> Job[Draws]:
    data, collapsed = (task.x, task.y, task.z, task.weights, task.groups), settings.sampler == "collapsed"
    prepared = prepare(*data, task.tau, settings.model, settings.largest_basis)
    problem = prepared.problem
    *rngs, last = schedule.streams(task, settings.chains + 1)
    chains = DenseChains(prepared, collapsed, rngs)
    yield from chains.warm_up(schedule.warmup_sweeps(settings), task.starts)

    count, thin = schedule.kept_draws(settings, len(task.y)), 1
    budget = settings.budget * (1 if collapsed else UNCOLLAPSED_BUDGET)
    trace = yield from chains.advance(count)
    while True:
        values, stats, eta = chains.read(trace)
        series, stats["kernel_error"] = draw_series(
            problem.x, values, eta, problem.model, 0 if collapsed else NUGGET, last
        )
        labels = np.broadcast_to(chains.labels[:, None], trace.shape[:2])
        values, stats["mode"] = align(values | series, problem.gram, labels)
        verdict = schedule.judge(values, settings.brief)
        if verdict.ends(settings) or 2 * thin > budget:
            break
        trace = schedule.lengthen(trace, (yield from chains.advance(count * thin, thin)))
        thin *= 2
    facts = {"sweeps": chains.sweeps, "warmup": chains.sweeps - count * thin, "clamped": False}
    facts["basis_suffices"] = bool(stats["kernel_error"].mean() <= KERNEL_TOLERANCE)
    return finish(task, prepared, values, stats, verdict, facts, last)
