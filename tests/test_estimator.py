import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.metrics import d2_pinball_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import bqsim_jax as bq

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "Weights are relative: they are rescaled to mean 1, so a weight of 2 is not a second observation. The check "
        "also wants agreement to 1e-7, which two Monte Carlo runs on different rows cannot give."
    ),
}


@pytest.fixture(scope="module")
def X(trial):
    """The columns of `trial_fit`, whose compiled programs these tests then share."""
    sites = {f"is_{site}": trial["site"] == site for site in ("north", "south")}
    return trial[["dose", "rate"]].assign(noise=np.log(trial["noise"]), **sites)


@pytest.fixture(scope="module")
def fitted(X, trial):
    return bq.SingleIndexQuantileRegressor(0.9, linear=["is_north", -1]).fit(X, trial["score"])


def test_it_is_the_fit_of_the_function(fitted, X, trial, trial_fit):
    expected = trial_fit.predict_interval(trial, sort=False).query("tau == 0.9")
    np.testing.assert_allclose(fitted.predict(X), expected["estimate"])
    np.testing.assert_allclose(fitted.predict_interval(X), expected[["lower", "upper"]])
    np.testing.assert_allclose(fitted.index_, [*trial_fit.index_interval().query("tau == 0.9")["estimate"], 0, 0])
    np.testing.assert_array_equal(fitted.coef_[:3], fitted.index_[:3])
    assert fitted.score(X, trial["score"]) == pytest.approx(
        d2_pinball_score(trial["score"], expected["estimate"], alpha=0.9)
    )


def test_names_pickling_and_cloning(fitted, X):
    assert list(fitted.feature_names_in_) == list(X)
    with pytest.raises(ValueError, match="feature names"):
        fitted.predict(X.rename(columns={"dose": "other"}))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)


def test_weights_and_groups_reach_the_fit(X, trial, clustered_fit):
    rows = np.arange(len(X))
    model = bq.SingleIndexQuantileRegressor(linear=[3, 4], chains=2, draws=100)
    model.fit(X, trial["score"], sample_weight=1 + rows % 3, groups=rows // 5)
    np.testing.assert_allclose(model.predict(X), clustered_fit.predict(trial)[0.5])


def test_a_pipeline_with_redundant_one_hot_columns(trial):
    encode = make_column_transformer(
        ("passthrough", ["dose", "rate"]), (FunctionTransformer(np.log), ["noise"]), (OneHotEncoder(), ["site"])
    )
    pipeline = make_pipeline(encode, bq.SingleIndexQuantileRegressor(linear=[3, 4, 5], chains=2, draws=200))
    with pytest.warns(bq.FitWarning, match=r"Left out \['x5'\]"):
        pipeline.fit(trial, trial["score"])
    assert np.mean(np.abs(pipeline.predict(trial) - trial["median"])) < 0.5  # half the noise's sd


def test_with_no_index_the_coefficients_are_slopes(X, trial):
    sites, y = X[["is_north", "is_south"]], trial["score"]
    model = bq.SingleIndexQuantileRegressor(linear=[0, 1]).fit(sites, y)
    np.testing.assert_allclose(model.coef_, model.fit_.effects()["estimate"], rtol=0.2)
    assert list(model.index_) == [0, 0]
    curved = bq.SingleIndexQuantileRegressor(linear=[0, 1], smooth=["u"]).fit(sites.assign(u=trial["u"]), y)
    np.testing.assert_allclose(curved.coef_[:2], [4, -3], atol=0.75)  # three sds
    assert curved.coef_[2] > 0 and curved.score(sites.assign(u=trial["u"]), y) > 0.8


@pytest.mark.parametrize("options", [{"tau": [0.1, 0.9]}, {"tau": 2}, {"linear": ["age"]}, {"linear": [9]}])
def test_bad_options_are_refused_at_fit(X, trial, options):
    with pytest.raises(bq.InputError, match=next(iter(options))):
        bq.SingleIndexQuantileRegressor(**options).fit(X, trial["score"])


@pytest.mark.slow
def test_cross_validation_and_grid_search(X, trial):
    model = bq.SingleIndexQuantileRegressor(linear=[3, 4], chains=2, draws=200)
    scores = cross_val_score(model, X, trial["score"], cv=2, error_score="raise")
    search = GridSearchCV(model, {"tau": [0.5, 0.7]}, cv=2, error_score="raise").fit(X, trial["score"])
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(scores.mean())
    assert search.cv_results_["mean_test_score"][1] != scores.mean() > 0.5


@pytest.mark.slow
@parametrize_with_checks(
    [bq.SingleIndexQuantileRegressor(chains=1, warmup=100, draws=100)],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
