"""Two cores against one."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context

import numpy as np
import pandas as pd

from benchmarks import common
from bqsim_jax.model.spec import resolve
from bqsim_jax.samplers.settings import Settings

ROUNDS = 15
# Rows and draws of the fits timed on one core and on two. The host's serial work weighs most on the first.
CORE_FITS = ((200, 5000), (5000, 500))


def _use_cores(cores: list[int]) -> None:
    os.sched_setaffinity(0, cores)
    os.environ["BQSIM_THREADS"] = str(len(cores))


def _four_chains(n: int, draws: int) -> float:
    task, began = common.task("example1", n, 0.5, 0), time.perf_counter()
    common.by_long_chains(task, Settings(resolve("paper"), draws=draws))
    return time.perf_counter() - began


def _at_once(fit: tuple[int, int], *pools: ProcessPoolExecutor) -> float:
    """Seconds for each four chains, when each of these processes runs four."""
    futures = [pool.submit(_four_chains, *fit) for pool in pools]
    return float(np.mean([future.result() for future in futures]) / len(pools))


def _one_core_and_two(fit: tuple[int, int]) -> np.ndarray:
    """Median seconds for four chains: on one core, on two, and in two processes with a core each.

    The last share nothing, so they show the most that the machine's second core can give. The three take turns, so that
    a drift in its speed hits all.
    """
    first, second = sorted(os.sched_getaffinity(0))[:2]
    with ExitStack() as stack:
        one, other, both = (
            stack.enter_context(ProcessPoolExecutor(1, get_context("spawn"), _use_cores, (cores,)))
            for cores in ([first], [second], [first, second])
        )
        times = [[_at_once(fit, *pools) for pools in ([one], [both], [one, other])] for _ in range(1 + ROUNDS)]
    return np.median(times[1:], axis=0)  # the first round compiles


def main(quick: bool) -> None:
    if quick or not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < 2:
        return
    rows = [(*fit, *_one_core_and_two(fit)) for fit in CORE_FITS]
    table = pd.DataFrame(rows, columns=["n", "draws", "one_core", "two_cores", "two_processes"])
    common.report("cores", table.eval("ratio = one_core / two_cores \n most = one_core / two_processes"))
