"""A default fit from a cold start, against a process that does next to nothing; and two cores against one."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

from benchmarks import common
from bqsim_jax.engine.run import sample
from bqsim_jax.engine.task import Settings
from bqsim_jax.model.spec import resolve

BASELINE = "import jax, pandas; jax.jit(lambda a: a + 1)(1.0).block_until_ready()"
FIT = """
import numpy as np, pandas as pd, bqsim_jax as bq
from bqsim_jax.studies.designs import example1
data = example1(np.random.default_rng(0), 200, 0.5)
assert bq.fit(pd.DataFrame(data.x, columns=list("abc")), data.y).converged
"""
ROUNDS = 3


def _process_seconds(code: str, cache: str | None = None) -> float:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    if cache:
        environment |= {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def _four_chains(cores: int, draws: int, rounds: int) -> float:
    """Seconds for four chains in a process that may use only this many cores."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    task, settings, times = common.task("example1", 200, 0.5, 0), Settings(resolve("paper"), draws=draws), []
    for _ in range(rounds + 1):  # the first compiles
        began = time.perf_counter()
        sample([task], settings)
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def main(quick: bool) -> None:
    rounds = 1 if quick else ROUNDS
    with tempfile.TemporaryDirectory() as cache:
        _process_seconds(FIT, cache)
        times = [
            [_process_seconds(BASELINE), _process_seconds(FIT), _process_seconds(FIT, cache)] for _ in range(rounds)
        ]
    baseline, cold, warm = np.median(times, axis=0)
    rows = [("JAX, pandas and one addition", baseline, 1), ("default fit", cold, cold / baseline)]
    rows.append(("default fit, warm cache", warm, warm / baseline))
    if not quick and hasattr(os, "sched_setaffinity") and len(os.sched_getaffinity(0)) > 1:
        one, two = (common.in_new_process(_four_chains, cores, 5000, rounds) for cores in (1, 2))
        rows += [("four chains of 5,000, one core", one, 1), ("four chains of 5,000, two cores", two, one / two)]
    common.report("startup", pd.DataFrame(rows, columns=["run", "seconds", "ratio"]), not quick)
