"""Each of the estimator's rules, on tables where it should act and on their opposites."""

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
each_seed = pytest.mark.parametrize("seed", range(3))
REPLICATES = 10
FORMULA = "y ~ a + b + c + d"


def normal_rows(n, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd")), rng.normal(size=n), rng


def saturating(dose):
    return 10 * dose / (dose + 5)


def doses(seed, far):
    """The first ten doses are `far`, and the others are under 10."""
    rows, noise, rng = normal_rows(300, seed)
    usual = rng.uniform(0, 10, 300)
    return rows.assign(dose=np.r_[far, usual[10:]]), usual, 0.5 * noise


@each_seed
@pytest.mark.parametrize("curve", [saturating, np.sqrt, np.positive], ids=["saturating", "bending", "straight"])
def test_real_far_values_are_kept(curve, seed):
    rows, _, noise = doses(seed, np.linspace(200, 300, 10))
    fit = quiet_fit("y ~ dose + b", rows.assign(y=curve(rows["dose"]) + noise))
    assert "Column 'dose'" not in " ".join(fit.warnings)
    assert abs(np.mean(fit.predict()[0.5][:10] - curve(rows["dose"][:10]))) < 3 * 1.25 * 0.5 / 10**0.5


@each_seed
@pytest.mark.parametrize("code", [-99, 250, 999_999])
def test_codes_are_named_and_their_rows_dropped(code, seed):
    rows, true_dose, noise = doses(seed, np.full(10, code))
    rows["y"] = saturating(true_dose) + noise
    clean = rows[10:]
    ours, without = (quiet_fit("y ~ dose + b", each) for each in (rows, clean))
    draws = without.predict_draws(clean).sel(tau=0.5)
    assert f"Column 'dose' has {code}" in " ".join(ours.warnings)
    assert np.mean(abs(ours.predict(clean)[0.5] - draws.mean("draw")) / draws.std("draw")) < 0.25


def costs(seed):
    rows, noise, _ = normal_rows(400, seed)
    median = np.exp(5 + rows["a"] + 0.5 * rows["b"])
    return rows.assign(y=median * np.exp(0.3 * noise)), median


@each_seed
@pytest.mark.parametrize("odd", [[-1.0], [-500.0, -20.0, -3.0, 0.0]], ids=["one", "four"])
def test_a_few_negative_cells_leave_a_lognormal_response_its_log_scale(odd, seed):
    rows, median = costs(seed)
    rows.loc[: len(odd) - 1, "y"] = odd
    fit = quiet_fit("y ~ a + b", rows)
    assert "on the log scale" in repr(fit)
    assert np.median(abs(fit.predict()[0.5] / median - 1)) < 0.05


@each_seed
def test_a_response_that_is_often_negative_keeps_its_own_scale(seed):
    rows, median = costs(seed)
    fit = quiet_fit("y ~ a + b", rows.assign(y=rows["y"] - 60))
    is_negative = median < 40
    assert "scale" not in repr(fit)
    assert np.mean(fit.predict()[0.5][is_negative] < 0) > 0.9


def flexible_fits(median, model):
    for seed in range(REPLICATES):
        rows, noise, _ = normal_rows(400, seed)
        yield quiet_fit(FORMULA, rows.assign(y=median(rows) + 0.3 * noise), model=model)


def one_index(rows):
    return 1.5 * np.tanh((rows["a"] + rows["b"]) / 2**0.5)


def two_indices(rows):
    return one_index(rows) + np.cos(rows["c"] - rows["d"])


def with_a_curve(rows):
    return one_index(rows) + np.exp(-2 * rows["c"] ** 2)


def assert_usually(answers, expected):
    """A rule that errs once in 20 would fail this once in 90."""
    assert answers.count(expected) >= REPLICATES - 2, answers


@pytest.mark.parametrize(("median", "count"), [(one_index, 1), (two_indices, 2), (lambda rows: 0, 1)])
def test_a_further_index_is_found_only_if_there_is_one(median, count):
    fits = flexible_fits(median, bq.Model(indices="auto"))
    assert_usually([fit.posterior.sizes.get("component", 1) for fit in fits], count)


@pytest.mark.parametrize(("median", "terms"), [(one_index, set()), (with_a_curve, {"c"}), (lambda rows: 0, set())])
def test_a_sought_curve_is_reported_only_if_there_is_one(median, terms):
    fits = flexible_fits(median, bq.Model(find_smooths=True))
    assert_usually([set(fit.smooths()["term"]) for fit in fits], terms)


@pytest.mark.parametrize(("median", "warns"), [(one_index, False), (lambda rows: 0, True)])
def test_only_noise_is_said_to_have_no_direction(median, warns):
    fits = flexible_fits(median, None)
    assert_usually(["do not identify a direction" in " ".join(fit.warnings) for fit in fits], warns)
