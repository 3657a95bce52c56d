"""Curves by group, varying coefficients and cycles."""

import jax
import numpy as np
import pandas as pd
import pytest

from bqsim_jax.results.target import coordinates
from bqsim_jax.samplers.identified import align_all
from tests import nuts
from tests.beyond.borrowing import without_borrowing
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
QUICK = {"sampler": "variational", "chains": 1, "draws": 100}


def table(n=600):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.normal(size=n), "t": rng.uniform(0, 24, n), "dose": 1000 * rng.uniform(1, 3, n)})
    return rows.assign(g=rng.choice(["p", "q", "r"], n), noise=0.2 * rng.normal(size=n))


@pytest.mark.parametrize(
    ("terms", "truth"),
    [
        ("a + s(t, by=g)", lambda d: d["a"] + np.sin(d["t"] / 3) * (d["g"] == "p") + d["t"] / 9 * (d["g"] == "r")),
        ("a + s(t, by=dose)", lambda d: d["a"] + d["dose"] / 1000 * np.sin(d["t"] / 4)),
        ("s(t, by=g, period=24)", lambda d: np.sin(d["t"] * np.pi / 12) * (d["g"] == "q")),
        ('s(t, bs="cc")', lambda d: np.exp(np.sin(d["t"] * np.pi / 12))),
        ("s(t, by=g)", lambda d: np.sqrt(d["t"] + 1) * (1 + (d["g"] == "q"))),
    ],
)
def test_the_curves_are_found(terms, truth):
    rows = table()
    error = quiet_fit(f"y ~ {terms}", rows.assign(y=truth(rows) + rows["noise"]), **QUICK).predict()[0.5] - truth(rows)
    assert np.sqrt(np.mean(error**2)) < 0.07


def test_a_cycle_repeats_exactly():
    rows = table()
    fit = quiet_fit("y ~ s(t, period=24)", rows.assign(y=np.abs(rows["t"] - 12) / 6 + rows["noise"]), **QUICK)
    np.testing.assert_allclose(fit.predict(rows.assign(t=rows["t"] + 240)), fit.predict(), atol=1e-7)
    assert list(fit.smooths()["term"].unique()) == ["t, period 24"]


@pytest.mark.slow
def test_nuts_agrees_with_the_sampler():
    rows = table(120)
    rows["y"] = np.tanh(rows["a"] + rows["dose"] / 2000) + np.sin(rows["t"] * np.pi / 12) * (rows["g"] == "q")
    with without_borrowing():
        fit = quiet_fit("I(y + noise) ~ a + dose + s(t, by=g, period=24)", rows, draws=1000)
    with jax.enable_x64(True):
        theirs = nuts.reported(coordinates(fit._record), nuts.by_blackjax(fit.target(), 1000))
    (draws,) = fit._record.draws
    theirs = align_all(draws.posterior, theirs, np.zeros((1, 1000), int))[0]
    nuts.assert_agree(*(np.dstack([run["smooth"][..., :8], run["theta"]]) for run in (draws.values, theirs)))
