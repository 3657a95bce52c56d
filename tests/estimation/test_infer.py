"""The default model as a pure function, against `bq.fit`. Many kinds of table go through each compiled program."""

from functools import cache, partial

import jax
import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from benchmarks.shapes import FAULTS, SHAPES
from bqsim_jax.fitting import batch
from bqsim_jax.results import refit
from bqsim_jax.samplers.plans import Problem
from tests.compiling import quickly
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
slow = pytest.mark.slow
N, UNPADDED = 200, 150
# How far an estimate may be from `bq.fit`'s, in sds: at the median of them, and at the worst.
GAPS = {"float64": (0.05, 0.05), "float32": (0.35, 1.0)}
RESOLVED = 1e-4  # single precision widens an sd that is under this share of the response's range


def table(shape, tau, **changes):
    """x, y, tau, weights, a linear term and groups. Each change is a function of those."""
    rng = np.random.default_rng(0)
    x, y = (SHAPES | FAULTS)[shape].draw(rng, N)
    parts = {"x": x, "y": y, "tau": tau, "weights": np.ones(N), "linear": rng.normal(size=N), "groups": np.arange(N)}
    return parts | {name: change(parts) for name, change in changes.items()}


def with_code(parts):
    return np.where(np.arange(N)[:, None] == [7, -1, -1], 9999.0, parts["x"])


