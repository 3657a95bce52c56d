"""An index that a 0/1 column splits in two, beside one that it does not."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.scorecard import random_tables
from bqsim_jax.calibrate.clumps import _stands_apart
from tests.conftest import quiet_fit
from tests.tasks import codes

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
TAUS, NOISE = np.array([0.1, 0.5, 0.9]), 0.3


def two_arms(seed, n, step):
    """The other predictor is skewed, so that a few rows of the lower arm reach into the gap."""
    rng = np.random.default_rng(seed)
    dose, arm = rng.gamma(4, 0.5, n), rng.random(n) < 0.5
    return np.column_stack([dose, arm]), dose + step * arm + NOISE * rng.standard_normal(n)


def is_held(fit):
    return ["clumps" in codes(draws) for draws in fit._record.draws]


@pytest.mark.parametrize("n", [100, 100_000])
@pytest.mark.parametrize(("distance", "is_apart"), [(5.3, False), (6.0, True)])
def test_whether_clumps_are_apart_does_not_depend_on_the_number_of_rows(n, distance, is_apart):
    arm = np.repeat([0.0, 1.0], n)
    index = np.tile(stats.norm.ppf((np.arange(n) + 0.5) / n), 2) + distance * arm
    assert _stands_apart(arm, index, np.ones(2 * n, bool)) == is_apart


@pytest.mark.parametrize("column", [np.zeros(300), np.repeat([0.0, 1.0, 2.0], 100)], ids=["one value", "three values"])
def test_only_a_column_of_two_values_makes_clumps(column):
    index = 20 * column + np.random.default_rng(0).standard_normal(300)
    assert not _stands_apart(column, index, np.ones(300, bool))


def test_far_arms_are_held_at_every_tau_and_their_quantiles_are_right():
    fit = quiet_fit(*two_arms(0, 2000, step=7), TAUS, sampler="variational")
    new = np.array([[1.0, 0], [3.0, 0], [1.0, 1], [3.0, 1]])
    truth = (new @ [1, 7])[:, None] + NOISE * stats.norm.ppf(TAUS)
    assert all(is_held(fit))
    np.testing.assert_allclose(fit.predict(new), truth, atol=NOISE / 3)


def test_arms_that_overlap_are_left_free():
    fit = quiet_fit(*two_arms(0, 2000, step=3), TAUS, sampler="variational")
    index = fit.posterior["index"].to_numpy()
    step = (index[..., 1] / index[..., 0]).reshape(-1, len(TAUS))
    assert not any(is_held(fit))
    assert (abs(step.mean(axis=0) - 3) < 3 * step.std(axis=0)).all()


@pytest.mark.parametrize("seed", [283, 390, 656])
def test_a_vague_direction_whose_estimate_splits_the_rows_is_left_free(seed):
    fit = random_tables.fit_table(random_tables.random_table(seed), sampler="variational")
    assert not any(is_held(fit))


def test_a_tail_where_the_arms_meet_keeps_the_centres_gap_and_is_still_right():
    x, y = two_arms(0, 2000, step=8)
    has_no_effect = np.random.default_rng(1).random(2000) < 0.25
    fit = quiet_fit(x, y - 8 * x[:, 1] * has_no_effect, 0.1, sampler="variational")
    truth = 2 + NOISE * stats.norm.ppf([0.1, 0.1 / 0.25])
    assert all(is_held(fit))
    np.testing.assert_allclose(np.ravel(fit.predict(np.array([[2.0, 0], [2.0, 1]]))), truth, atol=NOISE)


@pytest.mark.slow
def test_with_a_held_gap_chains_converge_and_slopes_are_covered():
    truth, covered = {"x1": 1, "x2": 8}, []
    for seed in range(20):
        fit = quiet_fit(*two_arms(seed, 500, step=8), 0.9)
        assert fit.converged and all(is_held(fit))
        slopes = fit.slopes()
        true = slopes["variable"].map(truth)
        covered.append((slopes["lower"] < true) & (true < slopes["upper"]))
    assert (np.mean(covered, axis=0) > 0.95 - 3 * (0.95 * 0.05 / 20) ** 0.5).all()
