import numpy as np
import pytest

import bqsim_jax as bq
from tests.beyond.fits import fitted, table
from tests.conftest import quiet_fit


def test_limits_by_row_give_the_uncensored_quantile_where_ignoring_them_does_not():
    rows = table()
    seen = rows["link"].between(-1.1, -0.5)
    naive = quiet_fit(rows[list("abc")], rows["one"].clip(rows["limit"], 1.4))
    assert abs((fitted("censored").predict()[0.5] - rows["link"])[seen].mean()) < 0.08
    assert (naive.predict()[0.5] - rows["link"])[seen].mean() > 0.12


def test_how_far_past_its_limit_a_response_is_written_does_not_matter():
    rows = table()
    coded = rows.assign(one=rows["one"].mask(rows["one"] < 0, -999))
    first, second = (quiet_fit("one ~ a + b", each, censored=(0, None)).predict() for each in (rows, coded))
    np.testing.assert_array_equal(first, second)
    assert first.min().item() < -0.1


def test_rows_past_the_limit_are_marked_and_warned_of():
    rows = table()
    fit = quiet_fit("one ~ a + b", rows, censored=(None, 0.5))
    assert "cannot identify it" in " ".join(fit.warnings)
    with pytest.warns(bq.FitWarning, match="past the limit"):
        fit.predict(rows)
    band = fit.predict_interval()
    assert (band["identified"] == (band["estimate"] <= 0.5)).all()
    assert "identified" not in fitted("smooth").predict_interval()


def test_a_skewed_top_coded_response_is_fitted_on_the_log_scale_with_limits_in_its_own_units():
    rows = table()
    limits = np.where(rows["limit"] < -1, 5.0, np.inf)
    fit = quiet_fit(rows[["a", "b"]], np.exp(2 * rows["one"]), censored=(-1, limits))
    assert "log scale" in repr(fit)
    assert np.sqrt(np.mean((np.log(fit.predict()[0.5]) / 2 - rows["link"]) ** 2)) < 0.08


@pytest.mark.parametrize(
    "censored, message",
    [
        (0, "a pair"),
        ((1, 0), "not below the upper"),
        ((9, None), "Fewer than 3"),
        (("cap", None), "No column 'cap'"),
        ((np.zeros(7), None), "same length"),
        ((np.nan, None), "missing value"),
        ((table()["one"] < 0, None), "not True or False"),
    ],
)
def test_bad_limits_are_refused(censored, message):
    with pytest.raises(bq.InputError, match=message):
        bq.fit("one ~ a + b", table(), censored=censored)
