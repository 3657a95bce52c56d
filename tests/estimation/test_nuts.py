"""NUTS on the posterior itself, as the judge of the Gaussian."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.samplers.diagnostics import ess
from tests.conftest import quiet_fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")]
# The first two share a compiled shape.
MODELS = {
    "plain": {"X": "y ~ a + b + c"},
    "weights": {"X": "y ~ a + b + c", "weights": "weight"},
    "terms": {"X": "I(y + cos(1.5 * t) + z) ~ a + b + c + s(t)", "linear": "z"},
}
# What the Gaussian may differ by, beyond Monte Carlo error: a mean in sds, and an sd as a share.
MEAN_GAP, SD_GAP = 0.3, 0.2


def table(n=500):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abctz"))
    index = rows[list("abc")] @ [0.8, 0.5, -0.3]
    return rows.assign(y=np.sin(index) + index + 0.4 * rng.normal(size=n), weight=rng.uniform(0.2, 2, n))


@cache
def fitted(name, sampler="nuts"):
    return quiet_fit(y=table(), tau=0.75, sampler=sampler, **MODELS[name])


def quantities(fit):
    """The index, any linear terms, and the quantile at some rows, as (chain, draw, quantity)."""
    posterior = fit.posterior.sel(tau=0.75)
    quantiles = fit.predict_draws(table()[:20]).to_numpy().reshape(*posterior["sigma"].shape, -1)
    return np.dstack([*(posterior[name] for name in ("index", "linear") if name in posterior), quantiles])


@pytest.mark.parametrize("name", MODELS)
def test_the_gaussian_has_the_means_and_sds_of_the_chains(name):
    ours, theirs = quantities(fitted(name, "auto")), quantities(fitted(name))
    sd, error = theirs.std(axis=(0, 1)), ess(theirs) ** -0.5
    gaps = (ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / sd
    ratios = ours.std(axis=(0, 1)) / sd
    assert (abs(gaps) < MEAN_GAP + 3 * error).all(), gaps.round(2)
    assert (abs(ratios - 1) < SD_GAP + 3 * error).all(), ratios.round(2)


@pytest.mark.parametrize("name", MODELS)
def test_the_chains_converge_and_arviz_agrees(name):
    fit = fitted(name)
    data = fit.to_arviz(0.75)
    assert fit.converged and not fit.warnings
    assert az.rhat(data, var_names=["index"])["index"].max() < 1.01
    assert az.ess(data, var_names=["index"])["index"].min() > 400
    assert not data.sample_stats["diverging"].any()
    assert data.sample_stats["n_steps"].min() >= 1 and data.sample_stats["energy"].std() > 0


@pytest.mark.parametrize("name", ["plain", "terms"])
def test_a_file_keeps_the_chains_and_their_answers(name, tmp_path):
    fit, far = fitted(name), 3 * table()[:20]
    fit.save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and loaded.converged == fit.converged
    assert loaded.posterior.identical(fit.posterior)
    for ask in (bq.Fit.summary, bq.Fit.slopes, bq.Fit.link, lambda each: each.predict_interval(far)):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
