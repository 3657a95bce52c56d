"""What a Fit offers, and each front, with every way of going beyond one free link."""

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax import cli
from bqsim_jax.results.plots.kinds import KINDS
from tests.beyond.fits import FIRST, OPTIONS, SECOND, fitted, table

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
each_option = pytest.mark.parametrize("name", OPTIONS)
TABLES = ["summary", "index_interval", "index_by_tau", "modes", "importance", "link", "smooths", "predict_interval"]
TABLES += ["effects", "share_below"]


@each_option
def test_tables_are_finite_and_survive_a_file(name, tmp_path):
    fitted(name).save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fitted(name))
    assert loaded.posterior.identical(fitted(name).posterior)
    assert np.isfinite(loaded.to_arviz(0.5).log_likelihood["y"]).all()
    for method in TABLES:
        found = getattr(loaded, method)()
        pd.testing.assert_frame_equal(found, getattr(fitted(name), method)())
        assert np.isfinite(found.filter(["estimate", "lower", "upper", "share"]).to_numpy(float)).all()


@each_option
def test_effects_and_partial_dependence_follow_from_predictions(name):
    fit, rows, step = fitted(name), table(), 1e-3
    effects = fit.effects().query("tau == 0.5").set_index("term")["estimate"]
    for term in ("a", "c"):
        up, down = (fit.predict(rows.assign(**{term: rows[term] + by}), sort=False)[0.5] for by in (step, -step))
        assert effects[term] == pytest.approx((up - down).mean() / (2 * step), abs=2e-3)
    point = fit.partial_dependence("c").query("tau == 0.5").iloc[5]
    assert point["estimate"] == pytest.approx(fit.predict(rows.assign(c=point["value"]))[0.5].mean(), abs=0.02)


@each_option
def test_refits_beat_a_constant_and_find_the_index_again(name):
    fit = fitted(name)
    folds, again = fit.cross_validate(2, progress=False), fit.bootstrap(1, progress=False)
    assert (folds["check_loss"] < 0.5 * folds["constant_loss"]).all()
    if name != "flexible":
        np.testing.assert_allclose(again["estimate"], fit.index_interval()["estimate"], atol=0.15)


@pytest.mark.slow
@each_option
def test_the_report_and_plots_have_a_panel_for_each_term(name, tmp_path):
    fit, record = fitted(name), fitted(name)._record
    fit.report(tmp_path / "report.html")
    assert ("smooth term&#39;s curve" in (tmp_path / "report.html").read_text("utf-8")) == bool(record.curved)
    figures = {
        kind: fit.plot(kind)
        for kind in KINDS
        if kind not in ("trace", "group_effects") and (kind != "smooths" or record.curved)
    }
    assert len(figures["link"].axes) == sum(len(each.draws) for each in record.components)
    assert not record.curved or len(figures["smooths"].axes) == len(record.curved)


def test_the_estimator_and_fit_many_take_the_options():
    rows = table()
    two = bq.SingleIndexQuantileRegressor(model=bq.Model(indices=2)).fit(rows[list("abcd")], rows["two"])
    np.testing.assert_allclose(np.abs(two.coef_), np.abs([FIRST, SECOND]), atol=0.1)
    X, roles = rows[["a", "b", "c", "limit"]], {"smooth": ["c"], "censored": ("limit", None)}
    curved = bq.SingleIndexQuantileRegressor(**roles).fit(X, rows["curved"])
    assert curved.score(X, rows["curved"]) > 0.7
    many = bq.fit_many([X], [rows["curved"]], **roles, progress=False)
    np.testing.assert_allclose([*many["estimate"], 0, 0], curved.index_, atol=0.02)
    many = bq.fit_many("two ~ a + b + c + d", [rows], model="flexible", progress=False)
    assert many["component"].tolist() == [0] * 4 + [1] * 4


def test_the_command_line_takes_the_options(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(bq.Fit, "report", lambda *_: None)
    table().to_csv(data := tmp_path / "data.csv", index=False)
    options = ["--smooth", "c", "--censored", "limit,none", "--monotone", "--shared-index", "--tau", "0.4,0.6"]
    assert not cli.main(["fit", str(data), "curved ~ a + b + s(d)", *options, "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("2 smooth terms", "% censored", "monotone link, shared index"))
    assert not cli.main(["predict", str(tmp_path), str(data)])
    assert "identified" in capsys.readouterr().out.splitlines()[0]
    options = ["--model", "calibrated", "--indices", "2", "--replicates", "1", "--quiet"]
    assert not cli.main(["study", "two_indices", *options])
    assert "beta5[1]" in capsys.readouterr().out


def test_a_study_takes_the_options_and_remembers_them(tmp_path):
    options = {"replicates": 1, "model": "calibrated", "out": tmp_path, "progress": False}
    study = bq.study("example5_sparse", smooth=[9], censored=(0.2, None), **options)
    assert study.table()["parameter"].tolist() == [f"beta{j}" for j in range(1, 10)]
    with pytest.raises(bq.InputError, match="censored was"):
        bq.study("example5_sparse", smooth=[9], **options)
    with pytest.raises(bq.InputError, match="true index must be 0"):
        bq.study("example1", smooth=[0], model="calibrated")
