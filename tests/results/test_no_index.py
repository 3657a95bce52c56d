"""Fits whose quantile is a level, linear terms, curves and random effects, with no index."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.results.plots.kinds import KINDS
from tests.conftest import quiet_fit
from tests.results.test_plots import words
from tests.results.test_report import Page

TAUS = [0.25, 0.5, 0.75]
MODELS = {
    "level": ("y ~ 1", None),
    "linear": ("y ~ 1", "arm"),
    "curve": ("y ~ s(x)", None),
    "groups": ("y ~ 1 + (1 | ward)", None),
    "all": ("y ~ s(x, by=site) + (1 | ward)", "arm + site"),
}
OF_AN_INDEX = ["link", "index", "index_by_tau", "modes", "d"]
OF_TERMS = ["importance", "effects", "pointwise_effects", "partial_dependence"]


@cache
def patients(n=300):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(-2, 2, n), "arm": rng.integers(2, size=n), "ward": rng.integers(15, size=n)})
    rows["site"] = rng.choice(["east", "west"], n)
    centre = 10 + 2 * rows["arm"] + np.sin(2 * rows["x"]) + 0.5 * rng.normal(size=15)[rows["ward"]]
    return rows.assign(y=centre + 0.5 * rng.normal(size=n))


@cache
def fitted(name):
    formula, linear = MODELS[name]
    return quiet_fit(formula, patients(), TAUS, linear=linear)


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def intercepts(fit):
    return fit.summary().query("parameter == 'intercept'")


def test_a_level_alone_is_the_sample_quantile():
    table = intercepts(fitted("level"))
    assert (abs(table["estimate"] - np.quantile(patients()["y"], TAUS)) < table["sd"]).all()
    assert f"{table['estimate'].iloc[1]:.2f}" in repr(fitted("level"))


def test_the_intercept_of_a_transformed_response_is_in_its_own_units():
    fit = quiet_fit("y ~ 1", patients(), TAUS, model=bq.Model(transform="log"))
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(intercepts(fit)[ends], fit.predict_interval()[ends].head(3), rtol=1e-3)


def test_the_intercept_and_the_terms_add_up_to_the_prediction():
    fit = quiet_fit("y ~ s(x, by=site)", patients(), linear="arm + site")
    curve = fit.smooths().query("term == 'x:site[east]'")
    treated = pd.DataFrame({"x": curve["value"], "arm": 1, "site": "east"})
    summary = fit.summary()
    constant = summary.query("parameter == 'intercept' or term == 'arm'")["estimate"].sum()
    np.testing.assert_allclose(fit.predict(treated)[0.5], constant + curve["estimate"])


@pytest.mark.parametrize("name", MODELS)
def test_it_prints_saves_and_goes_to_arviz_without_a_word_of_an_index(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert "index" not in repr(fit).replace("no index", "")
    pd.testing.assert_frame_equal(loaded.predict_interval(patients()), fit.predict_interval(patients()))
    posterior = loaded.to_arviz(log_likelihood=False).posterior
    assert posterior["intercept"].dims == ("chain", "draw", "tau")
    assert "index" not in posterior


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("level", ["y"]),
        ("linear", ["arm"]),
        ("curve", [""]),  # the centile chart
        ("groups", ["y", "ward: Intercept"]),
        ("all", ["arm", "site", "x", "ward: Intercept"]),
    ],
)
def test_the_overview_shows_what_there_is(name, expected):
    figure = fitted(name).plot()
    assert titles(figure) == expected
    assert "index" not in words(figure)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in OF_AN_INDEX])
def test_every_other_plot_draws_and_speaks_of_no_index(kind):
    figure = fitted("all").plot(kind)
    assert figure.axes and "index" not in words(figure)


@pytest.mark.parametrize("kind", OF_AN_INDEX)
def test_a_plot_of_an_index_is_refused(kind):
    with pytest.raises(bq.InputError, match=rf"no {kind} plot, as it has no index.*y ~ a \+ b"):
        fitted("curve").plot(kind)


@pytest.mark.parametrize("method", ["index_interval", "index_by_tau", "modes", "link", "bootstrap"])
def test_a_table_of_an_index_is_refused(method):
    with pytest.raises(bq.InputError, match="as it has no index"):
        getattr(fitted("linear"), method)()


@pytest.mark.parametrize("name", ["level", "groups"])
def test_with_no_predictor_there_are_no_effects(name):
    fit = fitted(name)
    for method in ("slopes", "compare_taus", "table", "effects", "pointwise_effects", "partial_dependence"):
        with pytest.raises(bq.InputError, match="as it has no predictor"):
            getattr(fit, method)()
    for kind in OF_TERMS:
        with pytest.raises(bq.InputError, match="as it has no predictor"):
            fit.plot(kind)
    assert fit.importance().empty
    assert titles(fit.plot("trace")) == [f"τ = {tau}" for tau in TAUS]


def test_effects_find_the_truth_and_importance_the_terms_that_matter():
    fit = fitted("all")
    arm = fit.slopes("arm")
    assert (abs(arm["estimate"] - 2) < 3 * arm["sd"]).all()
    matters = fit.importance().query("tau == 0.5").set_index("term")["matters"]
    assert matters[["arm", "x:site[east]", "x:site[west]"]].all()
    assert "index" not in fit.pointwise_effects(patients().head())


def test_bins_lie_along_the_quantile_and_keep_equal_rows_together():
    rows = patients().sort_values("y")
    fit = quiet_fit("y ~ 1", rows, linear="arm")
    bins = fit.share_below().query("bin != 'all'")
    assert list(bins["rows"]) == list(np.bincount(rows["arm"]))
    np.testing.assert_allclose(bins["index_from"], fit.predict({"arm": [0, 1]})[0.5])
    assert bins["share"].between(bins["expected_lower"], bins["expected_upper"]).all()
    assert len(fitted("curve").share_below().query("tau == 0.5")) == 6


@pytest.mark.parametrize(
    ("name", "sections"),
    [("level", []), ("groups", []), ("linear", ["effects", "terms"]), ("all", ["effects", "terms"])],
)
def test_the_report_has_only_the_sections_that_apply(name, sections, tmp_path):
    fitted(name).report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    found = [attributes["id"] for tag, attributes in page.tags if tag == "h2"]
    assert found == ["warnings", "findings", *sections, "diagnostics"]
    assert "index" not in page.text.replace("no index", "")
    assert ("This quantile of y is" in page.text) == (not sections)


def test_refits_and_ranges_need_no_index():
    level, linear = (fitted(name).cross_validate(progress=False) for name in ("level", "linear"))
    np.testing.assert_allclose(level["check_loss"], level["constant_loss"], rtol=0.02)
    assert (linear["check_loss"] < 0.8 * level["check_loss"]).all()
    bounds = fitted("level").predict_range(level=0.8)
    assert abs(patients()["y"].between(bounds["lower"], bounds["upper"]).mean() - 0.8) < 0.03


def test_a_level_alone_is_never_said_not_to_fit_along_itself():
    fit = quiet_fit("y ~ 1", patients(), np.arange(0.2, 0.85, 0.1), model=bq.Model(transform=None), censored=(10, None))
    assert not [message for message in fit.warnings if "does not fit" in message]


def test_a_missing_curve_is_found_and_the_cure_needs_no_index():
    fit = quiet_fit("y ~ 1", patients(), linear="arm + x")
    (message,) = (message for message in fit.warnings if "does not fit" in message)
    assert "s(x)" in message and "index" not in message


def test_the_intercept_of_a_positive_response_may_be_negative():
    rng = np.random.default_rng(0)
    height = rng.uniform(150, 200, 300)
    frame = pd.DataFrame({"height": height, "weight": height - 120 + 4 * rng.normal(size=300)})
    (intercept,) = intercepts(quiet_fit("weight ~ 1", frame, linear="height")).itertuples()
    assert intercept.lower < -120 < intercept.upper < -100
