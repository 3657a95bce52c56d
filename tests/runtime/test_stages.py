"""How the accelerator runner groups jobs, and what it leaves on the host."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from bqsim_jax.model.arrays import branch, iterate, namespace
from bqsim_jax.runtime import cache, devices, lanes, programs
from bqsim_jax.runtime.jobs import Program, Run
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.runtime.stages import stage
from tests.runtime.test_run import in_new_process


@stage
def collatz(number, *, most):
    """How many steps it takes to reach 1, the logarithm of the start, and whether this was compiled."""

    def turn(count, carried):
        now = branch(carried[0] % 2 == 0, lambda: carried[0] // 2, lambda: 3 * carried[0] + 1)
        return (now, count + 1), now == 1

    xp = namespace(number)
    if xp is np and number < 0:
        raise ValueError("negative")
    return iterate(xp, turn, (number, 0), most)[1], xp.log(number), xp is not np


def calling(*calls):
    return [collatz(number, most=most) for number, most in calls]
    yield


@pytest.fixture
def calls(monkeypatch):
    """Takes the batched path with stages of 8 lanes, and counts its calls."""
    counts, compiled = Counter(), programs.for_batch
    monkeypatch.setenv("BQSIM_BATCH", "vmap")
    monkeypatch.setenv("BQSIM_CACHE", "0")
    monkeypatch.setattr(cache, "KNOWN_CODE", (*cache.KNOWN_CODE, "tests"))
    monkeypatch.setattr(devices, "STAGE_WIDTH", 8)
    monkeypatch.setattr(programs, "for_batch", lambda over, *rest: counts.update([over]) or compiled(over, *rest))
    return counts


def test_many_calls_of_a_stage_are_one_program_and_give_what_numpy_gives(calls):
    found = np.array(run_jobs([calling((k, 12)) for k in range(2, 22)]))[:, 0]
    np.testing.assert_allclose(found[:, :2], [collatz(k, most=12)[:2] for k in range(2, 22)], rtol=1e-14)
    assert found[:4, 0].tolist() == [1, 7, 2, 5] and found[:, 0].max() == 12
    assert found[:, 2].all() and calls == {programs.over_calls: 3}


def test_a_detour_of_a_few_jobs_stays_on_the_host_and_they_rejoin_the_rest(calls):
    found = run_jobs([calling(*[(6, 5)] * (k < 3), (6, 12)) for k in range(8)])
    assert [[bool(each[2]) for each in own] for own in found] == [[False, True]] * 3 + [[True]] * 5
    assert calls == {programs.over_calls: 1}


@pytest.mark.parametrize("obstacle", ["a user's own code", "short memory"])
def test_numpy_takes_over_where_a_device_cannot_serve(calls, monkeypatch, obstacle):
    if obstacle == "short memory":
        monkeypatch.setattr(lanes, "free_device_bytes", lambda _: -1)
    else:
        monkeypatch.setattr(cache, "KNOWN_CODE", cache.KNOWN_CODE[:-1])
    assert run_jobs([calling((6, 12)) for _ in range(8)]) == [[(8, np.log(6), False)]] * 8


def test_a_nan_on_the_device_becomes_the_hosts_error_and_every_job_is_closed(calls):
    closed = []

    def job(number):
        try:
            yield from calling((number, 12), (6, 5))
        finally:
            closed.append(number)

    with pytest.raises(ValueError, match="negative"):
        run_jobs([job(number) for number in (2, 3, 4, -5, 6, 7, 8, 9)])
    assert len(closed) == 8


def test_independent_factorisations_in_a_wide_program_do_not_deadlock_a_cpu():
    """In jaxlib 0.10 they do, on two cores, if XLA is left to run them side by side."""
    code = """
        import faulthandler, os, numpy as np
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
        import jax.numpy as jnp
        from bqsim_jax.runtime import lanes, machine, run, stages
        faulthandler.dump_traceback_later(90, exit=True)
        both = stages.Stage(lambda *pair: [jnp.linalg.solve(a @ a, a) @ a for a in pair])
        matrices = 9 * np.eye(24) + np.random.default_rng(0).normal(size=(256, 2, 24, 24))
        for _ in range(20):
            with run.one_blas_thread(True):
                found = lanes.Lanes(machine.cpus()).answer([stages.Call(both, tuple(each)) for each in matrices], 256)
        print(np.abs(np.array(found) - np.eye(24)).max())
    """
    assert float(in_new_process(code)) < 1e-9


def count(shared, state, noise, step):
    return state + step, (state + step)[None]


@pytest.mark.parametrize("may_use_host", [True, False])
def test_rare_and_long_runs_go_to_the_hosts_threads(calls, monkeypatch, may_use_host):
    def job(size, blocks):
        run = Run(Program(count, (1,)), None, [np.zeros(size)], lambda *_: np.zeros(()), blocks, 1)
        return (yield replace(run, wide=replace(run, program=Program(count, (-1,)), at_once=4))).trace[0, :, 0].tolist()

    monkeypatch.setattr(devices.machine, "may_use_host", lambda: may_use_host)
    found, sign = run_jobs([job(1, 2) for _ in range(6)] + [job(1, 5), job(2, 2)]), 1 if may_use_host else -1
    assert found == [[-1, -2]] * 6 + [[sign * k for k in range(1, 6)], [sign, 2 * sign]]
    assert calls == {programs.over_lanes: 1 if may_use_host else 3}


def test_a_program_has_few_widths_and_a_full_batch_little_padding():
    for jobs in range(1, 1100):
        widths = {runs: devices._width(runs, jobs) for runs in range(min(devices.ENOUGH_RUNS, jobs // 4) + 1, jobs + 1)}
        assert all(width >= runs for runs, width in widths.items())
        assert len(set(widths.values())) <= 2 and widths[jobs] <= 1.125 * jobs
