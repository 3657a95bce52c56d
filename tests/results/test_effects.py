import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.results import dependence

pytestmark = pytest.mark.filterwarnings("ignore:The fit extrapolates")


def test_pointwise_effects_are_derivatives_of_predictions(trial_fit, trial):
    new, step = trial[:10], 1e-4
    table = trial_fit.pointwise_effects(new).set_index(["term", "row", "tau"])["estimate"]
    for term, moved in (
        ("dose", lambda h: new.assign(dose=new["dose"] + h)),
        ("log(noise)", lambda h: new.assign(noise=new["noise"] * np.exp(h))),
    ):
        change = (trial_fit.predict(moved(step), sort=False) - trial_fit.predict(moved(-step), sort=False)) / (2 * step)
        np.testing.assert_allclose(table[term].unstack().loc[new.index, change.columns], change, rtol=1e-4, atol=1e-6)


def test_average_effects_recover_the_truth_in_the_users_units(trial_fit, trial):
    table = trial_fit.effects().query("tau == 0.5")
    slope = np.mean(10 / np.cosh(trial["u"]) ** 2)
    assert list(table["kind"]) == ["slope"] * 3 + ["step"] * 2
    truth = [0.08 * slope, -5 * slope, 0, 4, -3]
    assert (abs(table["estimate"] - truth) < table["upper"] - table["lower"]).all()  # four posterior sds
    assert table["upper"].iloc[0] - table["lower"].iloc[0] < 0.3 * truth[0]


def test_the_average_is_weighted_over_fitted_rows_only(clustered_fit, trial):
    each = clustered_fit.pointwise_effects()["estimate"].to_numpy().reshape(150, 5)
    weighted = np.average(each, axis=0, weights=1 + np.arange(150) % 3)
    np.testing.assert_allclose(clustered_fit.effects()["estimate"], weighted)
    np.testing.assert_allclose(clustered_fit.effects(trial)["estimate"], each.mean(axis=0))


def test_gaps_are_kept_pointwise_and_reported_in_an_average(clustered_fit, trial):
    new = trial[:2].assign(dose=[np.nan, 100])
    with pytest.warns(bq.FitWarning, match="Missing values in 1 of 2"):
        each, average = clustered_fit.pointwise_effects(new), clustered_fit.effects(new)
    assert (each["estimate"].isna() == (each["row"] == "r0")).all()
    np.testing.assert_allclose(average["estimate"], each["estimate"].dropna())
    with pytest.warns(bq.FitWarning), pytest.raises(bq.InputError, match="at least one row"):
        clustered_fit.effects(new[:1])


def test_partial_dependence_averages_predictions(clustered_fit, trial):
    table, weights = clustered_fit.partial_dependence(["dose", "site[north]"]), 1 + np.arange(150) % 3
    dose, north = table[table["term"] == "dose"], table[table["term"] != "dose"]
    for point in dose.iloc[::8].itertuples():
        new = clustered_fit.predict_interval(trial.assign(dose=point.value))
        assert point.estimate == pytest.approx(np.average(new["estimate"], weights=weights))
        assert point.share_extrapolated == pytest.approx(np.average(new["extrapolated"], weights=weights))
    levels = [np.average(clustered_fit.predict(trial.assign(site=s))[0.5], weights=weights) for s in ("east", "north")]
    np.testing.assert_allclose(north["estimate"], levels)


def test_fewer_rows_give_nearly_the_same_partial_dependence(clustered_fit, monkeypatch):
    exact = clustered_fit.partial_dependence(["rate", "site[south]"])
    monkeypatch.setattr(dependence, "CURVE_ROWS", 40)
    error = clustered_fit.partial_dependence(["rate", "site[south]"])["estimate"] - exact["estimate"]
    assert 0 < error.abs().max() < 0.2  # 40 random rows would be off by about 0.9


@pytest.mark.parametrize("terms", ["height", [], 3, ["dose", "height"]])
def test_unknown_terms_are_refused_with_the_known_ones(clustered_fit, terms):
    with pytest.raises(bq.InputError, match="'dose', 'rate'"):
        clustered_fit.partial_dependence(terms)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
def test_a_factor_in_the_index_is_contrasted_with_its_reference_level(trial):
    fit = bq.fit("score ~ dose + site", trial, chains=2, draws=50, progress=False)
    south = fit.pointwise_effects().query("term == 'site[south]'").set_index("row")["estimate"]
    step = fit.predict(trial.assign(site="south")) - fit.predict(trial.assign(site="east"))
    pd.testing.assert_series_equal(south, step[0.5], check_names=False, check_index=False)
