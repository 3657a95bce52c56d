"""The calibrated loss against what theory says it should be, and the coverage that follows."""

import warnings

import numpy as np
import pytest
from scipy import stats

import bqsim_jax as bq
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.spec import Model
from bqsim_jax.samplers.settings import Settings
from tests.conftest import quiet_fit
from tests.tasks import task_of


def calibrate(x, y, tau, weights=None, groups=None):
    """The learning rate of each row, in the response's own units."""
    found, _ = task_of(x, y, tau, weights=weights, groups=groups).approximated(Settings(Model(), largest_basis=48))
    return found.posterior.loss.weight / FIXED_SIGMA / y.std(ddof=1)


@pytest.mark.parametrize("noise", [stats.norm(), stats.expon(), stats.t(3)], ids=["normal", "skewed", "heavy"])
@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_the_rate_tends_to_the_density_over_tau_one_minus_tau(noise, tau):
    rng, n = np.random.default_rng(0), 20_000
    x = rng.normal(size=(n, 2))
    rate = calibrate(x, np.sin(x[:, 0]) + noise.rvs(n, random_state=rng), tau)
    # The window holds 1,300 points or more, and rounding the kink raises the rate by up to a tenth.
    assert 0.9 < np.median(rate) * tau * (1 - tau) / noise.pdf(noise.ppf(tau)) < 1.25


def test_the_rate_follows_a_spread_that_changes_along_the_index():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3000, 2))
    rate = calibrate(x, 3 * x[:, 0] + np.exp(0.8 * x[:, 0]) * rng.normal(size=3000), 0.75)
    assert np.polyfit(x[:, 0], np.log(rate), 1)[0] == pytest.approx(-0.8, abs=0.1)


def test_copies_of_a_row_in_one_group_add_no_information():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2))
    y, rows = np.sin(x[:, 0]) + 0.5 * rng.normal(size=400), np.repeat(np.arange(400), 4)
    alone, grouped, ignored = (
        calibrate(x, y, 0.5),
        calibrate(x[rows], y[rows], 0.5, groups=rows),
        calibrate(x[rows], y[rows], 0.5),
    )
    assert 0.7 < grouped.sum() / alone.sum() < 1.2
    assert ignored.sum() / alone.sum() > 3


def test_uneven_weights_lower_the_information_to_that_of_their_effective_sample():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(6000, 2)), rng.choice([0.2, 1.8], 6000)
    y = np.sin(x[:, 0]) + 0.5 * rng.normal(size=6000)
    ratio = calibrate(x, y, 0.5, weights / weights.mean()).sum() / calibrate(x, y, 0.5).sum()
    assert ratio == pytest.approx(1 / 1.64, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "tau", "band", "sampler"),
    [
        ("growing_spread", 0.9, 0.95, "auto"),
        ("example3", 0.9, 0.92, "variational"),
        ("clustered", 0.5, 0.95, "variational"),
    ],
)
def test_intervals_cover(monkeypatch, design, tau, band, sampler):
    """Three Monte Carlo errors below 0.95 is 0.917 here, were all components of an index to miss together."""
    monkeypatch.setattr("bqsim_jax.fitting.batch._is_accelerated", lambda: True)  # so the sampler's fits are pure
    replicates, run = 400, {"sampler": sampler, "chains": 1, "warmup": 100, "draws": 400, "seed": 5, "progress": False}
    with warnings.catch_warnings(action="ignore", category=bq.FitWarning):
        study = bq.study(design, 200, tau, replicates, model="calibrated", **run)
    table, bands = study.table(), study.replicates().groupby("replicate")["band_coverage"].first()
    assert table["coverage"].mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / replicates)
    assert (table["half_width"] / (1.96 * np.sqrt(table["mse"]))).mean() < 1.25 * (1 + 3 / np.sqrt(2 * replicates))
    assert bands.mean() > band - 3 * bands.sem()
    assert table["share_below"].mean() == pytest.approx(tau, abs=0.02)


def test_the_reported_sigma_is_the_mean_check_loss_over_every_row():
    rng, n = np.random.default_rng(0), 9000
    x = rng.normal(size=(n, 2))
    # Every third row is noisier, which a regular subsample of the rows would get wrong.
    y = np.sin(x[:, 0]) + np.where(np.arange(n) % 3, 0.2, 1.0) * rng.normal(size=n)
    with warnings.catch_warnings(action="ignore", category=bq.FitWarning):
        fit = bq.fit(x, y, chains=1, warmup=50, draws=100, progress=False)
    sigma = fit.posterior["sigma"].to_numpy()
    assert abs(sigma.mean() - np.abs(y - fit.predict()[0.5]).mean() / 2) < 4 * sigma.std() / np.sqrt(sigma.size)


def test_the_level_is_as_uncertain_as_the_sample_quantile():
    """Smoothing over a quarter of the errors takes up to a seventh of its variance, and the shift restores that."""
    n, whole, own = 1000, [], []
    for x, noise in np.random.default_rng(0).normal(size=(16, 2, n, 1)):
        fit = quiet_fit(x, (x + noise).ravel(), sampler="variational")
        whole.append(float(fit.predict_draws(x[::10]).mean("row").var()))
        own.append(fit._record.draws[0].pooled["level"].var() * fit._record.design.scaling.y_sd**2)
    of_median = 0.25 / n / stats.norm.pdf(0) ** 2
    assert abs(np.mean(whole) - of_median) < 3 * stats.sem(whole) + 0.1 * of_median
    assert 3 * stats.sem(own) < np.mean(own) < of_median / 7 + 3 * stats.sem(own)
