"""What must not change a default fit, and what follows from its predictions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
TAUS = [0.5, 0.9]
# In posterior sds: what rounding may do to an estimate, and what no reader would notice.
ROUNDING, UNNOTICED = 0.01, 0.2
MODELS = {
    "plain": {"X": "y ~ a + b + c + g"},
    "terms": {"X": "curved ~ a + b + s(c)", "linear": "g"},
    "weights and groups": {"X": "y ~ a + b + c + g", "weights": "weight", "groups": "site"},
    "flexible": {"X": "curved ~ a + b + c + g", "model": "flexible"},
}
each_model = pytest.mark.parametrize("name", MODELS)


def table(n=300, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    rows["g"] = rng.choice(list("pqr"), n)
    index = rows["a"] + 0.5 * rows["b"] + rows["g"].map({"p": 0, "q": 0.5, "r": -0.5})
    rows["y"] = np.tanh(index) + 0.5 * index + 0.3 * rng.normal(size=n)
    rows["curved"] = rows["y"] + np.cos(1.5 * rows["c"])
    return rows.assign(weight=rng.uniform(0.5, 2, n), site=rng.integers(100, size=n))


def fit_of(name, rows, tau=TAUS, **changes):
    return quiet_fit(y=rows, tau=tau, **MODELS[name] | changes)


@cache
def fitted(name):
    return fit_of(name, table())


def assert_same(first, second, sds):
    """Of two arrays of draws. Their sds have a Monte Carlo error of 1.6% each."""
    sd = first.std("draw").to_numpy()
    assert np.max(abs(second.mean("draw").to_numpy() - first.mean("draw").to_numpy()) / sd) < sds
    assert np.median(second.std("draw").to_numpy() / sd) == pytest.approx(1, abs=0.07)


@each_model
def test_the_order_of_the_rows_does_not_matter(name):
    rows = table()
    shuffled = fit_of(name, rows.sample(frac=1, random_state=0))
    assert_same(fitted(name).predict_draws(rows), shuffled.predict_draws(rows), ROUNDING)


def test_nor_does_it_in_a_table_that_settles_on_a_subsample():
    rows = table(5000)
    first, second = (fit_of("plain", each, 0.9) for each in (rows, rows.sort_values("a")))
    assert_same(first.predict_draws(rows[:100]), second.predict_draws(rows[:100]), ROUNDING)


@each_model
@pytest.mark.parametrize("seed", range(2))
def test_the_order_of_the_columns_does_not_matter(name, seed):
    rows, (response, terms) = table(seed=seed), MODELS[name]["X"].split(" ~ ")
    backwards = fit_of(name, rows, X=f"{response} ~ {' + '.join(terms.split(' + ')[::-1])}")
    assert_same(fit_of(name, rows).predict_draws(rows), backwards.predict_draws(rows), UNNOTICED)


@each_model
@pytest.mark.parametrize(("signs", "sds"), [([1, 1, 1], ROUNDING), ([-1, 1, -1], UNNOTICED)], ids=["units", "signs"])
def test_the_units_and_signs_of_the_columns_do_not_matter(name, signs, sds):
    rows = table()
    changed = rows.assign(**rows[list("abc")] * [1e-6, 1, 1e5] * signs + [0, 273, -1e6])
    assert_same(fitted(name).predict_draws(rows), fit_of(name, changed).predict_draws(changed), sds)


@each_model
def test_the_quantiles_take_the_responses_units(name):
    rows = table()
    changed = fit_of(name, rows.assign(**1000 * rows[["y", "curved"]] - 7))
    assert_same(fitted(name).predict_draws(rows), (changed.predict_draws(rows) + 7) / 1000, ROUNDING)


def test_the_quantiles_of_minus_the_response_are_the_opposite_ones():
    rows = table()
    mirrored = fit_of("plain", rows.assign(y=-rows["y"]), [0.5, 0.1])
    assert_same(fitted("plain").predict_draws(rows), -mirrored.predict_draws(rows), UNNOTICED)


@each_model
def test_a_factors_baseline_does_not_matter(name):
    rows = table()
    renamed = rows.assign(g=rows["g"].replace({"p": "z"}))
    assert_same(fitted(name).predict_draws(rows), fit_of(name, renamed).predict_draws(renamed), UNNOTICED)


@each_model
def test_a_taus_draws_do_not_depend_on_the_other_taus(name):
    among_others = fit_of(name, table(), [0.9, 0.2]).posterior.sel(tau=0.9)
    for variable in ("index", "sigma", "gamma"):
        np.testing.assert_array_equal(among_others[variable], fitted(name).posterior[variable].sel(tau=0.9))


def test_the_seed_moves_the_draws_and_not_the_predictions():
    reseeded = fit_of("plain", table(), seed=1)
    assert not np.allclose(reseeded.posterior["index"], fitted("plain").posterior["index"])
    pd.testing.assert_frame_equal(reseeded.predict(), fitted("plain").predict())


@pytest.mark.parametrize("transform", [None, "sqrt", "log"])
def test_far_beyond_the_rows_the_quantile_is_straight_in_the_responses_units_and_its_band_widens(transform):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (300, 2))
    y = np.exp(x @ [0.8, 0.4] + 0.2 * rng.normal(size=300))
    fit = quiet_fit(x, y, model=bq.Model(transform=transform))
    band = fit.predict_interval(np.outer([5, 10, 15, 20], [1, 1]))
    rises = np.diff(band["estimate"])
    assert band["extrapolated"].all() and rises.min() > 0
    np.testing.assert_allclose(rises, rises[0], rtol=0.1)
    assert (np.diff(band["upper"] - band["lower"]) > 0).all()


def test_far_under_the_rows_it_is_straight_too():
    rows = table()
    fit = quiet_fit("y ~ a + b", rows)
    band = fit.predict_interval(pd.DataFrame({"a": [-10, -20, -30, -40], "b": 0}))
    falls = np.diff(band["estimate"])
    assert falls.max() < 0
    np.testing.assert_allclose(falls, falls[0], rtol=1e-6)
    assert (np.diff(band["upper"] - band["lower"]) > 0).all()


@pytest.mark.parametrize(
    "options",
    [
        {"X": "y ~ a + b + c"},
        {"X": "I(exp(2 * y)) ~ a + b + c"},
        {"X": "curved ~ a + s(c, by=g)", "linear": "b"},
        {"X": "curved ~ a + b + s(c, period=4) + s(c, by=b)"},
        {"X": "curved ~ a + b + c", "model": bq.Model(indices=2)},
        {"X": "curved ~ a + b + c", "model": "flexible"},
        {"X": "curved ~ s(a) + s(c)", "linear": "b"},
    ],
    ids=["plain", "log scale", "by a factor", "cycle and by a number", "two indices", "flexible", "no index"],
)
def test_slopes_and_their_sds_are_those_of_differences_of_predictions(options):
    """Some of the rows lie beyond the fitted ones."""
    rows, step = table(), 1e-4
    fit = quiet_fit(y=rows, tau=0.75, **options)
    new = rows[:30].assign(a=2 * rows["a"][:30])
    slopes = fit.slopes(list("abc"), new=new).set_index("variable")
    for name in "abc":
        up, down = (fit.predict_draws(new.assign(**{name: new[name] + change})) for change in (step, -step))
        difference = (up - down).mean("row") / (2 * step)
        sd = float(difference.std())
        assert slopes.loc[name, "estimate"] == pytest.approx(float(difference.median()), abs=0.1 * sd)
        assert slopes.loc[name, "sd"] == pytest.approx(sd, rel=0.07)


def test_with_no_predictors_the_answer_is_the_sample_quantile():
    y = np.random.default_rng(0).normal(size=500)
    draws = quiet_fit("y ~ 1", pd.DataFrame({"y": y}), TAUS).predict_draws().isel(row=0)
    np.testing.assert_allclose(draws.mean("draw"), np.quantile(y, TAUS), atol=0.02)
    np.testing.assert_allclose(draws.std("draw"), np.array([1.253, 1.709]) / 500**0.5, rtol=0.25)
