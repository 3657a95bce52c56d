"""Designs whose truth is known: the share of 95% intervals that hold the index, and the quantile at new rows."""

from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks import common

TAUS, INDEX = (0.25, 0.5, 0.75), np.array([2.0, 1.0, -2.0]) / 3
DEVIATES = np.array([NormalDist().inv_cdf(tau) for tau in TAUS])
ROWS, NEW_ROWS, NOISE = 400, 100, 0.4
SHORT = {"chains": 1, "draws": 480, "progress": False}


class Case(NamedTuple):
    """A fit to make, and the true quantiles, (rows, taus), at new rows."""

    formula: str
    rows: pd.DataFrame
    new: pd.DataFrame
    truth: np.ndarray
    missing: str = "raise"


def _rows(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Correlated predictors, and `centre`, their link."""
    x = 0.85 * rng.standard_normal((n, 3)) + 0.5 * rng.standard_normal((n, 1))
    return pd.DataFrame(x, columns=list("abc")).assign(centre=np.tanh(x @ INDEX) + 0.4 * x @ INDEX)


def _case(rng: np.random.Generator, formula: str, rows: pd.DataFrame) -> Case:
    """The last rows are new, and the noise is normal."""
    rows = rows.assign(y=rows["centre"] + NOISE * rng.standard_normal(len(rows)))
    return Case(formula, rows[:-NEW_ROWS], rows[-NEW_ROWS:], rows[["centre"]].to_numpy()[-NEW_ROWS:] + NOISE * DEVIATES)


def grouped(groups: int, size: int, rng: np.random.Generator) -> Case:
    """The new rows are of known groups."""
    rows = _rows(rng, groups * size + NEW_ROWS)
    rows["g"] = np.arange(len(rows)) % groups
    rows["centre"] += 0.5 * rng.standard_normal(groups)[rows["g"]]
    return _case(rng, "y ~ a + b + c + (1 | g)", rows)


def censored(share: float, dependence: float, rng: np.random.Generator) -> Case:
    """Log-normal times. The log time of censoring rises with `a` at this rate."""
    case = _case(rng, "Surv(time, event) ~ a + b + c", _rows(rng, ROWS + NEW_ROWS))
    limit = dependence * case.rows["a"] + rng.standard_normal(ROWS)
    limit += np.quantile(case.rows["y"] - limit, 1 - share)
    rows = case.rows.assign(time=np.exp(np.minimum(case.rows["y"], limit)), event=case.rows["y"] <= limit)
    return case._replace(rows=rows, truth=np.exp(case.truth))


def by_group(rng: np.random.Generator) -> Case:
    rows = _rows(rng, ROWS + NEW_ROWS)
    age, is_male = rng.uniform(0, 1, len(rows)), rng.random(len(rows)) < 0.5
    rows["centre"] += np.where(is_male, 0.7 * np.sin(5 * age), age**2)
    return _case(rng, "y ~ a + b + c + s(age, by=sex)", rows.assign(age=age, sex=np.where(is_male, "m", "f")))


def cycle(rng: np.random.Generator) -> Case:
    rows = _rows(rng, ROWS + NEW_ROWS)
    rows["hour"] = rng.uniform(0, 72, len(rows))
    rows["centre"] += 0.5 * np.exp(np.cos(2 * np.pi * rows["hour"] / 24 - 1))
    return _case(rng, "y ~ a + b + c + s(hour, period=24)", rows)


def gaps(missing: str, rng: np.random.Generator) -> Case:
    """A quarter of `a` is missing, mostly where the response is high."""
    case = _case(rng, "y ~ a + b + c", _rows(rng, ROWS + NEW_ROWS))
    propensity = case.rows["y"] + 0.4 * rng.logistic(size=ROWS)
    return case._replace(
        rows=case.rows.assign(a=case.rows["a"].mask(propensity > propensity.quantile(0.75))), missing=missing
    )


DESIGNS: dict[str, Callable[[np.random.Generator], Case]] = {
    **{f"{groups} groups of {size}": partial(grouped, groups, size) for groups, size in product((20, 200), (5, 20))},
    **{f"{share:.0%} censored": partial(censored, share, 0.0) for share in (0.2, 0.45)},
    **{f"{share:.0%} censored, by a": partial(censored, share, -0.5) for share in (0.2, 0.45)},
    "curves by group": by_group,
    "cycle": cycle,
    "25% missing, imputed": partial(gaps, "impute"),
    "25% missing, dropped": partial(gaps, "drop"),
}


def measure(design: str, seed: int, **options: Any) -> pd.DataFrame:
    """A row for each tau. The band is judged where the data identify the quantile."""
    case = DESIGNS[design](np.random.default_rng((20261225, seed)))
    fit = bq.fit(case.formula, case.rows, TAUS, missing=case.missing, **SHORT | options)
    index, band = fit.index_interval(), fit.predict_interval(case.new, sort=False)
    signs = np.sign(index["estimate"].to_numpy().reshape(-1, 3) @ INDEX)
    true_index, truth = np.outer(signs, INDEX).ravel(), case.truth.ravel()
    index["held"] = (index["lower"] <= true_index) & (true_index <= index["upper"])
    band["held"] = (band["lower"] <= truth) & (truth <= band["upper"])
    band["error"] = np.log(band["estimate"] / truth) if "time" in case.rows else band["estimate"] - truth
    band = band[band.get("identified", band["held"] | True)].groupby("tau")
    figures = {"index": index.groupby("tau")["held"].mean(), "band": band["held"].mean(), "bias": band["error"].mean()}
    return pd.DataFrame(figures).reset_index().assign(design=design)


def table(replicates: int) -> pd.DataFrame:
    fits = pd.concat(common.on_all_cores(measure, product(DESIGNS, range(replicates))))
    return fits.groupby(["design", "tau"], sort=False).mean().reset_index()
