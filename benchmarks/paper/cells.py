"""The paper's 70 simulation cells."""

from pathlib import Path

import pandas as pd

import bqsim_jax as bq
from benchmarks.paper.run import Run

TAUS = (0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
# Designs with the same number of predictors are neighbours, and share their compiled samplers.
SIZES = {
    "example1": (100, 200),
    "example4": (100, 200),
    "example2": (100, 200),
    "example3": (100, 200),
    "example5_sparse": (100,),
    "example5_dense": (100,),
}
QUICK_SIZES = {"example1": (100,), "example4": (100,)}


def _folder(run: Run, example: str, method: str) -> Path:
    return run.work / "cells" / f"{example}-{method.lower()}"


def run_cells(run: Run, method: str) -> None:
    """Run or resume every cell for one method. Both methods see the same data sets."""
    for example, sizes in run.size(SIZES, QUICK_SIZES).items():
        taus, replicates = run.size((TAUS, 100), ((0.5, 0.9), 4))
        out = _folder(run, example, method)
        bq.study(example, sizes, taus, replicates, method=method, out=out, client=run.client, **run.sampling)


def stored_cells(run: Run) -> pd.DataFrame:
    """Every replicate that has been stored so far."""
    folders = [_folder(run, example, method) for example in sorted(SIZES) for method in ("BQSIM", "QSIM")]
    found = [bq.load_study(folder).replicates() for folder in folders if (folder / "batches").is_dir()]
    if not any((table["method"] == "BQSIM").any() for table in found):
        raise bq.InputError(f"{run.work} holds no cells yet. Run the stage bqsim-cells first.")
    return pd.concat(found, ignore_index=True)
