"""What a machine with a GPU may do to a fit: lack libraries, run out of memory, fail, and wait for its host."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import bqsim_jax as bq
from bqsim_jax.cli import doctor
from bqsim_jax.fitting import batch
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime import machine, mapping, programs
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.samplers.gibbs import adapt
from bqsim_jax.samplers.split_hmc.passes import loss_descent, total_loss
from tests.runtime.test_run import PAPER, in_new_process
from tests.samplers.test_passes import chains_for

OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1.00TiB."
LOST = "INTERNAL: CUDA_ERROR_ILLEGAL_ADDRESS"


def test_a_fit_needs_no_library_of_another_feature(tmp_path):
    code = """
        import os, sys, warnings

        del os.environ["BQSIM_CACHE"]
        absent = "arviz blackjax h5netcdf h5py jinja2 matplotlib numpyro sklearn xarray"
        sys.modules.update(dict.fromkeys(absent.split()))
        import numpy as np, bqsim_jax as bq
        from bqsim_jax.studies.designs import example1

        warnings.simplefilter("ignore")
        x, y, index, *_ = example1(np.random.default_rng(0), 60, 0.5)
        fit = bq.fit(x, y, model="paper", sampler="collapsed", chains=2, warmup=100, draws=100, progress=False)
        assert np.corrcoef(np.ravel(fit.predict(x)), y)[0, 1] > 0.8
        assert callable(bq.infer) and callable(bq.study) and callable(bq.fit_many)
    """
    in_new_process(code, XDG_CACHE_HOME=str(tmp_path), LOCALAPPDATA=str(tmp_path))
    assert list((tmp_path / "bqsim-jax" / "programs").iterdir())


def test_infer_needs_only_jax_numpy_and_scipy():
    code = """
        import sys

        absent = "arviz blackjax formulaic pandas psutil threadpoolctl tqdm xarray"
        sys.modules.update(dict.fromkeys(absent.split()))
        import jax, numpy as np, bqsim_jax as bq

        fit = lambda x, y: bq.infer(jax.random.key(0), x, y, model="paper")
        print(jax.eval_shape(fit, np.ones((50, 2)), np.ones(50)).index.shape)
    """
    assert in_new_process(code).strip() == "(4, 256, 2)"


def test_the_doctor_names_a_missing_library():
    assert (doctor._version("jax"), doctor._version("no-such-library")) == (jax.__version__, "missing")


def test_the_walks_adapt_as_blackjax_would():
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    init, update, final = map(jax.vmap, dual_averaging_adaptation(adapt.TARGET_ACCEPTANCE))
    ours = adapt.init(np.ones(3), 100)
    theirs = init(adapt.steps(ours, True))
    for acceptance in np.random.default_rng(0).uniform(0, 0.5, (30, 2)):
        ours, theirs = adapt.update(ours, acceptance, True), update(theirs, acceptance)
    np.testing.assert_allclose(adapt.steps(ours, True), np.exp(theirs.log_step_size), rtol=1e-4)
    np.testing.assert_allclose(adapt.steps(ours, False), final(theirs), rtol=1e-4)


def scale(factor, value):
    return factor * value


@pytest.mark.parametrize(
    "message, room, tried", [(OUT_OF_MEMORY, 2, [8, 4, 2, 2, 2]), (OUT_OF_MEMORY, 0, [8, 4, 2, 1]), (LOST, 0, [8])]
)
def test_lanes_are_halved_for_want_of_memory_and_for_nothing_else(monkeypatch, message, room, tried):
    widths, for_devices = [], programs.for_devices

    def cramped(program, lanes, common, stack):
        widths.append(len(stack))
        if len(stack) > room:
            raise jax.errors.JaxRuntimeError(message)
        return for_devices(program, lanes, common, stack)

    monkeypatch.setattr(programs, "for_devices", cramped)
    arguments = Program(scale), np.float32(2), np.arange(5, dtype=np.float32), False, machine.cpus()[:1], 8
    if room:
        assert mapping.call_on_devices(*arguments) == [0, 2, 4, 6, 8]
    else:
        with pytest.raises(jax.errors.JaxRuntimeError, match=message):
            mapping.call_on_devices(*arguments)
    assert widths == tried


def test_a_devices_error_ends_a_study_at_once(monkeypatch):
    calls = []

    def lost(*arguments):
        calls.append(arguments)
        raise jax.errors.JaxRuntimeError(LOST)

    monkeypatch.setenv("BQSIM_BATCH", "vmap")
    monkeypatch.setattr(programs, "for_devices", lost)
    with pytest.raises(jax.errors.JaxRuntimeError, match=LOST):
        bq.study("example1", 50, 0.5, 4, progress=False)
    assert len(calls) == 1


def test_efforts_that_share_a_program_share_its_lanes(monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 80 * 2**30})
    request = SimpleNamespace(data=SimpleNamespace(x=np.zeros((200, 3)), y=np.zeros(200), z=np.zeros((200, 0))))
    monkeypatch.setattr(mapping, "call_on_devices", lambda program, *rest: (program, rest[-1]))
    compiled = [batch.on_devices([card], PAPER, effort, [request]) for effort in range(4)]
    assert compiled[0] == compiled[1] != compiled[2] == compiled[3]


def test_an_accelerator_takes_all_rows_at_once_and_gets_the_same_sums(monkeypatch):
    chains = chains_for(2500, resolve("paper"))
    at = 1.1 * chains.fit.gaussians[0].mean

    def passes():
        return jax.jit(lambda setup, at: (total_loss(setup, at), loss_descent(setup, at, np.float64(0), 24)))

    with jax.enable_x64(True):
        traced = passes().trace(chains.setup, at)
        loops = {
            name: "stablehlo.while" in traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda")
        }
        loss, descent = jax.device_get(passes()(chains.setup, at))
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
        loss_at_once, descent_at_once = jax.device_get(passes()(chains.setup, at))
    assert loops == {"cpu": True, "cuda": False}
    np.testing.assert_allclose(loss_at_once, loss, rtol=1e-12)
    np.testing.assert_allclose(descent_at_once, descent, atol=1e-4 * np.abs(descent).max())
