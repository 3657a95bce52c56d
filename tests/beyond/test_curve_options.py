"""Curves by group, varying coefficients and cycles."""

import numpy as np
import pandas as pd
import pytest

from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")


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
    error = quiet_fit(f"y ~ {terms}", rows.assign(y=truth(rows) + rows["noise"])).predict()[0.5] - truth(rows)
    assert np.sqrt(np.mean(error**2)) < 0.07


def test_a_cycle_repeats_exactly():
    rows = table()
    fit = quiet_fit("y ~ s(t, period=24)", rows.assign(y=np.abs(rows["t"] - 12) / 6 + rows["noise"]))
    np.testing.assert_allclose(fit.predict(rows.assign(t=rows["t"] + 240)), fit.predict(), atol=1e-7)
    assert list(fit.smooths()["term"].unique()) == ["t, period 24"]
