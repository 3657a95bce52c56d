"""The time of random effects as the groups grow, and of a survival fit over an uncensored one."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks import common
from benchmarks.incomplete import simulations

SEEDS = 5


def _seconds(formula: str, rows: pd.DataFrame) -> float:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=bq.FitWarning):
        bq.fit(formula, rows, progress=False)
    return time.perf_counter() - began


def _of_groups(groups: int) -> dict[str, Any]:
    case = simulations.grouped(groups, 10, np.random.default_rng(0))
    seconds = [_seconds(case.formula, case.rows) for _ in range(2)][-1]
    return {"fit": f"{groups:,} groups of 10", "seconds": seconds, "peak_megabytes": common.peak_megabytes()}


def _of_survival() -> list[dict[str, Any]]:
    cases = [simulations.censored(0.3, 0.0, np.random.default_rng(seed)) for seed in range(SEEDS)]
    formulas = {"uncensored": "I(exp(y)) ~ a + b + c", "30% censored": cases[0].formula}
    return [
        {"fit": name, "seconds": np.median([_seconds(formula, case.rows) for case in 2 * cases][SEEDS:])}
        for name, formula in formulas.items()
    ]


def table(_: int) -> pd.DataFrame:
    """One tau, at its second call. Each ratio is to the row above."""
    rows = [common.in_new_process(_of_groups, groups) for groups in (200, 2000)] + common.in_new_process(_of_survival)
    table = pd.DataFrame(rows)
    return table.assign(ratio=(table["seconds"] / table["seconds"].shift()).where(table.index % 2 == 1))
