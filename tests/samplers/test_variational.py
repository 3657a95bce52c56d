import subprocess
import sys
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqsim_jax as bq
from bqsim_jax import cli
from bqsim_jax.fitting.run import sample
from bqsim_jax.model.priors import NAMED
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.samplers.variational import driver, psis
from tests.conftest import quiet_fit
from tests.tasks import codes, simulated, task_of, unit_index


@dataclass(frozen=True, kw_only=True)
class Student(bq.priors.Prior):
    def log_density(self, xi, local, gram):
        import jax.numpy as jnp

        return -2 * jnp.sum(jnp.log1p(xi**2 / 3))


@dataclass(frozen=True, kw_only=True)
class Linked(bq.priors.Horseshoe):
    def log_local_density(self, local):
        return -(local.sum() ** 2)


def paper(prior="lasso", **options):
    return bq.Model(prior, calibrated=False, **options)


def variational(task, model=None):
    return sample([task], Settings(model or paper(), "variational"))[0]


def assert_close(ours, theirs):
    """An approximation is held to posterior sds, not to Monte Carlo errors. Draws lie along the first axis."""
    assert np.max(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)) < 0.5
    assert np.all(np.abs(np.log(ours.std(axis=0) / theirs.std(axis=0))) < np.log(1.35))


def test_it_gives_nearly_the_samplers_tables(trial):
    fit, sampled = (
        quiet_fit(
            "score ~ dose + rate + log(noise)", trial, [0.9, 0.1, 0.5], linear="site", model="paper", sampler=name
        )
        for name in ("variational", "auto")
    )
    assert set(fit.posterior) == set(sampled.posterior)
    for table in (bq.Fit.index_interval, bq.Fit.predict_interval, bq.Fit.effects):
        ours, theirs = table(fit), table(sampled)
        widths = [each["upper"] - each["lower"] for each in (ours, theirs)]
        assert np.max(np.abs(ours["estimate"] - theirs["estimate"]) / widths[1]) < 0.15
        assert (widths[0] / widths[1]).between(0.7, 1.3).all()


MODELS = [*map(paper, NAMED), paper(Student()), paper(linear_mean=True)]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=[*NAMED, "own", "linear_mean"])
def test_every_prior_is_close_to_the_sampler(model):
    task = simulated("example1", 250, 0.6)
    runs = variational(task, model), sample([task], Settings(model))[0]
    assert_close(*(np.concatenate(unit_index(draws)) for draws in runs))
    assert_close(*(draws.quantile(task.x[:20]) for draws in runs))
    assert_close(*(np.log([draws.pooled[name] for name in ("norm", "gamma", "lam", "sigma")]).T for draws in runs))


def test_a_sparse_prior_shrinks_the_idle_predictors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 15))
    task = task_of(x, np.tanh(x[:, 0] + x[:, 1]) + 0.2 * rng.normal(size=120))
    idle = [np.mean(unit_index(variational(task, paper(name)))[..., 2:] ** 2) for name in ("horseshoe", "ridge")]
    assert idle[0] < 0.6 * idle[1]


def test_a_prior_that_it_cannot_integrate_is_refused():
    with pytest.raises(bq.InputError, match=r'Linked does not\. Use sampler="auto"'):
        variational(simulated(), paper(Linked()))


def test_two_equal_modes_share_the_draws():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, (200, 2)), 0.1 * rng.normal(size=200)
    x = np.r_[x, x[:, ::-1]]  # the posterior is symmetric in the two predictors
    draws = variational(task_of(x, np.tile(np.cos(4 * x[:200, 0]) + noise, 2)))
    assert "modes" in codes(draws)
    np.testing.assert_allclose([mode["weight"] for mode in draws.info["modes"]], 0.5, atol=0.1)


def test_it_warns_where_no_gaussian_will_do():
    rng = np.random.default_rng(0)
    with pytest.warns(bq.FitWarning) as caught:
        fit = bq.fit(
            rng.normal(size=(60, 8)), rng.normal(size=60), model="paper", sampler="variational", progress=False
        )
    assert not fit.converged
    assert any('Use sampler="auto"' in str(each.message) for each in caught)


