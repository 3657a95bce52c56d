"""A study's time against the paper's protocol, and its peak memory at 100 and at 1,000 replicates.

    python -m benchmarks.study_speed

Each measurement has a process of its own. The cell is Example 1 with n = 200 at tau 0.5. The paper's protocol is one
chain of the collapsed sampler, 10,000 sweeps of warm-up and 10,000 kept. It is timed on one replicate for each core,
run side by side and without its compilation, and scaled to the cell.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import bqsim_jax as bq
from benchmarks import common
from benchmarks.common import in_new_process, machine
from bqsim_jax.engine.threads import thread_count

RESULT = Path(__file__).parent / "results" / "study_speed.json"
# The two memory runs fit 1,100 data sets between them, so they use small data and short chains.
MEMORY_RUN = {"n": 100, "warmup": 100, "draws": 250}


def _cell(replicates: int, **options: Any) -> dict[str, float]:
    warnings.simplefilter("ignore", bq.FitWarning)  # the count of unconverged replicates is in the result
    started = time.perf_counter()
    table = bq.study("example1", replicates=replicates, progress=False, **{"n": 200} | options).table()
    seconds = time.perf_counter() - started
    figures = {name: float(table[name].mean()) for name in ("index_ess", "ess", "mse", "unconverged", "failed")}
    return {"replicates": replicates, "seconds": seconds} | figures


def timed(replicates: int, **options: Any) -> dict[str, float]:
    """A cell from a cold start, and then the same cell with everything compiled."""
    cold = _cell(replicates, **options)
    return _cell(replicates, **options) | {"cold_seconds": cold["seconds"]}


def protocol(sweeps: int) -> dict[str, float]:
    options = {"sampler": "collapsed", "chains": 1}
    _cell(1, **options, warmup=sweeps // 20, draws=sweeps // 20)  # compiles
    return _cell(thread_count(), **options, warmup=sweeps // 2, draws=sweeps // 2)


def peak_megabytes(replicates: int) -> float:
    _cell(replicates, **MEMORY_RUN)
    return common.peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a smoke test with tiny runs, which writes no file")
    quick = parser.parse_args().quick
    replicates, sweeps = (2, 200) if quick else (100, 20_000)

    paper = in_new_process(protocol, sweeps)
    scaled = paper["seconds"] * replicates / paper["replicates"]
    print(f"Paper's protocol: {scaled:.0f} s a cell (scaled), median index ESS {paper['index_ess']:.0f}", flush=True)
    ours = in_new_process(timed, replicates)
    ours |= {"speed_up": scaled / ours["seconds"], "cold_speed_up": scaled / ours["cold_seconds"]}
    print(
        f"Study: {ours['seconds']:.1f} s, median index ESS {ours['index_ess']:.0f}: {ours['speed_up']:.0f} times "
        f"sooner ({ours['cold_speed_up']:.0f} times with our imports and compilation)",
        flush=True,
    )
    peaks = {count: in_new_process(peak_megabytes, count) for count in (replicates, 10 * replicates)}
    ratio = peaks[10 * replicates] / peaks[replicates]
    listed = ", ".join(f"{peak:.0f} MB at {count:,} replicates" for count, peak in peaks.items())
    print(f"Peak memory: {listed}: {ratio:.2f} times")
    if not quick:
        result = {"machine": machine(), "protocol": paper | {"cell_seconds": scaled}, "study": ours}
        RESULT.parent.mkdir(exist_ok=True)
        RESULT.write_text(
            json.dumps(result | {"peak_megabytes": peaks, "memory_run": MEMORY_RUN, "memory_ratio": ratio}, indent=1)
            + "\n"
        )


if __name__ == "__main__":
    main()
