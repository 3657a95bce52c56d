"""An index that a 0/1 column splits in two, beside one that it does not."""

import numpy as np
import pytest
from scipy import stats

from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
TAUS, NOISE = np.array([0.1, 0.5, 0.9]), 0.3


def two_arms(seed, n, step):
    """The other predictor is skewed, so that a few rows of the lower arm reach into the gap."""
    rng = np.random.default_rng(seed)
    dose, arm = rng.gamma(4, 0.5, n), rng.random(n) < 0.5
    return np.column_stack([dose, arm]), dose + step * arm + NOISE * rng.standard_normal(n)


def test_the_quantiles_of_far_arms_are_right_at_every_tau():
    fit = quiet_fit(*two_arms(0, 2000, step=7), TAUS)
    new = np.array([[1.0, 0], [3.0, 0], [1.0, 1], [3.0, 1]])
    truth = (new @ [1, 7])[:, None] + NOISE * stats.norm.ppf(TAUS)
    np.testing.assert_allclose(fit.predict(new), truth, atol=NOISE / 3)


def test_arms_that_overlap_get_their_step_in_the_index():
    fit = quiet_fit(*two_arms(0, 2000, step=3), TAUS)
    index = fit.posterior["index"].to_numpy()
    step = (index[..., 1] / index[..., 0]).reshape(-1, len(TAUS))
    assert (abs(step.mean(axis=0) - 3) < 3 * step.std(axis=0)).all()


def test_a_tail_where_the_arms_meet_is_still_right():
    x, y = two_arms(0, 2000, step=8)
    has_no_effect = np.random.default_rng(1).random(2000) < 0.25
    fit = quiet_fit(x, y - 8 * x[:, 1] * has_no_effect, 0.1)
    truth = 2 + NOISE * stats.norm.ppf([0.1, 0.1 / 0.25])
    np.testing.assert_allclose(np.ravel(fit.predict(np.array([[2.0, 0], [2.0, 1]]))), truth, atol=NOISE)


def test_across_a_gap_fits_converge_and_slopes_are_covered():
    truth, covered = {"x1": 1, "x2": 8}, []
    for seed in range(20):
        fit = quiet_fit(*two_arms(seed, 500, step=8), 0.9)
        assert fit.converged
        slopes = fit.slopes()
        true = slopes["variable"].map(truth)
        covered.append((slopes["lower"] < true) & (true < slopes["upper"]))
    assert (np.mean(covered, axis=0) > 0.95 - 3 * (0.95 * 0.05 / 20) ** 0.5).all()
