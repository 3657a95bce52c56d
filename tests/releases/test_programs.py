"""Every name, argument and flag that version 0.1's manual lists, used as a program of that time would use it.

Nothing here may be changed to suit a later version. Whether the answers are right is for other tests.
"""

import io
import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy.stats import zscore

import bqsim_jax as bq
from bqsim_jax.cli import main
from tests.releases.pin import FORMULA, trial

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
DATA = trial()
X, Y = zscore(np.c_[np.log(DATA["dose"]), DATA["age"]], ddof=1), zscore(DATA["score"].to_numpy(), ddof=1)
RUN = {"sampler": "auto", "chains": 2, "warmup": 50, "draws": 20}
ENDS = "estimate lower upper"
PLOTS = "overview link index index_by_tau modes d importance effects pointwise_effects partial_dependence share_below"


def has(table, columns):
    return set(columns.split()) <= set(table.columns)


@pytest.fixture(scope="module")
def fit():
    roles = {"linear": "site", "weights": "w", "groups": "ward", "missing": "drop", "model": "calibrated"}
    with warnings.catch_warnings(action="ignore", category=bq.FitWarning):
        return bq.fit(X=FORMULA, y=DATA, tau=[0.75, 0.5], **roles, **RUN, seed=1, progress=False, dtype="float64")


def test_a_fits_attributes_and_tables(fit):
    assert isinstance(fit, bq.Fit) and fit.taus == (0.75, 0.5) and fit.converged is False
    assert all(isinstance(message, str) for message in fit.warnings)
    last = {"index": "predictor", "index_std": "predictor", "beta": "predictor", "linear": "term"}
    for name in [*last, "sigma", "d", "gamma", "lam"]:
        assert fit.posterior[name].dims == ("chain", "draw", "tau", *filter(None, [last.get(name)]))
    new = DATA.head(3)
    assert has(fit.summary(level=0.9), f"tau parameter term {ENDS} sd ess rhat note")
    assert has(fit.index_interval(level=0.9, standardised=True), f"tau predictor {ENDS}")
    assert has(fit.index_by_tau(level=0.9), f"tau predictor {ENDS} flipped")
    assert has(fit.modes(level=0.9), f"tau mode weight draws predictor {ENDS} mixed")
    assert has(fit.importance(level=0.9), f"tau term part {ENDS} sign_probability matters")
    assert has(fit.link(level=0.9), f"tau index {ENDS}")
    assert list(fit.predict(new=new, sort=False)) == [0.75, 0.5]
    assert has(fit.predict_interval(new=new, level=0.9, sort=False), f"row tau {ENDS} extrapolated")
    assert has(fit.effects(new=new, level=0.9), f"tau term kind {ENDS}")
    assert has(fit.pointwise_effects(new=new, level=0.9), f"tau row term index {ENDS} extrapolated")
    assert has(fit.partial_dependence(terms="age", level=0.9), f"tau term value {ENDS} share_extrapolated")
    assert has(
        fit.share_below(bins=2, level=0.9), "tau bin index_from index_to rows share expected_lower expected_upper"
    )


@pytest.mark.slow
def test_refits(fit):
    table = fit.cross_validate(folds=2, seed=1, progress=False)
    assert has(table, "tau check_loss se constant_loss share_below folds unconverged")
    table = fit.bootstrap(replicates=1, seed=1, progress=False)
    assert has(table, "replicate tau predictor estimate estimate_std converged note")


@pytest.mark.slow
def test_pictures_and_files(fit, tmp_path):
    assert all(fit.plot(kind=kind, level=0.9).axes for kind in [*PLOTS.split(), "trace"])
    assert fit.plot("effects", terms=["age"]).axes
    assert fit.to_arviz(tau=0.5, log_likelihood=True).log_likelihood["y"].shape == (2, 20, 1, 60)
    fit.report(path=tmp_path / "report.html")
    assert "score" in (tmp_path / "report.html").read_text(encoding="utf-8")
    fit.save(path=tmp_path / "fit.nc")
    assert bq.load(path=tmp_path / "fit.nc").taus == fit.taus


def test_errors_models_priors_and_data():
    assert issubclass(bq.InputError, ValueError) and issubclass(bq.FitWarning, UserWarning)
    rate, priors = {"a_lam": 1, "b_lam": 2}, bq.priors
    classes = {
        "lasso": priors.Lasso(**rate),
        "ridge": priors.Ridge(**rate),
        "g": priors.GPrior(ridge=0.01, **rate),
        "elastic_net": priors.ElasticNet(l1=1, l2=1, **rate),
        "normal_gamma": priors.NormalGamma(shape=1, **rate),
        "horseshoe": priors.Horseshoe(scale=2),
    }
    for name, prior in classes.items():
        assert isinstance(prior, priors.Prior) and type(bq.Model(name).prior) is type(prior)
    hyper = {"a_sigma": 1, "b_sigma": 2, "a_gamma": 3, "b_gamma": 4, "linear_sd": 5, "roughness": 6}
    model = bq.Model(prior=classes["g"], calibrated=False, linear_mean=True, **hyper)
    assert {name: getattr(model, name) for name in hyper} == hyper
    assert "progression" in bq.datasets.load_diabetes() and callable(bq.datasets.load_cyclones)


