"""Each kind of 95% interval, under default settings, over data sets whose truth is known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqsim_jax as bq
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
TAUS = (0.5, 0.9)
FIRST, SECOND = np.array([2, 1, -1, 0]) / 6**0.5, np.array([0, 1, 1, 2]) / 6**0.5
FRESH_ROWS, CLUSTER_ROWS = 60, 5
WIDEST = 1.5  # an interval's sd, over the error of its estimate
ONE_INDEX = "y ~ a + b + c + d"


def along(rows, direction):
    return rows[list("abcd")].to_numpy() @ direction


def link(rows):
    index = along(rows, FIRST)
    return np.sin(index) + index


def wave(t):
    return np.sin(t * np.pi / 12)


class Kind(NamedTuple):
    """The response is `seen` of the median plus the spread times a standard normal."""

    formula: str = ONE_INDEX
    median: Callable = link
    spread: Callable = lambda rows: 0.4
    seen: Callable = np.positive
    options: dict[str, Any] = {}  # noqa: RUF012
    indices: tuple = (FIRST,)
    linear: tuple = ()  # the true coefficients
    curve: Callable | None = None  # of t, if it has a plain smooth term
    rows: int = 400
    replicates: int = 50

    def quantile(self, rows, tau):
        return self.seen(self.median(rows) + self.spread(rows) * stats.norm.ppf(tau))


def floored(y):
    return np.maximum(y, -1)


LARGE = {"rows": 6000, "replicates": 20}
KINDS = {
    "plain": Kind(),
    "growing spread": Kind(spread=lambda rows: 0.4 * np.exp(0.4 * along(rows, FIRST))),
    "log scale": Kind(seen=np.exp),
    "linear terms": Kind(
        median=lambda rows: link(rows) + 0.5 * rows["z"] - rows["arm"], options={"linear": "z + arm"}, linear=(0.5, -1)
    ),
    "smooth": Kind(ONE_INDEX + " + s(t)", lambda rows: link(rows) + wave(rows["t"]), curve=wave),
    "smooth by a factor": Kind(ONE_INDEX + " + s(t, by=g)", lambda rows: link(rows) + wave(rows["t"]) * rows["arm"]),
    "smooth by a number": Kind(ONE_INDEX + " + s(t, by=z)", lambda rows: link(rows) + wave(rows["t"]) * rows["z"]),
    "cycle": Kind(ONE_INDEX + " + s(t, period=24)", lambda rows: link(rows) + wave(rows["t"]), curve=wave),
    "two indices": Kind(
        median=lambda rows: link(rows) + np.cos(1.5 * along(rows, SECOND)),
        options={"model": bq.Model(indices=2)},
        indices=(FIRST, SECOND),
    ),
    "monotone": Kind(median=lambda rows: 2 * np.tanh(along(rows, FIRST)), options={"model": bq.Model(monotone=True)}),
    "shared index": Kind(options={"model": bq.Model(shared_index=True)}),
    "weights": Kind(options={"weights": "weight"}),
    "groups": Kind(options={"groups": "cluster"}),
    "floor": Kind(seen=floored),
    "censoring": Kind(options={"censored": ("limit", None)}),
    "no index, a line": Kind(
        "y ~ 1", lambda rows: 0.5 * rows["z"] - rows["arm"], options={"linear": "z + arm"}, indices=(), linear=(0.5, -1)
    ),
    "no index, a curve": Kind("y ~ s(t)", lambda rows: wave(rows["t"]), indices=(), curve=wave),
    "large": Kind(**LARGE),
    "large, weights": Kind(options={"weights": "weight"}, **LARGE),
    "large, groups": Kind(options={"groups": "cluster"}, **LARGE),
    "large, floor": Kind(seen=floored, **LARGE),
}


def predictors(rng, n):
    rows = pd.DataFrame(rng.normal(size=(n, 5)), columns=[*"abcdz"])
    rows["t"] = rng.uniform(0, 24, n)
    rows["arm"] = rng.integers(2, size=n)
    rows["g"] = np.where(rows["arm"], "q", "p")
    return rows.assign(weight=rng.lognormal(0, 0.7, n), limit=rng.uniform(-3, -1, n))


def table(kind, rng):
    """Under `groups`, a cluster's rows share the predictor b, and half of their noise."""
    rows, noise = predictors(rng, kind.rows), rng.normal(size=kind.rows)
    if "groups" in kind.options:
        rows["cluster"] = cluster = np.arange(kind.rows) // CLUSTER_ROWS
        rows["b"] = rows["b"].to_numpy()[cluster]
        noise = (noise + rng.normal(size=kind.rows)[cluster]) / 2**0.5
    return rows.assign(y=kind.seen(kind.median(rows) + kind.spread(rows) * noise))


