"""Run QSIM on many data sets: in threads on a CPU, under vmap and sharded on accelerators."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bqsim_jax.engine.task import Task
from bqsim_jax.studies.baseline.alternate import ANCHORS, SETTLED, Problem, Solution, solve
from bqsim_jax.studies.baseline.start import quantile_bandwidth, starting_direction

# Arrays with an entry for each pair of anchor and row that the solver holds at once, beside the design's 2p.
PAIR_ARRAYS = 16

solve_one = jax.jit(solve)
solve_stack = jax.jit(jax.vmap(solve))


def batched() -> bool:
    return os.environ.get("BQSIM_BATCH") == "vmap" or jax.default_backend() != "cpu"


def thread_count() -> int:
    return int(os.environ.get("BQSIM_THREADS") or os.cpu_count() or 1)


class Estimate(NamedTuple):
    """QSIM's answer on the standardised scale."""

    direction: np.ndarray  # x @ direction has sd 1
    knots: np.ndarray
    lines: np.ndarray
    bandwidth: float
    converged: bool

    def quantile(self, x: np.ndarray) -> np.ndarray:
        """The link at standardised rows: straight between the knots, and along the end slopes beyond them."""
        u = x @ self.direction
        beyond = u - np.clip(u, self.knots[0], self.knots[-1])
        slope = np.where(beyond < 0, self.lines[0, 1], self.lines[-1, 1])
        return np.interp(u, self.knots, self.lines[:, 0]) + slope * beyond


def qsim_bytes(n: int, p: int) -> int:
    """The memory that one data set takes while it is being solved."""
    return 8 * ANCHORS * n * (PAIR_ARRAYS + 2 * p)


def pose(task: Task) -> Problem:
    """A task's data with their starting direction and bandwidth."""
    start = starting_direction(task.x, task.y, task.tau)
    bandwidth = quantile_bandwidth(task.x @ start, task.y, task.tau)
    return Problem(task.x, task.y, np.array(task.tau), start, np.array(bandwidth))


def _estimate(problem: Problem, solution: Solution) -> Estimate:
    direction, knots, lines, change, _ = map(np.asarray, solution)
    return Estimate(direction, knots, lines, np.asarray(problem.bandwidth).item(), bool(change <= SETTLED))


def _run_one(task: Task) -> Estimate:
    problem = pose(task)
    with jax.enable_x64(True):
        return _estimate(problem, solve_one(problem))


def _run_stack(problems: list[Problem]) -> list[Estimate]:
    devices = jax.local_devices()
    lanes = problems + problems[:1] * (-len(problems) % len(devices))
    sharding = NamedSharding(Mesh(np.array(devices), ("lane",)), PartitionSpec("lane"))
    with jax.enable_x64(True):
        stack = jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *lanes), sharding)
        solutions = zip(*jax.device_get(solve_stack(stack)), strict=True)
    return [_estimate(problem, Solution(*parts)) for problem, parts in zip(problems, solutions, strict=False)]


def run_qsim(tasks: Sequence[Task]) -> list[Estimate]:
    """QSIM's estimate for each task. It uses x, y and tau alone, and nothing random."""
    if not batched():
        with ThreadPoolExecutor(thread_count()) as pool:
            return list(pool.map(_run_one, tasks))
    estimates: dict[int, Estimate] = {}
    for shape in {task.x.shape for task in tasks}:
        alike = [k for k, task in enumerate(tasks) if task.x.shape == shape]
        estimates.update(zip(alike, _run_stack([pose(tasks[k]) for k in alike]), strict=True))
    return [estimates[k] for k in range(len(tasks))]
