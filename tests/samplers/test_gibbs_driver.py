"""The dense samplers from start to finish."""

import jax
import numpy as np
import pytest

from bqsim_jax.errors import InputError
from bqsim_jax.fitting.run import sample
from bqsim_jax.fitting.task import Task
from bqsim_jax.model import chebyshev
from bqsim_jax.model.spec import Model, build, resolve
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.samplers.gibbs.chains import block, start
from bqsim_jax.samplers.gibbs.series import draw_series
from bqsim_jax.samplers.settings import Settings
from tests import geweke
from tests.test_reference import load

PAPER = resolve("paper")


@pytest.fixture(scope="module")
def task():
    return load("sine", 0.5)[0]


@pytest.fixture(scope="module")
def draws(task):
    return sample([task], Settings(PAPER, "collapsed", chains=2, warmup=1000, draws=500))[0]


def test_steps_are_tuned_to_the_papers_acceptance_and_then_fixed(draws):
    for name in ("acceptance_rate", "hyper_acceptance_rate"):
        assert np.all((draws.stats[name].mean(axis=1) > 0.1) & (draws.stats[name].mean(axis=1) < 0.3))
    assert np.ptp(draws.stats["step_size"], axis=1).max() == 0


def test_a_short_run_finds_the_curve_and_admits_it_has_not_converged(task, draws):
    assert np.mean(task.y < draws.quantile(task.x)) == pytest.approx(0.5, abs=0.05)
    assert np.corrcoef(task.y, draws.quantile(task.x).mean(axis=0))[0, 1] > 0.9
    assert [note["code"] for note in draws.info["notes"]] == ["not_converged"]
    assert (draws.info["warmup"], draws.info["sweeps"]) == (1000, 1500)


@pytest.mark.slow
def test_an_open_ended_run_stops_at_its_budget_whatever_the_threads(task, monkeypatch):
    runs = []
    for threads in "12":
        monkeypatch.setenv("BQSIM_THREADS", threads)
        runs += sample([task], Settings(PAPER, "collapsed", chains=8, warmup=0, budget=4))
    assert runs[0].values["gamma"].shape == (8, 250)
    assert runs[0].info["sweeps"] == 1000
    np.testing.assert_array_equal(runs[0].values["link"], runs[1].values["link"])


@pytest.mark.slow
def test_the_uncollapsed_sampler_runs_under_vmap_and_is_stickier(task, draws, monkeypatch):
    monkeypatch.setenv("BQSIM_BATCH", "vmap")
    (sticky,) = sample([task], Settings(PAPER, "uncollapsed", chains=2, warmup=1000, draws=500))
    assert 0.1 < sticky.stats["acceptance_rate"].mean() < 0.3
    assert sticky.stats["step_size"].max() < draws.stats["step_size"].min() / 5


def test_too_many_rows_are_refused_before_any_work():
    huge = np.broadcast_to(0.0, (10**7, 2))
    with pytest.raises(InputError, match=r'10,000,000 rows.*sampler="auto"'):
        sample([Task(huge, huge[:, 0], 0.5, (0,))], Settings(PAPER, "collapsed"))


@pytest.mark.parametrize("collapsed", [True, False])
def test_the_batched_block_lowers_for_cuda(collapsed):
    problem = geweke.problem()
    data, noise = problem.posterior(), (np.zeros((5, 2), np.uint32), np.ones(5, bool))
    with jax.enable_x64(True):
        chain, _ = jax.eval_shape(Program(start), data, np.ones(2), 0.0)
        shapes = [
            jax.tree.map(
                lambda leaf, lead=lead: jax.ShapeDtypeStruct(lead + np.shape(leaf), np.result_type(leaf)), tree
            )
            for tree, lead in ((data, (3,)), (chain, (3, 4)), (noise, (3, 4)))
        ]
        exported = jax.export.export(
            jax.jit(jax.vmap(jax.vmap(Program(block, (collapsed,)), (None, 0, 0)))), platforms=["cuda"]
        )
        assert "callback" not in exported(*shapes).mlir_module()


@pytest.mark.parametrize("norm, linear_mean", [(0.3, False), (1.5, True), (12.0, False)])
def test_the_series_is_a_draw_from_the_gps_conditional(norm, linear_mean):
    rng, count, gamma = np.random.default_rng(0), 400, 2.5
    x = np.array([[-1.6], [-1.3], [-1.1], [1.9], [2.1]])
    index, between = norm * x[:, 0], norm * np.array([-1.2, 0.2, 1.7])
    points, model = np.r_[index, between], Model(calibrated=False, linear_mean=linear_mean)
    covariance = gamma * np.exp(-(np.subtract.outer(points, points) ** 2))
    covariance += linear_mean * 9 * np.outer(points, points) / index.var(ddof=1)
    eta = rng.multivariate_normal(np.zeros(5), covariance[:5, :5])
    values = {"beta": np.full((1, count, 1), norm), "gamma": np.full((1, count), gamma)}
    series, error = draw_series(build(model, x, 1, eta, None, 0.5), values, np.tile(eta, (1, count, 1)), 0, rng)
    s = (points - series["link_centre"][0, 0]) / series["link_half_width"][0, 0]
    link = series["link"][0] @ chebyshev.basis(s, series["link"].shape[-1])

    assert error.max() < 1e-3
    assert np.abs(link[:, :5] - eta).max() < 2e-3
    regression = np.linalg.solve(covariance[:5, :5], covariance[:5, 5:])
    sd = np.sqrt(np.diag(covariance[5:, 5:] - covariance[5:, :5] @ regression))
    assert np.all(np.abs(link[:, 5:].mean(axis=0) - eta @ regression) < 4 * sd / count**0.5 + 2e-4)
    assert np.all(np.abs(link[:, 5:].std(axis=0) - sd) < 4 * sd / (2 * count) ** 0.5 + 2e-4)


def test_a_link_of_pure_noise_is_flagged():
    rng = np.random.default_rng(0)
    values = {"beta": np.full((1, 2, 1), 1e4), "gamma": np.ones((1, 2))}
    posterior = build(PAPER, rng.normal(size=(20, 1)), 1, np.zeros(20), None, 0.5)
    series, error = draw_series(posterior, values, rng.normal(size=(1, 2, 20)), 0, rng)
    assert np.isfinite(series["link"]).all()
    assert np.all(error == 1)
