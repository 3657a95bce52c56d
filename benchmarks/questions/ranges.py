"""90% conformal ranges: what they hold when the model is wrong, and their width beside conformalised boosting's."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

import bqsim_jax as bq
from benchmarks import common, tables

LEVEL, TAUS = 0.9, (0.05, 0.5, 0.95)
ROWS, FRESH_ROWS = 300, 2000
DESIGNS = ("right model", "wrong model", "heavy tails", "clusters")


def draw(rng: np.random.Generator, design: str, n: int) -> pd.DataFrame:
    a, b, noise = rng.standard_normal((3, n))
    cluster = np.arange(n) // 10
    y = {
        "right model": np.tanh(a + b) + 0.3 * noise,
        "wrong model": a * b + np.abs(b) * noise,
        "heavy tails": np.tanh(a + b) + 0.3 * rng.standard_cauchy(n),
        "clusters": np.tanh(a + b) + 0.2 * noise + 0.3 * rng.standard_normal(n)[cluster],
    }[design]
    return pd.DataFrame({"a": a, "b": b, "cluster": cluster, "y": y})


def _held(bounds: pd.DataFrame, y: Any) -> float:
    return float(np.mean((bounds["lower"].to_numpy() <= y) & (y <= bounds["upper"].to_numpy())))


def measure(design: str, seed: int) -> dict[str, Any]:
    """The share of fresh responses held, by folds and from calibration rows."""
    rng = np.random.default_rng((20261225, seed))
    rows, calibration, fresh = (draw(rng, design, n) for n in (ROWS, ROWS, FRESH_ROWS))
    groups = "cluster" if design == "clusters" else None
    fit = bq.fit("y ~ a + b", rows, TAUS, groups=groups, draws=50, progress=False)
    by_folds, calibrated = (_held(fit.predict_range(fresh, LEVEL, each), fresh["y"]) for each in (None, calibration))
    return {"design": design, "by folds": by_folds, "calibration rows": calibrated}


def simulated(replicates: int) -> pd.DataFrame:
    shares = pd.DataFrame(common.on_all_cores(measure, product(DESIGNS, range(max(replicates // 5, 2)))))
    return shares.groupby("design", sort=False).mean().reset_index()


def _real_table(name: str) -> dict[str, Any]:
    """Both methods fit three fifths of the rows, calibrate on a fifth, and are judged on the rest."""
    x, y = tables.load(name)
    part = np.arange(len(y)) % 5
    train, calibrate, test = part < 3, part == 3, part == 4
    if calibrate.sum() < 9:  # too few for a 90% range
        train, calibrate = part < 2, (part == 2) | (part == 3)
    fit = bq.fit(x[train], y[train], TAUS, model="flexible", chains=2, draws=200, progress=False)
    ours = fit.predict_range(x[test], LEVEL, (x[calibrate], y[calibrate]))
    with threadpool_limits(1):
        models = [HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0) for tau in TAUS[::2]]
        lower, upper = (model.fit(x[train], y[train]).predict(x) for model in models)
    scores = np.sort(np.maximum(lower - y, y - upper)[calibrate])
    margin = scores[int(np.ceil(LEVEL * (len(scores) + 1) - 1e-9)) - 1]
    theirs = pd.DataFrame({"lower": lower - margin, "upper": upper + margin})[test]
    width, other = ((bounds["upper"] - bounds["lower"]).clip(lower=0).mean() for bounds in (ours, theirs))
    return {
        "table": name,
        "width over boosting's": width / other,
        "held": _held(ours, y[test]),
        "held by boosting": _held(theirs, y[test]),
    }


def real(_: int) -> pd.DataFrame:
    table = pd.DataFrame(common.on_all_cores(_real_table, [(name,) for name in tables.TABLES]))
    table.loc[len(table)] = {"table": "geometric mean", **np.exp(np.log(table.drop(columns="table")).mean())}
    return table