def test_the_check_passes_a_good_gaussian_and_catches_a_moved_one(monkeypatch):
    task, improve = simulated("example1", 400), driver.improve
    good = variational(task)
    assert good.info["converged"]

    def moved(posterior, start):
        fitted = improve(posterior, start)
        shift = 1.5 * fitted.gaussian.covariance[0] / fitted.gaussian.covariance[0, 0] ** 0.5
        return fitted._replace(
            penalised=fitted.penalised._replace(
                potential=fitted.penalised.potential + fitted.penalised.precision @ shift
            )
        )

    monkeypatch.setattr(driver, "improve", moved)
    bad = variational(task)
    assert "approximation" in codes(bad)
    assert bad.info["kl_divergence"] - good.info["kl_divergence"] == pytest.approx(1.5**2 / 2, abs=0.4)


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.1])
def test_smoothing_agrees_with_arviz(shape):
    import arviz as az

    log_ratios = np.log(
        stats.genpareto(shape).rvs(900, random_state=0)
    )  # a square: ArviZ 0 and 1 round its root differently
    if hasattr(az, "psislw"):
        weights, k = az.psislw(log_ratios.copy())
    else:
        from arviz_stats.base import array_stats

        weights, k = array_stats.psislw(-log_ratios)
    smoothed, ours = psis.smooth(log_ratios)
    assert ours == pytest.approx(float(k), abs=1e-6)
    np.testing.assert_allclose(smoothed - np.logaddexp.reduce(smoothed), weights, atol=1e-6)


def test_the_seed_moves_the_draws_alone():
    task = simulated("example1", 200)
    first, again, other = (variational(each) for each in (task, task, replace(task, seed=(1,))))
    np.testing.assert_array_equal(first.values["beta"], again.values["beta"])
    ours, theirs = unit_index(first)[0], unit_index(other)[0]
    assert not np.allclose(ours, theirs)
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 4 * ours.std(axis=0) * np.sqrt(2 / len(ours)))


def test_it_shows_no_rhat_and_everything_else_works(trial, tmp_path):
    fit = quiet_fit("score ~ dose", trial, linear="site", model="paper", sampler="variational")
    fit.report(tmp_path / "report.html")
    assert fit.summary()[["rhat", "ess", "ess_tail"]].isna().all(axis=None)
    for text in (repr(fit), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "Pareto k" in text
        assert "R-hat" not in text
    assert fit.to_arviz().posterior.sizes["chain"] == 1
    with pytest.raises(bq.InputError, match="no chains"):
        fit.plot("trace")
    scores = fit.cross_validate(3, progress=False)
    assert (scores["check_loss"] < scores["constant_loss"]).all()


@pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
def test_every_front_takes_it(trial, tmp_path):
    x, y, options = trial[["dose", "rate"]], trial["score"], {"model": "paper", "sampler": "variational"}
    expected = quiet_fit(x, y, **options).index_interval()["estimate"]
    np.testing.assert_allclose(bq.SingleIndexQuantileRegressor(**options).fit(x, y).coef_, expected, atol=2e-3)
    many = bq.fit_many([x, x], [y, y], progress=False, **options)
    np.testing.assert_allclose(many["estimate"], np.tile(expected, 2), atol=2e-3)

    trial.to_csv(tmp_path / "trial.csv")
    flags = ["--model=paper", "--sampler=variational", f"--out={tmp_path}/out"]
    cli.main(["fit", f"{tmp_path}/trial.csv", "score ~ dose + rate", *flags])
    pd.testing.assert_series_equal(bq.load(tmp_path / "out" / "fit.nc").index_interval()["estimate"], expected)

    study = bq.study("example1", 100, 0.5, 4, out=tmp_path / "study", progress=False, **options)
    assert study.table().query("parameter != 'sigma'")["mse"].max() < 0.01
    assert study.replicates()["index_ess"].isna().all()
    pd.testing.assert_frame_equal(bq.load_study(tmp_path / "study").table(), study.table())


def test_a_fit_on_the_host_never_imports_jax():
    script = """
import sys, numpy as np, bqsim_jax as bq
x = np.random.default_rng(0).normal(size=(100, 3))
fit = bq.fit(x[:, :2], x.sum(axis=1), [0.2, 0.5], model=bq.Model("horseshoe", calibrated=False), sampler="variational")
repr(fit), fit.summary(), fit.predict_interval(), fit.effects()
sys.exit("jax" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
