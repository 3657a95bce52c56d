"""Sample a batch of posteriors."""

import os
from collections.abc import Sequence
from contextlib import closing

import jax
from threadpoolctl import threadpool_limits

from bqsim_jax.engine import devices, threads
from bqsim_jax.engine.draws import Draws
from bqsim_jax.engine.progress import Progress
from bqsim_jax.engine.request import Job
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


def sample(tasks: Sequence[Task], settings: Settings, *, progress: bool = False) -> list[Draws]:
    """Run every task: on a CPU with a thread for each core, and elsewhere under `vmap`, sharded over the devices."""
    forced = os.environ.get("BQSIM_BATCH")
    if forced not in (None, "", "vmap"):
        raise InputError(f'BQSIM_BATCH must be "vmap" or unset, not {forced!r}.')
    runner = devices if forced or jax.default_backend() != "cpu" else threads
    sweeps = settings.chains * sum(warmup_sweeps(settings) + kept_draws(settings, len(task.y)) for task in tasks)
    # LAPACK must be loaded before its threads can be limited. Split over threads, its sums would depend on their number.
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1, "blas"), closing(Progress(progress, len(tasks), sweeps)) as bar:
        return runner.run_jobs([_job(task, settings) for task in tasks], bar)
