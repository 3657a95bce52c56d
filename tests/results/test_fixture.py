"""A file written once, by another process and perhaps under the other dependency stack, must go on working."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq

STEM = Path(__file__).parent / "files" / "fit_v1"


def test_version_1_predicts_what_it_did_when_it_was_saved():
    expected = pd.read_csv(STEM.with_suffix(".csv"), index_col="row")
    with pytest.warns(bq.FitWarning):
        found = bq.load(STEM.with_suffix(".nc")).predict_interval(expected[~expected.index.duplicated()])
    ends, outside = ["tau", "estimate", "lower", "upper"], expected["extrapolated"].to_numpy()
    np.testing.assert_array_equal(found["extrapolated"], outside)
    np.testing.assert_allclose(found[ends][~outside], expected[ends][~outside], rtol=1e-12)
    # Extrapolation solves an ill-conditioned system, which magnifies the rounding of one BLAS against another's.
    np.testing.assert_allclose(found[ends][outside], expected[ends][outside], atol=1e-3)


def test_version_1_is_whole_and_opens_in_arviz():
    fit = bq.load(STEM.with_suffix(".nc"))
    assert "60 weighted rows in 20 groups" in repr(fit)
    assert fit.effects()["estimate"].notna().all()
    assert fit._record.settings().model.calibrated
    np.testing.assert_array_equal(az.from_netcdf(STEM.with_suffix(".nc")).posterior["index"], fit.posterior["index"])
