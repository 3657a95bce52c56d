"""Data that trip other quantile regressions, fitted from end to end."""

import numpy as np
import pytest

import bqsim_jax as bq

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
NOISE_SD = 0.2


def sample(n, p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    return x, np.tanh(x[:, 0] + x[:, 1]), NOISE_SD * rng.normal(size=n)


def error(fit, truth):
    return np.mean(np.abs(fit.predict().to_numpy()[:, 0] - truth))


@pytest.mark.parametrize(
    "change", [lambda x: x * [1e-8, 1e8, 1], lambda x: x.astype(np.float32), lambda x: np.round(x * 1000).astype(int)]
)
def test_units_and_types_do_not_matter(change):
    x, median, noise = sample(120, 3)
    assert error(bq.fit(change(x), median + noise, progress=False), median) < NOISE_SD / 2


def test_repeated_rows():
    x, median, noise = sample(120, 3)
    rows = np.arange(120) // 4
    assert error(bq.fit(x[rows], median[rows] + noise, progress=False), median[rows]) < NOISE_SD / 2


def test_a_response_of_few_values_is_fitted_with_a_warning():
    x, median, noise = sample(120, 3)
    with pytest.warns(bq.FitWarning, match="mostly tied"):
        fit = bq.fit(x, np.round(0.7 * median + noise), progress=False)
    assert np.mean(fit.predict()[0.5].round() == np.round(0.7 * median)) > 0.85


def test_a_floor_and_a_ceiling_are_fitted_as_such():
    x, median, noise = sample(120, 3)
    fit = bq.fit(x, np.clip(median + noise, -0.3, 0.6), progress=False)
    assert (fit.predict()[0.5].min(), fit.predict()[0.5].max()) == (-0.3, 0.6)
    assert error(fit, np.clip(median, -0.3, 0.6)) < NOISE_SD / 4


def test_more_predictors_than_rows():
    x, median, noise = sample(30, 40)
    fit = bq.fit(x, median + noise, progress=False)
    assert np.isfinite(fit.index_interval()[["estimate", "lower", "upper"]]).all(axis=None)
    assert error(fit, median) < np.mean(np.abs(median))  # better than no predictors
