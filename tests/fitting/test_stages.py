"""Every stage of a real fit gives the same under `jit` and `vmap` as in NumPy."""

from functools import partial

import jax
import numpy as np
import pytest

import bqsim_jax as bq
from bqsim_jax.approximate import search
from bqsim_jax.runtime import devices, lanes, programs, threads
from bqsim_jax.runtime.stages import answered_by
from tests.conftest import quiet_fit
from tests.runtime.test_devices import primitives

STAGES = {"_ranked", "_descend", "expand", "_learn", "ess_and_rhat", "tail_ess", "_parts"}


def recorded(monkeypatch, p=3, n=100, **options):
    """The first call of each kind that a fit makes."""
    calls, drive = {}, threads._drive

    def note(call):
        calls.setdefault(lanes.kind(*call), call)

    def listening(*arguments):
        with answered_by(note):
            return drive(*arguments)

    monkeypatch.setattr(threads, "_drive", listening)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p)).round(1)
    y = np.sin(x[:, :2].sum(axis=1)) + 0.2 * (1 + (x[:, 0] > 0)) * rng.normal(size=n)
    extras = {name: options.pop(name)(x) for name in ("weights", "linear") if name in options}
    quiet_fit(x, y, chains=2, draws=100, **options, **extras)
    return list(calls.values())


def assert_alike(call):
    ours, theirs = lanes.Lanes(jax.devices()[:1]).answer([call], 2)[0], call.stage(*call.arguments)
    if isinstance(ours, search.Candidates):  # a batch has spare places, and eigenvectors of its own signs
        found = [
            (np.abs(each.directions[each.scores > -np.inf]), each.scores[each.scores > -np.inf])
            for each in (ours, theirs)
        ]
        ours, theirs = found
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-7 * np.abs(other).max(initial=1e-3), err_msg=str(call.stage))


def test_the_stages_lower_for_cuda_with_no_call_to_the_host(monkeypatch):
    calls = {call.stage.block.__name__: call for call in recorded(monkeypatch)}
    assert calls.keys() == STAGES
    for stage, arguments in calls.values():
        own = jax.tree.map(lambda leaf: np.array([leaf, leaf]), arguments)
        with jax.enable_x64(True):
            traced = jax.jit(partial(programs.over_calls, stage, jax.tree.map(lambda _: None, own))).trace(own)
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text and "lapack" not in text
        assert "while" not in set(primitives(traced.jaxpr.jaxpr))  # whose length would depend on the data


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"tau": 0.8, "weights": lambda x: 1 + np.abs(x[:, 1])},
        {"p": 9, "n": 60, "model": bq.Model("horseshoe", calibrated=False)},
        {"p": 1, "tau": [0.3, 0.6], "model": bq.Model(shared_index=True, linear_mean=True)},
    ],
    ids=["weighted", "sparse", "composite"],
)
def test_each_stage_gives_what_numpy_gives(monkeypatch, options):
    calls = recorded(monkeypatch, **options)
    assert len(calls) >= 5
    for call in calls:
        assert_alike(call)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
def test_a_study_on_the_devices_agrees_with_one_on_the_host_in_a_few_calls(monkeypatch):
    study = partial(bq.study, "example1", 100, 0.7, 16, model="calibrated", progress=False)
    theirs, compiled, called = study().replicates(), programs.for_batch, []
    monkeypatch.setenv("BQSIM_BATCH", "vmap")
    monkeypatch.setattr(devices, "STAGE_WIDTH", 12)
    monkeypatch.setattr(programs, "for_batch", lambda *all: called.append(all[1].block.__name__) or compiled(*all))
    ours = study().replicates()
    assert STAGES - {"tail_ess"} < set(called) and len(called) < 50
    error = theirs["sd"] * np.sqrt(1 / ours["index_ess"] + 1 / theirs["index_ess"])
    assert np.all(np.abs(ours["mean"] - theirs["mean"]) < 4.5 * error)
    assert np.log(ours["sd"] / theirs["sd"]).mean() == pytest.approx(0, abs=0.04)  # 4 Monte Carlo errors of 16 fits
