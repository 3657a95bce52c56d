import os
import signal
import socket
import warnings

import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.studies import cluster, designs

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_result(both, small, tmp_path, cache_environment):
    home, lost, folder = os.getpid(), tmp_path / "lost", tmp_path / "study"

    def example1(rng, n, tau):
        """Once a batch is saved, the first worker to come here dies in the middle of its own."""
        if os.getpid() != home and list(folder.glob("batches/*.json")) and not lost.exists():
            lost.mkdir(exist_ok=True)
            os.kill(os.getpid(), signal.SIGKILL)
        return designs.example1(rng, n, tau)

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0, "env": cache_environment}
    with distributed.LocalCluster(**loopback, **workers) as local:
        study = bq.study(example1, method=["BQSIM", "QSIM"], out=folder, client=local.scheduler_address, **small)
    assert lost.exists()
    pd.testing.assert_frame_equal(study.replicates(), both.replicates(), check_exact=True)
    pd.testing.assert_frame_equal(bq.load_study(folder).replicates(), both.replicates(), check_exact=True)


def test_a_client_is_used_and_left_open(both, small):
    in_process = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, threads_per_worker=1, **in_process) as client:
        study = bq.study("example1", method="QSIM", client=client, **small)
        assert client.status == "running"
    expected = both.replicates().query("method == 'QSIM'").reset_index(drop=True)
    pd.testing.assert_frame_equal(study.replicates(), expected, check_exact=True)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))  # ours, and not listening
        with pytest.raises(bq.InputError, match="No Dask scheduler answers"):
            bq.study("example1", client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}", progress=False)


def test_a_cluster_with_no_workers_says_so_and_one_with_other_versions_is_refused(small, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    in_process = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=0, **in_process) as client, warnings.catch_warnings():
        warnings.simplefilter("error", bq.FitWarning)
        with pytest.raises(bq.FitWarning, match="no workers"):
            bq.study("example1", method="QSIM", client=client, **small)
    with pytest.raises(bq.InputError, match=r"worker has jax .* has 0\.1,"):
        cluster._on_worker(None, None, cluster._versions() | {"jax": "0.1"})
