"""Small simulated tables, each with one ordinary flaw and its true quantiles."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.model.losses import check_loss
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
FORMULA, TAUS = "y ~ dose + age + score", [0.5, 0.9]


def fit(frame, formula=FORMULA, **options):
    return quiet_fit(formula, frame, TAUS, **options)


def case(name):
    return pd.read_csv(Path(__file__).parent / "cases" / f"{name}.csv")


def truths(frame):
    return frame[["true_q50", "true_q90"]].to_numpy()


def losses(fitted, frame):
    """At each tau, over the true quantile's."""
    y = frame[["y"]].to_numpy()
    ours, best = (check_loss(y - each, np.array(TAUS)) for each in (fitted.predict(frame).to_numpy(), truths(frame)))
    return ours.mean(axis=0) / best.mean(axis=0)


def held(fitted, frame):
    """The share of the truths that the band holds, at each tau."""
    band, truth = fitted.predict_interval(frame), truths(frame).ravel()
    return ((band["lower"] <= truth) & (truth <= band["upper"])).to_numpy().reshape(-1, 2).mean(axis=0)


def codes(fitted):
    return {note["code"] for draws in fitted._record.draws for note in draws.info["notes"]}


@pytest.mark.parametrize(
    ("name", "column", "code"),
    [
        ("code_in_predictor", "dose", 9999),
        ("huge_code_in_predictor", "dose", 9999999),
        ("code_in_response", "y", 9999999),
    ],
)
def test_a_code_is_named_and_leaves_the_fit_of_the_clean_table(name, column, code):
    frame = case(name)
    clean, (row,) = frame[frame[column] != code], frame.index[frame[column] == code]
    ours, without = fit(frame), fit(clean)
    assert codes(ours) == {"stray_cells"} and codes(without) == set()
    assert f"Column '{column}' has {code} in row {row}," in " ".join(ours.warnings)
    assert np.all(losses(ours, clean) < 1.1)
    for table in (lambda each: each.predict_interval(clean), lambda each: each.index_by_tau(), bq.Fit.effects):
        first, second = table(ours), table(without)
        assert np.mean(np.abs(first["estimate"] - second["estimate"]) / (second["upper"] - second["lower"])) < 0.15


@pytest.mark.parametrize("column", ["y", "dose", "age"])
@pytest.mark.parametrize("spoil", [lambda v: 0 * v - 999, lambda v: 1000 * v], ids=["code", "unit"])
def test_a_fiftieth_of_a_column_may_be_spoiled(column, spoil):
    frame = case("lone_level")
    spoiled = frame.index % 50 == 7
    frame.loc[spoiled, column] = spoil(frame.loc[spoiled, column])
    fitted = fit(frame)
    assert "rows 7, 57, 107, 157, 207" in " ".join(fitted.warnings)
    assert np.all(losses(fitted, frame[~spoiled]) < 1.1)


def test_a_code_in_a_linear_term_leaves_its_coefficient():
    frame = case("lone_level").assign(z=lambda table: np.random.default_rng(0).normal(size=len(table)))
    frame["y"] += 2 * frame["z"]
    frame.loc[3, "z"] = 9999
    coefficient = fit(frame, linear="z").summary().query("parameter == 'linear'")
    assert np.all(np.abs(coefficient["estimate"] - 2) < 3 * coefficient["sd"]) and coefficient["sd"].max() < 0.1


def test_firm_sizes_are_fitted_and_not_blamed():
    frame = case("skewed_both")
    fitted = fit(frame, "y ~ sales + debt + staff")
    assert codes(fitted) == set()
    assert held(fitted, frame).mean() > 0.8
    assert np.median(np.abs(np.log(fitted.predict().to_numpy() / truths(frame)))) < 0.06


def test_a_wide_response_gets_positive_quantiles_with_the_right_share_in_every_third():
    frame = case("wide_response")
    fitted = fit(frame)
    assert "on the log scale" in repr(fitted)
    assert (fitted.predict_interval()["lower"] > 0).all()
    shares = fitted.share_below(3, level=0.99)
    assert shares["share"].between(shares["expected_lower"], shares["expected_upper"]).all()


def test_a_quantile_on_the_floor_is_exactly_there():
    frame = case("zeros")
    fitted, truth = fit(frame), truths(frame)
    predicted = fitted.predict().to_numpy()
    assert "a floor at 0 (45% of the rows)" in repr(fitted) and codes(fitted) == set()
    assert predicted.min() == 0 and np.mean(predicted[truth == 0] == 0) > 0.75
    assert np.all(held(fitted, frame) > 0.85) and np.all(losses(fitted, frame) < 1.05)


def test_drifting_rows_get_a_warning_whose_cure_works():
    frame = case("drifting_rows")
    alone, in_blocks = fit(frame), fit(frame, groups=np.arange(len(frame)) // 25)
    assert "groups=np.arange(n) // 25" in " ".join(alone.warnings) and "neighbouring rows are alike" in repr(alone)
    assert "neighbours" not in codes(in_blocks)
    assert held(in_blocks, frame).mean() > 0.85


@pytest.mark.parametrize("by", ["y", "dose", ["site", "y"]])
def test_a_file_that_is_merely_sorted_gets_none(by):
    assert codes(fit(case("lone_level").sort_values(by))) == set()


@pytest.mark.parametrize("options", [{"formula": FORMULA + " + site"}, {"linear": "site"}], ids=["index", "linear"])
def test_a_level_of_one_row_is_named_and_never_said_to_matter(options):
    fitted = fit(case("lone_level"), **options)
    west = fitted.importance().query("term.str.contains('west')")
    assert len(west) == 2 and not west["matters"].any() and west["sign_probability"].isna().all()
    assert any("west" in message and "has 1 row" in message for message in fitted.warnings)


def test_one_heavy_weight_is_blamed_and_not_the_predictors():
    fitted = fit(case("one_heavy_weight"), weights="w")
    assert codes(fitted) - {"not_converged", "wrong_answer"} == {"weights"}
    assert "about 1 effective row of the 250" in " ".join(fitted.warnings)
