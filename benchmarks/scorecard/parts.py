"""The scorecard's parts. Each makes a table from a share of its full number of data sets."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks import common, coverage, shapes
from benchmarks.scorecard import clusters, demand, hard, random_tables
from benchmarks.scorecard.cases import CASES
from bqsim_jax.model.losses import check_loss
from bqsim_jax.studies.designs import DESIGNS

SEED = 20261225
FLAWED = Path(__file__).parents[2] / "tests" / "cases"
# Coverage needs few draws.
SHORT = {"chains": 1, "draws": 400}
FRESH_ROWS = 400


def _each(function: Callable[..., Any], jobs: Iterable[tuple], **options: Any) -> list[Any]:
    return common.on_all_cores(partial(function, **options), jobs)


def _replicates(share: float, full: int) -> range:
    return range(max(round(share * full), 2))


def _of_cell(fits: pd.DataFrame) -> pd.Series:
    """The index's coverage, its intervals' sd over its actual error, and the rest as they are."""
    error = np.sqrt(np.mean(fits["squared_errors"].tolist(), axis=0)).mean()
    figures = fits[["coverage", "band_coverage"]].mean().to_dict()
    figures["sd_over_error"] = fits["half_width"].mean() / 1.96 / error
    figures |= {"error": error, "curve_error": fits["curve_error"].mean()}
    return pd.Series(figures | fits[["loss", "seconds"]].median().to_dict())


def _by_cell(fits: list[dict[str, Any]], jobs: list[tuple]) -> pd.DataFrame:
    table = pd.DataFrame(fits).assign(design=[job[0] for job in jobs], tau=[job[2] for job in jobs])
    by_cell = table.groupby(["design", "tau"], sort=False)
    return by_cell.apply(_of_cell, include_groups=False).assign(replicates=by_cell.size()).reset_index()


def design_fit(design: str, n: int, tau: float, seed: tuple[int, ...], **options: Any) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    data, fresh = (DESIGNS[design](rng, rows, tau) for rows in (n, FRESH_ROWS))
    return shapes.scored(data.x, data.y, tau, data.index, (fresh.x, fresh.y, data.quantile(fresh.x)), **options)


def cells(share: float) -> pd.DataFrame:
    """Seven designs of 200 rows at three taus."""
    replicates = _replicates(share, 50)
    jobs = [(design, 200, tau, (SEED, k)) for design in coverage.MAIN for tau in (0.1, 0.5, 0.9) for k in replicates]
    return _by_cell(_each(design_fit, jobs, **SHORT), jobs)


def awkward_shapes(share: float) -> pd.DataFrame:
    """Ten shapes of 500 rows at two taus."""
    replicates = _replicates(share, 25)
    jobs = [(name, 500, tau, (SEED, k)) for name in shapes.SHAPES for tau in (0.5, 0.9) for k in replicates]
    return _by_cell(_each(shapes.measure, jobs, **SHORT), jobs)


def hard_cells(share: float) -> pd.DataFrame:
    """Eight cells of 300 rows at two taus, in which the index is hard to find."""
    replicates = _replicates(share, 20)
    jobs = [(name, hard.ROWS, tau, (SEED, k)) for name in hard.CELLS for tau in hard.TAUS for k in replicates]
    return _by_cell(_each(hard.measure, jobs, **SHORT), jobs)


def clustered(share: float) -> pd.DataFrame:
    """Median slopes with 6, 20 and 100 clusters."""
    replicates = _replicates(share, 50)
    jobs = [(layout, count, k) for layout in clusters.LAYOUTS for count in clusters.CLUSTER_ROWS for k in replicates]
    slopes = pd.DataFrame([row for rows in _each(clusters.measure, jobs, **SHORT) for row in rows])
    groups = slopes.assign(square=slopes["error"] ** 2).groupby(["layout", "clusters", "predictor"], sort=False)
    means = groups.mean()
    table = means[["error", "covered"]].set_axis(["bias", "coverage"], axis=1).assign(error=means["square"] ** 0.5)
    table = table.assign(sd_over_error=means["sd"] / table["error"], curve_error=means["curve_error"])
    return table.assign(seconds=groups["seconds"].median()).reset_index()


def _case(name: str) -> dict[str, Any]:
    figure, low, high = CASES[name]
    began = time.perf_counter()
    value = figure(partial(bq.fit, progress=False))
    bounds = {"low": low, "high": high, "right": low <= value <= high}
    return {"case": name, "figure": value} | bounds | {"seconds": time.perf_counter() - began}


def cases(share: float) -> pd.DataFrame:
    """One figure each, beside its right range."""
    return pd.DataFrame(_each(_case, [(name,) for name in CASES]))


def _flawed_table(path: Path) -> dict[str, Any]:
    frame, taus = pd.read_csv(path), np.array([0.5, 0.9])
    predictors = [name for name in ("dose", "age", "score", "sales", "debt", "staff") if name in frame]
    began = time.perf_counter()
    fit = bq.fit(frame[predictors], frame["y"], taus, progress=False)
    seconds = time.perf_counter() - began
    clean = frame[~frame.isin([9999, 9999999]).any(axis=1)]
    y, truth = clean[["y"]].to_numpy(), clean[["true_q50", "true_q90"]].to_numpy()
    band = fit.predict_interval(clean)
    predicted = fit.predict(clean).to_numpy()
    loss = check_loss(y - predicted, taus).sum() / check_loss(y - truth, taus).sum()
    held = np.mean((band["lower"] <= truth.ravel()) & (truth.ravel() <= band["upper"]))
    error = shapes.curve_error(predicted, truth)
    return {"table": path.stem, "band_coverage": held, "curve_error": error, "loss": loss, "seconds": seconds}


def flawed(share: float) -> pd.DataFrame:
    """Tables with one flaw each. The loss is that of their own clean rows, over the true quantile's."""
    return pd.DataFrame(_each(_flawed_table, [(path,) for path in sorted(FLAWED.glob("*.csv"))]))


def random(share: float) -> pd.DataFrame:
    """Tables that mix flaws, a row each."""
    return pd.DataFrame(_each(random_tables.measure, [(seed,) for seed in _replicates(share, 100)]))


def clumped(share: float) -> pd.DataFrame:
    """Samples of a real table whose index is in clumps, a row each."""
    return pd.DataFrame(_each(demand.measure, [(seed,) for seed in _replicates(share, 10)]))


PARTS = {part.__name__: part for part in (cells, awkward_shapes, hard_cells, clustered, cases, flawed, random, clumped)}
