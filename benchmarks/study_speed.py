"""A study's time against the paper's protocol; its peak memory; and the host's time on the accelerator's path.

    python -m benchmarks.study_speed

Each measurement has a process of its own. Cells have n = 200. The paper's protocol is one chain of the collapsed
sampler on Example 1, 10,000 sweeps of warm-up and 10,000 kept; its cost hardly depends on the example or tau. It is
timed on one replicate for each core, run side by side and without its compilation, and scaled to the cell.
"""

import argparse
import os
import time
import warnings
from collections import Counter
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks import common
from benchmarks.common import in_new_process
from bqsim_jax.approximate.search import QUANTILE_STEPS, SQUARED_STEPS
from bqsim_jax.fitting.run import sample
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime import programs
from bqsim_jax.runtime.machine import thread_count
from bqsim_jax.samplers.plans import plan_for
from bqsim_jax.samplers.settings import Settings

ROWS, PAPER = 200, resolve("paper")
MAIN_CELL = ("example1", 0.5)
OTHER_CELLS = [(f"example{number}", tau) for number in (4, 2, 3) for tau in (0.25, 0.75)]


def _cell(example: str, tau: float, replicates: int, model: str = "paper") -> dict[str, Any]:
    warnings.simplefilter("ignore", bq.FitWarning)  # the count of unconverged replicates is in the result
    started = time.perf_counter()
    table = bq.study(example, ROWS, tau, replicates, model=model, progress=False).table()
    seconds = time.perf_counter() - started
    figures = {name: float(table[name].iloc[0]) for name in ("index_ess", "unconverged", "failed")}
    return {"example": example, "tau": tau, "replicates": replicates, "seconds": seconds} | figures


def cold_and_compiled(replicates: int) -> list[dict[str, Any]]:
    """The main cell from an empty cache; and then each cell with everything compiled."""
    rows = [{"run": "empty cache"} | _cell(*MAIN_CELL, replicates) | {"peak_megabytes": common.peak_megabytes()}]
    for cell in (MAIN_CELL, *OTHER_CELLS):
        _cell(*cell, replicates)
        rows.append({"run": "compiled"} | _cell(*cell, replicates))
    return rows


def large(replicates: int) -> dict[str, Any]:
    return {"run": "large, empty cache"} | _cell(*MAIN_CELL, replicates) | {"peak_megabytes": common.peak_megabytes()}


def on_devices(replicates: int) -> dict[str, Any]:
    """The host has all the time that goes neither to compiling a program nor to waiting for one."""
    os.environ["BQSIM_BATCH"] = "vmap"
    spent: Counter = Counter()
    for_devices = programs.for_devices

    def clocked(*arguments: Any) -> Any:
        def call(*values: Any) -> Any:
            began = time.perf_counter()
            result = jax.block_until_ready(for_devices(*arguments)(*values))
            spent["device"] += time.perf_counter() - began
            return result

        return call

    _cell(*MAIN_CELL, 1)  # imports
    with patch.object(programs, "for_devices", clocked):
        row = _cell(*MAIN_CELL, replicates)
    return {"run": "accelerator's path"} | row | {"host_ms": 1000 * (row["seconds"] - spent["device"]) / replicates}


def both_models(replicates: int) -> list[dict[str, Any]]:
    """The main cell under each model, twice, by the path that this machine takes."""
    return [
        {"model": model, "run": run} | _cell(*MAIN_CELL, replicates, model)
        for model in ("paper", "calibrated")
        for run in ("first", "second")
    ]


def protocol(sweeps: int) -> dict[str, Any]:
    tasks = [common.task(MAIN_CELL[0], ROWS, MAIN_CELL[1], seed) for seed in range(thread_count())]
    sample(tasks[:1], Settings(PAPER, "collapsed", 1, sweeps // 20, sweeps // 20))  # compiles
    started = time.perf_counter()
    found = sample(tasks, Settings(PAPER, "collapsed", 1, sweeps // 2, sweeps // 2, largest_basis=48, brief=True))
    row = {"run": "paper's protocol", "replicates": len(tasks), "seconds": time.perf_counter() - started}
    return row | {"index_ess": np.median([draws.info["index_ess"] for draws in found])}


def serial_gradients() -> int:
    """At the first effort: the steps of the search, of expectation propagation, and of all trajectories."""
    plan, lengths = plan_for(Settings(PAPER), 0)
    return SQUARED_STEPS + QUANTILE_STEPS + plan.resolution.steps + lengths.sweeps(plan.kept) * lengths.steps


def paper_model(replicates: int, sweeps: int) -> pd.DataFrame:
    rows = [in_new_process(protocol, sweeps), *in_new_process(cold_and_compiled, replicates)]
    rows += [in_new_process(on_devices, 10 * replicates), in_new_process(large, 100 * replicates)]
    table = pd.DataFrame(rows)
    each = table["seconds"] / table["replicates"]
    return table.assign(speed_up=each[0] / each, serial_gradients=serial_gradients())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a smoke test with tiny runs, which writes no file")
    parser.add_argument("--only", choices=["paper", "default"], help="the studies of this model alone")
    args = parser.parse_args()
    os.environ["BQSIM_CACHE"] = "0"  # so that a cold start is one
    replicates, sweeps = (2, 200) if args.quick else (100, 20_000)

    if args.only != "default":
        common.report("study_speed", paper_model(replicates, sweeps), not args.quick)
    if args.only != "paper":
        common.report("study_speed_default", pd.DataFrame(in_new_process(both_models, replicates)), not args.quick)


if __name__ == "__main__":
    main()
