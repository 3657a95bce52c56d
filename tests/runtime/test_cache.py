"""Compiled programs on disk."""

import os
import re

import jax
import numpy as np
import pytest

from bqsim_jax.model import chebyshev
from bqsim_jax.runtime import cache, fusion, programs
from bqsim_jax.runtime.jobs import Program
from tests.runtime.test_run import in_new_process

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs owners and modes")


@pytest.fixture
def compiles(monkeypatch, tmp_path):
    """Run a small program as a new process would, check its answer, and say whether it had to be compiled."""
    monkeypatch.setenv("BQSIM_CACHE", str(tmp_path / "cache"))
    lower, lowered = programs._lower, []
    monkeypatch.setattr(programs, "_lower", lambda *given, **named: lowered.append(1) or lower(*given, **named))

    def run(points=3, block=chebyshev.evaluate):
        monkeypatch.setattr(programs, "_compiled", {})
        lowered.clear()
        arguments = np.eye(24)[2], np.full(points, 0.3)
        with jax.enable_x64(True):
            np.testing.assert_allclose(programs.for_one_chain(Program(block), *arguments)(*arguments), -0.82)
        return bool(lowered)

    return run


def test_a_program_is_compiled_once_for_each_shape_and_version_of_the_code(compiles, monkeypatch):
    before = dict(jax.config.values)
    assert [compiles(), compiles(), compiles(4), compiles()] == [True, False, True, False]
    monkeypatch.setattr(cache, "_build", lambda: "another")
    assert compiles() and jax.config.values == before


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([~b[99] % 256]) + b[100:]]
)
def test_a_damaged_entry_is_made_again(compiles, damage):
    compiles()
    ((path, _),) = cache.entries(cache.folder())
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@posix
def test_what_others_can_write_to_is_never_run(compiles):
    compiles()
    folder = cache.folder()
    ((path, _),) = cache.entries(folder)
    assert (folder.stat().st_mode | path.stat().st_mode) & 0o077 == 0
    folder.chmod(0o777)
    assert compiles()
    folder.chmod(0o700)
    path.chmod(0o666)
    assert compiles()


@pytest.mark.parametrize("value", ["0", "", "file/below"])
def test_a_cache_that_is_off_or_cannot_be_made_costs_only_time(compiles, monkeypatch, tmp_path, value):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BQSIM_CACHE", value)
    (tmp_path / "file").touch()
    assert compiles() and compiles() and os.listdir() == ["file"]


def test_the_folder_given_to_jax_is_followed(monkeypatch, tmp_path):
    monkeypatch.delenv("BQSIM_CACHE")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    assert cache.folder() == tmp_path / "bqsim-jax"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    assert cache.folder() is None


def test_the_entry_longest_unused_goes_first(compiles, monkeypatch):
    compiles(3), compiles(4)
    for path, _ in (kept := cache.entries(cache.folder())):
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", int(2.6 * kept[0][1]))
    assert [compiles(3), compiles(5), compiles(3), compiles(4)] == [False, True, False, True]


def test_a_failed_trial_of_fusion_does_not_outlast_its_process_and_a_passed_one_does(compiles, monkeypatch):
    verdicts = []

    def compiles_if_trial(passes):
        monkeypatch.setattr(fusion, "_passes_trial", lambda: verdicts.append(passes) or passes)
        verdicts.clear()
        return compiles()

    monkeypatch.setattr(fusion, "TESTED_VERSIONS", ())
    monkeypatch.delenv("BQSIM_FUSE", raising=False)
    assert [compiles_if_trial(passes) for passes in (False, False, True, True)] == [True, False, True, False]
    assert not verdicts


def test_a_kept_program_finds_lapack_where_the_default_back_end_is_another(tmp_path):
    code = """
        import jax, numpy as np
        from types import SimpleNamespace
        from bqsim_jax.runtime import jobs, programs, settings

        def jit_for_an_accelerator(function, jit=jax.jit, **placed):
            def lower(*arguments):
                return jit(function).trace(*arguments).lower(lowering_platforms=("tpu",))

            return jit(function, **placed) if placed else SimpleNamespace(lower=lower)

        jax.jit = jit_for_an_accelerator
        with settings.own_settings():
            print(programs.for_one_chain(jobs.Program(jax.lax.linalg.cholesky), 9 * np.eye(2))(9 * np.eye(2))[0, 0])
    """
    for _ in ("compiled", "loaded"):
        assert float(in_new_process(code, BQSIM_CACHE=str(tmp_path / "cache"))) == 3
        assert len(cache.entries(tmp_path / "cache")) == 1


def of_a_user(coefficients, s):
    return chebyshev.evaluate(coefficients, s)


def test_a_users_own_code_is_not_kept_as_it_may_change(compiles):
    assert compiles(block=of_a_user) and compiles(block=of_a_user)


def test_a_program_that_came_from_jaxs_own_cache_still_runs_in_later_processes(tmp_path):
    code = """
        import jax, numpy as np
        from bqsim_jax.model import chebyshev
        from bqsim_jax.runtime import jobs, programs
        arguments = np.eye(24)[2], np.full(3, 0.3)
        with jax.enable_x64(True):
            print(programs.for_one_chain(jobs.Program(chebyshev.evaluate), *arguments)(*arguments)[0])
    """
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for ours in ("old", "new", "new"):
        assert float(in_new_process(code, BQSIM_CACHE=str(tmp_path / ours), **theirs)) == pytest.approx(-0.82)


@pytest.mark.slow
@pytest.mark.parametrize("sampler, batch", [("auto", ""), ("collapsed", ""), ("auto", "vmap")])
def test_a_second_process_compiles_nothing_prints_nothing_and_gives_the_same_draws(tmp_path, sampler, batch):
    code = f"""
        import hashlib, os, jax
        os.dup2(1, 2)
        from tests.runtime.test_run import PAPER, replace, sample, simulated
        events = []
        jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **of: events.append(f"{{event}}{{of}}"))
        (draws,) = sample([simulated(n=40)], replace(PAPER, sampler={sampler!r}, warmup=50))
        compiled = any("backend_compile" in each and "(log)" not in each for each in events)  # BlackJAX's, on import
        print(hashlib.sha256(draws.values["beta"].tobytes()).hexdigest(), compiled)
    """
    printed = [in_new_process(code, BQSIM_CACHE=str(tmp_path / "c"), BQSIM_BATCH=batch) for _ in range(2)]
    if jax.__version__ == "0.10.0":  # on some processors it mistakes its own tuning for a missing feature, at any load
        printed = [re.sub(r".*cpu_aot_loader.*feature \+prefer-no-.*\n", "", each) for each in printed]
    first, second = (each.split() for each in printed)
    assert first[1:] == ["True"] and second == [first[0], "False"]
