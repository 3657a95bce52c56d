"""The public kernels in a user's own BlackJAX loop."""

import jax
import numpy as np
import pytest
from blackjax.base import SamplingAlgorithm
from blackjax.util import run_inference_algorithm

import bqsim_jax as bq
from tests.test_reference import load

TASK, Y = load("sine", 0.5)
# From the reference posterior: the index, and sigma on the standardised scale.
INDEX, INDEX_SD, SIGMA = np.array([0.592, 0.555, 0.583]), 0.016, 0.0422 / Y.std(ddof=1)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    "name", ["auto", *(pytest.param(n, marks=pytest.mark.slow) for n in ("collapsed", "uncollapsed"))]
)
def test_a_kernel_runs_in_blackjaxs_loop(name):
    kernel = getattr(bq.kernels, name)(TASK.x, TASK.y, 0.5, warmup=500)
    assert isinstance(kernel, SamplingAlgorithm)
    last, (position, info) = run_inference_algorithm(
        jax.random.key(0), kernel, 1500, initial_position=np.full(3, 0.25), transform=lambda s, i: (s.position, i)
    )
    beta = np.asarray(position["beta"][500:])
    assert np.abs(np.mean(abs(beta) / np.linalg.norm(beta, axis=1, keepdims=True), axis=0) - INDEX).max() < 2 * INDEX_SD
    assert np.mean(position["sigma"][500:]) == pytest.approx(SIGMA, rel=0.05)
    assert np.mean(np.asarray(position["eta"][500:]) > TASK.y) == pytest.approx(0.5, abs=0.03)
    assert np.mean(info["acceptance_rate"]) > 0.1
    assert np.mean(info.get("kernel_error", 0)) < 1e-3
    assert np.isfinite(jax.jit(bq.log_density)(last.position, TASK.x, TASK.y, 0.5))
    for again in (last.position, {"beta": last.position["beta"], "sigma": 0.3}):
        state = kernel.init(again)
        for part, value in again.items():
            np.testing.assert_allclose(state.position[part], value, rtol=1e-6, atol=1e-6)
    for start in (np.zeros(3), np.ones(2), np.full(3, np.nan)):
        with pytest.raises(bq.InputError, match="starting beta"):
            kernel.init(start)


@pytest.mark.parametrize(
    "change, message",
    [({"x": 10 * TASK.x}, "standardised"), ({"model": "calibrated"}, "calibrated=False"), ({"warmup": -1}, "warmup")],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(bq.InputError, match=message):
        bq.kernels.collapsed(**{"x": TASK.x, "y": TASK.y, "tau": 0.5} | change)
