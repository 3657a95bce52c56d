"""Scales, censoring and short floats, where they meet other options; and other libraries' habits."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.feature_selection import SelectFromModel

import bqsim_jax as bq
from bqsim_jax.data.prepare import prepare
from bqsim_jax.data.tables import widened
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
QUICK = {"sampler": "variational", "chains": 1, "draws": 100}


def table(n=400):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "e"]).assign(hours=rng.uniform(1, 20, n))
    return rows.assign(centre=0.5 * rows["a"] + 0.3 * rows["b"])


@pytest.mark.parametrize(
    ("scale", "undo"), [("log", np.exp), ("sqrt", np.square), ("logit", lambda t: 1 / (1 + np.exp(4 - t)))]
)
def test_an_offset_is_added_on_the_modelled_scale(scale, undo, tmp_path):
    rows = table().assign(centre=lambda rows: 3 + rows["centre"] + np.log(rows["hours"]))
    rows["y"] = undo(rows["centre"] + 0.2 * rows["e"])
    quiet_fit("y ~ a + b + offset(log(hours))", rows, model=bq.Model(transform=scale), **QUICK).save(tmp_path / "f.nc")
    assert np.mean(np.abs(bq.load(tmp_path / "f.nc").predict(rows)[0.5] / undo(rows["centre"]) - 1)) < 0.04


def test_a_proportion_stays_within_its_ends_and_a_number_that_merely_lies_between_them_is_left_alone():
    rows = table()
    fit = quiet_fit(rows[["a", "b"]], 1 / (1 + np.exp(-1.5 - 3 * rows["centre"] - rows["e"])), [0.1, 0.5, 0.9], **QUICK)
    assert "logit scale" in repr(fit) and fit.sample().max(axis=None) < 1 and fit.cdf(None, 1).min() == 1
    plain = quiet_fit(rows[["a", "b"]], 0.5 + 0.2 * rows["centre"] + 0.02 * rows["e"], **QUICK)
    assert "scale" not in repr(plain)
    with pytest.raises(bq.InputError, match="strictly between 0 and 1"):
        bq.fit("hours ~ a", rows, model=bq.Model(transform="logit"))


def test_left_out_shares_and_scores_count_only_what_censoring_lets_be_seen():
    rows = table()
    x, y = rows[["a", "b"]], np.minimum(2 * rows["centre"] + 0.5 * rows["e"], 0.3)
    folds = quiet_fit(x, y, 0.75, censored=(None, 0.3), **QUICK).cross_validate(3, progress=False)
    assert abs(folds["share_below"].item() - 0.75) < 0.08
    told, blind = (bq.SingleIndexQuantileRegressor(censored=each, **QUICK).fit(x, y) for each in ((None, 0.3), None))
    assert told.score(x, y) > blind.score(x, y) - 0.02


def test_a_column_of_limits_may_be_infinite_and_a_predictor_may_not():
    x = table()[["a", "b"]].assign(cap=np.tile([0.5, np.inf], 200))
    y = np.minimum(table()["centre"] + 0.2 * table()["e"], x["cap"])
    estimator = bq.SingleIndexQuantileRegressor(censored=(None, "cap"), **QUICK)
    assert estimator.fit(x, y).score(x, y) > 0.5
    with pytest.raises(bq.InputError, match="'a' has 200 infinite"):
        estimator.fit(x.assign(a=x["cap"]), y)


def test_selection_keeps_a_strong_linear_column_and_drops_a_useless_one():
    rows = table()
    x, y = rows[["a", "b", "e", "hours"]], rows["centre"] + 2 * rows["e"] + 0.1 * np.sin(np.arange(400))
    selector = SelectFromModel(bq.SingleIndexQuantileRegressor(linear=["e", "hours"], **QUICK), threshold=0.1).fit(x, y)
    assert list(selector.get_support()) == [True, True, True, False]
    np.testing.assert_allclose(selector.estimator_.coef_, np.array([0.5, 0.3, 2, 0]) / np.hypot(0.5, 0.3), atol=0.1)


def test_short_floats_are_their_shortest_decimals():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=5000) * 10.0 ** rng.integers(-7, 5, 5000)).astype(np.float32)
    values = np.r_[values, np.float32([0.1, 0, np.nan, np.inf, 16777216, 0.3])]
    np.testing.assert_array_equal(widened(values), [float(str(value)) for value in values])


@pytest.mark.parametrize("dtype", ["float32", "Float32", pd.CategoricalDtype(np.float32([0.05, 0.1, 0.2]))])
def test_a_float32_dose_is_the_dose_that_was_typed(dtype):
    rows = table().assign(dose=np.resize([0.05, 0.1, 0.2], 400))
    short = rows.assign(dose=rows["dose"].astype("float32").astype(dtype))
    for terms in ("C(dose)", "I(dose <= 0.1)"):
        first, second = (prepare(f"e ~ a + {terms}", each) for each in (rows, short))
        np.testing.assert_array_equal(second.x, first.x)
        np.testing.assert_array_equal(first.encoder.encode(short)[0], first.x)


def test_a_polars_categorical_has_one_baseline_in_any_row_order_and_an_enum_keeps_its_own():
    rows = pl.from_pandas(table()).with_columns(g=pl.Series(np.resize(["z", "m", "k"], 400)))
    for kind, expected in ((pl.Categorical, ("g[m]", "g[z]")), (pl.Enum(["z", "m", "k"]), ("g[m]", "g[k]"))):
        for each in (rows, rows[1:]):
            assert prepare("e ~ g", each.with_columns(pl.col("g").cast(kind))).predictors == expected


def test_numpys_pi_is_a_number():
    design = prepare("e ~ sin(2 * np.pi * hours / 24)", table())
    np.testing.assert_allclose(design.x[:, 0], np.sin(2 * np.pi * table()["hours"] / 24))


def test_a_fit_that_another_process_holds_open_is_read(tmp_path):
    quiet_fit("e ~ a", table(), **QUICK).save(tmp_path / "fit.nc")
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'r'); import fcntl; "
    code += "fcntl.flock(file.id.get_vfd_handle(), fcntl.LOCK_EX); print(flush=True); sys.stdin.read()"
    pytest.importorskip("fcntl")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "fit.nc"], **pipes) as holder:
        assert holder.stdout.readline()
        assert bq.load(tmp_path / "fit.nc").taus == (0.5,)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere workers are not forked")
@pytest.mark.parametrize(
    ("before", "after", "is_usable"), [("jax.devices()", "0", False), ("0", "jax.devices()", True)]
)
def test_a_fork_before_the_import_is_noticed_only_if_jax_had_started(before, after, is_usable):
    code = f"""
import os, jax
{before}
if os.fork() == 0:
    {after}
    from bqsim_jax.runtime.forks import jax_is_usable
    print(jax_is_usable(), flush=True)
    os._exit(0)
os.wait()
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == f"{is_usable}\n"
