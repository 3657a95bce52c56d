import numpy as np
import pytest

import bqsim_jax as bq
from tests.beyond.fits import bump, fitted, table
from tests.conftest import quiet_fit


def test_a_curve_follows_the_truth_and_a_needless_one_vanishes():
    fit, rows = fitted("smooth"), table()
    curves = fit.smooths().query("tau == 0.5 and abs(value) < 2").set_index("term")
    truth = bump(curves.loc["c", "value"]) - bump(rows["c"]).mean()
    assert truth.between(curves.loc["c", "lower"], curves.loc["c", "upper"]).mean() > 0.8
    assert np.abs(curves.loc["c", "estimate"] - truth).max() < 0.2
    assert np.abs(curves.loc["d", "estimate"]).max() < 0.05
    assert fit.importance().query("part == 'smooth'")["matters"].tolist() == [True, False] * 2


def test_the_argument_the_formula_and_the_dot_give_one_fit():
    rows = table()[["a", "b", "c", "curved"]]
    expected = quiet_fit("curved ~ a + b + s(c)", rows).predict().to_numpy()
    for X, y, smooth in [("curved ~ . + s(c)", rows, None), ("curved ~ .", rows, "c"), (rows, "curved", ["c"])]:
        np.testing.assert_allclose(quiet_fit(X, y, smooth=smooth).predict(), expected)
    x = rows[["c", "a", "b"]].to_numpy()
    np.testing.assert_allclose(quiet_fit(x, rows["curved"], smooth=[0]).predict(x), expected)


def test_a_column_in_the_index_too_has_a_curve_with_no_mean_and_no_trend():
    rows = table()
    fit = quiet_fit("curved ~ a + b + c + s(c)", rows)
    curve = fit.smooths()
    at_rows = np.interp(rows["c"], curve["value"], curve["estimate"])
    assert at_rows.std() > 0.4
    np.testing.assert_allclose(np.polyfit(rows["c"], at_rows, 1), 0, atol=2e-3)


def test_smooth_terms_alone_are_an_additive_model():
    rows = table()
    fit = quiet_fit("I(curved - link + a) ~ s(a) + s(c)", rows)
    assert np.std(fit.predict()[0.5] - rows["a"] - bump(rows["c"])) < 0.1


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("one ~ a + s(b):c", {}, "interaction"),
        ("one ~ a + s(b, k=4)", {}, "learns its own smoothness"),
        ("one ~ a + s(limit)", {}, "two values"),
        ("one ~ a + s(a)", {}, "link is its curve"),
        ("one ~ a", {"linear": "s(b)"}, "not linear"),
        ("one ~ a", {"smooth": "e"}, "neither the name nor the position"),
        ("one ~ a + s(b)", {"model": "paper"}, "paper's model has no smooth"),
        ("one ~ a + s(b)", {"sampler": "collapsed"}, "has no smooth"),
    ],
)
def test_what_makes_no_sense_is_refused(formula, options, message):
    with pytest.raises(bq.InputError, match=message):
        bq.fit(formula, table(), **options)
