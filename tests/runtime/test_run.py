"""Threads, devices, compilation and JAX's settings."""

import os
import subprocess
import sys
import textwrap
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bqsim_jax import cli
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.run import sample
from bqsim_jax.model.priors import Prior
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime import fusion
from bqsim_jax.runtime.jobs import Run
from bqsim_jax.runtime.pools import one_blas_thread
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.samplers.settings import Settings
from tests.tasks import simulated

PAPER = Settings(resolve("paper"), chains=2, draws=100)


def in_new_process(code, **environment):
    command, root = [sys.executable, "-c", textwrap.dedent(code)], Path(__file__).parents[2]
    done = subprocess.run(command, env=os.environ | environment, cwd=root, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_draws_depend_on_the_seed_but_not_on_threads_or_companions(monkeypatch):
    task = simulated()
    monkeypatch.setenv("BQSIM_THREADS", "1")
    (alone,) = sample([task], PAPER)
    monkeypatch.setenv("BQSIM_THREADS", "5")
    reseeded, together, _ = sample([replace(task, seed=(1,)), task, simulated(tau=0.25)], PAPER)
    for name, values in alone.values.items():
        np.testing.assert_array_equal(values, together.values[name])
    assert not np.any(alone.values["beta"] == reseeded.values["beta"])
    assert not np.any(alone.values["beta"][0] == alone.values["beta"][1])


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs control of the cores")
def test_draws_do_not_depend_on_the_cores_that_xla_and_blas_see():
    code = """
        import hashlib, os
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(os.environ["CORES"])])
        os.environ.pop("OPENBLAS_NUM_THREADS", None)
        from tests.runtime.test_run import PAPER, sample, simulated
        print(hashlib.sha256(sample([simulated(n=5000)], PAPER)[0].values["beta"].tobytes()).hexdigest())
    """
    assert in_new_process(code, CORES="1") == in_new_process(code, CORES="8")


def test_other_data_of_a_nearby_size_compile_nothing_and_leave_float32_on():
    sample([simulated()], PAPER)
    events = []

    def listen(event, seconds, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        (draws,) = sample([simulated(n=111, tau=0.4, seed=1)], replace(PAPER, chains=3, draws=130))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "compile" in event]
    assert draws.values["beta"].shape == (3, 130, 3)
    assert draws.values["beta"].dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_importing_changes_no_setting_starts_no_back_end_and_a_fit_imports_little():
    in_new_process("""
        import sys, jax
        before = dict(jax.config.values)
        import bqsim_jax as bq
        bq.fit, bq.Model
        assert not {"arviz", "blackjax", "matplotlib", "numpyro", "sklearn", "xarray"} & set(sys.modules)
        [getattr(bq, name) for name in bq.__all__ if name != "kernels"]  # BlackJAX starts a back end of its own accord
        assert all(jax.config.values[name] == value for name, value in before.items())
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
        assert len(jax.devices()) == 3
    """)


@pytest.mark.slow
def test_long_chains_take_four_devices_in_turn_and_give_the_same_posterior():
    code = """
        import jax, numpy as np
        from dataclasses import replace
        from bqsim_jax.fitting import run
        from bqsim_jax.runtime import programs, threads
        from bqsim_jax.samplers import diagnostics
        from tests.runtime.test_run import PAPER, sample, simulated
        from tests.tasks import unit_index

        run.MOST_POPULATION_ROWS = 0
        settings, used = replace(PAPER, chains=4, draws=400), set()
        (threaded,) = sample([simulated()], settings)

        class Accelerators(threads.Cores):
            def __init__(self, *arguments):
                super().__init__(*arguments)
                self._devices = jax.devices()

        def compiled(run, device, shared, *rest):
            assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(shared))
            used.add(device)
            return programs.for_accelerator(run.program, device, shared, *rest)

        threads.Cores, threads._compiled = Accelerators, compiled
        a, b = unit_index(sample([simulated()], settings)[0]), unit_index(threaded)
        error = np.sqrt(sum(c.var(axis=(0, 1)) / diagnostics.ess(c) for c in (a, b)))
        assert np.all(np.abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) < 4.5 * error)
        assert len(used) == 4
    """
    in_new_process(code, JAX_NUM_CPU_DEVICES="4")


def test_an_error_in_one_job_reaches_the_caller():
    def failing():
        raise KeyError("lost")
        yield

    with pytest.raises(KeyError, match="lost"):
        run_jobs([failing()])


@pytest.mark.parametrize(("length", "thin"), [(50, 1), (50, 4), (10, 32), (7, 3)])
def test_thinning_runs_across_blocks(length, thin):
    run = Run(None, None, [], None, 20, length, thin)
    sweeps = np.arange(1, 20 * length + 1).reshape(20, length)
    kept = np.concatenate([run.kept(block, rows) for block, rows in enumerate(sweeps)])
    np.testing.assert_array_equal(kept, np.arange(thin, 20 * length + 1, thin))


@pytest.mark.parametrize(
    ("name", "value"),
    [("BQSIM_THREADS", "0"), ("BQSIM_THREADS", "all"), ("BQSIM_BATCH", "gpu"), ("BQSIM_DEVICE", "tpu")],
)
def test_a_bad_environment_variable_is_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=name):
        sample([simulated()], PAPER)


