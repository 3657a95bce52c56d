"""What a CPU can show of the accelerator path: the lowered program, the traffic, and the choice of a device."""

import re
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from bqsim_jax.errors import InputError
from bqsim_jax.fitting.run import sample
from bqsim_jax.runtime import machine, programs
from bqsim_jax.runtime.jobs import Program, Run
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.samplers.split_hmc.chains import Chains
from tests.runtime.test_run import PAPER
from tests.tasks import simulated


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


def wide_run(n=40, modes=1, dtype="float64"):
    found, rngs = simulated(n=n).approximated(replace(PAPER, largest_basis=24))[0], [np.random.default_rng(0)]
    found = found._replace(gaussians=found.gaussians[:1] * modes)
    return next(Chains(found, replace(PAPER, dtype=dtype), rngs).advance(1)).wide


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_program_for_cuda_keeps_full_precision_and_never_calls_the_host(dtype):
    def batch(tree, *leading):
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (*leading, *np.shape(leaf))), tree)

    run = wide_run(dtype=dtype)
    shared = jax.tree.map(lambda _: None, run.shared), batch(run.shared, 3)
    with jax.enable_x64(True):
        export = jax.export.export(jax.jit(partial(programs.over_lanes, run.program)), platforms=["cuda"])
        exported = export(*shared, batch(run.states[0], 3, 2), batch(run.noise(0, 0), 3, 2, 10), np.ones(3, np.int32))
    assert exported.out_avals[-1].shape[:4] == (3, 2, 10, run.length)
    text = exported.mlir_module()
    assert "callback" not in text and "lapack" not in text
    single = re.findall(r"stablehlo\.dot_general.*f32>", text)
    assert single and all("HIGHEST, HIGHEST" in product for product in single)


@pytest.mark.parametrize("n, modes", [(40, 1), (3000, 2)])
def test_no_loop_within_a_sweep_has_a_length_that_depends_on_the_data(n, modes):
    run = wide_run(n, modes)
    with jax.enable_x64(True):
        found = list(primitives(jax.make_jaxpr(run.program)(run.shared, run.states[0], run.noise(0, 0)).jaxpr))
    assert "scan" in found and "while" not in found


def add(shared, state, noise):
    state = state + shared["table"][0] * shared["own"] + noise
    return state, state[None]


def test_runs_of_unlike_lengths_share_calls_and_one_copy_of_a_constant(monkeypatch):
    table, uploads, calls = np.full(10_000, 2.0), [], []
    table.flags.writeable = False

    def job(own, blocks):
        shared, states = {"table": table, "own": np.float64(own)}, [np.zeros(1), np.ones(1)]
        run = Run(Program(add), shared, states, lambda chain, block: np.float64(chain * block), blocks, 1, 2, at_once=5)
        return (yield run)

    threaded, put, compiled = run_jobs([job(k, 3 + 3 * k) for k in range(4)]), jax.device_put, programs.for_batch
    monkeypatch.setenv("BQSIM_BATCH", "vmap")
    monkeypatch.setattr(jax, "device_put", lambda tree, *to: uploads.extend(jax.tree.leaves(tree)) or put(tree, *to))
    monkeypatch.setattr(programs, "for_batch", lambda *arguments: calls.append(1) or compiled(*arguments))
    for ours, theirs in zip(run_jobs([job(k, 3 + 3 * k) for k in range(4)]), threaded, strict=True):
        np.testing.assert_array_equal(ours.trace, theirs.trace)
        np.testing.assert_array_equal(ours.states, theirs.states)
    assert len(calls) == 3
    assert table.nbytes < sum(leaf.nbytes for leaf in uploads) < 1.1 * table.nbytes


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
