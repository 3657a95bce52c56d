"""Slopes, a comparison and differences between taus, in simulations whose truth is known."""

import time
from itertools import product
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks import common

TAUS, ROWS, CLUSTER_ROWS = (0.25, 0.5, 0.75), 400, 10
SHORT = {"chains": 1, "draws": 500, "progress": False}
PROBES = pd.DataFrame({"a": [-1.0, 0.0, 1.0], "b": 0.0, "g": 0})


def quantile(rows: pd.DataFrame, deviate: Any, growth: float) -> np.ndarray:
    """At a standard normal deviate. The spread grows along the index at this rate; at 0 no slope depends on tau."""
    index = (0.8 * rows["a"] + 0.5 * rows["b"] + 0.5 * rows["g"]).to_numpy()
    return index + 0.5 * np.sin(index) + 0.6 * np.exp(growth * np.tanh(index)) * deviate


def draw(rng: np.random.Generator, growth: float, is_clustered: bool) -> pd.DataFrame:
    """Under clusters, `b` and half of the noise's variance are the cluster's."""
    cluster = np.arange(ROWS) // CLUSTER_ROWS if is_clustered else np.arange(ROWS)
    b, shared = rng.standard_normal((2, ROWS))[:, cluster]
    rows = pd.DataFrame({"a": rng.standard_normal(ROWS), "b": b, "g": rng.integers(2, size=ROWS), "cluster": cluster})
    return rows.assign(y=quantile(rows, (shared + rng.standard_normal(ROWS)) / 2**0.5, growth))


def measure(growth: float, is_clustered: bool, seed: int, **options: Any) -> pd.DataFrame:
    """Each answer of one fit, with its truth."""
    rows = draw(np.random.default_rng((20261225, seed)), growth, is_clustered)
    fit = bq.fit("y ~ a + b + g", rows, TAUS, groups="cluster" if is_clustered else None, **SHORT | options)

    def mean(tau: float, **changes: Any) -> float:
        return quantile(rows.assign(**changes), NormalDist().inv_cdf(tau), growth).mean()

    def slope(tau: float, name: str) -> float:
        low, high, distance = (0, 1, 1) if name == "g" else (rows[name] - 1e-4, rows[name] + 1e-4, 2e-4)
        return (mean(tau, **{name: high}) - mean(tau, **{name: low})) / distance

    slopes, comparison, differences = fit.slopes(), fit.comparison({"a": -1}, {"a": 1}), fit.compare_taus()
    slopes["truth"] = list(map(slope, slopes["tau"], slopes["variable"]))
    comparison["truth"] = [mean(tau, a=1) - mean(tau, a=-1) for tau in TAUS]
    differences["truth"] = [
        slope(row.tau, row.variable) - slope(row.versus, row.variable) for row in differences.itertuples()
    ]
    draws = fit.predict_draws(PROBES)
    gaps = (draws.sel(tau=0.75) - draws.sel(tau=0.25)).to_numpy()
    lower, upper = np.quantile(gaps, [0.025, 0.975], axis=0)
    spreads = pd.DataFrame({"estimate": gaps.mean(axis=0), "lower": lower, "upper": upper, "sd": gaps.std(axis=0)})
    spreads["truth"] = np.subtract(*(quantile(PROBES, NormalDist().inv_cdf(tau), growth) for tau in (0.75, 0.25)))
    answers = {"slope": slopes, "comparison": comparison, "between taus": differences, "interquartile range": spreads}
    return pd.concat(answers, names=["answer", "number"]).reset_index().assign(growth=growth, clusters=is_clustered)


def summarised(answers: pd.DataFrame) -> pd.Series:
    """Of one kind of answer in one design."""
    error = answers["estimate"] - answers["truth"]
    ratios = answers["sd"].groupby(answers["number"]).mean() / (error**2).groupby(answers["number"]).mean() ** 0.5
    covered = (answers["lower"] <= answers["truth"]) & (answers["truth"] <= answers["upper"])
    rejected = (answers["p_value"].dropna() < 0.05).mean()
    return pd.Series({"coverage": covered.mean(), "sd_over_error": ratios.mean(), "rejected": rejected})


def table(replicates: int) -> pd.DataFrame:
    jobs = product((0.0, 0.4), (False, True), range(replicates))
    groups = pd.concat(common.on_all_cores(measure, jobs)).groupby(["answer", "clusters", "growth"], sort=False)
    return groups.apply(summarised, include_groups=False).sort_index().reset_index()


def speed(_: int) -> pd.DataFrame:
    """2,000 rows with a 200-level factor."""
    rng, timings = np.random.default_rng(0), []
    rows = pd.DataFrame({"a": rng.standard_normal(2000), "b": rng.standard_normal(2000), "g": np.arange(2000) % 200})
    rows["y"] = np.tanh(rows["a"] + 0.5 * rows["b"]) + 0.3 * rng.standard_normal(200)[rows["g"]]
    rows["y"] += 0.3 * rng.standard_normal(2000)
    for place, formula, linear in (("linear", "y ~ a + b", "C(g)"), ("index", "y ~ a + b + C(g)", None)):
        began = time.perf_counter()
        fit = bq.fit(formula, rows, linear=linear, progress=False)
        seconds = {"factor in": place, "fit": time.perf_counter() - began}
        for question in (fit.slopes, fit.effects):
            began = time.perf_counter()
            question()
            seconds[question.__name__] = time.perf_counter() - began
        timings.append(seconds)
    return pd.DataFrame(timings)
