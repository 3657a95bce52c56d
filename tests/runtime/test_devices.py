"""What a CPU can show of the accelerator path: the traffic, and the choice of a device."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from bqsim_jax.errors import InputError
from bqsim_jax.fitting.run import sample
from bqsim_jax.runtime import machine, programs, threads
from bqsim_jax.runtime.jobs import Program, Run
from bqsim_jax.runtime.run import run_jobs
from tests.runtime.test_run import PAPER
from tests.tasks import simulated


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


def add(shared, state, noise):
    state = state + shared["table"][0] * shared["own"] + noise
    return state, state[None]


def test_the_program_for_an_accelerator_gives_the_same_and_a_constant_is_put_there_once(monkeypatch):
    table, uploads = np.full(10_000, 2.0), []
    table.flags.writeable = False

    def job(own, blocks):
        shared, states = {"table": table, "own": np.float64(own)}, [np.zeros(1), np.ones(1)]
        return (yield Run(Program(add), shared, states, lambda chain, block: np.float64(chain * block), blocks, 1, 2))

    on_cpu, put = run_jobs([job(k, 3 + 3 * k) for k in range(4)]), jax.device_put
    monkeypatch.setattr(threads, "_compiled", lambda run, *rest: programs.for_accelerator(run.program, *rest))
    monkeypatch.setattr(jax, "device_put", lambda tree, *to: uploads.extend(jax.tree.leaves(tree)) or put(tree, *to))
    for ours, theirs in zip(run_jobs([job(k, 3 + 3 * k) for k in range(4)]), on_cpu, strict=True):
        np.testing.assert_array_equal(ours.trace, theirs.trace)
        np.testing.assert_array_equal(ours.states, theirs.states)
    assert sum(leaf is table for leaf in uploads) == 1


@pytest.mark.parametrize(
    "platform, asked, wide, on_it",
    [
        ("gpu", "auto", True, True),
        ("gpu", "auto", False, False),
        ("gpu", "gpu", False, True),
        ("gpu", "cpu", True, False),
        ("METAL", "auto", True, False),
        ("mps", "auto", True, False),
        ("tpu", "auto", True, False),
    ],
)
def test_only_wide_work_goes_to_an_accelerator_unless_the_user_chooses(monkeypatch, platform, asked, wide, on_it):
    card, cpus = SimpleNamespace(platform=platform), machine.cpus()
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus if backend else [card])
    monkeypatch.setenv("BQSIM_DEVICE", asked)
    assert machine.batch_devices(wide) == [card] * on_it


def test_having_no_device_with_float64_is_an_error(monkeypatch):
    monkeypatch.setattr(machine, "cpus", list)
    monkeypatch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="tpu")])
    with pytest.raises(InputError, match="JAX_PLATFORMS"):
        machine.batch_devices(True)


def test_asking_for_a_gpu_that_is_not_there_is_an_error(monkeypatch):
    monkeypatch.setattr(machine, "accelerators", list)
    monkeypatch.setenv("BQSIM_DEVICE", "gpu")
    with pytest.raises(InputError, match="bqsim doctor"):
        sample([simulated()], PAPER)


SECOND = {"cpu.max": "250000 100000", "memory.max": "900", "memory.current": "500", "memory.stat": "inactive_file 30"}
FIRST = {"cpu/cpu.cfs_quota_us": "250000", "cpu/cpu.cfs_period_us": "100000", "memory/memory.limit_in_bytes": "900"}
FIRST |= {"memory/memory.usage_in_bytes": "500", "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 30"}
UNLIMITED = SECOND | {"cpu.max": "max 100000", "memory.max": "max"}


@pytest.mark.parametrize("files, limited", [(FIRST, True), (SECOND, True), (UNLIMITED, False), ({}, False)])
def test_a_containers_quota_limits_threads_and_memory(monkeypatch, tmp_path, files, limited):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("BQSIM_THREADS", raising=False)
    assert (machine.thread_count(), min(machine.free_bytes(), 1000)) == ((3, 430) if limited else (64, 1000))
