"""The default model as a pure function, against `bq.fit`, whose estimator runs in NumPy and whose chains are long."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from benchmarks.shapes import SHAPES
from bqsim_jax.fitting import batch
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.curves import warped_curves
from bqsim_jax.model.link import kernel
from bqsim_jax.model.spec import build
from bqsim_jax.results import refit
from bqsim_jax.samplers.plans import Problem
from tests.compiling import quickly
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
slow = pytest.mark.slow
N = 200


def table(shape, tau, **changes):
    """x, y, tau, weights and a linear term. Each change is a function of those."""
    rng = np.random.default_rng(0)
    x, y = SHAPES[shape].draw(rng, N)
    parts = {"x": x, "y": y, "tau": tau, "weights": np.ones(N), "linear": rng.normal(size=N), "groups": np.arange(N)}
    return parts | {name: change(parts) for name, change in changes.items()}


def with_code(parts):
    return np.where(np.arange(N)[:, None] == [7, -1, -1], 9999.0, parts["x"])


TABLES = {
    "smooth": table("smooth", 0.5, y=lambda parts: parts["y"] + 2 * parts["linear"]),
    "tail": table("fan", 0.9),
    "skewed": table("skewed_x", 0.25),
    "floor": table("floor", 0.75),
    "counts": table("smooth", 0.5, y=lambda parts: np.round(2 * parts["y"])),
    "code": table("smooth", 0.5, x=with_code),
    "weighted": table("smooth", 0.75, weights=lambda _: 1.0 + np.arange(N) % 4),
    "padded": table("smooth", 0.5, weights=lambda _: 1.0 * (np.arange(N) < 150)),
    "clustered": table(
        "smooth",
        0.5,
        groups=lambda _: 100 - 7 * (np.arange(N) // 5),
        y=lambda parts: parts["y"] + 0.3 * np.random.default_rng(1).normal(size=N // 5).repeat(5),
    ),
}
STACKS = {name: np.array([parts[name] for parts in TABLES.values()]) for name in TABLES["smooth"]}


def one_fit(key, parts):
    extras = {name: parts[name] for name in ("weights", "linear", "groups")}
    return bq.infer(key, parts["x"], parts["y"], parts["tau"], **extras, effort=1)


@pytest.fixture(scope="module")
def batched():
    keys = jax.random.split(jax.random.key(0), len(TABLES))
    compiled = quickly(jax.vmap(one_fit), keys, STACKS)
    return lambda stacks: compiled(keys, stacks)


@pytest.fixture(scope="module")
def results(batched):
    return batched(STACKS)


def assert_alike(ours, theirs, sds=0.35):
    """Of draws along the first axis. Monte Carlo errors are under 0.06 sd; the rest is from the two bases."""
    sd = theirs.std(axis=0) + 1e-6
    assert np.median(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / sd) < sds
    assert np.median((ours.std(axis=0) + 1e-6) / sd) == pytest.approx(1, abs=0.15)


@slow
@pytest.mark.parametrize("name", TABLES)
def test_a_batch_in_32_bit_mode_agrees_with_fit(results, name):
    parts, ours = TABLES[name], jax.tree.map(lambda part: part[list(TABLES).index(name)], results)
    extras = {key: parts[key] for key in ("weights", "linear", "groups")}
    theirs = quiet_fit(parts["x"], parts["y"], parts["tau"], **extras)
    assert ours.converged and theirs.converged and ours.index.dtype == np.float32
    for variable in ("index", "linear", "sigma"):
        draws = np.asarray(getattr(ours, variable)).reshape(1024, -1)
        assert_alike(draws, theirs.posterior[variable].to_numpy().reshape(-1, draws.shape[1]))

    record, new = theirs._record, np.column_stack([parts["x"], parts["linear"]])[10:]
    curves = record.design.scaling.restore_y(record.draws[0].quantile(record.standardise(new)))
    assert_alike(np.asarray(ours.quantile(new[:, :3], new[:, 3])).reshape(1024, -1), curves)


@slow
def test_bad_replicates_leave_the_others_bit_for_bit(batched, results):
    stacks, bad = {name: stack.copy() for name, stack in STACKS.items()}, np.array([2, 5])
    stacks["y"][2], stacks["groups"][5] = np.nan, 3
    failed = batched(stacks)
    assert np.all(failed.problems[bad] == Problem.INPUT) and np.isnan(failed.index[bad]).all()
    for ours, theirs in zip(jax.tree.leaves(failed), jax.tree.leaves(results), strict=True):
        assert np.delete(ours, bad, 0).tobytes() == np.delete(theirs, bad, 0).tobytes()


@slow
def test_it_lowers_for_cuda_as_one_program_whatever_the_users_settings():
    arguments = jax.random.split(jax.random.key(0), 9), *(jax.numpy.asarray(STACKS[name]) for name in ("x", "y", "tau"))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        traced = jax.jit(jax.vmap(bq.infer)).trace(*arguments)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "callback" not in text and "lapack" not in text and "xf64>" not in text


@slow
def test_stacks_and_resamples_take_the_pure_path_and_agree_with_the_long_chains(monkeypatch):
    """They share one program, as their rows and points are as many. A step is too rough for it."""
    stack = {name: SHAPES[name].draw(np.random.default_rng(0), 128) for name in ("smooth", "multiplicative", "step")}
    fit = quiet_fit(*stack["multiplicative"], [0.25, 0.5])

    def tables():
        many = bq.fit_many(*({name: pair[k] for name, pair in stack.items()} for k in (0, 1)), chains=4, progress=False)
        return many, fit.bootstrap(3, progress=False), fit.cross_validate(2, progress=False)

    theirs, effort_zero, case, calls = tables(), batch.on_cpu, refit._case, []
    monkeypatch.setattr(batch, "_is_accelerated", lambda: True)
    monkeypatch.setattr(batch, "on_cpu", lambda *all: calls.append(all[1]) or effort_zero(*all))
    monkeypatch.setattr(refit, "_case", lambda *all: case(*all[:-1], 128))
    many, bootstrap, folds = tables()
    assert calls.count(0) == 3 + 6 + 4 and many["converged"].all() and bootstrap["converged"].all()
    assert np.all(np.abs(many["estimate"] - theirs[0]["estimate"]) < 0.5 * theirs[0]["sd"])
    pd.testing.assert_frame_equal(bootstrap, theirs[1], atol=0.015)
    np.testing.assert_allclose(folds["check_loss"], theirs[2]["check_loss"], rtol=0.05)


@pytest.mark.parametrize("rough", [False, True])
def test_a_link_goes_on_beyond_its_interval_as_a_draw_of_its_gp(rough):
    """Draws of the prior on the interval are continued. Their covariance with the end must be the kernel's."""
    rng, count, size, half_width = np.random.default_rng(0), 20_000, 32, 1.5
    basis = Basis(np.zeros(1), 1.0, size, rough=np.bool_(rough))
    term = replace(build(bq.Model(), rng.normal(size=(9, 1)), 1, np.zeros(9), None, 0.5).index, basis=basis)
    link = rng.normal(size=(count, size)) @ basis.prior_factor(np.log(half_width), 1.0).T
    values = dict.fromkeys(["norm", "gamma"], np.ones(count)) | {"beta": np.ones((count, 1)), "link": link}
    values |= {"link_correction": 0 * link, "link_half_width": np.full(count, half_width), "level": np.zeros(count)}
    values |= {"mean": np.zeros((count, 1)), "theta": np.zeros((count, 0)), "deviate": rng.normal(size=count)}
    places = np.array([1.0, 1.2, 1.6, 3.0, 1e6])
    for sign in (1, -1):
        with jax.enable_x64(True):
            curves = warped_curves(term, jax.tree.map(jax.numpy.asarray, values))
            draws = np.asarray(curves.at(sign * places[:, None], np.zeros((5, 0))))
        expected = kernel(half_width * places[:1], half_width * places, rough)[0]
        np.testing.assert_allclose(draws[:, 0] @ draws / count, expected, atol=5 * (2 / count) ** 0.5)
        np.testing.assert_allclose(draws.var(axis=0), 1, atol=5 * (2 / count) ** 0.5)
