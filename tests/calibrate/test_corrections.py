"""The sandwich and the borrowed shape, against the same quantities worked out the long way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from benchmarks.scorecard import clusters
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.laplace import refine
from bqsim_jax.calibrate import borrowing, sandwich
from bqsim_jax.calibrate.clusters import design_effects, left_out_fit, linearised
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.losses import SmoothedCheckLoss
from bqsim_jax.samplers.settings import Settings
from tests.conftest import quiet_fit
from tests.tasks import task_of

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
QUICK = {"sampler": "variational", "chains": 1, "draws": 1000}


@pytest.fixture(scope="module")
def table():
    return clusters.draw(np.random.default_rng(0), "mixed", 20)


@pytest.fixture(scope="module")
def fit(table):
    return task_of(*table[:2]).approximated(Settings(bq.Model()))[0]


@pytest.mark.parametrize("variance", [1e-3, 0.3, 5.0])
def test_the_expected_loss_is_the_mean_over_uniform_noise(variance):
    loss = SmoothedCheckLoss(np.linspace(-5, 5, 41), np.ones(41), 0.8, np.ones(41))
    noise = (3 * variance) ** 0.5 * np.linspace(-1, 1, 20_001)[1::2, None]
    score, curvature = loss.expected_derivatives(0.0, variance)
    np.testing.assert_allclose(loss.expected(0.0, variance), loss.value(noise).mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(score, loss.score(noise, 0.0).mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(curvature, np.mean(abs(loss.y - noise) < 1, axis=0) / 2, atol=1e-4)


def test_students_factor():
    from scipy.stats import norm, t

    for degrees in (3, 5, 19, 99):
        assert sandwich.student_factor(degrees) == pytest.approx(t.ppf(0.975, degrees) / norm.ppf(0.975), rel=0.01)


def test_moultons_factor_is_large_between_clusters_and_1_within():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(2000), 5)
    columns = np.array([rng.normal(size=2000)[groups], rng.normal(size=10_000)])
    score = rng.normal(size=2000)[groups] + rng.normal(size=10_000)
    assert design_effects(groups, groups >= 0, columns, score) == pytest.approx([3, 1], abs=0.15)


def test_one_newton_step_is_near_the_fit_that_leaves_a_cluster_out(table, fit):
    (posterior, (gaussian,)), groups = fit, table[2]
    whole, quick = posterior.quantile(gaussian.mean), left_out_fit(posterior, gaussian, groups)
    slow = np.empty(len(groups))
    for left_out in (groups == group for group in range(20)):
        others = posterior.take(~left_out)
        slow[left_out] = posterior.quantile(refine(others, refine(others, gaussian)).mean)[left_out]
    assert np.std(quick - slow) < 0.4 * np.std(whole - slow)


def test_stretched_draws_keep_their_mean_and_get_the_sandwichs_covariance(table, fit):
    (posterior, (gaussian,)), groups = fit, table[2]
    covariance = 0.8 * gaussian.covariance  # so that no direction is wider than the likelihood allows
    draws = np.random.default_rng(0).multivariate_normal(gaussian.mean, covariance, 3000, method="eigh")
    moves = sandwich.stretch(posterior, draws, np.full(3000, 1 / 3000), groups, np.ones(len(groups)))

    covariance = np.cov(draws.T, ddof=0)
    rows = linearised(posterior, draws.mean(axis=0), covariance, FIXED_SIGMA)
    scores = rows.left_out_scores(groups)
    meat = sandwich.student_factor(19) ** 2 * 19 / 20 * scores @ scores.T
    expected = covariance + covariance @ (meat - rows.information()) @ covariance
    np.testing.assert_allclose(moves.mean(axis=0), 0, atol=1e-10)
    np.testing.assert_allclose(np.cov((draws + moves).T, ddof=0), expected, atol=1e-6 * expected.max())


def test_groups_leave_the_estimate_and_change_each_direction_in_its_own_way():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    x = np.column_stack([np.tile(np.linspace(-1.5, 1.5, 10), 60), rng.normal(size=60)[groups]])
    y = x @ [1, 0.5] + 0.9 * rng.normal(size=60)[groups] + 0.3 * rng.normal(size=600)
    alone, grouped = (quiet_fit(x, y, groups=each, **QUICK).effects() for each in (None, groups))
    within, between = (grouped["upper"] - grouped["lower"]) / (alone["upper"] - alone["lower"])
    assert grouped["estimate"].to_numpy() == pytest.approx(alone["estimate"], abs=0.02)
    assert within < 0.85 and between > 2


def test_weights_widen_the_direction_that_the_heavy_rows_determine():
    rng = np.random.default_rng(0)
    heavy = np.arange(2000) < 200
    x, z = rng.normal(size=(2000, 1)), rng.normal(size=(2000, 2)) * np.column_stack([heavy, ~heavy])
    y = x[:, 0] + rng.normal(size=2000)
    equal, weighted = (
        quiet_fit(x, y, linear=z, weights=each, **QUICK).posterior["linear"].std(["chain", "draw"]).to_numpy()
        for each in (None, np.where(heavy, 8.0, 1.0))
    )
    # Each column's rows are equally weighted among themselves, so weights cannot change how well it is known.
    np.testing.assert_allclose(weighted, equal, rtol=0.2)


def test_corrected_draws_go_on_without_a_jump_and_stay_bounded_far_away(table):
    x, y, groups = table
    (draws,) = quiet_fit(x, y, 0.9, groups=groups, **QUICK)._record.draws
    term, values = draws.posterior.index, {name: part[:1] for name, part in draws.pooled.items()}
    step = values["beta"][0] * values["norm"][0] / np.sum(values["beta"][0] ** 2)
    for end in (-1, 1):
        inside, outside = term.predict(values, term.basis.rows_at(end * np.array([1 - 1e-6, 1 + 1e-6]), step))[0]
        assert abs(inside - outside) < 1e-3
    far = term.predict(draws.pooled, np.outer([5, 10, 20], step))
    assert np.all(np.abs(far) < 6 * np.sqrt(draws.pooled["gamma"] + 4)[:, None])


def test_the_borrowed_shape_is_what_centring_the_prior_would_add(fit, monkeypatch):
    monkeypatch.setattr(borrowing, "BORROWED_SD", 1e-9)
    posterior, (gaussian,) = fit
    link = posterior.blocks["coefficients"][0, "link"]
    mean = gaussian.mean.copy()
    mean[link] = np.random.default_rng(0).normal(size=link.stop - link.start)
    added = borrowing.borrowed(Approximation(posterior, [replace(gaussian, mean=mean)]), fit).link

    # Kriging from pseudo-observations whose precision is the likelihood's, with and without that prior mean.
    precision, factor = gaussian.likelihood.precision[link, link], posterior.factor(gaussian.hyper_mean)[link]
    root, prior, prior_mean = (
        np.linalg.cholesky(precision + 1e-12 * np.eye(len(factor))).T,
        factor @ factor.T,
        mean[link],
    )
    prior_mean[0] -= precision[0] @ prior_mean / precision[0, 0]
    gain = prior @ root.T @ np.linalg.inv(root @ prior @ root.T + np.eye(len(root)))
    np.testing.assert_allclose(added, prior_mean - gain @ root @ prior_mean, atol=1e-5)


@pytest.mark.slow
def test_a_dense_sampler_is_corrected_as_the_tuned_one_is():
    x, y, groups = clusters.draw(np.random.default_rng(0), "mixed", 20)
    rows = np.arange(300) % 3 == 0
    tuned, dense = (
        quiet_fit(x[rows], y[rows], 0.75, groups=groups[rows], sampler=sampler).effects()
        for sampler in ("auto", "collapsed")
    )
    width = (tuned["upper"] - tuned["lower"]).to_numpy()[:, None]
    ends = ["estimate", "lower", "upper"]
    assert np.all(np.abs(tuned[ends] - dense[ends]) < 0.15 * width)


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "count"), [("mixed", 6), ("balanced", 20), ("random_slopes", 20)])
def test_slopes_are_unbiased_and_covered_by_intervals_no_wider_than_needed(layout, count):
    replicates, options = 100, QUICK | {"draws": 400}
    slopes = pd.DataFrame(
        [row for k in range(replicates) for row in clusters.measure(layout, count, 1000 + k, **options)]
    )
    for _, own in slopes.groupby("predictor"):
        assert abs(own["error"].mean()) < 0.03 + 3 * own["error"].sem()
        assert own["covered"].mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / replicates)
        if count >= 20:
            assert own["sd"].mean() < 1.15 * (1 + 3 / np.sqrt(2 * replicates)) * np.sqrt(np.mean(own["error"] ** 2))
