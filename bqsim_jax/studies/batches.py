"""How many data sets go in a batch, and how a batch survives a bad one."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from bqsim_jax.errors import InputError
from bqsim_jax.fitting.batch import is_pure
from bqsim_jax.fitting.run import task_bytes
from bqsim_jax.runtime.machine import batch_devices, free_bytes, free_device_bytes, is_device_error, thread_count
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.studies.baseline.batch import qsim_bytes

Item = TypeVar("Item")
Result = TypeVar("Result")

# The share of free memory that one batch may take.
MEMORY_SHARE = 0.25
# On a CPU a batch only has to keep the threads busy past its slowest member. Small ones are saved sooner.
CPU_BATCH, FITS_PER_THREAD = 50, 4
# Beyond this an accelerator is full, and a longer batch only puts more work at risk.
LANES_PER_DEVICE = 1024


def batch_size(shape: tuple[int, ...], method: str, settings: Settings) -> int:
    """The number of data sets of this shape that this machine should fit at once."""
    n, p = shape
    each = qsim_bytes(n, p) if method == "QSIM" else task_bytes(n, p, settings)
    free, devices = free_bytes(), batch_devices(wide=True) if method == "BQSIM" and is_pure(settings) else []
    if devices:
        useful = LANES_PER_DEVICE * len(devices)
        free = min(free, free_device_bytes(devices[0]) * len(devices))
    elif method == "BQSIM" and settings.dense:
        useful = thread_count()  # a dense fit takes long enough to be worth saving at once
    else:
        useful = max(CPU_BATCH, FITS_PER_THREAD * thread_count())
    return max(1, min(useful, int(MEMORY_SHARE * free // each)))


def isolating(
    run: Callable[[Sequence[Item]], Sequence[Result]], tasks: Sequence[Item], together: int = 1
) -> list[Result | Exception]:
    """Run tasks as one batch. If that fails, halve it until each error belongs to one task, or one run of so many."""
    try:
        return list(run(tasks)) if tasks else []
    except InputError:  # about the settings, so no task would do better
        raise
    except Exception as error:
        if is_device_error(error):  # no task is to blame, and the lanes have been halved already
            raise
        if len(tasks) == together:
            return [error] * together
    half = len(tasks) // together // 2 * together
    return isolating(run, tasks[:half], together) + isolating(run, tasks[half:], together)
