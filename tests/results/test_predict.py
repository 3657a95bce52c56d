import tracemalloc
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.results import predict
from bqsim_jax.results.record import bounds

ENDS = ["estimate", "lower", "upper"]


def test_predictions_are_the_quantile_in_the_responses_units(trial_fit, trial):
    predicted = trial_fit.predict(trial)
    assert list(predicted) == [0.9, 0.1, 0.5]
    assert predicted.index.equals(trial.index)
    pd.testing.assert_frame_equal(predicted, trial_fit.predict())
    for tau, shift in ((0.1, -1.28), (0.5, 0), (0.9, 1.28)):
        assert np.abs(predicted[tau] - trial["median"] - shift).mean() < 0.6  # the noise has sd 1


@pytest.mark.filterwarnings("error")
def test_intervals_hold_the_predictions_and_fitted_rows_are_not_extrapolated(trial_fit, trial):
    wide, narrow = trial_fit.predict_interval(trial), trial_fit.predict_interval(trial, level=0.5)
    assert list(wide) == ["row", "tau", *ENDS, "extrapolated"]
    assert not wide["extrapolated"].any()
    assert ((wide["lower"] < narrow["lower"]) & (narrow["upper"] < wide["upper"])).all()
    assert wide["estimate"].between(wide["lower"], wide["upper"]).all()
    np.testing.assert_allclose(wide.set_index(["row", "tau"])["estimate"], trial_fit.predict(trial).stack(), rtol=1e-12)


@pytest.mark.parametrize("taus", list(permutations([0.1, 0.5, 0.9])))
def test_quantiles_and_bounds_never_cross(trial_fit, trial, taus):
    record = trial_fit._record  # giving its curves the wrong taus makes them cross
    fit = bq.Fit(
        replace(
            record, draws=tuple(replace(d, info=d.info | {"tau": t}) for d, t in zip(record.draws, taus, strict=True))
        )
    )
    ordered, raw = (fit.predict_interval(trial[:20], sort=sort).set_index(["row", "tau"]) for sort in (True, False))
    for end in ENDS:
        np.testing.assert_array_equal(ordered[end].unstack(), np.sort(raw[end].unstack(), axis=1))
    assert (np.diff(raw["estimate"].unstack(), axis=1) < 0).any() == (taus != trial_fit.taus)
    np.testing.assert_allclose(fit.predict(trial[:20], sort=False).stack(), raw["estimate"], rtol=1e-12)
    np.testing.assert_allclose(fit.predict(trial[:20]).stack(), ordered["estimate"], rtol=1e-12)


def test_extrapolation_is_said(trial_fit, trial):
    new = trial[:3].assign(dose=[100, 400, 101], rate=0.0)
    with pytest.warns(bq.FitWarning, match=r"extrapolates in 1 of 3 rows \(row r1\)"):
        table = trial_fit.predict_interval(new)
    assert (table["extrapolated"] == (table["row"] == "r1")).all()
    width = (table["upper"] - table["lower"]).groupby(table["row"]).mean()
    assert width["r1"] > 3 * width["r0"]


def test_rows_with_gaps_stay_as_nan(trial_fit, trial):
    new = trial[:4].copy()
    new.loc["r1", "dose"], new.loc["r2", "site"] = np.nan, None
    with pytest.warns(bq.FitWarning, match="Missing values in 2 of 4 rows"):
        predicted = trial_fit.predict(new)
    assert list(predicted.isna().all(axis=1)) == [False, True, True, False]
    np.testing.assert_allclose(predicted.dropna(), trial_fit.predict(trial.loc[["r0", "r3"]]), rtol=1e-12)
    with pytest.warns(bq.FitWarning, match="Missing"):
        assert trial_fit.predict_interval(new[1:3])[ENDS].isna().all(axis=None)


def test_no_rows_give_empty_tables(trial_fit, trial):
    assert trial_fit.predict(trial[:0]).shape == (0, 3)
    assert trial_fit.predict_interval(trial[:0]).shape == (0, 6)


def test_results_depend_on_neither_chunks_nor_column_order(trial_fit, trial, monkeypatch):
    whole = trial_fit.predict_interval(trial[:20])
    monkeypatch.setattr(predict, "CHUNK_CELLS", 1)
    pd.testing.assert_frame_equal(whole, trial_fit.predict_interval(trial.iloc[:20, ::-1]), rtol=1e-12)


def test_memory_does_not_grow_with_rows_times_draws(clustered_fit, trial, monkeypatch):
    monkeypatch.setattr(predict, "CHUNK_CELLS", 20_000)
    new = trial.sample(20_000, replace=True, random_state=0)
    tracemalloc.start()
    clustered_fit.predict_interval(new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * len(new) * 200 * 8


def test_the_link_recovers_the_truth(trial_fit, trial):
    link = trial_fit.link().query("tau == 0.5")
    u = trial["u"].mean() + link["index"] * np.hypot(0.08 * trial["dose"].std(), 5 * trial["rate"].std())
    truth = 50 + 10 * np.tanh(u) + (trial["median"] - 50 - 10 * np.tanh(trial["u"])).mean()
    inner = link["index"].abs() < 1.5
    assert (abs(link["estimate"] - truth) < link["upper"] - link["lower"])[inner].mean() > 0.9


def test_the_link_is_the_curve_that_predictions_follow(trial_fit, trial):
    link, index = (
        trial_fit.link().query("tau == 0.9"),
        trial_fit.pointwise_effects(trial[:9]).query("tau == 0.9")["index"][::5],
    )
    sites = np.column_stack([trial["site"] == "north", trial["site"] == "south"])
    linear = (sites[:9] - sites.mean(axis=0)) @ trial_fit.effects().query("tau == 0.9")["estimate"][3:]
    gap = trial_fit.predict(trial[:9])[0.9] - linear - np.interp(index, link["index"], link["estimate"])
    assert np.abs(gap).max() < 0.1  # the link spans 20


def test_share_below_counts_weighted_rows_under_the_curve(clustered_fit, trial):
    table = clustered_fit.share_below(bins=3)
    assert list(table["bin"]) == ["all", "1", "2", "3"]
    assert list(table["rows"]) == [150, 50, 50, 50]
    below = trial["score"] < clustered_fit.predict()[0.5]
    assert table["share"][0] == pytest.approx(np.average(below, weights=1 + np.arange(150) % 3))
    assert table["expected_lower"][0] < table["share"][0] < table["expected_upper"][0]
    assert (table["index_to"][1:3].to_numpy() <= table["index_from"][2:]).all()
    for bins in (0, 151, 2.5):
        with pytest.raises(bq.InputError, match="bins"):
            clustered_fit.share_below(bins)


@pytest.mark.parametrize("shape", [(1,), (2, 3), (1001, 4), (50, 2, 3), (5, 0)])
def test_bounds_are_numpys_quantiles(shape):
    values = np.random.default_rng(0).normal(size=shape)
    values.flat[1:2] = np.nan
    np.testing.assert_allclose(bounds(values, 0.9), np.quantile(values, [0.05, 0.95], axis=0), rtol=1e-12)
