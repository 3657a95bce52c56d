"""Compilation: once for each program and shape, whichever thread asks first."""

import re
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bqsim_jax.runtime import cache, fusion, machine
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.settings import collector_paused

# Each is used if this XLA knows it. The first three keep a chain on one thread, so that its sums do not depend on the
# number of cores. The fourth runs operations one at a time, or batched LAPACK calls could take all of XLA's threads and
# wait for ever for more. The others make a sweep, and compilation, quicker.
CPU_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters" if jax.__version_info__ < (0, 12) else "xla_cpu_use_new_xtile_lowering": False,
}
# A program that is one kernel is then quicker both to compile and to run. The dense samplers would be slower.
KERNEL_OPTIONS = {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE", "xla_backend_optimization_level": 2}
# A wide program wants the matrix products that XLA takes from a library.
WIDE_OPTIONS = {name: value for name, value in CPU_OPTIONS.items() if name != "xla_cpu_experimental_ynn_fusion_type"}
# What a user's prior may do and a single kernel cannot. XLA would print an error before it raised one.
OUTSIDE_KERNELS = re.compile(r"stablehlo\.(sort|fft|triangular_solve|cholesky)|top_k|@lapack_")

_compiled: dict[Hashable, Any] = {}
_locks: dict[Hashable, threading.Lock] = {}
_unknown_options: set[str] = set()


def signature(program: Program, *arguments: Any) -> tuple[Any, ...]:
    """What two calls must share to share a compiled program."""
    leaves, structure = jax.tree.flatten(arguments)
    return (
        program,
        structure,
        tuple((np.shape(leaf), leaf.dtype if hasattr(leaf, "dtype") else type(leaf)) for leaf in leaves),
    )


def _lower(program: Program, arguments: tuple[Any, ...], device: Any, fused: bool) -> Any:
    place = jax.sharding.make_single_device_sharding(device)
    with fusion.fusing(fused), collector_paused():
        # The lambda is new each time, so that JAX does not reuse a trace that was made the other way.
        return jax.jit(lambda *values: program(*values), in_shardings=place).lower(*arguments)


def _compile_for_cpu(lowered: Any, wanted: dict[str, Any]) -> Any:
    while True:
        options = {name: value for name, value in wanted.items() if name not in _unknown_options}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            refused = {name for name in options if name in str(error)}
            if not refused:
                raise
            _unknown_options.update(refused)


def _path(key: tuple[Any, ...], devices: list[Any], fused: bool) -> Path | None:
    (block, options), rest = vars(key[0]).values(), key[1:]
    hardware = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    return cache.path_for(key[:2], block.__module__, block.__qualname__, options, rest, hardware, fused)


def _obtain(key: tuple[Any, ...], devices: list[Any], make: Callable[[], Any], fusible: bool) -> Any:
    """A fused program on disk is looked for first, as it spares an untested JAX its trial."""
    if fusible and (path := _path(key, devices, fused=True)) and (found := cache.load(path, devices)):
        return found
    return cache.obtain(_path(key, devices, fused=fusible and fusion.possible()), devices, make)


def _once(key: tuple[Any, ...], devices: list[Any], make: Callable[[], Any], fusible: bool = False) -> Any:
    """A compiled program: from memory, from disk, or made now. The key starts with a `signature`."""
    with _locks.setdefault(key, threading.Lock()):
        if key not in _compiled:
            _compiled[key] = _obtain(key, devices, make, fusible)
    return _compiled[key]


def for_one_chain(program: Program, *arguments: Any) -> Any:
    """The program compiled for the CPU at these arguments' shapes. Call it under `own_settings`."""
    device = machine.cpus()[0]

    def make() -> Any:
        lowered = _lower(program, arguments, device, fused=True)
        if not ("xla_cpu_small_call" in (text := lowered.as_text()) and OUTSIDE_KERNELS.search(text)):
            with suppress(jax.errors.JaxRuntimeError):  # something else in it cannot share a kernel
                kernel_options = KERNEL_OPTIONS if fusion.will_fuse(program.block) else {}
                return _compile_for_cpu(lowered, CPU_OPTIONS | kernel_options)
        return _compile_for_cpu(_lower(program, arguments, device, fused=False), CPU_OPTIONS)

    return _once(signature(program, *arguments), [device], make, fusible=True)


def for_one_core(program: Program, *arguments: Any) -> Any:
    """A program of wide operations, compiled for the CPU. Call it under `own_settings`."""
    device = machine.cpus()[0]

    def make() -> Any:
        return _compile_for_cpu(_lower(program, arguments, device, fused=False), WIDE_OPTIONS)

    return _once(signature(program, *arguments), [device], make)


def for_accelerator(program: Program, device: Any, *arguments: Any) -> Any:
    """The program compiled for one accelerator. Call it under `own_settings`."""
    key = (*signature(program, *arguments), device)
    return _once(key, [device], lambda: _lower(program, arguments, device, fused=False).compile())


def for_devices(program: Program, lanes: Any, common: Any, own: Any) -> Any:
    """`program(common, own)` for each of a stack, under `vmap` on each device's share of it."""
    devices, whole = list(lanes.mesh.devices.flat), jax.sharding.PartitionSpec()

    def make() -> Any:
        specs = {"in_specs": (whole, lanes.spec), "out_specs": lanes.spec}
        mapped = jax.shard_map(
            jax.vmap(lambda *each: program(*each), (None, 0)), mesh=lanes.mesh, **specs, check_vma=False
        )
        with collector_paused():
            lowered = jax.jit(mapped).lower(common, own)
        return _compile_for_cpu(lowered, WIDE_OPTIONS) if devices[0].platform == "cpu" else lowered.compile()

    return _once((*signature(program, common, own), tuple(devices)), devices, make)
