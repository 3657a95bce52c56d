"""Sample a batch of posteriors."""

import os
from collections.abc import Sequence
from contextlib import closing
from functools import cache

import jax
from threadpoolctl import ThreadpoolController

from bqsim_jax.engine import devices, threads
from bqsim_jax.engine.draws import Draws
from bqsim_jax.engine.progress import Progress
from bqsim_jax.engine.request import Job, Result
from bqsim_jax.engine.schedule import kept_draws, warmup_sweeps
from bqsim_jax.engine.task import Settings, Task
from bqsim_jax.engine.tuned_job import tuned_job
from bqsim_jax.errors import InputError

# Copies of a task's data, and of its trace, that exist at its busiest moment.
DATA_COPIES, TRACE_COPIES = 8, 5
# The tuned sampler's table of factors, which a batch under vmap holds once for each task.
TABLE_BYTES = 8 * 250 * 48**2


def task_bytes(n: int, p: int, settings: Settings) -> int:
    """Roughly the memory that one task takes while it is in a batch."""
    columns = p + settings.largest_basis + (n if settings.sampler != "auto" else 0)
    trace = 8 * TRACE_COPIES * settings.chains * kept_draws(settings, n) * columns
    working = TABLE_BYTES if settings.sampler == "auto" else 8 * 6 * settings.chains * n * n
    return 8 * DATA_COPIES * n * (p + 3) + trace + working


def _job(task: Task, settings: Settings) -> Job[Draws]:
    if settings.sampler == "auto":
        return tuned_job(task, settings)
    from bqsim_jax.engine.dense_job import dense_job

    return dense_job(task, settings)


def batched() -> bool:
    """Whether jobs run under `vmap`: on an accelerator, or where BQSIM_BATCH asks for it."""
    forced = os.environ.get("BQSIM_BATCH")
    if forced not in (None, "", "vmap"):
        raise InputError(f'BQSIM_BATCH must be "vmap" or unset, not {forced!r}.')
    return bool(forced) or jax.default_backend() != "cpu"


def run_jobs(jobs: Sequence[Job[Result]], progress: bool = False, sweeps: int = 0) -> list[Result]:
    """Run jobs to their ends: on a CPU with a thread for each core, and elsewhere sharded over the devices."""
    runner = devices if batched() else threads
    with _blas().limit(limits=1), closing(Progress(progress, len(jobs), sweeps)) as bar:
        return runner.run_jobs(jobs, bar)


@cache
def _blas() -> ThreadpoolController:
    """The BLAS libraries. Split over threads, their sums would depend on the number of cores."""
    import scipy.linalg  # noqa: F401  JAX calls this one, which must be loaded to be found

    return ThreadpoolController().select(user_api="blas")


def sample(tasks: Sequence[Task], settings: Settings, *, progress: bool = False) -> list[Draws]:
    """Sample every task's posterior."""
    sweeps = settings.chains * sum(warmup_sweeps(settings) + kept_draws(settings, len(task.y)) for task in tasks)
    return run_jobs([_job(task, settings) for task in tasks], progress, sweeps)
