"""Random effects, survival times and missing cells, from the formula to the file."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqsim_jax as bq
from benchmarks.incomplete import simulations
from bqsim_jax.data.prepare import prepare
from bqsim_jax.data.survival import followed
from bqsim_jax.results.plots.kinds import KINDS
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
GROUPS, SURVIVAL, GAPS = "20 groups of 20", "45% censored, by a", "25% missing, imputed"


@cache
def case(design):
    return simulations.DESIGNS[design](np.random.default_rng(0))


@cache
def fitted(design):
    formula, rows, _, _, missing = case(design)
    return quiet_fit(formula, rows, simulations.TAUS, missing=missing)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.mark.parametrize("design", [GROUPS, SURVIVAL, GAPS, "curves by group", "cycle"])
def test_a_fit_finds_the_truth_and_a_file_keeps_every_answer(design, tmp_path):
    fit, (_, rows, new, truth, _) = fitted(design), case(design)
    scale = np.log if design == SURVIVAL else np.asarray
    assert rms(scale(fit.predict(new).to_numpy()) - scale(truth)) < 0.15
    fit.save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    for ask in (bq.Fit.summary, bq.Fit.slopes, bq.Fit.compare_taus, bq.Fit.share_below, bq.Fit.predict_interval):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    pd.testing.assert_frame_equal(loaded.predict(rows), fit.predict(), rtol=1e-7)
    assert abs(loaded.share_below(1)["share"][2] - 0.5) < 0.06 and repr(loaded) == repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("design", [GROUPS, SURVIVAL, GAPS, "curves by group", "cycle"])
def test_everything_can_be_drawn_and_refitted(design, tmp_path):
    fit = fitted(design)
    fit.report(tmp_path / "report.html")
    lacking = {"smooths"} if fit.smooths().empty else set()
    for kind in KINDS.keys() - lacking - ({"group_effects"} if design != GROUPS else set()):
        assert fit.plot(kind).axes
    folds = fit.cross_validate(3, progress=False)
    if design != GAPS:  # its gaps lie where the response is high, which a prediction cannot know
        assert (np.abs(folds["share_below"] - folds["tau"]) < 0.08).all()
    assert (folds["check_loss"] < 0.65 * folds["constant_loss"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("design", ["20 groups of 5", SURVIVAL, GAPS, "curves by group", "cycle"])
def test_intervals_cover(design):
    """A mean over 12 data sets and three taus has a Monte Carlo error of about 0.025."""
    fits = pd.concat(simulations.measure(design, seed) for seed in range(12))
    assert fits["index"].mean() > 0.87 and 0.88 < fits["band"].mean() < 0.995 and abs(fits["bias"].mean()) < 0.04


def test_pooling_gives_what_fitting_each_imputation_would():
    """With random intercepts, a level's sd is that of a mean over the groups, and a known group's is far less."""
    fit, (_, rows, *_) = fitted(GROUPS), case(GROUPS)
    sd = fit.summary().query("parameter == 'group_sd'")["estimate"].iloc[0]
    of_typical = fit.comparison({"a": 0}, {"a": 0.5})["sd"].max()
    level = fit._record.draws[1].quantile(fit._record.standardise(fit._record.columns)).mean(axis=1)
    assert level.std() * fit._record.design.scaling.y_sd == pytest.approx(sd / 20**0.5, rel=0.25)
    assert fit.predict_draws(rows).mean("row").std("draw").max() < 0.04 and of_typical < 0.03


def test_a_new_group_gets_the_populations_quantile_with_the_groups_spread():
    formula, rows, new_rows, *_ = case(GROUPS)
    fit, row = quiet_fit(formula, rows, draws=480), new_rows[:1]  # so that each imputation serves as many draws
    known, new, other = (
        fit.predict_draws(pd.concat([row, row.assign(g=98), row.assign(g=99)])).sel(tau=0.5).T.to_numpy()
    )
    effect = fit.group_effects().query("tau == 0.5").set_index("level").loc[str(row["g"].item()), "estimate"]
    assert known.mean() - new.mean() == pytest.approx(effect)
    assert abs(np.corrcoef(new, other)[0, 1]) < 0.2
    assert new.std() == pytest.approx(fit.summary().query("parameter == 'group_sd'")["estimate"].iloc[0], rel=0.2)
    assert fit.predict(row.drop(columns="g"))[0.5].item() == pytest.approx(new.mean())


def test_small_groups_and_skewed_noise_do_not_pull_the_tails_in():
    rng, group = np.random.default_rng(0), np.arange(2400) // 4
    x = rng.normal(size=2400)
    rows = pd.DataFrame({"x": x, "g": group, "y": x + rng.normal(size=600)[group] + rng.exponential(size=2400)})
    quantiles = quiet_fit("y ~ x + (1 | g)", rows, [0.1, 0.5, 0.9]).predict(rows[["x"]]).mean()
    np.testing.assert_allclose(np.diff(quantiles), np.diff(stats.expon.ppf([0.1, 0.5, 0.9])), rtol=0.15)


def test_slopes_nested_in_crossed_groups_have_their_sds():
    rng, n = np.random.default_rng(0), 2400
    rows = pd.DataFrame({"x": rng.uniform(0, 10, n), "a": np.arange(n) // 60, "b": np.arange(n) // 10 % 6})
    rows["c"], inner = rng.integers(40, size=n), np.arange(n) // 10
    of_a, of_b, of_c, slopes = rng.normal(size=(4, 240)) * [[1.0], [0.5], [0.7], [0.2]]
    rows["y"] = of_a[rows["a"]] + of_b[inner] + of_c[rows["c"]] + (1 + slopes[rows["c"]]) * rows["x"]
    rows["y"] += 0.5 * rng.normal(size=n)
    fit = quiet_fit("y ~ x + (1 | a/b) + (1 + x | c)", rows)
    sds = fit.summary().query("parameter == 'group_sd'").set_index("term")
    assert list(sds.index) == ["a: Intercept", "a:b: Intercept", "c: Intercept", "c: x"]
    assert (np.abs(sds["estimate"] - [1.0, 0.5, 0.7, 0.2]) < 3 * sds["sd"]).all()
    assert rms(fit.slopes(by="c")["estimate"] - 1 - slopes[:40]) < 0.04
    assert fit.slopes()["sd"].item() == pytest.approx(0.2 / 40**0.5, rel=0.35)


def test_events_may_be_coded_in_three_ways_and_quantiles_past_the_follow_up_are_marked():
    rows = case(SURVIVAL).rows
    codes = [rows["event"], 1 * rows["event"], 1 + rows["event"]]
    for code in codes:
        assert (prepare(rows[["a"]], rows["time"], event=code).event == rows["event"]).all()
    assert (prepare("Surv(time, s == 2) ~ a", rows.assign(s=2 * rows["event"])).event == rows["event"]).all()
    short = rows.assign(time=rows["time"].clip(upper=1.0), event=rows["event"] & (rows["time"] < 1))
    fit = quiet_fit(case(SURVIVAL).formula, short)
    band = fit.predict_interval()
    assert not band["identified"][band["estimate"] > 1].any() and band["identified"][band["estimate"] < 0.8].all()
    assert "past the follow-up" in " ".join(fit.warnings) and "triangle" in fit.plot("link").get_supxlabel()


def test_censoring_weights_recover_a_share_when_the_censoring_depends_on_a_predictor():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    true, limit = rng.exponential(np.exp(0.7 * x)), rng.exponential(2 * np.exp(0.7 * x))
    time, weights, horizon = followed(np.minimum(true, limit), true <= limit, x[:, None])
    assert horizon > 2 and np.average(time < 2, weights=weights) == pytest.approx(np.mean(true < 2), abs=0.012)


def test_imputation_uses_the_response_says_so_and_widens_a_new_rows_interval():
    fit, (formula, rows, new, truth, _) = fitted(GAPS), case(GAPS)
    dropped = quiet_fit(formula, rows, simulations.TAUS, missing="drop")
    assert np.mean(dropped.predict(new) - truth) < -0.06 and abs(np.mean(fit.predict(new) - truth)) < 0.05
    assert fit.warnings[0].startswith("Filled 100 missing cells in 100 rows")
    band = fit.predict_interval(new.assign(a=np.nan)).query("tau == 0.5")
    assert 0.85 < np.mean((band["lower"] < truth[:, 1]) & (truth[:, 1] < band["upper"])) < 1
    alone = fit.predict(new[:1].assign(a=np.nan))
    np.testing.assert_allclose(alone[0.5], band["estimate"].iloc[0])


def test_a_factor_and_a_squared_number_are_imputed_as_variables():
    rng, n = np.random.default_rng(0), 600
    rows = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=n), "g": rng.choice(["p", "q", "r"], n)})
    rows["y"] = rows["w"] + rows["x"] ** 2 + 2 * (rows["g"] == "q") + 0.3 * rng.normal(size=n)
    gappy = rows.assign(x=rows["x"].mask(rng.random(n) < 0.2), g=rows["g"].mask(rng.random(n) < 0.2))
    fit = quiet_fit("y ~ w", gappy, linear="I(x^2) + g", missing="impute")
    linear = fit.summary().query("parameter == 'linear'")
    assert (np.abs(linear["estimate"] - [1, 2, 0]) < 4 * linear["sd"]).all() and linear["sd"].max() < 0.07


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ a + (1 | g)", {"g": 1}, {}, "one group of 'g'"),
        ("y ~ a + (1 | g)", {"g": np.arange(400)}, {}, "has one row"),
        ("y ~ a + (1 | log(g))", {}, {}, "Cannot read"),
        ("y ~ a + (1 | g)", {}, {"model": "paper"}, "no random effects"),
        ("Surv(t, g) ~ a", {"t": np.arange(400), "g": 0}, {}, "no events"),
        ("Surv(t, g) ~ a", {"t": np.arange(400), "g": np.arange(400) % 3}, {}, "'0', '1', '2'"),
        ("Surv(t, g) ~ a", {"t": np.arange(400), "g": ["dead", "alive"] * 200}, {}, "'alive', 'dead'"),
        ("Surv(y, g) ~ a", {"g": 1}, {}, "negative"),
        ("Surv(a, y, g) ~ b", {}, {}, "right censoring alone"),
        ("y ~ a + s(b, period=0)", {}, {}, "positive number"),
        ("y ~ a + s(b, by=g, k=5)", {}, {}, "options are"),
        ("y ~ a + b", {"b": np.nan}, {"missing": "impute"}, "'b' has no values"),
        ("y ~ a + b", {"b": [np.nan, *range(399)]}, {}, 'missing="impute"'),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, change, options, message):
    with pytest.raises(bq.InputError, match=message):
        bq.fit(formula, case(GROUPS).rows.assign(**change), **options)


def test_few_groups_get_a_warning_and_many_none():
    rows = case(GROUPS).rows
    assert "only 3 groups" in prepare("y ~ a + (1 | g)", rows.assign(g=rows["g"] % 3)).notes[0]
    assert not prepare("y ~ a + (b || g)", rows).notes


@pytest.mark.slow
def test_the_estimator_a_stack_and_a_study_take_the_same_options():
    rows = case(SURVIVAL).rows.assign(g=np.arange(400) % 20)
    rows.loc[:20, "b"] = np.nan
    x, options = rows[["a", "b", "c", "g"]], {"random": "(1 | g)", "missing": "impute"}
    estimator = bq.SingleIndexQuantileRegressor(**options).fit(x, rows["time"], event=rows["event"])
    stack = bq.fit_many([x], [rows["time"]], event=[rows["event"]], progress=False, **options)
    for index in (estimator.index_[:3], stack["estimate"]):
        assert abs(index @ simulations.INDEX) > 0.99
    assert estimator.score(x, rows["time"], event=rows["event"]) > 0.4

    def design(rng, n, tau):
        return x.to_numpy()[:, :3], rows["time"], simulations.INDEX, None, rows["g"], None, (), None, rows["event"]

    options["random"] = "(1 | groups)"
    replicates = bq.study(design, 400, 0.5, 1, model="calibrated", progress=False, **options).replicates()
    assert (np.abs(replicates["mean"] - replicates["true"]) < 4 * replicates["sd"]).all()
