"""Conformal ranges, centiles and z-scores."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqsim_jax as bq
from benchmarks.questions import ranges
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
QUICK = {"sampler": "variational", "chains": 1, "draws": 50}


def draw(design, n, seed):
    return ranges.draw(np.random.default_rng(seed), design, n)


def held(bounds, y):
    return np.mean((bounds["lower"] <= y) & (y <= bounds["upper"]))


@pytest.mark.parametrize("taus", [0.5, [0.2, 0.7], [0.05, 0.5, 0.95]])
def test_a_range_holds_exactly_its_share_of_the_calibration_rows(taus):
    fit, rows = quiet_fit("I(2 * y) ~ a + b", draw("wrong model", 200, 0), taus, **QUICK), draw("wrong model", 198, 1)
    bounds = fit.predict_range(rows, 0.8, rows)
    assert held(bounds, 2 * rows["y"]) == 160 / 198  # the rank is 0.8 * (198 + 1), rounded up
    pd.testing.assert_frame_equal(bounds, fit.predict_range(rows, 0.8, (rows[["a", "b"]], 2 * rows["y"])))


@pytest.mark.parametrize("design", ["wrong model", "heavy tails", "clusters"])
def test_a_range_by_folds_holds_new_responses(design):
    """With 600 rows the share held has an sd of about 0.013, or twice that in clusters."""
    groups = "cluster" if design == "clusters" else None
    fit, fresh = (
        quiet_fit("y ~ a + b", draw(design, 600, 0), ranges.TAUS, groups=groups, **QUICK),
        draw(design, 4000, 1),
    )
    assert abs(held(fit.predict_range(fresh), fresh["y"]) - 0.9) < (0.06 if groups else 0.04)


def test_bad_calibration_rows_are_refused():
    fit, rows = quiet_fit("y ~ a + b", draw("right model", 100, 0), **QUICK), draw("right model", 30, 1)
    for calibration, message in [
        (rows[:8], "at least 9 rows"),
        (rows.drop(columns="y"), "No column 'y'"),
        (rows.assign(y=rows["y"].mask(rows.index == 3)), "missing values in 1 of 30 rows"),
    ]:
        with pytest.raises(bq.InputError, match=message):
            fit.predict_range(rows, calibration=calibration)


@cache
def growth():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"age": rng.uniform(0, 10, 2000), "sex": rng.choice(["f", "m"], 2000), "z": rng.normal(size=2000)}
    )
    rows["size"] = np.exp(np.sqrt(1 + rows["age"] + (rows["sex"] == "m")) + 0.2 * rows["z"])
    return rows, quiet_fit("size ~ age + sex", rows, [0.03, 0.25, 0.5, 0.75, 0.97], **QUICK)


def test_any_centile_and_its_z_score_are_inverses_and_near_the_truth():
    rows, fit = growth()
    centiles = fit.predict(rows, tau=[0.85, 0.001, 0.5])
    np.testing.assert_allclose(centiles[0.5], fit.predict(rows)[0.5])
    for tau in centiles:
        np.testing.assert_allclose(fit.zscore(rows, centiles[tau]), stats.norm.ppf(tau), atol=1e-7)
    assert np.sqrt(np.mean((fit.zscore(rows, "size") - rows["z"]) ** 2)) < 0.15


def test_far_responses_have_finite_scores_and_only_impossible_ones_a_chance_of_0():
    rows, fit = growth()
    far = [1e-200, 1e200, -1.0]
    chances, scores = fit.cdf(rows[:3], far), fit.zscore(rows[:3], far)
    assert 0 < chances[0] < chances[1] < 1 and chances[2] == 0
    assert -np.inf < scores[0] < -30 and 30 < scores[1] < np.inf


def test_the_chart_has_a_panel_for_each_group_and_is_the_overview_of_one_variable():
    rows, fit = growth()
    females, males = fit.plot("centiles", x="age", by="sex").axes
    ages, medians = males.lines[2].get_data()
    np.testing.assert_allclose(medians, fit.predict(pd.DataFrame({"age": ages, "sex": "m"}))[0.5])
    assert females.get_title("left") == "sex = f"
    assert quiet_fit("size ~ log(age)", rows, **QUICK).plot().axes[0].get_xlabel() == "age"


@pytest.mark.parametrize("rate", [0.0, 1.0, 2.5])
def test_counts_have_their_own_chances_and_draws(rate):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 2))
    law = stats.poisson(np.exp(rate + x @ [0.3, 0.2]))
    fit = quiet_fit(x, law.rvs(random_state=rng), [0.1, 0.25, 0.5, 0.75, 0.9], **QUICK)
    count = np.floor(np.exp(rate))
    assert abs(np.mean(fit.cdf(x, count) - law.cdf(count))) < 0.03
    np.testing.assert_array_equal(fit.cdf(x, count), fit.cdf(x, count + 0.3))
    assert (fit.sample(x[:50]) % 1 == 0).all(axis=None)


def test_panels_hold_the_other_variables_at_the_same_values():
    rows = draw("right model", 400, 0).assign(arm=lambda rows: np.where(rows["b"] > 0, "high", "low"))
    figure = quiet_fit("y ~ a + b", rows, linear="arm", **QUICK).plot("centiles", x="a", by="arm")
    high, low = (np.interp(0, *axes.lines[0].get_data()) for axes in figure.axes)
    assert abs(high - low) < 0.25  # at each arm's own median of b they would differ by over 1
    assert f"The curves are for b = {rows['b'].sort_values().iloc[199]:g};" in figure.get_supxlabel()


def test_curves_by_a_factor_are_their_own_overview():
    figure = quiet_fit("size ~ s(age, by=sex)", growth()[0], **QUICK).plot()
    assert [axes.get_title("left") for axes in figure.axes] == ["sex = f", "sex = m"]


@pytest.mark.parametrize(("taus", "groups"), [([0.1, 0.5, 0.9], None), ([0.1, 0.5, 0.9], "g"), (0.5, None)])
def test_a_response_varies_more_in_a_new_group_than_in_a_known_one(taus, groups):
    rng, g = np.random.default_rng(0), np.arange(4000) % 100
    x, effects = rng.normal(size=4000), 2 * stats.norm.ppf((np.arange(100) + 0.5) / 100)
    rows = pd.DataFrame({"x": x, "g": g, "y": x + effects[g] + rng.normal(size=4000)})
    fit, known = quiet_fit("y ~ x + (1 | g)", rows[:1000], taus, groups=groups, **QUICK), rows[1000:]
    new = known.assign(g=known["g"] + 100)
    assert held(fit.predict_range(new, 0.8, new), new["y"]) == pytest.approx(0.8, abs=0.002)
    if taus == 0.5:  # with no spread of its own, the range can only be wide enough
        assert held(fit.predict_range(new, 0.8), new["y"]) > 0.8
        return
    for some in (known, new):
        assert held(fit.predict_range(some, 0.8), some["y"]) == pytest.approx(0.8, abs=0.06)
        assert fit.zscore(some, "y").std() == pytest.approx(1, abs=0.1)


def test_a_ratio_of_logs_and_an_unconverged_table_are_warned_of(altered):
    fit = quiet_fit("log(size) ~ age", growth()[0], **QUICK)
    with pytest.warns(bq.FitWarning, match=r"ratio of log\(size\)"):
        fit.comparison({"age": 5}, {"age": 6}, ratio=True)
    with pytest.warns(bq.FitWarning, match="do not publish"):
        altered(fit, info={"converged": False}).table()
