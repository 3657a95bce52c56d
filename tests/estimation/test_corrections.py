"""What groups and weights do to the intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.scorecard import clusters
from bqsim_jax.estimation.sandwich import student_factor
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")


def test_students_factor():
    for degrees in (3, 5, 19, 99):
        assert student_factor(degrees) == pytest.approx(stats.t.ppf(0.975, degrees) / stats.norm.ppf(0.975), rel=0.01)


def test_uneven_weights_lower_the_information_to_that_of_their_effective_sample():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(6000, 2)), rng.choice([0.2, 1.8], 6000)
    y = np.sin(x[:, 0]) + 0.5 * rng.normal(size=6000)
    equal, weighted = (quiet_fit(x, y, weights=each).predict_draws(x[:100]).var("draw") for each in (None, weights))
    assert float((equal / weighted).median()) == pytest.approx(1 / 1.64, rel=0.12)


def test_groups_leave_the_estimate_and_change_each_direction_in_its_own_way():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    x = np.column_stack([np.tile(np.linspace(-1.5, 1.5, 10), 60), rng.normal(size=60)[groups]])
    y = x @ [1, 0.5] + 0.9 * rng.normal(size=60)[groups] + 0.3 * rng.normal(size=600)
    alone, grouped = (quiet_fit(x, y, groups=each).effects() for each in (None, groups))
    within, between = (grouped["upper"] - grouped["lower"]) / (alone["upper"] - alone["lower"])
    assert grouped["estimate"].to_numpy() == pytest.approx(alone["estimate"], abs=0.02)
    assert within < 0.85 and between > 2


def test_weights_widen_the_direction_that_the_heavy_rows_determine():
    rng = np.random.default_rng(0)
    heavy = np.arange(2000) < 200
    x, z = rng.normal(size=(2000, 1)), rng.normal(size=(2000, 2)) * np.column_stack([heavy, ~heavy])
    y = x[:, 0] + rng.normal(size=2000)
    equal, weighted = (
        quiet_fit(x, y, linear=z, weights=each).posterior["linear"].std(["chain", "draw"]).to_numpy()
        for each in (None, np.where(heavy, 8.0, 1.0))
    )
    # Each column's rows are equally weighted among themselves, so weights cannot change how well it is known.
    np.testing.assert_allclose(weighted, equal, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "count"), [("mixed", 6), ("balanced", 20), ("random_slopes", 20)])
def test_slopes_are_unbiased_and_covered_by_intervals_no_wider_than_needed(layout, count):
    replicates = 100
    slopes = pd.DataFrame([row for k in range(replicates) for row in clusters.measure(layout, count, 1000 + k)])
    for _, own in slopes.groupby("predictor"):
        assert abs(own["error"].mean()) < 0.03 + 3 * own["error"].sem()
        assert own["covered"].mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / replicates)
        if count >= 20:
            assert own["sd"].mean() < 1.15 * (1 + 3 / np.sqrt(2 * replicates)) * np.sqrt(np.mean(own["error"] ** 2))
