import numpy as np
import pytest
from scipy import integrate, stats

import bqsim_jax as bq
from bqsim_jax.model.losses import CompositeLoss
from bqsim_jax.studies.designs import DESIGNS
from tests.conftest import quiet_fit

SHARED = {"model": bq.Model(shared_index=True), "sampler": "variational", "draws": 100}


def test_ninety_nine_curves_have_one_index_follow_the_truth_and_never_cross():
    taus = np.random.default_rng(0).permutation(np.arange(1, 100)) / 100
    data = DESIGNS["changing_skew"](np.random.default_rng(0), 1000, 0.9)
    fit = quiet_fit(data.x, data.y, taus, **SHARED)
    assert (fit.posterior["index"].std("tau") < 1e-12).all()
    far = 3 * fit._record.standardise(data.x[:20])
    assert np.diff([draws.quantile(far) for draws in fit._record.ascending().draws], axis=0).min() >= 0
    for each in (fit, quiet_fit(data.x, data.y, 0.9, **SHARED)):
        assert np.sqrt(np.mean((each.predict()[0.9] - data.quantile(data.x)) ** 2)) < 0.1
    assert "of the 99 taus" in repr(fit)


def test_many_taus_are_not_many_data_sets():
    """With normal noise no estimate beats least squares, whose sd is 0.8 of the median's."""
    data = DESIGNS["example1"](np.random.default_rng(1), 1000, 0.5)
    one, many = (quiet_fit(data.x, data.y, taus, **SHARED) for taus in (0.5, np.arange(1, 20) / 20))
    assert (
        0.75
        < (many.posterior["index"].std(["chain", "draw"]).mean() / one.posterior["index"].std(["chain", "draw"]).mean())
        < 1.05
    )


def test_the_composite_loss_is_the_mean_of_convolved_check_losses():
    kinks, fitted, step = np.array([[0.2, -1.5, 0.7], [0.9, 2.0, 1.2]]), np.array([0.9, -0.6, 3.0]), 1e-6
    loss = CompositeLoss(np.zeros(3), np.ones(3), 0.5, np.full(3, 0.4), kinks)

    def convolved(value, tau, shift, width):
        kernel = stats.uniform(-value - 0.4 * (shift + width), 0.8 * width)
        return integrate.quad(lambda r: r * (tau - (r < 0)) * kernel.pdf(r), *kernel.support())[0]

    assert loss.value(fitted) == pytest.approx([np.mean([convolved(v, *kink) for kink in kinks]) for v in fitted])
    assert loss.score(fitted, 0.0) == pytest.approx(
        (loss.value(fitted - step) - loss.value(fitted + step)) / (2 * step)
    )
