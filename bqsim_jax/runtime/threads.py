"""The runner of long chains: each chain on a thread of its own, as XLA releases the interpreter while a block runs."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from typing import Any

import jax
import numpy as np

from bqsim_jax.runtime import programs
from bqsim_jax.runtime.constants import Resident, constant
from bqsim_jax.runtime.jobs import Advanced, Job, Result, Run
from bqsim_jax.runtime.pools import POLL_SECONDS, results, thread_pool
from bqsim_jax.runtime.progress import Progress
from bqsim_jax.runtime.settings import own_settings


def _compiled(run: Run, device: Any, *arguments: Any) -> Any:
    if device.platform == "cpu":
        return programs.for_one_chain(run.program, *arguments)
    return programs.for_accelerator(run.program, device, *arguments)


def _run_chain(
    run: Run, shared: Any, device: Any, chain: int, stop: threading.Event, progress: Progress
) -> tuple[Any, np.ndarray]:
    state, compiled, ahead = run.states[chain], None, 1
    kept: list[np.ndarray] = []
    with own_settings():
        while len(kept) < run.blocks:
            if stop.is_set():
                raise CancelledError
            noises = [run.noise(chain, block) for block in range(len(kept), min(len(kept) + ahead, run.blocks))]
            compiled = compiled or _compiled(run, device, shared, state, noises[0])
            began, traces = time.perf_counter(), []
            for noise in noises:
                state, trace = compiled(shared, state, noise)
                traces.append(trace)
            trace.block_until_ready()
            # Queue short blocks several at a time, so that they need not wait for the interpreter in between.
            ahead = 1 + int(len(noises) * POLL_SECONDS / (time.perf_counter() - began))
            for trace in traces:
                kept.append(run.kept(len(kept), np.asarray(trace)))
            progress.advance(len(noises) * run.length)
        return jax.tree.map(np.asarray, state), np.concatenate(kept)


class Cores:
    """Threads that advance chains. Once it is closed, they stop at the end of their block."""

    def __init__(self, count: int, progress: Progress, devices: list[Any]) -> None:
        self.pool, self.stop, self.progress = thread_pool(count), threading.Event(), progress
        self._devices = devices[:1] if devices[0].platform == "cpu" else devices
        self._resident = Resident()

    def _place(self, shared: Any, device: Any) -> Any:
        with own_settings():
            shared = jax.tree.map(lambda leaf: self._resident.copy(leaf, device) if constant(leaf) else leaf, shared)
            return jax.device_put(shared, device)

    def advance(self, run: Run) -> Advanced:
        """Take its chains to the end of the run. They take the devices in turn."""
        places = [(self._place(run.shared, device), device) for device in self._devices[: len(run.states)]]
        chains = [
            self.pool.submit(_run_chain, run, *places[chain % len(places)], chain, self.stop, self.progress)
            for chain in range(len(run.states))
        ]
        states, traces = zip(*(chain.result() for chain in chains), strict=True)
        return Advanced(list(states), np.stack(traces))

    def close(self) -> None:
        """Stop, without waiting."""
        self.stop.set()
        self.pool.shutdown(wait=False, cancel_futures=True)


def _drive(job: Job[Result], cores: Cores, host: threading.Lock) -> Result:
    outcome: Any = None
    while not cores.stop.is_set():
        try:
            # A job's own work is many small NumPy calls, which only slow down if threads take turns.
            with host, own_settings(float64=None):
                run = job.send(outcome)
        except StopIteration as end:
            cores.progress.finish_task()
            return end.value
        cores.progress.plan(len(run.states) * run.blocks * run.length)
        outcome = cores.advance(run)
    raise CancelledError


def run_jobs(jobs: Sequence[Job[Result]], progress: Progress, threads: int, devices: list[Any]) -> list[Result]:
    """Run the jobs to their ends. After an error or a Ctrl-C, threads stop at the end of their block."""
    # A driver mostly waits for its chains, so one spare keeps the cores busy while another prepares.
    host, drivers = threading.Lock(), thread_pool(threads + (threads > 1))
    try:
        with closing(Cores(threads, progress, devices)) as cores:
            return results([drivers.submit(_drive, job, cores, host) for job in jobs], progress.draw)
    finally:
        drivers.shutdown(wait=False, cancel_futures=True)
