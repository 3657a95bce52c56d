"""The calibrated loss against what theory says it should be, and the coverage that follows."""

import numpy as np
import pytest
from scipy import stats

import bqsim_jax as bq
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")


def calibrate(x, y, tau, groups=None):
    """The learning rate of each row, in the response's own units."""
    record = quiet_fit(x, y, tau, groups=groups, model=bq.Model(transform=None))._record
    return record.draws[0].gaussian.loss.rate / record.design.scaling.y_sd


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
    alone = calibrate(x, y, 0.5)
    grouped, ignored = (calibrate(x[rows], y[rows], 0.5, groups) for groups in (rows, None))
    assert 0.7 < grouped.sum() / alone.sum() < 1.2
    assert ignored.sum() / alone.sum() > 3


def test_the_rate_follows_a_dip_in_the_spread():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 2))
    sd = 1 - 0.85 * np.exp(-(((x[:, 0] - 0.5) / 0.4) ** 2))
    rate = calibrate(x, 2 * x[:, 0] + sd * rng.normal(size=2000), 0.5)
    assert np.std(np.log(rate * sd)) < 0.4 * np.std(np.log(sd))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "tau", "band"), [("growing_spread", 0.9, 0.95), ("example3", 0.9, 0.92), ("clustered", 0.5, 0.95)]
)
def test_intervals_cover(design, tau, band):
    """Three Monte Carlo errors below 0.95 is 0.917 here, were all components of an index to miss together."""
    replicates = 400
    study = bq.study(design, 200, tau, replicates, model="calibrated", seed=5, progress=False)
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
    fit = quiet_fit(x, y)
    sigma = fit.posterior["sigma"].to_numpy()
    assert abs(sigma.mean() - np.abs(y - fit.predict()[0.5]).mean() / 2) < 4 * sigma.std() / np.sqrt(sigma.size)


def test_the_level_is_as_uncertain_as_the_sample_quantile():
    """Smoothing over a quarter of the errors takes up to a seventh of its variance, which the fit puts back."""
    n, whole = 1000, []
    for x, noise in np.random.default_rng(0).normal(size=(16, 2, n, 1)):
        fit = quiet_fit(x, (x + noise).ravel())
        whole.append(float(fit.predict_draws(x[::10]).mean("row").var()))
    of_median = 0.25 / n / stats.norm.pdf(0) ** 2
    assert abs(np.mean(whole) - of_median) < 3 * stats.sem(whole) + 0.1 * of_median
