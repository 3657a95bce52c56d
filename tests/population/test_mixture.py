"""The pieces of the approximation, and of the verdict, against other ways to compute them."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from bqsim_jax.approximate import mixture, multistart, propagation, search
from bqsim_jax.fitting.padding import dataset_of, padded_rows, posterior_of
from bqsim_jax.model import chebyshev, curves
from bqsim_jax.model.losses import CheckLoss, check_loss
from bqsim_jax.model.spec import resolve
from bqsim_jax.samplers import plans
from bqsim_jax.samplers.plans import MEDIUM, SMALL, Problem
from bqsim_jax.samplers.population import verdict
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.studies.designs import DESIGNS
from tests.tasks import simulated, task_of

PAPER = resolve("paper")


@pytest.mark.parametrize("seed", range(6))
def test_a_tilted_normal_has_the_moments_that_quadrature_gives(seed):
    rng = np.random.default_rng(seed)
    tau, (y, mean), (weight, sigma, sd) = rng.choice([0.01, 0.3, 0.95]), rng.normal(size=2), rng.lognormal(-0.5, 0.6, 3)
    fitted = mean + sd * np.linspace(-30, 30, 600_001)
    loss = weight * check_loss(y - fitted, tau)
    density = stats.norm.pdf(fitted, mean, sd) * np.exp(-loss / sigma)
    mass, *sums = (integrate.trapezoid(density * each, fitted) for each in (1, fitted, fitted**2, loss))
    centre, square, mean_loss = np.array(sums) / mass
    expected = np.log(mass), (centre - mean) / sd**2, (sd**2 - square + centre**2) / sd**4, mean_loss
    found = propagation.tilt(CheckLoss(np.r_[y], np.r_[weight], tau), sigma, np.r_[mean], np.r_[sd**2])
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "design, resolution",
    [("example3", SMALL), ("example5_sparse", SMALL), ("oscillating", SMALL), ("oscillating", MEDIUM)],
)
def test_the_search_finds_an_index_whose_link_has_no_trend(design, resolution):
    for seed in range(4):
        sample = DESIGNS[design](np.random.default_rng(seed), 200, 0.5)
        posterior = task_of(sample.x, sample.y).posterior(PAPER)
        best = search.search(multistart.sample_of(posterior), count=2, tries=resolution.searches).directions[0]
        assert abs(np.corrcoef(posterior.x @ best, sample.x @ sample.index)[0, 1]) > 0.98


def test_rows_of_weight_zero_leave_the_mixture_as_it_was():
    task = simulated(n=150, tau=0.8)
    plain, padded = (
        mixture.approximate(posterior_of(PAPER, dataset_of(task).with_rows(rows)), SMALL) for rows in (150, 192)
    )
    np.testing.assert_allclose(np.exp(padded.log_weights), np.exp(plain.log_weights), atol=0.01)


def test_the_constant_of_the_lengths_law_is_scipys():
    shapes = np.geomspace(1, 500, 30)
    np.testing.assert_allclose(
        mixture._log_gamma_peak(shapes), stats.gamma.logpdf(1, shapes, scale=1 / shapes), atol=3e-4
    )


def test_padding_adds_at_most_a_half_and_leaves_few_sizes():
    sizes = {n: padded_rows(n) for n in range(128, 5000)}
    assert all(n <= size <= 1.5 * n for n, size in sizes.items()) and len(set(sizes.values())) == 12


@pytest.mark.parametrize("angle", [0.0, 0.3, 1.6])
def test_the_interval_holds_every_row_within_the_angle_and_little_more(angle):
    rng = np.random.default_rng(0)
    posterior = task_of(rng.lognormal(size=(80, 2)) @ [[1, 0.6], [0, 1]], rng.normal(size=80)).posterior(PAPER)
    turns, back = np.linspace(-angle, angle, 999), np.linalg.inv(np.linalg.cholesky(posterior.index.gram))
    directions = np.c_[np.cos(turns), np.sin(turns)] @ back
    ratio = (
        mixture._reach(posterior.x, posterior.index.gram, back[:1], angle) / np.abs(directions @ posterior.x.T).max()
    )
    assert 1 <= ratio < 1.002


def test_the_claims_on_a_direction_and_its_mirror_image_sum_to_one():
    found = mixture.approximate(simulated().posterior(PAPER), replace(SMALL, modes=3, norms=4))
    rivals, gram = jax.tree.map(lambda stack: stack[2], found.components), found.posterior.index.gram
    unit = found.posterior.direction(np.r_[0.3, -1, 2, np.zeros(24)])
    assert sum(
        np.exp(mixture.log_responsibilities(rivals, sign * unit, gram)).sum() for sign in (1, -1)
    ) == pytest.approx(1)


@pytest.mark.parametrize("node", [1, 8, 17])
def test_a_continued_link_is_the_gp_and_is_the_same_link_within_its_interval(node):
    half_width, matrix = SMALL.half_widths[node], curves.continuation(tuple(SMALL.half_widths), SMALL.terms)[node]
    t = np.linspace(-1, 1, 41) * (half_width + curves.REACH)
    paths = matrix @ chebyshev.basis(t / t[-1], matrix.shape[1])
    np.testing.assert_allclose(paths.T @ paths, np.exp(-(np.subtract.outer(t, t) ** 2)), atol=1e-3)
    s, factor = np.linspace(-1, 1, 21), chebyshev.prior_factor(np.log(half_width), chebyshev.table(SMALL.terms))
    within = matrix @ chebyshev.basis(s * half_width / t[-1], matrix.shape[1])
    np.testing.assert_allclose(within[: SMALL.terms], factor.T @ chebyshev.basis(s, SMALL.terms), atol=3e-4)
    np.testing.assert_allclose(within[SMALL.terms :], 0, atol=3e-4)


def autoregressive(correlation, quantities=200, draws=64):
    series = np.random.default_rng(0).normal(size=(64, draws, quantities))
    for draw in range(1, draws):
        series[:, draw] = correlation * series[:, draw - 1] + (1 - correlation**2) ** 0.5 * series[:, draw]
    return series


def test_the_ess_and_the_error_of_the_sd_are_those_of_repeated_runs():
    series = autoregressive(0.6)
    found = verdict.mixing(series)
    assert found.ess.mean() * series.mean(axis=(0, 1)).var() == pytest.approx(1, abs=4 * (2 / 200) ** 0.5)
    assert found.sd_error.mean() / series.std(axis=(0, 1)).std() == pytest.approx(1, abs=4 / 400**0.5)


def test_the_verdict_passes_mixed_walkers_and_fails_each_kind_of_trouble():
    def passes(series):
        return verdict.have_mixed(verdict.mixing(series), verdict.mixing(good))

    good = autoregressive(0.1, 3, 16)
    lagging, rare = good.copy(), good.copy()
    lagging[:16] += 0.5  # a superchain that remembers its start
    rare[0, :2] += 10 * np.array([[1], [-1]])  # a far mode, seen twice
    assert passes(good) and verdict.mixing(np.ones((64, 16, 1))).ess == 1024
    assert verdict.mixing(lagging).rhat.min() > verdict.LARGEST_NESTED_RHAT
    assert verdict.mixing(rare).ess.min() > 400
    assert not any(map(passes, (autoregressive(0.8, 3, 16), lagging, rare)))


@pytest.mark.parametrize("sd", [0.6, 1.0, 2.0])
def test_the_grid_errs_by_no_more_than_its_bound(sd):
    nodes = np.arange(-30, 30)[:, None] + np.linspace(0, 1, 11)
    error = np.abs(stats.norm.pdf(nodes, scale=sd).sum(axis=0) - 1).max()
    assert error <= 2.001 * np.exp(-2 * np.pi**2 * sd**2) + 1e-15 and error < 0.002


@pytest.mark.parametrize(
    "effort, problems, largest_norm, draws, expected",
    [
        (0, 0, 1.2, None, None),
        (0, Problem.INPUT, 1.2, None, None),
        (0, Problem.MIXING, 1.2, None, 1),
        (0, Problem.MIXING, 1.2, 1000, 1),
        (0, Problem.MIXING, 1.2, 50, None),
        (0, Problem.ROUGH_LINK | Problem.MIXING, 2.5, 50, 2),
        (2, Problem.MIXING, 2.5, None, 3),
        (3, Problem.MIXING, 2.5, None, None),
        (2, Problem.ROUGH_LINK, 2.5, None, None),  # noise
        (2, Problem.ROUGH_LINK, 0.8, None, 4),  # far rows
        (4, Problem.RIVAL_MODE, 6.0, None, None),
    ],
)
def test_a_failed_fit_goes_to_the_least_effort_that_could_mend_it(effort, problems, largest_norm, draws, expected):
    assert plans.next_effort(Settings(PAPER, draws=draws), effort, problems, largest_norm) == expected


@pytest.mark.parametrize("chains, draws", [(1, 1), (3, 130), (4, 256), (7, 1000), (100, 3)])
def test_reported_chains_have_the_shape_asked_for_and_repeat_no_draw(chains, draws):
    for effort in (0, 3, 6):
        plan = plans.plan_for(Settings(PAPER, chains=chains, draws=draws), effort)[0]
        found = plan.as_chains(np.arange(plan.walkers * plan.kept).reshape(plan.walkers, -1))
        assert found.shape == (chains, draws) and len(np.unique(found)) == found.size
