"""Studies and single fits of the paper's model: reruns at a higher effort, notes, and the accelerator's path."""

import signal
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import bqsim_jax as bq
from bqsim_jax.fitting import batch, fitted
from bqsim_jax.fitting.run import sample
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime import mapping
from bqsim_jax.samplers.plans import Problem, plan_for
from bqsim_jax.samplers.settings import Settings
from tests.population.test_posteriors import twins
from tests.runtime.test_run import in_new_process
from tests.tasks import codes, simulated

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
PAPER = Settings(resolve("paper"))


@pytest.mark.slow
def test_each_data_set_gets_the_effort_and_the_notes_that_it_calls_for():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, (100, 2)), rng.normal(size=100)
    t = x @ [0.6, 0.8]
    stack = {
        "easy": (x, np.sin(2 * t) + 0.3 * noise),
        "wavy": (x[:90], (np.sin(6 * t) + 0.2 * noise)[:90]),
        "twins": twins()[:2],
        "noise": (x, np.roll(noise, 1)),
        "step": (x, (t > 0) + 0.03 * noise),
        "drifting": (x, np.sin(2 * t) + 0.1 * noise + np.linspace(0, 1, 100)),
    }
    table = bq.fit_many(
        *({name: pair[k] for name, pair in stack.items()} for k in (0, 1)), model="paper", progress=False
    )
    fits = table.drop_duplicates("dataset").set_index("dataset")
    assert fits["converged"].drop(["noise", "step"]).all() and "no_direction" in fits["notes"]["noise"]
    assert not fits["converged"]["step"] and "basis runaway" in fits["notes"]["step"]
    expected = {"easy": "", "wavy": "", "drifting": "neighbours"}
    assert fits["notes"][list(expected)].to_dict() == expected and "modes" in fits["notes"]["twins"]
    estimates = table.pivot(index="dataset", columns="predictor", values="estimate")
    np.testing.assert_allclose(estimates.loc[["easy", "wavy"]], [[0.6, 0.8]] * 2, atol=0.08)
    assert estimates.loc["twins"].abs().max() > 0.98  # one of the two modes, and no blend of them


@pytest.mark.slow
def test_a_study_reruns_only_its_hard_replicates():
    fits = bq.study("example1", 100, [0.5, 0.99], 4, progress=False).replicates().groupby("tau")
    assert fits["effort"].min()[0.99] > fits["effort"].median()[0.5] == 0
    assert fits["converged"].mean().min() >= 0.75 and fits["sweeps"].min()[0.5] == 20


def test_walkers_that_never_mix_hand_over_to_the_long_chains(monkeypatch, small):
    def unmixed(*arguments):
        return [summary._replace(problems=Problem.MIXING) for summary in on_cpu(*arguments)]

    on_cpu, options = batch.on_cpu, small | {"tau": 0.5, "replicates": 1}
    monkeypatch.setattr(batch, "on_cpu", unmixed)
    monkeypatch.setattr(fitted, "may_lengthen", lambda _: True)
    kept = bq.study("example1", **options).replicates()  # too few draws for the long chains to converge either
    monkeypatch.setattr(fitted, "sample", lambda tasks, settings: sample(tasks, replace(settings, draws=None)))
    handed = bq.study("example1", **options).replicates()
    assert not kept["converged"].any() and (kept["effort"] == 0).all()
    assert handed["converged"].all() and handed["effort"].isna().all() and (handed["sweeps"] > 200).all()


def test_a_single_fit_takes_the_population_and_a_hard_one_the_long_chains():
    easy, hard = sample([simulated(), simulated("oscillating", 120)], PAPER)
    assert easy.info["sweeps"] < 200 < hard.info["sweeps"]
    assert easy.info["converged"] and hard.info["converged"] and codes(easy) == codes(hard) == set()
    assert easy.values["beta"].shape == hard.values["beta"].shape == (4, 500, 3)
    assert len(np.unique(easy.values["norm"])) == 2000  # they do not lie on the grid
    (starved,) = sample([simulated()], replace(PAPER, draws=20))
    assert not starved.info["converged"] and "not_converged" in codes(starved)


@pytest.mark.slow
def test_sharded_over_four_devices_a_replicate_depends_on_itself_alone_and_only_summaries_come_back():
    code = """
        import os, warnings, jax, numpy as np, pandas as pd, bqsim_jax as bq
        from bqsim_jax.runtime import programs

        warnings.simplefilter("ignore")
        study = lambda count: bq.study("example1", 100, 0.5, count, draws=150, progress=False).replicates()
        on_cores, compiled, outputs = study(6), programs.for_devices, []
        programs.for_devices = lambda *all: lambda *values: outputs.append(compiled(*all)(*values)) or outputs[-1]
        os.environ["BQSIM_BATCH"] = "vmap"
        many, few = study(40), study(6)
        pd.testing.assert_frame_equal(many[: len(few)], few, check_exact=True)
        error = few["sd"] * np.sqrt(1 / few["index_ess"] + 1 / on_cores["index_ess"])
        assert np.all(np.abs(few["mean"] - on_cores["mean"]) < 4.5 * error)
        leaves = jax.tree.leaves(outputs[0])
        assert {len(leaf.sharding.device_set) for leaf in leaves} == {4}
        assert sum(leaf[0].nbytes for leaf in leaves) < 2000
    """
    in_new_process(code, JAX_NUM_CPU_DEVICES="4")


def test_a_devices_lanes_follow_its_memory_and_not_what_is_free():
    def lanes(gigabytes, rows, in_use=0):
        stats = {"bytes_limit": gigabytes * 2**30, "bytes_in_use": in_use * 2**30}
        needed = batch.lane_bytes(plan_for(PAPER, 0)[0], rows, 3)
        count = mapping.lanes_on(SimpleNamespace(platform="gpu", memory_stats=lambda: stats), needed)
        assert count == 1 or count * needed <= stats["bytes_limit"] / 2
        return count

    assert lanes(24, 200) == mapping.MOST_LANES > lanes(1, 200) > lanes(1, 20_000) >= lanes(1, 10**7) == 1
    assert lanes(2, 200, in_use=1) == lanes(2, 200)


def test_after_a_ctrl_c_or_an_error_no_further_fit_is_begun(monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setenv("BQSIM_THREADS", "2")
    for kind in (KeyboardInterrupt, KeyError):
        begun, released = [], threading.Event()

        def work(number, kind=kind, begun=begun, released=released):
            begun.append(number)
            if number == 1 and kind is KeyError:
                raise KeyError
            if number == 1:
                signal.raise_signal(signal.SIGINT)
            released.wait(5)

        with pytest.raises(kind):
            mapping.on_cores(work, range(50))
        released.set()
        assert len(begun) <= 3
