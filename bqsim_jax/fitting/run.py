"""Fit a batch of tasks."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from itertools import chain, groupby
from types import ModuleType
from typing import Any

from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.data.extras import Extras
from bqsim_jax.errors import InputError
from bqsim_jax.fitting import default
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.finish import finish
from bqsim_jax.fitting.padding import dataset_of, padded_rows, posterior_of
from bqsim_jax.fitting.task import Task
from bqsim_jax.runtime.jobs import Job, Result
from bqsim_jax.runtime.machine import batch_devices
from bqsim_jax.runtime.run import run_jobs, run_on_host
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.samplers.variational import driver as variational

# Copies of a task's data, and of its trace, that exist at its busiest moment.
DATA_COPIES, TRACE_COPIES = 8, 5
# From this many rows one chain is taken to fill an accelerator. It is a rule of thumb, and not measured.
WIDE_ROWS = 32_768
MOST_POPULATION_ROWS = 5000


def task_bytes(n: int, p: int, settings: Settings) -> int:
    """Roughly the memory that one task takes while it is in a batch."""
    trace = (
        8 * TRACE_COPIES * settings.chains * settings.kept_draws(n) * (p + settings.largest_basis + n * settings.dense)
    )
    return 8 * DATA_COPIES * n * (p + 3) + trace + 8 * 6 * settings.chains * n * n * settings.dense


def _by_chains(task: Task, settings: Settings, end: Callable[..., Result], driver: ModuleType) -> Job[Result]:
    pilot, (*rngs, last) = (
        approximate(task.posterior(settings.model), settings.largest_basis),
        task.streams(settings.chains + 1),
    )
    return end((yield from driver.run(pilot, settings, rngs, task.starts)), last)


def _by_population(task: Task, settings: Settings, end: Callable[..., Result], driver: ModuleType) -> Job[Result]:
    """The pure fit's sampler. A posterior that is too hard for its small plans gets the driver's long chains."""
    from bqsim_jax.samplers.population.driver import run

    padded, (rng, last) = (
        posterior_of(settings.model, dataset_of(task).with_rows(padded_rows(len(task.y)))),
        task.streams(2),
    )
    output = yield from run(task.posterior(settings.model), padded, settings, rng)
    if output is None:
        return (yield from _by_chains(task, settings, end, driver))
    return end(output, last)


def suits_population(task: Task, settings: Settings) -> bool:
    """Whether to try it first. A study has done so already, and with many rows the independence sampler is quicker."""
    return (
        settings.sampler == "auto"
        and not settings.brief
        and task.starts is None
        and len(task.y) <= MOST_POPULATION_ROWS
    )


def _by_gaussians(task: Task, settings: Settings, end: Callable[..., Result]) -> Result:
    pilot, (rng,) = approximate(task.posterior(settings.model), settings.largest_basis), task.streams(1)
    return end(variational.run(pilot, settings, rng), rng)


def require_support(settings: Settings, extras: Extras) -> None:
    """Refuse what the model has none of."""
    asked = {
        "smooth terms": extras.curves,
        "censoring": extras.limits is not None,
        "random effects and no imputation": extras.is_incomplete,
    }
    for what, is_asked in asked.items():
        if is_asked and not settings.model.calibrated:
            raise InputError(f'The paper\'s model has no {what}. Use model="calibrated".')


def sample(tasks: Sequence[Task], settings: Settings, *, progress: bool = False) -> list[Draws]:
    """Draws from every task's posterior. The default model fits neighbours of one family together."""
    return summaries(tasks, settings, lambda _, draws: draws, progress)


def summaries(
    tasks: Sequence[Task], settings: Settings, summarise: Callable[[Task, Draws], Result], progress: bool = False
) -> list[Result]:
    """`sample`, with each task's draws reduced as soon as they are made, while other chains run."""

    def of_table(family: list[Task]) -> list[Result]:
        return list(map(summarise, family, default.fit_table(family, settings)))

    def end(task: Task, *sampled: Any) -> Result:
        return summarise(task, finish(task, settings.model, *sampled))

    for task in tasks:
        require_support(settings, task.extras)
    if os.environ.get("BQSIM_DEVICE"):
        batch_devices(wide=False)  # refuses a device that is not there, even if this fit stays on the host
    if settings.model.calibrated:
        families = [list(members) for _, members in groupby(tasks, lambda task: task.family)]
        return list(
            chain(*run_on_host([partial(of_table, family) for family in families], progress and len(families) > 1))
        )
    jobs = [(task, settings, partial(end, task)) for task in tasks]
    if settings.sampler == "variational":
        return run_on_host([partial(_by_gaussians, *job) for job in jobs], progress)
    driver = import_module(f"bqsim_jax.samplers.{'gibbs' if settings.dense else 'split_hmc'}.driver")  # imports JAX
    if settings.dense:
        driver.require_memory(max(len(task.y) for task in tasks), settings)
    sweeps = settings.chains * sum(settings.warmup_sweeps + settings.kept_draws(len(job[0].y)) for job in jobs)
    wide = settings.dense or min(len(task.y) for task in tasks) >= WIDE_ROWS
    started = [(_by_population if suits_population(*job[:2]) else _by_chains)(*job, driver) for job in jobs]
    return run_jobs(started, progress, sweeps, wide)
