"""Whole scripts that fit three taus of 500 rows, each in a new process, against one that does next to nothing."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

from benchmarks import common

DATA = """
import numpy as np, pandas as pd
rng, taus = np.random.default_rng(0), [0.1, 0.5, 0.9]
x = pd.DataFrame(rng.random((500, 3)), columns=list("abc"))
y = np.sin(1.9 * x.sum(axis=1) - 1.3) + 0.1 * rng.normal(size=500)
"""
FIT = DATA + "import bqsim_jax as bq; bq.fit(x, y, taus, sampler={!r}).predict(x)"
BOOSTING = "from sklearn.ensemble import HistGradientBoostingRegressor as Boosting\n"
# In this order, with a cache that is empty at first.
SCRIPTS = {
    "JAX, pandas and one addition": "import jax, pandas; jax.jit(lambda a: a + 1)(1.0).block_until_ready()",
    "boosting": DATA + BOOSTING + "[Boosting(loss='quantile', quantile=tau).fit(x, y).predict(x) for tau in taus]",
    "first run ever": FIT.format("auto"),
    "second run": FIT.format("auto"),
    "variational": FIT.format("variational"),
}
# Six models of one table, with one to six predictors. They start from an empty cache too.
SIX = "from sklearn.datasets import load_diabetes; x, y = load_diabetes(return_X_y=True)\n"
SIX += "x, y, taus = x[:420, [2, 8, 3, 6, 0, 9]], y[:420], [0.1, 0.5, 0.9]\n"
SIX_MODELS = {
    "six models, boosting": SIX
    + BOOSTING
    + "[Boosting(loss='quantile', quantile=tau).fit(x[:, :p], y) for p in range(1, 7) for tau in taus]",
    "six models": SIX + "import bqsim_jax as bq; [bq.fit(x[:, :p], y, taus) for p in range(1, 7)]",
}
ROUNDS = 5


def _round(scripts: dict[str, str]) -> dict[str, float]:
    seconds = {}
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"BQSIM_CACHE": cache, "JAX_ENABLE_COMPILATION_CACHE": "false"}
        for name, code in scripts.items():
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True)
            seconds[name] = time.perf_counter() - began
    return seconds


def main(quick: bool) -> None:
    seconds = pd.DataFrame([_round(SCRIPTS) | _round(SIX_MODELS) for _ in range(1 if quick else ROUNDS)]).median()
    of_boosting = [seconds["six models, boosting" if name in SIX_MODELS else "boosting"] for name in seconds.index]
    table = {"seconds": seconds, "over_addition": seconds / seconds.iloc[0], "over_boosting": seconds / of_boosting}
    common.report("startup", pd.DataFrame(table).reset_index(names="script"), not quick)
