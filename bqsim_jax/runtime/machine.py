"""What this process may use: cores and memory within a container's quota, a cache folder, and accelerators."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bqsim_jax.errors import InputError
from bqsim_jax.runtime.forks import require_jax

CGROUP = Path("/sys/fs/cgroup")
DEVICES = ("auto", "cpu", "gpu")
WORKER_KILLED_AT = 0.95  # of a Dask worker's memory limit
REUSED_BYTES = 30 * 2**20  # glibc keeps blocks of up to 32 MB
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # the numbers by which mallopt knows its settings


def _words(*names: str) -> list[str]:
    """The words of these control-group files, or none if one is missing."""
    try:
        return [word for name in names for word in (CGROUP / name).read_text().split()]
    except OSError:
        return []


def thread_count() -> int:
    """BQSIM_THREADS if it is set, else the cores that this process may use."""
    if asked := os.environ.get("BQSIM_THREADS"):
        if not asked.isdecimal() or int(asked) < 1:
            raise InputError(f"BQSIM_THREADS must be a positive whole number, not {asked!r}. Correct it or unset it.")
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _words("cpu.max") or _words("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    return min(cores, -(-int(quota[0]) // int(quota[1]))) if quota and quota[0].isdecimal() else cores


def _dask_worker() -> Any:
    """The worker whose task this thread is running, or None."""
    if get_worker := getattr(sys.modules.get("distributed"), "get_worker", None):
        with suppress(ValueError):
            return get_worker()
    return None


def free_bytes() -> int:
    """Memory on the host; in a Dask task, no more than one thread's share of what its worker has left.

    Files that a container merely has in its page cache do not count against it.
    """
    import psutil

    free = psutil.virtual_memory().available
    words = _words("memory.max", "memory.current", "memory.stat") or _words(
        "memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"
    )
    if words and words[0].isdecimal():
        counts = dict(zip(words[2::2], words[3::2], strict=True))
        cached = counts.get("total_inactive_file", counts.get("inactive_file", 0))
        free = min(free, int(words[0]) - int(words[1]) + int(cached))
    if (worker := _dask_worker()) and (limit := worker.memory_manager.memory_limit):
        left = max(int(WORKER_KILLED_AT * limit) - psutil.Process().memory_info().rss, 0)
        free = min(free, left // worker.state.nthreads)
    return free


@cache
def reuse_freed_memory() -> None:
    """Once glibc has seen so large a block freed, it keeps one chunk's memory for the next, and saves page faults.

    MALLOC_TRIM_THRESHOLD_, which Dask sets for its workers, stops it from learning that, so it is told. A user who
    sets MALLOC_MMAP_THRESHOLD_ as well keeps both.
    """
    np.empty(REUSED_BYTES, np.uint8)
    stopped = "MALLOC_TRIM_THRESHOLD_" in os.environ and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if stopped and sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, REUSED_BYTES)
        mallopt(M_TRIM_THRESHOLD, 2 * REUSED_BYTES)


def device_bytes(device: Any) -> int:
    """The memory that JAX may use on a device, or what is free on the host if it has none of its own."""
    return (device.memory_stats() or {}).get("bytes_limit") or free_bytes()


def free_device_bytes(device: Any) -> int:
    """Memory on a device, or on the host if it has none of its own."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats["bytes_in_use"] if "bytes_limit" in stats else free_bytes()


def is_out_of_memory(error: Exception) -> bool:
    """Whether XLA could not allocate. Its message tells, as JAX raises that under more than one type."""
    return "RESOURCE_EXHAUSTED" in str(error)


def is_device_error(error: Exception) -> bool:
    """Whether XLA failed to compile or run a program. Work that needs no JAX does not import it to ask."""
    jax = sys.modules.get("jax")
    return jax is not None and (isinstance(error, jax.errors.JaxRuntimeError) or is_out_of_memory(error))


def user_cache() -> Path:
    """The package's folder where this system keeps a user's caches."""
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    usual = {"win32": "AppData/Local", "darwin": "Library/Caches"}.get(sys.platform, ".cache")
    return Path(os.environ.get(variable) or Path.home() / usual) / "bqsim-jax"


def cpus() -> list[Any]:
    """JAX's CPU devices, unless it has been told to use other platforms only."""
    import jax

    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []


def accelerators() -> list[Any]:
    """Those that are sure to have float64, which TPUs and Apple's GPUs are not."""
    import jax

    return [device for device in jax.local_devices() if device.platform == "gpu"]


def batch_devices(wide: bool) -> list[Any]:
    """The devices on which work is to run; or none, for threads on the CPU.

    Only `wide` work gains from an accelerator, as the steps of one chain must follow each other.
    """
    require_jax()
    device, forced = os.environ.get("BQSIM_DEVICE") or "auto", os.environ.get("BQSIM_BATCH")
    if device not in DEVICES:
        raise InputError(f"BQSIM_DEVICE must be one of {', '.join(DEVICES)}, not {device!r}.")
    if forced not in (None, "", "vmap"):
        raise InputError(f'BQSIM_BATCH must be "vmap" or unset, not {forced!r}.')
    found = [] if device == "cpu" and cpus() else accelerators()
    if device == "gpu" and not found:
        raise InputError('BQSIM_DEVICE is "gpu", but JAX finds none with float64. Run `bqsim doctor`, or unset it.')
    if not found and not cpus():
        raise InputError('JAX may use no device that has float64. Add "cpu" to JAX_PLATFORMS, or unset it.')
    if found and (wide or forced or device == "gpu" or not cpus()):
        return found
    return cpus() if forced else []
