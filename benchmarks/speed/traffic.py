"""What the default model's batched path asks of a device and of the host. The counts are the same on any device.

The host has all the time that goes neither to compiling a wide program nor to waiting for one.
"""

import os
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from typing import Any
from unittest.mock import patch

import jax
import pandas as pd

import bqsim_jax as bq
from benchmarks import common
from bqsim_jax.runtime import lanes, programs, threads


def _traffic(job: Callable[[], Any], fits: int) -> dict[str, float]:
    found: Counter = Counter()
    wide, narrow = set(), set()
    for_batch, for_one_chain, device_put = programs.for_batch, programs.for_one_chain, jax.device_put
    advance, start = lanes.Lanes.advance, threads.Cores.start

    @cache
    def clocked(compiled: Any) -> Any:
        def call(*values: Any) -> Any:
            began = time.perf_counter()
            result = jax.block_until_ready(compiled(*values))
            found.update(calls=1, device=time.perf_counter() - began)
            return result

        wide.add(compiled)
        return update_wrapper(call, compiled, ["memory_analysis"], [])

    def timed(*arguments: Any) -> Any:
        began, compiled = time.perf_counter(), for_batch(*arguments)
        found["compiling"] += time.perf_counter() - began
        return clocked(compiled)

    def noted(*arguments: Any) -> Any:
        narrow.add(compiled := for_one_chain(*arguments))
        return compiled

    def weighed(tree: Any, where: Any) -> Any:
        if isinstance(where, jax.sharding.NamedSharding):  # the host's own chains upload nothing
            found["uploaded"] += sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
        return device_put(tree, where)

    def on_device(self: Any, runs: list[Any], *others: Any) -> Any:
        found["device_blocks"] += sum(run.blocks for run in runs)
        return advance(self, runs, *others)

    def on_host(self: Any, run: Any) -> Any:
        found["host_blocks"] += run.blocks
        return start(self, run)

    with (
        patch.dict(os.environ, BQSIM_BATCH="vmap"),
        patch.multiple(programs, for_batch=timed, for_one_chain=noted),
        patch.object(jax, "device_put", weighed),
        patch.object(lanes.Lanes, "advance", on_device),
        patch.object(threads.Cores, "start", on_host),
    ):
        began = time.perf_counter()
        job()
        seconds = time.perf_counter() - began - found["compiling"]
    return {
        "device_calls": found["calls"],
        "device_programs": len(wide),
        "host_programs": len(narrow),
        "uploaded_megabytes": found["uploaded"] / 2**20,
        "sweeps_on_device": found["device_blocks"] / (found["device_blocks"] + found["host_blocks"]),
        "compiling_seconds": found["compiling"],
        "seconds": seconds,
        "host_share": 1 - found["device"] / seconds,
        "host_milliseconds_a_fit": 1000 * (seconds - found["device"]) / fits,
    }


def main(quick: bool) -> None:
    resamples, replicates = (2, 2) if quick else (40, 1000)
    with warnings.catch_warnings(action="ignore", category=bq.FitWarning):
        fit = bq.fit("progression ~ .", bq.datasets.load_diabetes(), progress=False)
        rows = [
            {"job": "bootstrap", "fits": resamples}
            | _traffic(partial(fit.bootstrap, resamples, progress=False), resamples)
        ]
        study = partial(bq.study, "example1", 200, 0.5, replicates, model="calibrated", progress=False)
        rows.append({"job": "study, calibrated", "fits": replicates} | _traffic(study, replicates))
    common.report("traffic", pd.DataFrame(rows), not quick)
