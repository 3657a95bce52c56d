"""Whole scripts, each in a new process with an empty cache, beside the same script with boosting."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

from benchmarks import common

ROUNDS = 3
THREE_TAUS = """
import numpy as np, pandas as pd
rng, taus = np.random.default_rng(0), [0.1, 0.5, 0.9]
x = pd.DataFrame(rng.random((500, 3)), columns=list("abc"))
y = np.sin(1.9 * x.sum(axis=1) - 1.3) + 0.1 * rng.normal(size=500)
"""
SIX_MODELS = """
from sklearn.datasets import load_diabetes
x, y = load_diabetes(return_X_y=True)
x, y, taus = x[:420, [2, 8, 3, 6, 0, 9]], y[:420], [0.1, 0.5, 0.9]
"""
OURS, BOOSTING = "import bqsim_jax as bq\n", "from sklearn.ensemble import HistGradientBoostingRegressor as Boosting\n"
SCRIPTS = {
    "three taus, fitted and predicted": {
        "boosting": THREE_TAUS
        + BOOSTING
        + "[Boosting(loss='quantile', quantile=t).fit(x, y).predict(x) for t in taus]",
        "bqsim": THREE_TAUS + OURS + "bq.fit(x, y, taus).predict(x)",
    },
    "six models": {
        "boosting": SIX_MODELS
        + BOOSTING
        + "[Boosting(loss='quantile', quantile=t).fit(x[:, :p], y) for p in range(1, 7) for t in taus]",
        "bqsim": SIX_MODELS + OURS + "[bq.fit(x[:, :p], y, taus) for p in range(1, 7)]",
    },
}


def _seconds(code: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"BQSIM_CACHE": cache, "JAX_ENABLE_COMPILATION_CACHE": "false"}
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True)
        return time.perf_counter() - began


def main(quick: bool) -> None:
    rows = []
    for script, codes in SCRIPTS.items():
        rounds = [{name: _seconds(code) for name, code in codes.items()} for _ in range(1 if quick else ROUNDS)]
        rows.append({"script": script} | dict(pd.DataFrame(rounds).median()))
    common.report("startup", pd.DataFrame(rows).eval("ratio = bqsim / boosting"), not quick)
