"""Ordinary tables that a rule for outliers, tails or row order could spoil. Each flaw stands beside its opposite."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqsim_jax as bq
from benchmarks.scorecard import clusters, random_tables
from benchmarks.scorecard.cases import CASES, at, rows
from bqsim_jax.fitting import answer
from tests.conftest import quiet_fit
from tests.tasks import codes, task_of

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
SLOW_CASES = ("false_alarms_in_clusters", "alternating_arms", "two_arms", "two_arms_of_earnings")


def notes(fit):
    return codes(fit._record.draws[0])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_CASES)) for name in CASES]
)
def test_a_case_of_the_scorecard(name):
    figure, low, high = CASES[name]
    assert low <= figure(quiet_fit) <= high


@pytest.mark.parametrize("seed", range(16))
def test_a_random_table_gets_a_sensible_answer(seed):
    measured = random_tables.measure(seed)
    assert measured["loss"] < 2 and measured["overshoot"] < 1


@pytest.mark.parametrize("role", [{"formula": "y ~ a + b + size"}, {"linear": "size"}], ids=["index", "linear"])
def test_far_values_on_the_line_count_and_the_same_values_off_it_do_not(role):
    table, noise, rng = rows()
    size = rng.normal(size=250)
    far = np.r_[[60.0, 80.0, 120.0], size[3:]]
    formula, options = role.get("formula", "y ~ a + b"), {key: role[key] for key in role.keys() - {"formula"}}
    real, false = (
        quiet_fit(formula, table.assign(size=far, y=table.a + 0.5 * acting + 0.5 * noise), **options)
        for acting in (far, size)
    )
    assert notes(real) == set() and at(real, size=100.0) == pytest.approx(50, abs=2.5)
    assert notes(false) == {"stray_cells"} and at(false, size=2.0) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("rise", [30, -3000])
def test_far_responses_are_blamed_only_if_no_column_explains_them(rise):
    table, noise, _ = rows()
    table["event"] = 1 * (np.arange(250) % 25 == 0)
    table["y"] = table.a + rise * table.event + noise
    explained, unexplained = quiet_fit("y ~ a + b", table, linear="event"), quiet_fit("y ~ a + b", table)
    assert notes(explained) == set() and at(explained, event=1) == pytest.approx(rise, abs=1.5)
    assert notes(unexplained) == {"stray_cells"} and at(unexplained) == pytest.approx(0, abs=0.3)


def test_rare_losses_are_the_low_quantile_of_a_response_that_is_otherwise_positive():
    table, noise, rng = rows(2000)
    y = np.where(rng.random(2000) < 0.03, -200 + 5 * noise, np.exp(0.5 * table.a + 0.2 * noise))
    assert at(quiet_fit("y ~ a + b", table.assign(y=y), 0.01)) == pytest.approx(-202, abs=8)


@pytest.mark.parametrize("discrete_predictors", [False, True])
def test_shuffling_the_rows_changes_nothing(discrete_predictors):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1800, 3))
    x = x.round() if discrete_predictors else x
    y, order = rng.poisson(np.exp(1 + x @ [0.3, 0.2, 0.1])), rng.permutation(1800)
    first, second = (quiet_fit(x[each], y[each], 0.75) for each in (slice(None), order))
    pd.testing.assert_frame_equal(first.predict_interval(x[:9]), second.predict_interval(x[:9]), rtol=1e-4)


def test_few_distinct_rows_get_a_straight_link_and_a_file_keeps_it(tmp_path):
    _, noise, rng = rows()
    level = rng.integers(0, 3, 250)
    table = pd.DataFrame({"g": np.array(list("pqr"))[level], "y": np.array([0, 2, 1])[level] + noise})
    fit = quiet_fit("y ~ g", table)
    assert fit.effects()["estimate"].to_numpy() == pytest.approx([2, 1], abs=0.5)
    fit.save(tmp_path / "fit.nc")
    link = bq.load(tmp_path / "fit.nc").link()
    pd.testing.assert_frame_equal(link, fit.link())
    assert abs(link["index"].corr(link["estimate"])) > 0.99


@pytest.mark.parametrize("levels", [[5], [4, 4]])
def test_a_link_still_bends_over_a_few_doses(levels):
    rng = np.random.default_rng(0)
    x = rng.integers(0, levels, (300, len(levels)))
    truth = (x.sum(axis=1) - x.sum(axis=1).mean()) ** 2 / 2
    assert np.abs(quiet_fit(x, truth + 0.5 * rng.normal(size=300)).predict()[0.5] - truth).mean() < 0.12


@pytest.mark.parametrize("tau", [0.004, 0.996])
def test_a_thin_tail_follows_a_steep_rise_of_the_centre(tau):
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 20, 3000)
    fit = quiet_fit(age[:, None], 0.2 * age - 4 * np.exp(-2 * age) + rng.normal(size=3000), tau)
    newborn, older = fit.predict(np.array([[0.05], [2.0]]))[tau]
    assert older - newborn == pytest.approx(3.94, abs=1)


def test_a_tail_keeps_its_own_shape_where_its_rows_deny_the_centres():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3000, 1))
    y = np.where(rng.random(3000) < 0.2, 5 + 0.2 * rng.normal(size=3000), np.sin(6 * x[:, 0]) + rng.normal(size=3000))
    assert np.ptp(quiet_fit(x, y, 0.9).predict()[0.9]) < 0.3


@pytest.mark.parametrize("shape", [lambda t: 1.2 + np.tanh(t), lambda t: 0.5 + np.abs(t) / 2], ids=["trend", "none"])
def test_a_tail_finds_a_direction_that_only_moves_the_spread(shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 4))
    spread = shape(x @ [1, -1, 0, 0])
    fit = quiet_fit(x, spread * rng.normal(size=1500), 0.9)
    assert np.abs(fit.predict()[0.9] - stats.norm.ppf(0.9) * spread).mean() < 0.2


def test_the_last_check_fails_a_wild_curve_and_passes_a_flat_one():
    rng = np.random.default_rng(0)
    task = task_of(rng.normal(size=(300, 2)), rng.normal(size=300), 0.9)
    flat = np.full(300, np.quantile(task.y, 0.9))
    one_far_value = np.r_[task.y.max() + 1.1 * np.ptp(task.y), flat[1:]]
    curves = flat + 0.1, flat - 1, one_far_value, np.nan * flat
    assert [answer.judge_answer(task.y, each, task.row_weights, 0.9).passes for each in curves] == [1, 0, 0, 0]


def test_a_fit_that_fails_the_last_check_is_not_converged(monkeypatch):
    table, noise, _ = rows()
    monkeypatch.setattr(answer, "MOST_LOSS", 0.01)
    fit = quiet_fit("y ~ a + b", table.assign(y=table.a + noise))
    assert not fit.converged and "cannot be right" in fit.warnings[0]


@pytest.mark.parametrize(("layout", "count", "seed"), [("mixed", 6, 11), ("between", 6, 25), ("between", 20, 33)])
def test_a_link_does_not_bend_to_each_of_a_few_clusters(layout, count, seed):
    assert all(abs(slope["error"]) < 1 for slope in clusters.measure(layout, count, seed))


def test_a_link_still_bends_within_a_few_clusters():
    table, noise, rng = rows(600)
    site, truth = np.arange(600) % 6, np.sin(2 * (0.8 * table.a + 0.6 * table.b))
    fit = quiet_fit("y ~ a + b", table.assign(y=truth + 0.1 * rng.normal(size=6)[site] + 0.2 * noise), groups=site)
    assert np.std(fit.predict()[0.5] - truth) < 0.06


@pytest.mark.parametrize("grows", [False, True])
def test_a_tail_follows_the_centres_spread_unless_it_is_a_bump_of_its_own(grows):
    table, noise, rng = rows(2000)
    spread = np.exp(0.5 * table.a)
    y = np.where(rng.random(2000) < 0.03 * (not grows), 100 + 5 * noise, 3 * table.a + spread * noise)
    truth = 3 * table.a + spread * stats.norm.ppf(0.99) if grows else 102.2
    error = np.abs(quiet_fit("y ~ a + b", table.assign(y=y), 0.99).predict()[0.99] - truth).mean()
    assert error < (0.3 if grows else 5)  # the bump has some 60 rows, and an sd of 5


@pytest.mark.parametrize("seed", [263, 1752])
def test_the_spread_does_not_run_away_where_a_floor_hides_the_noise(seed):
    measured = random_tables.measure(seed)
    assert measured["converged"]
    assert measured["loss"] < 1.05


def test_precise_rows_do_not_narrow_the_band_of_noisy_ones():
    along = pd.DataFrame({"a": [0.5, 1.0, 1.5], "b": 0.0})

    def scores(seed):
        d, e, _ = rows(3000, seed)
        band = quiet_fit("y ~ a + b", d.assign(y=d.a + (0.05 + stats.norm.cdf(3 * d.a)) * e)).predict_interval(along)
        return (band["estimate"] - along["a"]) / (band["upper"] - band["lower"]) * 2 * 1.96

    replicates = 20
    assert np.sqrt(np.mean(np.square(list(map(scores, range(replicates)))))) < 1 + 3 / np.sqrt(2 * replicates)
