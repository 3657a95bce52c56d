"""Large predictions are compiled and spread over threads. Their numbers are those of small ones."""

import jax
import numpy as np
import pandas as pd
import pytest

from bqsim_jax.model import series
from bqsim_jax.model.axes import Axes
from bqsim_jax.model.basis import Basis, Warp
from bqsim_jax.model.link import Links
from tests.conftest import quiet_fit


def random_links(draws, size, warp=None, clamped=False):
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.9, 1.1, draws) for name in ("link_half_width", "norm", "gamma")}
    values |= {name: rng.normal(0, 0.1, draws) for name in ("link_centre", "deviate")}
    values |= {
        "link": rng.normal(size=(draws, size)) / 2.0 ** np.arange(size),
        "beta": rng.normal(0.5, 0.02, (draws, 2)),
    }
    return Links(values, (1.0, 0.0), Basis(0, 0, size, clamped, warp=warp))


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("low, high", [(-1.1, 1.1), (0.3, 0.31), (0.95, 1.1), (1.2, 1.3)])
@pytest.mark.parametrize("draws, points, size", [(500, 128, 24), (777, 131, 32), (3, 20_000, 24)])
def test_the_series_is_numpys_on_any_stretch(draws, points, size, low, high, compiled):
    rng = np.random.default_rng(0)
    coefficients, s = rng.normal(size=(draws, size)), rng.uniform(low, high, (draws, points))
    expected = np.polynomial.chebyshev.chebval(s.clip(-1, 1), coefficients.T[..., None], tensor=False)
    axes = Axes(rng.uniform(1, 2, (draws, 3)), None)
    t = axes.numbers[:, :1] + axes.numbers[:, 1:2] * s
    with series.part_of_job(compiled * series.WORTH_COMPILING):
        np.testing.assert_allclose(series.evaluate(coefficients, axes, t, axes.reach(t)), expected, atol=1e-11)


@pytest.mark.parametrize("clamped", [False, True])
@pytest.mark.parametrize("warp", [None, Warp(0.7, 0.9)])
def test_the_compiled_mean_is_that_of_all_draws_within_the_interval_and_beyond(warp, clamped):
    links, x = random_links(333, 24, warp, clamped), np.random.default_rng(1).normal(0, 0.7, (1100, 2))
    t = links.values["beta"] @ x.T
    outside = (np.abs(links.place(t)) > 1).any(axis=0)
    assert 128 < outside.sum() < 500
    with series.part_of_job(series.WORTH_COMPILING):
        found = links.mean(x)
        left = np.isnan(series.mean(links.values["link"], links._axes, links.values["beta"], x, clamped))
    np.testing.assert_array_equal(left, outside & (not clamped))
    np.testing.assert_allclose(found, links.at(t).mean(axis=0), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "scale, low, high, is_short",
    [(0.7, 0.2, 0.25, True), (0.7, 0.2, 0.2, True), (0.001, -0.05, 0.05, False), (0.7, 0.9, 1.1, False)],
)
def test_a_warped_link_becomes_a_short_series_only_where_that_is_exact(scale, low, high, is_short):
    links = random_links(333, 24, Warp(scale, 0.9 if scale > 0.1 else 0.1), clamped=True)
    x = np.random.default_rng(1).uniform(low, high, (512, 2))
    t = links.values["beta"] @ x.T
    with jax.enable_x64():
        assert series._without_warp(links.values["link"], links._axes, jax.numpy.asarray(t))[2] == is_short
    with series.part_of_job(series.WORTH_COMPILING):
        np.testing.assert_allclose(links.mean(x), links.at(t).mean(axis=0), rtol=1e-8, atol=1e-10)


def test_a_gap_or_no_rows_leave_a_link_as_it_is():
    links, t = random_links(20, 24), np.tile([0.3, 2.5, np.nan], (20, 1))
    np.testing.assert_allclose(links.at(t)[:, :2], links.at(t[:, :2]))
    assert links.at(t[:, :0]).shape == links.slope(t[:, :0]).shape == (20, 0)


METHODS = ["predict", "predict_interval", "effects", "pointwise_effects", "partial_dependence"]


@pytest.fixture(scope="module")
def paper_fit(trial):
    return quiet_fit("score ~ dose + rate + log(noise)", trial, linear="site", model="paper", sampler="variational")


@pytest.mark.parametrize("method", METHODS)
def test_tables_do_not_depend_on_the_threads(trial_fit, paper_fit, monkeypatch, method):
    for fit in (trial_fit, paper_fit):
        monkeypatch.setenv("BQSIM_THREADS", "1")
        plain = getattr(fit, method)()
        monkeypatch.setenv("BQSIM_THREADS", "3")
        pd.testing.assert_frame_equal(getattr(fit, method)(), plain, check_exact=True)


@pytest.mark.parametrize("method", METHODS)
def test_the_paper_models_tables_do_not_depend_on_compilation(paper_fit, monkeypatch, method):
    plain, used, run = getattr(paper_fit, method)(), [], series._run
    monkeypatch.setattr(series, "WORTH_COMPILING", 0)
    monkeypatch.setattr(series, "_run", lambda *given: used.append(1) or run(*given))
    pd.testing.assert_frame_equal(getattr(paper_fit, method)(), plain, rtol=1e-7, atol=1e-7)
    assert used
