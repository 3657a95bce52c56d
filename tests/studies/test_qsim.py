from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import bqsim_jax as bq
from bqsim_jax.data.prepare import prepare
from bqsim_jax.results.record import tasks
from bqsim_jax.studies.baseline import bandwidth, batch
from bqsim_jax.studies.baseline.solver import quantile_regression
from bqsim_jax.studies.designs import example1

solve = jax.jit(quantile_regression)


def loss(coefficients, columns, y, weight, tau):
    residual = y - coefficients @ columns
    return np.average(residual * (tau - (residual < 0)), weights=weight)


def exact(columns, y, weight, tau):
    k, n = columns.shape
    cost = np.concatenate([np.zeros(k), tau * weight, (1 - tau) * weight])
    equations = np.hstack([columns.T, np.eye(n), -np.eye(n)])
    return linprog(cost, A_eq=equations, b_eq=y, bounds=[(None, None)] * k + [(0, None)] * 2 * n).x[:k]


@pytest.mark.parametrize("k", [2, 5])
@pytest.mark.parametrize("tau", [0.01, 0.3, 0.5, 0.99])
@pytest.mark.parametrize("kind", ["smooth", "tied", "kernel", "collinear", "noiseless"])
def test_the_inner_solver_reaches_the_minimum_of_the_linear_program(k, tau, kind):
    rng = np.random.default_rng(k)
    columns, weight = np.vstack([np.ones(80), rng.normal(size=(k - 1, 80))]), rng.exponential(size=80)
    y = columns.sum(axis=0) + rng.standard_t(3, 80) * (kind != "noiseless")
    if kind == "tied":
        columns, y = columns.round(), y.round()
    if kind == "kernel":
        weight = np.exp(-20 * columns[1] ** 2) * (rng.random(80) < 0.9)
    if kind == "collinear":
        columns[-1] = 2 * columns[-2]
    with jax.enable_x64(True):
        found = np.asarray(solve(columns, y, weight, tau, np.zeros(k), 1e-9))
    best = exact(columns, y, weight, tau)
    assert loss(found, columns, y, weight, tau) <= loss(best, columns, y, weight, tau) + 1e-7
    if kind == "smooth":
        np.testing.assert_allclose(found, best, atol=1e-4)


def test_the_mean_bandwidth_is_near_the_optimum_for_a_known_curve():
    rng, n = np.random.default_rng(0), 5000
    u = rng.uniform(-2, 2, n)
    optimum = (0.5**2 * 4 / (2 * np.sqrt(np.pi) * n * 2**2)) ** 0.2  # the second derivative of u^2 is 2
    assert bandwidth.mean_bandwidth(u, u**2 + 0.5 * rng.normal(size=n)) == pytest.approx(optimum, rel=0.1)


@pytest.mark.parametrize(("tau", "factor"), [(0.5, 1.095), (0.75, 1.13), (0.05, 1.34)])
def test_the_bandwidth_widens_by_the_rule_of_yu_and_jones(tau, factor):
    u, noise = np.random.default_rng(1).normal(size=(2, 200))
    y = np.sin(2 * u) + noise / 3
    assert bandwidth.quantile_bandwidth(u, y, tau) / bandwidth.mean_bandwidth(u, y) == pytest.approx(factor, abs=0.01)


@pytest.fixture(scope="module")
def data():
    return example1(np.random.default_rng(5), 100, 0.5)


def test_the_iteration_corrects_a_poor_start(data):
    task, poor = tasks(prepare(data.x, data.y), [0.5], ())[0], np.array([1.0, 0.6, 1.3])
    (found,) = batch.run_qsim([replace(task, starts=poor[None])])
    before, after = (np.corrcoef(task.x @ d, data.x @ data.index)[0, 1] for d in (poor, found.direction))
    assert before < 0.97 < 0.997 < after


@pytest.mark.slow
def test_the_accelerator_path_agrees_with_the_threads(data, monkeypatch):
    wanted = tasks(prepare(data.x, data.y), [0.25, 0.5, 0.9], ())
    threads = batch.run_qsim(wanted)
    monkeypatch.setenv("BQSIM_BATCH", "vmap")
    for one, other in zip(threads, batch.run_qsim(wanted), strict=True):
        np.testing.assert_allclose(one.direction, other.direction, atol=2 * batch.SETTLED)


def test_a_batch_of_rounds_lowers_for_cuda(data):
    run = next(batch._job(tasks(prepare(data.x, data.y), [0.5], ())[0]))
    with jax.enable_x64(True):
        problems, guesses = jax.tree.map(lambda part: np.stack([part] * 4), (run.shared, run.states[0]))
        rounds = jax.jit(jax.vmap(lambda problem, guess: run.program(problem, guess, None)[1]))
        assert jax.export.export(rounds, platforms=["cuda"])(problems, guesses).out_avals[0].shape == (4, 1, 3)


def test_answers_are_in_the_users_names_and_units(data):
    units = np.array([1e-8, -1.0, 1e8])
    frame = pd.DataFrame(data.x * units, columns=["a", "b", "c"]).assign(y=5 + 100 * data.y)
    plain, scaled = bq.qsim(data.x, data.y, [0.9, 0.5]), bq.qsim("y ~ a + b + c", frame, [0.9, 0.5])
    assert plain.converged and not jax.config.jax_enable_x64
    assert list(scaled.index.index) == ["a", "b", "c"] and list(scaled.index.columns) == [0.9, 0.5]
    assert plain.index[0.5] @ data.index > 0.995
    undone = scaled.index[0.5].to_numpy() * units
    assert abs(undone @ plain.index[0.5]) / np.linalg.norm(undone) > 0.9995
    assert np.mean(np.abs(plain.predict(data.x)[0.5] - data.quantile(data.x))) < 0.05
    np.testing.assert_allclose((scaled.predict(frame) - 5) / 100, plain.predict(data.x), atol=0.05)
    assert scaled.predict(frame.assign(a=frame["a"].mask(frame.index == 3)))[0.5].isna().sum() == 1


def test_tied_responses_and_few_distinct_rows_give_finite_answers(data):
    for x, y in [(data.x, data.y > 0.5), (data.x.round(), data.y)]:
        assert np.isfinite(bq.qsim(x, y.astype(float), [0.1, 0.9]).predict(x)).all(axis=None)


def test_an_index_that_did_not_settle_is_reported(data, monkeypatch):
    monkeypatch.setattr(batch, "SETTLED", -1)
    with pytest.warns(bq.FitWarning, match="did not settle"):
        assert "not converged" in repr(bq.qsim(data.x, data.y))


def test_bad_input_is_refused(data):
    with pytest.raises(bq.InputError, match="tau"):
        bq.qsim(data.x, data.y, 1.0)
    with pytest.raises(bq.InputError, match="more rows than predictors"):
        bq.qsim(np.random.default_rng(0).normal(size=(12, 15)), data.y[:12])
