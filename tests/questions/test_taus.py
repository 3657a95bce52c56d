"""The dependence between taus."""

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from benchmarks.questions import effects
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
QUICK = {"sampler": "variational", "chains": 1, "draws": 1000}


def rows(growth=0.0, is_clustered=False):
    return effects.draw(np.random.default_rng(0), growth, is_clustered)


def level_correlations(fit, frame):
    return np.corrcoef(fit.predict_draws(frame).mean("row").to_numpy().T)


def test_levels_are_as_correlated_as_sample_quantiles_and_each_tau_keeps_its_interval():
    frame = rows()
    fit = quiet_fit("y ~ a + b + g", frame, [0.75, 0.25, 0.5], **QUICK)
    correlations = level_correlations(fit, frame)
    np.testing.assert_allclose(correlations[[0, 0, 1], [1, 2, 2]], [1 / 3, 3**-0.5, 3**-0.5], atol=0.12)
    draws, band = fit.predict_draws(frame[:30]), fit.predict_interval(frame[:30], sort=False)
    assert draws.dims == ("draw", "tau", "row") and list(draws["tau"]) == [0.75, 0.25, 0.5]
    np.testing.assert_allclose(draws.mean("draw").T.to_numpy().ravel(), band["estimate"])
    widths = np.subtract(*np.quantile(draws, [0.975, 0.025], axis=0)).T.ravel()
    np.testing.assert_allclose(widths, band["upper"] - band["lower"], rtol=0.2)
    np.testing.assert_allclose(fit.predict_draws(frame[3:5]), draws[..., 3:5], atol=1e-7)


def test_clusters_tie_the_taus_more_closely():
    frame = rows(is_clustered=True)
    fit = quiet_fit("y ~ a + b + g", frame, [0.25, 0.75], groups="cluster", **QUICK)
    assert level_correlations(fit, frame)[0, 1] > 0.55


def test_the_test_is_of_the_higher_tau_less_the_lower_and_finds_a_growing_spread():
    fit = quiet_fit("y ~ a + b + g", rows(growth=0.8), [0.75, 0.25], **QUICK)
    (test,), slopes = fit.compare_taus("a").itertuples(), fit.slopes("a")
    assert (test.tau, test.versus) == (0.75, 0.25) and test.p_value < 1e-3 and test.lower > 0
    assert test.estimate == pytest.approx(slopes["estimate"][0] - slopes["estimate"][1])
    assert test.sd < 0.9 * np.hypot(*slopes["sd"])
    with pytest.raises(bq.InputError, match="at least two taus"):
        quiet_fit("y ~ a + b", rows(), **QUICK).compare_taus()


def test_a_shared_index_says_what_it_rules_out():
    fit = quiet_fit("y ~ a + b", rows(), [0.25, 0.75], linear="g", model=bq.Model(shared_index=True), **QUICK)
    with pytest.warns(bq.FitWarning, match="rules out"):
        table = fit.compare_taus().set_index("variable")
    assert "ruled out" in table.loc["g", "note"] and np.isnan(table.loc["g", "p_value"])
    assert abs(table.loc["g", "estimate"]) < 1e-9 and 0 < table.loc["a", "p_value"] <= 1


@pytest.mark.slow
@pytest.mark.parametrize("is_clustered", [False, True])
def test_intervals_are_neither_too_narrow_nor_too_wide(is_clustered):
    """Over 30 data sets a coverage has a Monte Carlo error of about 0.02, and a ratio of sds one of 0.07."""
    answers = pd.concat(effects.measure(0.0, is_clustered, seed, sampler="variational") for seed in range(30))
    for kind in ("slope", "between taus"):
        figures = effects.summarised(answers[answers["answer"] == kind])
        assert figures["coverage"] > 0.89 and 0.85 < figures["sd_over_error"] < 1.4, figures
