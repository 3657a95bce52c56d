import numpy as np
import pytest
from scipy import stats

import bqsim_jax as bq
from tests.beyond.fits import FIRST, NOISE, SECOND, fitted, table
from tests.conftest import quiet_fit


def test_both_indices_are_found_in_one_order_and_with_one_sign():
    fit = fitted("indices")
    draws = fit.posterior["index"]
    assert draws.dims == ("chain", "draw", "tau", "component", "predictor")
    assert fit.posterior["sigma"].dims == ("chain", "draw", "tau")
    cosines = draws.to_numpy()[0] @ np.c_[FIRST, SECOND]
    assert np.abs(cosines.mean(axis=0).diagonal(axis1=1, axis2=2)).min() > 0.99
    assert fit.index_interval()["component"].tolist() == ([0] * 4 + [1] * 4) * 2


def test_the_links_add_up_to_the_prediction():
    fit, rows = fitted("indices"), table()
    links, index = fit.link().query("tau == 0.5"), fit.index_interval(standardised=True).query("tau == 0.5")
    x, predicted = stats.zscore(rows[list("abcd")].to_numpy(), ddof=1), fit.predict()[0.5]
    parts = [
        np.interp(x @ index.loc[index["component"] == k, "estimate"], link["index"], link["estimate"])
        for k, link in links.groupby("component")
    ]
    assert np.std(sum(parts) - predicted) < 0.02
    np.testing.assert_allclose(np.mean(parts, axis=1), predicted.mean(), atol=0.06)


@pytest.mark.parametrize(
    "response, structure", [("one", "1 index; no"), ("curved", r"1 index; s(c)"), ("two", "2 indices")]
)
def test_the_flexible_model_prints_the_true_structure(response, structure):
    fit = quiet_fit(f"{response} ~ a + b + c + d", table(400, 1), model="flexible")
    assert f"Structure at tau 0.5: {structure}" in repr(fit)
    assert ("component" in fit.posterior.dims) == (response == "two")


def test_the_lack_of_fit_warning_names_a_cure_that_works():
    rows, new = table(500), table(500, 1)
    plain, flexible = (quiet_fit("two ~ a + b + c + d", rows, model=m) for m in ("calibrated", "flexible"))
    assert 'model="flexible"' in " ".join(plain.warnings)
    assert "does not fit" not in " ".join(flexible.warnings)
    assert np.std(new["two"] - flexible.predict(new)[0.5]) < 1.15 * NOISE


def test_a_taus_draws_do_not_depend_on_the_others():
    alone = quiet_fit("two ~ a + b + c + d", table(), 0.8, model=bq.Model(indices=2))
    np.testing.assert_array_equal(alone.predict()[0.8], fitted("indices").predict(sort=False)[0.8])


def test_two_quadratic_links_identify_only_their_span_and_converge_on_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 4))
    y = 0.5 * ((x @ FIRST) ** 2 + (x @ SECOND) ** 2) + 0.5 * rng.normal(size=300)
    fit = quiet_fit(x, y, model=bq.Model(indices=2, transform=None))
    assert fit.converged
    assert "only the span" in " ".join(fit.warnings)
    assert np.linalg.norm(fit.posterior["index"].to_numpy() @ np.c_[FIRST, SECOND], axis=-1).mean() > 0.98


@pytest.mark.parametrize(
    "options, message",
    [
        ({"indices": 0}, "positive whole number"),
        ({"indices": True}, "positive whole number"),
        ({"indices": 2, "monotone": True}, "single index"),
        ({"indices": "auto", "shared_index": True}, "single index"),
        ({"monotone": "yes"}, "True or False"),
        ({"indices": 2, "calibrated": False}, "paper's model has no indices"),
        ({"indices": 3}, "as many predictors"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(bq.InputError, match=message):
        bq.fit("one ~ a + b", table(), model=bq.Model(**options))
