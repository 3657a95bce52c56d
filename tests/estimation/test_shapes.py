"""The response's scale, rough links and point masses, and what follows from each."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqsim_jax as bq
from benchmarks.shapes import FAULTS, INDEX, SHAPES, measure
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")


def data(name, n=300):
    return (SHAPES | FAULTS)[name].draw(np.random.default_rng(0), n)


@cache
def fitted(name):
    return quiet_fit(*data(name), 0.75)


def scale(fit):
    return fit._record.design.scaling.transform


@pytest.mark.parametrize(("undo", "expected"), [(np.positive, None), (np.square, "sqrt"), (np.exp, "log")])
def test_the_scale_with_even_noise_is_chosen(undo, expected):
    x, y = data("smooth", 500)
    assert scale(quiet_fit(x, undo(y - y.min() + 0.5))) == expected


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_scale_on_request_is_the_fit_of_that_response_mapped_back(calibrated):
    x, y = data("smooth")
    options = {"linear": x[:, 2:], "sampler": "variational"}
    ours, by_hand = (
        quiet_fit(x[:, :2], response, model=bq.Model(calibrated=calibrated, transform=transform), **options)
        for response, transform in ((np.exp(y), "log"), (y, None))
    )
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(np.log(ours.predict_interval()[ends]), by_hand.predict_interval()[ends], atol=0.02)
    np.testing.assert_allclose(ours.posterior["linear"].mean(), by_hand.posterior["linear"].mean(), atol=1e-3)
    loss = np.abs(np.exp(y) - ours.predict()[0.5]).mean() / 2
    assert float(ours.posterior["sigma"].mean()) == pytest.approx(loss, rel=0.06)


def test_the_scale_stays_with_linear_terms_and_under_the_papers_model():
    x, y = data("multiplicative")
    assert (
        scale(quiet_fit(x[:, :2], y, linear=x[:, 2:]))
        is scale(quiet_fit(x, y, model="paper", sampler="variational"))
        is None
    )


def test_a_scale_that_cannot_be_had_is_refused():
    with pytest.raises(bq.InputError, match=r"needs a response that is positive, and it is 0 in rows"):
        quiet_fit(*data("floor"), model=bq.Model(transform="log"))
    with pytest.raises(bq.InputError, match="Unknown transform"):
        bq.Model(transform=np.log)


def test_a_positive_response_stays_positive_however_far_it_is_extrapolated():
    x, y = data("smooth")
    fit = quiet_fit(x, y - y.min() + 0.5)
    assert scale(fit) is None and (fit.predict_interval(100 * x)["lower"] > 0).all()


@pytest.mark.parametrize(("name", "place", "noise_sd"), [("kink", 0.3, 0.05), ("step", 0.2, 0.1)])
def test_a_link_follows_a_break_and_stays_smooth_away_from_it(name, place, noise_sd):
    new = (place + np.array([-1, -0.5, -0.15, 0.15, 0.5, 1]))[:, None] * INDEX
    np.testing.assert_allclose(fitted(name).predict(new)[0.75], SHAPES[name].quantile(new, 0.75), atol=noise_sd)


def test_a_tail_bends_where_the_centre_does_not():
    new = np.linspace(-1.5, 1.5, 13)[:, None] * INDEX
    band = quiet_fit(*data("fan", 500), [0.5, 0.9]).predict_interval(new)
    for tau, own in band.groupby("tau"):
        sd = (own["upper"] - own["lower"]) / 3.92
        assert (abs(own["estimate"] - SHAPES["fan"].quantile(new, tau)) < 3 * sd).all()
        assert sd.iloc[2] < sd.iloc[-3] / 3


@pytest.mark.parametrize("name", ["multiplicative", "skewed_x", "kink", "floor"])
def test_effects_are_the_slopes_of_predictions_and_a_file_keeps_both(name, tmp_path):
    fit, new = fitted(name), data(name)[0][:20] * np.r_[np.ones(19), 30][:, None]
    step = np.array([1e-5, 0, 0])
    up, down = (fit.predict_draws(new + change).to_numpy()[:, 0] for change in (step, -step))
    found = fit.pointwise_effects(new).query("term == 'x1'")
    expected = np.quantile((up - down) / 2e-5, [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(found[["lower", "upper"]], expected, rtol=0.02, atol=1e-3)
    fit.save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict_interval(new), fit.predict_interval(new))
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_counts_round_to_their_quantiles(tau):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 2))
    law = stats.poisson(np.exp(0.5 + x @ [0.6, 0.3]))
    predicted = quiet_fit(x, law.rvs(random_state=rng), tau).predict()[tau]
    assert predicted.min() >= 0 and np.mean(np.abs(predicted.round() - law.ppf(tau))) < 0.3


def test_a_second_index_fails_the_check_and_the_named_cure_passes_it(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 4)), columns=["a", "b", "age", "noise"])
    frame["y"] = np.tanh(frame["a"] + frame["b"]) + np.cos(1.5 * frame["age"]) / 2 + 0.2 * frame["noise"]
    fit = quiet_fit("y ~ a + b + age", frame)
    assert "the curve does not fit" in repr(fit) and 'model="flexible"' in " ".join(fit.warnings)
    assert "does not fit" not in repr(quiet_fit("y ~ a + b + age", frame, model="flexible"))
    fit.report(tmp_path / "report.html")
    assert "worst share" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multiplicative", "skewed_x", "kink", "fan", "floor"])
def test_intervals_cover(name):
    fits = pd.DataFrame(measure(name, 300, 0.75, (1, k)) for k in range(40))
    for column in ("coverage", "band_coverage"):
        assert fits[column].mean() > 0.94 - 3 * min(fits[column].sem(), 0.025)
    assert fits["loss"].median() < 1.12
