from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.results.record import tasks
from bqsim_jax.results.target import _coordinates
from tests import nuts
from tests.conftest import quiet_fit

RELEASES = Path(__file__).parents[1] / "releases"


@cache
def fitted(model):
    """So few rows that the priors, and so any wrong Jacobian, matter."""
    rng, n = np.random.default_rng(3), 70
    frame = pd.DataFrame(rng.normal(size=(n, 4)) * [1, 30, 0.1, 2], columns=["a", "b", "c", "z"])
    frame["y"] = 2 * np.tanh(frame["a"] + frame["b"] / 50) + 0.3 * frame["z"] + 0.4 * rng.normal(size=n)
    options = {"linear": "z", "weights": rng.uniform(0.5, 2, n), "model": model, "draws": 4000}
    return quiet_fit("y ~ a + b + c", frame, 0.7, **options)


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return bq.load(folder / "fit.nc")


def around(target, count=4):
    return target.start + 0.3 * np.random.default_rng(0).normal(size=(count, len(target.start)))


def without_sign(index):
    return index * np.sign(index[..., :1])


def other_parameters(values):
    """The linear term, and the logs of the scales."""
    return [values["theta"], *(np.log(values[name]) for name in ("norm", "gamma", "lam", "sigma"))]


@pytest.mark.slow
@pytest.mark.parametrize("model, nuts_run", [("calibrated", nuts.by_blackjax), ("paper", nuts.by_numpyro)])
def test_nuts_on_the_target_agrees_with_the_fit(model, nuts_run, tmp_path):
    fit = fitted(model)
    before, after = fit.target(0.7), reloaded(fit, tmp_path).target(0.7)
    # BlackJAX gets float64 and the fit as it came. NumPyro gets JAX's default precision and the loaded fit.
    with jax.enable_x64(nuts_run is nuts.by_blackjax):
        positions = nuts_run(before if nuts_run is nuts.by_blackjax else after, 2000)
        np.testing.assert_allclose(after.log_density(positions[::40]), before.log_density(positions[::40]), rtol=1e-7)
        index = np.asarray(after.index(positions))[None]
    ours, theirs = without_sign(fit.posterior["index"].to_numpy()[:, :, 0]), without_sign(index)
    if model == "calibrated":  # the fit's draws are wider, by the sandwich. The target's Gaussian is standard normal
        assert (abs(ours.mean((0, 1)) - theirs.mean((0, 1))) < 0.5 * ours.std((0, 1))).all()
        normal = np.random.default_rng(0).normal(size=(4000, len(after.start)))
        gaussian = without_sign(np.asarray(after.index(normal))[None])
        assert (abs(gaussian.mean((0, 1)) - theirs.mean((0, 1))) < 0.3 * gaussian.std((0, 1))).all()
        np.testing.assert_allclose(theirs.std((0, 1)), gaussian.std((0, 1)), rtol=0.25)
    else:
        record = fit._record
        coordinates = _coordinates(record.draws[0], tasks(record.design, record.taus, ())[0], record.settings().model)
        ours = np.dstack([ours, *other_parameters(record.draws[0].values)])
        theirs = np.dstack([theirs, *other_parameters(nuts.reported(coordinates, positions))])
        nuts.assert_agree(ours, theirs)


def test_the_density_is_pure_jax_in_either_precision_and_survives_a_file(clustered_fit, tmp_path):
    target, loaded = clustered_fit.target(), reloaded(clustered_fit, tmp_path).target(0.5)
    points, step = around(target), np.random.default_rng(1).normal(size=len(target.start)) * 1e-5
    with jax.enable_x64(True):
        values, gradients = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(target.log_density)))(points))
        up, down = np.asarray(jax.jit(loaded.log_density)(np.array([points + step, points - step])))
    np.testing.assert_allclose((up + down) / 2, values, atol=1e-6)
    np.testing.assert_allclose((up - down) / 2, gradients @ step, rtol=1e-3)
    narrow = jax.jit(jax.vmap(jax.value_and_grad(target.log_density)))(points)
    assert narrow[0].dtype == np.float32
    np.testing.assert_allclose(narrow[0], values, rtol=1e-6)
    np.testing.assert_allclose(narrow[1], gradients, atol=1e-4)


@pytest.mark.parametrize("path", sorted(RELEASES.glob("format*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_every_saved_fit_has_a_target_that_starts_at_its_index(path):
    fit = bq.load(path)
    target = fit.target(fit.taus[0])
    value, index = jax.jit(lambda at: (target.log_density(at), target.index(at)))(target.start)
    assert np.isfinite(value)
    if "index" not in fit.posterior:
        assert index.size == 0
        return
    draws = fit.posterior["index"].isel(tau=0)
    mean, sd = draws.mean(["chain", "draw"]).to_numpy(), draws.std(["chain", "draw"]).to_numpy()
    assert np.all(np.abs(index * np.sign(np.sum(index * mean, axis=-1, keepdims=True)) - mean) < 2 * sd)


def test_a_fit_with_no_index_has_a_target_with_none(trial):
    target = quiet_fit("score ~ s(u)", trial, linear="site").target()
    value, gradient = jax.value_and_grad(target.log_density)(target.start)
    assert np.isfinite(value) and np.isfinite(gradient).all()
    assert target.index(target.start).shape == (0,)


def test_mistakes_are_named(trial_fit):
    with pytest.raises(bq.InputError, match=r"Name one of 0\.9, 0\.1, 0\.5"):
        trial_fit.target()
    with pytest.raises(bq.InputError, match=r"no tau 0\.3"):
        trial_fit.target(0.3)
    with pytest.raises(bq.InputError, match=r"like target\.start"):
        trial_fit.target(0.9).log_density(np.zeros(3))
