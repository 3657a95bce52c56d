import subprocess
import sys
import warnings

import numpy as np
import pytest

import bqsim_jax as bq
from bqsim_jax import api
from tests.conftest import quiet_fit

FORMULA = "score ~ dose + rate + log(noise)"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tau": 1.0}, "tau"),
        ({"model": "fancy"}, "Unknown model"),
        ({"sampler": "slice"}, "Unknown sampler"),
        ({"sampler": "nuts", "model": "paper"}, "for the default model"),
        ({"sampler": "collapsed", "model": "calibrated"}, "only the paper's model"),
        ({"sampler": "uncollapsed", "model": bq.Model("ridge")}, "only the paper's model"),
        ({"sampler": "collapsed", "groups": "site"}, "no clusters"),
        ({"chains": 0}, "chains"),
        ({"draws": 2.5}, "draws"),
        ({"seed": -1}, "seed"),
        ({"seed": None}, "seed"),
        ({"dtype": "float16"}, "dtype"),
        ({"groups": "site", "model": "paper"}, "no clusters"),
        ({"groups": "site", "model": bq.Model(calibrated=False)}, "no clusters"),
    ],
)
def test_bad_arguments_never_reach_a_sampler(trial, monkeypatch, arguments, message):
    monkeypatch.setattr(api, "sample", None)
    with pytest.raises(bq.InputError, match=message):
        bq.fit(FORMULA, trial, **arguments)


def test_notes_are_emitted_at_the_callers_line_and_kept(trial):
    gappy = trial.assign(dose=trial["dose"].mask(trial.index == "r7"))
    with pytest.warns(bq.FitWarning) as caught:
        fit = bq.fit(FORMULA, gappy, linear="site", missing="drop", chains=2, draws=10, progress=False)
    caught = [warning for warning in caught if warning.category is bq.FitWarning]
    assert tuple(str(warning.message) for warning in caught) == fit.warnings
    assert {warning.filename for warning in caught} == {__file__}
    assert "r7" in fit.warnings[0]
    assert fit.converged is False
    assert any(message.startswith("tau 0.5") and "converge" in message for message in fit.warnings)
    assert fit.warnings[0][:30] in repr(fit)
    assert "r7" not in fit.predict().index


@pytest.mark.parametrize("model", ["paper", bq.Model(monotone=True), bq.Model(shared_index=True)])
def test_a_model_of_an_index_needs_one(trial, model):
    with pytest.raises(bq.InputError, match="The index has no predictors"):
        bq.fit("score ~ 1", trial, linear="dose", model=model)


def test_auto_and_variational_are_one_fit_under_the_default_model(trial):
    auto, variational = (quiet_fit(FORMULA, trial, sampler=name) for name in ("auto", "variational"))
    assert auto.posterior.equals(variational.posterior)


@pytest.mark.slow
def test_the_papers_sampler_fits_the_papers_model_and_a_short_run_says_so(trial):
    with pytest.warns(bq.FitWarning, match="tau 0.5: The chains have not converged"):
        fit = bq.fit(FORMULA, trial, sampler="collapsed", chains=2, warmup=20, draws=10, progress=False)
    assert fit.converged is False
    assert "Paper model, lasso prior; sampler collapsed, 2 chains of 10 draws" in repr(fit)


def test_the_seed_alone_decides_the_draws(trial):
    def beta(seed, tau):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bq.FitWarning)
            fit = bq.fit(FORMULA, trial, tau, linear="site", chains=2, draws=10, seed=seed, progress=False)
        return fit.posterior["beta"].sel(tau=0.5).to_numpy()

    alone = beta(3, 0.5)
    np.testing.assert_array_equal(alone, beta(np.int64(3), [0.8, 0.5]))
    assert not np.array_equal(alone, beta(4, 0.5))


@pytest.mark.slow
def test_a_fit_of_one_predictor_has_every_table_and_imports_nothing_heavy():
    script = """
import sys
import numpy as np
import bqsim_jax as bq
rng = np.random.default_rng(0)
x = rng.normal(size=(60, 1))
fit = bq.fit(x, np.sin(x[:, 0]) + 0.1 * rng.normal(size=60), progress=False)
print(fit, fit.predict(x), fit.predict_interval(x), fit.effects(), fit.modes())
assert fit.summary().query("parameter != 'sigma'").notna().all(axis=None)
assert fit.index_interval()[["estimate", "lower", "upper"]].eq(1).all(axis=None)
assert fit.importance()["matters"].all()
heavy = {"xarray", "arviz", "matplotlib", "formulaic", "sklearn", "blackjax", "numpyro", "h5py", "scipy.stats"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
