"""`bq.infer`'s draws against posteriors computed another way, and its flags on hard posteriors beside easy ones."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.fitting import run
from bqsim_jax.samplers.diagnostics import ess
from bqsim_jax.samplers.plans import Problem
from bqsim_jax.studies.designs import DESIGNS
from tests.compiling import quickly
from tests.conftest import quiet_fit
from tests.test_reference import FOLDER, assert_agree, table_of

pytestmark = pytest.mark.slow


def infer(*arguments, **options):
    key, arrays = jax.random.key(0), {name: options.pop(name) for name in ("linear", "weights") if name in options}
    call = partial(bq.infer, **{"model": "paper"} | options)
    return quickly(lambda key, arguments, arrays: call(key, *arguments, **arrays), key, arguments, arrays, level=1)(
        key, arguments, arrays
    )


@pytest.mark.parametrize(
    "name, tau, options",
    [
        ("sine", 0.5, {"draws": 2000}),
        ("sine", 0.9, {"draws": 4000, "effort": 2}),
        ("bump", 0.25, {"draws": 2000}),
        ("bump", 0.25, {"sampler": "collapsed", "effort": 1}),
    ],
)
def test_the_reference_posteriors(name, tau, options):
    frame = pd.read_csv(FOLDER / f"{name}.csv")
    y, x, dense = frame.pop("y").to_numpy(), frame.to_numpy(), "sampler" in options
    with jax.enable_x64(dense):
        result = infer(x, y, tau, **options)
        posterior, curve = result.to_arviz().posterior, np.asarray(result.quantile(x[:3]))
    index = posterior["index"].to_numpy() * x.std(axis=0)
    found = {f"index_std[x{j + 1}]": index[..., j] / np.linalg.norm(index, axis=-1) for j in range(x.shape[1])}
    found |= {"sigma": posterior["sigma"], "log_gamma": np.log(posterior["gamma"])}
    found |= {"log_beta_norm": -np.log(posterior["d"]) / 2} | {
        f"quantile[row {k + 1}]": curve[..., k] for k in range(3)
    }
    reference = pd.read_csv(FOLDER / "posterior_moments.csv", index_col="quantity")
    ours = table_of(found)
    assert result.converged
    assert_agree(ours, reference.query("data == @name and tau == @tau"), ours["mcse"], dense)


@pytest.mark.parametrize("sampler", ["auto", "variational", "collapsed"])
def test_with_every_option_it_agrees_with_the_long_chains_within_the_data_and_beyond(monkeypatch, sampler):
    """Those have a continuous norm, another basis and no padding, and continue the link by another formula."""
    rng, n = np.random.default_rng(0), 80
    x, z, weights = rng.normal(3, [1, 10, 0.1], (n, 3)), rng.normal(size=(n, 1)), rng.uniform(0.5, 2, n)
    t = (x - 3) @ [0.6, 0.08, 0]
    y = np.exp(t + np.sin(1.5 * t) + 0.5 * z[:, 0] + 0.2 * rng.normal(size=n))
    model = bq.Model("horseshoe", calibrated=False, linear_mean=True, transform="log")
    new = np.c_[3 + np.outer([0, -1.5, 3, 4, 20], [0.6, 8, 0]), [0, 1, -1, 0, 2]]

    monkeypatch.setattr(run, "MOST_POPULATION_ROWS", 0)
    fit = quiet_fit(x, y, 0.4, linear=z, weights=weights, model=model, draws=2000)
    (draws,), scaling = fit._record.draws, fit._record.design.scaling
    curve = scaling.y_mean + scaling.y_sd * draws.quantile(scaling.standardise_columns(new)).reshape(4, 2000, -1)
    theirs = np.dstack([fit.posterior["index"][:, :, 0], fit.posterior["linear"][:, :, 0], curve])

    padding = 0 if sampler == "collapsed" else 16
    x, y, z, weights = (np.concatenate([part, 0 * part[:padding]]) for part in (x, y, z, weights))
    with jax.enable_x64(sampler == "collapsed"):
        result = infer(
            x,
            y,
            0.4,
            linear=z,
            weights=weights,
            model=model,
            sampler=sampler,
            effort=1,
            draws=None if padding == 0 else 1000,
        )
        ours = np.dstack([result.index, result.linear, np.log(result.quantile(new[:, :3], new[:, 3:]))])
    for level in (0.1, 0.5, 0.9):  # the tails are too heavy for moments
        cut = np.quantile(theirs, level, axis=(0, 1))
        shares = [1.0 * (each < cut) for each in (ours, theirs)]
        error = np.sqrt(sum(level * (1 - level) / ess(each) for each in shares))
        allowed = 4.5 * error + 0.1 * (sampler == "variational")
        assert np.all(np.abs(shares[0].mean(axis=(0, 1)) - level) < allowed), (level, shares[0].mean(axis=(0, 1)))


def twins():
    """Each row comes twice, with its predictors swapped, so the posterior is symmetric in the two."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (50, 2))
    return np.r_[x, x[:, ::-1]], np.tile(np.cos(4 * x[:, 0]) + 0.1 * rng.normal(size=50), 2), 0.5


def simulated(design, tau, seed=0):
    sample = DESIGNS[design](np.random.default_rng(seed), 100, tau)
    return sample.x, sample.y, tau


def test_hard_posteriors_are_flagged_and_settle_at_a_higher_effort():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (100, 2))
    wavy = x, np.sin(6 * x @ [0.6, 0.8]) + 0.2 * rng.normal(size=100), 0.5
    cases = [simulated("example3", 0.25), twins(), wavy, simulated("example2", 0.99)]
    arguments = jax.random.split(jax.random.key(0), len(cases)), *map(np.array, zip(*cases, strict=True))
    first, later = (
        quickly(jax.vmap(partial(bq.infer, model="paper", effort=effort)), *arguments, level=1)(*arguments)
        for effort in (0, 3)
    )
    assert first.converged[0] and not first.converged[1:].any()
    assert np.all(first.problems[1:] & np.array([Problem.RIVAL_MODE, Problem.ROUGH_LINK, Problem.MIXING]))
    assert later.converged.all(), later.explain()
    side = 1.0 * (np.diff(np.abs(later.index[1])) > 0)
    assert abs(side.mean() - 0.5) < 4 * 0.5 / np.sqrt(ess(np.asarray(side))[0])
