"""Every name, argument, flag and variable that version 0.2 added, used as a program of that time would use it.

Nothing here may be changed to suit a later version. Whether the answers are right is for other tests.
"""

import io
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

import bqsim_jax as bq
from bqsim_jax.cli import main
from tests.releases.pin import FORMULA
from tests.releases.pin_0_2 import THREE_TAUS, trial
from tests.releases.test_programs import ENDS, X, Y, has
from tests.runtime.test_run import in_new_process

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
DATA = trial().assign(day=pd.date_range("2024-01-01", periods=60), wait=pd.to_timedelta(np.arange(60) % 7, unit="h"))
RUN = {"sampler": "variational", "chains": 2, "draws": 20}
QUIET = RUN | {"progress": False}
FLAGS = "--sampler variational --chains 2 --draws 20 --quiet"
DESIGNS = ["smooth_terms", "two_indices", "saturating", "detection_limits", "changing_skew"]


@pytest.fixture(scope="module")
def fit():
    model = bq.Model(transform=None, shared_index=True, monotone=True)
    with warnings.catch_warnings(action="ignore", category=bq.FitWarning):
        return bq.fit(FORMULA, DATA, THREE_TAUS, smooth=["w"], censored=(-0.8, "cap"), model=model, **QUIET)


def test_the_models_options():
    assert bq.__version__ and bq.Model().transform == "auto"
    assert [bq.Model(transform=name).transform for name in (None, "sqrt", "log")] == [None, "sqrt", "log"]
    options = {"indices": "auto", "find_smooths": True, "monotone": False, "shared_index": False}
    assert {name: getattr(bq.Model(**options), name) for name in options} == options


def test_smooth_terms_censoring_and_the_whole_distribution(fit):
    new = DATA.head(3)
    assert has(fit.smooths(level=0.9), f"tau term value {ENDS}")
    assert fit.posterior["smooth"].dims == ("chain", "draw", "tau", "smooth_term")
    assert has(fit.summary(), "ess_tail") and has(fit.predict_interval(new), "identified")
    assert all(fit.cdf(new=new, y=y).between(0, 1).sum() == 3 for y in (0.1, [0.1, 0.2, 0.3], "score"))
    assert fit.sample(new=new, draws=4, seed=1).shape == (3, 4)


def test_several_indices():
    fit = bq.fit(FORMULA + " + w", DATA, model=bq.Model(indices=2), **QUIET)
    assert has(fit.index_interval(), "component")
    assert fit.posterior["index"].dims == ("chain", "draw", "tau", "component", "predictor")


def test_dates_durations_and_new_terms():
    linear = 'ns(w, df=2) + I(site %in% c("east", "north")) + dose %in% ward'
    fit = bq.fit("score ~ log(dose) + day + wait + s(age) + offset(cap)", DATA, linear=linear, **QUIET)
    assert has(fit.effects(), "unit") and np.isfinite(fit.predict(DATA.head(3))).all(axis=None)


def test_the_estimator_and_stacks():
    beyond = {"smooth": [1], "censored": (-1.2, None)}
    estimator = bq.SingleIndexQuantileRegressor(**beyond, **RUN).fit(X, Y)
    assert estimator.coef_.shape == X.shape[1:] and estimator.predict_interval(X, level=0.9).shape == (60, 2)
    assert list(bq.fit_many([X], [Y], **beyond, model="flexible", **QUIET)["error"]) == [""]


@pytest.mark.slow
def test_pictures_arviz_and_the_target(fit):
    assert fit.plot("smooths").axes
    assert fit.to_arviz(posterior_predictive=True).posterior_predictive["y"].shape == (2, 20, 60)
    target = fit.target(tau=0.5)
    value, gradient = jax.jit(jax.value_and_grad(target.log_density))(target.start)
    assert np.isfinite(value) and gradient.shape == target.start.shape and target.index(target.start).shape == (2,)
    assert {"position", "index"} <= set(handlers.trace(handlers.seed(target.numpyro_model, 0)).get_trace())


@pytest.mark.slow
def test_the_samplers_divergences():
    fit = bq.fit(X, Y, chains=2, warmup=50, draws=20, progress=False)
    assert fit.to_arviz().sample_stats["diverging"].shape == (2, 20, 1)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_the_new_designs(design):
    study = bq.study(design, n=60, replicates=1, model="calibrated", **QUIET)
    assert not study.table()["failed"].any()


@pytest.mark.slow
def test_a_design_with_smooth_terms_and_limits():
    def design(rng, n, tau):
        x = rng.normal(size=(n, 3))
        y = x[:, 0] + x[:, 1] + np.cos(x[:, 2]) + 0.2 * rng.normal(size=n)
        return x, y, [1, 1, 0], None, None, None, [2], (-1, None)

    for replaced in ({}, {"smooth": [2], "censored": (None, 2)}):
        study = bq.study(design, n=60, replicates=1, **replaced, model="calibrated", **QUIET)
        assert not study.table()["failed"].any()


@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.drop(columns="wait").to_csv("data.csv", date_format="%d/%m/%y")
    for number, options in enumerate(
        [
            "--model flexible --transform auto",
            "--indices 2 --transform none",
            "--indices auto --transform sqrt",
            "--transform log --smooth age --smooth w --tau 0.3,0.7 --monotone --shared-index --censored=0.5,none",
        ]
    ):
        command = ["fit", "data.csv", "I(exp(score)) ~ dose + age + w + day", "--dates", "dmy"]
        assert main([*command, *f"{options} {FLAGS} --out {number}".split()]) == 0
    capsys.readouterr()
    assert main(["predict", str(number), "data.csv", "--dates", "dmy"]) == 0
    assert has(pd.read_csv(io.StringIO(capsys.readouterr().out)), "identified")

    for options in ("--model flexible --indices 2", "--model calibrated --monotone --shared-index --censored=-1,none"):
        assert main(f"study smooth_terms --n 60 --replicates 1 --smooth 3 {options} {FLAGS}".split()) == 0
    assert main(["doctor", "--replicates", "2"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "variables",
    [
        {"BQSIM_CACHE": "0", "BQSIM_DEVICE": "cpu", "BQSIM_FUSE": "0", "BQSIM_THREADS": "1"},
        {"BQSIM_DEVICE": "auto", "BQSIM_FUSE": "1", "BQSIM_BATCH": "vmap"},
    ],
)
def test_the_environment(tmp_path, variables):
    code = """
        import bqsim_jax as bq
        study = bq.study("example1", 40, replicates=2, sampler="variational", model="calibrated", progress=False)
        bq.fit("progression ~ bmi + bp", bq.datasets.load_diabetes(), progress=False)
        bq.fit("progression ~ bmi + bp", bq.datasets.load_diabetes(), model="paper", progress=False)
        print(study.table()["failed"].sum())
    """
    assert in_new_process(code, **{"BQSIM_CACHE": str(tmp_path / "cache")} | variables).split() == ["0"]
    assert any(tmp_path.glob("cache/*")) == ("BQSIM_CACHE" not in variables)


def test_asking_for_a_gpu(monkeypatch):
    if jax.default_backend() == "gpu":
        pytest.skip("needs a machine without one")
    monkeypatch.setenv("BQSIM_DEVICE", "gpu")
    with pytest.raises(bq.InputError, match="BQSIM_DEVICE"):
        bq.fit(X, Y, progress=False)
