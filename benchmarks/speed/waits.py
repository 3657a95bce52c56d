"""What a user waits for under the default model, beside scikit-learn's histogram boosting on the same data."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import zscore
from sklearn.ensemble import HistGradientBoostingRegressor

import bqsim_jax as bq
from benchmarks import common, tables
from benchmarks.scorecard import hard
from bqsim_jax.studies.designs import DESIGNS

TAUS, SEEDS = (0.1, 0.5, 0.9), 5
fit = partial(bq.fit, progress=False)


def _seconds(function: Callable[..., Any], *data: Any, **options: Any) -> float:
    """The quicker of two calls."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=bq.FitWarning):
            function(*data, **options)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def _boost(x: np.ndarray, y: np.ndarray, taus: tuple[float, ...] = (0.5,)) -> list[Any]:
    return [HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0).fit(x, y) for tau in taus]


def real_tables(quick: bool) -> None:
    """Three taus of each table."""
    rows = []
    for name in list(tables.TABLES)[: 1 if quick else None]:
        data = *tables.load(name), TAUS
        seconds = {"default": _seconds(fit, *data), "flexible": _seconds(fit, *data, model="flexible")}
        rows.append({"data": name, "boosting": _seconds(_boost, *data)} | seconds)
    table = pd.DataFrame(rows).set_index("data")
    table = table.eval("default_ratio = default / boosting \n flexible_ratio = flexible / boosting")
    common.report("tables", pd.concat([table, table.agg(["median", "max"])]).reset_index(names="data"), not quick)


def wide(quick: bool) -> None:
    """One tau of 300 rows by 200 predictors, of which three matter."""
    rows = []
    for tau in hard.TAUS:
        draws = [hard.CELLS["200_predictors"].draw(np.random.default_rng(k), 300) for k in range(1 if quick else 3)]
        seconds = [{"boosting": _seconds(_boost, *data, (tau,)), "bqsim": _seconds(fit, *data, tau)} for data in draws]
        rows.append({"tau": tau} | dict(pd.DataFrame(seconds).median()))
    common.report("wide", pd.DataFrame(rows).eval("ratio = bqsim / boosting"), not quick)


def shared(quick: bool) -> None:
    """99 taus that share an index, over one tau."""
    rows = []
    for n in (200,) if quick else (200, 5000):
        tasks = [common.task("example1", n, 0.5, seed) for seed in range(1 if quick else SEEDS)]
        grids = {"one": {}, "shared": {"tau": np.arange(1, 100) / 100, "model": bq.Model(shared_index=True)}}
        seconds = [{name: _seconds(fit, task.x, task.y, **own) for name, own in grids.items()} for task in tasks]
        rows.append({"n": n} | dict(pd.DataFrame(seconds).median()))
    common.report("shared", pd.DataFrame(rows).eval("ratio = shared / one"), not quick)


def predict(quick: bool) -> None:
    """20,000 new rows, after a fit of 500."""
    rows = []
    for design in ("example1", "example5_dense", "heavy_tails")[: 1 if quick else None]:
        data, new = (DESIGNS[design](np.random.default_rng(n), n, 0.5) for n in (500, 20_000))
        methods = {"boosting": _boost(data.x, data.y)[0].predict, "bqsim": fit(data.x, data.y).predict}
        seconds = [{name: _seconds(method, new.x) for name, method in methods.items()} for _ in range(SEEDS)]
        rows.append({"design": design} | dict(pd.DataFrame(seconds).median()))
    common.report("predict", pd.DataFrame(rows).eval("ratio = bqsim / boosting"), not quick)


def _large_fit(n: int, spread: str, method: str) -> dict[str, Any]:
    """Example 5, dense. An uneven spread grows by a factor of 1.65 for each sd of the index."""
    data, found = DESIGNS["example5_dense"](np.random.default_rng(0), n, 0.5), {}
    if spread == "uneven":
        centre = data.quantile(data.x)
        data = data._replace(y=centre + (data.y - centre) * np.exp(0.5 * zscore(data.x @ data.index)))

    def ours() -> None:
        result = fit(data.x, data.y)
        found["converged"] = result.converged
        found["index_error"] = np.abs(result.index_interval()["estimate"] - data.index).max()

    seconds = _seconds(_boost, data.x, data.y) if method == "boosting" else _seconds(ours)
    return {method: seconds, f"{method}_megabytes": common.peak_megabytes()} | found


def large(quick: bool) -> None:
    """One tau of very many rows by ten predictors. Each method has a process of its own, for its peak memory."""
    rows = []
    for n, spread in product((6000,) if quick else (200_000, 1_000_000), ("even", "uneven")):
        theirs, ours = (common.in_new_process(_large_fit, n, spread, method) for method in ("boosting", "bqsim"))
        rows.append({"n": n, "spread": spread} | theirs | ours)
    common.report("large", pd.DataFrame(rows).eval("ratio = bqsim / boosting"), not quick)
