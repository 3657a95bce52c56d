import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import laplace_asymmetric

import bqsim_jax as bq
from bqsim_jax.results import inference_data
from bqsim_jax.results.predict import quantile_draws
from bqsim_jax.results.rows import fitted_rows
from tests.conftest import quiet_fit

IS_OLD = az.__version__.startswith("0.")
ELPD = "elpd_loo" if IS_OLD else "elpd"


def test_arviz_gets_every_group_and_agrees_on_diagnostics(trial_fit, trial):
    data = trial_fit.to_arviz()
    assert data.log_likelihood["y"].dims == ("chain", "draw", "tau", "row")
    assert data.sample_stats["diverging"].dims == ("chain", "draw", "tau")
    assert data.sample_stats["diverging"].dtype == bool
    assert data.observed_data["y"].sel(row="r5") == trial.loc["r5", "score"]
    assert len(az.summary(data, var_names=["index"])) == 9
    ours = trial_fit.summary().query("parameter == 'gamma'")
    np.testing.assert_allclose(az.ess(data, var_names=["gamma"])["gamma"], ours["ess"], rtol=0.1)
    np.testing.assert_allclose(
        az.ess(data, var_names=["gamma"], method="tail", prob=(0.05, 0.95))["gamma"], ours["ess_tail"], rtol=0.02
    )
    np.testing.assert_allclose(az.rhat(data, var_names=["gamma"])["gamma"], ours["rhat"], atol=0.005)


def test_log_likelihood_is_the_laplace_density_in_the_users_units(trial_fit, clustered_fit, trial):
    for fit, tau in ((trial_fit, 0.9), (clustered_fit, 0.5)):
        data, record = fit.to_arviz(tau), fit._record.at(tau)
        scale = data.posterior["sigma"].to_numpy().reshape(-1, 1) / record.weights / np.sqrt(tau * (1 - tau))
        location = quantile_draws(record, record.draws[0], fitted_rows(record))
        expected = laplace_asymmetric.logpdf(trial["score"], np.sqrt(tau / (1 - tau)), location, scale)
        np.testing.assert_allclose(data.log_likelihood["y"].to_numpy().reshape(-1, 150), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_and_compare_work_for_one_tau(trial_fit, trial):
    good, bad = trial_fit.to_arviz(0.5), quiet_fit("score ~ dose + rate + log(noise)", trial).to_arviz()
    assert az.loo(good, pointwise=True).pareto_k.size == 150
    assert list(az.compare({"no site": bad, "site": good}).index) == ["site", "no site"]


def test_a_large_log_likelihood_is_built_only_when_asked(clustered_fit, monkeypatch):
    monkeypatch.setattr(inference_data, "UNASKED_CELLS", 1000)
    with pytest.warns(bq.FitWarning, match="log_likelihood=True"):
        assert not hasattr(clustered_fit.to_arviz(), "log_likelihood")
    assert not hasattr(clustered_fit.to_arviz(log_likelihood=False), "log_likelihood")
    assert clustered_fit.to_arviz(log_likelihood=True).log_likelihood["y"].shape == (2, 100, 1, 150)


@pytest.mark.parametrize("tau", [0.7, "0.5", [0.5], float("nan")])
def test_a_tau_that_was_not_fitted_is_refused(trial_fit, tau):
    with pytest.raises(bq.InputError, match=r"0\.9, 0\.1, 0\.5"):
        trial_fit.to_arviz(tau)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_asks_which_tau_is_meant_and_never_counts_taus_as_rows(trial_fit):
    data = trial_fit.to_arviz()
    with pytest.raises(TypeError, match="several log likelihood arrays"):
        az.loo(data)
    named, alone = az.loo(data, var_name="y_0.1", pointwise=True), az.loo(trial_fit.to_arviz(0.1), pointwise=True)
    assert named.pareto_k.size == 150
    assert getattr(named, ELPD) == pytest.approx(getattr(alone, ELPD), abs=0.3)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_pit_is_near_uniform(trial_fit):
    data = trial_fit.to_arviz(0.5)
    values = az.loo_pit(data.isel(tau=0), y="y") if IS_OLD else az.loo_pit(data)["y"]
    assert np.size(values) == 150 and abs(np.mean(values) - 0.5) < 0.05


@pytest.mark.parametrize("tau", [None, 0.5])
def test_plots_mark_divergences(trial_fit, altered, tau):
    diverging = np.zeros_like(trial_fit._record.draws[0].stats["diverging"])
    diverging[0, :3] = True
    with pytest.warns(bq.FitWarning, match=r"give it fit.to_arviz\(\).sel\(tau=0.\d\)"):
        data = altered(trial_fit, stats={"diverging": diverging}).to_arviz(tau)
    assert data.sample_stats["diverging"].sel(tau=0.5).sum() == 3
    marked = {"divergences": True} if IS_OLD else {"visuals": {"divergence": True}}
    assert az.plot_pair(data.sel(tau=0.5), var_names=["gamma", "lam"], **marked) is not None
    assert az.plot_trace(data, var_names=["gamma"]) is not None
    plt.close("all")


def test_a_computed_response_is_warned_of_and_a_scale_is_in_the_columns_own_units(trial):
    quick = {"sampler": "variational", "chains": 1, "draws": 100, "linear": "site"}
    with pytest.warns(bq.FitWarning, match=r"density of log\(score\)"):
        of_log = quiet_fit("log(score) ~ u", trial, **quick).to_arviz().log_likelihood["y"]
    of_score = quiet_fit("score ~ u", trial, model=bq.Model(transform="log"), **quick).to_arviz().log_likelihood["y"]
    assert float(of_log.mean() - of_score.mean()) == pytest.approx(np.log(trial["score"]).mean(), abs=0.05)


def test_an_exposure_leaves_the_likelihood_a_density_of_the_response_itself(trial):
    quick = {"sampler": "variational", "chains": 1, "draws": 100, "model": bq.Model(transform="log")}
    hours = np.random.default_rng(0).uniform(1, 20, len(trial))
    rows = trial.assign(hours=hours, total=trial["score"] * hours)
    of_rate, of_total = (
        quiet_fit(formula, rows, **quick).to_arviz().log_likelihood["y"].mean(["chain", "draw", "tau"])
        for formula in ("score ~ u", "total ~ u + offset(log(hours))")
    )
    np.testing.assert_allclose(of_rate - of_total, np.log(hours), atol=0.05)


def test_a_censored_times_likelihood_is_its_chance_of_being_outlived(trial):
    tau, rows = 0.3, trial.assign(died=np.arange(len(trial)) % 3 > 0)
    fit = quiet_fit("Surv(score, died) ~ u", rows, tau, sampler="variational", chains=1, draws=240)
    record, data = fit._record, fit.to_arviz()
    scale = data.posterior["sigma"].to_numpy().reshape(-1, 1) / np.sqrt(tau * (1 - tau))
    location = quantile_draws(record, record.draws[0], fitted_rows(record))
    law = laplace_asymmetric(np.sqrt(tau / (1 - tau)), location, scale)
    expected = np.where(rows["died"], law.logpdf(rows["score"]), law.logsf(rows["score"]))
    np.testing.assert_allclose(data.log_likelihood["y"].to_numpy().reshape(expected.shape), expected, atol=1e-6)
