"""A pure program over many inputs: one at a time on each CPU core, or under `vmap` on each of several devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bqsim_jax.runtime import machine, programs
from bqsim_jax.runtime.jobs import Program, Result
from bqsim_jax.runtime.pools import one_blas_thread, results, thread_pool
from bqsim_jax.runtime.settings import own_settings

MEMORY_SHARE = 0.5  # of a device's memory, that one call may take
# The most lanes on a device. A CPU is a device only in tests and benchmarks, and gains nothing from more.
MOST_LANES, MOST_CPU_LANES = 128, 8


def on_cores(function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """`map` with a thread for each core. After an error or a Ctrl-C, no further item is begun."""
    machine.reuse_freed_memory()
    with one_blas_thread(of_jax=True):
        pool = thread_pool(machine.thread_count())
        try:
            return results([pool.submit(function, item) for item in items])
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def call_on_cpu(program: Program, common: Any, own: Any, float64: bool) -> Any:
    """`program(common, own)` in this thread, as NumPy arrays."""
    with own_settings(float64):
        return jax.device_get(programs.for_one_core(program, common, own)(common, own))


def lanes_on(device: Any, lane_bytes: int, most: int = MOST_LANES) -> int:
    """How many inputs a device takes at once. It depends on all its memory, so that results can be repeated."""
    if device.platform == "cpu":
        return min(most, MOST_CPU_LANES)
    fitting = int(MEMORY_SHARE * machine.device_bytes(device) // lane_bytes)
    return min(most, 1 << max(fitting.bit_length() - 1, 0))


def call_on_devices(
    program: Program, common: Any, inputs: Sequence[Any], float64: bool, devices: list[Any], lanes: int
) -> list[Any]:
    """`program(common, own)` for each input, as NumPy arrays. The lanes are halved until a call fits in memory."""
    while True:
        try:
            return _call_in_lanes(program, common, inputs, float64, devices, lanes)
        except Exception as error:
            if lanes == 1 or not machine.is_out_of_memory(error):
                raise
        lanes //= 2


def _call_in_lanes(
    program: Program, common: Any, inputs: Sequence[Any], float64: bool, devices: list[Any], lanes: int
) -> list[Any]:
    """Each call is padded to this many lanes on each device."""
    mesh = Mesh(np.array(devices), ("lane",))
    width, outputs = lanes * len(devices), []
    sharded = NamedSharding(mesh, PartitionSpec("lane"))
    with own_settings(float64), one_blas_thread(of_jax=True):
        common = jax.device_put(common, NamedSharding(mesh, PartitionSpec()))
        for first in range(0, len(inputs), width):
            some = list(inputs[first : first + width])
            stack = jax.tree.map(lambda *leaves: np.array(leaves), *some, *some[:1] * (width - len(some)))
            stack = jax.device_put(stack, sharded)
            leaves, structure = jax.tree.flatten(
                jax.device_get(programs.for_devices(program, sharded, common, stack)(common, stack))
            )
            outputs += [jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves]) for lane in range(len(some))]
    return outputs
