"""A user's strict settings of JAX neither stop the package nor are changed by it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bqsim_jax as bq
from bqsim_jax.model import series
from bqsim_jax.runtime import programs
from bqsim_jax.runtime.jobs import Program, Run
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.runtime.settings import own_settings
from tests.runtime.test_run import in_new_process

STRICT = {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise"}
STRICT |= {f"jax_transfer_guard_{way}": "disallow_explicit" for way in ("host_to_device", "device_to_host")}


@pytest.fixture(params=["for all threads", "for this thread"])
def strict(request, monkeypatch):
    monkeypatch.setattr(programs, "_compiled", {})
    if request.param == "for this thread":
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.transfer_guard("disallow"):
            yield
        return
    before = {name: jax.config.values[name] for name in STRICT}
    for name, value in STRICT.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def lenient_sum():
    """Needs a transfer, and both kinds of promotion."""
    return float((jnp.asarray(np.ones((1, 1), np.int32)) + jnp.asarray(np.ones(1, np.float32)))[0, 0])


def add(shared, state, noise):
    state = state + (jnp.ones((1, 1), jnp.int32) * shared)[0] + noise
    return state, state[None]


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("float64", [False, True, None])
def test_the_settings_hold_within_and_are_then_the_users_again(strict, outside, float64):
    with jax.enable_x64(outside):
        before = dict(jax.config.values)
        with own_settings(float64):
            assert lenient_sum() == 2
            assert jax.config.jax_enable_x64 == (outside if float64 is None else float64)
        assert jax.config.values == before


@pytest.mark.parametrize("batch", ["", "vmap"])
def test_a_job_and_its_chains_run_under_strict_settings(strict, monkeypatch, batch):
    def job():
        run = Run(Program(add), np.full(1, lenient_sum()), [np.zeros(1)], lambda *_: np.float64(1), 2, 1)
        return (yield run).trace

    monkeypatch.setenv("BQSIM_BATCH", batch)
    np.testing.assert_array_equal(run_jobs([job()])[0].ravel(), [3, 6])


def test_a_compiled_prediction_runs_under_strict_settings(strict):
    assert series._run(add, np.ones(1), np.ones(1), np.float64(1)) == 3


@dataclass(frozen=True)
class Student(bq.priors.Prior):
    def log_density(self, xi, local, gram):
        return -2 * jnp.sum(jnp.log1p(xi**2 / 3))


@pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
def test_a_variational_fit_with_a_users_prior_runs_under_strict_settings(strict):
    x = np.random.default_rng(0).normal(size=(60, 3))
    model = bq.Model(Student(), calibrated=False)
    fit = bq.fit(x[:, :2], x @ [1, 1, 0.1], model=model, sampler="variational", draws=20, progress=False)
    assert (fit.index_interval()["estimate"] > 0.5).all()


@pytest.mark.slow
def test_fits_predictions_and_studies_in_a_process_that_is_strict_from_its_start():
    code = f"""
        import jax, numpy as np, bqsim_jax as bq
        for name, value in {STRICT}.items():
            jax.config.update(name, value)
        x = np.random.default_rng(0).normal(size=(20_000, 3))
        fit = bq.fit(x[:100, :2], x[:100] @ [1, 1, 0.1], model="paper", draws=200, progress=False)
        study = bq.study("example1", 40, replicates=2, method=["BQSIM", "QSIM"], draws=20, progress=False)
        print(np.isfinite(fit.predict(x[:, :2])).all(axis=None), study.table()["failed"].sum())
    """
    assert in_new_process(code, BQSIM_CACHE="0").split() == ["True", "0"]
