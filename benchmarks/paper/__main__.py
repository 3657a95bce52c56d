"""Reproduce the paper. A run that is stopped resumes where it was."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib

import bqsim_jax as bq
from benchmarks.paper.cells import run_cells
from benchmarks.paper.chains import write_figures
from benchmarks.paper.checks import write_checks
from benchmarks.paper.cyclones import write_cyclones
from benchmarks.paper.run import Run
from benchmarks.paper.tables import write_tables
from bqsim_jax.results.plots.style import settings

ROOT = Path(__file__).parents[2]
# A stage returns False if it had to be skipped.
STAGES: dict[str, Callable[[Run], bool | None]] = {
    "bqsim-cells": partial(run_cells, method="BQSIM"),
    "qsim-cells": partial(run_cells, method="QSIM"),
    "figures": write_figures,
    "checks": write_checks,
    "cyclones": write_cyclones,
    "tables": write_tables,
}
# These keep their fits, so their time adds up over sittings until they finish, and then stands.
RESUMED = ("bqsim-cells", "qsim-cells", "checks")


def run_stage(run: Run, stage: str) -> None:
    print(f"== {stage}", flush=True)
    before = run.times().get(stage, {}) if stage in RESUMED else {}
    started, finished = time.perf_counter(), False
    try:
        finished = STAGES[stage](run) is not False
    finally:
        seconds = time.perf_counter() - started
        if not before.get("finished"):
            run.record_time(stage, before.get("seconds", 0) + seconds, finished)
    print(f"{stage}: {seconds:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STAGES, help="run these stages, even if they have finished")
    parser.add_argument("--quick", action="store_true", help="a smoke test: few cells, replicates and draws")
    parser.add_argument("--work", type=Path, help="folder of working files (default out/paper)")
    parser.add_argument("--results", type=Path, help="folder of tables and figures (default docs/reproduction)")
    parser.add_argument("--scheduler", help="address of a Dask scheduler to run the cells on")
    args = parser.parse_args()
    work = args.work or ROOT / "out" / ("paper-quick" if args.quick else "paper")
    results = args.results or (work / "results" if args.quick else ROOT / "docs" / "reproduction")
    run = Run(work, results, args.quick, args.scheduler)
    finished = {stage for stage, entry in run.times().items() if entry["finished"]} - {"tables"}
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        with matplotlib.rc_context(settings()):
            for stage in args.only or [stage for stage in STAGES if stage not in finished]:
                run_stage(run, stage)
    except bq.InputError as error:
        sys.exit(f"Error: {error}")
    print(f"Tables and figures are in {results}")


if __name__ == "__main__":
    main()
