"""What each step buys, on data of the kind that it is there for. Both fits see the same data sets."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bqsim_jax as bq
from benchmarks import common, shapes
from benchmarks.scorecard import clusters, parts
from benchmarks.scorecard.steps import switched_off

QUICK = {"sampler": "variational", "chains": 1, "draws": 400}
Trial = Callable[[int], dict[str, Any]]  # from a seed to `coverage`, `band_coverage` and `error`


def _of_scored(scored: dict[str, Any]) -> dict[str, Any]:
    return {name: scored[name] for name in ("coverage", "band_coverage", "curve_error")}


def _shape(name: str, tau: float, seed: int) -> dict[str, Any]:
    return _of_scored(shapes.measure(name, 500, tau, (parts.SEED, seed), **QUICK))


def _cell(design: str, tau: float, seed: int) -> dict[str, Any]:
    return _of_scored(parts.design_fit(design, 200, tau, (parts.SEED, seed), **QUICK))


def _clusters(layout: str, count: int, seed: int) -> dict[str, Any]:
    slopes = pd.DataFrame(clusters.measure(layout, count, seed, **QUICK))
    return {"coverage": slopes["covered"].mean(), "curve_error": np.linalg.norm(slopes["error"])}


def _curve(make: Callable[[np.random.Generator], tuple], tau: float, seed: int, **options: Any) -> dict[str, Any]:
    """`make` gives x, y, and the true quantile in each row, or NaN where it is not to be judged."""
    x, y, truth = make(np.random.default_rng((parts.SEED, seed)))
    fit, is_judged = bq.fit(x, y, tau, progress=False, **QUICK | options), np.isfinite(truth)
    band, truth = fit.predict_interval(x[is_judged]), truth[is_judged]
    covered = np.mean((band["lower"] <= truth) & (truth <= band["upper"]))
    return {"band_coverage": covered, "curve_error": np.sqrt(np.mean((band["estimate"] - truth) ** 2))}


def _coded(rng: np.random.Generator) -> tuple:
    x, y = shapes.SHAPES["smooth"].draw(rng, 250)
    truth = shapes.SHAPES["smooth"].quantile(x, 0.5)
    x[:5, 0], truth[:5] = 9999, np.nan
    return x, y, truth


def _decades(rng: np.random.Generator) -> tuple:
    x = rng.lognormal(0, 2.5, (100, 1))
    return x, np.log(x[:, 0]) + 0.5 * rng.normal(size=100), np.log(x[:, 0])


def _rounded(rng: np.random.Generator) -> tuple:
    x = rng.normal(size=(600, 2))
    return x, np.round(0.3 * x[:, 0] + 0.5 * rng.normal(size=600)), 0.3 * x[:, 0]


def _one_factor(rng: np.random.Generator) -> tuple:
    x = np.eye(3)[rng.integers(0, 3, 250), 1:]
    return x, x @ [2, 1] + rng.normal(size=250), x @ [2, 1] + stats.norm.ppf(0.9)


def _dip(rng: np.random.Generator) -> tuple:
    x = rng.normal(size=(1000, 2))
    sd = 1 - 0.85 * np.exp(-(((x[:, 0] - 0.5) / 0.4) ** 2))
    return x, 2 * x[:, 0] + sd * rng.normal(size=1000), 2 * x[:, 0] + sd * stats.norm.ppf(0.9)


def _second_bump(rng: np.random.Generator) -> tuple:
    x, noise = rng.normal(size=(1000, 2)), rng.normal(size=1000)
    y = np.where(rng.random(1000) < 0.04, -200 + 5 * noise, np.exp(0.5 * x[:, 0] + 0.2 * noise))
    return x, y, np.full(1000, -200 + 5 * stats.norm.ppf(0.25))


def _spread_alone(rng: np.random.Generator) -> tuple:
    x = rng.normal(size=(800, 4))
    spread = 0.3 + np.abs(x @ [0.7, -0.7, 0, 0])
    return x, spread * rng.normal(size=800), spread * stats.norm.ppf(0.9)


def _steep_rise(rng: np.random.Generator) -> tuple:
    age = rng.uniform(0, 20, 2000)
    centre = 0.2 * age - 4 * np.exp(-2 * age)
    return age[:, None], centre + rng.normal(size=2000), centre + stats.norm.ppf(0.99)


def _share_below(seed: int) -> dict[str, Any]:
    """The chance that a new response lies under the curve at tau 0.1."""
    rng = np.random.default_rng((parts.SEED, seed))
    x = rng.normal(size=(200 + parts.FRESH_ROWS, 10))
    link, noise = 2 * np.tanh(x.sum(axis=1) / 10**0.5), stats.expon(scale=0.5)
    fit = bq.fit(x[:200], link[:200] + noise.rvs(200, rng), 0.1, progress=False, **QUICK)
    return {"share_below": noise.cdf(np.ravel(fit.predict(x[200:])) - link[200:]).mean()}


def _clumps(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng((parts.SEED, seed))
    x = np.column_stack([rng.normal(size=500), rng.random(500) < 0.5])
    y = np.tanh(2 * x[:, 0]) * (1 + x[:, 1]) + 8 * x[:, 1] + 0.1 * rng.normal(size=500)
    return {"sweeps": bq.fit(x, y, progress=False)._record.draws[0].info["sweeps"]}


# A step -> the data in words, a trial, and the number of data sets.
TRIALS: dict[str, tuple[str, Trial, int]] = {
    "false_cells": ("2% of a column coded 9999", partial(_curve, _coded, 0.5), 10),
    "transform": ("A lognormal response", partial(_shape, "multiplicative", 0.9), 15),
    "jitter": ("A response of three or four values", partial(_curve, _rounded, 0.5), 10),
    "point_masses": ("Half of the rows at a floor", partial(_shape, "floor", 0.5), 15),
    "straight_link": ("One factor", partial(_curve, _one_factor, 0.9), 20),
    "few_clusters": ("Six clusters", partial(_clusters, "mixed", 6), 40),
    "warp_of_rows": ("A predictor over six decades", partial(_curve, _decades, 0.5), 15),
    "spread": ("A spread that grows 20 times", partial(_shape, "fan", 0.9), 30),
    "shapes_of_spread": ("A dip in the spread", partial(_curve, _dip, 0.9), 15),
    "even_tail": ("4% of the rows in a far bump", partial(_curve, _second_bump, 0.01), 10),
    "small_sample": ("Example 2, tau 0.9", partial(_cell, "example2", 0.9), 60),
    "heavy_tail": ("Pareto noise, tau 0.9", partial(_shape, "pareto", 0.9), 20),
    "leverage": ("A step", partial(_shape, "step", 0.5), 30),
    "other_directions": ("An index that moves the spread alone", partial(_curve, _spread_alone, 0.9), 10),
    "rough_link": ("A kink", partial(_shape, "kink", 0.5), 10),
    "focused_link": ("A step", partial(_shape, "step", 0.5), 30),
    "held_gaps": ("Two arms far apart", _clumps, 3),
    "borrowing": ("A steep rise, tau 0.99", partial(_curve, _steep_rise, 0.99), 10),
    "level": ("Ten predictors, skewed noise, tau 0.1", _share_below, 40),
    "sandwich": ("20 clusters", partial(_clusters, "mixed", 20), 40),
}


def _run(step: str | None, of_step: str, seed: int) -> dict[str, Any]:
    with switched_off(step):
        return TRIALS[of_step][1](seed)


def table(steps: list[str]) -> pd.DataFrame:
    """Two rows a step: with it, and without."""
    first_of = {TRIALS[step][0]: step for step in reversed(steps)}
    jobs = [(None, step, seed) for step in first_of.values() for seed in range(TRIALS[step][2])]
    jobs += [(step, step, seed) for step in steps for seed in range(TRIALS[step][2])]
    trials = pd.DataFrame(common.on_all_cores(_run, jobs))
    means = trials.groupby([np.array([job[0] or "" for job in jobs]), np.array([job[1] for job in jobs])]).mean()
    rows = []
    for step in steps:
        labels = {"step": step, "data": TRIALS[step][0], "data_sets": TRIALS[step][2]}
        rows.append(labels | {"is_on": True} | dict(means.loc["", first_of[TRIALS[step][0]]]))
        rows.append(labels | {"is_on": False} | dict(means.loc[step, step]))
    return pd.DataFrame(rows)
