"""Run jobs, with a thread for each core."""

from collections.abc import Callable, Sequence
from contextlib import closing

from bqsim_jax.runtime.jobs import Job, Result
from bqsim_jax.runtime.machine import batch_devices, cpus, reuse_freed_memory, thread_count
from bqsim_jax.runtime.pools import one_blas_thread
from bqsim_jax.runtime.progress import Progress, progress_bar


def run_jobs(jobs: Sequence[Job[Result]], progress: bool = False, sweeps: int = 0, wide: bool = False) -> list[Result]:
    """Run jobs to their ends. `wide` says that one chain has work enough for an accelerator."""
    from bqsim_jax.runtime import threads
    from bqsim_jax.runtime.settings import own_settings

    reuse_freed_memory()
    devices = batch_devices(wide) or cpus()[:1]
    with own_settings(float64=None), one_blas_thread(True), closing(Progress(progress, len(jobs), sweeps)) as bar:
        return threads.run_jobs(jobs, bar, thread_count(), devices)


def run_on_host(calls: Sequence[Callable[[], Result]], progress: bool = False) -> list[Result]:
    """Make calls that need no device, and so no JAX."""
    reuse_freed_memory()
    with one_blas_thread(True), progress_bar(progress, iterable=calls, desc="Fitting", leave=False) as bar:
        return [call() for call in bar]