TABLES = {
    "smooth": table("smooth", 0.5),
    "tail": table("fan", 0.9),
    "skewed predictors": table("skewed_x", 0.25),
    "skewed response": table("multiplicative", 0.5),
    "floor": table("floor", 0.75),
    "counts": table("smooth", 0.5, y=lambda parts: np.round(2 * parts["y"])),
    "code": table("smooth", 0.5, x=with_code),
    "weighted": table("smooth", 0.75, weights=lambda _: 1.0 + np.arange(N) % 4),
    "padded": table(
        "smooth",
        0.5,
        weights=lambda _: 1.0 * (np.arange(N) < UNPADDED),
        y=lambda parts: np.where(np.arange(N) < UNPADDED, parts["y"], np.nan),
    ),
    "linear": table("smooth", 0.5, y=lambda parts: parts["y"] + 2 * parts["linear"]),
    "clustered": table(
        "smooth",
        0.5,
        groups=lambda _: 100 - 7 * (np.arange(N) // 5),
        y=lambda parts: parts["y"] + 0.3 * np.random.default_rng(1).normal(size=N // 5).repeat(5),
    ),
    "two indices": table("two_indices", 0.5),
    "curve": table("smooth", 0.75, y=lambda parts: parts["y"] + np.cos(2 * parts["x"][:, 1])),
}
STACKS = {name: np.array([parts[name] for parts in TABLES.values()]) for name in TABLES["smooth"]}
# A model, a precision, and the arguments beside x, y and tau. With a linear term the response keeps its own scale.
PROGRAMS = {
    "default in float64": ("calibrated", "float64", ("weights",)),
    "default in float32": ("calibrated", "float32", ("weights", "linear", "groups")),
    "flexible in float64": ("flexible", "float64", ("weights", "linear", "groups")),
    "flexible in float32": ("flexible", "float32", ("weights",)),
}
each_program = pytest.mark.parametrize(
    "program", [pytest.param(name, marks=[slow] * (name != "default in float64")) for name in PROGRAMS]
)
NEW_ROWS = slice(10, 60)


def one_fit(model, arguments, key, parts):
    """With draws of the quantile at some of the rows."""
    extras = {name: parts[name] for name in arguments}
    result = bq.infer(key, parts["x"], parts["y"], parts["tau"], **extras, model=model)
    return result, result.quantile(parts["x"][NEW_ROWS], parts["linear"][NEW_ROWS] if "linear" in extras else None)


@cache
def batched(program):
    model, precision, arguments = PROGRAMS[program]
    keys = jax.random.split(jax.random.key(0), len(TABLES))
    with jax.enable_x64(precision == "float64"):
        compiled = quickly(jax.vmap(partial(one_fit, model, arguments)), keys, STACKS)

    def run(stacks):
        with jax.enable_x64(precision == "float64"):
            return jax.device_get(compiled(keys, stacks))

    return run


@cache
def results(program):
    return batched(program)(STACKS)


def assert_alike(ours, theirs, precision):
    """Of draws led by (chain, draw). Off a floor, their means have next to no Monte Carlo error; their sds have 3%."""
    ours, theirs = (np.asarray(draws, float).reshape(-1, draws.shape[-1]) for draws in (ours, theirs))
    is_off_floor = np.mean(theirs == theirs.min(axis=0), axis=0) < 0.01
    is_resolved = theirs.std(axis=0) >= RESOLVED * np.ptp(theirs.mean(axis=0)) * (precision == "float32")
    ours, theirs = ours[:, is_off_floor & is_resolved], theirs[:, is_off_floor & is_resolved]
    sd = theirs.std(axis=0)
    gaps = abs(ours.mean(axis=0) - theirs.mean(axis=0)) / sd
    assert np.median(gaps) < GAPS[precision][0] and gaps.max() < GAPS[precision][1], (np.median(gaps), gaps.max())
    assert np.median(ours.std(axis=0) / sd) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", TABLES)
@each_program
def test_a_batch_agrees_with_fit(program, name):
    model, precision, arguments = PROGRAMS[program]
    ours, quantiles = jax.tree.map(lambda part: part[list(TABLES).index(name)], results(program))
    counted = TABLES[name]["weights"] > 0
    parts = {key: part if key == "tau" else part[counted] for key, part in TABLES[name].items()}
    theirs = quiet_fit(parts["x"], parts["y"], parts["tau"], **{key: parts[key] for key in arguments}, model=model)
    assert ours.converged and theirs.converged and ours.index.dtype == precision

    new = np.column_stack([parts["x"], parts["linear"]]) if "linear" in arguments else parts["x"]
    assert_alike(quantiles, theirs.predict_draws(new[NEW_ROWS]), precision)
    posterior = theirs.posterior.isel(component=0, missing_dims="ignore")
    assert_alike(ours.index, posterior["index"], precision)
    is_too_fine = "linear" in arguments and posterior["linear"].std() < RESOLVED * np.ptp(parts["y"])
    is_unresolved = is_too_fine and precision == "float32"
    if is_unresolved:
        assert abs(ours.linear.mean() - posterior["linear"].mean()) < ours.linear.std()
        assert ours.linear.std() > posterior["linear"].std()
    elif "linear" in arguments:
        assert_alike(ours.linear, posterior["linear"], precision)
    assert name != "floor" or quantiles.min() == 0
    sigma_gap = abs(ours.sigma.mean() - float(posterior["sigma"].mean())) / ours.sigma.std()
    assert sigma_gap < (GAPS[precision][1] if is_unresolved else 0.35)


@each_program
def test_bad_replicates_leave_the_others_bit_for_bit(program):
    stacks, bad = {name: stack.copy() for name, stack in STACKS.items()}, np.array([2, 5])
    stacks["y"][2, 0] = np.nan
    stacks["groups" if "groups" in PROGRAMS[program][2] else "x"][5] = 3
    failed, quantiles = batched(program)(stacks)
    assert np.all(failed.problems[bad] == Problem.INPUT) and not failed.converged[bad].any()
    assert np.isnan(failed.index[bad]).all() and np.isnan(quantiles[bad]).all()
    for ours, theirs in zip(jax.tree.leaves((failed, quantiles)), jax.tree.leaves(results(program)), strict=True):
        assert np.delete(ours, bad, 0).tobytes() == np.delete(theirs, bad, 0).tobytes()


@slow
def test_a_vector_of_taus_adds_a_leading_axis():
    x, y, taus = TABLES["tail"]["x"], TABLES["tail"]["y"], np.array([0.9, 0.25, 0.5])
    with jax.enable_x64(True):
        ours = quickly(bq.infer, *(arguments := (jax.random.key(0), x, y, taus)))(*arguments)
        quantiles = np.asarray(ours.quantile(x[NEW_ROWS]))
    theirs = quiet_fit(x, y, taus)
    assert ours.index.shape == (3, 4, 256, 3) and np.asarray(ours.converged).tolist() == [True] * 3
    for number, tau in enumerate(taus):
        assert_alike(np.asarray(ours.index)[number], theirs.posterior["index"].sel(tau=tau), "float64")
        assert_alike(quantiles[number], theirs.predict_draws(x[NEW_ROWS]).sel(tau=tau), "float64")


@slow
@pytest.mark.parametrize("model", ["calibrated", "flexible"])
def test_it_lowers_for_cuda_as_one_program_whatever_the_users_settings(model):
    keys = jax.random.split(jax.random.key(0), len(TABLES))
    arguments = [jax.numpy.asarray(STACKS[name]) for name in ("x", "y", "tau")]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        traced = jax.jit(jax.vmap(partial(bq.infer, model=model))).trace(keys, *arguments)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "callback" not in text and "lapack" not in text and "xf64>" not in text


@slow
def test_on_an_accelerator_stacks_and_resamples_take_the_pure_path_and_give_the_same_answers(monkeypatch):
    """They share one program, as their rows and points are as many."""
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
