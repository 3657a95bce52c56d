import numpy as np
import pytest

import bqsim_jax as bq
from bqsim_jax.studies.designs import DESIGNS
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
SHARED = bq.Model(shared_index=True)


def test_ninety_nine_curves_have_one_index_follow_the_truth_and_never_cross():
    taus = np.random.default_rng(0).permutation(np.arange(1, 100)) / 100
    data = DESIGNS["changing_skew"](np.random.default_rng(0), 1000, 0.9)
    fit = quiet_fit(data.x, data.y, taus, model=SHARED)
    assert (fit.posterior["index"].std("tau") < 1e-12).all()
    far = data.x.mean(axis=0) + 3 * (data.x[:20] - data.x.mean(axis=0))
    assert fit.predict_draws(far).sortby("tau").diff("tau").min() >= 0
    assert np.diff(fit.predict(far, sort=False).sort_index(axis=1)).min() >= 0
    for each in (fit, quiet_fit(data.x, data.y, 0.9, model=SHARED)):
        assert np.sqrt(np.mean((each.predict()[0.9] - data.quantile(data.x)) ** 2)) < 0.1
    assert "of the 99 taus" in repr(fit)


def test_many_taus_are_not_many_data_sets():
    """With normal noise no estimate beats least squares, whose sd is 0.8 of the median's."""
    data = DESIGNS["example1"](np.random.default_rng(1), 1000, 0.5)
    one, many = (quiet_fit(data.x, data.y, taus, model=SHARED) for taus in (0.5, np.arange(1, 20) / 20))
    assert (
        0.75
        < (many.posterior["index"].std(["chain", "draw"]).mean() / one.posterior["index"].std(["chain", "draw"]).mean())
        < 1.05
    )
