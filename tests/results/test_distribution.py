"""The distribution that a grid of taus gives."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqsim_jax as bq
from tests.beyond.fits import NOISE, table
from tests.conftest import quiet_fit

ROWS, NEW = table(600), table(400, 1).query("abs(a + b) < 2.5")
pytestmark = pytest.mark.filterwarnings("ignore:The fit extrapolates")


@pytest.fixture(scope="module")
def grid():
    options = {"model": bq.Model(shared_index=True), "sampler": "variational", "draws": 50}
    return quiet_fit("one ~ a + b", ROWS, np.arange(0.05, 0.96, 0.05)[::-1], **options)


def test_taus_from_arange_have_the_labels_that_one_would_type(grid):
    assert grid.taus[::-1] == tuple(k / 20 for k in range(1, 20))
    assert (grid.predict()[0.15] < grid.predict()[0.35]).all()


def test_the_cdf_inverts_the_predictions_and_has_exponential_tails(grid):
    quantiles = grid.predict(NEW)
    for tau in (0.05, 0.35, 0.95):
        np.testing.assert_allclose(grid.cdf(NEW, quantiles[tau]), tau)
    far = [stats.logistic.ppf(grid.cdf(NEW, quantiles[0.95] + k * 0.1)) for k in range(3)]
    np.testing.assert_allclose(np.diff(far, 2, axis=0), 0, atol=1e-6)
    np.testing.assert_array_equal(grid.cdf(NEW[:3], [-np.inf, np.nan, np.inf]), [0, np.nan, 1])


def test_the_cdf_and_samples_follow_the_truth(grid):
    assert stats.kstest(grid.cdf(NEW, "one"), "uniform").pvalue > 0.01
    drawn = grid.sample(NEW, draws=300)
    assert drawn.index.equals(NEW.index) and drawn.equals(grid.sample(NEW, 300))
    errors = drawn.sub(NEW["link"], axis=0).to_numpy().ravel() / NOISE
    assert stats.kstest(errors, "norm").statistic < stats.kstwo.isf(0.01, len(ROWS))  # all that its rows can show


def test_a_floor_is_a_point_mass():
    rows = ROWS.assign(y=ROWS["one"].clip(lower=0))
    fit, low = quiet_fit("y ~ a + b", rows, [0.2, 0.5, 0.8], sampler="variational", draws=50), {"a": -0.1, "b": 0.0}
    drawn = fit.sample(low, 4000).to_numpy()
    assert drawn.min() == 0 and fit.cdf(low, -1e-9).item() == 0
    assert abs(np.mean(drawn == 0) - fit.cdf(low, 0).item()) < 0.04 and 0.5 < np.mean(drawn == 0) < 0.85


def test_arviz_draws_its_predictive_check(grid):
    data = grid.to_arviz(log_likelihood=False, posterior_predictive=True)
    assert data.posterior_predictive["y"].sizes == {"chain": 4, "draw": 50, "row": 600}
    assert abs(float(data.posterior_predictive["y"].std()) / ROWS["one"].std() - 1) < 0.03
    assert az.plot_ppc(data, num_pp_samples=5) if hasattr(az, "plot_ppc") else az.plot_ppc_dist(data, num_samples=5)


def test_what_makes_no_sense_is_refused(grid, clustered_fit):
    with pytest.raises(bq.InputError, match="at least 3 taus"):
        clustered_fit.sample()
    with pytest.raises(bq.InputError, match="2 values"):
        grid.cdf(NEW, pd.Series([1.0, 2.0]))
