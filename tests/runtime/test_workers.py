"""What the package must respect, or put right, in a worker's process and threads."""

import platform
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bqsim_jax.runtime import machine, pools, run
from bqsim_jax.runtime.jobs import Program, Run
from tests.runtime.test_run import in_new_process

MB = 2**20


@pytest.mark.parametrize(("limit", "expected"), [(1000, 200), (100, 0), (0, 5000)])
def test_a_dask_task_gets_its_threads_share_of_the_workers_memory(monkeypatch, tmp_path, limit, expected):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    in_process = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    in_process["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    worker = {"n_workers": 1, "threads_per_worker": 3, "memory_limit": limit * MB, "local_directory": tmp_path}
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),
        distributed.Client(**worker, **in_process) as client,
    ):
        monkeypatch.setattr(psutil, "virtual_memory", partial(psutil.virtual_memory()._replace, available=5000 * MB))
        process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=350 * MB))
        monkeypatch.setattr(psutil, "Process", lambda: process)
        assert client.submit(machine.free_bytes).result(timeout=60) == expected * MB
        assert machine.free_bytes() == 5000 * MB
        monkeypatch.undo()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.parametrize(("also", "reused"), [({}, True), ({"MALLOC_MMAP_THRESHOLD_": "65536"}, False)])
def test_freed_memory_is_reused_under_dasks_trim_threshold_unless_the_user_has_tuned_malloc(also, reused):
    code = """
        import resource, numpy as np
        from bqsim_jax.runtime.machine import reuse_freed_memory
        reuse_freed_memory()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(100):
            np.ones(2**20, np.uint8)
        print((resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before) * resource.getpagesize() / 2**20)
    """
    megabytes_paged_in = float(in_new_process(code, MALLOC_TRIM_THRESHOLD_="65536", **also))
    assert (megabytes_paged_in < 10) == reused


class BlasOfEachThread(threading.local):
    """A build whose limit holds only for the thread that sets it."""

    threads = 8

    def limit(self, limits):
        before, self.threads = self.threads, limits
        return SimpleNamespace(restore_original_limits=partial(setattr, self, "threads", before))


@pytest.fixture
def blas(monkeypatch):
    library = BlasOfEachThread()
    monkeypatch.setattr(pools, "_blas", lambda of_jax: library)
    return library


def stay(shared, state, noise):
    return state, state[None]


def test_the_blas_limit_reaches_every_pool(blas):
    def job():
        in_chain = []
        yield Run(Program(stay), None, [np.zeros(1)], lambda *_: in_chain.append(blas.threads), 1, 1)
        return blas.threads, in_chain

    assert run.run_jobs([job()]) == [(1, [1])]
    assert set(pools.on_threads(lambda _: blas.threads, range(9))) == {1}
    assert blas.threads == 8


def test_the_blas_limit_reaches_a_second_caller_on_another_thread(blas):
    with pools.one_blas_thread(), ThreadPoolExecutor(1) as users_own:
        assert users_own.submit(run.run_on_host, [lambda: blas.threads]).result() == [1]


def test_a_thread_that_starts_late_leaves_the_users_blas_limit():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with pools.one_blas_thread():
            pool = pools.thread_pool(1)
        with pool:
            assert pool.submit(threadpool_info).result() == before
