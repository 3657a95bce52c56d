"""The paper's 70 simulation cells."""

import warnings
from pathlib import Path

import pandas as pd

import bqsim_jax as bq
from benchmarks.common import on_all_cores
from benchmarks.paper.run import Run
from bqsim_jax.runtime.machine import batch_devices

TAUS = (0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
# The slowest designs come first, so that the cores finish together.
SIZES = {
    "example3": (100, 200),
    "example4": (100, 200),
    "example1": (100, 200),
    "example2": (100, 200),
    "example5_sparse": (100,),
    "example5_dense": (100,),
}
QUICK_SIZES = {"example1": (100,), "example4": (100,)}


def _folder(run: Run, example: str, method: str) -> Path:
    return run.work / "cells" / f"{example}-{method.lower()}"


def _run_design(run: Run, method: str, example: str, sizes: tuple[int, ...]) -> None:
    taus, replicates = run.size((TAUS, 100), ((0.5, 0.9), 4))
    options = {"method": method, "out": _folder(run, example, method), "client": run.client, "progress": False}
    with warnings.catch_warnings(action="always", category=bq.FitWarning):  # a pool's workers would hide them
        bq.study(example, sizes, taus, replicates, **options, **run.sampling)
    print(f"{example}: done", flush=True)


def run_cells(run: Run, method: str) -> None:
    """Run or resume every cell for one method. Both methods see the same data sets.

    QSIM is mostly Python, which threads cannot share out, so on a CPU each of its designs has a process.
    """
    jobs = [(run, method, *design) for design in run.size(SIZES, QUICK_SIZES).items()]
    if method == "BQSIM" or run.client or batch_devices(wide=True):
        for job in jobs:
            _run_design(*job)
    else:
        on_all_cores(_run_design, jobs)


def stored_cells(run: Run) -> pd.DataFrame:
    """Every replicate that has been stored so far."""
    folders = [_folder(run, example, method) for example in sorted(SIZES) for method in ("BQSIM", "QSIM")]
    found = [bq.load_study(folder).replicates() for folder in folders if (folder / "batches").is_dir()]
    if not any((table["method"] == "BQSIM").any() for table in found):
        raise bq.InputError(f"{run.work} holds no cells yet. Run the stage bqsim-cells first.")
    return pd.concat(found, ignore_index=True)
