from dataclasses import replace

import numpy as np
import pytest

import bqsim_jax as bq

PREDICTORS = ["dose", "rate", "log(noise)"]


def test_posterior_has_the_promised_variables(trial_fit, clustered_fit, trial):
    for fit in (trial_fit, clustered_fit):
        assert set(fit.posterior) == {"index", "index_std", "beta", "gamma", "lam", "sigma", "d", "linear"}
        assert all(values.dims[:3] == ("chain", "draw", "tau") for values in fit.posterior.values())
    posterior = trial_fit.posterior
    assert list(posterior["tau"]) == [0.9, 0.1, 0.5]
    assert list(posterior["predictor"].values) == PREDICTORS
    np.testing.assert_allclose((posterior["index"] ** 2).sum("predictor"), 1)
    np.testing.assert_allclose(posterior["d"] * (posterior["beta"] ** 2).sum("predictor"), 1)
    ratio = posterior["index"].sel(predictor="rate") / posterior["index"].sel(predictor="dose")
    ratio_std = posterior["index_std"].sel(predictor="rate") / posterior["index_std"].sel(predictor="dose")
    np.testing.assert_allclose(ratio, ratio_std * trial["dose"].std() / trial["rate"].std())


def test_sigma_and_linear_terms_are_in_the_responses_units(trial_fit):
    median = trial_fit.posterior.sel(tau=0.5)
    linear = median["linear"]
    assert (abs(linear.mean(("chain", "draw")) - [4, -3]) < 4 * linear.std(("chain", "draw"))).all()
    assert 0.25 < median["sigma"].mean() < 0.8  # the check loss of standard normal noise is 0.4; the sd of y is 6


def test_index_interval_is_the_rescaled_mean_with_equal_tails(trial_fit):
    table = trial_fit.index_interval(level=0.8)
    assert list(table) == ["tau", "predictor", "estimate", "lower", "upper"]
    for tau, part in table.groupby("tau"):
        draws = trial_fit.posterior["index"].sel(tau=tau).to_numpy().reshape(-1, 3)
        np.testing.assert_allclose(part["estimate"], draws.mean(axis=0) / np.linalg.norm(draws.mean(axis=0)))
        np.testing.assert_allclose(part[["lower", "upper"]].T, np.quantile(draws, [0.1, 0.9], axis=0))
        assert abs(part["estimate"] @ [0.08, -5, 0]) / np.hypot(0.08, 5) > 0.999


def test_summary_agrees_with_the_other_tables(trial_fit):
    summary = trial_fit.summary()
    unsampled = np.outer(summary["parameter"] == "sigma", summary.columns.isin(["ess", "ess_tail", "rhat"]))
    np.testing.assert_array_equal(summary.isna(), unsampled)
    assert trial_fit.converged
    assert (summary["note"] == "").all()
    for name, standardised in (("index", False), ("index_std", True)):
        table = trial_fit.index_interval(standardised=standardised)
        ends = ["estimate", "lower", "upper"]
        np.testing.assert_array_equal(summary.loc[summary["parameter"] == name, ends], table[ends])
    sigma = summary[summary["parameter"] == "sigma"]
    np.testing.assert_allclose(sigma["estimate"], trial_fit.posterior["sigma"].mean(("chain", "draw")))


def test_importance_follows_its_stated_rule(trial_fit):
    table = trial_fit.importance(level=0.99)
    assert "99% interval excludes zero" in table.attrs["rule"]
    assert (table["matters"] == (table["lower"] * table["upper"] > 0)).all()
    median = table[table["tau"] == 0.5]
    assert list(median["term"][:3]) == PREDICTORS
    assert set(median.loc[~median["matters"], "term"]) == {"log(noise)"}


def test_signs_are_matched_across_taus(trial_fit):
    record = trial_fit._record
    first = replace(record.draws[0], values=record.draws[0].values | {"beta": -record.draws[0].values["beta"]})
    table = bq.Fit(replace(record, draws=(first, *record.draws[1:]))).index_by_tau()
    assert list(table["tau"].unique()) == [0.1, 0.5, 0.9]
    assert (table["flipped"] == (table["tau"] == 0.9)).all()
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(table[ends], trial_fit.index_by_tau()[ends], atol=1e-12)


def test_modes_are_shown_and_never_averaged(two_mode_fit):
    with pytest.warns(bq.FitWarning, match="2 modes"):
        table = two_mode_fit.index_interval(standardised=True)
    modes = two_mode_fit.modes()
    assert list(modes.groupby("mode")["weight"].first()) == [0.7, 0.3]
    assert list(modes.groupby("mode")["draws"].first()) == [140, 60]
    heavy, light = (modes.loc[modes["mode"] == k, "estimate"].to_numpy() for k in (0, 1))
    np.testing.assert_allclose(table["estimate"], heavy)
    assert abs(heavy @ light) < 0.5
    assert (table["lower"] <= np.minimum(heavy, light)).all()
    assert (table["upper"] >= np.maximum(heavy, light)).all()
    assert (table["note"] == "heaviest of 2 modes").all()
    assert two_mode_fit.summary()["note"].str.contains("2 modes").all()
    assert "heaviest of 2 modes" in repr(two_mode_fit)


def test_an_unidentified_direction_is_said_everywhere(clustered_fit, altered):
    fit = altered(clustered_fit, info={"identified": False})
    with pytest.warns(bq.FitWarning, match="do not identify"):
        assert (fit.index_interval()["note"] == "direction not identified").all()
    assert fit.summary()["note"].str.contains("not identified").all()
    assert "not identified" in repr(fit)
    assert list(fit.importance()["matters"]) == [False, False, False, True, True]


def test_repr_names_the_data_and_the_index(clustered_fit):
    for words in ("score", "150 weighted rows in 30 groups", "2 linear terms", "log(noise)", "R-hat"):
        assert words in repr(clustered_fit)


@pytest.mark.parametrize("method", ["summary", "index_interval", "predict_interval", "effects", "link", "plot"])
def test_a_percentage_is_not_a_level(trial_fit, method):
    with pytest.raises(bq.InputError, match="level"):
        getattr(trial_fit, method)(level=95)


def test_repr_tells_independent_draws_from_chains(trial_fit, altered):
    assert "2,000 independent draws from its Gaussian" in repr(trial_fit)
    assert "chain" not in repr(trial_fit)
    unsettled = altered(trial_fit, info={"converged": False, "unrest": 0.8})
    assert "not converged (at worst last step 0.80 sds, " in repr(unsettled)