def index_truths(index, directions):
    """For each row of an index table, the entry of the true direction that is nearest to its index, with its sign."""
    estimates = index["estimate"].to_numpy().reshape(-1, len(FIRST))
    signed = np.concatenate([directions, np.negative(directions)])
    return signed[np.argmax(estimates @ signed.T, axis=1)].ravel()


def intervals(kind, seed):
    """One data set's intervals, beside their truths."""
    rng = np.random.default_rng(seed)
    rows, new = table(kind, rng), predictors(rng, FRESH_ROWS)
    fit = quiet_fit(kind.formula, rows, TAUS, **kind.options)

    band = fit.predict_interval(new, sort=False)
    found = {"band": band.assign(truth=np.column_stack([kind.quantile(new, tau) for tau in TAUS]).ravel())}
    if kind.indices:
        index = fit.index_interval()
        found["index"] = index.assign(truth=index_truths(index, kind.indices))
    if kind.linear:
        found["linear"] = fit.summary().query("parameter == 'linear'").assign(truth=kind.linear * len(TAUS))
    if kind.curve:
        curve = fit.smooths()
        found["curve"] = curve.assign(truth=kind.curve(curve["value"]) - kind.curve(rows["t"]).mean())
    columns = ["tau", "estimate", "lower", "upper", "truth"]
    return pd.concat(each[columns].assign(of=name, seed=seed) for name, each in found.items())


def assert_covered(coverage):
    """Of a table with a row for each data set. Wrong intervals must not widen their own bound."""
    error = coverage.sem().clip(upper=np.sqrt(0.95 * 0.05 / len(coverage)))
    figures = pd.DataFrame({"coverage": coverage.mean(), "least": 0.95 - 3 * error})
    assert (figures["coverage"] >= figures["least"]).all(), f"\n{figures.round(3)}"


def assert_right(kind):
    found = pd.concat(intervals(kind, seed) for seed in range(kind.replicates))
    found["covered"] = found["truth"].between(found["lower"], found["upper"])
    found["variance"] = ((found["upper"] - found["lower"]) / 3.92) ** 2
    found["squared_error"] = (found["estimate"] - found["truth"]) ** 2
    assert_covered(found.pivot_table("covered", "seed", ["of", "tau"]))

    means = found.groupby(["of", "tau"])[["variance", "squared_error"]].mean()
    sd_over_error = np.sqrt(means["variance"] / means["squared_error"])
    assert (sd_over_error < WIDEST * (1 + 3 / np.sqrt(2 * kind.replicates))).all(), f"\n{sd_over_error.round(2)}"


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "plain")) for name in KINDS])
def test_intervals_cover_and_are_not_too_wide(name):
    assert_right(KINDS[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    "design, options",
    [
        ("smooth_terms", {}),
        ("two_indices", {"indices": "auto"}),
        ("saturating", {"monotone": True}),
        ("detection_limits", {}),
        ("changing_skew", {"shared_index": True}),
    ],
)
def test_a_studys_intervals_cover(design, options):
    """Right intervals give each mean a Monte Carlo error of about 0.025. Wrong ones must not widen their own bound."""
    study = bq.study(design, 500, [0.5, 0.9], 25, model=bq.Model(**options), progress=False)
    rows = study.replicates().assign(index=lambda rows: rows["true"].between(rows["lower"], rows["upper"]))
    each = rows.groupby("replicate")[["index", "band_coverage"]].mean()
    assert (each.mean() > 0.95 - 3 * each.sem().clip(upper=0.025)).all(), each.mean()
    assert (rows["half_width"] < 0.1).all()