def test_the_progress_bar_counts_sweeps_and_does_not_flood_a_log(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr("bqsim_jax.runtime.progress.LOGGED_SECONDS", 1e6)
    monkeypatch.setattr("bqsim_jax.runtime.threads.POLL_SECONDS", 0.001)
    sample([simulated()], PAPER, progress=True)
    assert capsys.readouterr().err.count("/600") == 1


def test_overlapping_fits_leave_the_users_blas_limit():
    def limits():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread(of_jax=True)
    with threadpool_limits(2, "blas"):
        before = limits()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert limits() == {1}
        second.__exit__(None, None, None)
        assert limits() == before


@pytest.mark.slow
def test_an_untested_jax_fuses_if_it_passes_a_trial_and_else_says_so(monkeypatch):
    monkeypatch.setattr(fusion, "TESTED_VERSIONS", ())
    monkeypatch.setattr(fusion, "_passes_trial", fusion._passes_trial.__wrapped__)
    assert fusion.possible()
    monkeypatch.setattr(fusion, "TRIAL", "import os; os._exit(134)")
    with pytest.warns(RuntimeWarning, match="twice as long"):
        assert not fusion.possible()


@pytest.mark.slow
def test_the_doctor_reports_and_times_a_batch(capsys):
    assert cli.main(["doctor", "--replicates", "2"]) == 0
    said = capsys.readouterr().out
    assert all(word in said for word in (f"jax {jax.__version__}", "Fusion", "Cache", "on cpu", "0 failed"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_fails_at_once_if_jax_had_started_and_else_fits():
    code = """
        import multiprocessing, numpy as np, bqsim_jax as bq
        x = np.random.default_rng(0).normal(size=(100, 3))

        def work(sampler):
            try:
                return bq.fit(x[:, :2], x.sum(axis=1), model="paper", sampler=sampler, progress=False).converged
            except bq.InputError as error:
                return "spawn" in str(error) and "refused"

        for _ in range(2):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                print(*pool.map_async(work, ["auto", "variational"]).get(200))
            import jax; jax.numpy.ones(1).block_until_ready()
    """
    assert in_new_process(code).split() == ["True", "True", "refused", "True"]


@dataclass(frozen=True)
class Sorted(Prior):
    def log_density(self, xi, local, gram):
        return -jax.numpy.sort(abs(xi)) @ np.linspace(0.5, 1.5, len(xi)) - xi @ jax.numpy.linalg.solve(gram, xi) / 9


@pytest.mark.slow
def test_a_prior_that_sorts_and_solves_compiles_in_silence(capfd):
    (draws,) = sample([simulated()], replace(PAPER, model=replace(PAPER.model, prior=Sorted())))
    assert draws.stats["acceptance_rate"].mean() > 0.7 and not capfd.readouterr().err