@pytest.mark.slow
def test_a_prior_of_ones_own_and_single_precision():
    @dataclass(frozen=True, kw_only=True)
    class Student(bq.priors.Prior):
        degrees: float = 3.0

        def log_density(self, xi, local, gram):
            return -(self.degrees + 1) / 2 * jnp.sum(jnp.log1p(xi**2 / self.degrees))

    fit = bq.fit(X, Y, 0.5, model=bq.Model(Student(degrees=2)), dtype="float32", **RUN, progress=False)
    assert (fit.index_interval()["estimate"] > 0.5).all()


@pytest.mark.slow
def test_studies_and_the_baseline(tmp_path):
    cell = {"design": "example1", "n": 40, "tau": 0.5, "replicates": 2, "method": ["BQSIM", "QSIM"], "model": "paper"}
    bq.study(**cell, **RUN, seed=1, out=tmp_path, client=None, progress=False)
    study = bq.load_study(folder=tmp_path)
    study.to_csv(path=tmp_path / "table.csv")
    assert study.settings["seed"] == 1 and has(study.table(), "mse coverage") and has(study.replicates(), "mean")
    assert "QSIM" in study.to_markdown() and "QSIM" in study.to_latex()
    many = bq.fit_many(X=[X, X], y=[Y, Y], tau=0.5, model="calibrated", **RUN, level=0.9, seed=1, progress=False)
    assert has(many, f"dataset tau predictor {ENDS} sd estimate_std ess rhat converged notes error")
    kernel = bq.qsim(X=X, y=Y, tau=0.5, missing="raise")
    assert len(kernel.index) == len(kernel.index_std) == 2 and len(kernel.predict(new=X[:3])) == 3
    assert kernel.bandwidth[0.5] > 0 and kernel.converged in (True, False)


@pytest.mark.slow
def test_the_estimator():
    model = bq.SingleIndexQuantileRegressor(
        tau=0.5, model="calibrated", linear=None, **RUN, dtype="float64", random_state=1
    )
    model.fit(X=X, y=Y, sample_weight=DATA["w"], groups=DATA["ward"])
    assert model.predict(X).shape == (60,) and model.predict_interval(X).shape == (60, 2) and model.score(X, Y) > 0.5
    assert isinstance(model.fit_, bq.Fit) and model.coef_.shape == (2,) and model.converged_ is False


def test_the_model_in_jax():
    data = {"x": X, "y": Y, "tau": 0.5, "model": "paper", "z": X[:, :1] ** 2, "weights": DATA["w"].to_numpy()}
    shared = {"beta": np.ones(2), "gamma": 1.0, "sigma": 0.1, "lam": 1.0}
    with jax.enable_x64(True):
        assert np.isfinite(bq.log_density(params=shared | {"eta": 0 * Y, "theta": np.ones(1)}, **data))
        assert np.isfinite(bq.collapsed_log_density(params=shared | {"e": np.ones(60)}, **data))
        assert {*shared, "eta", "theta"} <= set(handlers.trace(handlers.seed(bq.numpyro_model, 0)).get_trace(**data))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "collapsed", "uncollapsed"])
def test_kernels(name):
    with jax.enable_x64(True):
        kernel = getattr(bq.kernels, name)(x=X, y=Y, tau=0.5, model="paper", z=None, weights=None, warmup=50, seed=1)
        state, info = kernel.step(jax.random.key(0), kernel.init(np.ones(2)))
        assert np.isfinite(bq.log_density(state.position, X, Y, 0.5)) and 0 <= info["acceptance_rate"] <= 1


@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", sep=";", decimal=",", encoding="cp1250")
    DATA.to_excel("new.xlsx", sheet_name="rows")
    run = "--sampler auto --chains 2 --warmup 50 --draws 20 --seed 1 --quiet"
    reading = "--sep ; --decimal , --encoding cp1250 --na=-999 --na NA"
    roles = "--tau 0.5,0.75 --linear site --weights w --groups ward --missing drop"
    model = "--model calibrated --prior ridge --linear-mean --dtype float64"
    assert (
        main(["fit", "data.csv", FORMULA, *f"{roles} {model} {run} {reading} --out results --overwrite".split()]) == 0
    )
    released, added = {"fit.nc", "summary.csv", "report.html"}, {"slopes.csv", "table.tex", "table.html"}
    assert {path.name for path in (tmp_path / "results").iterdir()} == released | added

    predict = "predict results/fit.nc new.xlsx --sheet rows --level 0.8 --keep ward --unsorted"
    capsys.readouterr()
    assert main(predict.split()) == 0
    assert has(pd.read_csv(io.StringIO(capsys.readouterr().out)), f"row ward tau {ENDS} extrapolated")
    assert [main([*predict.split(), "--out", "p.csv", *more]) for more in ([], [], ["--overwrite"])] == [0, 2, 0]

    study = f"study example1 --n 40 --tau 0.5 --method bqsim --replicates 2 --model paper {run} --out study"
    assert main(study.split()) == 0 and (tmp_path / "study" / "table.csv").exists()
    assert main(["demo", "--out", "pictures"]) == 0 and (tmp_path / "pictures" / "demo.png").exists()
    with pytest.raises(SystemExit, match="0"):
        main(["study", "--help"])
    assert "--scheduler" in capsys.readouterr().out
